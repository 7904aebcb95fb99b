//! The rows of one launch as they are placed on PEs, and the fewest cycles that this placing allows.
//!
//! That number needs no ordering of entries. Suppose that in some window a PE has n entries, and that its t longest
//! rows have f each. Its best order then takes max(n, (f - 1) distance + t) cycles.

use rayon::prelude::*;

use super::hardware::SextansHardware;
use crate::matrix::{Divisor, IndexMap, Sparse, UNUSED};

/// A stored row: a row of the matrix, or some of its entries.
#[derive(Clone, Copy)]
pub(super) struct RowPiece {
    /// The piece's number among its PE's stored rows.
    pub local_row: u32,
    /// The position of the matrix's row in [`Sparse::row_ids`], which lists the rows that have entries.
    pub listed_row: u32,
    /// The piece's range in [`PlacedPanel::split_entries`], as a length and a start. A whole row has the length 0.
    pub length: u32,
    pub first: usize,
}

impl RowPiece {
    pub fn is_whole_row(&self) -> bool {
        self.length == 0
    }
}

/// The stored rows of one launch, each on its PE.
pub(super) struct PlacedPanel {
    /// How many stored rows the launch has, empty ones included.
    pub rows: usize,
    /// For each PE, its stored rows that have entries.
    pub pieces: Vec<Vec<RowPiece>>,
    /// The entries of the pieces of split rows, as offsets into their rows.
    pub split_entries: Vec<u32>,
    /// For each window, how many entries it has.
    pub entries: Vec<u64>,
    /// For each window, the fewest cycles that its slowest PE needs.
    pub shortest: Vec<u64>,
}

/// What one PE has to do in one window.
#[derive(Clone, Copy, Default)]
pub(super) struct PeLoad {
    pub entries: u32,
    /// The most entries that one row has.
    pub longest: u16,
    /// How many rows have `longest` entries.
    pub ties: u32,
}

impl PeLoad {
    /// Adds a row that has `entries` entries in the window. A window has at most 2^14 columns, so they fit a u16.
    #[inline(always)]
    pub fn add(&mut self, entries: u32) {
        self.entries += entries;
        let length = entries as u16;
        // Without a branch: a longer row starts the count afresh, and one at least as long adds to it.
        let ties_kept = self.ties * u32::from(length <= self.longest);
        self.ties = ties_kept + u32::from(length >= self.longest);
        self.longest = self.longest.max(length);
    }

    /// The length of the best order. Either every cycle is busy, or the longest rows set the pace.
    pub fn cycles(self, distance: usize) -> u64 {
        let paced = u64::from(self.longest.saturating_sub(1)) * distance as u64 + u64::from(self.ties);
        paced.max(self.entries.into())
    }
}

impl PlacedPanel {
    /// Sums up a placing. `loads` has an item for each PE of the first window, then of the second, and so on.
    pub fn new(
        rows: usize,
        pieces: Vec<Vec<RowPiece>>,
        split_entries: Vec<u32>,
        loads: &[PeLoad],
        hardware: SextansHardware,
    ) -> Self {
        let total_entries = |window: &[PeLoad]| window.iter().map(|load| u64::from(load.entries)).sum();
        let entries = loads.chunks(hardware.pes).map(total_entries).collect();
        Self { rows, pieces, split_entries, entries, shortest: slowest(loads, hardware).collect() }
    }
}

/// For each window of `loads`, the cycles of its slowest PE.
pub(super) fn slowest(loads: &[PeLoad], hardware: SextansHardware) -> impl Iterator<Item = u64> {
    let slowest_in =
        move |window: &[PeLoad]| window.iter().map(|load| load.cycles(hardware.distance)).fold(0, u64::max);
    loads.chunks(hardware.pes).map(slowest_in)
}

/// Consecutive entries of a row that lie in one window.
#[derive(Clone, Copy, Default)]
pub(super) struct WindowRun {
    pub window: usize,
    /// Where the run starts in its row.
    pub offset: u32,
    pub length: u32,
}

/// Sets `runs` to a row's `columns`, cut at the edges of windows that are `width` wide.
#[inline(always)]
pub(super) fn find_runs(columns: &[u32], width: Divisor, runs: &mut Vec<WindowRun>) {
    let last_window = columns.last().map_or(0, |&last| width.quotient(last) as usize);
    runs.resize(columns.len().min(last_window + 1), WindowRun::default());
    // Every entry stores its run again, since a branch on whether a new window starts would often be mispredicted.
    let mut count = 0;
    let mut run = WindowRun { window: usize::MAX, ..WindowRun::default() };
    for (index, &column) in columns.iter().enumerate() {
        let window = width.quotient(column) as usize;
        let starts_run = window != run.window;
        let offset = std::hint::select_unpredictable(starts_run, index as u32, run.offset);
        count += usize::from(starts_run);
        run = WindowRun { window, offset, length: index as u32 + 1 - offset };
        runs[count - 1] = run;
    }
    runs.truncate(count);
}

/// The engine's own placing: row r goes to PE r mod PEs.
pub(super) fn in_rotation(matrix: &Sparse, hardware: SextansHardware) -> Vec<PlacedPanel> {
    let panels = (0..hardware.panels(matrix.rows)).into_par_iter();
    panels.map(|panel| panel_in_rotation(matrix, panel * hardware.panel_height(), hardware)).collect()
}

/// Places the rows of the panel that starts at row `top` in rotation.
fn panel_in_rotation(matrix: &Sparse, top: usize, hardware: SextansHardware) -> PlacedPanel {
    let pes = hardware.pes;
    let height = hardware.panel_height().min(matrix.rows - top);
    let listed_before = |row: usize| matrix.row_ids.partition_point(|&id| (id as usize) < row);
    let mut pieces = vec![Vec::new(); pes];
    let mut runs = Vec::new();
    let mut loads = vec![PeLoad::default(); hardware.windows(matrix.cols) * pes];
    for listed in listed_before(top)..listed_before(top + height) {
        let row = matrix.row_ids[listed] as usize - top;
        let pe = row % pes;
        pieces[pe].push(RowPiece { local_row: (row / pes) as u32, listed_row: listed as u32, length: 0, first: 0 });
        find_runs(matrix.listed_row(listed).columns, Divisor::new(hardware.window), &mut runs);
        for run in &runs {
            loads[run.window * pes + pe].add(run.length);
        }
    }
    PlacedPanel::new(height, pieces, Vec::new(), &loads, hardware)
}

/// For each stored row of `panels`, the row of `matrix` that it adds into.
pub(super) fn row_map(panels: &[PlacedPanel], matrix: &Sparse) -> IndexMap {
    let mut map = Vec::new();
    for panel in panels {
        let top = map.len();
        map.resize(top + panel.rows, UNUSED);
        for (pe, pieces) in panel.pieces.iter().enumerate() {
            for piece in pieces {
                let stored_row = top + piece.local_row as usize * panel.pieces.len() + pe;
                map[stored_row] = matrix.row_ids[piece.listed_row as usize];
            }
        }
    }
    IndexMap(map)
}
