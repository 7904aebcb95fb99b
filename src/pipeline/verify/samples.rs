//! Reads the user's own samples of a whole model's inputs, which `verify` tries besides the seeded ones.

use std::path::Path;

use crate::calibrate::{InputArray, InputLookup};
use crate::error::{Context, Result, bail};
use crate::graph::Tensor;
use crate::io::folder::TensorRecord;
use crate::limits::Limits;
use crate::model::NamedArrays;

/// Returns the model's inputs for each sample. See [`InputLookup`] for `fills_text_inputs`.
pub(super) fn read_samples(
    path: &Path,
    inputs: &[TensorRecord],
    fills_text_inputs: bool,
    limits: &Limits,
) -> Result<Vec<Vec<Tensor>>> {
    let arrays = NamedArrays::open(path, limits)?;
    let lookup = InputLookup { arrays: &arrays, input_count: inputs.len(), fills_text_inputs, limits };
    let by_input: Vec<Vec<Tensor>> = inputs.iter().map(|input| samples_of(input, &lookup)).collect::<Result<_>>()?;
    let count = by_input.iter().map(Vec::len).max().unwrap_or(0);
    for (input, values) in inputs.iter().zip(&by_input) {
        // An input with one value, such as a rate or a state, has it in every sample.
        let found = values.len();
        if found != 1 && found != count {
            bail!("{}: found {found} samples of `{}`, and {count} of another input", arrays.label, input.name);
        }
    }
    let sample = |number: usize| by_input.iter().map(|values| values[number % values.len()].clone()).collect();
    Ok((0..count).map(sample).collect())
}

/// Cuts an input's array into samples. They are stacked along an axis of their own, or joined along the input's first.
fn samples_of(input: &TensorRecord, lookup: &InputLookup<'_>) -> Result<Vec<Tensor>> {
    let arrays = lookup.arrays;
    let port = input.port();
    let name = &input.name;
    let tensor = match lookup.require(name, &port)? {
        InputArray::Given(array) => port.convert(&arrays.tensor(array, lookup.limits)?).at(arrays.place(array))?,
        InputArray::Filled(tensor) => tensor,
    };
    let ty = input.ty();
    if tensor.ty == ty {
        return Ok(vec![tensor]);
    }
    let later_axes = tensor.shape().get(1..);
    let is_stacked = later_axes == Some(&ty.shape);
    let is_joined = later_axes == ty.shape.get(1..) && tensor.count().is_multiple_of(ty.count());
    if tensor.count() == 0 || !(is_stacked || is_joined) {
        bail!(
            "{}: found the shape {:?} for `{name}`; supply {port}, with the samples along the first axis",
            arrays.label,
            tensor.shape()
        );
    }
    Ok(tensor.bytes().chunks(ty.bytes()).map(|bytes| Tensor::from_bytes(ty.clone(), bytes)).collect())
}
