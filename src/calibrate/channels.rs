//! `--permute` in a model: an order for each free set of channels, folded into all its parameters.

use super::Session;
use crate::error::{Context, Result};
use crate::io::store::Edits;
use crate::matrix::{Dense, Dtype, Layer, Matrix, Pattern, gather_strided};
use crate::model::{Channels, Weights};
use crate::prune::{Effort, Method, band_scores, scores, search};

/// Norms take few samples to learn, so only one batch in this many is run for them.
const BATCHES_PER_NORM: usize = 8;

/// Returns the edits, and for each layer the efficacy of its new order.
///
/// `patterns` says what to order each layer for. No layer changes unless it `may_change`.
pub(crate) fn permute_channels(
    weights: &Weights,
    patterns: &[Option<Pattern>],
    may_change: &[bool],
    share_rows: usize,
    session: Option<&Session<'_>>,
) -> Result<(Edits, Vec<Option<f64>>)> {
    let network = weights.program().expect("the weights have a graph").traced();
    let count = patterns.len();
    let pattern_of = |set: &Channels| {
        set.readers.iter().filter_map(|&layer| Some((layer, patterns[layer]?))).min_by_key(|&(layer, _)| layer)
    };
    // A layer that is not pruned again would lose the pattern that it has.
    let keeps_pattern = |&layer: &usize| {
        let pattern = |layer: Layer| {
            let layer = layer.map(Matrix::into_sparse);
            layer.matrix.tightest_pattern(layer.span())
        };
        let is_sparse = |pattern: Pattern| 4 * pattern.n() <= 3 * pattern.m();
        patterns[layer].is_none() && weights.load(layer).ok().and_then(pattern).is_some_and(is_sparse)
    };
    let is_free = |set: &Channels| {
        set.readers.iter().chain(&set.writers).all(|&layer| may_change[layer]) && !set.readers.iter().any(keeps_pattern)
    };
    let sets: Vec<(Channels, Pattern)> = network
        .free_channels()
        .into_iter()
        .filter(is_free)
        .filter_map(|set| pattern_of(&set).map(|(_, pattern)| (set, pattern)))
        .collect();
    let served = |(set, pattern): &(Channels, Pattern)| -> Vec<usize> {
        set.readers.iter().copied().filter(|&layer| patterns[layer] == Some(*pattern)).collect()
    };
    let mut layers: Vec<usize> = sets.iter().flat_map(served).collect();
    layers.sort_unstable_by_key(|&layer| (network.operator_of(layer), layer));
    let norms = session.map_or(Ok(vec![None; count]), |session| session.input_norms(&layers))?;

    let stage = weights.options.progress.stage("permuting", sets.len());
    let edits = Edits::default();
    let mut efficacies = vec![None; count];
    let mut row_orders = vec![None::<Vec<u32>>; count];
    // Going backward settles a layer's rows first, and so which of them share a mask.
    for entry @ (set, pattern) in sets.iter().rev() {
        let mut values = Vec::new();
        for layer in served(entry) {
            let loaded = weights.load(layer).at(weights.place(layer))?;
            loaded.matrix.require_within(Dtype::F64, 1.0).at(weights.place(layer))?;
            let mut own = scores(&loaded.matrix, norms[layer].as_deref());
            if let Some(order) = row_orders[layer].as_ref().filter(|_| share_rows > 1) {
                own = gather_strided(own.rows, own.cols, |row, column| {
                    own.values[order[row] as usize * own.cols + column]
                });
            }
            // Each layer counts by its size, whatever the scale of its weights.
            let own = band_scores(&own, share_rows, f32::abs).values;
            let mean = own.iter().map(|&score| f64::from(score)).sum::<f64>() / own.len() as f64;
            values.extend(own.iter().map(|&score| (f64::from(score) / mean.max(f64::MIN_POSITIVE)) as f32));
        }
        // Each position of a Conv's kernel is one more row over the channels.
        let stacked = Dense { rows: values.len() / set.count, cols: set.count, values };
        if let Some(found) = search(&stacked, *pattern, Effort::BRISK) {
            network.reorder(set, &found.order, &edits);
            for layer in served(entry) {
                efficacies[layer] = Some(found.efficacy);
            }
            for &layer in &set.writers {
                row_orders[layer] = Some(found.order.clone());
            }
        }
        edits.spill()?;
        stage.advance(1);
    }
    Ok((edits, efficacies))
}

impl Session<'_> {
    /// For each layer among `layers`, which are in the order of the graph, the norms of its inputs in the dense model.
    fn input_norms(&self, layers: &[usize]) -> Result<Vec<Option<Vec<f32>>>> {
        let weights = self.weights;
        let fitted = self.fitted();
        let spread_out: Vec<_> = fitted.iter().step_by(BATCHES_PER_NORM).cloned().collect();
        let mut stream = self.stream(&spread_out);
        let mut norms = vec![None; weights.layers.len()];
        for &layer in layers.iter().filter(|_| !fitted.is_empty()) {
            let Ok(tap) = self.course.traced.tap(layer) else { continue };
            stream.advance(&[tap.input], &Edits::default()).at(&weights.label)?;
            let mut statistics = self.blank_statistics(layer, Method::Wanda)?;
            let gathered = self.gather(layer, &tap, &stream.batches, None, &mut statistics);
            gathered.and_then(|()| statistics.check()).at(weights.place(layer))?;
            norms[layer] = Some(statistics.norms());
        }
        Ok(norms)
    }
}
