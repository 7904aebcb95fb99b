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

pub(crate) struct Exporter<'a> {
    format: FileFormat,
    out: Out<'a>,
    options: &'a ReadOptions,
    beside: Vec<PendingFile>,
}

enum Out<'a> {
    Plain(Sink<'a>),
    Zip(Box<npz::NpzWriter<Sink<'a>>>),
    Sparse(Box<scipy::Writer<'a, Sink<'a>>>),
}

/// The type of a dense export, which holds the source's values exactly.
fn dense_type(info: &LayerInfo) -> Dtype {
    if info.dtype.is_some_and(Dtype::fits_f32) { Dtype::F32 } else { Dtype::F64 }
}

impl<'a> Exporter<'a> {
    /// `layers` are those that will be appended. If they are all the matrices of `original`, its other arrays are kept.
    pub fn new(
        format: FileFormat,
        mut sink: Sink<'a>,
        layers: &[&LayerInfo],
        original: Option<&'a scipy::Archive>,
        options: &'a ReadOptions,
    ) -> Result<Self> {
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
                let matrices = layers.iter().map(|info| (info.name.as_str(), dense_type(info), [info.rows, info.cols]));
                safetensors::start_matrices(matrices, &mut sink)?;
            }
            FileFormat::Npz => {}
            FileFormat::Onnx => {
                return Err(Error::option(
                    "a .onnx file needs a graph, so it can only be a whole ONNX model written back",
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
            FileFormat::Npz => Out::Zip(Box::new(npz::NpzWriter::new(sink))),
            FileFormat::Scipy => Out::Sparse(Box::new(scipy::Writer::new(sink, original)?)),
            _ => Out::Plain(sink),
        };
        Ok(Self { format, out, options, beside: Vec::new() })
    }

    pub fn append(&mut self, layer: Layer) -> Result<()> {
        let sink = match &mut self.out {
            Out::Plain(sink) => sink,
            Out::Sparse(archive) => {
                let source = if matches!(layer.matrix, Matrix::F32(_)) { Some(Dtype::F32) } else { layer.info.dtype };
                return archive.append(&layer.into_logical().into_sparse(), source, &self.options.limits);
            }
            Out::Zip(archive) => {
                let size = (layer.info.rows as u64 * layer.info.cols as u64).saturating_mul(8);
                let name = layer.info.name.clone();
                return write_dense(layer, FileFormat::Npy, self.options, archive.start(&name, size)?);
            }
        };
        match self.format {
            FileFormat::Spc => {
                let mut out = BufWriter::new(sink);
                Ok(container::write_layer(&layer, &mut out).and_then(|()| out.flush())?)
            }
            FileFormat::Mtx => {
                let layer = layer.with_alpha_folded();
                let maps =
                    sink.path().filter(|_| layer.has_maps()).map(|path| mtx::stage_maps(&layer, path)).transpose()?;
                let (comment, files) = maps.unzip();
                self.beside = files.unwrap_or_default();
                let name = layer.info.name.clone();
                let progress = &self.options.progress;
                let matrix = if comment.is_some() { layer.matrix } else { layer.into_logical() };
                Ok(mtx::write(&matrix, &name, comment.as_deref(), progress, sink)?)
            }
            FileFormat::Smtx => smtx::write(&layer.into_logical().into_sparse(), sink),
            format => write_dense(layer, format, self.options, sink),
        }
    }

    /// Returns the sink, and the files that go beside it.
    pub fn finish(self) -> Result<(Sink<'a>, Vec<PendingFile>)> {
        let mut sink = match self.out {
            Out::Plain(sink) => sink,
            Out::Zip(archive) => archive.finish()?,
            Out::Sparse(archive) => archive.finish()?,
        };
        if self.format == FileFormat::Spc {
            container::write_end(&mut sink)?;
        }
        Ok((sink, self.beside))
    }
}

fn write_dense(layer: Layer, format: FileFormat, options: &ReadOptions, out: &mut dyn Write) -> Result<()> {
    let info = layer.info.clone();
    let dtype = dense_type(&layer.info);
    let shape = [info.rows, info.cols];
    options
        .limits
        .check_memory(&format!("{} as a dense array", info.name), 8 * info.rows as u128 * info.cols as u128)?;
    let matrix = layer.into_logical();
    matrix.require_within(dtype, 1.0)?;
    match format {
        FileFormat::Npy => npy::write_header(dtype, &shape, out)?,
        FileFormat::Pb => out.write_all(&onnx::tensor_header(&info.name, dtype, &shape))?,
        _ => {}
    }
    Ok(match matrix {
        Matrix::F32(Dense { values, .. }) => write_elements(dtype, &values, out),
        Matrix::F64(Dense { values, .. }) => write_elements(dtype, &values, out),
        Matrix::Sparse(sparse) => write_elements(dtype, &sparse.to_dense::<f64>().values, out),
    }?)
}
