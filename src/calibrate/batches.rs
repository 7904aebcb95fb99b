//! Cuts a file of samples into batches that a model's inputs accept.

use std::sync::Arc;

use rten::Value;
use rten_tensor::Tensor;

use super::stream::Batch;
use super::{Samples, held_back};
use crate::error::{Result, bail};
use crate::io::{Arrays, Input, Network};
use crate::limits::Limits;
use crate::matrix::Dtype;

/// Enough batches to share among threads. The count must not depend on them.
const BATCHES: usize = 16;

/// The batches to fit, and then those to measure on.
pub(crate) struct Batches {
    pub(super) all: Vec<Batch>,
    pub(super) fitted: usize,
    pub fitted_samples: usize,
    pub measured_samples: usize,
    pub warnings: Vec<String>,
}

/// How one input reads its array.
struct Feed<'a> {
    input: &'a Input,
    array: usize,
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
    arrays: &'a Arrays,
    feeds: Vec<Feed<'a>>,
    steps: usize,
    samples_per_step: usize,
}

impl Batches {
    /// No batch joins more than `largest` steps.
    pub(super) fn new(network: &Network<'_>, samples: &Samples, largest: usize, limits: &Limits) -> Result<Self> {
        let mut batches =
            Self { all: Vec::new(), fitted: 0, fitted_samples: 0, measured_samples: 0, warnings: Vec::new() };
        if let Some(arrays) = &samples.fit {
            let feeds = Feeds::new(network, arrays, limits, &mut batches.warnings)?;
            let is_held = if samples.holds_back() { held_back(feeds.steps) } else { vec![false; feeds.steps] };
            let (held, fitted): (Vec<usize>, Vec<usize>) = (0..feeds.steps).partition(|&step| is_held[step]);
            batches.fitted_samples = feeds.cut(&fitted, largest, &mut batches.all)?;
            batches.fitted = batches.all.len();
            batches.measured_samples = feeds.cut(&held, largest, &mut batches.all)?;
        }
        if let Some(arrays) = &samples.eval {
            let feeds = Feeds::new(network, arrays, limits, &mut batches.warnings)?;
            batches.measured_samples = feeds.cut(&Vec::from_iter(0..feeds.steps), largest, &mut batches.all)?;
        }
        Ok(batches)
    }
}

/// An input as a message asks for it: `f32 of shape [?, 3, 32, 32]`.
fn describe(input: &Input) -> String {
    let kind = input.dtype.map_or("bool", Dtype::name);
    let Some(dims) = &input.dims else { return kind.to_owned() };
    let dims: Vec<String> = dims.iter().map(|dim| dim.map_or("?".to_owned(), |length| length.to_string())).collect();
    format!("{kind} of shape [{}]", dims.join(", "))
}

