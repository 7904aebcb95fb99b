//! Runs two models to their outputs and compares those, a batch at a time, since a language model's are huge.

use rayon::prelude::*;

use super::batch::Batch;
use super::batches::Batches;
use super::metrics::{Tally, Task};
use super::scores::{Metrics, OutputError};
use super::stream::{Course, Stream};
use crate::error::{Context, Result, bail};
use crate::graph::{Tensor, WireId};
use crate::io::store::Edits;
use crate::matrix::Element;
use crate::model::Weights;

/// When whole models run from their inputs, this many batches are on their way at once.
const BATCHES_AT_A_TIME: usize = 8;
/// An output this wide is over a vocabulary, whatever it is called.
const SMALLEST_VOCABULARY: usize = 8192;

#[derive(Clone, Default)]
pub(crate) struct Measurement {
    /// Each output's name and error, if there are samples to measure on.
    pub outputs: Vec<(String, f64)>,
    pub metrics: Metrics,
    pub warning: Option<String>,
}

impl Measurement {
    pub(super) fn new(course: &Course<'_>, tally: &Tally) -> Self {
        let named = |(wire, error): (WireId, Option<f64>)| Some((course.network().name(wire).to_owned(), error?));
        Self {
            outputs: course.outputs().into_iter().zip(tally.errors()).filter_map(named).collect(),
            metrics: tally.metrics(),
            warning: tally.warning(),
        }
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
pub(super) struct Runner<'a> {
    pub stream: Stream<'a>,
    pub edits: &'a Edits,
    pub outputs: Vec<WireId>,
}

impl<'a> Runner<'a> {
    pub fn new(stream: Stream<'a>, edits: &'a Edits) -> Self {
        Self { outputs: stream.course.outputs(), stream, edits }
    }
}

pub(super) fn compare(dense: Option<Runner<'_>>, found: Runner<'_>, task: Task) -> Result<Tally> {
    let mut tally = Tally::default();
    let count = found.stream.batches.len();
    if count == 0 {
        return Ok(tally);
    }
    let dense = dense.map(|own| own.stream.approach(&own.outputs, own.edits)).transpose()?;
    let found = found.stream.approach(&found.outputs, found.edits)?;
    let of_batch = |index: usize| -> Result<Tally> {
        let expected = dense.as_ref().map(|dense| dense.finish(index)).transpose()?;
        Ok(Tally::of_batch(found.facts(index), task, expected.as_deref(), &found.finish(index)?))
    };
    for own in (0..count).into_par_iter().with_max_len(1).map(of_batch).collect::<Vec<_>>() {
        tally.add(&own?);
    }
    Ok(tally)
}

/// The outputs of `other` that stand for those of `course`: by their names, or else in order.
pub(super) fn counterparts(course: &Course<'_>, other: &Course<'_>) -> Result<Vec<WireId>> {
    let own = course.outputs();
    let others = other.outputs();
    let named = |&wire: &WireId| {
        others.iter().copied().find(|&theirs| other.network().name(theirs) == course.network().name(wire))
    };
    match own.iter().map(named).collect() {
        Some(wires) => Ok(wires),
        None if own.len() == others.len() => Ok(others),
        None => bail!("the two models have different outputs"),
    }
}

/// Measures `model` on all the batches, which are for it, against `dense` if there is one.
pub(crate) fn evaluate(model: &Weights, dense: Option<&Weights>, batches: &Batches) -> Result<Measurement> {
    let course = Course::new(model);
    let unedited = Edits::default();
    let mut tally = Tally::default();
    let dense = dense.map(Course::new);
    let stage = model.options.progress.stage("measuring", batches.all.len());
    for some in batches.all.chunks(BATCHES_AT_A_TIME) {
        let mut reference = None;
        if let Some(dense) = &dense {
            let moved =
                some.iter().map(|batch| batch.moved(course.network(), dense.network())).collect::<Result<Vec<_>>>()?;
            let stream = Stream::new(dense, &moved);
            reference = Some(Runner { stream, edits: &unedited, outputs: counterparts(&course, dense)? });
        }
        tally.add(&compare(reference, Runner::new(Stream::new(&course, some), &unedited), batches.task)?);
        stage.advance(some.len());
    }
    Ok(Measurement::new(&course, &tally))
}

impl Task {
    /// Runs one batch through the whole model, so that a fault shows before the long work.
    pub(super) fn find(course: &Course<'_>, batch: &Batch) -> Result<Self> {
        let wires = course.outputs();
        let unedited = Edits::default();
        let named = wires.iter().position(|&wire| course.network().name(wire).contains("logit"));
        let output = named.unwrap_or(0);
        let run = |batch: Batch| -> Result<Option<Tensor>> {
            let outputs = Stream::new(course, &[batch]).approach(&wires, &unedited)?.finish(0)?;
            Ok(outputs.into_iter().nth(output).flatten().filter(|own| own.element() == Element::F32))
        };
        let scores = run(batch.clone())?;
        let width = scores.as_ref().and_then(|own| own.shape().last().copied()).unwrap_or(0);
        let mut task =
            Self { output, has_scores: named.is_some() || width >= SMALLEST_VOCABULARY, is_language_model: false };

        // A language model's first scores do not depend on the second token.
        let Some((tokens, scores)) = batch.facts.tokens.as_ref().zip(scores).filter(|_| task.has_scores) else {
            return Ok(task);
        };
        let Some((wire, ids)) = tokens.ids.as_ref().filter(|(_, ids)| ids.iter().all(|&id| id < width as i64)) else {
            return Ok(task);
        };
        let first = tokens.is_real[..tokens.length].windows(2).position(|pair| pair == [true; 2]);
        let Some(first) = first.filter(|_| scores.count() == ids.len() * width) else { return Ok(task) };
        let mut changed = batch.clone();
        let mut ids = ids.clone();
        ids[first + 1] = i64::from(ids[first + 1] == 0);
        let given = batch.tensor(*wire).expect("the tokens are an input");
        changed.items.extend(
            Batch::new([(*wire, Tensor::from_integers(given.element(), given.shape(), &ids))], Default::default())
                .items,
        );
        let of_first = |own: &Tensor| own.values::<f32>().get(first * width..(first + 1) * width).map(<[f32]>::to_vec);
        let before = of_first(&scores).unwrap_or_default();
        let after = run(changed).at("with a token changed")?;
        let size = before.iter().fold(0.0f32, |size, score| size.max(score.abs()));
        let is_same = |after: Vec<f32>| before.iter().zip(after).all(|(a, b)| (a - b).abs() <= 1e-4 * size);
        // A model that finds its scales as it runs lets every token move every other a little, so it is known by its cache.
        let has_cache = super::roles::roles(course.network()).contains(&Some(super::roles::Role::Cache));
        task.is_language_model = has_cache || after.as_ref().and_then(of_first).is_some_and(is_same);
        Ok(task)
    }
}
