//! Writes layers, one after another, in a format of the user's choice.
//!
//! Only `.spc` holds everything. The others get each layer's M x K matrix with its alpha folded in,
//! and all but Matrix Market, which has its maps beside it, get the maps folded in too.

use std::io::{BufWriter, Write};

use super::sink::Sink;
use super::{
    FileFormat, PendingFile, ReadOptions, container, mtx, npy, npz, onnx, safetensors, scipy, smtx, write_elements,
};
use crate::error::{Error, Result};
use crate::matrix::{Dense, Dtype, Layer, LayerInfo, Matrix};

/// A file that layers are being appended to.
pub(crate) struct Exporter<'a> {
    format: FileFormat,
    out: ExportOutput<'a>,
    options: &'a ReadOptions,
    /// The index maps that go beside a Matrix Market file.
    beside: Vec<PendingFile>,
}

/// The sink, inside the writer of an archive if the format is one.
enum ExportOutput<'a> {
    Plain(Sink<'a>),
    Zip(Box<npz::NpzWriter<Sink<'a>>>),
    Sparse(Box<scipy::SparseWriter<'a, Sink<'a>>>),
}

/// The type of a dense export, which holds the source's values exactly.
fn dense_type(info: &LayerInfo) -> Dtype {
    if info.dtype.is_some_and(Dtype::fits_f32) { Dtype::F32 } else { Dtype::F64 }
}

impl<'a> Exporter<'a> {
    /// Starts the file. `layers` are those that will be appended.
    ///
    /// If they are all the matrices of `original`, its other arrays are kept.
    pub fn new(
        format: FileFormat,
        mut sink: Sink<'a>,
        layers: &[&LayerInfo],
        original: Option<&'a scipy::Archive>,
        options: &'a ReadOptions,
    ) -> Result<Self> {
        // These formats hold several layers, of which a later one may fail after the first were written.
        if matches!(format, FileFormat::Spc | FileFormat::Safetensors | FileFormat::Npz | FileFormat::Scipy) {
            sink = sink.all_or_nothing()?;
        }
        match format {
            FileFormat::Spc => container::write_header(layers, &mut sink)?,
            FileFormat::Safetensors if layers.iter().any(|info| info.name == safetensors::METADATA) => {
                return Err(Error::option(format!(
                    "safetensors reserves the name {}; add --prefix",
                    safetensors::METADATA
                )));
            }
            FileFormat::Safetensors => {
                safetensors::start_matrices(layers, dense_type, &mut sink)?;
            }
            FileFormat::Npz => {}
            FileFormat::Onnx => {
                return Err(Error::option(
                    "a .onnx file needs a graph, so it can only be a whole ONNX model written back",
                ));
            }
            FileFormat::Tflite => {
                return Err(Error::option(
                    "a .tflite file needs a graph, so it can only be a whole TFLite model written back",
                ));
            }
            _ if layers.len() == 1 || original.is_some() => {}
            _ => {
                return Err(Error::option(format!(
                    "a .{format} file holds one matrix, not {}; choose one with --layer",
                    layers.len()
                )));
            }
        }
        let out = match format {
            FileFormat::Npz => ExportOutput::Zip(Box::new(npz::NpzWriter::new(sink))),
            FileFormat::Scipy => ExportOutput::Sparse(Box::new(scipy::SparseWriter::new(sink, original)?)),
            _ => ExportOutput::Plain(sink),
        };
        Ok(Self { format, out, options, beside: Vec::new() })
    }

    pub fn append(&mut self, layer: Layer) -> Result<()> {
        let sink = match &mut self.out {
            ExportOutput::Plain(sink) => sink,
            ExportOutput::Sparse(archive) => {
                let source = if matches!(layer.matrix, Matrix::F32(_)) { Some(Dtype::F32) } else { layer.info.dtype };
                return archive.append(&layer.into_logical().into_sparse(), source, &self.options.limits);
            }
            ExportOutput::Zip(archive) => {
                let size = (layer.info.rows as u64 * layer.info.cols as u64).saturating_mul(size_of::<f64>() as u64);
                let name = layer.info.name.clone();
                return write_dense(layer, FileFormat::Npy, self.options, archive.start(&name, size)?);
            }
        };
        match self.format {
            FileFormat::Spc => {
                let mut out = BufWriter::new(sink);
                container::write_layer(&layer, &mut out)?;
                Ok(out.flush()?)
            }
            FileFormat::Mtx => {
                self.beside = write_matrix_market(layer, self.options, sink)?;
                Ok(())
            }
            FileFormat::Smtx => smtx::write(&layer.into_logical().into_sparse(), sink),
            format => write_dense(layer, format, self.options, sink),
        }
    }

    /// Returns the sink, and the files that go beside it.
    pub fn finish(self) -> Result<(Sink<'a>, Vec<PendingFile>)> {
        let mut sink = match self.out {
            ExportOutput::Plain(sink) => sink,
            ExportOutput::Zip(archive) => archive.finish()?,
            ExportOutput::Sparse(archive) => archive.finish()?,
        };
        if self.format == FileFormat::Spc {
            container::write_end(&mut sink)?;
        }
        Ok((sink, self.beside))
    }
}

/// Writes a layer as Matrix Market, and returns the files of its index maps. A stream gets the maps folded in.
fn write_matrix_market(layer: Layer, options: &ReadOptions, sink: &mut Sink<'_>) -> Result<Vec<PendingFile>> {
    let layer = layer.with_alpha_folded();
    let name = layer.info.name.clone();
    match sink.path() {
        Some(path) if layer.has_maps() => {
            let (comment, maps) = mtx::stage_maps(&layer, path)?;
            mtx::write(&layer.matrix, &name, Some(&comment), &options.progress, sink)?;
            Ok(maps)
        }
        _ => {
            mtx::write(&layer.into_logical(), &name, None, &options.progress, sink)?;
            Ok(Vec::new())
        }
    }
}

/// Writes every element of a layer, after the header that `format` has for one array.
fn write_dense(layer: Layer, format: FileFormat, options: &ReadOptions, out: &mut dyn Write) -> Result<()> {
    let info = layer.info.clone();
    let dtype = dense_type(&layer.info);
    let shape = [info.rows, info.cols];
    let bytes = size_of::<f64>() as u128 * info.rows as u128 * info.cols as u128;
    options.limits.check_memory(&format!("{} as a dense array", info.name), bytes)?;
    let matrix = layer.into_logical();
    matrix.require_within(dtype, 1.0)?;
    match format {
        FileFormat::Npy => npy::write_header(dtype, &shape, out)?,
        FileFormat::Pb => out.write_all(&onnx::tensor_header(&info.name, dtype, &shape))?,
        _ => {}
    }
    match matrix {
        Matrix::F32(Dense { values, .. }) => write_elements(dtype, &values, out)?,
        Matrix::F64(Dense { values, .. }) => write_elements(dtype, &values, out)?,
        Matrix::Sparse(sparse) => write_elements(dtype, &sparse.to_dense::<f64>().values, out)?,
    }
    Ok(())
}
