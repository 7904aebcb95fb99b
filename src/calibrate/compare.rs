//! Runs two models to their outputs and compares those, a batch at a time, since a language model's are huge.

use std::collections::{BTreeSet, HashMap};

use super::batch::{Batch, Frame};
use super::batches::Batches;
use super::closed_loop::play;
use super::leaders::Leaders;
use super::mean::Mean;
use super::metrics::{BatchOutputs, Tally};
use super::ports::to_reals;
use super::scores::{Metrics, OutputError};
use super::stream::{LastSegment, Stream, TracedModel};
use super::task::Task;
use crate::error::{Result, bail};
use crate::graph::{Operator, Tensor, WireId};
use crate::io::store::Edits;
use crate::matrix::Quantisation;
use crate::model::Weights;
use crate::parallel;

/// When whole models run from their inputs, this many batches are on their way at once.
pub(super) const BATCHES_AT_A_TIME: usize = 8;

/// How far a model is from the dense one, and how good it is at its task.
#[derive(Clone, Default)]
pub(crate) struct Measurement {
    /// Each output's name and error, if there are samples to measure on.
    pub outputs: Vec<(String, f64)>,
    pub metrics: Metrics,
    /// Why there is no top-1 though the samples have labels.
    pub warning: Option<String>,
    /// What the drop in top-1 is counted from, and what it is estimated from.
    pub(super) lost_labels: Mean,
    pub(super) leaders: Leaders,
}

impl Measurement {
    pub(super) fn new(model: &TracedModel<'_>, tally: &Tally) -> Self {
        let named = |(wire, error): (WireId, Option<f64>)| Some((model.network().name(wire).to_owned(), error?));
        Self {
            outputs: model.outputs().into_iter().zip(tally.errors()).filter_map(named).collect(),
            metrics: tally.metrics(),
            warning: tally.warning(),
            lost_labels: tally.lost_labels(),
            leaders: tally.leaders.clone(),
        }
    }

    /// Leaves out the outputs that a search picks or orders, such as a detector's boxes, unless there are no others.
    ///
    /// Near ties change places at the least noise, so the error of such an output says little.
    pub(super) fn without_searched_outputs(mut self, model: &TracedModel<'_>) -> Self {
        let network = model.network();
        let indices_of = |operator: &Operator| match operator.kind.as_str() {
            "TopK" => operator.outputs.get(1).copied().flatten(),
            "NonMaxSuppression" | "NonZero" => operator.output(),
            _ => None,
        };
        let is_searched = network.depending_on(network.operators.iter().filter_map(indices_of).collect());
        let others: Vec<&str> =
            model.outputs().into_iter().filter(|&wire| !is_searched[wire]).map(|wire| network.name(wire)).collect();
        if !others.is_empty() {
            self.outputs.retain(|(name, _)| others.contains(&name.as_str()));
        }
        self
    }

    pub fn output_errors(&self) -> Vec<OutputError> {
        self.outputs.iter().map(|(name, error)| OutputError { name: name.clone(), error: *error }).collect()
    }

    /// The largest error of any output.
    pub fn error(&self) -> Option<f64> {
        self.outputs.iter().map(|&(_, error)| error).reduce(f64::max)
    }
}

/// A model part of the way through some samples, and the outputs that are wanted of it.
pub(super) struct PendingOutputs<'a> {
    pub stream: Stream<'a>,
    pub edits: &'a Edits,
    pub outputs: Vec<WireId>,
}

impl<'a> PendingOutputs<'a> {
    pub fn new(stream: Stream<'a>, edits: &'a Edits) -> Self {
        Self { outputs: stream.model.outputs(), stream, edits }
    }
}

/// What is computed of a model to compare it, and how that is read.
struct Readout {
    /// The outputs, and then any exact scores.
    targets: Vec<WireId>,
    /// The levels of each output that is integers.
    levels: Vec<Option<Quantisation>>,
}

impl Readout {
    fn new(model: &PendingOutputs<'_>, task: Task) -> Self {
        let traced = &model.stream.model.traced;
        let exact_scores = model.outputs.get(task.output).and_then(|&scores| traced.exact_probabilities(scores));
        Self {
            targets: model.outputs.iter().copied().chain(exact_scores).collect(),
            levels: model.outputs.iter().map(|&wire| traced.levels_of_port(wire)).collect(),
        }
    }

    /// Turns what the targets carry into real numbers.
    fn read(&self, mut targets: Vec<Option<Tensor>>) -> BatchOutputs {
        let exact_scores = targets.split_off(self.levels.len()).pop().flatten();
        for (output, &levels) in targets.iter_mut().zip(&self.levels) {
            if let Some(output) = output
                && let Some(levels) = levels
            {
                *output = to_reals(output, levels);
            }
        }
        BatchOutputs { outputs: targets, exact_scores }
    }
}

/// A model that has only its last segment to run, which each batch does on its own.
struct NearlyDone<'a> {
    segment: LastSegment<'a>,
    readout: Readout,
}

