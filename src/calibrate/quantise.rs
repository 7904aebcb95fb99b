//! `--quantize`: finds the range of each activation, and makes the model whose products are between integers.
//!
//! Activations become unsigned bytes with one scale and zero point for each tensor. Weights become signed bytes with a
//! scale for each output, and biases 32-bit integers at the scale of the sums.
//!
//! A *level* is such an integer: it stands for the real number (level - zero point) * scale.

use std::collections::HashMap;

use super::batch::Batch;
use super::calibrator::Calibrator;
use crate::error::{Context, Result, bail};
use crate::graph::{Tensor, WireId};
use crate::io::store::Edits;
use crate::matrix::{ChannelQuantisation, Element, Quantisation};
use crate::model::{Qdq, QuantisationScheme, QuantisedProduct, RoundedConstant, RoundedTensor, Weights};
use crate::parallel;
use crate::prune::{largest, level_of, scale_for, top_level_of};

/// The steps between the least and the greatest byte.
const STEPS: f32 = u8::MAX as f32;
/// The size of the histogram on which the error of a range is estimated.
const BINS: usize = 4096;
/// Each end of a range is tried at this many evenly spaced points, between 0 and the most extreme value on its side.
const SHARES: usize = 64;
/// The largest level of a bias, which leaves the 32-bit sums room for the products.
const LARGEST_BIAS: f32 = (1 << 27) as f32;

/// Where a Conv, a Gemm and a MatMul have their weights among their inputs.
const WEIGHTS_POSITION: usize = 1;
const BIAS_POSITION: usize = 2;

impl Quantisation {
    /// Unsigned bytes from `least`, at most 0, to `most`, at least 0.
    fn spanning(least: f32, most: f32) -> Self {
        let step = (most - least) / STEPS;
        let scale = if step.is_normal() { step } else { 1.0 };
        Self { scale, zero_point: (-least / scale).round_ties_even() as i32 }
    }

    /// The real numbers of the first byte and of the last.
    pub(super) fn ends(self) -> [f32; 2] {
        [0.0, STEPS].map(|level| (level - self.zero_point as f32) * self.scale)
    }

    fn squared_error(self, values: &[f32]) -> f64 {
        let [low, high] = self.ends();
        let error = |value: f32| (value.clamp(low, high) / self.scale).round_ties_even() * self.scale - value;
        values.iter().map(|&value| f64::from(error(value)).powi(2)).sum()
    }
}

/// How often the values of a tensor fall in each of [`BINS`] equal parts of their range.
struct Histogram {
    least: f32,
    bin_width: f32,
    counts: Vec<u64>,
}

impl Histogram {
    fn new(values: impl Iterator<Item = f32>, least: f32, most: f32) -> Self {
        let bin_width = (most - least) / BINS as f32;
        let mut counts = vec![0u64; BINS];
        // Zero is always a level, so it has no error.
        for value in values.filter(|&value| value != 0.0) {
            counts[(((value - least) / bin_width) as usize).min(BINS - 1)] += 1;
        }
        Self { least, bin_width, counts }
    }

    /// Estimates the squared error of rounding the values to `levels`.
    fn squared_error(&self, levels: Quantisation) -> f64 {
        let [low, high] = levels.ends();
        // This is the variance of an error that is uniform over one step.
        let rounding = f64::from(levels.scale).powi(2) / 12.0;
        let of_bin = |(bin, &count): (usize, &u64)| {
            let centre = self.least + (bin as f32 + 0.5) * self.bin_width;
            let clipping = f64::from(centre - centre.clamp(low, high)).powi(2);
            count as f64 * (clipping + rounding)
        };
        self.counts.iter().enumerate().map(of_bin).sum()
    }

    /// Returns the end of the range, between 0 and `extreme`, that gives the least error. Ties go to the widest range.
    fn best_end(&self, extreme: f32, levels_for: impl Fn(f32) -> Quantisation) -> f32 {
        let ends = (1..=SHARES).rev().map(|share| extreme * share as f32 / SHARES as f32);
        let errors = ends.map(|end| (self.squared_error(levels_for(end)), end));
        errors.min_by(|(a, _), (b, _)| a.total_cmp(b)).map_or(extreme, |(_, end)| end)
    }
}

/// The levels that round `parts` with the least squared error. Clipping a few outliers buys finer steps for the rest.
fn best_levels(parts: &[&[f32]]) -> Result<Quantisation> {
    let values = || parts.iter().flat_map(|part| part.iter().copied());
    let (least, most) = values().fold((0.0f32, 0.0f32), |(least, most), value| (least.min(value), most.max(value)));
    if !(most - least).is_finite() || values().any(f32::is_nan) {
        bail!("on the calibration samples it is NaN or overflows f32; supply samples like real inputs");
    }
    let histogram = Histogram::new(values(), least, most);
    let high = histogram.best_end(most, |high| Quantisation::spanning(least, high));
    let low = histogram.best_end(least, |low| Quantisation::spanning(low, high));

    // The whole range is exact for data that was bytes to begin with, which a histogram cannot see.
    let whole = Quantisation::spanning(least, most);
    let clipped = Quantisation::spanning(low, high);
    let error =
        |levels: Quantisation| parallel::map(parts.iter(), |part| levels.squared_error(part)).iter().sum::<f64>();
    Ok(if error(clipped) < error(whole) { clipped } else { whole })
}

