//! The Sextans engine as a schedule sees it: its sizes, its wiring, and the bits of an entry.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::io::folder::length;
use crate::schedule::{check_distance, check_range};

/// An entry is a u64. From the top it has 14 bits of column within its window, 18 of row within its PE, and an f32.
pub(super) const COLUMN_SHIFT: u32 = 50;
pub(super) const ROW_SHIFT: u32 = 32;
/// The row of a bubble, which is all ones.
pub(super) const BUBBLE_ROW: u64 = (1 << (COLUMN_SHIFT - ROW_SHIFT)) - 1;
/// The entry that makes a PE idle for a cycle.
pub(super) const BUBBLE: u64 = BUBBLE_ROW << ROW_SHIFT;
/// The PEs that one memory channel feeds, each with one word in every cycle.
pub(super) const PES_PER_CHANNEL: usize = 8;
/// The columns of B and of C that one pass over the streams serves.
pub(crate) const STRIP_COLUMNS: usize = 8;
/// The rows of a strip of B that are loaded in a cycle.
pub(super) const B_ROWS_PER_CYCLE: usize = 8;
/// The rows of a strip of C that are stored in a cycle.
pub(super) const C_ROWS_PER_CYCLE: usize = 16;
const MOST_PES: usize = 4096;

/// An entry's row within its PE.
pub(super) fn row_of(entry: u64) -> u64 {
    entry >> ROW_SHIFT & BUBBLE_ROW
}

/// The sizes that a Sextans engine was built with.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SextansHardware {
    #[serde(deserialize_with = "length")]
    pub pes: usize,
    /// The columns of A in a window.
    #[serde(deserialize_with = "length")]
    pub window: usize,
    /// The fewest cycles between two entries of one row.
    #[serde(deserialize_with = "length")]
    pub distance: usize,
    /// The rows that a PE can hold sums for.
    #[serde(deserialize_with = "length")]
    pub rows_per_pe: usize,
    #[serde(default, skip_serializing_if = "Wiring::is_interleaved")]
    pub wiring: Wiring,
}

/// Which PE each word of a channel goes to.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Wiring {
    /// Neighbouring PEs are in different channels.
    #[default]
    Interleaved,
    /// A channel feeds eight consecutive PEs.
    Eights,
    /// A channel feeds two runs of four consecutive PEs.
    Fours,
}

impl Wiring {
    /// The wiring that the authors' host program uses for an engine of `pes` PEs. Other sizes are interleaved.
    pub fn for_pes(pes: usize) -> Self {
        match pes {
            8 | 16 => Self::Eights,
            32 => Self::Fours,
            _ => Self::Interleaved,
        }
    }

    fn is_interleaved(&self) -> bool {
        *self == Self::Interleaved
    }
}

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "sextans")]
pub(crate) struct SextansParameters {
    #[serde(flatten)]
    pub hardware: SextansHardware,
    /// The rows of each launch.
    pub panel_rows: Vec<usize>,
}

impl SextansHardware {
    /// The sizes of the authors' bitstream.
    pub const PUBLISHED: Self =
        Self { pes: 64, window: 4096, distance: 10, rows_per_pe: 8192, wiring: Wiring::Interleaved };

    /// Returns these sizes if the files can express them, and otherwise an error that names the flag.
    pub fn checked(self) -> Result<Self> {
        let pes = self.pes;
        if !pes.is_multiple_of(PES_PER_CHANNEL) || !(PES_PER_CHANNEL..=MOST_PES).contains(&pes) {
            return Err(Error::option(format!(
                "--pes is {pes}; expected a multiple of 8 up to {MOST_PES}, since a channel feeds 8"
            )));
        }
        let widest_window = 1 << (u64::BITS - COLUMN_SHIFT);
        check_range("--window", self.window, widest_window, ", since an entry has 14 bits for its column")?;
        let why = ", since an entry has 18 bits for its row, and all ones are a bubble";
        check_range("--rows-per-pe", self.rows_per_pe, BUBBLE_ROW as usize, why)?;
        check_distance("--distance", self.distance)?;
        Ok(self)
    }

    /// How many memory channels carry A.
    pub fn channels(self) -> usize {
        self.pes / PES_PER_CHANNEL
    }

    /// How many windows a matrix with `cols` columns takes.
    pub fn windows(self, cols: usize) -> usize {
        cols.div_ceil(self.window)
    }

    /// The most rows that one launch can have.
    pub(super) fn panel_height(self) -> usize {
        self.pes * self.rows_per_pe
    }

    /// The fewest launches that hold `rows` rows.
    pub(super) fn panels(self, rows: usize) -> usize {
        rows.div_ceil(self.panel_height()).max(1)
    }

    /// The cycles of a launch for each strip of B, if its stream takes `stream` cycles.
    pub(super) fn launch_cycles(self, rows: usize, cols: usize, stream: u64) -> u64 {
        let clearing_c = rows.div_ceil(self.pes);
        let loading_b = cols.div_ceil(B_ROWS_PER_CYCLE);
        let storing_c = rows.div_ceil(C_ROWS_PER_CYCLE);
        (clearing_c + loading_b + storing_c) as u64 + stream
    }

    /// The PE that each word of one cycle of `channel` goes to.
    pub(super) fn pes_of(self, channel: usize) -> [usize; PES_PER_CHANNEL] {
        const RUN: usize = PES_PER_CHANNEL / 2;
        let channels = self.channels();
        match self.wiring {
            Wiring::Interleaved => [0, 4, 2, 6, 1, 5, 3, 7].map(|bit_reversed| channel + bit_reversed * channels),
            Wiring::Eights => std::array::from_fn(|word| channel * PES_PER_CHANNEL + word),
            Wiring::Fours => std::array::from_fn(|word| (word / RUN * channels + channel) * RUN + word % RUN),
        }
    }
}
