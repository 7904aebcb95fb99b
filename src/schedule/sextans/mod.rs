//! Streams for Sextans.
//!
//! From "Sextans: A Streaming Accelerator for General-Purpose Sparse-Matrix Dense-Matrix Multiplication" by Song,
//! Chi, Sohrabizadeh, Choi, Lau and Cong. The engine's PEs take the stored rows in rotation. A *panel* is as many rows
//! as they can hold sums for, and each panel is one *launch* of the engine. K is cut into *windows* of as many rows of
//! B as fit on the chip, and in each window all PEs wait for the slowest. B and C are cut into *strips* of 8
//! columns, and the streams are replayed for each strip. The parent module defines A, B, C, PEs and bubbles.
//!
//! A schedule is made in three steps:
//!
//! 1. Rows are placed on PEs: as they come ([`panel`]), or so that all PEs have like work in each window ([`balance`]).
//! 2. Each PE's entries are ordered within each window ([`order`]).
//! 3. The PEs' streams are interleaved into a file for each memory channel ([`channels`]).
//!
//! The first step already gives the length of the best order, so a [`ScheduleOutline`] can stop there.

mod balance;
mod channels;
mod deal;
mod designs;
mod hardware;
mod model;
mod operands;
mod order;
mod panel;

pub(crate) use channels::{Launch, write_channels};
pub(crate) use designs::compare_designs;
pub(crate) use hardware::{STRIP_COLUMNS, SextansHardware, SextansParameters, Wiring};
pub(crate) use model::{Streams, simulate, walk};
pub(crate) use operands::lay_out;

use super::Scheduler;
use crate::error::Result;
use crate::limits::Limits;
use crate::matrix::{IndexMap, Sparse};
use crate::parallel;
use order::PeStream;
use panel::PlacedPanel;

/// The memory that a PE's stream is assumed to take for each window, and besides its windows.
const STREAM_BYTES_PER_WINDOW: u128 = 32;
const STREAM_BYTES: u128 = 128;

/// Modelled cycles for each 8 columns of B, over all launches.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SextansCycles {
    /// The cycles in which the PEs take entries or bubbles.
    pub stream: u64,
    /// The stream's cycles, and those of clearing C, loading B and storing C.
    pub total: u64,
}

impl SextansCycles {
    /// Adds up `launches`, each given as its rows and the lengths of its windows.
    fn of<'a>(launches: impl Iterator<Item = (usize, &'a [u64])>, cols: usize, hardware: SextansHardware) -> Self {
        let mut cycles = Self::default();
        for (rows, lengths) in launches {
            let stream = lengths.iter().sum();
            cycles.stream += stream;
            cycles.total += hardware.launch_cycles(rows, cols, stream);
        }
        cycles
    }

    /// The fewest cycles that any order of these panels' entries takes.
    fn bound(panels: &[PlacedPanel], cols: usize, hardware: SextansHardware) -> Self {
        Self::of(panels.iter().map(|panel| (panel.rows, &panel.shortest[..])), cols, hardware)
    }
}

/// What can be known of a matrix's schedules without ordering any entry.
pub(crate) struct ScheduleOutline {
    /// The panels with each row where it is.
    plain: Vec<PlacedPanel>,
    /// The panels under `--balance`, or none if no balance saves cycles.
    balanced: Option<Vec<PlacedPanel>>,
    /// The optimal scheduler's cycles with each row where it is, and with `--balance`.
    pub unbalanced_cycles: SextansCycles,
    pub balanced_cycles: SextansCycles,
    /// The stream cycles that no placing of rows can beat.
    pub floor: u64,
}

/// A matrix's entries in the order in which the engine takes them.
pub(crate) struct SextansSchedule {
    pub launches: Vec<Launch>,
    pub cycles: SextansCycles,
    /// The matrix's row for each stored row, if the rows were balanced.
    pub row_map: Option<IndexMap>,
}

impl SextansSchedule {
    /// Orders the entries of every PE of every panel. The result has no row map.
    fn of(panels: &[PlacedPanel], matrix: &Sparse, hardware: SextansHardware, scheduler: Scheduler) -> Self {
        let order_panel = |panel: &PlacedPanel| {
            let order_pe = |pe| PeStream::new(matrix, panel, pe, hardware, scheduler);
            Launch::new(panel.rows, parallel::map(0..hardware.pes, order_pe))
        };
        let launches: Vec<Launch> = parallel::map(panels.iter(), order_panel);
        let sizes = launches.iter().map(|launch| (launch.rows, &launch.lengths[..]));
        let cycles = SextansCycles::of(sizes, matrix.cols, hardware);
        Self { launches, cycles, row_map: None }
    }
}

impl ScheduleOutline {
    /// Places the rows of `matrix` both ways: as they come, and balanced.
    pub fn new(matrix: &Sparse, hardware: SextansHardware, limits: &Limits) -> Result<Self> {
        let windows = hardware.windows(matrix.cols);
        let streams = hardware.panels(matrix.rows) as u128 * hardware.pes as u128;
        let stream_bytes = STREAM_BYTES + STREAM_BYTES_PER_WINDOW * windows as u128;
        limits.check_memory("its table of streams", streams * stream_bytes)?;

        let plain = panel::in_rotation(matrix, hardware);
        let unbalanced_cycles = SextansCycles::bound(&plain, matrix.cols, hardware);
        let entries_in = |window| plain.iter().map(|panel| panel.entries[window]).sum::<u64>();
        let floor = (0..windows).map(|window| entries_in(window).div_ceil(hardware.pes as u64)).sum();
        let balanced = balance::balance(matrix, hardware, &plain, floor);
        let balanced_cycles = match &balanced {
            Some(panels) => SextansCycles::bound(panels, matrix.cols, hardware),
            None => unbalanced_cycles,
        };
        Ok(Self { plain, balanced, unbalanced_cycles, balanced_cycles, floor })
    }

    /// Orders the entries. The rows are balanced only if `may_balance`, and if that saves cycles under `scheduler`.
    pub fn schedule(
        self,
        matrix: &Sparse,
        hardware: SextansHardware,
        scheduler: Scheduler,
        may_balance: bool,
    ) -> SextansSchedule {
        let panels = match self.balanced {
            Some(panels) if may_balance => panels,
            _ => return SextansSchedule::of(&self.plain, matrix, hardware, scheduler),
        };
        let balanced = SextansSchedule::of(&panels, matrix, hardware, scheduler);
        // The balance was chosen by the optimal order's cycles. The paper's order is longer, and may lose the gain.
        if balanced.cycles.total >= self.unbalanced_cycles.total {
            let plain = SextansSchedule::of(&self.plain, matrix, hardware, scheduler);
            if plain.cycles.total <= balanced.cycles.total {
                return plain;
            }
        }
        SextansSchedule { row_map: Some(panel::row_map(&panels, matrix)), ..balanced }
    }
}