/// Returns the values that a wire carries in all the batches, without those of padding tokens.
fn real_parts(batches: &[Batch], wire: WireId) -> Result<Vec<&[f32]>> {
    let mut parts = Vec::new();
    for batch in batches {
        let Some(tensor) = batch.tensor(wire).filter(|tensor| tensor.element() == Element::F32) else {
            bail!("it is no tensor of f32");
        };
        parts.extend(batch.facts.unpadded(tensor.shape()).into_iter().map(|run| &tensor.values::<f32>()[run]));
    }
    Ok(parts)
}

/// For each of the outputs, the least scale of its weights at which its bias fits the sums.
///
/// A runtime rounds a bias to the scale of the sums even if it is stored as floats, and then overflows in silence.
fn least_scales(bias: Option<&Tensor>, outputs: usize, input: Quantisation) -> Vec<f32> {
    let biases = match bias {
        Some(bias) if bias.count() == outputs || bias.count() == 1 => bias.reals(),
        _ => vec![0.0],
    };
    let least_scale = |bias: &f64| {
        let size = if bias.is_finite() { bias.abs() as f32 } else { 0.0 };
        (size / LARGEST_BIAS).max(f32::MIN_POSITIVE) / input.scale
    };
    biases.iter().cycle().take(outputs).map(least_scale).collect()
}

/// The weights as levels, and the scale of each entry of `axis`, which is no less than its `least_scales`.
fn rounded_weights(weights: &Tensor, axis: usize, least_scales: &[f32]) -> (Tensor, Vec<f32>) {
    let outputs = weights.shape()[axis];
    // In row-major order, this many neighbouring weights belong to the same output.
    let run = weights.shape()[axis + 1..].iter().product::<usize>();
    let each = || weights.values::<f32>().iter().enumerate().map(|(index, &weight)| (index / run % outputs, weight));
    let mut rows = vec![Vec::new(); outputs];
    for (output, weight) in each() {
        rows[output].push(weight);
    }
    // An output with no weights still needs a scale, for its bias.
    let smallest = rows.iter().map(|row| largest(row)).filter(|&size| size > 0.0).reduce(f32::min).unwrap_or(1.0);
    let scale = |(row, &least): (&Vec<f32>, &f32)| scale_for(largest(row).max(smallest), top_level_of(row)).max(least);
    let scales: Vec<f32> = rows.iter().zip(least_scales).map(scale).collect();
    let levels: Vec<f32> = each().map(|(output, weight)| level_of(weight, scales[output])).collect();
    (Tensor::from_f32(weights.shape(), &levels).cast(Element::I8), scales)
}

/// Whether the samples all give a wire the same numbers.
///
/// A tensor is split into samples along its first axis if that has one entry for each. Otherwise it is compared whole.
fn is_same_in_all(batches: &[Batch], wire: WireId) -> bool {
    let mut samples = Vec::new();
    for batch in batches {
        let Some(tensor) = batch.tensor(wire).filter(|tensor| tensor.count() > 0) else { return false };
        let count = if tensor.shape().first() == Some(&batch.facts.samples) { batch.facts.samples } else { 1 };
        samples.extend(tensor.bytes().chunks(tensor.bytes().len() / count));
    }
    samples.len() > 1 && samples.iter().all(|&sample| sample == samples[0])
}

