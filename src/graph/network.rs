//! A model as it was imported: operators joined by wires.
//!
//! Operators have ONNX's names, in the form of its newest operator set, and local functions are inlined. No shape
//! need be known, and an operator may be one that spc does not know. So layers can be found in any model.

use std::collections::HashSet;
use std::fmt;

use super::Tensor;
use crate::error::{Error, Result, bail};
use crate::matrix::Declared;

/// An index into [`Network::wires`].
pub(crate) type WireId = usize;

/// The declared length of an axis.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Length {
    Fixed(usize),
    /// Its name may be empty.
    Free(String),
    /// It is declared as 0, which some exporters write for a free length. It is 0 unless another is given.
    Zero,
}

impl Length {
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
}

impl Port {
    pub fn admits(&self, shape: &[usize]) -> bool {
        let fits = |(length, &given): (&Length, &usize)| !matches!(length, Length::Fixed(fixed) if *fixed != given);
        self.lengths.as_ref().is_none_or(|lengths| lengths.len() == shape.len() && lengths.iter().zip(shape).all(fits))
    }

    /// Numbers of any type in the port's own. A float is rounded, but an integer or a bool must be exact.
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

/// As a message asks for it: `f32 of shape [?, 3, 32, 32]`.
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
    /// It was a list of numbers in an attribute, so it cannot be written back.
    pub is_literal: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Wire {
    pub name: String,
    /// An index into [`Network::stored`], if it is a constant.
    pub stored: Option<usize>,
    pub producer: Option<usize>,
    pub consumers: Vec<usize>,
    /// Of the model, or of a body.
    pub is_output: bool,
    /// The type of an input of the model or of a body.
    pub declared: Declared,
}

/// A branch of an If, or the body of a Loop.
#[derive(Clone, Debug, Default)]
pub(crate) struct Body {
    pub inputs: Vec<WireId>,
    pub outputs: Vec<WireId>,
    /// Its own operators, without those of their bodies.
    pub operators: Vec<usize>,
}

/// One number or text is a list of one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Attribute {
    pub integers: Vec<i64>,
    pub floats: Vec<f32>,
    pub texts: Vec<String>,
    /// An index into [`Network::stored`].
    pub stored: Option<usize>,
    pub body: Option<Body>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Operator {
    pub name: String,
    /// Such as `Conv`, behind its domain unless that is ONNX's own.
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
    /// A bare operator of another kind, in this one's place.
    pub fn helper(&self, kind: &str) -> Self {
        let Self { is_nested, is_inlined, .. } = *self;
        Self { name: self.name.clone(), kind: kind.to_owned(), is_nested, is_inlined, ..Self::default() }
    }

    /// Every wire that it depends on.
    pub fn reads(&self) -> impl Iterator<Item = WireId> {
        self.inputs.iter().flatten().chain(&self.captures).copied()
    }

    pub fn input(&self, position: usize) -> Option<WireId> {
        self.inputs.get(position).copied().flatten()
    }

    pub fn output(&self) -> Option<WireId> {
        self.outputs.first().copied().flatten()
    }

    pub fn attribute(&self, name: &str) -> Option<&Attribute> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, attribute)| attribute)
    }

    /// A writer may leave out a value of zero, so an attribute that is present but empty is 0.
    pub fn integer(&self, name: &str, default: i64) -> i64 {
        self.attribute(name).map_or(default, |attribute| attribute.integers.last().copied().unwrap_or(0))
    }

    pub fn float(&self, name: &str, default: f32) -> f32 {
        self.attribute(name).map_or(default, |attribute| attribute.floats.last().copied().unwrap_or(0.0))
    }

    pub fn text<'a>(&'a self, name: &str, default: &'a str) -> &'a str {
        let given = self.attribute(name).and_then(|attribute| attribute.texts.last());
        given.map(String::as_str).filter(|text| !text.is_empty()).unwrap_or(default)
    }

    pub fn bodies(&self) -> impl Iterator<Item = &Body> {
        self.attributes.iter().filter_map(|(_, attribute)| attribute.body.as_ref())
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Network {
    /// In the file's order, with the operators of a body before the one that holds it.
    pub operators: Vec<Operator>,
    pub wires: Vec<Wire>,
    pub stored: Vec<Stored>,
    /// Those that a caller must give.
    pub inputs: Vec<Port>,
    pub outputs: Vec<Port>,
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
        let readers = self.readers();
        let mut varies = vec![false; self.wires.len()];
        let mut waiting: Vec<WireId> = self.inputs.iter().map(|input| input.wire).collect();
        while let Some(wire) = waiting.pop() {
            if !std::mem::replace(&mut varies[wire], true) {
                waiting
                    .extend(readers[wire].iter().flat_map(|&reader| self.operators[reader].outputs.iter().flatten()));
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
        // Each operator is visited twice: to push what it reads, and to be listed once those are.
        let mut stack: Vec<(usize, bool)> =
            targets.iter().rev().filter_map(|&wire| Some((producer(wire)?, false))).collect();
        while let Some((index, is_ready)) = stack.pop() {
            if is_ready {
                finished.insert(index);
                order.push(index);
            } else if started.insert(index) {
                stack.push((index, true));
                let first_read = stack.len();
                stack.extend(self.operators[index].reads().filter_map(|wire| Some((producer(wire)?, false))));
                stack[first_read..].reverse();
            } else if !finished.contains(&index) {
                return Err(Error::input("it depends on its own result").at(self.place(&self.operators[index])));
            }
        }
        Ok(order)
    }
}
