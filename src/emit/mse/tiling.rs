//! Cuts a layer into tiles, steps and windows, and picks the window.
//!
//! [`window`](super::window) says what steps and windows are. K is the axis of W's columns.
//!
//! A tile that would hang over the edge of x or y is moved back to end at the edge, where the layer
//! is large enough. That costs a few zeros or repeated rows, and saves a scalar copy through the workspace.

use std::ops::Range;

use super::cost::{self, StripWork};
use super::{GROUP, MATRIX_REGISTERS, RegisterWindow};
use crate::matrix::{Layer, Layout, Sparse};

/// The widest window that is chosen. Each width below the window's has code of its own, for the end of n.
const WIDEST_CHOSEN: usize = 8;
/// The tallest window that is chosen. A sparse one that is two tiles wide then fills the registers.
const TALLEST_CHOSEN: usize = 14;

/// One move of the window along K.
pub(super) struct WindowStep {
    /// The columns whose weights it holds.
    pub columns: Range<usize>,
    /// The column at which its tile of x starts. That is before `columns` if the tile was moved back.
    pub first: usize,
}

/// How one matrix is cut up.
pub(super) struct MseTiling {
    /// The side of a tile.
    pub tile: usize,
    pub is_sparse: bool,
    /// Tiles of x come from the workspace, because they need transposing, gathering or padding.
    pub packs_x: bool,
    /// Tiles of y go through the workspace, because they need scattering or cutting.
    pub stages_y: bool,
    rows: usize,
    cols: usize,
    /// How many tiles cover the rows.
    pub row_tiles: usize,
    pub window: RegisterWindow,
    /// For each window, the steps in which it has a non-zero.
    pub steps: Vec<Vec<u32>>,
}

impl MseTiling {
    /// The tiling with the `forced` window, or else with the one that takes the fewest cycles for each tile of n.
    pub fn new(
        layer: &Layer<Sparse>,
        tile: usize,
        is_sparse: bool,
        layout: Layout,
        forced: Option<RegisterWindow>,
    ) -> Self {
        let Sparse { rows, cols, .. } = layer.matrix;
        let mut tiling = Self {
            tile,
            is_sparse,
            packs_x: layout == Layout::Kn || layer.col_map.is_some() || cols < tile,
            stages_y: layer.row_map.is_some() || rows < tile,
            rows,
            cols,
            row_tiles: rows.div_ceil(tile),
            window: RegisterWindow { tall: 1, wide: 1 },
            steps: Vec::new(),
        };
        let occupied: Vec<Vec<u32>> =
            (0..tiling.row_tiles).map(|row_tile| tiling.occupied_steps(&layer.matrix, row_tile)).collect();
        let tallest = tiling.row_tiles.max(1);
        let candidates = match forced {
            Some(RegisterWindow { tall, wide }) => vec![RegisterWindow { tall: tall.min(tallest), wide }],
            None => (1..=tallest.min(TALLEST_CHOSEN)).filter_map(|tall| widest_window(tall, is_sparse)).collect(),
        };
        let mut fewest_cycles = f64::INFINITY;
        let mut best_window = tiling.window;
        let mut best_steps = Vec::new();
        for window in candidates {
            tiling.window = window;
            tiling.steps = occupied.chunks(window.tall).map(union).collect();
            let of_strip = tiling.work().cycles(tile, window.strip_bytes(tile, cols), tiling.can_have_blocks());
            let cycles = of_strip / window.wide as f64;
            if cycles < fewest_cycles {
                fewest_cycles = cycles;
                best_window = window;
                best_steps = std::mem::take(&mut tiling.steps);
            }
        }
        tiling.window = best_window;
        tiling.steps = best_steps;
        tiling
    }

    /// The first row of a tile of W.
    pub fn first_row(&self, row_tile: usize) -> usize {
        if self.stages_y { row_tile * self.tile } else { (row_tile * self.tile).min(self.rows - self.tile) }
    }

    /// The tiles of W's rows in a window. The last window may have fewer.
    pub fn row_tiles_of(&self, window: usize) -> Range<usize> {
        window * self.window.tall..self.row_tiles.min((window + 1) * self.window.tall)
    }

