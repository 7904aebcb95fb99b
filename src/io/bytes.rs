//! The bytes of an input: mapped if it is a regular file, else read.

use std::fs::File;
use std::io::Read;
use std::ops::Deref;
use std::path::{Component, Path, PathBuf};

use memmap2::Mmap;

use crate::error::{Error, Result, bail};
use crate::limits::{Limits, human_bytes};

pub(crate) enum Bytes {
    Mapped(Mmap),
    Owned(Vec<u8>),
}

impl Bytes {
    pub fn open(path: &Path, limits: &Limits) -> Result<Self> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            bail!("found a folder, expected a file of weights");
        }
        if !metadata.is_file() || metadata.len() == 0 {
            return Self::read(file, "the input", limits);
        }
        // SAFETY: the mapping is read-only, and spc replaces files by renaming, never by writing
        // into them. That no other program rewrites an input during the run is a documented limit.
        match unsafe { Mmap::map(&file) } {
            Ok(map) => Ok(Self::Mapped(map)),
            Err(error) if error.kind() == std::io::ErrorKind::OutOfMemory => Err(Error::limit(format!(
                "its {} do not fit in the address space; raise `ulimit -v`",
                human_bytes(metadata.len() as f64)
            ))),
            // Some file systems cannot map.
            Err(_) => Self::read(file, "the input", limits),
        }
    }

    /// Reads to the end, but never past the memory limit.
    pub fn read(mut reader: impl Read, what: &str, limits: &Limits) -> Result<Self> {
        let mut bytes = Vec::new();
        loop {
            let room = limits.max_memory.saturating_sub(bytes.len() as u64).saturating_add(1);
            let step = room.min(bytes.len().max(1 << 16) as u64);
            bytes.reserve_exact(step as usize);
            let read = reader.by_ref().take(step).read_to_end(&mut bytes)?;
            limits.check_memory(what, bytes.len() as u128)?;
            if (read as u64) < step {
                return Ok(Self::Owned(bytes));
            }
        }
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Mapped(map) => map,
            Self::Owned(bytes) => bytes,
        }
    }
}

/// The path of a file that `input` names as lying beside it.
///
/// It is relative to the input's path as given, not as resolved, because a Hugging Face cache
/// links each file to a blob elsewhere. A model from a stranger must not reach other folders.
pub(crate) fn beside(input: Option<&Path>, location: &str) -> Result<PathBuf> {
    let Some(input) = input else {
        bail!("`{location}` lies beside the model, so give the model's path instead of a pipe")
    };
    let stays_inside =
        Path::new(location).components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
    if !stays_inside || location.is_empty() {
        bail!("found the location `{location}`, expected a relative path without `..`");
    }
    let path = input.with_file_name(location);
    if path.exists() && !path.is_file() {
        bail!("expected a regular file at {}", path.display());
    }
    Ok(path)
}
