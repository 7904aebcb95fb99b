//! Runs a streaming model as its users will: frame after frame, with its own state fed back.
//!
//! A model that is handed the dense model's state at each frame looks far better than it is, since its errors cannot add up.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::batch::{Batch, BatchFacts, Frame, Recording};
use super::ports::from_other_model;
use super::stream::Stream;
use crate::error::{Context, Result, bail};
use crate::graph::{Tensor, WireId};
use crate::io::store::Edits;
use crate::model::Traced;

/// What some wires carry in one frame. One that carries no tensor has `None`.
pub(super) type FrameOutputs = Vec<Option<Tensor>>;

/// Plays `recording` from its start through the model of `stream`, and returns `targets` in each frame that is `wanted`.
pub(super) fn play(
    stream: &Stream<'_>,
    edits: &Edits,
    recording: &Recording,
    targets: &[WireId],
    wanted: &BTreeSet<usize>,
) -> Result<HashMap<usize, FrameOutputs>> {
    let network = stream.model.network();
    let ports = recording.states.iter().map(|state| state.ports(network)).collect::<Result<Vec<_>>>()?;
    let wires: Vec<WireId> = targets.iter().copied().chain(ports.iter().map(|(output, _)| output.wire)).collect();
    let model = stream.whole_model(&wires, edits)?;

    let mut fed_back: Vec<(WireId, Tensor)> = Vec::new();
    let mut kept = HashMap::new();
    for number in 0..wanted.last().map_or(0, |last| last + 1) {
        let mut inputs = inputs_of(&stream.model.traced, recording, number)?;
        inputs.extend(fed_back.drain(..));
        let mut outputs = model.run(Batch::new(inputs.clone(), BatchFacts::default()))?;
        let new_states = outputs.split_off(targets.len());
        for ((state, (_, input)), new) in recording.states.iter().zip(&ports).zip(new_states) {
            let Some(new) = new else {
                return Err(state.refusal("the output is no tensor that depends on the model's inputs"));
            };
            state.check_types(&new.ty, &inputs[&input.wire].ty)?;
            fed_back.push((input.wire, new));
        }
        if wanted.contains(&number) {
            kept.insert(number, outputs);
        }
    }
    Ok(kept)
}

/// Returns the inputs of one frame, with the state that the recording starts from.
fn inputs_of(traced: &Traced<'_>, recording: &Recording, number: usize) -> Result<HashMap<WireId, Tensor>> {
    let network = traced.network;
    let mut inputs = HashMap::new();
    for port in &network.inputs {
        let name = network.name(port.wire);
        let Some(index) = recording.inputs.iter().position(|recorded| recorded == name) else {
            bail!("only one of the two models has the input `{name}`");
        };
        let tensor = from_other_model(traced, port, &recording.frames[number][index]);
        inputs.insert(port.wire, tensor.at(format_args!("input `{name}`"))?);
    }
    Ok(inputs)
}

/// If `batch` is a frame, returns a batch for each frame of its recording. They serve only to measure in closed loop.
pub(super) fn every_frame(batch: &Batch) -> Option<Vec<Batch>> {
    let recording = &batch.facts.frame.as_ref()?.recording;
    let at = |number: usize| {
        let frame = Some(Frame { recording: recording.clone(), number });
        Batch {
            facts: Arc::new(BatchFacts { frame, labels: None, ..BatchFacts::clone(&batch.facts) }),
            ..batch.clone()
        }
    };
    Some((0..recording.frames.len()).map(at).collect())
}
