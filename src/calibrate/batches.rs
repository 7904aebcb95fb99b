//! Cuts a file of samples into batches that a model's inputs accept.

use super::Samples;
use super::split::{Step, fingerprint, overlap, sameness, unseen};
use super::stream::Batch;
use crate::error::{Context, Result, bail};
use crate::graph::{Length, Network, Port, Tensor, Type};
use crate::io::Arrays;
use crate::limits::Limits;
use crate::operators::Item;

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
    arrays: &'a Arrays,
    feeds: Vec<Feed<'a>>,
    steps: usize,
    samples_per_step: usize,
}

impl Batches {
    /// No batch joins more than `largest` steps.
    pub(super) fn new(network: &Network, samples: &Samples, largest: usize, limits: &Limits) -> Result<Self> {
        let mut batches =
            Self { all: Vec::new(), fitted: 0, fitted_samples: 0, measured_samples: 0, warnings: Vec::new() };
        let mut fitted_steps = Vec::new();
        if let Some(arrays) = &samples.fit {
            let feeds = Feeds::new(network, arrays, limits, &mut batches.warnings)?;
            fitted_steps = feeds.fingerprints(&mut batches.warnings);
            let (fitted, held) = samples.split(&fitted_steps);
            batches.fitted_samples = feeds.cut(&fitted, largest, &mut batches.all);
            batches.fitted = batches.all.len();
            batches.measured_samples = feeds.cut(&held, largest, &mut batches.all);
        }
        if let Some(arrays) = &samples.eval {
            let feeds = Feeds::new(network, arrays, limits, &mut batches.warnings)?;
            let measured = unseen(&feeds.fingerprints(&mut batches.warnings), &fitted_steps);
            let [kept, count] = [measured.len(), feeds.steps].map(|steps| steps * feeds.samples_per_step);
            batches.warnings.extend(overlap(kept, count, &arrays.label));
            batches.measured_samples = feeds.cut(&measured, largest, &mut batches.all);
        }
        Ok(batches)
    }
}

impl<'a> Feed<'a> {
    fn new(input: &'a Port, array: usize, tensor: Tensor) -> Option<Self> {
        let shape = &tensor.shape().to_vec()[..];
        // Some exporters write 0 for a free length.
        let fixed = |length: &Length| length.fixed().filter(|&length| length > 0);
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

    fn item(&self, steps: &[usize]) -> Item {
        let steps = if self.steps.is_some() { steps } else { &[0] };
        let mut ty = Type::new(self.tensor.element(), &self.shape);
        if let Some(first) = ty.shape.first_mut() {
            *first *= steps.len();
        }
        let parts: Vec<&[u8]> = steps.iter().map(|&step| self.bytes(step)).collect();
        Item::Tensor(Tensor::from_bytes(ty, &parts.concat()).into())
    }
}

/// An array in its input's type.
fn read(arrays: &Arrays, array: usize, input: &Port, limits: &Limits) -> Result<Tensor> {
    let given = arrays.tensor(array, limits)?;
    let tensor = input.convert(&given).at(arrays.place(array))?;
    if given.element().is_float()
        && let Some(number) = given.reals().into_iter().find(|&number| !(number as f32).is_finite())
    {
        bail!("{}: found {number}, expected finite numbers", arrays.place(array));
    }
    Ok(tensor)
}

impl<'a> Feeds<'a> {
    fn new(network: &'a Network, arrays: &'a Arrays, limits: &Limits, warnings: &mut Vec<String>) -> Result<Self> {
        let feed = |input: &'a Port| {
            let (name, wanted) = (network.name(input.wire), input);
            let Some(array) = arrays.for_input(name, network.inputs.len() == 1) else {
                let (label, found) = (&arrays.label, arrays.listing());
                bail!(
                    "{label} has no array `{name}`; supply that input of the model as {wanted}, with the samples along the first axis (found {found})"
                );
            };
            let shape = arrays.shape(array);
            match Feed::new(input, array, read(arrays, array, input, limits)?) {
                Some(feed) => Ok(feed),
                None => bail!(
                    "{}: found the shape {shape:?}; supply {wanted}, with the samples along the first axis",
                    arrays.place(array)
                ),
            }
        };
        let feeds: Vec<Feed<'a>> = network.inputs.iter().map(feed).collect::<Result<_>>()?;
        let Some(first) = feeds.iter().find(|feed| feed.steps.is_some()).or(feeds.first()) else {
            bail!("the model has no inputs to calibrate with");
        };
        let (steps, samples_per_step) = (first.steps.unwrap_or(1), first.entries);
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
        Ok(Self { arrays, feeds, steps, samples_per_step })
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

    /// Appends `steps` to `batches`, and returns how many samples they are.
    fn cut(&self, steps: &[usize], largest: usize, batches: &mut Vec<Batch>) -> usize {
        let can_join = self.feeds.iter().all(|feed| feed.is_free || feed.steps.is_none());
        for steps in steps.chunks(if can_join { steps.len().div_ceil(BATCHES).max(2).min(largest) } else { 1 }) {
            batches.push(self.feeds.iter().map(|feed| (feed.input.wire, feed.item(steps))).collect());
        }
        steps.len() * self.samples_per_step
    }
}
