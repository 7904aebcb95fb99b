//! Says how much of a model spc can neither prune nor check, so that nothing stays dense in silence.
//!
//! A *skipped* tensor is one that the importer could not make a layer of.

use super::globs::{Selection, matching};
use crate::error::{Error, Result};
use crate::io::store::{ProductUse, Skip};
use crate::matrix::Glob;
use crate::model::Weights;

/// Returns the largest of the skipped tensors, and of equal ones the first.
pub(super) fn largest<'a>(skips: impl Iterator<Item = &'a Skip>) -> Option<&'a Skip> {
    skips.reduce(|best, skip| if skip.size() > best.size() { skip } else { best })
}

pub(super) fn describe(skip: &Skip) -> String {
    format!("`{}` is skipped ({})", skip.source, skip.reason)
}

/// The share of the weights that are in no selected layer.
pub(super) fn share(weights: &Weights, selected: &[bool]) -> f64 {
    let unselected = weights.layers.iter().zip(selected).filter(|(_, is_selected)| !**is_selected);
    let in_layers: f64 = unselected.map(|(info, _)| info.dense_weights() as f64).sum();
    share_of(weights, in_layers + weights.skipped.iter().map(Skip::size).sum::<f64>())
}

/// Returns `count` weights as a share of all that the file has, in layers or skipped.
fn share_of(weights: &Weights, count: f64) -> f64 {
    let in_layers: f64 = weights.layers.iter().map(|info| info.dense_weights() as f64).sum();
    let total = in_layers + weights.skipped.iter().map(Skip::size).sum::<f64>();
    if count > 0.0 { (count / total).min(1.0) } else { 0.0 }
}

/// A warning, if any product's weights are no layer.
pub(super) fn warning(weights: &Weights) -> Option<String> {
    let products = || weights.skipped.iter().filter(|skip| skip.product != ProductUse::No);
    let example = describe(largest(products())?);
    let percent = 100.0 * share_of(weights, products().map(Skip::size).sum());
    Some(format!("{percent:.1}% of the weights belong to products that spc neither prunes nor checks: {example}"))
}

/// Says why `inspect --require` cannot vouch for the model, if some products that `selection` covers are no layers.
///
/// Tensors that only look like weights count once they outweigh the layers, since learned tokens look the same.
pub(crate) fn why_not_checkable(weights: &Weights, selection: &Selection) -> Option<String> {
    let is_covered = |skip: &&Skip| selection.covers(&skip.source);
    let covered = |product| weights.skipped.iter().filter(is_covered).filter(move |skip| skip.product == product);
    let in_layers: f64 = weights.layers.iter().map(|info| info.dense_weights() as f64).sum();
    let doubtful_weights: f64 = covered(ProductUse::Perhaps).map(Skip::size).sum();
    let example = match largest(covered(ProductUse::Surely)) {
        Some(skip) => skip,
        None if doubtful_weights > in_layers => largest(covered(ProductUse::Perhaps))?,
        None => return None,
    };
    Some(format!("some weights cannot be checked: {}; --skip leaves them out of the check", describe(example)))
}

/// Fails if a glob names only weights that cannot be pruned. Returns a warning if one names some.
pub(super) fn check_force(weights: &Weights, option: &str, globs: &[String]) -> Result<Option<String>> {
    let mut warning = None;
    for text in globs {
        let matched = matching(weights, option, std::slice::from_ref(text))?;
        let layers = || weights.layers.iter().zip(&matched).filter(|(_, is_matched)| **is_matched);
        let glob = Glob::new(text);
        let pinned =
            layers().find_map(|(info, _)| Some(format!("{} is left dense ({})", info.name, info.pinned.as_ref()?)));
        let skipped = largest(weights.skipped.iter().filter(|skip| glob.matches(&skip.source)));
        let Some(obstacle) = pinned.or(skipped.map(describe)) else { continue };
        if layers().all(|(info, _)| info.pinned.is_some()) {
            return Err(Error::option(format!("{}: {option} `{text}` can prune nothing: {obstacle}", weights.label)));
        }
        warning.get_or_insert(format!("{option} `{text}` cannot prune all that it names: {obstacle}"));
    }
    Ok(warning)
}
