//! Cuts a file of samples into batches that a model's inputs accept.

use std::collections::HashMap;

use super::batch::{Batch, Facts};
use super::metrics::Task;
use super::roles::{tokens_of, usual_input};
use super::samples::{Frozen, Samples, Source};
use super::split::{Step, fingerprint, overlap, sameness, unseen};
use super::stream::Course;
use crate::error::{Context, Result, bail};
use crate::graph::{Length, Network, Port, Tensor, Type};
use crate::limits::Limits;
use crate::matrix::{Element, Levels};
use crate::model::{NamedArrays, Weights};

/// The most samples in one batch.
const LARGEST_BATCH: usize = 64;
/// Enough batches to share among threads. The count must not depend on them.
const BATCHES: usize = 16;

/// The batches to fit, and then those to measure on.
pub(crate) struct Batches {
    pub(super) all: Vec<Batch>,
    pub(super) fitted: usize,
    pub(super) task: Task,
    pub fitted_samples: usize,
    pub measured_samples: usize,
    pub warnings: Vec<String>,
}

/// How one input reads its array.
struct Feed<'a> {
    input: &'a Port,
    array: usize,
    tensor: Tensor,
    /// The shape that one step gives it.
    shape: Vec<usize>,
    /// The entries of the array's first axis that one step takes.
    entries: usize,
    /// How many steps the array holds. `None` is an array that every step gets whole.
    steps: Option<usize>,
    /// Whether steps can be joined along the input's first axis.
    is_free: bool,
}

/// A file, as a number of steps. A step is the least that the model runs on: one sample, or its fixed batch.
struct Feeds<'a> {
    network: &'a Network,
    arrays: &'a NamedArrays,
    /// One for each sample.
    labels: Option<Vec<i64>>,
    /// One for each input that is not frozen.
    feeds: Vec<Feed<'a>>,
    frozen: &'a Frozen,
    steps: usize,
    samples_per_step: usize,
}

impl Samples {
    pub fn batches(&self, weights: &Weights) -> Result<Batches> {
        let course = Course::new(weights);
        let attempt = |largest| {
            let mut batches = Batches::new(weights, &course, self, largest)?;
            let Some(first) = batches.all.first() else { bail!("the text is too short for one sample of this model") };
            let hint = if self.sampler.is_some() { " on text, of which --max-tokens sets the length" } else { "" };
            batches.task = Task::find(&course, first).at(format_args!("{}{hint}", weights.label))?;
            Ok(batches)
        };
        // Many graphs declare a free first axis and then reshape as if it were 1.
        attempt(LARGEST_BATCH).or_else(|_| attempt(1))
    }
}

impl Batches {
    /// No batch joins more than `largest` steps.
    fn new(weights: &Weights, course: &Course<'_>, samples: &Samples, largest: usize) -> Result<Self> {
        let mut warnings = samples.warnings.clone();
        let mut fitted_steps = Vec::new();
        let sampler = || samples.sampler.as_ref().expect("text has a sampler");
        let [fitted, mut measured] = match &samples.fit {
            None => Default::default(),
            Some(Source::Text(text)) => {
                sampler().to_fit(text, weights, &samples.frozen, samples.holds_back(), largest)?
            }
            Some(Source::Arrays(arrays)) => {
                let feeds = Feeds::new(weights, course, arrays, &samples.frozen, &mut warnings)?;
                fitted_steps = feeds.fingerprints(&mut warnings);
                let (fitted, held) = samples.split(&fitted_steps);
                [fitted, held].map(|steps| feeds.cut(&steps, largest))
            }
        };
        match &samples.eval {
            None => {}
            Some(Source::Text(text)) => {
                measured = sampler().to_measure(text, weights, &samples.frozen, samples.fit.is_some(), largest)?;
            }
            Some(Source::Arrays(arrays)) => {
                let feeds = Feeds::new(weights, course, arrays, &samples.frozen, &mut warnings)?;
                let steps = unseen(&feeds.fingerprints(&mut warnings), &fitted_steps);
                let [kept, count] = [steps.len(), feeds.steps].map(|steps| steps * feeds.samples_per_step);
                warnings.extend(overlap(kept, count, &arrays.label));
                measured = feeds.cut(&steps, largest);
            }
        }
        let [fitted_samples, measured_samples] =
            [&fitted, &measured].map(|own| own.iter().map(|batch| batch.facts.samples).sum());
        let task = Task::default();
        Ok(Self {
            fitted: fitted.len(),
            all: [fitted, measured].concat(),
            task,
            fitted_samples,
            measured_samples,
            warnings,
        })
    }
}

