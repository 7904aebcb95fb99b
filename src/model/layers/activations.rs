//! Finds out whether a product's activations are 8-bit integers with one scale, and of which sign.
//!
//! An integer kernel is the default only where the graph proves that. A guess would misread x.

use super::constants::StoredConstants;
use super::levels::dequantiser_of;
use crate::graph::operators::{Class, class_of};
use crate::graph::{Network, Operator, WireId};
use crate::matrix::{Declared, Dtype};

/// How many operators back to look. The bound also ends the search in a damaged graph that has a circle.
const FARTHEST: usize = 32;
/// The element-wise operators that pass integers on in their own type.
const CLAMPING: [&str; 4] = ["Clip", "Max", "Min", "Relu"];

/// The input that holds the zero point of the result of a QLinearConv or a QLinearMatMul.
const QLINEAR_RESULT_ZERO_POINT: usize = 7;

pub(super) struct ActivationTypes<'a> {
    pub network: &'a Network,
    pub constants: &'a StoredConstants,
}

impl ActivationTypes<'_> {
    /// For a float product, the type of the integers that `wire` was dequantised from.
    pub fn dequantised_from(&self, wire: WireId) -> Option<Dtype> {
        let dequantiser = dequantiser_of(self.network, wire)?;
        if !self.is_scalar(dequantiser.input(1)?) {
            return None;
        }
        self.of_integers(dequantiser.input(0)?, dequantiser.input(2))
    }

    /// The type of `wire`, if it is 8-bit integers that share one zero point.
    pub fn of_integers(&self, wire: WireId, zero_point: Option<WireId>) -> Option<Dtype> {
        let dtype = match zero_point {
            Some(zero_point) if !self.is_scalar(zero_point) => return None,
            // A zero point has the type of its tensor, and that is more often stated.
            Some(zero_point) => self.type_of(zero_point).or_else(|| self.type_of(wire))?,
            None => self.type_of(wire)?,
        };
        (dtype.size() == 1).then_some(dtype)
    }

    /// Whether a scale or a zero point is one number.
    fn is_scalar(&self, wire: WireId) -> bool {
        match (self.constants.get(wire), self.network.producer(wire)) {
            (Some(constant), _) => constant.view.count() == 1,
            (None, Some(operator)) => operator.kind == "DynamicQuantizeLinear",
            // An input of the graph, which the caller also passes to the kernel.
            (None, None) => self.network.wires[wire].stored.is_none(),
        }
    }

    /// The type of a wire, found by going back to an operator or a tensor that states it.
    pub fn type_of(&self, mut wire: WireId) -> Option<Dtype> {
        for _ in 0..FARTHEST {
            let known = self.constants.get(wire).map(|constant| constant.declared);
            let declared = known.unwrap_or(self.network.wires[wire].declared);
            if declared != Declared::default() {
                return declared.dtype();
            }
            let operator = self.network.producer(wire)?;
            wire = match operator.kind.trim_start_matches("com.microsoft.") {
                "Cast" => return Declared(operator.integer("to", 0)).dtype(),
                "DynamicQuantizeLinear" => return Some(Dtype::U8),
                "QuantizeLinear" if operator.input(2).is_none() => return output_type(operator),
                "QuantizeLinear" => operator.input(2)?,
                "QLinearConv" | "QLinearMatMul" => operator.input(QLINEAR_RESULT_ZERO_POINT)?,
                kind if keeps_type(kind) => operator.input(0)?,
                _ => return None,
            };
        }
        None
    }
}

/// Whether an operator's result has the type of its first input, if that is integers.
fn keeps_type(kind: &str) -> bool {
    CLAMPING.contains(&kind) || matches!(class_of(kind), Class::Rearranging | Class::TypeKeeping)
}

/// The type that a QuantizeLinear with no zero point gives.
fn output_type(operator: &Operator) -> Option<Dtype> {
    match operator.integer("output_dtype", 0) {
        0 => Some(Dtype::U8),
        data_type => Declared(data_type).dtype(),
    }
}
