//! Takes the samples through the float model, and rounds each operator that can be rounded.
//!
//! Each is fitted to the float model's own activations, so that any of them can later be left in float.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use super::channels::{Activation, ChannelLayout};
use super::equalise::{self, Reader, channel_read, choose_factors, extents};
use super::levels::{WeightedValue, best_levels};
use crate::calibrate::batch::Batch;
use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::rounding::{Quantising, Rounding, TensorLevels};
use crate::error::{Context, Result};
use crate::graph::{Tensor, WireId};
use crate::io::store::Edits;
use crate::matrix::{Dense, Element, LayerInfo, Matrix};
use crate::model::{EmbeddingTable, VectorArrangement};
use crate::prune::{Method, Statistics, round_filters_to_bytes, round_table_to_bytes, round_to_bytes};

/// Rounding gains little from more input vectors than this many for each of a layer's columns.
const VECTORS_PER_COLUMN: usize = 2;
/// Narrow layers are cheap to fit, and get at least this many vectors if the samples have them.
const FEWEST_VECTORS: usize = 1 << 13;
/// The bounds of a tensor whose every value matters.
pub(super) const ANY_VALUE: [f32; 2] = [f32::NEG_INFINITY, f32::INFINITY];

/// A model with some of its operators rounded.
pub(super) struct RoundedModel {
    /// Its tensors. Rounded weights are still floats, which lie on their levels.
    pub edits: Edits,
    pub rounding: Rounding,
}

/// The levels that suit an activation.
pub(super) struct ChosenLevels {
    pub levels: TensorLevels,
    /// How far from zero it comes in the samples, with its factors.
    pub reach: f32,
}

/// The factor of the channel that a weight of this layer reads.
fn factor_of(input: &TensorLevels, layer: &LayerInfo, row: usize, column: usize) -> f32 {
    input.factors.as_ref().map_or(1.0, |factors| factors.values::<f32>()[channel_read(layer, row, column)])
}

