//! Finds the groups of operators that integer code computes in one go, so that no tensor inside one needs a range.
//!
//! A group is of one of two kinds:
//!
//! - a product, a sum or a mean, then any arithmetic with constants, and then a clamp, all of which one multiplier and
//!   one bias for each channel can do;
//! - an element-wise function of one tensor, which becomes a table.

use std::collections::{HashMap, HashSet};

use crate::graph::operators::{Class, class_of};
use crate::graph::{Operator, WireId};
use crate::model::layers::{Traced, reads_only_shape};

/// The operators whose results are exact sums of integers, before they are scaled.
const SUMMING: [&str; 13] = [
    "Conv",
    "ConvTranspose",
    "Gemm",
    "MatMul",
    "Einsum",
    "Add",
    "Sub",
    "Sum",
    "Mul",
    "AveragePool",
    "GlobalAveragePool",
    "ReduceMean",
    "ReduceSum",
];
/// The operators of the class `Elementwise` that are no function of each element alone.
const MIXING: [&str; 6] =
    ["Softmax", "LogSoftmax", "LayerNormalization", "LpNormalization", "RMSNormalization", "Dropout"];
/// The element-wise operators that never jump, and that soon become straight on both sides. Sums and products too.
const GENTLE: [&str; 26] = [
    "Abs",
    "Add",
    "Celu",
    "Clip",
    "Elu",
    "Erf",
    "Gelu",
    "HardSigmoid",
    "HardSwish",
    "Identity",
    "LeakyRelu",
    "Max",
    "Mean",
    "Min",
    "Mish",
    "Mul",
    "Neg",
    "PRelu",
    "Relu",
    "Selu",
    "Sigmoid",
    "Softplus",
    "Sub",
    "Sum",
    "Swish",
    "Tanh",
];

/// What a wire carries, as a run of the model shows.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum WireContents {
    /// What is known before the data is: a constant or a shape. A wire that leads to no output counts as this too.
    Fixed,
    /// Floats that depend on the data.
    Reals,
    /// Integers or bools that depend on the data.
    Other,
}

/// Whether each element of an operator's result depends only on the same element of its operands.
fn maps(operator: &Operator) -> bool {
    class_of(&operator.kind) == Class::Elementwise && !MIXING.contains(&operator.kind.as_str())
}

/// The groups of a network.
pub(super) struct Groups<'a> {
    traced: &'a Traced<'a>,
    contents: &'a [WireContents],
    /// The wires inside groups.
    inner: HashSet<WireId>,
    /// The wires that are sums still: nothing but arithmetic with constants has followed a product, a sum or a mean.
    sums: HashSet<WireId>,
    /// For each wire that is rounded, the later wires that are element-wise functions of it alone.
    functions: HashMap<WireId, HashSet<WireId>>,
}

impl<'a> Groups<'a> {
    /// `wires` are those that depend on the data, in the order of the graph.
    pub fn find(traced: &'a Traced<'a>, contents: &'a [WireContents], wires: &[WireId]) -> Self {
        let mut groups =
            Self { traced, contents, inner: HashSet::new(), sums: HashSet::new(), functions: HashMap::new() };
        // This has the argument of the function that each tensor is part of.
        let mut arguments: HashMap<WireId, WireId> = HashMap::new();
        for &wire in wires {
            let is_sum = traced.network.producer(wire).is_some_and(|producer| {
                let is_exact = |read: WireId| !groups.is_inner(read) || groups.is_sum(read);
                (SUMMING.contains(&producer.kind.as_str()) || groups.scales(producer)) && producer.reads().all(is_exact)
            });
            if is_sum {
                groups.sums.insert(wire);
            }
            let goes_on = |next: &Operator| groups.scales(next) || groups.clamps(next);
            let is_in_sum = is_sum && groups.sole_reader(wire).is_some_and(goes_on);
            let is_in_function = arguments.get(&wire).is_some_and(|&argument| groups.stays_in_function(wire, argument));
            if is_in_sum || is_in_function {
                groups.inner.insert(wire);
            } else {
                let functions = groups.functions_of(wire);
                arguments.extend(functions.iter().map(|&result| (result, wire)));
                groups.functions.insert(wire, functions);
            }
        }
        groups
    }

    pub fn is_inner(&self, wire: WireId) -> bool {
        self.inner.contains(&wire)
    }

    pub fn is_sum(&self, wire: WireId) -> bool {
        self.sums.contains(&wire)
    }

