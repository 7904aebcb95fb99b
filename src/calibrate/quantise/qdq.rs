//! Makes the QDQ model, whose products are between integers, from weights that are on their levels already.
//!
//! Weights become signed integers with a scale for each output, and biases 32-bit integers at the scale of the sums.

use std::collections::HashMap;

use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::rounding::{Rounding, TensorLevels};
use crate::error::{Context, Result, bail};
use crate::graph::Tensor;
use crate::io::store::Edits;
use crate::matrix::{ChannelQuantisation, Element, Quantisation};
use crate::model::{
    EmbeddingTable, OtherWeights, Qdq, QuantisedProduct, RoundedConstant, RoundedTensor, RoundingPoint, Weights,
};
use crate::prune::{largest, scale_for, top_level_of};

/// The largest level of a bias, which leaves the 32-bit sums room for the products.
const LARGEST_BIAS: f32 = (1 << 27) as f32;
/// The highest level of a 16-bit weight. Up to it, a weight is 256 times one signed byte plus another.
const LAST_WIDE_LEVEL: f32 = (257 * i8::MAX as i16) as f32;

/// Where a Conv, a Gemm and a MatMul have their weights among their inputs.
const WEIGHTS_POSITION: usize = 1;
const BIAS_POSITION: usize = 2;
/// Where a Gather has its table.
const TABLE_POSITION: usize = 0;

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

/// The weights as levels of `element`, and the scale of each entry of `axis`, which is no less than its `least_scales`.
fn rounded_weights(
    weights: &Tensor,
    axis: usize,
    least_scales: &[f32],
    element: Element,
) -> Result<(Tensor, Vec<f32>)> {
    if let Some(weight) = weights.values::<f32>().iter().find(|weight| !weight.is_finite()) {
        bail!("found the weight {weight}, expected finite numbers");
    }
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
    let last_level = if element == Element::I8 { i8::MAX.into() } else { LAST_WIDE_LEVEL };
    // Bytes have been put on their levels already.
    let top_level = |row: &[f32]| if element == Element::I8 { top_level_of(row) } else { last_level };
    let scale = |(row, &least): (&Vec<f32>, &f32)| scale_for(largest(row).max(smallest), top_level(row)).max(least);
    let scales: Vec<f32> = rows.iter().zip(least_scales).map(scale).collect();
    let level =
        |(output, weight): (usize, f32)| (weight / scales[output]).round_ties_even().clamp(-last_level, last_level);
    let levels: Vec<f32> = each().map(level).collect();
    Ok((Tensor::from_f32(weights.shape(), &levels).cast(element), scales))
}

/// Multiplies each entry of an axis by its factor.
fn scale_along(tensor: &mut Tensor, axis: usize, factors: &[f32]) {
    let run = tensor.shape()[axis + 1..].iter().product::<usize>();
    for (values, factor) in tensor.values_mut::<f32>().chunks_mut(run).zip(factors.iter().cycle()) {
        for value in values {
            *value *= factor;
        }
    }
}

