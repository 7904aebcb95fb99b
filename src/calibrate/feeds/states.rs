//! Supplies the inputs that `--state` feeds, with the states that the model really has as it goes through the frames.

use std::sync::Arc;

use super::{Feed, Feeds, UnitLayout, settled_lengths};
use crate::calibrate::batch::{Batch, Frame, Recording};
use crate::calibrate::closed_loop::play;
use crate::calibrate::inputs::InputLookup;
use crate::calibrate::roles::{InputRole, roles};
use crate::calibrate::state::State;
use crate::calibrate::stream::{Stream, TracedModel};
use crate::error::{Context, Result};
use crate::graph::{Length, Network, Port, Tensor, Type};
use crate::io::store::Edits;
use crate::model::NamedArrays;

impl Feed<'_> {
    /// Makes the feed's one value that of the first unit, and gives a unit to each of `later`.
    fn continue_with<'t>(&mut self, later: impl Iterator<Item = &'t Tensor>) {
        let mut parts = vec![self.tensor.bytes()];
        parts.extend(later.map(|tensor| tensor.bytes()));
        let shape = [&[parts.len()], &self.layout.shape[..]].concat();
        self.layout.units = Some(parts.len());
        self.tensor = Tensor::from_bytes(Type::new(self.tensor.element(), &shape), &parts.concat());
    }
}

impl<'a> Feeds<'a> {
    /// Runs the model through the units, which are frames, and adds a feed for each state.
    ///
    /// A state starts from the first entry of its array in `arrays`, or else from zeros.
    pub(super) fn add_states(&mut self, model: &TracedModel<'a>, arrays: Option<&NamedArrays>) -> Result<()> {
        let states = &self.bound.states;
        if states.is_empty() {
            return Ok(());
        }
        let first_state = self.feeds.len();
        let mut outputs = Vec::new();
        for state in states {
            let (output, input) = state.ports(self.network)?;
            let tensor = match arrays.filter(|arrays| arrays.find(&state.input).is_some()) {
                Some(arrays) => self.given_start(model, arrays, input)?,
                None => self.zero_start(model, state)?,
            };
            self.feeds.push(self.constant_feed(input, tensor));
            outputs.push(output.wire);
        }
        let bytes: u128 = self.feeds[first_state..].iter().map(|feed| feed.tensor.bytes().len() as u128).sum();
        model.limits.check_memory("the states of this many frames", bytes * self.units as u128)?;

        let recording = self.record();
        let every_frame = (0..self.units).collect();
        let played = play(&Stream::new(model, &[]), &Edits::default(), &recording, &outputs, &every_frame)?;
        for (index, feed) in self.feeds[first_state..].iter_mut().enumerate() {
            // Each frame but the last leaves the state of the next.
            feed.continue_with((0..self.units - 1).filter_map(|frame| played[&frame][index].as_ref()));
        }
        self.recording = Some(Arc::new(recording));
        Ok(())
    }

