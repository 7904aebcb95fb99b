//! Makes a product of dequantised bytes into a product of integers, and adds its bias to the integer sums.

use super::IntegerRewriter;
use super::inspect::{cast_operand, float_operands, is_byte};
use crate::error::Result;
use crate::graph::{Binary, Graph, LevelConversion, NodeId, Op, Tensor, Unary, View};
use crate::matrix::{Element, Quantisation};

/// The largest size of a byte minus its zero point.
const LARGEST_LEVEL: u8 = u8::MAX;
/// A sum of up to this many products of levels cannot wrap in an i32.
const MOST_TERMS: usize = i32::MAX as usize / (LARGEST_LEVEL as usize).pow(2);
/// The relative error within which `bias / factor` counts as whole. Both were rounded to f32, so it is seldom exact.
const BIAS_TOLERANCE: f32 = 4.0 * f32::EPSILON;

/// Dequantised weights, as two f32 tensors of the weights' shape whose product they are.
struct FactoredWeights {
    /// The bytes minus their zero points.
    levels: Tensor,
    scales: Tensor,
}

impl IntegerRewriter<'_> {
    /// Rewrites an old Conv or MatMul, if both its operands are dequantised bytes and each output has one scale.
    pub(super) fn integer_product(&mut self, id: NodeId) -> Result<Option<NodeId>> {
        let node = &self.old.nodes[id];
        let Some(&activation) = self.dequantised.get(&self.new_ids[node.inputs[0]]) else { return Ok(None) };
        let Some(weights) = self.factored_weights(node.inputs[1])? else { return Ok(None) };
        let shape = weights.levels.shape();
        // The axis of the outputs in the weights, and how many axes follow the outputs' in the result.
        let (output_axis, later_axes) = match node.op {
            Op::MatMul { transposed } if shape.len() == 2 => (usize::from(!transposed[1]), 0),
            Op::Conv { .. } => (0, shape.len() - 2),
            _ => return Ok(None),
        };
        if node.op.terms(shape) > MOST_TERMS {
            return Ok(None);
        }
        let Some(output_scales) = entries_along(&weights.scales, output_axis) else { return Ok(None) };
        let mut scales_shape = vec![1; 1 + later_axes];
        scales_shape[0] = output_scales.len();

        let x = self.centred_integers(activation)?;
        let levels = self.constant(weights.levels.cast(Element::I32))?;
        let sums = self.push(node.op.clone(), &[x, levels])?;
        let output_scales = self.constant(Tensor::from_f32(&scales_shape, &output_scales))?;
        let factor = self.binary(Binary::Mul, output_scales, activation.quantisation.scale)?;
        self.scaled_sums(sums, factor).map(Some)
    }

    /// An activation's bytes minus their zero point, as i32.
    fn centred_integers(&mut self, activation: LevelConversion<NodeId>) -> Result<NodeId> {
        let x = self.cast(activation.x, Element::I32)?;
        let Some(zero_point) = activation.quantisation.zero_point else { return Ok(x) };
        let zero_point = self.cast(zero_point, Element::I32)?;
        self.binary(Binary::Sub, x, zero_point)
    }

    fn scaled_sums(&mut self, sums: NodeId, factor: NodeId) -> Result<NodeId> {
        let floats = self.cast(sums, Element::F32)?;
        self.binary(Binary::Mul, floats, factor)
    }

    /// The levels and the scales of an old node, if it is constant bytes, dequantised and perhaps rearranged.
    fn factored_weights(&self, id: NodeId) -> Result<Option<FactoredWeights>> {
        let node = &self.old.nodes[id];
        if let Op::Reshape(_) | Op::View(_) = node.op {
            let Some(source) = self.factored_weights(node.inputs[0])? else { return Ok(None) };
            let levels = node.evaluate(&[&source.levels])?;
            let scales = node.evaluate(&[&source.scales])?;
            return Ok(Some(FactoredWeights { levels, scales }));
        }
        let Some(conversion) = self.dequantised_bytes(id)? else { return Ok(None) };
        let Some(operands) = self.graph.constants(&conversion.operands()) else { return Ok(None) };
        let LevelConversion { x, quantisation: Quantisation { scale, zero_point } } = LevelConversion::of(&operands)?;
        let mut levels = x.cast(Element::F32);
        if let Some(zero_point) = zero_point {
            levels = Op::Binary(Binary::Sub).apply(&[&levels, zero_point])?;
        }
        let is_level = |level: &f32| level.fract() == 0.0 && level.abs() <= f32::from(LARGEST_LEVEL);
        if levels.ty != node.ty || !levels.values::<f32>().iter().all(is_level) {
            return Ok(None);
        }
        let scales = View::broadcast(scale.shape(), &node.ty.shape).evaluate(scale);
        Ok(Some(FactoredWeights { levels, scales }))
    }

    /// Rewrites `sums * factor + bias` as `(sums + bias / factor) * factor`, if that is whole and fits an i32.
    ///
    /// A quantiser gives a bias the scale of the sums, so this is the usual case.
    pub(super) fn add_integer_bias(&mut self, scaled: NodeId, bias: NodeId) -> Result<Option<NodeId>> {
        let Some([floats, factor]) = float_operands(&self.graph, scaled, Binary::Mul) else { return Ok(None) };
        let Some(sums) = cast_operand(&self.graph, floats, Element::F32) else { return Ok(None) };
        let Some(largest_sum) = largest_sum(&self.graph, sums) else { return Ok(None) };
        if self.graph.nodes[sums].ty.element != Element::I32 || self.graph.constants(&[factor, bias]).is_none() {
            return Ok(None);
        }
        let ratio = self.binary(Binary::Div, bias, factor)?;
        let can_be_added = |ratio: &f32| {
            let is_whole = (ratio - ratio.round()).abs() <= BIAS_TOLERANCE * ratio.abs();
            is_whole && largest_sum + f64::from(ratio.round().abs()) <= f64::from(i32::MAX)
        };
        if !self.graph.constant(ratio).is_some_and(|ratios| ratios.values::<f32>().iter().all(can_be_added)) {
            return Ok(None);
        }
        let rounded = self.push(Op::Unary(Unary::Round), &[ratio])?;
        let integer_bias = self.cast(rounded, Element::I32)?;
        let biased = self.binary(Binary::Add, sums, integer_bias)?;
        self.scaled_sums(biased, factor).map(Some)
    }
}