impl<'a> Feed<'a> {
    /// `settled` has the free lengths that are no longer free, by name.
    fn new(input: &'a Port, array: usize, tensor: Tensor, settled: &HashMap<&str, usize>) -> Option<Self> {
        let shape = &tensor.shape().to_vec()[..];
        let fixed = |length: &Length| match length {
            Length::Fixed(length) => Some(*length),
            Length::Zero => None,
            Length::Free(name) => settled.get(name.as_str()).copied(),
        };
        let dims = input.lengths.as_ref().map_or(vec![None; shape.len()], |all| all.iter().map(fixed).collect());
        let fits = |shape: &[usize], dims: &[Option<usize>]| {
            shape.len() == dims.len()
                && shape.iter().zip(dims).all(|(&length, dim)| dim.is_none_or(|dim| dim == length))
        };
        let feed = |shape, entries, steps, is_free| Some(Self { input, array, tensor, shape, entries, steps, is_free });
        match (shape.split_first(), dims.split_first()) {
            (Some((0, _)), _) => None,
            (None, None) => feed(Vec::new(), 1, None, false),
            (Some((&count, rest)), _) if fits(rest, &dims) => feed(rest.to_vec(), 1, Some(count), false),
            (Some((&count, rest)), Some((first, others))) if fits(rest, others) && count >= first.unwrap_or(1) => {
                let entries = first.unwrap_or(1);
                let steps = Some(count / entries).filter(|_| *first != Some(count));
                feed([&[entries], rest].concat(), entries, steps, first.is_none())
            }
            _ => None,
        }
    }

    /// The elements of one step.
    fn bytes(&self, step: usize) -> &[u8] {
        let size = Type::new(self.tensor.element(), &self.shape).bytes();
        &self.tensor.bytes()[step * size..][..size]
    }

    fn tensor_of(&self, steps: &[usize]) -> Tensor {
        let steps = if self.steps.is_some() { steps } else { &[0] };
        let mut ty = Type::new(self.tensor.element(), &self.shape);
        if let Some(first) = ty.shape.first_mut() {
            *first *= steps.len();
        }
        let parts: Vec<&[u8]> = steps.iter().map(|&step| self.bytes(step)).collect();
        Tensor::from_bytes(ty, &parts.concat())
    }
}

/// The named free lengths that frozen inputs have, and that the samples of the other inputs must therefore have too.
fn settled_lengths<'a>(network: &'a Network, frozen: &Frozen) -> HashMap<&'a str, usize> {
    let mut settled = HashMap::new();
    for port in &network.inputs {
        let Some(tensor) = frozen.get(network.name(port.wire)) else { continue };
        for (length, &size) in port.lengths.iter().flatten().zip(tensor.shape()) {
            if let Length::Free(name) = length
                && !name.is_empty()
            {
                settled.insert(name.as_str(), size);
            }
        }
    }
    settled
}

/// Refuses NaN. Infinities are refused too unless they may be a mask, which is added to scores before a softmax.
fn check_numbers(tensor: &Tensor, may_be_mask: bool) -> Result<()> {
    if !tensor.element().is_float() {
        return Ok(());
    }
    let is_refused = |number: &f64| number.is_nan() || (!may_be_mask && (*number as f32).is_infinite());
    match tensor.reals().into_iter().find(is_refused) {
        Some(number) => bail!("found {number}, expected finite numbers"),
        None => Ok(()),
    }
}

