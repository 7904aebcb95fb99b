//! Integer kernels for SpacemiT's matrix extensions: IME on the X60, and IME2 on the A100, which also has 2:4.
//!
//! One instruction multiplies a *tile* of x by a tile of W into a pair of vector registers. A *cell* is the columns
//! that one instruction takes, and a *panel* is the rows whose sums stay in registers while the cells pass.
//! What no board has confirmed is all in [`unconfirmed`], and the self-test checks it.

mod config;
mod kernel;
mod model;
mod pipeline;
mod read;
mod self_test;
mod support;
mod tiles;
mod unconfirmed;

use serde::{Deserialize, Serialize};

use super::layer::conv;
use super::target::Platform;
use super::{BlobReader, Description};
use crate::io::folder::{Entries, length};
use crate::lower::steps::{CellLayout, Traits};
use crate::matrix::Dtype;

pub(super) const TARGET: Description = Description {
    dtypes: &[Dtype::I8],
    configure: |options| config::configure(X60, options),
    configure_model: Some(|_| Ok(model::generator(X60))),
    traits: Traits::USUAL,
    readers: &[BlobReader::new("ime-tiles", read::walk), conv::READER],
    platform: Platform { vlen: Some(|_| X60.vlen), has_one_vlen: true, ..Platform::PLAIN },
};

pub(super) const TARGET_2: Description = Description {
    configure: |options| config::configure(A100, options),
    configure_model: Some(|_| Ok(model::generator(A100))),
    traits: Traits { needs_groups: true, ..Traits::USUAL },
    platform: Platform { vlen: Some(|_| A100.vlen), has_one_vlen: true, ..Platform::PLAIN },
    ..TARGET
};

const MARCH: &str = "rv64gcv";
const SUM_BYTES: usize = size_of::<i32>();

/// A core's matrix unit. A register holds `side` rows of a tile.
#[derive(Clone, Copy)]
struct Chip {
    target: &'static str,
    vlen: usize,
    side: usize,
    has_sparse: bool,
}

const X60: Chip = Chip { target: "ime", vlen: 256, side: 4, has_sparse: false };
const A100: Chip = Chip { target: "ime2", vlen: 1024, side: 8, has_sparse: true };

/// The tiles of sums that stay in registers. There are eight, which hides the latency of the instruction.
#[derive(Clone, Copy)]
struct Shape {
    chip: Chip,
    is_sparse: bool,
    output_tiles: usize,
}

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "ime-tiles")]
struct Parameters {
    #[serde(deserialize_with = "length")]
    panel_rows: usize,
    #[serde(deserialize_with = "length")]
    cell_cols: usize,
    /// What a step counts for each cell.
    #[serde(deserialize_with = "length")]
    step_unit: usize,
    sparse: bool,
    #[serde(flatten)]
    entries: Entries,
}

impl Chip {
    fn register_bytes(self) -> usize {
        self.vlen / 8
    }
}

impl Shape {
    const TILES: usize = 8;

    /// Loads are the limit. A sparse tile of x is two registers, so there a taller panel takes fewer, if the rows fill it.
    fn new(chip: Chip, is_sparse: bool, rows: usize) -> Self {
        let [short, tall] = [2, 4].map(|output_tiles| Self { chip, is_sparse, output_tiles });
        if is_sparse && rows.next_multiple_of(short.rows()).is_multiple_of(tall.rows()) { tall } else { short }
    }

    fn position_tiles(self) -> usize {
        Self::TILES / self.output_tiles
    }

    fn rows(self) -> usize {
        self.output_tiles * self.chip.side
    }

    fn positions(self) -> usize {
        self.position_tiles() * self.chip.side
    }

    /// The registers of a tile of x.
    fn x_registers(self) -> usize {
        if self.is_sparse { 2 } else { 1 }
    }

    /// The columns of a cell.
    fn terms(self) -> usize {
        self.x_registers() * self.chip.register_bytes() / self.chip.side
    }

    /// The bytes of one cell at all the positions.
    fn x_bytes(self) -> usize {
        self.positions() * self.terms()
    }

    fn value_bytes(self) -> usize {
        self.output_tiles * self.chip.register_bytes()
    }

    fn mask_bytes(self) -> usize {
        if self.is_sparse { self.rows() * self.terms() / 8 } else { 0 }
    }

    fn packing(self) -> CellLayout {
        CellLayout {
            terms: self.terms(),
            outputs: self.chip.side,
            positions: self.positions(),
            panel_rows: self.rows(),
            is_sparse: self.is_sparse,
        }
    }
}
