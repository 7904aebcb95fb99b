//! The layer stage: loads layers a few at a time and works on them in parallel.

mod account;
mod calibrated;
mod pruner;
mod stages;
mod trials;

use std::borrow::Cow;

use rayon::prelude::*;

use super::select::Plan;
use crate::calibrate::LayerOutcome;
use crate::error::{Context, Result};
use crate::matrix::Layer;
use crate::model::{Saver, Weights};
pub(super) use account::Companions;
pub(super) use pruner::Pruner;
pub use pruner::Pruning;

/// How many bytes of layers may be loaded at once, unless one alone is larger.
const BATCH_BYTES: usize = 128 << 20;

/// Loads each layer that `is_needed`, prunes it if the plan says so, and passes it to `work` and to `saver`.
///
/// Results come in order, and of several errors the earliest layer's is returned.
pub(super) fn for_each<R: Send>(
    weights: &Weights,
    plan: &Plan,
    stage: &'static str,
    mut saver: Option<&mut Saver<'_>>,
    is_needed: impl Fn(usize) -> bool + Sync,
    work: impl Fn(usize, Cow<'_, Layer>, &LayerOutcome) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let is_saved: Vec<bool> =
        (0..weights.layers.len()).map(|index| saver.as_ref().is_some_and(|saver| saver.wants(index))).collect();
    let loaded: Vec<usize> = (0..weights.layers.len()).filter(|&index| is_needed(index) || is_saved[index]).collect();
    let total = loaded.iter().fold(0usize, |total, &index| total.saturating_add(weights.load_size(index)));
    let stage = weights.options.progress.stage(stage, total);
    let mut results = Vec::new();
    let mut waiting = &loaded[..];
    while !waiting.is_empty() {
        let mut room = BATCH_BYTES;
        let fits = |&&index: &&usize| room.checked_sub(weights.load_size(index)).inspect(|&left| room = left).is_some();
        let batch = waiting.split_off(..waiting.iter().take_while(fits).count().max(1)).unwrap_or_default();

        let record = saver.as_ref().map(|saver| saver.recorder());
        let process = |index: usize| -> Result<_> {
            let mut layer = weights.load(index)?;
            let (outcome, is_changed) = plan.prune(weights, index, &mut layer)?;
            if outcome.pruned.is_some() {
                weights.options.watcher.show("pruned", index, &layer.matrix);
            }
            if let Some(record) = record.as_ref().filter(|_| is_changed) {
                record(index, &layer, outcome.pruned.is_some_and(|pruned| pruned.is_refitted));
            }
            let work = |layer| is_needed(index).then(|| work(index, layer, &outcome)).transpose();
            let done = if is_saved[index] {
                (work(Cow::Borrowed(&layer))?, Some(layer))
            } else {
                (work(Cow::Owned(layer))?, None)
            };
            stage.advance(weights.load_size(index));
            Ok(done)
        };
        let done: Vec<Result<_>> =
            batch.par_iter().with_max_len(1).map(|&index| process(index).at(weights.place(index))).collect();
        drop(record);
        for outcome in done {
            let (result, layer) = outcome?;
            results.extend(result);
            saver.as_mut().zip(layer).map_or(Ok(()), |(saver, layer)| saver.append(layer))?;
        }
    }
    Ok(results)
}
