//! Finds the layers that the user's globs name, among weights or in a build folder.

use std::fmt::Display;

use crate::error::{Error, Result};
use crate::io::folder::Folder;
use crate::matrix::Glob;
use crate::model::Weights;

/// Which layers to work on. Each entry is a glob over a layer's NAME, node, tensor or `@index`.
///
/// A glob that matches nothing is an error.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// Work on these alone. If it is empty, work on all.
    pub only: Vec<String>,
    /// Do not work on these.
    pub skip: Vec<String>,
    /// Do not prune these. They still get a dense kernel.
    pub keep_dense: Vec<String>,
    /// Prune these even if they are of a kind that is left dense by default.
    pub force: Vec<String>,
}

impl Selection {
    /// Whether `--layer` and `--skip` leave in a tensor that is no layer.
    pub(crate) fn covers(&self, tensor: &str) -> bool {
        let is_named_by = |globs: &[String]| globs.iter().any(|text| Glob::new(text).matches(tensor));
        (self.only.is_empty() || is_named_by(&self.only)) && !is_named_by(&self.skip)
    }
}

/// Returns for each layer whether any of `globs` names it. `option` is the flag that gave them.
pub(super) fn matching(weights: &Weights, option: &str, globs: &[String]) -> Result<Vec<bool>> {
    let mut matched = vec![false; weights.layers.len()];
    for text in globs {
        let glob = Glob::new(text);
        let mut is_used = weights.skipped.iter().any(|skip| glob.matches(&skip.source));
        for (index, info) in weights.layers.iter().enumerate() {
            let mut names = [&info.name, &info.source].into_iter().chain(&info.tensors);
            let by_index = text.starts_with('@') && glob.matches(&format!("@{index}"));
            if by_index || names.any(|name| glob.matches(name)) {
                matched[index] = true;
                is_used = true;
            }
        }
        if !is_used {
            return Err(no_match(option, text, &weights.label, weights.layers.first().map(|info| &info.name)));
        }
    }
    Ok(matched)
}

/// Returns for each layer of a build folder whether any of `globs` names it.
fn matching_built(folder: &Folder, option: &str, globs: &[String]) -> Result<Vec<bool>> {
    let layers = &folder.manifest.layers;
    let mut matched = vec![false; layers.len()];
    for text in globs {
        let glob = Glob::new(text);
        let mut is_used = false;
        for (position, layer) in layers.iter().enumerate() {
            // `@index` counts the layers of the source, of which the folder may have only some.
            let by_index = text.starts_with('@') && glob.matches(&format!("@{}", layer.index));
            if by_index || glob.matches(&layer.name) || glob.matches(&layer.source) {
                matched[position] = true;
                is_used = true;
            }
        }
        if !is_used {
            return Err(no_match(option, text, folder.path.display(), layers.first().map(|layer| &layer.name)));
        }
    }
    Ok(matched)
}

fn no_match(option: &str, glob: &str, label: impl Display, first_layer: Option<&String>) -> Error {
    let example = first_layer.map(|name| format!("; the first is {name}")).unwrap_or_default();
    Error::option(format!("{option} `{glob}` matches no layer of {label}{example}"))
}

/// Returns the positions in a build folder of the layers that `selection` leaves, of which there is at least one.
pub(crate) fn choose_built_layers(folder: &Folder, selection: &Selection) -> Result<Vec<usize>> {
    let only = matching_built(folder, "--layer", &selection.only)?;
    let skip = matching_built(folder, "--skip", &selection.skip)?;
    let is_chosen = |&position: &usize| (selection.only.is_empty() || only[position]) && !skip[position];
    let chosen: Vec<usize> = (0..only.len()).filter(is_chosen).collect();
    if chosen.is_empty() {
        return Err(Error::option(format!("{}: no layer is left to work on", folder.path.display())));
    }
    Ok(chosen)
}
