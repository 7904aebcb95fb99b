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
mod writer;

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
    traits: Traits { needs_two_of_four: true, has_integers: false, ..Traits::USUAL },
    // The trial is wider than the widest strip, and no whole number of tiles.
    readers: &[BlobReader { widest_trial: 53, ..BlobReader::new("mse-tiles", read::walk) }, conv::READER],
    platform: Platform { tile: Some(built_tile), ..Platform::PLAIN },
};

const MATRIX_REGISTERS: usize = 32;
/// The columns of a sparse group.
const GROUP: usize = 4;
/// The weights that a sparse group stores.
const KEPT: usize = 2;
/// The bits that give a weight's position in its group.
const POSITION_BITS: usize = 2;
/// One load of indices serves this many tiles of weights.
const TILES_PER_MASK: usize = 32;

/// The output tiles held in registers: `tall` tiles of W's rows by `wide` tiles of n.
#[derive(Clone, Copy, Debug, PartialEq)]
struct RegisterWindow {
    tall: usize,
    wide: usize,
}

impl RegisterWindow {
    /// The bytes of x that a strip of the window's width has.
    fn strip_bytes(self, tile: usize, cols: usize) -> usize {
        self.wide * tile * cols * size_of::<f32>()
    }

    /// The matrix registers that it needs: for the sums, the tiles of x, and the weights, which come in pairs when they
    /// are sparse.
    fn registers(self, is_sparse: bool) -> usize {
        let sums = self.tall.saturating_mul(self.wide);
        let weights = if is_sparse { 2 } else { 1 };
        sums.saturating_add(self.wide).saturating_add(weights)
    }
}

const MARCH: &str = "rv64gc";

/// The sides that an engine's matrix registers can have, the default first.
const TILES: [usize; 3] = [4, 8, 16];

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "mse-tiles")]
struct MseEncoding {
    #[serde(deserialize_with = "length")]
    tile: usize,
    sparse: bool,
    /// How many tiles tall and wide the window is.
    window: [u8; 2],
    /// The first row of the last tile, which may have been moved back to end with the matrix.
    last_tile_row: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    conv_entry: Option<ConvMethod>,
}

/// The side of a tile that a folder was built for.
fn built_tile(folder: &Folder) -> Result<usize> {
    match folder.option("tile") {
        Some(tile) if TILES.contains(&tile) => Ok(tile),
        _ => bail!("expected a `tile` of 4, 8 or 16 in the manifest's options"),
    }
}
