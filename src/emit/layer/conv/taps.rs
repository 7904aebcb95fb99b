//! Writes and reads blobs of the kind `depthwise`, which have a row of taps for each output.
//!
//! A *tap* is one position of the filter. As a matrix, a depthwise Conv has a column for each tap of each channel:
//! `column = tap * channels + channel`. Each row uses the columns of one channel only. So its weights need no index,
//! and one array serves both the product and `spc_NAME_conv`.

use serde::{Deserialize, Serialize};

use super::Geometry;
use crate::emit::layer::kernel::{Array, ArrayData};
use crate::emit::{BlobReader, Interface};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, ConvMethod, Encoding, EntryPoints, length};
use crate::matrix::{Dtype, Layer, Sparse};
use crate::pack::Slots;

pub(in crate::emit) const READER: BlobReader = BlobReader::new("depthwise", walk);
/// A layer is stored as any other matrix if its non-zeros, plus one for each output, are fewer than this share of the
/// weights that [`Taps`] would hold.
const LEAST_DENSITY: f64 = 1.0 / 64.0;

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "depthwise")]
struct DepthwiseEncoding {
    #[serde(deserialize_with = "length")]
    channels: usize,
    #[serde(flatten)]
    entries: EntryPoints,
}

/// The weights of a depthwise layer.
pub(crate) struct Taps {
    /// For each output, the weight of each tap.
    pub weights: Vec<f32>,
    /// The type that they are stored in.
    pub dtype: Dtype,
}

impl Taps {
    /// The layer's taps, or `None` if it is not depthwise or is too sparse to store every tap.
    ///
    /// An edited file may call a layer depthwise although an output has a weight in another channel. That too gives
    /// `None`.
    pub fn of(layer: &Layer<Sparse>, geometry: &Geometry, dtype: Dtype) -> Option<Self> {
        let &Geometry { channels, outputs, .. } = geometry;
        let taps = geometry.taps();
        let is_too_sparse = LEAST_DENSITY * (outputs * taps) as f64 > (layer.matrix.nnz() + outputs) as f64;
        if !layer.info.is_depthwise() || outputs % channels != 0 || is_too_sparse {
            return None;
        }
        let mut logical = layer.clone();
        logical.fold_maps();
        let mut weights = vec![0.0; outputs * taps];
        for entry in logical.matrix.entries() {
            let row = entry.row as usize;
            let column = entry.column as usize;
            let tap = column / channels;
            let channel = column % channels;
            if channel != row / geometry.multiplier() {
                return None;
            }
            weights[row * taps + tap] = entry.value as f32;
        }
        Some(Self { weights, dtype })
    }

    /// The blob `values`.
    pub(in crate::emit) fn array(&self, geometry: &Geometry) -> Array {
        let shape = vec![geometry.outputs, geometry.taps()];
        Array { name: "values", dtype: self.dtype, shape, data: ArrayData::Weights(self.weights.clone()) }
    }

    pub(in crate::emit) fn encoding(geometry: &Geometry, interface: &Interface) -> Encoding {
        let entries = EntryPoints { conv_entry: Some(ConvMethod::Depthwise), x_dtype: interface.integer_x() };
        Encoding::of(&DepthwiseEncoding { channels: geometry.channels, entries })
    }
}

/// Gives `slots` each weight, in the column of its tap and of its output's channel.
fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let DepthwiseEncoding { channels, .. } = layer.encoding()?;
    let values = layer.values()?;
    let rows = slots.rows;
    let taps = slots.cols / channels;
    if !rows.is_multiple_of(channels) || taps * channels != slots.cols || values.shape != [rows, taps] {
        bail!("expected a row of taps for each of {rows} outputs, which share {channels} channels equally");
    }
    for (index, value) in values.iter().enumerate() {
        let row = index / taps;
        let tap = index % taps;
        let channel = row / (rows / channels);
        slots.add(row, tap * channels + channel, value)?;
    }
    Ok(())
}
