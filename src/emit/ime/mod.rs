//! Integer kernels for SpacemiT's matrix extensions: IME on the X60, and IME2 on the A100, which also has 2:4.
//!
//! One instruction multiplies a *tile* of x by a tile of W into a pair of vector registers. A *cell* is the columns
//! that one instruction takes, and a *panel* is the rows whose sums stay in registers while the cells pass.
//! A *position* is one of the n vectors of x.
//!
//! What no board has confirmed is all in [`unconfirmed`], and the self-test checks it.

mod arrays;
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
use crate::io::folder::{EntryPoints, length};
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
    traits: Traits { needs_two_of_four: true, ..Traits::USUAL },
    platform: Platform { vlen: Some(|_| A100.vlen), has_one_vlen: true, ..Platform::PLAIN },
    ..TARGET
};

const MARCH: &str = "rv64gcv";
const SUM_BYTES: usize = size_of::<i32>();

/// A core's matrix unit. A register holds `side` rows of a tile.
#[derive(Clone, Copy)]
struct Chip {
    /// The name of its `--target`.
    target: &'static str,
    vlen: usize,
    side: usize,
    /// Whether it has the instruction for 2:4.
    has_sparse: bool,
}

const X60: Chip = Chip { target: "ime", vlen: 256, side: 4, has_sparse: false };
const A100: Chip = Chip { target: "ime2", vlen: 1024, side: 8, has_sparse: true };

/// The tiles of sums that stay in registers: a panel's rows by a strip's positions.
#[derive(Clone, Copy)]
struct ImePanelShape {
    chip: Chip,
    is_sparse: bool,
    /// How many tiles high the panel is.
    output_tiles: usize,
}

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "ime-tiles")]
struct ImeEncoding {
    #[serde(deserialize_with = "length")]
    panel_rows: usize,
    #[serde(deserialize_with = "length")]
    cell_cols: usize,
    /// A step is its cell's number times this.
    #[serde(deserialize_with = "length")]
    step_unit: usize,
    sparse: bool,
    #[serde(flatten)]
    entries: EntryPoints,
}

impl Chip {
    fn register_bytes(self) -> usize {
        self.vlen / 8
    }
}

impl ImePanelShape {
    /// The tiles of sums in registers. That is enough to hide the latency of the instruction.
    const TILES: usize = 8;

    /// The shape that needs the fewest loads for a matrix with this number of `rows`, since loads are the limit.
    ///
    /// A sparse tile of x is two registers, so a sparse kernel gains by a taller panel, if that adds no empty rows.
    fn new(chip: Chip, is_sparse: bool, rows: usize) -> Self {
        let short = Self { chip, is_sparse, output_tiles: 2 };
        let tall = Self { output_tiles: 4, ..short };
        let fills_tall_panels = rows.next_multiple_of(short.rows()).is_multiple_of(tall.rows());
        if is_sparse && fills_tall_panels { tall } else { short }
    }

    /// How many tiles wide a strip is.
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

    /// The bytes of one cell's weights, for all the rows.
    fn value_bytes(self) -> usize {
        self.output_tiles * self.chip.register_bytes()
    }

    /// The bytes of one cell's masks, which have a bit for each row and column.
    fn mask_bytes(self) -> usize {
        if self.is_sparse { self.rows() * self.terms() / 8 } else { 0 }
    }

    /// How a whole model must lay out x and y for this shape.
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
