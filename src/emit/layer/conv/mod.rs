//! `spc_NAME_conv`: a Conv over a whole image, channels first.
//!
//! Outputs are numbered along the rows of the image and taken a *strip* at a time. The strip's patches are
//! copied to the workspace (im2col), where they stay in cache, and the layer's own kernel multiplies them.
//! A depthwise Conv would use each copy once, so it reads the image directly. The code is part of `NAME.S`,
//! so that file still links alone.
//!
//! A *tap* is one position of the Conv's window, and a *patch* is what all the taps read for one output.

mod declare;
mod depthwise;
mod frame;
mod geometry;
mod registers;
mod scalar;
mod taps;
mod vector;
mod vector_depthwise;

pub(in crate::emit) use declare::{declarations, whole_conv_functions};
pub(in crate::emit) use frame::{ConvUnit, ConvWriter};
pub(crate) use geometry::{Axis, Geometry, PadBefore};
pub(in crate::emit) use taps::{READER, Taps};
pub(in crate::emit) use vector::LMUL;

use crate::io::folder::ConvMethod;
use crate::matrix::{Dtype, Layer, Sparse};

/// What a target needs to know of a layer to give it `spc_NAME_conv`.
pub(crate) struct ConvPlan {
    pub geometry: Geometry,
    /// The Conv's weights, if it is depthwise.
    pub taps: Option<Taps>,
    /// Whether `spc_NAME_conv` adds the bias.
    pub has_bias: bool,
}

impl ConvPlan {
    /// `None` if the layer gets no `spc_NAME_conv`. An integer one leaves the bias, which is a float, to its caller.
    pub fn new(layer: &Layer<Sparse>, value_dtype: Dtype) -> Option<Self> {
        let geometry = Geometry::for_kernel(&layer.info, value_dtype)?.ok()?;
        let has_bias = layer.bias.is_some() && layer.quantisation.is_none();
        Some(Self { taps: Taps::of(layer, &geometry, value_dtype), geometry, has_bias })
    }

    /// How the manifest says that the Conv is computed.
    pub(in crate::emit) fn method(&self) -> ConvMethod {
        if self.taps.is_some() { ConvMethod::Depthwise } else { ConvMethod::Im2col }
    }
}
