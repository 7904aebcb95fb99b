//! The samples of one layer that is not run in a graph: its inputs, as the user recorded them.

use std::borrow::Cow;

use super::RelativeError;
use super::samples::{SampleFile, Samples, array_of_layer};
use super::split::{Unit, fingerprint, overlap_warning, sameness_warning, unseen};
use super::vectors::{CHUNK, RealTensor, VectorPlace, VectorReader};
use crate::error::{Context, Result, bail};
use crate::limits::Limits;
use crate::matrix::{Dense, IndexMap, Layer, LayerInfo, gather_strided};
use crate::model::{NamedArrays, VectorArrangement};
use crate::prune::{Method, Statistics, product, view};

/// One layer's input vectors, divided into those to fit and those to measure on.
pub(crate) struct Activations {
    /// A reader for each file of samples, the calibration file first.
    readers: Vec<VectorReader<'static>>,
    /// The vectors to fit, which are in the first reader.
    fitted: Vec<VectorPlace>,
    /// The vectors to measure on, which are in the last reader.
    measured: Vec<VectorPlace>,
}

/// Opens the layer's array, whose shape says how the vectors lie in it. Also returns each sample's fingerprint.
fn open(
    arrays: &NamedArrays,
    info: &LayerInfo,
    is_only_layer: bool,
    limits: &Limits,
    warnings: &mut Vec<String>,
) -> Result<(VectorReader<'static>, Vec<Unit>)> {
    let cols = info.cols;
    let wanted = match &info.conv {
        Some(conv) => format!("[samples, {}, ...] images", conv.channels * conv.groups),
        None => format!("[samples, {cols}]"),
    };
    let only_array = (is_only_layer && arrays.names().len() == 1).then_some(0);
    let Some(array) = array_of_layer(arrays, info).or(only_array) else {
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
            (VectorArrangement::Patches(conv.clone()), samples)
        }
        (&[_], None) if shape[0] == cols => (VectorArrangement::Rows, 1),
        (&[samples, .., last], conv) if last == cols && (conv.is_none() || shape.len() == 2) => {
            (VectorArrangement::Rows, samples)
        }
        (&[first, samples], _) if first == cols => (VectorArrangement::Columns, samples),
        _ => bail!("{place}: found the shape {shape:?}; supply {wanted}"),
    };
    if shape == [cols, cols] {
        warnings.push(format!("{place} is square, and is read as a sample to each row"));
    }
    limits.check_memory(&place, size_of::<f32>() as u128 * shape.iter().product::<usize>() as u128)?;
    let values: Vec<f32> = arrays.entries(array, 0, shape[0])?;
    let length = values.len() / samples;
    let unit_of = |sample: usize| match arrangement {
        VectorArrangement::Columns => {
            vec![fingerprint(values[sample..].iter().step_by(samples).map(bytemuck::bytes_of))]
        }
        _ => vec![fingerprint([bytemuck::cast_slice(&values[sample * length..][..length])])],
    };
    let units: Vec<Unit> = (0..samples).map(unit_of).collect();
    warnings.extend(sameness_warning(&units, &place));
    let tensor = RealTensor { shape: shape.to_vec(), values: Cow::Owned(values) };
    let reader = VectorReader::new(vec![tensor], &arrangement, cols).at(place)?;
    Ok((reader, units))
}

/// Returns the places of the vectors of the `chosen` samples, which are in rising order, among `count` samples.
fn places_of(reader: &VectorReader<'_>, chosen: &[usize], count: usize) -> Vec<VectorPlace> {
    let per_sample = reader.total() / count;
    reader.places(|(_, vector)| chosen.binary_search(&(vector / per_sample)).is_ok())
}

impl Activations {
    /// Reads the layer's inputs. For a model's only layer, a file's only array will do whatever its name.
    pub fn new(
        samples: &Samples,
        info: &LayerInfo,
        is_only_layer: bool,
        limits: &Limits,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let mut activations = Self { readers: Vec::new(), fitted: Vec::new(), measured: Vec::new() };
        let mut fitted_units = Vec::new();
        if samples.sampler.is_some() {
            bail!("text needs a model with a graph: an ONNX model, or a folder with a config.json");
        }
        if let Some(arrays) = samples.fit.as_ref().and_then(SampleFile::arrays) {
            let (reader, units) = open(arrays, info, is_only_layer, limits, warnings)?;
            let split = samples.split(&units);
            activations.fitted = places_of(&reader, &split.fitted, units.len());
            activations.measured = places_of(&reader, &split.measured, units.len());
            activations.readers.push(reader);
            fitted_units = units;
        }
        if let Some(arrays) = samples.eval.as_ref().and_then(SampleFile::arrays) {
            let (reader, units) = open(arrays, info, is_only_layer, limits, warnings)?;
            let measured = unseen(&units, &fitted_units);
            warnings.extend(overlap_warning(measured.len(), units.len(), &arrays.label));
            activations.measured = places_of(&reader, &measured, units.len());
            activations.readers.push(reader);
        }
        Ok(activations)
    }

    /// Sums what `method` needs to know of the inputs. Returns `None` if there are no samples to fit.
    pub fn statistics(&self, layer: &Layer, method: Method, limits: &Limits) -> Result<Option<Statistics>> {
        if self.fitted.is_empty() {
            return Ok(None);
        }
        let mut statistics = Statistics::new(layer.matrix.cols(), method, limits)?;
        for places in self.fitted.chunks(CHUNK) {
            statistics.add(&stored_columns(self.readers[0].read(places), layer.col_map.as_ref()), None);
        }
        statistics.check()?;
        Ok(Some(statistics))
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

/// Reorders the elements of each vector of `x` as `col_map` has reordered the layer's columns.
fn stored_columns(x: Dense<f32>, col_map: Option<&IndexMap>) -> Dense<f32> {
    let Some(IndexMap(map)) = col_map else { return x };
    let entry = |row: usize, column: usize| x.values[row * x.cols..][..x.cols].get(map[column] as usize).copied();
    gather_strided(x.rows, map.len(), |row, column| entry(row, column).unwrap_or(0.0))
}
