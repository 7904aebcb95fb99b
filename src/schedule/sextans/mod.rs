//! Streams for Sextans. Rows are placed on PEs, each PE's entries are ordered, and the streams are interleaved.

mod balance;
mod channels;
mod designs;
mod model;
mod order;
mod panel;

pub(crate) use channels::{Launch, write_channels};
pub(crate) use designs::compare_designs;
pub(crate) use model::{Streams, lay_out, simulate, walk};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Scheduler, check_distance, check_range};
use crate::error::{Error, Result};
use crate::io::folder::length;
use crate::limits::Limits;
use crate::matrix::{IndexMap, Sparse};
use order::Stream;
use panel::Panel;

/// An entry is a column within its window, a row of its PE, and an f32.
const COLUMN_SHIFT: u32 = 50;
const ROW_SHIFT: u32 = 32;
const BUBBLE_ROW: u64 = (1 << (COLUMN_SHIFT - ROW_SHIFT)) - 1;
const BUBBLE: u64 = BUBBLE_ROW << ROW_SHIFT;
/// The PEs that one channel feeds.
const GROUP: usize = 8;

fn row_of(entry: u64) -> u64 {
    entry >> ROW_SHIFT & BUBBLE_ROW
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SextansHardware {
    #[serde(deserialize_with = "length")]
    pub pes: usize,
    #[serde(deserialize_with = "length")]
    pub window: usize,
    #[serde(deserialize_with = "length")]
    pub distance: usize,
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
    /// A channel has eight neighbours.
    Eights,
    /// A channel has two runs of four neighbours.
    Fours,
}

impl Wiring {
    /// That of the authors' host program, for the sizes that it knows.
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
    pub const PUBLISHED: Self =
        Self { pes: 64, window: 4096, distance: 10, rows_per_pe: 8192, wiring: Wiring::Interleaved };

    pub fn checked(self) -> Result<Self> {
        if !self.pes.is_multiple_of(GROUP) || !(GROUP..=4096).contains(&self.pes) {
            let pes = self.pes;
            return Err(Error::option(format!(
                "--pes is {pes}; expected a multiple of 8 up to 4096, since a channel feeds 8"
            )));
        }
        check_range("--window", self.window, 1 << (64 - COLUMN_SHIFT), ", since an entry has 14 bits for its column")?;
        let why = ", since an entry has 18 bits for its row, and all ones are a bubble";
        check_range("--rows-per-pe", self.rows_per_pe, BUBBLE_ROW as usize, why)?;
        check_distance("--distance", self.distance).map(|()| self)
    }

    pub fn channels(self) -> usize {
        self.pes / GROUP
    }

    pub fn windows(self, cols: usize) -> usize {
        cols.div_ceil(self.window)
    }

    /// The cycles of a launch for each 8 columns of B: clearing C, loading B, the stream, and storing C.
    fn launch_cycles(self, rows: usize, cols: usize, stream: u64) -> u64 {
        (rows.div_ceil(self.pes) + cols.div_ceil(8) + rows.div_ceil(16)) as u64 + stream
    }
}

/// Modelled cycles for each 8 columns of B, over all launches.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cycles {
    pub stream: u64,
    pub total: u64,
}

impl Cycles {
    /// Each launch is its rows and the lengths of its windows.
    fn of<'a>(launches: impl Iterator<Item = (usize, &'a [u64])>, cols: usize, hardware: SextansHardware) -> Self {
        launches.fold(Self::default(), |sum, (rows, lengths)| {
            let stream = lengths.iter().sum();
            Self { stream: sum.stream + stream, total: sum.total + hardware.launch_cycles(rows, cols, stream) }
        })
    }

    /// The fewest that any order of these panels' entries takes.
    fn bound(panels: &[Panel], cols: usize, hardware: SextansHardware) -> Self {
        Self::of(panels.iter().map(|panel| (panel.rows, &panel.shortest[..])), cols, hardware)
    }
}

/// What can be known of a matrix's schedules without ordering any entry.
pub(crate) struct ScheduleOutline {
    plain: Vec<Panel>,
    /// None if no balance saves cycles.
    balanced: Option<Vec<Panel>>,
    /// The optimal scheduler's cycles with each row where it is, and with `--balance`.
    pub unbalanced_cycles: Cycles,
    pub balanced_cycles: Cycles,
    /// The stream cycles that no placing of rows can beat.
    pub floor: u64,
}

pub(crate) struct Schedule {
    pub launches: Vec<Launch>,
    pub cycles: Cycles,
    /// From stored rows to the matrix's, if they were balanced.
    pub row_map: Option<IndexMap>,
}

impl ScheduleOutline {
    pub fn new(matrix: &Sparse, hardware: SextansHardware, limits: &Limits) -> Result<Self> {
        let streams = panel::count(matrix, hardware) as u128 * hardware.pes as u128;
        limits.check_memory("its table of streams", 32 * streams * (hardware.windows(matrix.cols) as u128 + 4))?;
        let plain = panel::in_rotation(matrix, hardware);
        let unbalanced_cycles = Cycles::bound(&plain, matrix.cols, hardware);
        let entries_in = |window| plain.iter().map(|panel| panel.entries[window]).sum::<u64>();
        let floor =
            (0..hardware.windows(matrix.cols)).map(|window| entries_in(window).div_ceil(hardware.pes as u64)).sum();
        let balanced = balance::balance(matrix, hardware, &plain, floor);
        let balanced_cycles =
            balanced.as_ref().map_or(unbalanced_cycles, |panels| Cycles::bound(panels, matrix.cols, hardware));
        Ok(Self { plain, balanced, unbalanced_cycles, balanced_cycles, floor })
    }

    pub fn schedule(
        self,
        matrix: &Sparse,
        hardware: SextansHardware,
        scheduler: Scheduler,
        may_balance: bool,
    ) -> Schedule {
        let ordered = |panels: &[Panel], row_map| {
            let launch = |panel: &Panel| {
                let stream = |pe| Stream::new(matrix, panel, pe, hardware, scheduler);
                Launch::new(panel.rows, (0..hardware.pes).into_par_iter().map(stream).collect())
            };
            let launches: Vec<Launch> = panels.par_iter().map(launch).collect();
            let cycles =
                Cycles::of(launches.iter().map(|launch| (launch.rows, &launch.lengths[..])), matrix.cols, hardware);
            Schedule { launches, cycles, row_map }
        };
        let Some(balanced) = self.balanced.filter(|_| may_balance) else { return ordered(&self.plain, None) };
        let schedule = ordered(&balanced, Some(panel::row_map(&balanced, matrix)));
        // The paper's order is longer than the bound that the balance was chosen by.
        if schedule.cycles.total >= self.unbalanced_cycles.total {
            let plain = ordered(&self.plain, None);
            if plain.cycles.total <= schedule.cycles.total {
                return plain;
            }
        }
        schedule
    }
}
