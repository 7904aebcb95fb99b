//! What `run` and `verify` share: choosing a folder's layers, and the VLEN to simulate.

use super::Selection;
use crate::error::{Error, Result};
use crate::io::Folder;
use crate::matrix::Glob;
use crate::riscv::Cpu;

/// For kernels that were tuned for no one core.
const USUAL_VLEN: usize = 256;

/// The indices of the layers that `selection` leaves, of which there is at least one.
pub(super) fn choose_layers(folder: &Folder, selection: &Selection) -> Result<Vec<usize>> {
    let (layers, label) = (&folder.manifest.layers, folder.path.display());
    let matching = |option: &str, globs: &[String]| -> Result<Vec<usize>> {
        let mut matched = Vec::new();
        for text in globs {
            let (glob, before) = (Glob::new(text), matched.len());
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
    let (only, skip) = (matching("--layer", &selection.only)?, matching("--skip", &selection.skip)?);
    let is_chosen = |index: &usize| (selection.only.is_empty() || only.contains(index)) && !skip.contains(index);
    let chosen: Vec<usize> = (0..layers.len()).filter(is_chosen).collect();
    if chosen.is_empty() {
        return Err(Error::option(format!("{label}: no layer is left to work on")));
    }
    Ok(chosen)
}

pub(super) fn has_vector_code(folder: &Folder) -> bool {
    folder
        .manifest
        .options
        .get("target")
        .and_then(|target| target.as_str())
        .is_some_and(|target| target.starts_with("rvv"))
}

/// The VLEN that was asked for, else that of the core that the folder was tuned for.
pub(super) fn choose_vlen(folder: &Folder, asked: Option<usize>) -> Result<usize> {
    match asked {
        Some(_) if !has_vector_code(folder) => {
            Err(Error::option(format!("--vlen does not apply to {}, which has no vector code", folder.path.display())))
        }
        Some(vlen @ 128..=65536) if vlen.is_power_of_two() => Ok(vlen),
        Some(vlen) => Err(Error::option(format!("--vlen is {vlen}; expected a power of two from 128 to 65536"))),
        None => {
            let cpu = folder.manifest.options.get("cpu").and_then(|name| name.as_str()?.parse::<Cpu>().ok());
            Ok(if let Some([core]) = cpu.map(Cpu::cores) { core.vlen } else { USUAL_VLEN })
        }
    }
}
