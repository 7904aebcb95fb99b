//! `spc_NAME_conv`: a Conv over a whole image, channels first.
//!
//! Outputs are numbered along the rows of the image and taken a *strip* at a time. The strip's patches are
//! copied to the workspace (im2col), where they stay in cache, and the layer's own kernel multiplies them.
//! A depthwise Conv would use each copy once, so it reads the image directly. The code is part of `NAME.S`,
//! so that file still links alone.

mod declare;
mod frame;
mod geometry;
mod registers;
mod scalar;
mod vector;
mod vector_depthwise;

pub(super) use declare::{declarations, whole_conv_functions};
pub(super) use frame::{Generator, Unit};
pub(crate) use geometry::{Axis, Geometry, PadBefore};
pub(super) use vector::LMUL;

use super::Interface;
use crate::error::Result;
use crate::io::{Fields, StagedFiles, blob_name};
use crate::matrix::{Dtype, Layer, Sparse};

/// The key of a layer's `encoding` that names its method. A layer without it has no `spc_NAME_conv`.
pub(crate) const CONV_KEY: &str = "conv_entry";
const WORKSPACE_KEY: &str = "conv_workspace_bytes";

pub(crate) struct Plan {
    pub geometry: Geometry,
    /// If it is depthwise: for each output its bias, then a weight for each tap.
    pub taps: Option<Vec<f32>>,
    pub has_bias: bool,
}

impl Plan {
    /// `None` if the layer gets no `spc_NAME_conv`. An integer one leaves the bias, which is a float, to its caller.
    pub fn new(layer: &Layer<Sparse>) -> Option<Self> {
        let geometry = Geometry::of(&layer.info)?.ok()?;
        let bias = layer.bias.as_deref().filter(|_| layer.scales.is_none());
        let taps = layer.info.is_depthwise().then(|| depthwise_taps(layer, &geometry, bias)).flatten();
        Some(Self { geometry, taps, has_bias: bias.is_some() })
    }

    /// f32, or i32 for an integer kernel.
    pub(super) fn taps_dtype(layer: &Layer<Sparse>) -> Dtype {
        if layer.scales.is_some() { Dtype::I32 } else { Dtype::F32 }
    }

    /// Adds what the manifest says of it, and writes the array `taps` if there is one.
    pub(super) fn record(
        &self,
        layer: &Layer<Sparse>,
        interface: &Interface,
        encoding: &mut Fields,
        stats: &mut Fields,
        files: &mut StagedFiles<'_>,
    ) -> Result<()> {
        encoding.insert(CONV_KEY.to_owned(), if self.taps.is_some() { "depthwise" } else { "im2col" }.into());
        stats.insert(WORKSPACE_KEY.to_owned(), interface.conv_workspace_max.into());
        let (name, shape) =
            (blob_name(&layer.info.name, "taps"), vec![self.geometry.outputs, 1 + self.geometry.taps()]);
        self.taps.as_ref().map_or(Ok(()), |taps| files.array(name, Self::taps_dtype(layer), shape, taps))
    }
}

/// `None` unless each output reads its own channel alone, which an edited file need not keep to.
fn depthwise_taps(layer: &Layer<Sparse>, geometry: &Geometry, bias: Option<&[f32]>) -> Option<Vec<f32>> {
    let (&Geometry { channels, outputs, .. }, length) = (geometry, 1 + geometry.taps());
    if outputs % channels != 0 || outputs * length > 64 * (layer.matrix.nnz() + outputs) {
        return None;
    }
    let mut logical = layer.clone();
    logical.fold_maps();
    let mut taps = vec![0.0; outputs * length];
    taps.iter_mut().step_by(length).zip(bias.unwrap_or_default()).for_each(|(first, &bias)| *first = bias);
    for entry in logical.matrix.entries() {
        let (row, column) = (entry.row as usize, entry.column as usize);
        if column % channels != row / (outputs / channels) {
            return None;
        }
        taps[row * length + 1 + column / channels] = entry.value as f32;
    }
    Some(taps)
}
