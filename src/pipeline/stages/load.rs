//! The load stage: loads layers a few at a time and works on them in parallel, so that memory does not grow with the
//! model. On its way a layer may be pruned, and written to a file of weights.

use std::borrow::Cow;

use super::prune::Pruner;
use crate::calibrate::LayerOutcome;
use crate::error::{Context, Result};
use crate::matrix::{Dtype, Layer, Sparse};
use crate::model::{Saver, Weights};
use crate::pack::nm;
use crate::parallel;
use crate::report::LayerReport;

/// How many bytes of layers may be loaded at once, unless one alone is larger.
const BATCH_BYTES: usize = 128 << 20;

/// One pass over the layers of some weights.
pub(crate) struct LayerLoader<'a, 'saver> {
    weights: &'a Weights,
    /// What the progress bar calls this pass.
    activity: &'static str,
    pruner: Option<&'a Pruner>,
    saver: Option<&'a mut Saver<'saver>>,
}

impl<'a, 'saver> LayerLoader<'a, 'saver> {
    pub fn new(weights: &'a Weights, activity: &'static str) -> Self {
        Self { weights, activity, pruner: None, saver: None }
    }

    /// Has `pruner` prune each layer as it is loaded.
    pub fn pruning(self, pruner: &'a Pruner) -> Self {
        Self { pruner: Some(pruner), ..self }
    }

    /// Gives `saver`, if there is one, each layer that it wants, in order.
    pub fn saving(self, saver: Option<&'a mut Saver<'saver>>) -> Self {
        Self { saver, ..self }
    }

    /// Calls `work` with the index, the weights and the outcome of pruning of each layer that `is_needed`.
    ///
    /// Results come in order, and of several errors the earliest layer's is returned.
    pub fn map<R: Send>(
        self,
        is_needed: impl Fn(usize) -> bool + Sync,
        work: impl Fn(usize, Cow<'_, Layer>, &LayerOutcome) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let Self { weights, activity, pruner, mut saver } = self;
        let all = 0..weights.layers.len();
        let is_saved: Vec<bool> =
            all.clone().map(|index| saver.as_ref().is_some_and(|saver| saver.wants(index))).collect();
        let to_load: Vec<usize> = all.filter(|&index| is_needed(index) || is_saved[index]).collect();
        let total_bytes = to_load.iter().map(|&index| weights.load_size(index)).fold(0, usize::saturating_add);
        let progress = weights.options.progress.stage(activity, total_bytes);

        let mut results = Vec::new();
        for batch in batches(weights, &to_load) {
            let record_change = saver.as_ref().map(|saver| saver.recorder());
            let process = |index: usize| -> Result<Processed<R>> {
                let (layer, outcome) = load_pruned(weights, pruner, index, record_change.as_ref())?;
                let work_on = |layer| if is_needed(index) { work(index, layer, &outcome).map(Some) } else { Ok(None) };
                let processed = if is_saved[index] {
                    Processed { result: work_on(Cow::Borrowed(&layer))?, layer_to_save: Some(layer) }
                } else {
                    Processed { result: work_on(Cow::Owned(layer))?, layer_to_save: None }
                };
                progress.advance(weights.load_size(index));
                Ok(processed)
            };
            let done: Vec<_> = parallel::map(batch.iter(), |&index| process(index).at(weights.place(index)));
            drop(record_change);

            for processed in done {
                let Processed { result, layer_to_save } = processed?;
                results.extend(result);
                if let (Some(saver), Some(layer)) = (&mut saver, layer_to_save) {
                    saver.append(layer)?;
                }
            }
        }
        Ok(results)
    }
}

/// What is left of a layer once the work on it is done.
struct Processed<R> {
    /// `None` if the layer was loaded only to be saved.
    result: Option<R>,
    layer_to_save: Option<Layer>,
}

/// Cuts a list of layers into runs that each fit in [`BATCH_BYTES`].
fn batches<'a>(weights: &Weights, layers: &'a [usize]) -> Vec<&'a [usize]> {
    let mut batches = Vec::new();
    let mut start = 0;
    let mut bytes = 0usize;
    for (position, &index) in layers.iter().enumerate() {
        bytes = bytes.saturating_add(weights.load_size(index));
        if bytes > BATCH_BYTES && position > start {
            batches.push(&layers[start..position]);
            start = position;
            bytes = weights.load_size(index);
        }
    }
    if start < layers.len() {
        batches.push(&layers[start..]);
    }
    batches
}

