//! Reads a model's inputs from a file of arrays, and writes its outputs to one.

use std::path::{Path, PathBuf};

use super::TensorFacts;
use crate::calibrate::{InputArray, InputLookup};
use crate::error::{Context, Error, Result, bail};
use crate::graph::{Port, Tensor};
use crate::io::{PendingFile, same_path};
use crate::limits::Limits;
use crate::matrix::Declared;
use crate::model::{NamedArrays, write_tensors};

/// Returns an array for each named port, in the port's type. See [`InputLookup`] for `fills_text_inputs`.
pub(super) fn read_inputs(
    path: Option<&Path>,
    ports: &[(&str, &Port)],
    fills_text_inputs: bool,
    limits: &Limits,
) -> Result<Vec<Tensor>> {
    let Some(path) = path else {
        return match ports.first() {
            Some((name, port)) => {
                Err(Error::option(format!("the model takes `{name}`, {port}; supply it with --input")))
            }
            None => Ok(Vec::new()),
        };
    };
    let arrays = NamedArrays::open(path, limits)?;
    let lookup = InputLookup { arrays: &arrays, input_count: ports.len(), fills_text_inputs, limits };
    ports.iter().map(|&(name, port)| read_input(&lookup, name, port)).collect()
}

fn read_input(lookup: &InputLookup<'_>, name: &str, port: &Port) -> Result<Tensor> {
    let array = match lookup.require(name, port)? {
        InputArray::Given(array) => array,
        InputArray::Filled(tensor) => return Ok(tensor),
    };
    let place = lookup.arrays.place(array);
    let tensor = lookup.arrays.tensor(array, lookup.limits)?;
    if !port.admits(tensor.shape()) {
        bail!("{place}: found the shape {:?}; supply {port}", tensor.shape());
    }
    port.convert(&tensor).at(place)
}

/// Opens the file for the outputs, unless it is one that the command reads.
pub(super) fn create_output(path: &Path, model_files: &[PathBuf], input: Option<&Path>) -> Result<PendingFile> {
    if model_files.iter().map(PathBuf::as_path).chain(input).any(|read| same_path(read, path)) {
        return Err(Error::option(format!("-o {} would replace an input; choose another name", path.display())));
    }
    PendingFile::create(path)
}

/// Writes the results under the outputs' names and types, and describes them.
pub(super) fn deliver(
    outputs: &[(&str, Declared)],
    results: &[Tensor],
    file: Option<PendingFile>,
) -> Result<Vec<TensorFacts>> {
    let (names, declared): (Vec<&str>, Vec<Declared>) = outputs.iter().copied().unzip();
    let named: Vec<_> = names.into_iter().zip(results).collect();
    if let Some(file) = file {
        write_tensors(file, &named, &declared)?;
    }
    let facts = |(name, tensor): &(&str, &Tensor)| TensorFacts {
        name: (*name).to_owned(),
        dtype: tensor.element().to_string(),
        shape: tensor.shape().to_vec(),
    };
    Ok(named.iter().map(facts).collect())
}
