//! Finds the scales and zero points of a quantised model's activations, where they are single constants.
//!
//! A layer that is compiled alone takes and gives integers, so its caller needs these to read them as real numbers.

use super::constants::StoredConstants;
use crate::graph::operators::{Class, class_of};
use crate::graph::{Network, Operator, WireId};
use crate::io::store::Store;
use crate::matrix::Quantisation;

/// How many operators away to look. The bound also ends the search in a damaged graph that has a circle.
const FARTHEST: usize = 32;

/// The input that holds the scale of a QuantizeLinear or a DequantizeLinear.
const SCALE: usize = 1;
/// The input that holds the scale of the result of a QLinearConv or a QLinearMatMul, and that of a QGemm.
const QLINEAR_RESULT_SCALE: usize = 6;
const QGEMM_RESULT_SCALE: usize = 7;

pub(super) struct LevelFinder<'a> {
    pub network: &'a Network,
    pub constants: &'a StoredConstants,
    pub store: &'a Store,
}

impl LevelFinder<'_> {
    /// The levels whose scale is an operator's input `scale_position`, and whose zero point is the input after it.
    fn stated_by(&self, operator: &Operator, scale_position: usize) -> Option<Quantisation> {
        let scale = self.constants.scalar(operator.input(scale_position)?, self.store)? as f32;
        let zero_point = match operator.input(scale_position + 1) {
            Some(wire) => self.constants.scalar(wire, self.store)? as i32,
            None => 0,
        };
        scale.is_normal().then_some(Quantisation { scale, zero_point })
    }

    /// The levels of the activations that a product has as its input `position`.
    pub fn of_input(&self, product: &Operator, position: usize) -> Option<Quantisation> {
        if product.kind.contains("QLinear") || product.kind.ends_with("QGemm") {
            return self.stated_by(product, position + 1);
        }
        self.stated_by(dequantiser_of(self.network, product.input(position)?)?, SCALE)
    }

    /// The levels that a product's result is rounded to, after any bias and clamp.
    pub fn of_output(&self, product: &Operator) -> Option<Quantisation> {
        if product.kind.contains("QLinear") {
            return self.stated_by(product, QLINEAR_RESULT_SCALE);
        }
        if product.kind.ends_with("QGemm") && product.input(QGEMM_RESULT_SCALE).is_some() {
            return self.stated_by(product, QGEMM_RESULT_SCALE);
        }
        let mut operator = product;
        for _ in 0..FARTHEST {
            operator = self.network.sole_consumer(operator.output()?)?;
            match operator.kind.as_str() {
                "Relu" | "Clip" => {}
                "Add" if operator.reads().any(|wire| self.constants.get(wire).is_some()) => {}
                "QuantizeLinear" | "com.microsoft.QuantizeLinear" => return self.stated_by(operator, SCALE),
                _ => return None,
            }
        }
        None
    }

    /// The levels by which the model reads a tensor of integers as real numbers.
    pub fn of_integers(&self, mut wire: WireId) -> Option<Quantisation> {
        for _ in 0..FARTHEST {
            let reader = &self.network.operators[*self.network.wires[wire].consumers.first()?];
            if class_of(&reader.kind) == Class::Rearranging {
                wire = reader.output()?;
                continue;
            }
            // These operators all have a tensor's scale right after it.
            if !["DequantizeLinear", "QLinear", "QGemm"].iter().any(|word| reader.kind.contains(word)) {
                return None;
            }
            let position = reader.inputs.iter().position(|&input| input == Some(wire))?;
            return self.stated_by(reader, position + 1);
        }
        None
    }
}

/// The DequantizeLinear whose result a wire carries, perhaps rearranged.
pub(super) fn dequantiser_of(network: &Network, mut wire: WireId) -> Option<&Operator> {
    for _ in 0..FARTHEST {
        let producer = network.producer(wire)?;
        if class_of(&producer.kind) != Class::Rearranging {
            return producer.kind.ends_with("DequantizeLinear").then_some(producer);
        }
        wire = producer.input(0)?;
    }
    None
}
