//! Makes quantising to bytes cheaper, by merging it with the arithmetic before it.
//!
//! After an integer product, `quantise(relu(sums * factor), scale)` becomes one product by `factor / scale`, a
//! rounding, and a clamp whose lower bound does the work of the Relu. Factors that even out the channels join that
//! product too.

use super::inspect::{constant_number, float_operands, is_byte};
use super::{IntegerRewriter, written_out};
use crate::error::Result;
use crate::graph::{Binary, Graph, LevelConversion, NodeId, Op, Tensor, round_and_clamp};
use crate::matrix::{Element, Quantisation};

/// A quantisation in the new graph, with the least and the greatest level that it gives.
struct Rounding {
    conversion: LevelConversion<NodeId>,
    low: f32,
    high: f32,
}

impl IntegerRewriter<'_> {
    /// Rewrites an old node, if it quantises a tensor of f32s to bytes by one scale.
    pub(super) fn requantise(&mut self, id: NodeId) -> Result<Option<NodeId>> {
        let element = self.old.nodes[id].ty.element;
        if !is_byte(element) {
            return Ok(None);
        }
        let Some(mut rounding) = self.rounding_of(id)? else { return Ok(None) };
        if !rounding.may_multiply(&self.graph) {
            return Ok(None);
        }
        if let Some(&source) = self.dequantised.get(&rounding.conversion.x)
            && rounding.undoes(&self.graph, source, element)
        {
            return Ok(Some(source.x));
        }
        let factors = rounding.absorb_factors(&self.graph);
        rounding.absorb_bounds(&self.graph, factors);
        let LevelConversion { x, quantisation: Quantisation { mut scale, zero_point } } = rounding.conversion;
        if let Some(factors) = factors {
            scale = self.binary(Binary::Div, scale, factors)?;
        }
        let steps = self.divided(x, scale)?;
        let bounds = (rounding.low.into(), rounding.high.into());
        let levels = round_and_clamp(&steps, zero_point.as_ref(), bounds, Element::F32, |op, operands| {
            let inputs: Vec<NodeId> = operands.iter().map(|&&operand| operand).collect();
            self.push(op, &inputs)
        })?;
        self.cast(levels, element).map(Some)
    }

    /// The quantisation that an old node is: a Quantise, or the Cast that ends one which the model writes out.
    fn rounding_of(&self, id: NodeId) -> Result<Option<Rounding>> {
        let node = &self.old.nodes[id];
        if let Op::Quantise(element) = node.op {
            let conversion = self.in_new_graph(LevelConversion::of(&node.inputs)?);
            let (least, greatest) = element.range();
            return Ok(Some(Rounding { conversion, low: least as f32, high: greatest as f32 }));
        }
        let Some((conversion, bounds)) = written_out::quantisation(self.old, node.inputs[0]) else { return Ok(None) };
        let [Some(low), Some(high)] = bounds.map(|bound| constant_number(&self.graph, self.new_ids[bound])) else {
            return Ok(None);
        };
        Ok(Some(Rounding { conversion: self.in_new_graph(conversion), low, high }))
    }

    /// `x / scale` as a product. If x is `a * factor` or `a * factor + bias`, its constants take the division.
    fn divided(&mut self, x: NodeId, scale: NodeId) -> Result<NodeId> {
        if self.graph.constant(scale).is_some() {
            if let Some([a, factor]) = with_constant(&self.graph, x, Binary::Mul) {
                let factor = self.binary(Binary::Div, factor, scale)?;
                return self.binary(Binary::Mul, a, factor);
            }
            if let Some([product, bias]) = with_constant(&self.graph, x, Binary::Add)
                && with_constant(&self.graph, product, Binary::Mul).is_some()
            {
                let product = self.divided(product, scale)?;
                let bias = self.binary(Binary::Div, bias, scale)?;
                return self.binary(Binary::Add, product, bias);
            }
        }
        let one = self.constant(Tensor::from_f32(&[], &[1.0]))?;
        let reciprocal = self.binary(Binary::Div, one, scale)?;
        self.binary(Binary::Mul, x, reciprocal)
    }
}

