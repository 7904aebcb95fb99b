//! What a lowering rule is given: an operator's operands and attributes, and the builder to add primitives to.

use std::ops::Deref;

use crate::error::{Result, bail};
use crate::graph::{Builder, Network, Operator, Tensor, Value};
use crate::matrix::{Declared, Element};

/// What a wire carries.
#[derive(Clone, Debug)]
pub(crate) enum Item {
    Tensor(Value),
    Sequence(Vec<Value>),
}

impl Item {
    pub fn value(&self) -> Result<&Value> {
        match self {
            Self::Tensor(value) => Ok(value),
            Self::Sequence(_) => bail!("found a sequence, expected a tensor"),
        }
    }
}

/// One operator as its rule sees it. It dereferences to the builder, so a rule can write `call.add(a, b)`.
pub(crate) struct Call<'a> {
    pub builder: &'a Builder,
    pub network: &'a Network,
    pub operator: &'a Operator,
    /// What each input carries. `None` is an optional input that was left out.
    pub inputs: Vec<Option<Item>>,
    pub load: &'a super::Loader<'a>,
    /// The seed for an operator that draws random numbers. It is the same on every run.
    pub seed: u64,
}

impl Deref for Call<'_> {
    type Target = Builder;

    fn deref(&self) -> &Builder {
        self.builder
    }
}

impl Call<'_> {
    /// What the input at `position` carries, if it is given.
    pub fn item(&self, position: usize) -> Option<&Item> {
        self.inputs.get(position)?.as_ref()
    }

    /// The input at `position`, which must be a tensor if it is given.
    pub fn optional(&self, position: usize) -> Result<Option<&Value>> {
        self.item(position).map(Item::value).transpose()
    }

    /// The input at `position`, which must be given and be a tensor.
    pub fn operand(&self, position: usize) -> Result<&Value> {
        match self.optional(position)? {
            Some(value) => Ok(value),
            None => bail!("its input {position} is missing"),
        }
    }

    /// All the inputs, each of which must be a tensor.
    pub fn operands(&self) -> Result<Vec<Value>> {
        (0..self.inputs.len()).map(|position| self.operand(position).cloned()).collect()
    }

    /// The elements of an input that decides a shape, and so must be known when a model is compiled.
    pub fn fixed(&self, position: usize) -> Result<Tensor> {
        self.require_known(self.operand(position)?, position)
    }

    /// The elements of a value that follows from the input at `position`. If they are not known, that input is blamed.
    pub fn require_known(&self, value: &Value, position: usize) -> Result<Tensor> {
        match self.known(value)? {
            Some(tensor) => Ok(tensor),
            None => {
                let name = self.operator.input(position).map_or("", |wire| self.network.name(wire));
                bail!("`{name}` must be a constant here, but depends on the model's inputs; --constant freezes one")
            }
        }
    }

    /// The one number of an input that decides a shape.
    pub fn fixed_integer(&self, position: usize) -> Result<i64> {
        only_integer(&self.fixed(position)?)
    }

    /// The integers of an input that decides a shape, if it is given.
    pub fn list(&self, position: usize) -> Result<Option<Vec<i64>>> {
        self.item(position).map(|_| Ok(self.fixed(position)?.integers())).transpose()
    }

    /// Whether anything reads the operator's output at `position`.
    pub fn is_wanted(&self, position: usize) -> bool {
        self.operator.outputs.get(position).copied().flatten().is_some_and(|wire| self.network.is_read(wire))
    }

    /// An attribute that is one integer.
    pub fn integer(&self, name: &str, default: i64) -> i64 {
        self.operator.integer(name, default)
    }

    /// An attribute that is 0 or 1.
    pub fn flag(&self, name: &str, default: bool) -> bool {
        self.integer(name, default.into()) != 0
    }

    /// An attribute that is one float.
    pub fn float(&self, name: &str, default: f32) -> f64 {
        self.operator.float(name, default).into()
    }

    /// An attribute that is one string.
    pub fn text<'a>(&'a self, name: &str, default: &'a str) -> &'a str {
        self.operator.text(name, default)
    }

    /// An attribute that lists integers, unless it is absent or empty.
    pub fn integers(&self, name: &str) -> Option<&[i64]> {
        self.operator.attribute(name).map(|attribute| &attribute.integers[..]).filter(|listed| !listed.is_empty())
    }

    /// An attribute that names an element type.
    pub fn element(&self, name: &str, default: Element) -> Result<Element> {
        match self.integer(name, 0) {
            0 => Ok(default),
            number => Declared(number).element(),
        }
    }

    /// An attribute that is a tensor.
    pub fn tensor(&self, name: &str) -> Result<Option<Tensor>> {
        self.operator.attribute(name).and_then(|attribute| attribute.stored).map(self.load).transpose()
    }
}

/// The element of a tensor that must have exactly one.
pub(super) fn only_integer(tensor: &Tensor) -> Result<i64> {
    match tensor.integers()[..] {
        [only] => Ok(only),
        _ => bail!("found {}, expected one element", tensor.ty),
    }
}

/// Checks an axis that a model gives for a tensor of this rank. A negative axis counts from the end.
pub(crate) fn axis(given: i64, rank: usize) -> Result<usize> {
    let from_first = if given < 0 { given + rank as i64 } else { given };
    match usize::try_from(from_first) {
        Ok(axis) if axis < rank => Ok(axis),
        _ => bail!("found the axis {given}, but there are {rank}"),
    }
}

/// Axes in their given order, of which none repeats.
pub(crate) fn axes(given: &[i64], rank: usize) -> Result<Vec<usize>> {
    let mut axes = Vec::new();
    for &listed in given {
        let axis = axis(listed, rank)?;
        if axes.contains(&axis) {
            bail!("the axes {given:?} repeat");
        }
        axes.push(axis);
    }
    Ok(axes)
}
