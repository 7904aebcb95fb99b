//! `--permute` in a model: reorders the channels between layers, so that N:M keeps more of the layers that read them.
//!
//! A *free set* of channels is one that can be put in any order, if every parameter that writes or reads it follows. So
//! the model computes what it did, and needs no index maps.

use super::calibrator::Calibrator;
use crate::error::{Context, Result};
use crate::io::store::Edits;
use crate::matrix::{Dense, Dtype, Matrix, Pattern, gather_strided};
use crate::model::{Channels, Weights};
use crate::prune::{Method, PermutationEffort, band_scores, scores, search};

/// A free set of channels that is worth ordering.
struct OrderedSet {
    channels: Channels,
    pattern: Pattern,
    /// The layers that read the channels and are pruned to `pattern`.
    served: Vec<usize>,
}

/// Orders each free set. Returns the edits, and for each layer the efficacy of its new order.
///
/// `patterns` says what to order each layer for. No layer changes unless it `may_change`. With a `calibrator`, each
/// weight counts by the norm of its input too.
pub(crate) fn permute_channels(
    weights: &Weights,
    patterns: &[Option<Pattern>],
    may_change: &[bool],
    share_rows: usize,
    calibrator: Option<&Calibrator<'_>>,
) -> Result<(Edits, Vec<Option<f64>>)> {
    let traced = weights.program().expect("the weights have a graph").traced();
    let count = patterns.len();
    let free_sets = traced.free_channels().into_iter();
    let sets: Vec<OrderedSet> =
        free_sets.filter_map(|channels| to_order(weights, channels, patterns, may_change)).collect();
    let mut layers: Vec<usize> = sets.iter().flat_map(|set| set.served.clone()).collect();
    layers.sort_unstable_by_key(|&layer| (traced.operator_of(layer), layer));
    let norms = match calibrator {
        Some(calibrator) => calibrator.input_norms(&layers)?,
        None => vec![None; count],
    };

    let stage = weights.options.progress.stage("permuting", sets.len());
    let edits = Edits::default();
    let mut efficacies = vec![None; count];
    let mut row_orders = vec![None::<Vec<u32>>; count];
    // Going backward orders a layer's rows before its columns. The order of the rows decides which of them share a
    // mask, and the scores of the columns depend on that.
    for OrderedSet { channels, pattern, served } in sets.iter().rev() {
        let mut values = Vec::new();
        for &layer in served {
            let scores =
                relative_scores(weights, layer, norms[layer].as_deref(), row_orders[layer].as_deref(), share_rows);
            values.extend(scores.at(weights.place(layer))?);
        }
        // Each position of a Conv's kernel is one more row over the channels.
        let stacked = Dense { rows: values.len() / channels.count, cols: channels.count, values };
        if let Some(found) = search(&stacked, *pattern, PermutationEffort::BRISK) {
            traced.reorder(channels, &found.order, &edits);
            for &layer in served {
                efficacies[layer] = Some(found.efficacy);
            }
            for &layer in &channels.writers {
                row_orders[layer] = Some(found.order.clone());
            }
        }
        edits.spill()?;
        stage.advance(1);
    }
    Ok((edits, efficacies))
}

/// Decides whether to order a set. It is ordered for the pattern of the first of its readers that has one.
fn to_order(
    weights: &Weights,
    channels: Channels,
    patterns: &[Option<Pattern>],
    may_change: &[bool],
) -> Option<OrderedSet> {
    let readers = &channels.readers;
    // A layer that is not pruned again would lose the pattern that it has.
    let would_lose_pattern = |&layer: &usize| patterns[layer].is_none() && has_sparse_pattern(weights, layer);
    let may_all_change = readers.iter().chain(&channels.writers).all(|&layer| may_change[layer]);
    if !may_all_change || readers.iter().any(would_lose_pattern) {
        return None;
    }
    let first = readers.iter().copied().filter(|&layer| patterns[layer].is_some()).min()?;
    let pattern = patterns[first]?;
    let served = readers.iter().copied().filter(|&layer| patterns[layer] == Some(pattern)).collect();
    Some(OrderedSet { channels, pattern, served })
}

/// Whether the layer fits an N:M pattern that keeps at most three quarters of its weights.
fn has_sparse_pattern(weights: &Weights, index: usize) -> bool {
    let Ok(layer) = weights.load(index) else { return false };
    let layer = layer.map(Matrix::into_sparse);
    layer.matrix.tightest_pattern(layer.span()).is_some_and(|pattern| 4 * pattern.n() <= 3 * pattern.m())
}

/// Returns a score for each weight of a layer, or for each band of `share_rows` of them in the rows' new order.
///
/// The mean of the scores is 1, so that each layer counts by its size, whatever the scale of its weights.
fn relative_scores(
    weights: &Weights,
    index: usize,
    norms: Option<&[f32]>,
    row_order: Option<&[u32]>,
    share_rows: usize,
) -> Result<Vec<f32>> {
    let layer = weights.load(index)?;
    // Any finite weight fits an f64, so this refuses only NaN and infinity.
    layer.matrix.require_within(Dtype::F64, 1.0)?;
    let mut by_weight = scores(&layer.matrix, norms);
    if let Some(order) = row_order
        && share_rows > 1
    {
        let Dense { rows, cols, ref values } = by_weight;
        by_weight = gather_strided(rows, cols, |row, column| values[order[row] as usize * cols + column]);
    }
    let mut by_band = band_scores(&by_weight, share_rows, f32::abs).values;
    let mean = by_band.iter().map(|&score| f64::from(score)).sum::<f64>() / by_band.len() as f64;
    for score in &mut by_band {
        *score = (f64::from(*score) / mean.max(f64::MIN_POSITIVE)) as f32;
    }
    Ok(by_band)
}

impl Calibrator<'_> {
    /// For each layer among `layers`, which are in the order of the graph, the norms of its inputs in the dense model.
    fn input_norms(&self, layers: &[usize]) -> Result<Vec<Option<Vec<f32>>>> {
        let weights = self.weights;
        let mut norms = vec![None; weights.layers.len()];
        if self.fitted().is_empty() {
            return Ok(norms);
        }
        let supply = self.supply(layers, Method::Wanda).thinned();
        let mut stream = supply.stream();
        for &layer in layers {
            let Ok(tap) = self.model.traced.tap(layer) else { continue };
            supply.advance(&mut stream, layer, &[tap.input], &Edits::default())?;
            let mut statistics = self.blank_statistics(layer, Method::Wanda)?;
            self.gather(layer, &tap, &stream.batches, None, &mut statistics).at(weights.place(layer))?;
            statistics.check().at(weights.place(layer))?;
            norms[layer] = Some(statistics.norms());
        }
        Ok(norms)
    }
}