/// The two operands, if the node applies `function` to f32s and the second is a constant.
fn with_constant(graph: &Graph, id: NodeId, function: Binary) -> Option<[NodeId; 2]> {
    float_operands(graph, id, function).filter(|&[_, second]| graph.constant(second).is_some())
}

/// The scale and the zero point, if each is one constant. A model that writes them out may give any floats.
fn constant_parameters(graph: &Graph, conversion: LevelConversion<NodeId>) -> Option<(f32, f32)> {
    let zero_point = match conversion.quantisation.zero_point {
        Some(zero_point) => constant_number(graph, zero_point)?,
        None => 0.0,
    };
    Some((constant_number(graph, conversion.quantisation.scale)?, zero_point))
}

impl Rounding {
    /// Whether a product by the scale's reciprocal, which may be off in its last bit, is safe and worth having.
    fn may_multiply(&self, graph: &Graph) -> bool {
        let LevelConversion { x, quantisation: Quantisation { scale, .. } } = self.conversion;
        let x_type = &graph.nodes[x].ty;
        let has_one_scale = x_type.element == Element::F32 && graph.nodes[scale].ty.shape.is_empty();
        let has_reciprocal = constant_number(graph, scale).is_none_or(|scale| scale > 0.0 && scale.recip().is_normal());
        // Weights, or a lone number such as a zero point that the model computes, gain nothing and must stay exact.
        let saves_work = x_type.count() > 1 && graph.constants(&[x, scale]).is_none();
        has_one_scale && has_reciprocal && saves_work
    }

    /// Whether quantising to `element` gives back the very bytes that `source` dequantises.
    fn undoes(&self, graph: &Graph, source: LevelConversion<NodeId>, element: Element) -> bool {
        let parameters = constant_parameters(graph, self.conversion);
        let has_same_parameters = parameters.is_some() && parameters == constant_parameters(graph, source);
        let is_whole_range = (self.low.into(), self.high.into()) == element.range();
        has_same_parameters && is_whole_range && graph.nodes[source.x].ty.element == element
    }

    /// If what is quantised is bounded and then multiplied by positive constants, takes those off and returns them.
    fn absorb_factors(&mut self, graph: &Graph) -> Option<NodeId> {
        let (scale, _) = constant_parameters(graph, self.conversion)?;
        let [x, factors] = with_constant(graph, self.conversion.x, Binary::Mul)?;
        let is_bounded = [Binary::Min, Binary::Max].iter().any(|&bound| with_constant(graph, x, bound).is_some());
        let is_safe = |factor: &f32| *factor > 0.0 && (scale / factor).is_normal() && (factor / scale).is_normal();
        let keeps_shape = graph.nodes[x].ty == graph.nodes[self.conversion.x].ty;
        if !is_bounded || !keeps_shape || !graph.constant(factors)?.values().iter().all(is_safe) {
            return None;
        }
        self.conversion.x = x;
        Some(factors)
    }

    /// Rounding keeps the order of numbers, so a Relu or a Clip before it only narrows its bounds.
    fn absorb_bounds(&mut self, graph: &Graph, factors: Option<NodeId>) {
        if let Some((x, high)) = self.bound_before(graph, Binary::Min, factors) {
            self.conversion.x = x;
            self.high = high;
        }
        if let Some((x, low)) = self.bound_before(graph, Binary::Max, factors) {
            self.conversion.x = x;
            self.low = low;
        }
    }

    /// If what is quantised is the minimum or the maximum of a node and a constant: that node, and the constant's level.
    ///
    /// The level must be the same under each of the `factors`.
    fn bound_before(&self, graph: &Graph, function: Binary, factors: Option<NodeId>) -> Option<(NodeId, f32)> {
        let (scale, zero_point) = constant_parameters(graph, self.conversion)?;
        let [x, bound] = float_operands(graph, self.conversion.x, function)?;
        let bound = constant_number(graph, bound).filter(|bound| !bound.is_nan())?;
        let factors: &[f32] = factors.and_then(|factors| graph.constant(factors)).map_or(&[1.0], Tensor::values);
        let level_under =
            |factor: &f32| ((bound * factor / scale).round_ties_even() + zero_point).min(self.high).max(self.low);
        let level = level_under(factors.first()?);
        factors.iter().all(|factor| level_under(factor) == level).then_some((x, level))
    }
}
