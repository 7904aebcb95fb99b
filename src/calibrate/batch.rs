//! Some samples on their way through a model, and what is known of them besides.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use crate::error::{Context, Result, bail};
use crate::graph::operators::Item;
use crate::graph::{Network, Tensor, WireId};

#[derive(Clone, Default)]
pub(super) struct Batch {
    /// What the wires carry, as far as it is still needed.
    pub items: HashMap<WireId, Item>,
    pub facts: Arc<Facts>,
}

#[derive(Clone, Default)]
pub(super) struct Facts {
    pub samples: usize,
    /// The right class of each sample.
    pub labels: Option<Vec<i64>>,
    pub tokens: Option<Tokens>,
    /// The inputs whose first axis may have any number of the samples.
    pub joined: Vec<WireId>,
}

/// Each list has `length` entries for each sample.
#[derive(Clone)]
pub(super) struct Tokens {
    pub length: usize,
    pub ids: Option<(WireId, Vec<i64>)>,
    /// Padding is not.
    pub is_real: Vec<bool>,
}

impl Batch {
    pub fn new(inputs: impl IntoIterator<Item = (WireId, Tensor)>, facts: Facts) -> Self {
        let items = inputs.into_iter().map(|(wire, tensor)| (wire, Item::Tensor(tensor.into()))).collect();
        Self { items, facts: Arc::new(facts) }
    }

    pub fn tensor(&self, wire: WireId) -> Option<&Tensor> {
        self.items.get(&wire)?.value().ok()?.tensor()
    }

    /// The same samples for another model, whose inputs have the same names, or which has only one.
    pub fn moved(&self, from: &Network, to: &Network) -> Result<Self> {
        let mut inputs = Vec::new();
        for port in &to.inputs {
            let name = to.name(port.wire);
            let is_own = |wire: &WireId| from.name(*wire) == name || from.inputs.len() + to.inputs.len() == 2;
            let Some(tensor) = from.inputs.iter().map(|own| own.wire).find(is_own).and_then(|wire| self.tensor(wire))
            else {
                bail!("only one of the two models has the input `{name}`");
            };
            inputs.push((port.wire, port.convert(tensor).at(format_args!("input `{name}`"))?));
        }
        Ok(Self::new(inputs, Facts::clone(&self.facts)))
    }
}

impl Facts {
    /// Whether each vector along the last axis of a tensor is a real token's, if it has one for each token and some are not.
    pub fn real_vectors(&self, shape: &[usize]) -> Option<Vec<bool>> {
        let Tokens { length, is_real, .. } = self.tokens.as_ref().filter(|own| own.is_real.contains(&false))?;
        let samples = self.samples;
        let length = *length;
        match *shape {
            [first, second, _] if [first, second] == [samples, length] => Some(is_real.clone()),
            [first, _] if first == samples * length => Some(is_real.clone()),
            [first, second, _] if [second, first] == [samples, length] => {
                Some((0..is_real.len()).map(|at| is_real[at % samples * length + at / samples]).collect())
            }
            [first, heads, third, _] if [first, third] == [samples, length] => {
                Some(is_real.chunks(length).flat_map(|sample| sample.repeat(heads)).collect())
            }
            _ => None,
        }
    }

    /// The runs of a tensor's elements that are not those of padding.
    pub fn unpadded(&self, shape: &[usize]) -> Vec<Range<usize>> {
        let Some(flags) = self.real_vectors(shape) else { return std::iter::once(0..shape.iter().product()).collect() };
        let width = shape[shape.len() - 1];
        (0..flags.len()).filter(|&vector| flags[vector]).map(|vector| vector * width..(vector + 1) * width).collect()
    }
}