impl Calibrator<'_> {
    /// Rounds all the candidates of the model whose tensors are `float`.
    pub(super) fn round_all(&self, float: &Edits, quantising: &Quantising) -> Result<RoundedModel> {
        let mut levels = HashMap::new();
        let edits = self.round_weights(float, quantising, &mut levels)?;
        let rounding = Rounding::new(&self.model.traced, &quantising.candidates.operators(), Arc::new(levels));
        Ok(RoundedModel { edits, rounding })
    }

    /// Returns `float` with the candidates' weights on their levels, and adds the `levels` that their inputs lack.
    pub(super) fn round_weights(
        &self,
        float: &Edits,
        quantising: &Quantising,
        levels: &mut HashMap<WireId, TensorLevels>,
    ) -> Result<Edits> {
        let candidates = &quantising.candidates;
        let edits = float.clone();
        for table in &candidates.tables {
            self.round_table(table, &edits)?;
        }

        let stage = self.weights.options.progress.stage("rounding", candidates.products.len());
        let supply = self.supply(&candidates.layers(), Method::Sparsegpt);
        let mut stream = supply.stream();
        for product in &candidates.products {
            let wire = candidates.points[product.point].wire;
            supply.advance(&mut stream, product.layers[0], &[wire], float)?;
            if let Entry::Vacant(entry) = levels.entry(wire) {
                entry.insert(self.choose_levels(wire, &stream.batches, float, quantising, ANY_VALUE)?.levels);
            }
            // Weights that something else reads too are rounded only when the QDQ model is made.
            for &layer in product.layers.iter().filter(|&&layer| product.axis.is_some() && self.owns_weights(layer)) {
                self.round_layer(layer, &stream.batches, &levels[&wire], &edits).at(self.weights.place(layer))?;
            }
            edits.spill()?;
            stage.advance(1);
        }
        Ok(edits)
    }

    fn owns_weights(&self, layer: usize) -> bool {
        self.is_alone(layer) && self.model.traced.has_private_weights(layer)
    }

    fn round_table(&self, table: &EmbeddingTable, edits: &Edits) -> Result<()> {
        let mut rows = self.model.constant(table.wire, edits)?;
        let width = rows.shape()[1];
        round_table_to_bytes(rows.values_mut(), width);
        self.weights.edit_tensor(edits, table.slot, rows.values());
        edits.spill()
    }

    /// Chooses how `wire` is rounded to unsigned bytes. A value beyond the `bounds` is as good as the bound.
    pub(super) fn choose_levels(
        &self,
        wire: WireId,
        batches: &[Batch],
        float: &Edits,
        quantising: &Quantising,
        bounds: [f32; 2],
    ) -> Result<ChosenLevels> {
        let place = format!("{}: tensor `{}`", self.weights.label, self.model.network().name(wire));
        let layers = quantising.candidates.layers_that_read(wire);
        let axis = if quantising.may_equalise { self.equalisable_axis(&layers, quantising) } else { None };
        let activation = Activation::new(batches, wire, axis.unwrap_or(ChannelLayout::NONE)).at(&place)?;
        let channels = activation.summaries().at(&place)?;
        let mut gains = vec![1.0; channels.len()];
        let mut factors = None;
        if axis.is_some() {
            let traced = &self.model.traced;
            let operators: Vec<usize> = layers.iter().map(|&layer| traced.operator_of(layer)).collect();
            let source = traced.scalable_source(wire, &operators);
            let are_free = source.is_some_and(|source| quantising.candidates.product_of(source).is_some());
            let mut readers = Vec::new();
            for layer in layers {
                let weights = self.weights.load_compact(layer, float)?.matrix;
                readers.push(Reader { info: &self.weights.layers[layer], weights });
            }
            gains = equalise::gains(channels.len(), &readers);
            // Factors gain nothing after another rounding, which an input or a tensor with other readers has had.
            let is_rounded_once =
                traced.network.producer(wire).is_some() && quantising.candidates.is_only_multiplied(wire);
            let is_steep = quantising.candidates.points.iter().any(|point| point.wire == wire && point.is_steep);
            if (is_rounded_once && !is_steep) || !quantising.is_integers_only {
                factors = choose_factors(&channels, &readers, &gains, are_free);
            }
        }

        let applied = factors.clone().unwrap_or_else(|| vec![1.0; channels.len()]);
        let equalised = |(channel, value): (u32, f32)| {
            let factor = applied[channel as usize];
            let value = value.clamp(bounds[0], bounds[1]);
            WeightedValue { value: value * factor, weight: gains[channel as usize] / f64::from(factor).powi(2) }
        };
        let values: Vec<WeightedValue> = activation.draw().into_iter().map(equalised).collect();
        let [below, above] = extents(&channels, &applied, |reach| reach.farthest);
        let quantisation = best_levels(&values, (-below).max(bounds[0]), above.min(bounds[1]));
        let factors = axis.zip(factors).map(|(axis, factors)| Tensor::from_f32(&axis.broadcast_shape(), &factors));
        Ok(ChosenLevels {
            levels: TensorLevels { factors, element: Element::U8, quantisation },
            reach: below.max(above),
        })
    }

    /// Where the input of `layers` has its channels, if they agree on that and can all take factors into their weights.
    fn equalisable_axis(&self, layers: &[usize], quantising: &Quantising) -> Option<ChannelLayout> {
        let axis_of = |&layer: &usize| {
            if !self.owns_weights(layer) || !quantising.candidates.rounds_weights(layer) {
                return None;
            }
            // A layer's error is read from its output only if its bias is known.
            let tap = self.model.traced.tap(layer).ok().filter(|tap| tap.bias.is_some())?;
            match tap.input_arrangement {
                VectorArrangement::Rows => {
                    Some(ChannelLayout { channels: self.weights.layers[layer].cols, later_axes: 0 })
                }
                VectorArrangement::Columns => None,
                VectorArrangement::Patches(conv) => {
                    let channels = if conv.depthwise { conv.channels } else { conv.channels * conv.groups };
                    Some(ChannelLayout { channels, later_axes: conv.kernel.len() })
                }
            }
        };
        let first = axis_of(layers.first()?)?;
        layers.iter().all(|layer| axis_of(layer) == Some(first)).then_some(first)
    }

    /// A layer's weights in `edits`, divided by the factors of its input.
    pub(super) fn equalised_weights(&self, layer: usize, input: &TensorLevels, edits: &Edits) -> Result<Dense<f32>> {
        let info = &self.weights.layers[layer];
        let mut weights = self.weights.load_compact(layer, edits)?.matrix;
        let cols = weights.cols;
        for (row, values) in weights.values.chunks_mut(cols).enumerate() {
            for (column, weight) in values.iter_mut().enumerate() {
                *weight /= factor_of(input, info, row, column);
            }
        }
        Ok(weights)
    }

    /// Divides a layer's weights in `edits` by the factors of its input, and rounds them.
    fn round_layer(&self, layer: usize, batches: &[Batch], input: &TensorLevels, edits: &Edits) -> Result<()> {
        let info = &self.weights.layers[layer];
        let weights = self.equalised_weights(layer, input, edits)?;
        let rounded = if info.is_depthwise() {
            round_filters_to_bytes(&weights)
        } else {
            let factors: Vec<f32> = (0..weights.cols).map(|column| factor_of(input, info, 0, column)).collect();
            round_to_bytes(&weights, &self.rounding_statistics(layer, batches)?, &factors)
        };
        self.weights.edit(edits, layer, &Matrix::F32(rounded));
        Ok(())
    }

    /// Sums a layer's inputs over as many of `batches` as rounding needs.
    fn rounding_statistics(&self, layer: usize, batches: &[Batch]) -> Result<Statistics> {
        let tap = self.model.traced.tap(layer).expect("a layer that is alone has a tap");
        let wanted = (VECTORS_PER_COLUMN * self.weights.layers[layer].cols).max(FEWEST_VECTORS);
        let stride = (self.inputs(layer, &tap, batches)?.total() / wanted).clamp(1, batches.len().div_ceil(2));
        let chosen: Vec<Batch> = batches.iter().step_by(stride).cloned().collect();
        let mut statistics = self.blank_statistics(layer, Method::Sparsegpt)?;
        self.gather(layer, &tap, &chosen, None, &mut statistics)?;
        statistics.check()?;
        Ok(statistics)
    }
}
