//! A model as it was imported: operators joined by wires.
//!
//! Operators have ONNX's names, in the form of its newest operator set, and local functions are inlined. No shape
//! need be known, and an operator may be one that spc does not know. So layers can be found in any model.

mod builder;
mod factors;

use std::collections::HashSet;
use std::fmt;

use super::Tensor;
use crate::error::{Error, Result, bail};
use crate::matrix::{Declared, Quantisation};
pub(crate) use builder::NetworkBuilder;

/// An index into [`Network::wires`].
pub(crate) type WireId = usize;

/// The declared length of an axis.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Length {
    Fixed(usize),
    /// A length that the caller chooses, with the name that the model gives it. The name may be empty.
    Free(String),
    /// A length declared as 0, which some exporters write for a free one. It is 0 unless the caller gives another.
    Zero,
}

impl Length {
    /// The length that the axis has unless the caller gives another, if there is one.
    pub fn fixed(&self) -> Option<usize> {
        match self {
            Self::Fixed(length) => Some(*length),
            Self::Zero => Some(0),
            Self::Free(_) => None,
        }
    }
}

/// An input or an output of the model.
#[derive(Clone, Debug)]
pub(crate) struct Port {
    pub wire: WireId,
    pub declared: Declared,
    /// `None` if not even the rank is declared.
    pub lengths: Option<Vec<Length>>,
    /// The scale and the zero point of a port of integers, if its file states them apart from the operators.
    pub quantisation: Option<Quantisation>,
}

impl Port {
    pub fn new(wire: WireId, declared: Declared, lengths: Option<Vec<Length>>) -> Self {
        Self { wire, declared, lengths, quantisation: None }
    }

    /// Whether a tensor of this shape has the declared rank and every fixed length.
    pub fn admits(&self, shape: &[usize]) -> bool {
        let Some(lengths) = &self.lengths else { return true };
        let fits = |(length, &given): (&Length, &usize)| match length {
            Length::Fixed(fixed) => *fixed == given,
            Length::Free(_) | Length::Zero => true,
        };
        lengths.len() == shape.len() && lengths.iter().zip(shape).all(fits)
    }

    /// Converts a tensor to the port's type. A float is rounded, but an integer or a bool must be exact.
    pub fn convert(&self, tensor: &Tensor) -> Result<Tensor> {
        let converted = tensor.cast(self.declared.element()?);
        if !converted.element().is_float() && converted.element() != tensor.element() {
            let changed = tensor.reals().into_iter().zip(converted.reals()).find(|(given, held)| given != held);
            if let Some((given, _)) = changed {
                bail!("found {given}, but the model takes {self}");
            }
        }
        Ok(converted)
    }
}

/// Shows the port as messages ask for it: `f32 of shape [?, 3, 32, 32]`.
impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.declared)?;
        let Some(lengths) = &self.lengths else { return Ok(()) };
        let text = |length: &Length| length.fixed().map_or("?".to_owned(), |length| length.to_string());
        write!(f, " of shape [{}]", lengths.iter().map(text).collect::<Vec<_>>().join(", "))
    }
}

/// A tensor that the model's files hold.
#[derive(Clone, Debug)]
pub(crate) struct Stored {
    pub name: String,
    pub shape: Vec<usize>,
    pub declared: Declared,
    /// Its place in the model's store, or why it cannot be a layer's weights.
    pub slot: Result<usize, String>,
    /// Whether the files have no tensor to write it back to, as when it was a list of numbers in an attribute.
    pub is_literal: bool,
}

/// A value of the model: an input, a stored tensor, or an output of an operator.
#[derive(Clone, Debug, Default)]
pub(crate) struct Wire {
    pub name: String,
    /// An index into [`Network::stored`], if it is a constant.
    pub stored: Option<usize>,
    /// The index of the operator that computes it.
    pub producer: Option<usize>,
    /// The operators that have it as an input, once for each such input.
    pub consumers: Vec<usize>,
    /// Whether it is an output of the model or of a body.
    pub is_output: bool,
    /// The type of an input of the model or of a body.
    pub declared: Declared,
}