/// One float for each entry of an axis, if the floats do not differ along any other axis.
fn entries_along(tensor: &Tensor, axis: usize) -> Option<Vec<f32>> {
    let numbers = tensor.values::<f32>();
    let length = tensor.shape()[axis];
    let run_length: usize = tensor.shape()[axis + 1..].iter().product();
    let entries: Vec<f32> = numbers.iter().step_by(run_length).take(length).copied().collect();
    for (index, run) in numbers.chunks(run_length).enumerate() {
        if run.iter().any(|&number| number != entries[index % length]) {
            return None;
        }
    }
    Some(entries)
}

/// A bound on the size of a node's sums, if it is a product of integers whose sizes have bounds.
fn largest_sum(graph: &Graph, id: NodeId) -> Option<f64> {
    let node = &graph.nodes[id];
    let (Op::Conv { .. } | Op::MatMul { .. }, &[a, b]) = (&node.op, &node.inputs[..]) else { return None };
    let terms = node.op.terms(&graph.nodes[b].ty.shape);
    Some(terms as f64 * largest_integer(graph, a)? * largest_integer(graph, b)?)
}

/// A bound on the size of a node's integers, if they are constants or bytes, perhaps minus a zero point.
fn largest_integer(graph: &Graph, id: NodeId) -> Option<f64> {
    let node = &graph.nodes[id];
    if node.op != Op::Binary(Binary::Sub) {
        let (least, greatest) = integer_range(graph, id)?;
        return Some(greatest.max(-least));
    }
    let (least, greatest) = integer_range(graph, node.inputs[0])?;
    let (least_zero_point, greatest_zero_point) = integer_range(graph, node.inputs[1])?;
    Some((greatest - least_zero_point).max(greatest_zero_point - least))
}

/// The least and the greatest value of a constant of i32s, or of widened bytes.
fn integer_range(graph: &Graph, id: NodeId) -> Option<(f64, f64)> {
    let node = &graph.nodes[id];
    match &node.op {
        Op::Constant(tensor) if tensor.element() == Element::I32 => {
            let integers = tensor.values::<i32>();
            Some((f64::from(*integers.iter().min()?), f64::from(*integers.iter().max()?)))
        }
        Op::Cast(_) => {
            let narrow = graph.nodes[node.inputs[0]].ty.element;
            is_byte(narrow).then(|| narrow.range())
        }
        _ => None,
    }
}
