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

use super::kernel::{Array, Data};
use crate::folder::ConvMethod;
use crate::matrix::{Dtype, Layer, Sparse};

pub(crate) struct Plan {
    pub geometry: Geometry,
    /// If it is depthwise: for each output its bias, then a weight for each tap.
    pub taps: Option<Vec<f32>>,
    /// f32, or i32 for an integer kernel.
    taps_dtype: Dtype,
    pub has_bias: bool,
}

impl Plan {
    /// `None` if the layer gets no `spc_NAME_conv`. An integer one leaves the bias, which is a float, to its caller.
    pub fn new(layer: &Layer<Sparse>) -> Option<Self> {
        let geometry = Geometry::of(&layer.info)?.ok()?;
        let bias = layer.bias.as_deref().filter(|_| layer.quantisation.is_none());
        let taps = layer.info.is_depthwise().then(|| depthwise_taps(layer, &geometry, bias)).flatten();
        let taps_dtype = if layer.quantisation.is_some() { Dtype::I32 } else { Dtype::F32 };
        Some(Self { geometry, taps, taps_dtype, has_bias: bias.is_some() })
    }

    pub(super) fn method(&self) -> ConvMethod {
        if self.taps.is_some() { ConvMethod::Depthwise } else { ConvMethod::Im2col }
    }

    /// The blob `taps`, if it is depthwise.
    pub(super) fn taps_array(&self) -> Option<Array> {
        let shape = vec![self.geometry.outputs, 1 + self.geometry.taps()];
        Some(Array { name: "taps", dtype: self.taps_dtype, shape, data: Data::Weights(self.taps.clone()?) })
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
