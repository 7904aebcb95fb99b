//! The scales and zero points of a quantised model's activations, where they are single constants.

use super::constants::Constants;
use crate::graph::operators::{Class, class_of};
use crate::graph::{Network, Operator, WireId};
use crate::io::store::Store;
use crate::matrix::Levels;

/// How many nodes away to look.
const FARTHEST: usize = 32;

pub(super) struct Finder<'a> {
    pub network: &'a Network,
    pub constants: &'a Constants,
    pub store: &'a Store,
}

impl Finder<'_> {
    /// From the operator's input `scale`, and the zero point after it.
    fn at(&self, operator: &Operator, scale: usize) -> Option<Levels> {
        let number = |wire: WireId| {
            let view = &self.constants.get(wire).filter(|constant| constant.view.count() == 1)?.view;
            Some(view.values(self.store)[0])
        };
        let zero_point = operator.input(scale + 1).map_or(Some(0.0), number)? as i32;
        Some(Levels { scale: number(operator.input(scale)?)? as f32, zero_point }).filter(|own| own.scale.is_normal())
    }

    /// Those of the activations that a product has as its input `position`.
    pub fn of_input(&self, operator: &Operator, position: usize) -> Option<Levels> {
        if operator.kind.contains("QLinear") || operator.kind.ends_with("QGemm") {
            return self.at(operator, position + 1);
        }
        let producer = |operator: &Operator, position| self.network.producer(operator.input(position)?);
        let mut upstream = std::iter::successors(producer(operator, position), |own| producer(own, 0)).take(FARTHEST);
        let source = upstream.find(|own| class_of(&own.kind) != Class::Rearranging)?;
        self.at(source, 1).filter(|_| source.kind.ends_with("DequantizeLinear"))
    }

    /// Those that a product's result is rounded to, after any bias and clamp.
    pub fn of_output(&self, operator: &Operator) -> Option<Levels> {
        if operator.kind.contains("QLinear") {
            return self.at(operator, 6);
        }
        if operator.kind.ends_with("QGemm") && operator.input(7).is_some() {
            return self.at(operator, 7);
        }
        let next = |own: &Operator| self.network.sole_consumer(own.output()?);
        let is_bias = |own: &Operator| own.kind == "Add" && own.reads().any(|wire| self.constants.get(wire).is_some());
        let mut downstream = std::iter::successors(next(operator), |own| next(own)).take(FARTHEST);
        let reader = downstream.find(|own| !is_bias(own) && !matches!(own.kind.as_str(), "Relu" | "Clip"))?;
        self.at(reader, 1).filter(|_| reader.kind.trim_start_matches("com.microsoft.") == "QuantizeLinear")
    }

    /// Those by which the model reads a tensor of integers as real numbers.
    pub fn of_integers(&self, mut wire: WireId) -> Option<Levels> {
        for _ in 0..FARTHEST {
            let reader = &self.network.operators[*self.network.wires[wire].consumers.first()?];
            if class_of(&reader.kind) == Class::Rearranging {
                wire = reader.output()?;
                continue;
            }
            let has_scale = ["DequantizeLinear", "QLinear", "QGemm"].iter().any(|word| reader.kind.contains(word));
            let position = reader.inputs.iter().position(|&input| input == Some(wire))?;
            return self.at(reader, position + 1).filter(|_| has_scale);
        }
        None
    }
}
