//! What the header of a `.spc` file holds for each layer.
//!
//! bincode stores fields by their place, so any change to these structs needs a new format version.

use serde::{Deserialize, Serialize};

use crate::matrix::{Conv, Dtype, LayerInfo, Layout};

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

/// Converts both ways between two structs. `$nested` is an optional field that needs converting itself,
/// and `$unstored` is one that only the first has.
macro_rules! convert {
    ($one:ident <=> $other:ident, $fields:tt $(, $nested:ident; $unstored:ident)?) => {
        convert!($one => $other, $fields $(, $nested)?);
        convert!($other => $one, $fields $(, $nested; $unstored)?);
    };
    ($from:ident => $to:ident, [$($field:ident),+] $(, $nested:ident $(; $unstored:ident)?)?) => {
        impl From<$from> for $to {
            fn from(from: $from) -> Self {
                Self { $($field: from.$field,)+ $($nested: from.$nested.map(Into::into), $($unstored: Default::default(),)?)? }
            }
        }
    };
}

convert!(
    LayerInfo <=> StoredLayer,
    [name, source, tensors, rows, cols, dtype, layout, alpha, quantised_input, left_dense, pinned, lone],
    conv; activation_levels
);
convert!(
    Conv <=> StoredConv,
    [channels, kernel, strides, pads, dilations, auto_pad, group, groups, depthwise, computed_bias]
);
