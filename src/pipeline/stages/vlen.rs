//! Chooses the width of the vector registers (VLEN) at which `run` and `verify` simulate a build folder.

use crate::emit::{has_one_vlen, usual_vlen};
use crate::error::{Error, Result};
use crate::io::folder::Folder;

/// The simulator has vector registers even for code that uses none.
const IDLE_VLEN: usize = 256;

/// The VLEN that was asked for, else that of the core that the folder was tuned for.
pub(crate) fn choose_vlen(folder: &Folder, asked: Option<usize>) -> Result<usize> {
    match (asked, usual_vlen(folder)) {
        (None, usual) => Ok(usual.unwrap_or(IDLE_VLEN)),
        (Some(_), None) => {
            Err(Error::option(format!("--vlen does not apply to {}, which has no vector code", folder.path.display())))
        }
        (Some(vlen), Some(only)) if vlen != only && has_one_vlen(folder) => {
            Err(Error::option(format!("--vlen is {vlen}, but {} runs only at {only}", folder.path.display())))
        }
        (Some(vlen @ 128..=65536), _) if vlen.is_power_of_two() => Ok(vlen),
        (Some(vlen), _) => Err(Error::option(format!("--vlen is {vlen}; expected a power of two from 128 to 65536"))),
    }
}
