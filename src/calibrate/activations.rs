//! The samples of one layer that is not run in a graph: its inputs, as the user recorded them.

use std::borrow::Cow;

use super::reader::{CHUNK, Place, Reader};
use super::samples::Source;
use super::split::{Step, fingerprint, overlap, sameness, unseen};
use super::{RelativeError, Samples};
use crate::error::{Context, Result, bail};
use crate::limits::Limits;
use crate::matrix::{Dense, IndexMap, Layer, LayerInfo, gather_strided};
use crate::model::{Arrangement, NamedArrays};
use crate::prune::{Method, Statistics, product, view};

pub(crate) struct Activations {
    readers: Vec<Reader<'static>>,
    /// In the first reader.
    fitted: Vec<Place>,
    /// In the last.
    measured: Vec<Place>,
}

/// The array under the layer's NAME, or that of its node, its tensor or its module.
pub(super) fn named(arrays: &NamedArrays, info: &LayerInfo) -> Option<usize> {
    let module = info.source.strip_suffix(".weight");
    [&info.name, &info.source]
        .into_iter()
        .chain(&info.tensors)
        .map(String::as_str)
        .chain(module)
        .find_map(|name| arrays.find(name))
}

/// The layer's reader, and its samples.
fn open(
    arrays: &NamedArrays,
    info: &LayerInfo,
    is_only: bool,
    limits: &Limits,
    warnings: &mut Vec<String>,
) -> Result<(Reader<'static>, Vec<Step>)> {
    let cols = info.cols;
    let wanted = match &info.conv {
        Some(conv) => format!("[samples, {}, ...] images", conv.channels * conv.groups),
        None => format!("[samples, {cols}]"),
    };
    let Some(array) = named(arrays, info).or((is_only && arrays.names().len() == 1).then_some(0)) else {
        let label = &arrays.label;
        let name = &info.name;
        let found = arrays.listing();
        bail!(
            "{label} has no array `{name}`; supply the layer's input activations under that name as {wanted}, or add --keep-dense (found {found})"
        );
    };
    let shape = arrays.shape(array);
    let place = arrays.place(array);
    let (arrangement, samples) = match (shape, &info.conv) {
        _ if shape.contains(&0) => bail!("{place} is empty; supply {wanted}"),
        (&[samples, channels, _, ..], Some(conv)) if channels == conv.channels * conv.groups => {
            (Arrangement::Patches(conv.clone()), samples)
        }
        (&[_], None) if shape[0] == cols => (Arrangement::Rows, 1),
        (&[samples, .., last], conv) if last == cols && (conv.is_none() || shape.len() == 2) => {
            (Arrangement::Rows, samples)
        }
        (&[first, samples], _) if first == cols => (Arrangement::Columns, samples),
        _ => bail!("{place}: found the shape {shape:?}; supply {wanted}"),
    };
    if shape == [cols, cols] {
        warnings.push(format!("{place} is square, and is read as a sample to each row"));
    }
    limits.check_memory(&place, 4 * shape.iter().product::<usize>() as u128)?;
    let values: Vec<f32> = arrays.entries(array, 0, shape[0])?;
    let length = values.len() / samples;
    let step = |sample: usize| match arrangement {
        Arrangement::Columns => vec![fingerprint(values[sample..].iter().step_by(samples).map(bytemuck::bytes_of))],
        _ => vec![fingerprint([bytemuck::cast_slice(&values[sample * length..][..length])])],
    };
    let steps: Vec<Step> = (0..samples).map(step).collect();
    warnings.extend(sameness(&steps, &place));
    Ok((Reader::new(vec![(shape.to_vec(), Cow::Owned(values))], &arrangement, cols).at(place)?, steps))
}

/// The places of the samples that are `chosen`, a rising list, among `count`.
fn places_of(reader: &Reader<'_>, chosen: &[usize], count: usize) -> Vec<Place> {
    let per_sample = reader.total() / count;
    reader.places(|(_, vector)| chosen.binary_search(&(vector / per_sample)).is_ok())
}

impl Activations {
    /// If the layer `is_only` in its file, any one array is its own.
    pub fn new(
        samples: &Samples,
        info: &LayerInfo,
        is_only: bool,
        limits: &Limits,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let mut activations = Self { readers: Vec::new(), fitted: Vec::new(), measured: Vec::new() };
        let mut fitted_steps = Vec::new();
        if samples.sampler.is_some() {
            bail!("text needs a model with a graph: an ONNX model, or a folder with a config.json");
        }
        if let Some(arrays) = samples.fit.as_ref().and_then(Source::arrays) {
            let (reader, steps) = open(arrays, info, is_only, limits, warnings)?;
            let (fitted, measured) = samples.split(&steps);
            activations.fitted = places_of(&reader, &fitted, steps.len());
            activations.measured = places_of(&reader, &measured, steps.len());
            activations.readers.push(reader);
            fitted_steps = steps;
        }
        if let Some(arrays) = samples.eval.as_ref().and_then(Source::arrays) {
            let (reader, steps) = open(arrays, info, is_only, limits, warnings)?;
            let measured = unseen(&steps, &fitted_steps);
            warnings.extend(overlap(measured.len(), steps.len(), &arrays.label));
            activations.measured = places_of(&reader, &measured, steps.len());
            activations.readers.push(reader);
        }
        Ok(activations)
    }

    /// `None` if there are no samples to fit.
    pub fn statistics(&self, layer: &Layer, method: Method, limits: &Limits) -> Result<Option<Statistics>> {
        if self.fitted.is_empty() {
            return Ok(None);
        }
        let mut statistics = Statistics::new(layer.matrix.cols(), method, limits)?;
        for places in self.fitted.chunks(CHUNK) {
            statistics.add(&stored_columns(self.readers[0].read(places), layer.col_map.as_ref()), None);
        }
        statistics.check().map(|()| Some(statistics))
    }

    /// The relative error of the product with `pruned`. Both matrices are stored under `col_map`.
    pub fn error(&self, dense: &Dense<f32>, pruned: &Dense<f32>, col_map: Option<&IndexMap>) -> Option<f64> {
        let mut error = RelativeError::default();
        for places in self.measured.chunks(CHUNK) {
            let x = stored_columns(self.readers.last()?.read(places), col_map);
            let [expected, found] = [dense, pruned].map(|matrix| product(view(&x), view(matrix).transpose()));
            error.add(&expected.values, &found.values);
        }
        error.value()
    }
}

fn stored_columns(x: Dense<f32>, col_map: Option<&IndexMap>) -> Dense<f32> {
    let Some(IndexMap(map)) = col_map else { return x };
    let entry = |row: usize, column: usize| x.values[row * x.cols..][..x.cols].get(map[column] as usize).copied();
    gather_strided(x.rows, map.len(), |row, column| entry(row, column).unwrap_or(0.0))
}