    /// The operators that lead to an output and read a wire's elements, each once.
    pub fn readers(&self, wire: WireId) -> Vec<usize> {
        let network = self.traced.network;
        let mut readers = network.wires[wire].consumers.clone();
        readers.dedup();
        readers.retain(|&reader| {
            let reader = &network.operators[reader];
            !reads_only_shape(reader) && reader.outputs.iter().flatten().any(|&output| !self.is_fixed(output))
        });
        readers
    }

    /// The one operator that reads a wire's elements, if nothing else does.
    pub fn sole_reader(&self, wire: WireId) -> Option<&'a Operator> {
        let network = self.traced.network;
        let [reader] = self.readers(wire)[..] else { return None };
        Some(&network.operators[reader]).filter(|reader| reader.is_outer() && !network.wires[wire].is_output)
    }

    /// The result of the element-wise function that reads a wire, if it has one result and nothing else reads the wire.
    pub fn mapped_to(&self, wire: WireId) -> Option<WireId> {
        if !self.stays_in_function(wire, wire) {
            return None;
        }
        let operators = &self.traced.network.operators;
        let mut reached = HashSet::new();
        let mut waiting = vec![wire];
        while let Some(part) = waiting.pop() {
            let results = self.readers(part).into_iter().filter_map(|reader| operators[reader].output());
            waiting.extend(results.filter(|&result| reached.insert(result) && self.is_inner(result)));
        }
        let results = reached.into_iter().filter(|&result| !self.is_inner(result));
        let [result] = results.collect::<Vec<_>>()[..] else { return None };
        let is_function = self.functions[&wire].contains(&result) && self.contents[result] == WireContents::Reals;
        is_function.then_some(result)
    }

    /// Whether the group that ends at a wire may jump, or grow without bound.
    ///
    /// Integers can follow that only from a rounded argument straight to a rounded result.
    pub fn is_steep(&self, wire: WireId) -> bool {
        let mut reached = HashSet::new();
        let mut waiting = vec![wire];
        while let Some(part) = waiting.pop() {
            let Some(producer) = self.traced.network.producer(part) else { continue };
            let is_gentle = GENTLE.contains(&producer.kind.as_str()) || self.scales(producer) || self.cubes(producer);
            if maps(producer) && !is_gentle {
                return true;
            }
            waiting.extend(producer.reads().filter(|&read| self.is_inner(read) && reached.insert(read)));
        }
        false
    }

    /// Whether an operator takes a cube, as a Gelu that is written out does.
    fn cubes(&self, operator: &Operator) -> bool {
        let exponent =
            operator.input(1).and_then(|wire| self.traced.trace.constants.scalar(wire, &self.traced.model.store));
        operator.kind == "Pow" && exponent == Some(3.0)
    }

    fn is_fixed(&self, wire: WireId) -> bool {
        self.contents[wire] == WireContents::Fixed
    }

    /// Whether an operator only multiplies one tensor by constants, and adds constants to it.
    fn scales(&self, operator: &Operator) -> bool {
        match operator.kind.as_str() {
            "Add" | "Sub" | "Mul" => operator.reads().any(|read| self.is_fixed(read)),
            "Div" | "BatchNormalization" => self.has_fixed_settings(operator),
            _ => false,
        }
    }

    fn clamps(&self, operator: &Operator) -> bool {
        matches!(operator.kind.as_str(), "Relu" | "Clip") && self.has_fixed_settings(operator)
    }

    /// Whether all that an operator reads after its first input is constant.
    fn has_fixed_settings(&self, operator: &Operator) -> bool {
        operator.reads().skip(1).all(|read| self.is_fixed(read))
    }

    /// Whether all that read a wire are parts of a function of `argument`.
    fn stays_in_function(&self, wire: WireId, argument: WireId) -> bool {
        let network = self.traced.network;
        let Some(functions) = self.functions.get(&argument) else { return false };
        let is_part = |reader: usize| network.operators[reader].output().is_some_and(|next| functions.contains(&next));
        !network.wires[wire].is_output && self.readers(wire).into_iter().all(is_part)
    }

    /// The wires that element-wise operators make of `argument` and of single numbers.
    fn functions_of(&self, argument: WireId) -> HashSet<WireId> {
        let Traced { network, trace, model, .. } = *self.traced;
        let mut found = HashSet::new();
        let mut waiting = vec![argument];
        while let Some(wire) = waiting.pop() {
            for reader in self.readers(wire).into_iter().map(|reader| &network.operators[reader]) {
                let is_known = |read: WireId| {
                    read == argument || found.contains(&read) || trace.constants.scalar(read, &model.store).is_some()
                };
                if maps(reader) && reader.is_outer() && reader.reads().all(is_known) {
                    waiting.extend(reader.output().filter(|&result| found.insert(result)));
                }
            }
        }
        found
    }
}