    /// The first column of a sparse layer's short last group, if that needs a step of its own.
    ///
    /// A tile that held the short group would be moved back to end at the last column. The whole groups in that tile
    /// would then no longer start at the multiples of 4 that the mask assumes.
    fn short_group(&self) -> Option<usize> {
        let start = self.cols / GROUP * GROUP;
        let is_short = start < self.cols;
        let shares_tile = !start.is_multiple_of(self.tile);
        (self.is_sparse && !self.packs_x && is_short && shares_tile).then_some(start)
    }

    /// The number of the step that holds a column.
    fn step_of(&self, column: usize) -> usize {
        (column >> self.tile.ilog2()) + usize::from(self.short_group().is_some_and(|start| column >= start))
    }

    pub fn step(&self, number: usize) -> WindowStep {
        let columns = match self.short_group() {
            Some(start) if number * self.tile >= self.cols => start..self.cols,
            cut => number * self.tile..cut.unwrap_or(self.cols).min((number + 1) * self.tile),
        };
        WindowStep { first: if self.packs_x { columns.start } else { columns.end - self.tile }, columns }
    }

    /// The steps in which a tile of rows has a non-zero, in rising order.
    fn occupied_steps(&self, matrix: &Sparse, row_tile: usize) -> Vec<u32> {
        let steps_of_row = |row: usize| {
            let mut steps: Vec<u32> =
                matrix.row(row).columns.iter().map(|&column| self.step_of(column as usize) as u32).collect();
            steps.dedup();
            steps
        };
        let first = self.first_row(row_tile);
        union(&(first..first + self.tile).map(steps_of_row).collect::<Vec<_>>())
    }

    /// How many tiles of weights each window multiplies by.
    fn weight_tiles(&self) -> impl Iterator<Item = usize> {
        self.steps.iter().enumerate().map(|(window, steps)| steps.len() * self.row_tiles_of(window).len())
    }

    /// The length of the array `values`.
    pub fn stored_values(&self) -> u128 {
        let registers = self.weight_tiles().map(|tiles| if self.is_sparse { tiles.div_ceil(2) } else { tiles });
        registers.sum::<usize>() as u128 * (self.tile * self.tile) as u128
    }

    fn work(&self) -> StripWork {
        let mut work = StripWork::default();
        for (number, steps) in self.steps.iter().enumerate() {
            let window = RegisterWindow { tall: self.row_tiles_of(number).len(), ..self.window };
            work.add_window(window, steps.len(), self.is_sparse);
        }
        work
    }

    pub fn loads_per_mmacf(&self) -> f64 {
        let work = self.work();
        (work.x_loads + work.weight_loads) as f64 / work.mmacfs.max(1) as f64
    }

    /// Whether the rows may be cut into blocks. Each block would repeat any scalar copies of x and y.
    fn can_have_blocks(&self) -> bool {
        !self.packs_x && !self.stages_y
    }

    /// If the weights would crowd the cache, how many windows pass over all of n before the next ones start.
    pub fn windows_per_block(&self) -> Option<usize> {
        let bytes = self.stored_values() as usize * size_of::<f32>();
        let windows = self.steps.len().div_ceil(cost::blocks(bytes, self.window.strip_bytes(self.tile, self.cols)));
        (self.can_have_blocks() && windows < self.steps.len()).then_some(windows)
    }

    /// How many steps the windows leave out, in all, because they have no weight there.
    pub fn skipped_steps(&self) -> usize {
        let all = if self.cols == 0 { 0 } else { self.step_of(self.cols - 1) + 1 };
        self.steps.iter().map(|steps| all - steps.len()).sum()
    }
}

/// The widest window of this height that fits the registers.
fn widest_window(tall: usize, is_sparse: bool) -> Option<RegisterWindow> {
    let mut windows = (1..=WIDEST_CHOSEN).rev().map(|wide| RegisterWindow { tall, wide });
    windows.find(|window| window.registers(is_sparse) <= MATRIX_REGISTERS)
}

/// The numbers that are in any of one or more sorted sets, in rising order.
fn union(sets: &[Vec<u32>]) -> Vec<u32> {
    if sets.iter().all(|set| *set == sets[0]) {
        return sets[0].clone();
    }
    let mut all = sets.concat();
    all.sort();
    all.dedup();
    all
}