/// A branch of an If, or the body of a Loop.
#[derive(Clone, Debug, Default)]
pub(crate) struct Body {
    pub inputs: Vec<WireId>,
    pub outputs: Vec<WireId>,
    /// The operators directly in the body, without those of their own bodies.
    pub operators: Vec<usize>,
}

/// A setting of an operator. A single number or text is held as a list of one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Attribute {
    pub integers: Vec<i64>,
    pub floats: Vec<f32>,
    pub texts: Vec<String>,
    /// An index into [`Network::stored`].
    pub stored: Option<usize>,
    pub body: Option<Body>,
}

impl Attribute {
    pub fn integer(value: i64) -> Self {
        Self { integers: vec![value], ..Self::default() }
    }

    pub fn float(value: f32) -> Self {
        Self { floats: vec![value], ..Self::default() }
    }

    pub fn text(value: &str) -> Self {
        Self { texts: vec![value.to_owned()], ..Self::default() }
    }
}

/// One operation of the model. An optional input or output that is left out is `None`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Operator {
    pub name: String,
    /// What it computes, such as `Conv`. The kind is prefixed by its domain, unless that is ONNX's own.
    pub kind: String,
    pub inputs: Vec<Option<WireId>>,
    pub outputs: Vec<Option<WireId>>,
    pub attributes: Vec<(String, Attribute)>,
    /// The wires from outside that its bodies read.
    pub captures: Vec<WireId>,
    /// Whether it is in a body.
    pub is_nested: bool,
    /// Whether it came from a local function.
    pub is_inlined: bool,
}

impl Operator {
    /// A new operator of another kind with no inputs or outputs yet, which has this one's name and scope.
    pub fn helper(&self, kind: &str) -> Self {
        let Self { is_nested, is_inlined, .. } = *self;
        Self { name: self.name.clone(), kind: kind.to_owned(), is_nested, is_inlined, ..Self::default() }
    }

    /// Whether it is a node of the model's main graph, and not of a body or a function.
    pub fn is_outer(&self) -> bool {
        !self.is_nested && !self.is_inlined
    }

    /// Whether it is of this kind, in ONNX's own domain or in ONNX Runtime's.
    pub fn is_kind(&self, kind: &str) -> bool {
        self.kind.trim_start_matches("com.microsoft.") == kind
    }

    /// Every wire that the operator depends on: its inputs, and what its bodies read.
    pub fn reads(&self) -> impl Iterator<Item = WireId> {
        self.inputs.iter().flatten().chain(&self.captures).copied()
    }

    pub fn input(&self, position: usize) -> Option<WireId> {
        self.inputs.get(position).copied().flatten()
    }

    /// The first output.
    pub fn output(&self) -> Option<WireId> {
        self.outputs.first().copied().flatten()
    }

    pub fn attribute(&self, name: &str) -> Option<&Attribute> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, attribute)| attribute)
    }

    /// An integer attribute. A file may leave out a value of zero, so one that is present but empty is 0.
    pub fn integer(&self, name: &str, default: i64) -> i64 {
        let Some(attribute) = self.attribute(name) else { return default };
        attribute.integers.last().copied().unwrap_or(0)
    }

    /// A float attribute. One that is present but empty is 0.
    pub fn float(&self, name: &str, default: f32) -> f32 {
        let Some(attribute) = self.attribute(name) else { return default };
        attribute.floats.last().copied().unwrap_or(0.0)
    }

    /// A text attribute. An empty one counts as absent.
    pub fn text<'a>(&'a self, name: &str, default: &'a str) -> &'a str {
        match self.attribute(name).and_then(|attribute| attribute.texts.last()) {
            Some(text) if !text.is_empty() => text,
            _ => default,
        }
    }

    pub fn bodies(&self) -> impl Iterator<Item = &Body> {
        self.attributes.iter().filter_map(|(_, attribute)| attribute.body.as_ref())
    }
}

/// The operators of a model and the wires between them. A [`NetworkBuilder`] makes one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Network {
    /// In the file's order, with the operators of a body before the one that holds it.
    pub operators: Vec<Operator>,
    pub wires: Vec<Wire>,
    pub stored: Vec<Stored>,
    /// The inputs that a caller must give.
    pub inputs: Vec<Port>,
    pub outputs: Vec<Port>,
    /// Whether its quantised operators are to round as LiteRT's do, in integers, on every target that can.
    pub fixed_point: bool,
}

