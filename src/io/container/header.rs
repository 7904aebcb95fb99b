//! What the header of a `.spc` file holds for each layer.
//!
//! bincode stores fields by their place, so any change to these structs needs a new format version.

use serde::{Deserialize, Serialize};

use crate::matrix::{Conv, Dtype, LayerInfo, Layout};

/// A [`LayerInfo`] as it is stored. It is a type of its own so that the other can change and the format stay.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredLayer {
    name: String,
    source: String,
    tensors: Vec<String>,
    rows: usize,
    cols: usize,
    dtype: Option<Dtype>,
    layout: Layout,
    conv: Option<StoredConv>,
    alpha: f64,
    quantised_input: Option<Dtype>,
    left_dense: Option<String>,
    pinned: Option<String>,
    lone: bool,
}

/// A [`Conv`] as it is stored.
#[derive(Serialize, Deserialize)]
struct StoredConv {
    channels: usize,
    kernel: Vec<usize>,
    strides: Vec<usize>,
    pads: Vec<usize>,
    dilations: Vec<usize>,
    auto_pad: String,
    group: usize,
    groups: usize,
    depthwise: bool,
    computed_bias: bool,
}

impl From<LayerInfo> for StoredLayer {
    fn from(info: LayerInfo) -> Self {
        Self {
            name: info.name,
            source: info.source,
            tensors: info.tensors,
            rows: info.rows,
            cols: info.cols,
            dtype: info.dtype,
            layout: info.layout,
            alpha: info.alpha,
            quantised_input: info.quantised_input,
            left_dense: info.left_dense,
            pinned: info.pinned,
            lone: info.lone,
            conv: info.conv.map(StoredConv::from),
        }
    }
}

impl From<StoredLayer> for LayerInfo {
    fn from(stored: StoredLayer) -> Self {
        Self {
            name: stored.name,
            source: stored.source,
            tensors: stored.tensors,
            rows: stored.rows,
            cols: stored.cols,
            dtype: stored.dtype,
            layout: stored.layout,
            alpha: stored.alpha,
            quantised_input: stored.quantised_input,
            left_dense: stored.left_dense,
            pinned: stored.pinned,
            lone: stored.lone,
            conv: stored.conv.map(Conv::from),
            // Version 1 does not store these.
            activation_levels: Default::default(),
        }
    }
}

impl From<Conv> for StoredConv {
    fn from(conv: Conv) -> Self {
        Self {
            channels: conv.channels,
            kernel: conv.kernel,
            strides: conv.strides,
            pads: conv.pads,
            dilations: conv.dilations,
            auto_pad: conv.auto_pad,
            group: conv.group,
            groups: conv.groups,
            depthwise: conv.depthwise,
            computed_bias: conv.computed_bias,
        }
    }
}

impl From<StoredConv> for Conv {
    fn from(stored: StoredConv) -> Self {
        Self {
            channels: stored.channels,
            kernel: stored.kernel,
            strides: stored.strides,
            pads: stored.pads,
            dilations: stored.dilations,
            auto_pad: stored.auto_pad,
            group: stored.group,
            groups: stored.groups,
            depthwise: stored.depthwise,
            computed_bias: stored.computed_bias,
        }
    }
}
