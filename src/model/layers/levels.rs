//! Finds the scales and zero points of a quantised model's activations, where they are single constants.
//!
//! A layer that is compiled alone takes and gives integers, and so may a whole model. Its caller needs these to read
//! them as real numbers.

use std::collections::HashSet;

use super::constants::StoredConstants;
use crate::graph::operators::{Class, class_of};
use crate::graph::{Network, Operator, WireId};
use crate::io::store::Store;
use crate::matrix::Quantisation;

/// How many operators away to look. The bound also ends the search in a damaged graph that has a circle.
const FARTHEST: usize = 32;

/// The input that holds the scale of a QuantizeLinear or a DequantizeLinear.
pub(super) const SCALE: usize = 1;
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
    pub fn stated_by(&self, operator: &Operator, scale_position: usize) -> Option<Quantisation> {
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

    /// The levels by which the model reads a tensor of integers as real numbers, if all that do so agree.
    pub fn of_integers(&self, wire: WireId) -> Option<Quantisation> {
        let mut stated = Vec::new();
        for moved in moved_to(self.network, wire, keeps_levels) {
            for &reader in &self.network.wires[moved].consumers {
                let reader = &self.network.operators[reader];
                // These operators all have a tensor's scale right after it.
                if ["DequantizeLinear", "QLinear", "QGemm"].iter().any(|word| reader.kind.contains(word)) {
                    let position = reader.inputs.iter().position(|&input| input == Some(moved))?;
                    stated.push(self.stated_by(reader, position + 1));
                }
            }
        }
        agreed(stated)
    }

    /// The levels that a tensor of integers was rounded to, if they are the same for all its parts.
    pub fn of_result(&self, wire: WireId) -> Option<Quantisation> {
        let stated = |source: WireId| match self.network.producer(source) {
            Some(producer) => self.stated_by(producer, result_scale_position(&producer.kind)?),
            None => self.of_integers(source),
        };
        agreed(moved_from(self.network, wire, keeps_levels).into_iter().map(stated).collect())
    }
}

/// The levels that all of `stated` are, if there are any.
fn agreed(stated: Vec<Option<Quantisation>>) -> Option<Quantisation> {
    stated.into_iter().reduce(|first, other| first.filter(|_| first == other))?
}

/// The input that holds the scale of an operator's result, if the operator rounds that.
fn result_scale_position(kind: &str) -> Option<usize> {
    // Most of ONNX Runtime's operators have it after three inputs for each operand.
    Some(match kind.trim_start_matches("com.microsoft.") {
        "QLinearConcat" => 0,
        "QuantizeLinear" => SCALE,
        "QLinearSigmoid" | "QLinearLeakyRelu" | "QLinearSoftmax" => 3,
        "QLinearAveragePool" | "QLinearGlobalAveragePool" => 3,
        "QLinearConv" | "QLinearMatMul" | "QLinearAdd" | "QLinearMul" => QLINEAR_RESULT_SCALE,
        "QGemm" | "QLinearWhere" => QGEMM_RESULT_SCALE,
        _ => return None,
    })
}

/// Whether integers stand for the same real numbers after an operator as before it.
fn keeps_levels(operator: &Operator) -> bool {
    match class_of(&operator.kind) {
        Class::Rearranging => true,
        Class::TypeKeeping => !operator.kind.starts_with("Scatter"),
        _ => operator.kind == "Clip",
    }
}

/// Whether an operator needs none of its input's elements.
pub(crate) fn reads_only_shape(operator: &Operator) -> bool {
    matches!(operator.kind.as_str(), "Shape" | "Size")
}

/// The inputs whose elements an operator that moves elements takes.
fn moved_inputs(mover: &Operator) -> impl Iterator<Item = WireId> {
    let count = if mover.kind == "Concat" { mover.inputs.len() } else { 1 };
    mover.inputs.iter().take(count).flatten().copied()
}

/// The outputs that it puts them in.
fn moved_outputs(mover: &Operator) -> impl Iterator<Item = WireId> {
    let count = if mover.kind == "Split" { mover.outputs.len() } else { 1 };
    mover.outputs.iter().take(count).flatten().copied()
}

/// A wire, and all the wires that the operators which are `is_mover` take its elements to.
pub(super) fn moved_to(network: &Network, wire: WireId, is_mover: impl Fn(&Operator) -> bool) -> Vec<WireId> {
    let mut reached = Vec::new();
    let mut seen = HashSet::from([wire]);
    let mut waiting = vec![wire];
    while let Some(wire) = waiting.pop() {
        reached.push(wire);
        for &reader in &network.wires[wire].consumers {
            let reader = &network.operators[reader];
            if is_mover(reader) && moved_inputs(reader).any(|input| input == wire) {
                waiting.extend(moved_outputs(reader).filter(|&output| seen.insert(output)));
            }
        }
    }
    reached
}

/// The first wires that the operators which are `is_mover` take a wire's elements from. It may be one itself.
pub(in crate::model) fn moved_from(
    network: &Network,
    wire: WireId,
    is_mover: impl Fn(&Operator) -> bool,
) -> Vec<WireId> {
    let mut sources = Vec::new();
    let mut seen = HashSet::from([wire]);
    let mut waiting = vec![wire];
    while let Some(wire) = waiting.pop() {
        match network.producer(wire) {
            Some(mover) if is_mover(mover) && moved_outputs(mover).any(|output| output == wire) => {
                waiting.extend(moved_inputs(mover).filter(|&input| seen.insert(input)));
            }
            _ => sources.push(wire),
        }
    }
    sources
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
