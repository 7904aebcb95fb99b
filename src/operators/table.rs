//! The table of operators.

use std::collections::BTreeMap;

use super::call::{Call, Item};
use crate::error::Result;
use crate::graph::{Network, Value};

/// What the passes that find layers and channels may assume of an operator, whatever the shapes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Class {
    /// It treats every element alike, and its inputs broadcast. It may also sum along axes that it keeps whole,
    /// as Softmax does, since no order changes such a sum.
    Elementwise,
    /// It reduces the axes that its second input lists, in no particular order.
    Reducing,
    /// Its result is its first input's elements, each once.
    Rearranging,
    /// Its result has its first input's type.
    TypeKeeping,
    /// Nothing.
    Other,
}

#[derive(Clone, Copy)]
pub(super) enum Rule {
    /// Gives the operator's one output.
    One(fn(&Call<'_>) -> Result<Value>),
    /// Gives its outputs, at least up to the last that is wanted.
    Many(fn(&Call<'_>) -> Result<Vec<Value>>),
    /// Gives one output, which may be a sequence.
    Item(fn(&Call<'_>) -> Result<Item>),
}

/// If and Loop are not here. They run bodies, which is the interpreter's work.
pub(super) fn entry(kind: &str) -> Option<(Class, Rule)> {
    use Class::{Elementwise, Rearranging};
    use Rule::{Item, One};
    Some(match kind {
        "Add" => (Elementwise, One(|call| call.add(call.operand(0)?, call.operand(1)?))),
        "Identity" => (Rearranging, Item(|call| call.operand(0).cloned().map(super::Item::Tensor))),
        _ => return None,
    })
}

pub(crate) fn class_of(kind: &str) -> Class {
    entry(kind).map_or(Class::Other, |(class, _)| class)
}

/// One operator of each kind that spc has no rule for, among `operators` and in their bodies, as messages name it.
pub(crate) fn unknown_operators(network: &Network, operators: &[usize]) -> Vec<String> {
    let mut unknown = BTreeMap::new();
    let mut waiting: Vec<usize> = operators.iter().rev().copied().collect();
    while let Some(index) = waiting.pop() {
        let operator = &network.operators[index];
        match operator.kind.as_str() {
            "Constant" => {}
            // Only the branch that is taken needs rules, and that shows when it runs.
            "If" => {}
            "Loop" => waiting.extend(operator.bodies().flat_map(|body| &body.operators)),
            kind if entry(kind).is_none() => drop(unknown.entry(kind).or_insert_with(|| network.place(operator))),
            _ => {}
        }
    }
    unknown.into_values().collect()
}