    /// Returns a feed that gives every unit `tensor`.
    fn constant_feed(&self, input: &'a Port, tensor: Tensor) -> Feed<'a> {
        // Frames can be fitted side by side if the state has its samples along the same first axis as the other inputs.
        let first_axis = |port: &Port| port.lengths.as_ref()?.first().cloned();
        let is_alike = |feed: &Feed<'_>| feed.layout.can_join && first_axis(feed.input) == first_axis(input);
        let can_join = tensor.shape().first() == Some(&1) && self.feeds.iter().any(is_alike);
        let layout = UnitLayout { shape: tensor.shape().to_vec(), entries: 1, units: None, can_join };
        Feed { input, tensor, layout }
    }

    fn record(&self) -> Recording {
        let frame = |unit: usize| self.inputs(&[unit]).into_iter().map(|(_, tensor)| tensor).collect();
        Recording {
            inputs: self.network.inputs.iter().map(|port| self.network.name(port.wire).to_owned()).collect(),
            frames: (0..self.units).map(frame).collect(),
            states: self.bound.states.clone(),
        }
    }

    fn given_start(&self, model: &TracedModel<'_>, arrays: &NamedArrays, input: &Port) -> Result<Tensor> {
        let lookup = InputLookup {
            arrays,
            input_count: self.network.inputs.len(),
            fills_text_inputs: false,
            limits: model.limits,
        };
        Ok(Feed::open(model, &lookup, input, &settled_lengths(self.network, &self.bound.frozen))?.tensor_of(&[0]))
    }

    /// Returns a state of zeros. A free axis has the length that the model or the samples show for it, or else 1.
    fn zero_start(&self, model: &TracedModel<'_>, state: &State) -> Result<Tensor> {
        let (output, input) = state.ports(self.network)?;
        let Some(lengths) = input.lengths.as_ref().or(output.lengths.as_ref()) else {
            return Err(
                state.refusal(format!("the model does not say what shape it has; supply an array `{}`", state.input))
            );
        };
        let size = |(axis, length): (usize, &Length)| {
            let of_output = || output.lengths.as_ref()?.get(axis)?.fixed().filter(|&size| size > 0);
            let compiled = || self.bound.shapes.get(&state.input)?.get(axis).copied();
            length.fixed().or_else(|| self.size_in_samples(length)).or_else(of_output).or_else(compiled).unwrap_or(1)
        };
        let shape: Vec<usize> = lengths.iter().enumerate().map(size).collect();
        let element = input.declared.element().at(format_args!("input `{}`", state.input))?;
        let ty = Type::new(element, &shape);
        let bytes = ty.extent().map_or(u128::MAX, |bytes| bytes as u128);
        model.limits.check_memory(&format!("the input `{}`", state.input), bytes)?;
        Ok(match model.traced.input_levels(input.wire).filter(|_| !element.is_float()) {
            Some(levels) => Tensor::from_reals(element, &shape, &vec![levels.quantise(0.0); ty.count()]),
            None => Tensor::zeros(ty),
        })
    }

    /// Returns the size that a unit has along an axis of this name, in any input.
    fn size_in_samples(&self, length: &Length) -> Option<usize> {
        let mut axes = self.feeds.iter().flat_map(|feed| feed.input.lengths.iter().flatten().zip(&feed.layout.shape));
        let is_named = matches!(length, Length::Free(name) if !name.is_empty());
        axes.find(|&(other, _)| is_named && other == length).map(|(_, &size)| size)
    }

    /// Cuts `units` into batches to measure on. Frames get one each, which knows its place in their recording.
    pub fn cut_to_measure(&self, units: &[usize], largest: usize) -> Vec<Batch> {
        let Some(recording) = &self.recording else { return self.cut(units, largest) };
        let mut batches = self.cut(units, 1);
        for (batch, &number) in batches.iter_mut().zip(units) {
            Arc::make_mut(&mut batch.facts).frame = Some(Frame { recording: Arc::clone(recording), number });
        }
        batches
    }
}

/// Returns the options that a model seems to need, if later outputs of it look like later inputs.
pub(super) fn likely_state_options(network: &Network) -> Option<String> {
    let mut outputs: Vec<&Port> = network.outputs.iter().skip(1).collect();
    let mut options = Vec::new();
    for (input, role) in network.inputs.iter().zip(roles(network)).skip(1) {
        // A language model's cache grows, so it is no state.
        if role != Some(InputRole::Cache)
            && let Some(index) = outputs.iter().position(|output| looks_fed_back(output, input))
        {
            let output = outputs.remove(index);
            options.push(format!("--state {}={}", network.name(output.wire), network.name(input.wire)));
        }
    }
    (!options.is_empty()).then(|| options.join(" "))
}

/// Whether both ports are floats that may have one shape, which holds several numbers for each sample.
fn looks_fed_back(output: &Port, input: &Port) -> bool {
    let (Some(given), Some(taken)) = (&output.lengths, &input.lengths) else { return false };
    let may_be_equal = |(a, b): (&Length, &Length)| a.fixed().zip(b.fixed()).is_none_or(|(a, b)| a == b);
    let is_float = |port: &Port| port.declared.element().is_ok_and(|element| element.is_float());
    let is_vector = taken.iter().any(|length| length.fixed() > Some(1));
    is_float(output)
        && is_float(input)
        && is_vector
        && given.len() == taken.len()
        && given.iter().zip(taken).all(may_be_equal)
}
