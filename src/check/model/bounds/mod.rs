//! Interval arithmetic on a graph: for each element, the least and the greatest value that right code may give.
//!
//! Compiled code adds in its own order, fuses products with sums and approximates functions, so it has no single right
//! answer. Each primitive here widens its result by what that may cost, and no more. So integer arithmetic stays exact,
//! a rounded number may go either way only where it is all but halfway, and a small channel is judged by its own size.

mod elementwise;
mod indices;
mod interval;
mod sums;
#[cfg(test)]
mod tests;

pub(super) use interval::IntervalBounds;

use super::seeded::drifting_nodes;
use crate::error::{Context, Error, Result};
use crate::graph::{Graph, Node, Op, Reduction, Tensor, Unary};
use interval::rising;
use sums::Errors;

/// Finds the bounds of one graph's outputs, for one set of inputs after another.
pub(super) struct Encloser {
    /// A Quantise or a Dequantise has the bounds of its arithmetic, so this graph has them spelled out.
    graph: Graph,
    /// For each product by constant weights, their absolute values once they have been needed.
    weight_sizes: Vec<Option<Tensor>>,
    /// How far off a number may be when it is rounded. Fixed-point arithmetic needs a share of a level.
    rounding_error: f64,
    errors: Errors,
}

impl Encloser {
    pub fn new(graph: &Graph, rounding_error: f64) -> Result<Self> {
        let graph = graph.spelled_out()?;
        Ok(Self { weight_sizes: vec![None; graph.nodes.len()], graph, rounding_error, errors: Errors::Worst })
    }

    /// Allows for the many layers that a graph has if its steps run `in_bands`.
    ///
    /// The worst case would grow tenfold with each layer, and soon allow anything. So errors count as independent,
    /// unless a float is rounded on the way: a rounding that goes the other way is off by its whole radius.
    pub fn banded(mut self, in_bands: bool) -> Self {
        if in_bands && self.rounding_error == 0.0 && !drifting_nodes(&self.graph).contains(&true) {
            self.errors = Errors::Independent;
        }
        self
    }

    /// The bounds of the outputs for these exact inputs. It fails only if an index may be out of range.
    pub fn enclose(&mut self, inputs: &[Tensor]) -> Result<Vec<IntervalBounds>> {
        let graph = &self.graph;
        let mut results: Vec<Option<IntervalBounds>> = vec![None; graph.nodes.len()];
        for (input, tensor) in graph.inputs.iter().zip(inputs) {
            results[input.node] = Some(IntervalBounds::point(tensor.clone()));
        }
        let mut uses_left = graph.use_counts();
        for (id, node) in graph.nodes.iter().enumerate() {
            if node.op == Op::Input {
                continue;
            }
            let mut operands: Vec<&IntervalBounds> =
                node.inputs.iter().filter_map(|&input| results[input].as_ref()).collect();
            let widened;
            if node.op == Op::Unary(Unary::Round) && self.rounding_error > 0.0 {
                widened = operands[0].widened_with_margin(0.0, self.rounding_error);
                operands[0] = &widened;
            }
            let has_constant_weights = node.inputs.get(1).is_some_and(|&second| graph.constant(second).is_some());
            let weight_sizes = if has_constant_weights { &mut self.weight_sizes[id] } else { &mut None };
            results[id] = Some(of_node(node, &operands, weight_sizes, self.errors).at(&node.origin)?);
            for &input in &node.inputs {
                uses_left[input] -= 1;
                if uses_left[input] == 0 {
                    results[input] = None;
                }
            }
        }
        Ok(graph.outputs.iter().filter_map(|output| results[output.node].clone()).collect())
    }
}

/// The bounds of one node's result. A product keeps the sizes of its second operand in `weight_sizes`.
fn of_node(
    node: &Node,
    operands: &[&IntervalBounds],
    weight_sizes: &mut Option<Tensor>,
    errors: Errors,
) -> Result<IntervalBounds> {
    if node.ty.count() == 0 {
        return Ok(IntervalBounds::point(Tensor::zeros(node.ty.clone())));
    }
    // A constant, which has no operands, is exact too.
    if operands.iter().all(|operand| operand.is_point && !operand.low.element().is_float()) {
        let tensors: Vec<&Tensor> = operands.iter().map(|operand| &operand.low).collect();
        let point = IntervalBounds::point(node.op.evaluate(&tensors, &node.ty)?);
        return Ok(IntervalBounds { is_whole: point.is_whole || !operands.is_empty(), ..point });
    }
    let bounds = match node.op {
        Op::Select => elementwise::select(operands[0], &operands[1].as_reals(), &operands[2].as_reals())?,
        Op::Gather(axis) => indices::gather(operands[0], operands[1], axis)?,
        _ => {
            let reals: Vec<IntervalBounds> = operands.iter().map(|operand| operand.as_reals()).collect();
            of_reals(node, &reals, weight_sizes, errors)?
        }
    };
    let element = node.ty.element;
    Ok(if element.is_float() { bounds } else { bounds.as_integers(element) })
}

/// The bounds of a primitive that has no condition or index among its operands, which are all held as floats.
fn of_reals(
    node: &Node,
    operands: &[IntervalBounds],
    weight_sizes: &mut Option<Tensor>,
    errors: Errors,
) -> Result<IntervalBounds> {
    match (&node.op, operands) {
        (&Op::ArgReduce(reduction, axis), [x]) => indices::extreme(x, reduction, axis),
        (&Op::Unary(function), [x]) => elementwise::unary(function, x),
        (&Op::Binary(function), [a, b]) => elementwise::binary(function, a, b),
        (&Op::Cast(element), [x]) => elementwise::cast(x, element),
        (Op::MatMul { .. } | Op::Conv { .. }, [a, b]) => sums::of_products(&node.op, a, b, weight_sizes, errors),
        (Op::Reduce(Reduction::Sum, _) | Op::Pool(Reduction::Sum, _) | Op::CumSum(_), [x]) => sums::sum(node, x),
        (Op::Reduce(Reduction::Product, axes), [x]) => sums::product(x, axes),
        (Op::Quantise(_) | Op::Dequantise, _) => Err(Error::internal("a conversion of levels was not spelled out")),
        // What is left only moves elements, or picks the greatest or the least of them.
        (op, _) => rising(op, &operands.iter().collect::<Vec<_>>()),
    }
}
