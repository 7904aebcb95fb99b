//! The rows of one launch as they are placed on PEs, and the fewest cycles that this placing allows.

use rayon::prelude::*;

use super::SextansHardware;
use crate::matrix::{Divisor, IndexMap, Sparse, UNUSED};

/// A stored row: a row of the matrix, or some of its entries.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    /// Its number among its PE's rows.
    pub local: u32,
    /// Its row's place among those that have entries.
    pub listed: u32,
    /// How many entries of [`Panel::chosen`] it has, from `first` on. 0 stands for the whole row.
    pub length: u32,
    pub first: usize,
}

pub(super) struct Panel {
    pub rows: usize,
    /// By PE.
    pub pieces: Vec<Vec<Piece>>,
    /// The entries of split rows, as offsets into their rows.
    pub chosen: Vec<u32>,
    /// By window: its entries, and the fewest cycles that its slowest PE needs.
    pub entries: Vec<u64>,
    pub shortest: Vec<u64>,
}

/// What one PE has to do in one window.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub entries: u32,
    /// The most entries that one row has, and how many rows have that many.
    pub longest: u16,
    pub ties: u32,
}

impl Load {
    /// Adds a row. It has no more entries than a window has columns.
    #[inline(always)]
    pub fn add(&mut self, entries: u32) {
        self.entries += entries;
        let length = entries as u16;
        self.ties = self.ties * u32::from(length <= self.longest) + u32::from(length >= self.longest);
        self.longest = self.longest.max(length);
    }

    /// Either every cycle is busy, or the longest rows set the pace.
    pub fn cycles(self, distance: usize) -> u64 {
        let paced = u64::from(self.longest.saturating_sub(1)) * distance as u64 + u64::from(self.ties);
        paced.max(self.entries.into())
    }
}

impl Panel {
    /// `loads` goes by window, then PE.
    pub fn new(
        rows: usize,
        pieces: Vec<Vec<Piece>>,
        chosen: Vec<u32>,
        loads: &[Load],
        hardware: SextansHardware,
    ) -> Self {
        let windows = || loads.chunks(hardware.pes);
        let entries = windows().map(|loads| loads.iter().map(|load| u64::from(load.entries)).sum()).collect();
        Self { rows, pieces, chosen, entries, shortest: slowest(loads, hardware).collect() }
    }
}

/// For each window of `loads`, the cycles of its slowest PE.
pub(super) fn slowest(loads: &[Load], hardware: SextansHardware) -> impl Iterator<Item = u64> {
    loads
        .chunks(hardware.pes)
        .map(move |loads| loads.iter().map(|load| load.cycles(hardware.distance)).fold(0, u64::max))
}

/// The entries that a row has left in one window, from `offset` in the row on.
#[derive(Clone, Copy, Default)]
pub(super) struct Run {
    pub window: usize,
    pub offset: u32,
    pub left: u32,
}

/// Cuts a row's columns at the windows' edges.
#[inline(always)]
pub(super) fn find_runs(columns: &[u32], window: Divisor, runs: &mut Vec<Run>) {
    let last = columns.last().map_or(0, |&last| window.quotient(last) as usize);
    runs.resize(columns.len().min(last + 1), Run::default());
    // Every entry rewrites its run, since a branch on a new window would often miss.
    let mut count = 0;
    let mut run = Run { window: usize::MAX, ..Run::default() };
    for (at, &column) in columns.iter().enumerate() {
        let window = window.quotient(column) as usize;
        let offset = std::hint::select_unpredictable(window != run.window, at as u32, run.offset);
        count += usize::from(window != run.window);
        run = Run { window, offset, left: at as u32 + 1 - offset };
        runs[count - 1] = run;
    }
    runs.truncate(count);
}

/// The launches that the matrix needs with each row where it is.
pub(super) fn count(matrix: &Sparse, hardware: SextansHardware) -> usize {
    matrix.rows.div_ceil(hardware.pes * hardware.rows_per_pe).max(1)
}

/// The engine's own placing: row r goes to PE r mod PEs.
pub(super) fn in_rotation(matrix: &Sparse, hardware: SextansHardware) -> Vec<Panel> {
    let pes = hardware.pes;
    let height = hardware.pes * hardware.rows_per_pe;
    let panel = |number: usize| {
        let top = number * height;
        let listed_before = |row: usize| matrix.row_ids.partition_point(|&id| (id as usize) < row);
        let mut pieces = vec![Vec::new(); pes];
        let mut runs = Vec::new();
        let mut loads = vec![Load::default(); hardware.windows(matrix.cols) * pes];
        for listed in listed_before(top)..listed_before(top + height) {
            let row = matrix.row_ids[listed] as usize - top;
            let pe = row % pes;
            pieces[pe].push(Piece { local: (row / pes) as u32, listed: listed as u32, length: 0, first: 0 });
            find_runs(matrix.listed_row(listed).columns, Divisor::new(hardware.window), &mut runs);
            for run in &runs {
                loads[run.window * pes + pe].add(run.left);
            }
        }
        Panel::new(height.min(matrix.rows - top), pieces, Vec::new(), &loads, hardware)
    };
    (0..count(matrix, hardware)).into_par_iter().map(panel).collect()
}

/// From the panels' stored rows to the matrix's.
pub(super) fn row_map(panels: &[Panel], matrix: &Sparse) -> IndexMap {
    let mut map = Vec::new();
    for panel in panels {
        let top = map.len();
        map.resize(top + panel.rows, UNUSED);
        for (pe, pieces) in panel.pieces.iter().enumerate() {
            for piece in pieces {
                map[top + piece.local as usize * panel.pieces.len() + pe] = matrix.row_ids[piece.listed as usize];
            }
        }
    }
    IndexMap(map)
}