impl Calibrator<'_> {
    /// A product's own bias, if it can be added to the integer sums of its `outputs`.
    fn integer_bias(&self, product: &QuantisedProduct, outputs: usize, edits: &Edits) -> Result<Option<Tensor>> {
        let operator = &self.model.network().operators[product.operator];
        let is_plain_sum = ["alpha", "beta"].iter().all(|factor| operator.float(factor, 1.0) == 1.0);
        let Some(wire) = product.bias.filter(|&wire| is_plain_sum && operator.input(BIAS_POSITION) == Some(wire))
        else {
            return Ok(None);
        };
        let bias = self.model.constant(wire, edits)?;
        let is_roundable = bias.shape() == [outputs] && bias.values::<f32>().iter().all(|bias| bias.is_finite());
        Ok(is_roundable.then_some(bias))
    }

    /// Whether a product's outputs can be multiplied by `factors` through its weights and its bias.
    fn can_scale(&self, product: &QuantisedProduct, factors: &Tensor, edits: &Edits) -> Result<bool> {
        let has_addend = self.model.network().operators[product.operator].input(BIAS_POSITION).is_some();
        Ok(product.axis.is_some() && (!has_addend || self.integer_bias(product, factors.count(), edits)?.is_some()))
    }

    /// Rounds a product's weights, and its bias if that can be added to the integer sums.
    ///
    /// `factors` are what the outputs are to be multiplied by.
    fn rounded_constants(
        &self,
        product: &QuantisedProduct,
        rounding: &Rounding,
        factors: Option<&Tensor>,
        edits: &Edits,
    ) -> Result<Vec<RoundedConstant>> {
        let Some(axis) = product.axis else { return Ok(Vec::new()) };
        let operator = product.operator;
        let input = rounding.levels_of(&rounding.scheme.points[product.point]).quantisation;
        let wire = self.model.network().operators[operator].input(WEIGHTS_POSITION).expect("a layer has weights");
        let mut weights = self.model.constant(wire, edits)?;
        let outputs = weights.shape()[axis];
        let mut integer_bias = self.integer_bias(product, outputs, edits)?;
        if let Some(factors) = factors {
            scale_along(&mut weights, axis, factors.values());
            if let Some(bias) = &mut integer_bias {
                scale_along(bias, 0, factors.values());
            }
        }
        let any_bias = match &integer_bias {
            Some(bias) => Some(bias.clone()),
            None => product.bias.map(|wire| self.model.constant(wire, edits)).transpose()?,
        };
        let least_scales = least_scales(any_bias.as_ref(), outputs, input);
        let (levels, scales) = rounded_weights(&weights, axis, &least_scales, rounding.weight_type(operator))?;
        let sum_scales: Vec<f32> = scales.iter().map(|scale| scale * input.scale).collect();
        let quantisation = ChannelQuantisation::symmetric(scales);
        let mut constants =
            vec![RoundedConstant { operator, position: WEIGHTS_POSITION, levels, quantisation, axis: Some(axis) }];

        if let Some(bias) = integer_bias {
            let levels: Vec<f32> =
                bias.values::<f32>().iter().zip(&sum_scales).map(|(bias, scale)| (bias / scale).round()).collect();
            let levels = Tensor::from_f32(bias.shape(), &levels).cast(Element::I32);
            let quantisation = ChannelQuantisation::symmetric(sum_scales);
            constants.push(RoundedConstant { operator, position: BIAS_POSITION, levels, quantisation, axis: Some(0) });
        }
        Ok(constants)
    }

    fn rounded_table(&self, table: &EmbeddingTable, edits: &Edits) -> Result<RoundedConstant> {
        let rows = self.model.constant(table.wire, edits)?;
        let (levels, scales) = rounded_weights(&rows, 0, &vec![0.0; rows.shape()[0]], Element::I8)?;
        let quantisation = ChannelQuantisation::symmetric(scales);
        Ok(RoundedConstant { operator: table.operator, position: TABLE_POSITION, levels, quantisation, axis: Some(0) })
    }

    fn rounded_other_weights(
        &self,
        OtherWeights { operator, position }: OtherWeights,
        edits: &Edits,
    ) -> Result<RoundedConstant> {
        let wire = self.model.network().operators[operator].input(position).expect("it has weights");
        let weights = self.model.constant(wire, edits)?;
        let (levels, scale) = rounded_weights(&weights.reshaped(&[1, weights.count()]), 0, &[0.0], Element::I16)?;
        let quantisation = ChannelQuantisation::symmetric(scale);
        Ok(RoundedConstant { operator, position, levels: levels.reshaped(weights.shape()), quantisation, axis: None })
    }

    /// The QDQ model of the weights as `edits` has them.
    pub(in crate::calibrate) fn quantised(&self, rounding: &Rounding, edits: &Edits) -> Result<Weights> {
        let scheme = &rounding.scheme;
        let network = self.model.network();
        let mut qdq = Qdq { tensors: Vec::new(), constants: Vec::new(), names: HashMap::new() };
        // These are the factors that a product applies to its outputs, by its operator.
        let mut output_factors = HashMap::new();
        for point in &scheme.points {
            let levels = rounding.levels_of(point);
            let mut factors = levels.factors.as_ref();
            if let Some(wanted) = factors
                && let Some(source) = self.model.traced.scalable_source(point.wire, &point.readers)
                && let Some(product) = scheme.product_of(source)
                && self.can_scale(product, wanted, edits)?
            {
                output_factors.insert(source, wanted);
                factors = None;
            }
            let RoundingPoint { wire, is_output, ref readers, .. } = *point;
            let TensorLevels { element, quantisation, .. } = *levels;
            qdq.tensors.push(RoundedTensor { wire, readers, is_output, factors, element, quantisation });
        }
        for product in &scheme.products {
            let layer = product.layers[0];
            let factors = output_factors.get(&product.operator).copied();
            qdq.constants
                .extend(self.rounded_constants(product, rounding, factors, edits).at(self.weights.place(layer))?);
            // A node with no name of its own gets its layer's, so that the layer keeps that name in the new model.
            if network.operators[product.operator].name.is_empty() {
                qdq.names.insert(product.operator, self.weights.layers[layer].source.clone());
            }
        }
        for table in &scheme.tables {
            let place = format_args!("{}: tensor `{}`", self.weights.label, network.name(table.wire));
            qdq.constants.push(self.rounded_table(table, edits).at(place)?);
        }
        for &weights in &scheme.other_weights {
            let place = format_args!("{}: {}", self.weights.label, network.place(&network.operators[weights.operator]));
            qdq.constants.push(self.rounded_other_weights(weights, edits).at(place)?);
        }
        self.weights.with_qdq(&qdq, edits).at(&self.weights.label)
    }
}