/// An array in its input's type. Numbers that a quantised input cannot hold as they are get its `levels`.
fn read(
    course: &Course<'_>,
    arrays: &NamedArrays,
    array: usize,
    input: &Port,
    levels: Option<Levels>,
) -> Result<Tensor> {
    let given = arrays.tensor(array, course.limits)?;
    let tensor = match (input.convert(&given), levels) {
        (Err(_), Some(Levels { scale, zero_point })) => {
            let level = |number: f64| f64::from((number as f32 / scale).round_ties_even()) + f64::from(zero_point);
            Tensor::from_reals(
                input.declared.element()?,
                given.shape(),
                &given.reals().into_iter().map(level).collect::<Vec<_>>(),
            )
        }
        (converted, _) => converted.at(arrays.place(array))?,
    };
    let may_be_mask = tensor.element().is_float() && !course.traced.is_read_by_layer(input.wire);
    check_numbers(&given, may_be_mask).at(arrays.place(array))?;
    Ok(tensor)
}

/// The class of each of `count` samples, from a list of them or from one row of flags or scores for each.
fn read_labels(arrays: &NamedArrays, array: usize, count: usize, limits: &Limits) -> Result<Vec<i64>> {
    let labels = arrays.tensor(array, limits)?;
    if labels.shape().first() != Some(&count) || labels.count() == 0 || labels.shape().len() > 2 {
        bail!(
            "{}: found the shape {:?}; supply one class for each of {count} samples",
            arrays.place(array),
            labels.shape()
        );
    }
    let class = |row: &[f64]| match row {
        [class] if class.fract() == 0.0 => Ok(*class as i64),
        [other] => bail!("{}: found {other}; supply the numbers of classes", arrays.place(array)),
        _ => Ok((1..row.len()).fold(0, |best, at| if row[at] > row[best] { at } else { best }) as i64),
    };
    labels.reals().chunks(labels.count() / count).map(class).collect()
}