impl<'a> Feed<'a> {
    fn new(input: &'a Input, array: usize, shape: &[usize]) -> Option<Self> {
        let dims = input.dims.clone().unwrap_or_else(|| vec![None; shape.len()]);
        let fits = |shape: &[usize], dims: &[Option<usize>]| {
            shape.len() == dims.len()
                && shape.iter().zip(dims).all(|(&length, dim)| dim.is_none_or(|dim| dim == length))
        };
        let feed = |shape, entries, steps, is_free| Some(Self { input, array, shape, entries, steps, is_free });
        match (shape.split_first(), dims.split_first()) {
            _ if shape.contains(&0) => None,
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

    fn value(&self, arrays: &Arrays, steps: &[usize]) -> Result<Value> {
        let (mut shape, mut numbers) = (self.shape.clone(), Vec::new());
        let steps = if self.steps.is_some() { steps } else { &[0] };
        for run in steps.chunk_by(|a, b| a + 1 == *b) {
            numbers.extend(arrays.entries::<f64>(self.array, run[0] * self.entries, run.len() * self.entries)?);
        }
        shape.iter_mut().take(1).for_each(|first| *first *= steps.len());
        fn whole<T: TryFrom<i64>>(shape: &[usize], numbers: &[f64]) -> Result<Tensor<T>, f64> {
            let convert =
                |&number: &f64| T::try_from(number as i64).ok().filter(|_| number.fract() == 0.0).ok_or(number);
            Ok(Tensor::from_data(shape, numbers.iter().map(convert).collect::<Result<Vec<T>, f64>>()?))
        }
        let value = match self.input.dtype {
            Some(dtype) if dtype.is_float() => {
                Ok(Tensor::from_data(&shape, numbers.iter().map(|&number| number as f32).collect::<Vec<_>>()).into())
            }
            Some(Dtype::I8) => whole::<i8>(&shape, &numbers).map(Value::from),
            Some(Dtype::U8) => whole::<u8>(&shape, &numbers).map(Value::from),
            _ => whole::<i32>(&shape, &numbers).map(Value::from),
        };
        value.or_else(|number| {
            bail!(
                "{}: found {number}, but the model takes {}, of at most 32 bits",
                arrays.place(self.array),
                describe(self.input)
            )
        })
    }
}

impl<'a> Feeds<'a> {
    fn new(network: &Network<'a>, arrays: &'a Arrays, limits: &Limits, warnings: &mut Vec<String>) -> Result<Self> {
        let feed = |input: &'a Input| {
            let (name, wanted) = (network.name(input.value), describe(input));
            let unnamed = || arrays.find("").filter(|_| network.inputs().count() == 1);
            let Some(array) = arrays.find(name).or_else(unnamed) else {
                let (label, found) = (&arrays.label, arrays.listing());
                bail!(
                    "{label} has no array `{name}`; supply that input of the model as {wanted}, with the samples along the first axis (found {found})"
                );
            };
            let shape = arrays.shape(array);
            limits.check_memory(&arrays.place(array), 8 * shape.iter().product::<usize>() as u128)?;
            match Feed::new(input, array, shape) {
                Some(feed) => Ok(feed),
                None => bail!(
                    "{}: found the shape {shape:?}; supply {wanted}, with the samples along the first axis",
                    arrays.place(array)
                ),
            }
        };
        let feeds: Vec<Feed<'a>> = network.inputs().map(feed).collect::<Result<_>>()?;
        let Some(first) = feeds.iter().find(|feed| feed.steps.is_some()).or(feeds.first()) else {
            bail!("the model has no inputs to calibrate with");
        };
        let (steps, samples_per_step) = (first.steps.unwrap_or(1), first.entries);
        if let Some(other) = feeds.iter().find(|feed| feed.steps.is_some_and(|own| own != steps)) {
            let [a, b] = [first, other]
                .map(|feed| format!("{} of `{}`", arrays.shape(feed.array)[0], network.name(feed.input.value)));
            bail!("{}: found {a} and {b}; supply as many samples of each input", arrays.label);
        }
        let unused = arrays.shape(first.array).first().map_or(0, |count| count % samples_per_step);
        if unused > 0 {
            warnings.push(format!(
                "the model takes {samples_per_step} samples at a time, so the last {unused} of {} are unused",
                arrays.label
            ));
        }
        Ok(Self { arrays, feeds, steps, samples_per_step })
    }

    /// Appends `steps` to `batches`, and returns how many samples they are.
    fn cut(&self, steps: &[usize], largest: usize, batches: &mut Vec<Batch>) -> Result<usize> {
        let can_join = self.feeds.iter().all(|feed| feed.is_free || feed.steps.is_none());
        for steps in steps.chunks(if can_join { steps.len().div_ceil(BATCHES).max(2).min(largest) } else { 1 }) {
            let entry = |feed: &Feed<'_>| Ok((feed.input.value, Arc::new(feed.value(self.arrays, steps)?)));
            batches.push(self.feeds.iter().map(entry).collect::<Result<_>>()?);
        }
        Ok(steps.len() * self.samples_per_step)
    }
}
