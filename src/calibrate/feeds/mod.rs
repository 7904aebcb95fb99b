//! Matches the arrays in a file of samples, or the images in a folder, with a model's inputs, and cuts them into batches.
//!
//! The file is read as a list of [`Unit`]s. For example, 100 images in an array `[100, 3, 8, 8]` are 100 units for an
//! input `[batch, 3, 8, 8]`, which may be joined into batches of any size. For an input `[4, 3, 8, 8]` they are 25.

mod states;

use std::collections::HashMap;
use std::sync::Arc;

use super::batch::{Batch, BatchFacts, Recording};
use super::images::ImageSet;
use super::inputs::{BoundInputs, Frozen, InputArray, InputLookup};
use super::ports;
use super::roles::tokens_of;
use super::scores::NO_TOP1;
use super::split::{Fingerprint, Unit, fingerprint, sameness_warning};
use super::stream::TracedModel;
use crate::error::{Context, Result, bail};
use crate::graph::{Length, Network, Port, Tensor, Type, WireId};
use crate::limits::Limits;
use crate::matrix::Element;
use crate::model::{LABELS, NamedArrays, Weights};

/// The samples are cut into about this many batches, to share among threads. The count is fixed, so that results do
/// not depend on the number of threads.
const BATCHES: usize = 16;
/// Units are joined only up to this many input elements, which are four photographs. That bounds a batch's activations.
const MOST_BATCH_ELEMENTS: usize = 640 << 10;

/// How one input reads its array.
struct Feed<'a> {
    input: &'a Port,
    tensor: Tensor,
    layout: UnitLayout,
}

/// How an array is cut into units.
struct UnitLayout {
    /// The shape that one unit gives the input.
    shape: Vec<usize>,
    /// The entries of the array's first axis that one unit takes.
    entries: usize,
    /// How many units the array holds. `None` is an array that every unit gets whole.
    units: Option<usize>,
    /// Whether units can be joined along the input's first axis.
    can_join: bool,
}

/// A file of samples, matched with a model's inputs.
pub(super) struct Feeds<'a> {
    network: &'a Network,
    /// How messages name the file.
    pub label: &'a str,
    /// The right class of each sample.
    labels: Option<Vec<i64>>,
    /// A feed for each input that is not frozen, that is, not given one value for all the samples.
    feeds: Vec<Feed<'a>>,
    bound: &'a BoundInputs,
    /// The units as consecutive frames, if the model has a state.
    recording: Option<Arc<Recording>>,
    pub units: usize,
    pub samples_per_unit: usize,
}

impl UnitLayout {
    /// Returns how an array of `shape` supplies `input`, if it can. `settled` comes from [`settled_lengths`].
    fn new(input: &Port, shape: &[usize], settled: &HashMap<&str, usize>) -> Option<Self> {
        let required_size = |length: &Length| match length {
            Length::Fixed(length) => Some(*length),
            Length::Zero => None,
            Length::Free(name) => settled.get(name.as_str()).copied(),
        };
        let required: Vec<Option<usize>> = match &input.lengths {
            Some(lengths) => lengths.iter().map(required_size).collect(),
            None => vec![None; shape.len()],
        };
        let Some((&count, later_axes)) = shape.split_first() else {
            return required.is_empty().then_some(Self { shape: Vec::new(), entries: 1, units: None, can_join: false });
        };
        if count == 0 {
            return None;
        }
        // The samples are stacked along an axis of their own.
        if fits(later_axes, &required) {
            return Some(Self { shape: later_axes.to_vec(), entries: 1, units: Some(count), can_join: false });
        }
        // The samples are joined along the input's first axis.
        let (&first, others) = required.split_first()?;
        let entries = first.unwrap_or(1);
        if !fits(later_axes, others) || count < entries {
            return None;
        }
        let units = count / entries;
        let units = if first == Some(count) { None } else { Some(units) };
        Some(Self { shape: [&[entries], later_axes].concat(), entries, units, can_join: first.is_none() })
    }
}

/// Whether `shape` has as many axes as `required`, and each size that it names.
fn fits(shape: &[usize], required: &[Option<usize>]) -> bool {
    shape.len() == required.len()
        && shape.iter().zip(required).all(|(&size, wanted)| wanted.is_none_or(|wanted| wanted == size))
}

