//! Finds how a quantised model's float inputs and outputs, its *ends*, can become integers, for `--integer-io`.
//!
//! An input becomes the integers that a QuantizeLinear makes of it, and an output those that a DequantizeLinear reads.

use super::Traced;
use super::activations::ActivationTypes;
use super::levels::{SCALE, moved_from, moved_to, reads_only_shape};
use crate::error::{Error, Result};
use crate::graph::operators::{Class, class_of};
use crate::graph::{Network, Operator, Port, WireId};
use crate::matrix::{Declared, Element, Quantisation};

/// The levels of a probability in a signed byte, as LiteRT has them.
pub(crate) const PROBABILITY_IN_A_BYTE: Quantisation = Quantisation { scale: 1.0 / 256.0, zero_point: -128 };

/// The operators that do the same to integers as to floats, and that runtimes have for every type.
const MOVERS: [&str; 9] =
    ["Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Slice", "Split", "Gather"];
/// The operators whose results lie within the range of their first input.
const PICKING: [&str; 9] =
    ["MaxPool", "GlobalMaxPool", "ReduceMax", "Slice", "Split", "Gather", "Expand", "Tile", "Dropout"];
/// Where a Pad has the number that it pads with.
const FILLER_POSITION: usize = 2;

/// What the options say of a model's inputs and outputs, by their names.
#[derive(Clone, Copy)]
pub(crate) struct EndRoles<'a> {
    /// The inputs that are constants, and so stay as they are.
    pub frozen: &'a [String],
    /// Pairs of an output and the input that it is fed back to, which must have the same levels.
    pub states: &'a [(String, String)],
}

/// An input or an output that becomes integers.
pub(in crate::model) struct IntegerEnd {
    pub wire: WireId,
    pub form: IntegerForm,
    /// Whether the model had no such integers for it.
    pub has_new_levels: bool,
    /// The QuantizeLinear or DequantizeLinear operators that go. An output with none gets a QuantizeLinear.
    pub conversions: Vec<usize>,
    /// The wires that come to carry integers, its own among them.
    pub retyped: Vec<WireId>,
}

/// The integers that stand for a tensor.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::model) struct IntegerForm {
    pub element: Element,
    pub levels: Quantisation,
}

/// Why an end cannot become integers. A number is the index of the operator to blame.
#[derive(Clone, Copy)]
enum Obstacle {
    Unrounded,
    FloatReader(usize),
    Inner(usize),
    OtherForm(usize),
    SeveralForms,
    PassedOn,
    Uncomputed,
}

impl Obstacle {
    fn cause(self, network: &Network) -> String {
        let place = |index: usize| network.place(&network.operators[index]);
        match self {
            Self::Unrounded => "the model does not round it".to_owned(),
            Self::FloatReader(index) => format!("{} reads it as floats", place(index)),
            Self::Inner(index) => {
                format!("it is used in a subgraph or a function, where spc rounds nothing: see {}", place(index))
            }
            Self::OtherForm(index) => format!("{} lacks one constant scale for 8 or 16 bits", place(index)),
            Self::SeveralForms => "the model rounds it to several scales, zero points or types".to_owned(),
            Self::PassedOn => "the model passes it on to an output as floats".to_owned(),
            Self::Uncomputed => "no operator computes it".to_owned(),
        }
    }
}

fn is_mover(operator: &Operator) -> bool {
    MOVERS.contains(&operator.kind.as_str()) && operator.is_outer()
}

fn is_float(port: &Port) -> bool {
    port.declared.element().is_ok_and(Element::is_float)
}

