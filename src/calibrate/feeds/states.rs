//! Supplies the inputs that `--state` feeds, with the states that the model really has as it goes through the frames.

use std::sync::Arc;

use super::{Feed, Feeds, UnitLayout, settled_lengths};
use crate::calibrate::batch::{Batch, Frame, Recording};
use crate::calibrate::closed_loop::play;
use crate::calibrate::inputs::InputLookup;
use crate::calibrate::state::State;
use crate::calibrate::stream::{Stream, TracedModel};
use crate::error::{Context, Result};
use crate::graph::{Length, Port, Tensor, Type};
use crate::io::store::Edits;
use crate::model::NamedArrays;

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
            let layout = UnitLayout { shape: tensor.shape().to_vec(), entries: 1, units: None, can_join: false };
            self.feeds.push(Feed { input, tensor, layout });
            outputs.push(output.wire);
        }
        let recording = Recording {
            inputs: self.network.inputs.iter().map(|port| self.network.name(port.wire).to_owned()).collect(),
            frames: (0..self.units)
                .map(|unit| self.inputs(&[unit]).into_iter().map(|(_, tensor)| tensor).collect())
                .collect(),
            states: states.clone(),
        };

        let bytes: u128 = self.feeds[first_state..].iter().map(|feed| feed.tensor.bytes().len() as u128).sum();
        model.limits.check_memory("the states of this many frames", bytes * self.units as u128)?;
        let after =
            play(&Stream::new(model, &[]), &Edits::default(), &recording, &outputs, &(0..self.units).collect())?;
        for (index, feed) in self.feeds[first_state..].iter_mut().enumerate() {
            let later = (1..self.units).filter_map(|frame| after[&(frame - 1)][index].as_ref());
            let parts: Vec<&[u8]> = [&feed.tensor].into_iter().chain(later).map(Tensor::bytes).collect();
            let shape = &feed.layout.shape;
            let has_free_first_axis = matches!(feed.input.lengths.as_deref(), Some([Length::Free(_), ..]));
            feed.tensor = Tensor::from_bytes(
                Type::new(feed.tensor.element(), &[&[self.units], &shape[..]].concat()),
                &parts.concat(),
            );
            feed.layout.can_join = has_free_first_axis && shape[0] == 1;
            feed.layout.units = Some(self.units);
        }
        self.recording = Some(Arc::new(recording));
        Ok(())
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
        model.limits.check_memory(
            &format!("the input `{}`", state.input),
            ty.extent().map_or(u128::MAX, |bytes| bytes as u128),
        )?;
        Ok(match model.traced.levels_of_port(input.wire) {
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