impl<'a> Feed<'a> {
    /// Finds and reads the array of `input`.
    fn open(
        model: &TracedModel<'_>,
        lookup: &InputLookup<'_>,
        input: &'a Port,
        settled: &HashMap<&str, usize>,
    ) -> Result<Self> {
        let arrays = lookup.arrays;
        let name = model.network().name(input.wire);
        match lookup.find(name, input)? {
            Some(InputArray::Given(array)) => {
                let tensor = for_input(model, &arrays.tensor(array, model.limits)?, input).at(arrays.place(array))?;
                let Some(layout) = UnitLayout::new(input, tensor.shape(), settled) else {
                    let place = arrays.place(array);
                    let shape = arrays.shape(array);
                    bail!("{place}: found the shape {shape:?}; supply {input}, with the samples along the first axis");
                };
                return Ok(Self { input, tensor, layout });
            }
            Some(InputArray::Filled(tensor)) => {
                if let Some(layout) = UnitLayout::new(input, tensor.shape(), settled) {
                    return Ok(Self { input, tensor, layout });
                }
            }
            None => {}
        }
        let label = &arrays.label;
        let found = arrays.listing();
        bail!(
            "{label} has no array `{name}`; supply that input of the model as {input}, with the samples along the first axis (found {found})"
        )
    }

    /// Returns how many samples the array has, if they are along its first axis.
    fn samples(&self) -> usize {
        self.tensor.shape().first().copied().unwrap_or(1)
    }

    /// Returns the elements of one unit.
    fn bytes(&self, unit: usize) -> &[u8] {
        let size = Type::new(self.tensor.element(), &self.layout.shape).bytes();
        &self.tensor.bytes()[unit * size..][..size]
    }

    /// Returns the input's value for a batch of `units`.
    fn tensor_of(&self, units: &[usize]) -> Tensor {
        let units = if self.layout.units.is_some() { units } else { &[0] };
        let mut ty = Type::new(self.tensor.element(), &self.layout.shape);
        if let Some(first) = ty.shape.first_mut() {
            *first *= units.len();
        }
        let parts: Vec<&[u8]> = units.iter().map(|&unit| self.bytes(unit)).collect();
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
    let refused = match tensor.element() {
        // Images are many, and need no copy that is twice their size.
        Element::F32 => tensor.values::<f32>().iter().copied().map(f64::from).find(is_refused),
        _ => tensor.reals().into_iter().find(is_refused),
    };
    match refused {
        Some(number) => bail!("found {number}, expected finite numbers"),
        None => Ok(()),
    }
}

/// Converts an array to its input's type, and refuses numbers that are not finite.
fn for_input(model: &TracedModel<'_>, given: &Tensor, input: &Port) -> Result<Tensor> {
    let tensor = ports::from_array(&model.traced, input, given)?;
    let may_be_mask = tensor.element().is_float() && !model.traced.is_read_by_layer(input.wire);
    check_numbers(given, may_be_mask)?;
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
        _ => Ok((1..row.len()).fold(0, |best, index| if row[index] > row[best] { index } else { best }) as i64),
    };
    labels.reals().chunks(labels.count() / count).map(class).collect()
}

impl<'a> Feeds<'a> {
    pub fn of_arrays(
        weights: &Weights,
        model: &TracedModel<'a>,
        arrays: &'a NamedArrays,
        bound: &'a BoundInputs,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let network = model.network();
        let limits = model.limits;
        let sampled = bound.sampled(network);
        let settled = settled_lengths(network, &bound.frozen);
        let lookup =
            InputLookup { arrays, input_count: sampled.len(), fills_text_inputs: weights.has_config(), limits };
        let feeds =
            sampled.into_iter().map(|input| Feed::open(model, &lookup, input, &settled)).collect::<Result<_>>()?;
        let mut feeds = Self::new(network, &arrays.label, feeds, bound, warnings)?;
        if let Some(array) = feeds.find_labels(arrays) {
            match read_labels(arrays, array, leading_feed(&feeds.feeds)?.samples(), limits) {
                Ok(classes) => feeds.labels = Some(classes),
                // An array of that name may be for another task, which is no reason to stop.
                Err(error) => warnings.push(format!("{error}, or get {NO_TOP1}")),
            }
        }
        feeds.add_states(model, Some(arrays))?;
        Ok(feeds)
    }

    pub fn of_images(
        model: &TracedModel<'a>,
        images: &'a ImageSet,
        bound: &'a BoundInputs,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let network = model.network();
        let label = &images.label;
        let input = bound.sampled(network)[0];
        let place = format!("{label}: with the pixels as --image-mean, --image-std or --image-raw make them");
        let tensor = for_input(model, &images.tensor(), input).at(place)?;
        let Some(layout) = UnitLayout::new(input, tensor.shape(), &settled_lengths(network, &bound.frozen)) else {
            bail!("{label}: found {} images, which do not fill the model's input, {input}", tensor.shape()[0]);
        };
        let mut feeds = Self::new(network, label, vec![Feed { input, tensor, layout }], bound, warnings)?;
        feeds.labels.clone_from(&images.labels);
        feeds.add_states(model, None)?;
        Ok(feeds)
    }