impl Traced<'_> {
    /// The ends that are floats, as they become integers. Fails if the model has no scale for one.
    ///
    /// If the user `may_quantise` the model yet, the error says so where that would help.
    pub(in crate::model) fn integer_ends(&self, roles: EndRoles<'_>, may_quantise: bool) -> Result<Vec<IntegerEnd>> {
        let network = self.network;
        let refusal = |role: &str, port: &Port, obstacle: Obstacle| {
            let would_help = may_quantise && matches!(obstacle, Obstacle::Unrounded | Obstacle::FloatReader(_));
            let advice = if would_help { "; add --quantize i8 and --calibration" } else { "" };
            let name = network.name(port.wire);
            let cause = obstacle.cause(network);
            Error::option(format!("--integer-io has no scale for the {role} `{name}`, since {cause}{advice}"))
        };
        let mut ends = Vec::new();
        for port in network.inputs.iter().filter(|port| is_float(port)) {
            if !roles.frozen.iter().any(|name| name == network.name(port.wire)) && network.is_read(port.wire) {
                ends.push(self.integer_input(port.wire).map_err(|obstacle| refusal("input", port, obstacle))?);
            }
        }
        let input_count = ends.len();
        for port in network.outputs.iter().filter(|port| is_float(port)) {
            let state = roles.states.iter().find(|(output, _)| output == network.name(port.wire));
            let fed =
                ends[..input_count].iter().find(|end| state.is_some_and(|(_, fed)| fed == network.name(end.wire)));
            let end = self.integer_output(port.wire, fed.map(|input| input.form));
            ends.push(end.map_err(|obstacle| refusal("output", port, obstacle))?);
        }
        Ok(ends)
    }

    /// The input on `wire` as integers, if nothing reads its elements but QuantizeLinear operators that agree.
    fn integer_input(&self, wire: WireId) -> Result<IntegerEnd, Obstacle> {
        let network = self.network;
        let retyped = moved_to(network, wire, is_mover);
        let mut conversions = Vec::new();
        let mut float_reader = None;
        for &moved in &retyped {
            for &index in &network.wires[moved].consumers {
                let reader = &network.operators[index];
                if is_mover(reader) || reads_only_shape(reader) {
                    continue;
                }
                if moved == wire && (!reader.is_outer() || reader.captures.contains(&wire)) {
                    return Err(Obstacle::Inner(index));
                }
                if reader.is_kind("QuantizeLinear") && reader.is_outer() && reader.input(0) == Some(moved) {
                    conversions.push(index);
                } else {
                    float_reader.get_or_insert(index);
                }
            }
        }
        if retyped.iter().any(|&moved| network.wires[moved].is_output) {
            return Err(Obstacle::PassedOn);
        }
        if let Some(reader) = float_reader {
            return Err(Obstacle::FloatReader(reader));
        }
        let form_of = |index: usize| self.form_of(&network.operators[index]).ok_or(Obstacle::OtherForm(index));
        let form = form_of(*conversions.first().ok_or(Obstacle::Unrounded)?)?;
        for &conversion in &conversions {
            if form_of(conversion)? != form {
                return Err(Obstacle::SeveralForms);
            }
        }
        Ok(IntegerEnd { wire, form, has_new_levels: false, conversions, retyped })
    }

    /// The output on `wire` as integers, which have the form `wanted` if that is given.
    fn integer_output(&self, wire: WireId, wanted: Option<IntegerForm>) -> Result<IntegerEnd, Obstacle> {
        let network = self.network;
        let last = network.wires[wire].producer.ok_or(Obstacle::Uncomputed)?;
        if !network.operators[last].is_outer() {
            return Err(Obstacle::Inner(last));
        }
        let sources = moved_from(network, wire, |operator| self.keeps_range(operator));
        let source = *sources.first().ok_or(Obstacle::Uncomputed)?;
        let index = network.wires[source].producer.ok_or(Obstacle::Unrounded)?;
        let producer = &network.operators[index];
        let rounded_anew =
            |form| IntegerEnd { wire, form, has_new_levels: true, conversions: Vec::new(), retyped: vec![wire] };
        if !producer.is_kind("DequantizeLinear") {
            // The range of a probability is known without samples.
            let is_probability = matches!(producer.kind.as_str(), "Softmax" | "Sigmoid");
            let known = is_probability.then_some(IntegerForm { element: Element::I8, levels: PROBABILITY_IN_A_BYTE });
            return wanted.or(known).map(rounded_anew).ok_or(Obstacle::Unrounded);
        }
        let form = self.form_of(producer).ok_or(Obstacle::OtherForm(index))?;
        if let Some(other) = wanted.filter(|&wanted| wanted != form) {
            return Ok(rounded_anew(other));
        }
        let retyped = moved_to(network, source, is_mover);
        let leads_only_here = |&moved: &WireId| moved == wire || network.sole_consumer(moved).is_some_and(is_mover);
        let is_private = retyped.iter().all(leads_only_here) && network.wires[wire].consumers.is_empty();
        Ok(if is_private && producer.is_outer() {
            IntegerEnd { wire, form, has_new_levels: false, conversions: vec![index], retyped }
        } else {
            IntegerEnd { has_new_levels: false, ..rounded_anew(form) }
        })
    }

    /// Whether an operator's results can have the levels of its first input.
    pub(in crate::model) fn keeps_range(&self, operator: &Operator) -> bool {
        let is_zero = |filler: WireId| self.trace.constants.scalar(filler, &self.model.store) == Some(0.0);
        match operator.kind.as_str() {
            "Pad" => operator.input(FILLER_POSITION).is_none_or(is_zero),
            "Resize" => operator.text("mode", "nearest") == "nearest",
            kind => PICKING.contains(&kind) || class_of(&operator.kind) == Class::Rearranging,
        }
    }

    /// The form of the integers of a QuantizeLinear or a DequantizeLinear, if they are narrow and have one scale.
    pub(in crate::model) fn form_of(&self, conversion: &Operator) -> Option<IntegerForm> {
        let integers = if conversion.is_kind("QuantizeLinear") { conversion.output()? } else { conversion.input(0)? };
        let types = ActivationTypes { network: self.network, constants: &self.trace.constants };
        let dtype =
            conversion.input(SCALE + 1).and_then(|zero| types.type_of(zero)).or_else(|| types.type_of(integers))?;
        let element = Declared::of(dtype).element().ok().filter(|element| element.size() <= size_of::<i16>())?;
        let levels = self.level_finder().stated_by(conversion, SCALE)?;
        (!element.is_float()).then_some(IntegerForm { element, levels })
    }
}
