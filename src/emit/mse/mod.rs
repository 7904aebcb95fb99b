//! Kernels for MSE, a matrix engine with 2:4 sparsity.
//!
//! From "MSE: A Matrix Sparsity Extension for RISC-V" by Ribas, Aquino, Felzmann, Wanner and Araújo.
//! A *window* of output tiles stays in the 32 matrix registers while it slides along K, one *step*
//! of T columns at a time. The paper packs both operands at run time; here W is packed offline.

mod blobs;
mod blocks;
mod config;
mod cost;
mod model;
mod product;
pub(crate) mod rates;
mod read;
mod staging;
mod strips;
mod support;
mod tiling;
mod window;

use serde::{Deserialize, Serialize};

use super::layer::conv;
use super::target::Platform;
use super::{BlobReader, Description};
use crate::error::{Result, bail};
use crate::io::folder::{ConvMethod, Folder, length};
use crate::lower::steps::Traits;
use crate::matrix::Dtype;

pub(super) const TARGET: Description = Description {
    dtypes: &[Dtype::F32],
    configure: config::configure,
    configure_model: Some(model::configure),
    traits: Traits { needs_groups: true, has_integers: false },
    // The trial is wider than the widest strip, and no whole number of tiles.
    readers: &[BlobReader { widest_trial: 53, ..BlobReader::new("mse-tiles", read::walk) }, conv::READER],
    platform: Platform { tile: Some(built_tile), ..Platform::PLAIN },
};

/// One load of indices serves this many tiles of weights.
const TILES_PER_MASK: usize = 32;

/// The output tiles held in registers: `tall` tiles of W's rows by `wide` tiles of n.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Window {
    tall: usize,
    wide: usize,
}

impl Window {
    fn strip_bytes(self, tile: usize, cols: usize) -> usize {
        self.wide * tile * cols * size_of::<f32>()
    }

    /// The sums, the tiles of x, and the weights, which come in pairs when they are sparse.
    fn registers(self, is_sparse: bool) -> usize {
        self.tall.saturating_mul(self.wide).saturating_add(self.wide).saturating_add(1 + usize::from(is_sparse))
    }
}

const MARCH: &str = "rv64gc";

/// The sides that an engine's matrix registers can have, the default first.
const TILES: [usize; 3] = [4, 8, 16];

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "mse-tiles")]
struct Parameters {
    #[serde(deserialize_with = "length")]
    tile: usize,
    sparse: bool,
    /// The tiles of W and of x.
    window: [u8; 2],
    last_tile_row: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    conv_entry: Option<ConvMethod>,
}

fn built_tile(folder: &Folder) -> Result<usize> {
    match folder.option("tile") {
        Some(tile) if TILES.contains(&tile) => Ok(tile),
        _ => bail!("expected a `tile` of 4, 8 or 16 in the manifest's options"),
    }
}