impl Network {
    pub fn name(&self, wire: WireId) -> &str {
        &self.wires[wire].name
    }

    /// How messages name an operator: by its kind, and by its name or else its first output's.
    pub fn place(&self, operator: &Operator) -> String {
        let unnamed = || operator.outputs.iter().flatten().next().map_or("", |&wire| self.name(wire));
        format!("{} `{}`", operator.kind, if operator.name.is_empty() { unnamed() } else { &operator.name })
    }

    /// The one operator that reads `wire`, if nothing else does.
    pub fn sole_consumer(&self, wire: WireId) -> Option<&Operator> {
        match &self.wires[wire] {
            Wire { consumers, is_output: false, .. } if consumers.len() == 1 => Some(&self.operators[consumers[0]]),
            _ => None,
        }
    }

    pub fn is_read(&self, wire: WireId) -> bool {
        self.wires[wire].is_output || !self.wires[wire].consumers.is_empty()
    }

    /// Whether anything reads an output of the operator after its first.
    pub fn reads_further_outputs(&self, operator: &Operator) -> bool {
        operator.outputs.iter().skip(1).flatten().any(|&wire| self.is_read(wire))
    }

    pub fn producer(&self, wire: WireId) -> Option<&Operator> {
        self.wires[wire].producer.map(|operator| &self.operators[operator])
    }

    /// For each wire, the operators outside any body that read it or whose bodies do.
    pub fn readers(&self) -> Vec<Vec<usize>> {
        let mut readers = vec![Vec::new(); self.wires.len()];
        for (index, operator) in self.operators.iter().enumerate().filter(|(_, operator)| !operator.is_nested) {
            for wire in operator.reads() {
                readers[wire].push(index);
            }
        }
        readers
    }

    /// For each wire outside the bodies, whether it depends on the model's inputs.
    pub fn varying(&self) -> Vec<bool> {
        self.depending_on(self.inputs.iter().map(|input| input.wire).collect())
    }

    /// For each wire outside the bodies, whether it is one of `sources` or depends on one.
    pub fn depending_on(&self, sources: Vec<WireId>) -> Vec<bool> {
        let readers = self.readers();
        let mut varies = vec![false; self.wires.len()];
        let mut waiting = sources;
        while let Some(wire) = waiting.pop() {
            if varies[wire] {
                continue;
            }
            varies[wire] = true;
            for &reader in &readers[wire] {
                waiting.extend(self.operators[reader].outputs.iter().flatten());
            }
        }
        varies
    }

    /// The operators that lead to `targets` from the wires that `is_given`, in an order in which they can run.
    pub fn schedule(&self, targets: &[WireId], is_given: impl Fn(WireId) -> bool) -> Result<Vec<usize>> {
        let producer = |wire: WireId| self.wires[wire].producer.filter(|_| !is_given(wire));
        let mut order = Vec::new();
        let mut started = HashSet::new();
        let mut finished = HashSet::new();
        let mut stack: Vec<Visit> = targets.iter().rev().filter_map(|&wire| producer(wire)).map(Visit::Start).collect();
        while let Some(visit) = stack.pop() {
            match visit {
                Visit::Finish(index) => {
                    finished.insert(index);
                    order.push(index);
                }
                Visit::Start(index) if started.insert(index) => {
                    stack.push(Visit::Finish(index));
                    let first_read = stack.len();
                    stack.extend(self.operators[index].reads().filter_map(producer).map(Visit::Start));
                    stack[first_read..].reverse();
                }
                Visit::Start(index) if finished.contains(&index) => {}
                Visit::Start(index) => {
                    return Err(Error::input("it depends on its own result").at(self.place(&self.operators[index])));
                }
            }
        }
        Ok(order)
    }
}

/// The depth-first search of [`Network::schedule`] comes to each operator twice.
enum Visit {
    /// The producers of what the operator reads are still to be visited.
    Start(usize),
    /// They are all listed, so the operator can be.
    Finish(usize),
}
