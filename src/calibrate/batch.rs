//! A batch: some samples on their way through a model together, and what is known of them besides their values.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::ports;
use super::state::State;
use crate::error::{Context, Result, bail};
use crate::graph::operators::Item;
use crate::graph::{Network, Tensor, Type, WireId};
use crate::model::Traced;

#[derive(Clone, Default)]
pub(super) struct Batch {
    /// What the wires carry, as far as it is still needed.
    pub items: HashMap<WireId, Item>,
    pub facts: Arc<BatchFacts>,
}

/// What stays the same as a batch goes through a model.
#[derive(Clone, Default)]
pub(super) struct BatchFacts {
    /// How many samples the batch has.
    pub samples: usize,
    /// The right class of each sample.
    pub labels: Option<Vec<i64>>,
    pub tokens: Option<Tokens>,
    /// The inputs whose first axis runs over the samples, and may have any length.
    pub joined: Vec<WireId>,
    /// Where the batch is among consecutive frames, if it is one that is measured on.
    pub frame: Option<Frame>,
}

/// One of the frames of a recording.
#[derive(Clone)]
pub(super) struct Frame {
    pub recording: Arc<Recording>,
    pub number: usize,
}

/// Consecutive frames for a streaming model. They go by names, so that they suit any form of the model.
pub(super) struct Recording {
    pub inputs: Vec<String>,
    /// For each frame, a tensor for each of the inputs. A state has the value that it starts from.
    pub frames: Vec<Vec<Tensor>>,
    pub states: Vec<State>,
}

/// The tokens of a batch for a text model. Each list has `length` entries for each sample.
#[derive(Clone)]
pub(super) struct Tokens {
    pub length: usize,
    /// The input that takes the tokens' ids, and those ids. A model may have only a mask.
    pub ids: Option<(WireId, Vec<i64>)>,
    /// For each token, whether it is real and not padding.
    pub is_real: Vec<bool>,
}

impl Batch {
    pub fn new(inputs: impl IntoIterator<Item = (WireId, Tensor)>, facts: BatchFacts) -> Self {
        let items = inputs.into_iter().map(|(wire, tensor)| (wire, Item::Tensor(tensor.into()))).collect();
        Self { items, facts: Arc::new(facts) }
    }

    pub fn tensor(&self, wire: WireId) -> Option<&Tensor> {
        self.items.get(&wire)?.value().ok()?.tensor()
    }

    /// The tensor for each of the network's inputs, of a batch that has not started to run.
    pub fn inputs(&self, network: &Network) -> impl Iterator<Item = Tensor> {
        network.inputs.iter().map(|port| self.tensor(port.wire).expect("every input has samples").clone())
    }

    /// The bytes of the tensors that the batch holds.
    pub fn bytes(&self) -> usize {
        self.items.keys().filter_map(|&wire| self.tensor(wire)).map(|tensor| tensor.ty.bytes()).sum()
    }

    /// The input elements of one sample, and at least 1.
    pub fn sample_size(&self) -> usize {
        let elements: usize = self.facts.joined.iter().filter_map(|&wire| self.tensor(wire)).map(Tensor::count).sum();
        (elements / self.facts.samples).max(1)
    }

    /// Returns the samples at `rows` of a batch that has not started to run, or all of it if it cannot be cut.
    pub fn select(&self, rows: &[usize]) -> Self {
        let facts = &self.facts;
        if facts.joined.is_empty() {
            return self.clone();
        }
        let input = |&wire: &WireId| {
            let tensor = self.tensor(wire)?;
            if !facts.joined.contains(&wire) {
                return Some((wire, tensor.clone()));
            }
            let ty = Type::new(tensor.element(), &[&[rows.len()], &tensor.shape()[1..]].concat());
            Some((wire, Tensor::from_bytes(ty, &rows_of(tensor.bytes(), facts.samples, rows))))
        };
        let tokens = facts.tokens.as_ref().map(|tokens| Tokens {
            length: tokens.length,
            ids: tokens.ids.as_ref().map(|(wire, ids)| (*wire, rows_of(ids, facts.samples, rows))),
            is_real: rows_of(&tokens.is_real, facts.samples, rows),
        });
        let labels = facts.labels.as_ref().map(|labels| rows_of(labels, facts.samples, rows));
        let selected = BatchFacts { samples: rows.len(), labels, tokens, joined: facts.joined.clone(), frame: None };
        Self::new(self.items.keys().filter_map(input), selected)
    }

    /// Returns the same samples for another model, whose inputs have the same names, or which has only one.
    pub fn moved(&self, from: &Traced<'_>, to: &Traced<'_>) -> Result<Self> {
        let mut inputs = Vec::new();
        for port in &to.network.inputs {
            let name = to.network.name(port.wire);
            let have_one_input = from.network.inputs.len() + to.network.inputs.len() == 2;
            let mut wires = from.network.inputs.iter().map(|input| input.wire);
            let counterpart = wires.find(|&wire| have_one_input || from.network.name(wire) == name);
            let Some((wire, tensor)) = counterpart.and_then(|wire| Some((wire, self.tensor(wire)?))) else {
                bail!("only one of the two models has the input `{name}`");
            };
            let other_levels = from.levels_of_port(wire).filter(|&levels| Some(levels) != to.levels_of_port(port.wire));
            let reals = other_levels.map(|levels| ports::to_reals(tensor, levels));
            let converted = ports::from_other_model(to, port, reals.as_ref().unwrap_or(tensor));
            inputs.push((port.wire, converted.at(format_args!("input `{name}`"))?));
        }
        Ok(Self::new(inputs, BatchFacts::clone(&self.facts)))
    }
}

/// Cuts `values` into `count` rows, and returns those at `rows`.
fn rows_of<T: Copy>(values: &[T], count: usize, rows: &[usize]) -> Vec<T> {
    let length = values.len() / count;
    let parts: Vec<&[T]> = rows.iter().map(|&row| &values[row * length..][..length]).collect();
    parts.concat()
}

impl BatchFacts {
    /// Returns for each vector along the last axis of a tensor whether it is a real token's.
    ///
    /// Returns `None` if there is no padding, or if the shape is none of those with a vector for each token:
    /// `[samples, tokens, _]`, `[samples * tokens, _]`, `[tokens, samples, _]` and `[samples, heads, tokens, _]`.
    pub fn real_vectors(&self, shape: &[usize]) -> Option<Vec<bool>> {
        let Tokens { length, is_real, .. } = self.tokens.as_ref().filter(|tokens| tokens.is_real.contains(&false))?;
        let samples = self.samples;
        let length = *length;
        match *shape {
            [first, second, _] if [first, second] == [samples, length] => Some(is_real.clone()),
            [first, _] if first == samples * length => Some(is_real.clone()),
            [first, second, _] if [second, first] == [samples, length] => {
                Some((0..is_real.len()).map(|index| is_real[index % samples * length + index / samples]).collect())
            }
            [first, heads, third, _] if [first, third] == [samples, length] => {
                Some(is_real.chunks(length).flat_map(|sample| sample.repeat(heads)).collect())
            }
            _ => None,
        }
    }

    /// Returns the ranges of a tensor's elements that do not belong to padding.
    pub fn unpadded(&self, shape: &[usize]) -> Vec<Range<usize>> {
        let Some(flags) = self.real_vectors(shape) else { return std::iter::once(0..shape.iter().product()).collect() };
        let width = shape[shape.len() - 1];
        (0..flags.len()).filter(|&vector| flags[vector]).map(|vector| vector * width..(vector + 1) * width).collect()
    }
}
