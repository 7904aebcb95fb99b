//! Whether a product's activations are 8-bit integers with one scale, and of which sign.
//!
//! An integer kernel is the default only where the graph proves that. A guess would misread x.

use super::constants::Constants;
use super::graph::{Graph, Node, ValueId};
use super::tensors::dtype_of;
use crate::matrix::Dtype;

/// How many nodes back to look.
const FARTHEST: usize = 32;
/// Operators whose output is their first input's elements in another arrangement.
const MOVING: [&str; 6] = ["Reshape", "Transpose", "Flatten", "Squeeze", "Unsqueeze", "Identity"];
/// Other operators whose output has their first input's type.
const TYPE_KEEPING: [&str; 11] =
    ["Clip", "Concat", "Expand", "Gather", "Max", "MaxPool", "Min", "Pad", "Relu", "Slice", "Split"];

pub(super) struct Activations<'a> {
    pub graph: &'a Graph,
    pub constants: &'a Constants,
}

impl Activations<'_> {
    /// For a float product, the type of the integers that `value` was dequantised from.
    pub fn dequantised_from(&self, value: ValueId) -> Option<Dtype> {
        let upstream = std::iter::successors(self.graph.producer(value), |node| self.graph.producer(node.input(0)?));
        let node = upstream.take(FARTHEST).find(|node| !MOVING.contains(&node.op.as_str()))?;
        let has_one_scale = node.op.ends_with("DequantizeLinear") && self.is_scalar(node.input(1)?);
        self.integers(node.input(0)?, node.input(2)).filter(|_| has_one_scale)
    }

    /// The type of `value`, if it is 8-bit integers that share one zero point.
    pub fn integers(&self, value: ValueId, zero_point: Option<ValueId>) -> Option<Dtype> {
        let dtype = zero_point.and_then(|zero_point| self.type_of(zero_point)).or_else(|| self.type_of(value))?;
        (dtype.size() == 1 && zero_point.is_none_or(|zero_point| self.is_scalar(zero_point))).then_some(dtype)
    }

    fn is_scalar(&self, value: ValueId) -> bool {
        match (self.constants.get(value), self.graph.producer(value)) {
            (Some(constant), _) => constant.view.count() == 1,
            (None, Some(node)) => node.op == "DynamicQuantizeLinear",
            // An input of the graph, which the caller also passes to the kernel.
            (None, None) => self.graph.values[value].tensor.is_none(),
        }
    }

    fn type_of(&self, mut value: ValueId) -> Option<Dtype> {
        for _ in 0..FARTHEST {
            let known = self.constants.get(value).map(|constant| constant.dtype);
            if let Some(dtype) = known.or(self.graph.values[value].declared_type) {
                return Some(dtype);
            }
            let node = self.graph.producer(value)?;
            value = match node.op.trim_start_matches("com.microsoft.") {
                "Cast" => return dtype_of(node.integer("to", 0)),
                "DynamicQuantizeLinear" => return Some(Dtype::U8),
                "QuantizeLinear" if node.input(2).is_none() => return output_type(node),
                "QuantizeLinear" => node.input(2)?,
                "QLinearConv" | "QLinearMatMul" => node.input(7)?,
                op if MOVING.contains(&op) || TYPE_KEEPING.contains(&op) => node.input(0)?,
                _ => return None,
            };
        }
        None
    }
}

/// What a QuantizeLinear with no zero point gives.
fn output_type(node: &Node) -> Option<Dtype> {
    match node.integer("output_dtype", 0) {
        0 => Some(Dtype::U8),
        data_type => dtype_of(data_type),
    }
}