    fn new(
        network: &'a Network,
        label: &'a str,
        feeds: Vec<Feed<'a>>,
        bound: &'a BoundInputs,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let first = leading_feed(&feeds)?;
        let units = first.layout.units.unwrap_or(1);
        let samples_per_unit = first.layout.entries;
        if let Some(other) = feeds.iter().find(|feed| feed.layout.units.is_some_and(|count| count != units)) {
            let describe = |feed: &Feed<'_>| format!("{} of `{}`", feed.samples(), network.name(feed.input.wire));
            bail!("{label}: found {} and {}; supply as many samples of each input", describe(first), describe(other));
        }
        let unused = first.samples() % samples_per_unit;
        if unused > 0 {
            warnings.push(format!(
                "the model takes {samples_per_unit} samples at a time, so the last {unused} of {label} are unused"
            ));
        }
        Ok(Self { network, label, labels: None, feeds, bound, recording: None, units, samples_per_unit })
    }

    /// Finds the array of the samples' classes.
    fn find_labels(&self, arrays: &NamedArrays) -> Option<usize> {
        let labels = arrays.find(LABELS)?;
        // A text model's samples often carry their own tokens as labels, which say nothing of a class.
        let shape = arrays.shape(labels);
        let is_by_token = shape == leading_feed(&self.feeds).ok()?.tensor.shape() && shape.len() > 1;
        let is_input = self.feeds.iter().any(|feed| self.network.name(feed.input.wire) == LABELS);
        (!is_by_token && !is_input).then_some(labels)
    }

    /// Returns the fingerprints of each unit's samples, and warns if they are all the same.
    pub fn fingerprints(&self, warnings: &mut Vec<String>) -> Vec<Unit> {
        let of_unit = |unit: usize| (0..self.samples_per_unit).map(|sample| self.fingerprint(unit, sample)).collect();
        let units: Vec<Unit> = (0..self.units).map(of_unit).collect();
        warnings.extend(sameness_warning(&units, self.label));
        units
    }

    fn fingerprint(&self, unit: usize, sample: usize) -> Fingerprint {
        fingerprint(self.feeds.iter().map(|feed| {
            let bytes = feed.bytes(if feed.layout.units.is_some() { unit } else { 0 });
            let size = bytes.len() / feed.layout.entries;
            if feed.layout.entries == self.samples_per_unit { &bytes[sample * size..][..size] } else { bytes }
        }))
    }

    /// Cuts `units` into batches of at most `largest`.
    pub fn cut(&self, units: &[usize], largest: usize) -> Vec<Batch> {
        let can_join = largest > 1 && self.feeds.iter().all(|feed| feed.layout.can_join || feed.layout.units.is_none());
        let unit_elements: usize = self.feeds.iter().map(|feed| feed.layout.shape.iter().product::<usize>()).sum();
        let most_units = (MOST_BATCH_ELEMENTS / unit_elements.max(1)).clamp(1, largest);
        let units_per_batch = if can_join { units.len().div_ceil(BATCHES).max(2).min(most_units) } else { 1 };
        units.chunks(units_per_batch).map(|units| self.batch(units, can_join)).collect()
    }

    /// Returns the value of each of the model's inputs for a batch of `units`.
    fn inputs(&self, units: &[usize]) -> Vec<(WireId, Tensor)> {
        let mut inputs = Vec::new();
        for port in &self.network.inputs {
            let tensor = match self.feeds.iter().find(|feed| feed.input.wire == port.wire) {
                Some(feed) => feed.tensor_of(units),
                None => self.bound.frozen[self.network.name(port.wire)].clone(),
            };
            inputs.push((port.wire, tensor));
        }
        inputs
    }

    fn batch(&self, units: &[usize], can_join: bool) -> Batch {
        let inputs = self.inputs(units);
        let per_unit = self.samples_per_unit;
        let pick_labels =
            |all: &Vec<i64>| units.iter().flat_map(|unit| &all[unit * per_unit..][..per_unit]).copied().collect();
        let joined = self.feeds.iter().filter(|feed| can_join && feed.layout.can_join);
        let samples = units.len() * per_unit;
        let facts = BatchFacts {
            samples,
            labels: self.labels.as_ref().map(pick_labels),
            tokens: tokens_of(self.network, &inputs, samples),
            joined: joined.map(|feed| feed.input.wire).collect(),
            frame: None,
        };
        Batch::new(inputs, facts)
    }
}

/// Returns the feed that says how many units there are, which is the first that is cut into them.
fn leading_feed<'f, 'a>(feeds: &'f [Feed<'a>]) -> Result<&'f Feed<'a>> {
    match feeds.iter().find(|feed| feed.layout.units.is_some()).or(feeds.first()) {
        Some(feed) => Ok(feed),
        None => bail!("the model has no inputs to calibrate with"),
    }
}