impl<'a> NearlyDone<'a> {
    fn new(model: PendingOutputs<'a>, task: Task) -> Result<Self> {
        let readout = Readout::new(&model, task);
        Ok(Self { segment: model.stream.advance_to_last_segment(&readout.targets, model.edits)?, readout })
    }

    fn finish(&self, batch: usize) -> Result<BatchOutputs> {
        Ok(self.readout.read(self.segment.finish(batch)?))
    }
}

/// Runs both models to their ends, and sums how `found` does, against `dense` if there is one.
///
/// Frames of a streaming model are run in closed loop, unless the task is [`Task::NONE`].
pub(super) fn compare(dense: Option<PendingOutputs<'_>>, found: PendingOutputs<'_>, task: Task) -> Result<Tally> {
    let mut tally = Tally::default();
    let count = found.stream.batches.len();
    if count == 0 {
        return Ok(tally);
    }
    let frames: Option<Vec<&Frame>> = found.stream.batches.iter().map(|batch| batch.facts.frame.as_ref()).collect();
    if let Some(frames) = frames.filter(|_| task != Task::NONE) {
        return compare_in_closed_loop(dense.as_ref(), &found, &frames, task);
    }
    let dense = dense.map(|dense| NearlyDone::new(dense, task)).transpose()?;
    let found = NearlyDone::new(found, task)?;
    let of_batch = |index: usize| -> Result<Tally> {
        let expected = dense.as_ref().map(|dense| dense.finish(index)).transpose()?;
        Ok(Tally::of_batch(found.segment.facts(index), task, expected.as_ref(), &found.finish(index)?))
    };
    // The tallies are added in order, so that the sums do not depend on the threads.
    let tallies: Vec<Result<Tally>> = parallel::map(0..count, of_batch);
    for of_one_batch in tallies {
        tally.add(&of_one_batch?);
    }
    Ok(tally)
}

/// Plays the recording of `frames` through both models, each with its own state, and sums how `found` does on them.
fn compare_in_closed_loop(
    dense: Option<&PendingOutputs<'_>>,
    found: &PendingOutputs<'_>,
    frames: &[&Frame],
    task: Task,
) -> Result<Tally> {
    let wanted: BTreeSet<usize> = frames.iter().map(|frame| frame.number).collect();
    let run = |model: &PendingOutputs<'_>| -> Result<HashMap<usize, BatchOutputs>> {
        let readout = Readout::new(model, task);
        let played = play(&model.stream, model.edits, &frames[0].recording, &readout.targets, &wanted)?;
        Ok(played.into_iter().map(|(frame, targets)| (frame, readout.read(targets))).collect())
    };
    let played: Vec<_> = parallel::map([found].into_iter().chain(dense), run).into_iter().collect::<Result<_>>()?;
    let mut tally = Tally::default();
    for (batch, frame) in found.stream.batches.iter().zip(frames) {
        let expected = played.get(1).map(|dense| &dense[&frame.number]);
        tally.add(&Tally::of_batch(&batch.facts, task, expected, &played[0][&frame.number]));
    }
    Ok(tally)
}

/// The outputs of `other` that stand for those of `model`: by their names, or else in order.
pub(super) fn counterparts(model: &TracedModel<'_>, other: &TracedModel<'_>) -> Result<Vec<WireId>> {
    let ours = model.outputs();
    let others = other.outputs();
    let named = |&wire: &WireId| {
        others.iter().copied().find(|&theirs| other.network().name(theirs) == model.network().name(wire))
    };
    match ours.iter().map(named).collect() {
        Some(wires) => Ok(wires),
        None if ours.len() == others.len() => Ok(others),
        None => bail!("the two models have different outputs"),
    }
}

/// Measures `weights` on all the batches, against `dense` if there is one. The batches are for `sampled`, one of the two.
pub(crate) fn evaluate(
    weights: &Weights,
    dense: Option<&Weights>,
    sampled: &Weights,
    batches: &Batches,
) -> Result<Measurement> {
    let model = TracedModel::new(weights);
    let sampled = TracedModel::new(sampled);
    let unedited = Edits::default();
    let mut tally = Tally::default();
    let dense = dense.map(TracedModel::new);
    let stage = weights.options.progress.stage("measuring", batches.all.len());
    // Each group of frames would be played from the start of their recording.
    let are_frames = batches.all.iter().any(|batch| batch.facts.frame.is_some());
    for group in batches.all.chunks(if are_frames { batches.all.len() } else { BATCHES_AT_A_TIME }) {
        let moved = |to: &TracedModel<'_>| -> Result<Vec<Batch>> {
            group.iter().map(|batch| batch.moved(&sampled.traced, &to.traced)).collect()
        };
        let mut reference = None;
        if let Some(dense) = &dense {
            let stream = Stream::new(dense, &moved(dense)?);
            reference = Some(PendingOutputs { stream, edits: &unedited, outputs: counterparts(&model, dense)? });
        }
        let found = PendingOutputs::new(Stream::new(&model, &moved(&model)?), &unedited);
        tally.add(&compare(reference, found, batches.task)?);
        stage.advance(group.len());
    }
    Ok(Measurement::new(&model, &tally))
}