impl<'a> Feeds<'a> {
    fn new(
        weights: &Weights,
        course: &Course<'a>,
        arrays: &'a NamedArrays,
        frozen: &'a Frozen,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let network = course.network();
        let limits = course.limits;
        let sampled: Vec<&Port> =
            network.inputs.iter().filter(|port| !frozen.contains_key(network.name(port.wire))).collect();
        let settled = settled_lengths(network, frozen);
        // A checkpoint's graph is spc's own, so its users need not know all its inputs.
        let ids = arrays.find("input_ids").filter(|_| weights.has_config());
        let feed = |input: &'a Port| {
            let name = network.name(input.wire);
            let wanted = input;
            if let Some(ids) = ids.filter(|_| arrays.find(name).is_none()) {
                let usual = usual_input(name, input, &arrays.tensor(ids, limits)?);
                if let Some(feed) = usual.and_then(|tensor| Feed::new(input, ids, tensor, &settled)) {
                    return Ok(feed);
                }
            }
            let Some(array) = arrays.for_input(name, sampled.len() == 1) else {
                let label = &arrays.label;
                let found = arrays.listing();
                bail!(
                    "{label} has no array `{name}`; supply that input of the model as {wanted}, with the samples along the first axis (found {found})"
                );
            };
            let shape = arrays.shape(array);
            let is_narrow =
                matches!(input.declared.element(), Ok(Element::I8 | Element::U8 | Element::I16 | Element::U16));
            let levels = course.traced.input_levels(input.wire).filter(|_| is_narrow);
            match Feed::new(input, array, read(course, arrays, array, input, levels)?, &settled) {
                Some(feed) => Ok(feed),
                None => bail!(
                    "{}: found the shape {shape:?}; supply {wanted}, with the samples along the first axis",
                    arrays.place(array)
                ),
            }
        };
        let feeds: Vec<Feed<'a>> = sampled.iter().copied().map(feed).collect::<Result<_>>()?;
        let Some(first) = feeds.iter().find(|feed| feed.steps.is_some()).or(feeds.first()) else {
            bail!("the model has no inputs to calibrate with");
        };
        let steps = first.steps.unwrap_or(1);
        let samples_per_step = first.entries;
        if let Some(other) = feeds.iter().find(|feed| feed.steps.is_some_and(|own| own != steps)) {
            let [a, b] = [first, other]
                .map(|feed| format!("{} of `{}`", arrays.shape(feed.array)[0], network.name(feed.input.wire)));
            bail!("{}: found {a} and {b}; supply as many samples of each input", arrays.label);
        }
        let unused = arrays.shape(first.array).first().map_or(0, |count| count % samples_per_step);
        if unused > 0 {
            warnings.push(format!(
                "the model takes {samples_per_step} samples at a time, so the last {unused} of {} are unused",
                arrays.label
            ));
        }
        // A text model's samples often carry their own tokens as labels, which say nothing of a class.
        let is_by_token =
            |&array: &usize| arrays.shape(array) == arrays.shape(first.array) && arrays.shape(array).len() > 1;
        let labels =
            arrays.find("labels").filter(|array| !is_by_token(array) && feeds.iter().all(|feed| feed.array != *array));
        // An array of that name may be for another task, which is no reason to stop.
        let labels = labels.map(|array| read_labels(arrays, array, steps * samples_per_step + unused, limits));
        let labels =
            labels.and_then(|own| own.map_err(|error| warnings.push(format!("{error}, or get no top-1"))).ok());
        Ok(Self { network, arrays, labels, feeds, frozen, steps, samples_per_step })
    }

    fn fingerprints(&self, warnings: &mut Vec<String>) -> Vec<Step> {
        let of_sample = |step: usize, sample: usize| {
            fingerprint(self.feeds.iter().map(|feed| {
                let bytes = feed.bytes(if feed.steps.is_some() { step } else { 0 });
                let size = bytes.len() / feed.entries;
                if feed.entries == self.samples_per_step { &bytes[sample * size..][..size] } else { bytes }
            }))
        };
        let of_step = |step: usize| (0..self.samples_per_step).map(|sample| of_sample(step, sample)).collect();
        let steps: Vec<Step> = (0..self.steps).map(of_step).collect();
        warnings.extend(sameness(&steps, &self.arrays.label));
        steps
    }

    fn cut(&self, steps: &[usize], largest: usize) -> Vec<Batch> {
        let can_join = largest > 1 && self.feeds.iter().all(|feed| feed.is_free || feed.steps.is_none());
        let joined = self.feeds.iter().filter(|feed| can_join && feed.is_free).map(|feed| feed.input.wire);
        let batch = |steps: &[usize]| {
            let input = |port: &Port| match self.feeds.iter().find(|feed| feed.input.wire == port.wire) {
                Some(feed) => (port.wire, feed.tensor_of(steps)),
                None => (port.wire, self.frozen[self.network.name(port.wire)].clone()),
            };
            let inputs: Vec<_> = self.network.inputs.iter().map(input).collect();
            let of_steps = |all: &Vec<i64>| {
                steps
                    .iter()
                    .flat_map(|step| &all[step * self.samples_per_step..][..self.samples_per_step])
                    .copied()
                    .collect()
            };
            let samples = steps.len() * self.samples_per_step;
            let labels = self.labels.as_ref().map(of_steps);
            let tokens = tokens_of(self.network, &inputs, samples);
            Batch::new(inputs, Facts { samples, labels, tokens, joined: joined.clone().collect() })
        };
        steps.chunks(if can_join { steps.len().div_ceil(BATCHES).max(2).min(largest) } else { 1 }).map(batch).collect()
    }
}
