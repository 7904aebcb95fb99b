//! Writes a model's outputs for NumPy.

use std::collections::HashSet;
use std::io::{BufWriter, IntoInnerError, Write};

use super::{PendingFile, npy, npz, write_elements};
use crate::error::{Error, Result};
use crate::graph::{Declared, Element, Tensor};
use crate::matrix::Dtype;

/// Writes a `.npz` file, or a lone tensor as `.npy` if the file is named so. `declared` are the model's own types.
pub(crate) fn write_tensors(mut file: PendingFile, tensors: &[(&str, &Tensor)], declared: &[Declared]) -> Result<()> {
    if file.path().extension().is_some_and(|extension| extension.eq_ignore_ascii_case("npy")) {
        let [(_, only)] = tensors else {
            return Err(Error::option(format!(
                "the model has {} outputs, so name a .npz file after -o",
                tensors.len()
            )));
        };
        write_array(only, declared[0], &mut file)?;
        return file.commit();
    }
    let mut archive = npz::Writer::new(BufWriter::new(&mut file));
    let mut written = HashSet::new();
    for (&(name, tensor), &declared) in tensors.iter().zip(declared) {
        if written.insert(name) {
            write_array(tensor, declared, archive.start(name, tensor.bytes().len() as u64)?)?;
        }
    }
    archive.finish()?.into_inner().map_err(IntoInnerError::into_error)?;
    file.commit()
}

fn write_array(tensor: &Tensor, declared: Declared, out: &mut dyn Write) -> Result<()> {
    match tensor.element() {
        Element::F32 if declared.dtype() == Some(Dtype::F16) => {
            let rounded: Vec<f64> = tensor.reals().into_iter().map(|value| Dtype::F16.round(value)).collect();
            npy::write_header(Dtype::F16, tensor.shape(), out)?;
            return Ok(write_elements(Dtype::F16, &rounded, out)?);
        }
        Element::Bool => npy::write_described_header("|b1", tensor.shape(), out)?,
        element => npy::write_header(element.dtype(), tensor.shape(), out)?,
    }
    Ok(out.write_all(tensor.bytes())?)
}
