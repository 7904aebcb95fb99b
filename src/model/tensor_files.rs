//! Writes what `spc run` computed, a layer's product or a model's outputs, in the format that the file's name says.

use std::collections::HashSet;
use std::io::{BufWriter, IntoInnerError, Write};

use crate::error::{Error, Result};
use crate::graph::Tensor;
use crate::io::export::Exporter;
use crate::io::sink::Sink;
use crate::io::{FileFormat, PendingFile, ReadOptions, npy, npz, write_elements};
use crate::limits::Limits;
use crate::matrix::{Declared, Dense, Dtype, Element, Layer, LayerInfo, Matrix};

/// How the operand of a product was given, which its result keeps where the format can.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OperandForm {
    /// An array with one axis. Most formats make it one column.
    Vector,
    Dense,
    Sparse,
}

/// Writes a layer's product `y`, by default as `.npy`.
///
/// Returns the file, which is still to be committed.
pub(crate) fn write_product(
    file: PendingFile,
    y: Matrix,
    dtype: Dtype,
    form: OperandForm,
    limits: &Limits,
) -> Result<Option<PendingFile>> {
    let format = match FileFormat::of_path(file.path())? {
        Some(FileFormat::Npz) if form == OperandForm::Sparse => FileFormat::Scipy,
        named => named.unwrap_or(FileFormat::Npy),
    };
    let mut sink = Sink::of_file(file);
    if format == FileFormat::Npy {
        let shape = if form == OperandForm::Vector { vec![y.rows()] } else { vec![y.rows(), y.cols()] };
        write_npy(&y, dtype, &shape, limits, &mut sink)?;
        return Ok(sink.finish()?);
    }
    let plain = LayerInfo::matrix("y", y.rows(), y.cols());
    let info = LayerInfo { name: "y".to_owned(), dtype: Some(dtype), lone: true, ..plain };
    let options = ReadOptions { limits: *limits, ..ReadOptions::default() };
    let mut exporter = Exporter::new(format, sink, &[&info], None, &options)?;
    exporter.append(Layer::new(info, y))?;
    let (sink, _no_side_files) = exporter.finish()?;
    Ok(sink.finish()?)
}

/// Writes a matrix with all its zeros, as an array of this `shape`.
fn write_npy(y: &Matrix, dtype: Dtype, shape: &[usize], limits: &Limits, sink: &mut Sink<'_>) -> Result<()> {
    let mut out = BufWriter::new(sink);
    npy::write_header(dtype, shape, &mut out)?;
    match y {
        Matrix::F32(Dense { values, .. }) => write_elements(dtype, values, &mut out)?,
        Matrix::F64(Dense { values, .. }) => write_elements(dtype, values, &mut out)?,
        Matrix::Sparse(y) => {
            let file_bytes = y.rows as u128 * y.cols as u128 * dtype.size() as u128;
            let row_bytes = y.cols as u128 * size_of::<f64>() as u128;
            limits.check_memory("y with its zeros, which -o writes,", file_bytes.max(row_bytes))?;
            let mut values = vec![0.0; y.cols];
            for row in y.every_row() {
                values.fill(0.0);
                for (column, value) in row.entries() {
                    values[column] = value;
                }
                write_elements(dtype, &values, &mut out)?;
            }
        }
    }
    Ok(out.flush()?)
}

/// Writes a model's outputs, by default as `.npz`. `declared` are the model's own types.
pub(crate) fn write_tensors(file: PendingFile, tensors: &[(&str, &Tensor)], declared: &[Declared]) -> Result<()> {
    let format = FileFormat::of_path(file.path())?.unwrap_or(FileFormat::Npz);
    let mut sink = Sink::of_file(file);
    match (format, tensors) {
        (FileFormat::Npy, [(_, only)]) => write_array(only, declared[0], &mut sink)?,
        (FileFormat::Npy, _) => {
            let count = tensors.len();
            return Err(Error::option(format!("the model has {count} outputs, so name a .npz file after -o")));
        }
        (FileFormat::Npz, _) => {
            let mut archive = npz::NpzWriter::new(BufWriter::new(&mut sink));
            // A model may list an output twice, but an archive has each name once.
            let mut written = HashSet::new();
            for (&(name, tensor), &declared) in tensors.iter().zip(declared) {
                if written.insert(name) {
                    write_array(tensor, declared, archive.start(name, tensor.bytes().len() as u64)?)?;
                }
            }
            archive.finish()?.into_inner().map_err(IntoInnerError::into_error)?;
        }
        _ => return Err(Error::option(format!("a model's outputs are written as .npz or .npy, not as .{format}"))),
    }
    if let Some(file) = sink.finish()? {
        file.commit()?;
    }
    Ok(())
}

/// Writes a tensor as `.npy`. One that the model declares as f16 was computed as f32, and is rounded here.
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