impl Calibrator<'_> {
    /// Returns the scheme's layers for whose input the samples show no range. Such an input is all zeros, or is the
    /// same for all the samples although the samples differ.
    ///
    /// The state of a streaming model is often sampled like that. Its values in real use would then be clipped or
    /// rounded away.
    pub fn unranged_layers(&self, scheme: &QuantisationScheme) -> Result<Vec<usize>> {
        let mut stream = self.stream(self.fitted());
        let samples_differ = self.model.network().inputs.iter().any(|port| !is_same_in_all(self.fitted(), port.wire));
        let mut layers = Vec::new();
        for product in &scheme.products {
            let wire = scheme.points[product.point].wire;
            stream.advance(&[wire], &Edits::default()).at(&self.weights.label)?;
            let is_zero = real_parts(&stream.batches, wire)
                .is_ok_and(|parts| parts.iter().all(|part| part.iter().all(|&value| value == 0.0)));
            if is_zero || (samples_differ && is_same_in_all(&stream.batches, wire)) {
                layers.extend(&product.layers);
            }
        }
        Ok(layers)
    }

    /// Chooses the levels of each point at which the scheme rounds an activation, on the samples that are fitted.
    pub(super) fn ranges(&self, scheme: &QuantisationScheme, edits: &Edits) -> Result<Vec<Quantisation>> {
        let stage = self.weights.options.progress.stage("ranging", scheme.points.len());
        let mut stream = self.stream(self.fitted());
        let mut known = HashMap::new();
        let mut levels_of = |wire: WireId| -> Result<Quantisation> {
            stage.advance(1);
            if let Some(&levels) = known.get(&wire) {
                return Ok(levels);
            }
            stream.advance(&[wire], edits)?;
            let name = self.model.network().name(wire);
            let levels = real_parts(&stream.batches, wire).and_then(|parts| best_levels(&parts));
            let levels = levels.at(format_args!("tensor `{name}`"))?;
            known.insert(wire, levels);
            Ok(levels)
        };
        scheme.points.iter().map(|point| levels_of(point.observed).at(&self.weights.label)).collect()
    }

    /// Rounds a product's weights, and its bias if that can be added to the integer sums. `input` is how x is rounded.
    fn rounded_constants(
        &self,
        product: &QuantisedProduct,
        input: Quantisation,
        edits: &Edits,
    ) -> Result<Vec<RoundedConstant>> {
        let Some(axis) = product.axis else { return Ok(Vec::new()) };
        let operator = &self.model.network().operators[product.operator];
        let constant = |position: usize| {
            let wire = operator.input(position).filter(|&wire| !self.model.traced.varies[wire]);
            wire.map(|wire| self.model.constant(wire, edits)).transpose()
        };
        let weights = constant(WEIGHTS_POSITION)?.expect("a layer's weights are constant");
        if let Some(weight) = weights.values::<f32>().iter().find(|weight| !weight.is_finite()) {
            bail!("found the weight {weight}, expected finite numbers");
        }
        let bias = product.bias.map(|wire| self.model.constant(wire, edits)).transpose()?;
        let least_scales = least_scales(bias.as_ref(), weights.shape()[axis], input);
        let (levels, scales) = rounded_weights(&weights, axis, &least_scales);
        let sum_scales: Vec<f32> = scales.iter().map(|scale| scale * input.scale).collect();
        let mut constants = vec![RoundedConstant {
            operator: product.operator,
            position: WEIGHTS_POSITION,
            levels,
            quantisation: ChannelQuantisation::symmetric(scales),
            axis,
        }];

        let is_plain_sum = ["alpha", "beta"].iter().all(|factor| operator.float(factor, 1.0) == 1.0);
        if let Some(bias) = constant(BIAS_POSITION)?.filter(|bias| is_plain_sum && bias.shape() == [sum_scales.len()]) {
            let levels: Vec<f32> =
                bias.values::<f32>().iter().zip(&sum_scales).map(|(bias, scale)| (bias / scale).round()).collect();
            if levels.iter().all(|level| level.is_finite()) {
                let levels = Tensor::from_f32(bias.shape(), &levels).cast(Element::I32);
                constants.push(RoundedConstant {
                    operator: product.operator,
                    position: BIAS_POSITION,
                    levels,
                    quantisation: ChannelQuantisation::symmetric(sum_scales),
                    axis: 0,
                });
            }
        }
        Ok(constants)
    }

    /// The QDQ model of the weights as `edits` has them.
    pub fn quantised(&self, scheme: &QuantisationScheme, ranges: &[Quantisation], edits: &Edits) -> Result<Weights> {
        let points = scheme.points.iter().zip(ranges);
        let tensors = points
            .map(|(point, &quantisation)| RoundedTensor { wire: point.wire, readers: &point.readers, quantisation })
            .collect();
        let mut qdq = Qdq { tensors, constants: Vec::new(), names: HashMap::new() };
        for product in &scheme.products {
            let layer = product.layers[0];
            let constants = self.rounded_constants(product, ranges[product.point], edits);
            qdq.constants.extend(constants.at(self.weights.place(layer))?);
            // A node with no name of its own gets its layer's, so that the layer keeps that name in the new model.
            if self.model.network().operators[product.operator].name.is_empty() {
                qdq.names.insert(product.operator, self.weights.layers[layer].source.clone());
            }
        }
        self.weights.with_qdq(&qdq, edits).at(&self.weights.label)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_keep_their_values_and_a_long_tail_is_clipped() {
        let pixels: Vec<f32> =
            (0..100_000).map(|index| if index == 0 { 255.0 } else { (index % 200) as f32 }).collect();
        assert_eq!(best_levels(&[&pixels]).unwrap(), Quantisation { scale: 1.0, zero_point: 0 });
        let tailed: Vec<f32> = (1..=1_000_000).map(|index| -(index as f32 / 1e6).ln()).collect();
        let [low, high] = best_levels(&[&tailed]).unwrap().ends();
        assert!(low == 0.0 && (8.0..12.0).contains(&high), "{high}");
    }
}
