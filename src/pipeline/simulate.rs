//! What `run` and `verify` share: choosing a folder's layers, and the VLEN to simulate.

use super::Selection;
use crate::emit::{has_one_vlen, usual_vlen};
use crate::error::{Error, Result};
use crate::io::folder::Folder;
use crate::matrix::Glob;

/// The simulator has vector registers even for code that uses none.
const IDLE_VLEN: usize = 256;

/// The indices of the layers that `selection` leaves, of which there is at least one.
pub(super) fn choose_layers(folder: &Folder, selection: &Selection) -> Result<Vec<usize>> {
    let layers = &folder.manifest.layers;
    let label = folder.path.display();
    let matching = |option: &str, globs: &[String]| -> Result<Vec<usize>> {
        let mut matched = Vec::new();
        for text in globs {
            let glob = Glob::new(text);
            let before = matched.len();
            matched.extend((0..layers.len()).filter(|&index| {
                let by_index = text.starts_with('@') && glob.matches(&format!("@{}", layers[index].index));
                by_index || glob.matches(&layers[index].name) || glob.matches(&layers[index].source)
            }));
            if matched.len() == before {
                let example = layers.first().map_or(String::new(), |layer| format!("; the first is {}", layer.name));
                return Err(Error::option(format!("{option} `{text}` matches no layer of {label}{example}")));
            }
        }
        Ok(matched)
    };
    let only = matching("--layer", &selection.only)?;
    let skip = matching("--skip", &selection.skip)?;
    let is_chosen = |index: &usize| (selection.only.is_empty() || only.contains(index)) && !skip.contains(index);
    let chosen: Vec<usize> = (0..layers.len()).filter(is_chosen).collect();
    if chosen.is_empty() {
        return Err(Error::option(format!("{label}: no layer is left to work on")));
    }
    Ok(chosen)
}

/// The VLEN that was asked for, else that of the core that the folder was tuned for.
pub(super) fn choose_vlen(folder: &Folder, asked: Option<usize>) -> Result<usize> {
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
