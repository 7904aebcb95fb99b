//! Makes the QDQ model, whose products are between integers, from weights that are on their levels already.
//!
//! Weights become signed bytes with a scale for each output, and biases 32-bit integers at the scale of the sums.

use std::collections::HashMap;

use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::rounding::Rounding;
use crate::error::{Context, Result, bail};
use crate::graph::Tensor;
use crate::io::store::Edits;
use crate::matrix::{ChannelQuantisation, Element, Quantisation};
use crate::model::{Qdq, QuantisedProduct, RoundedConstant, RoundedTensor, Weights};
use crate::prune::{largest, level_of, scale_for, top_level_of};

/// The largest level of a bias, which leaves the 32-bit sums room for the products.
const LARGEST_BIAS: f32 = (1 << 27) as f32;

/// Where a Conv, a Gemm and a MatMul have their weights among their inputs.
const WEIGHTS_POSITION: usize = 1;
const BIAS_POSITION: usize = 2;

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

impl Calibrator<'_> {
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
    pub(in crate::calibrate) fn quantised(&self, rounding: &Rounding, edits: &Edits) -> Result<Weights> {
        let scheme = &rounding.scheme;
        let mut tensors = Vec::new();
        for point in &scheme.points {
            let quantisation = rounding.levels_of(point).quantisation;
            tensors.push(RoundedTensor { wire: point.wire, readers: &point.readers, quantisation });
        }
        let mut qdq = Qdq { tensors, constants: Vec::new(), names: HashMap::new() };
        for product in &scheme.products {
            let layer = product.layers[0];
            let input = rounding.levels_of(&scheme.points[product.point]).quantisation;
            let constants = self.rounded_constants(product, input, edits);
            qdq.constants.extend(constants.at(self.weights.place(layer))?);
            // A node with no name of its own gets its layer's, so that the layer keeps that name in the new model.
            if self.model.network().operators[product.operator].name.is_empty() {
                qdq.names.insert(product.operator, self.weights.layers[layer].source.clone());
            }
        }
        self.weights.with_qdq(&qdq, edits).at(&self.weights.label)
    }
}