/// Loads a layer and prunes it. If that changes its weights, `record_change` is told so that the saver writes them.
fn load_pruned(
    weights: &Weights,
    pruner: Option<&Pruner>,
    index: usize,
    record_change: Option<&impl Fn(usize, &Layer, bool)>,
) -> Result<(Layer, LayerOutcome)> {
    let mut layer = weights.load(index)?;
    let Some(pruner) = pruner else { return Ok((layer, LayerOutcome::default())) };
    let outcome = pruner.prune_layer(weights, index, &mut layer)?;
    if let Some(pruned) = outcome.pruned {
        weights.options.watcher.show("pruned", index, &layer.matrix);
        if let Some(record_change) = record_change
            && pruner.changed_on_load(&outcome)
        {
            record_change(index, &layer, pruned.is_refitted);
        }
    }
    Ok((layer, outcome))
}

/// Loads and prunes every layer, and reports on those that are selected. `on_change` gets each one that this changes.
pub(crate) fn prune_layers(
    weights: &Weights,
    pruner: &Pruner,
    saver: Option<&mut Saver<'_>>,
    on_change: impl Fn(usize, &Layer) + Sync,
) -> Result<Vec<LayerReport>> {
    let loader = LayerLoader::new(weights, "pruning").pruning(pruner).saving(saver);
    let may_change = |index| pruner.may_change(index);
    let mut reports = loader.map(may_change, |index, layer, outcome| {
        if pruner.changed_on_load(outcome) {
            on_change(index, &layer);
        }
        let left_dense = pruner.choices.why_dense(index, outcome);
        let report = LayerReport { left_dense, ..untouched_report(weights, index) }.with_outcome(outcome);
        Ok(with_pruned_size(report, &layer, outcome))
    })?;

    // The layers that stay as they are need not be loaded to be reported.
    for (index, choice) in pruner.choices.layers.iter().enumerate() {
        if choice.is_selected && !may_change(index) {
            reports.push(LayerReport { left_dense: choice.left_dense.clone(), ..untouched_report(weights, index) });
        }
    }
    reports.sort_by_key(|report| report.index);
    Ok(reports)
}

fn untouched_report(weights: &Weights, index: usize) -> LayerReport {
    let info = &weights.layers[index];
    LayerReport::untouched(index, info, info.dtype.unwrap_or(Dtype::F32).size())
}

/// Adds the size that a pruned layer would have in the `nm` format, or as CSR if it has no pattern.
fn with_pruned_size(report: LayerReport, layer: &Layer, outcome: &LayerOutcome) -> LayerReport {
    let Some(pruned) = outcome.pruned else { return report };
    let dtype = layer.info.dtype.unwrap_or(Dtype::F32);
    let pattern = pruned.sparsity.pattern();
    let rows = layer.matrix.rows();
    let cols = layer.matrix.cols();
    let bytes_after = match pattern {
        Some(pattern) => u64::try_from(nm::size(rows, cols, layer.span(), pattern, dtype)).unwrap_or(u64::MAX),
        None => Sparse::csr_bytes(rows, pruned.nnz, dtype.size()),
    };
    LayerReport { nnz: Some(pruned.nnz), pattern, bytes_after, ..report }
}

impl LayerReport {
    /// Adds what pruning did to the layer.
    pub(crate) fn with_outcome(self, outcome: &LayerOutcome) -> Self {
        Self {
            magnitude_kept: outcome.pruned.map(|pruned| pruned.magnitude_kept),
            pruned_to: outcome.pruned.map(|pruned| pruned.sparsity),
            error: outcome.error,
            damage: outcome.damage,
            permutation_efficacy: outcome.efficacy,
            warnings: outcome.warnings.clone(),
            ..self
        }
    }
}
