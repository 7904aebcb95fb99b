//! Whether a product's activations are 8-bit integers with one scale, and of which sign.
//!
//! An integer kernel is the default only where the graph proves that. A guess would misread x.

use super::constants::Constants;
use crate::graph::operators::{Class, class_of};
use crate::graph::{Network, Operator, WireId};
use crate::matrix::{Declared, Dtype};

/// How many nodes back to look.
const FARTHEST: usize = 32;
/// Element-wise operators that pass integers on in their own type.
const CLAMPING: [&str; 4] = ["Clip", "Max", "Min", "Relu"];

pub(super) struct Activations<'a> {
    pub network: &'a Network,
    pub constants: &'a Constants,
}

impl Activations<'_> {
    /// For a float product, the type of the integers that `value` was dequantised from.
    pub fn dequantised_from(&self, value: WireId) -> Option<Dtype> {
        let upstream =
            std::iter::successors(self.network.producer(value), |operator| self.network.producer(operator.input(0)?));
        let operator = upstream.take(FARTHEST).find(|operator| class_of(&operator.kind) != Class::Rearranging)?;
        let has_one_scale = operator.kind.ends_with("DequantizeLinear") && self.is_scalar(operator.input(1)?);
        self.integers(operator.input(0)?, operator.input(2)).filter(|_| has_one_scale)
    }

    /// The type of `value`, if it is 8-bit integers that share one zero point.
    pub fn integers(&self, value: WireId, zero_point: Option<WireId>) -> Option<Dtype> {
        let dtype = zero_point.and_then(|zero_point| self.type_of(zero_point)).or_else(|| self.type_of(value))?;
        (dtype.size() == 1 && zero_point.is_none_or(|zero_point| self.is_scalar(zero_point))).then_some(dtype)
    }

    fn is_scalar(&self, value: WireId) -> bool {
        match (self.constants.get(value), self.network.producer(value)) {
            (Some(constant), _) => constant.view.count() == 1,
            (None, Some(operator)) => operator.kind == "DynamicQuantizeLinear",
            // An input of the graph, which the caller also passes to the kernel.
            (None, None) => self.network.wires[value].stored.is_none(),
        }
    }

    fn type_of(&self, mut value: WireId) -> Option<Dtype> {
        for _ in 0..FARTHEST {
            let known = self.constants.get(value).map(|constant| constant.declared);
            let declared = known.unwrap_or(self.network.wires[value].declared);
            if declared != Declared::default() {
                return declared.dtype();
            }
            let operator = self.network.producer(value)?;
            value = match operator.kind.trim_start_matches("com.microsoft.") {
                "Cast" => return Declared(operator.integer("to", 0)).dtype(),
                "DynamicQuantizeLinear" => return Some(Dtype::U8),
                "QuantizeLinear" if operator.input(2).is_none() => return output_type(operator),
                "QuantizeLinear" => operator.input(2)?,
                "QLinearConv" | "QLinearMatMul" => operator.input(7)?,
                kind if CLAMPING.contains(&kind)
                    || matches!(class_of(kind), Class::Rearranging | Class::TypeKeeping) =>
                {
                    operator.input(0)?
                }
                _ => return None,
            };
        }
        None
    }
}

/// What a QuantizeLinear with no zero point gives.
fn output_type(operator: &Operator) -> Option<Dtype> {
    match operator.integer("output_dtype", 0) {
        0 => Some(Dtype::U8),
        data_type => Declared(data_type).dtype(),
    }
}
