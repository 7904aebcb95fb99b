//! Cuts a layer into tiles, steps and windows, and picks the window.
//!
//! A tile that would hang over the edge of x or y is moved back to end at the edge, where the layer
//! is large enough. That costs a few zeros or repeated rows, and saves a scalar copy through the workspace.

use std::ops::Range;

use super::Window;
use super::cost::{self, Work};
use crate::matrix::{Layer, Layout, Sparse};

/// Each width below the window's has code of its own, for the end of n.
const WIDEST_CHOSEN: usize = 8;

/// The columns whose weights a step holds, and where its tile of x starts.
pub(super) struct Step {
    pub columns: Range<usize>,
    pub first: usize,
}

pub(super) struct Tiling {
    pub tile: usize,
    pub is_sparse: bool,
    /// Tiles of x come from the workspace, because they need transposing, gathering or padding.
    pub packs_x: bool,
    /// Tiles of y go through the workspace, because they need scattering or cutting.
    pub stages_y: bool,
    rows: usize,
    cols: usize,
    pub row_tiles: usize,
    pub window: Window,
    /// For each window, the steps in which it has a non-zero.
    pub steps: Vec<Vec<u32>>,
}

impl Tiling {
    pub fn new(layer: &Layer<Sparse>, tile: usize, is_sparse: bool, layout: Layout, forced: Option<Window>) -> Self {
        let Sparse { rows, cols, .. } = layer.matrix;
        let mut tiling = Self {
            tile,
            is_sparse,
            packs_x: layout == Layout::Kn || layer.col_map.is_some() || cols < tile,
            stages_y: layer.row_map.is_some() || rows < tile,
            rows,
            cols,
            row_tiles: rows.div_ceil(tile),
            window: Window { tall: 1, wide: 1 },
            steps: Vec::new(),
        };
        let occupied: Vec<Vec<u32>> =
            (0..tiling.row_tiles).map(|row_tile| tiling.occupied_steps(&layer.matrix, row_tile)).collect();
        let tallest = tiling.row_tiles.max(1);
        let candidates = match forced {
            Some(Window { tall, wide }) => vec![Window { tall: tall.min(tallest), wide }],
            None => {
                let widest = |tall| {
                    (1..=WIDEST_CHOSEN)
                        .rev()
                        .map(|wide| Window { tall, wide })
                        .find(|window| window.registers(is_sparse) <= 32)
                };
                (1..=tallest.min(14)).filter_map(widest).collect()
            }
        };
        let mut best = (f64::INFINITY, tiling.window, Vec::new());
        for window in candidates {
            tiling.window = window;
            tiling.steps = occupied.chunks(window.tall).map(union).collect();
            let of_strip = tiling.work().cycles(tile, window.strip_bytes(tile, cols), tiling.can_have_blocks());
            let cycles = of_strip / window.wide as f64;
            if cycles < best.0 {
                best = (cycles, window, std::mem::take(&mut tiling.steps));
            }
        }
        (_, tiling.window, tiling.steps) = best;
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

    /// Where a sparse layer's short last group gets a step of its own. Moved back with the whole
    /// groups before it, it would shift them off the multiples of 4 that the mask assumes.
    fn short_group(&self) -> Option<usize> {
        let start = self.cols / 4 * 4;
        (self.is_sparse && !self.packs_x && start < self.cols && !start.is_multiple_of(self.tile)).then_some(start)
    }

    fn step_of(&self, column: usize) -> usize {
        (column >> self.tile.ilog2()) + usize::from(self.short_group().is_some_and(|start| column >= start))
    }

    pub fn step(&self, number: usize) -> Step {
        let columns = match self.short_group() {
            Some(start) if number * self.tile >= self.cols => start..self.cols,
            cut => number * self.tile..cut.unwrap_or(self.cols).min((number + 1) * self.tile),
        };
        Step { first: if self.packs_x { columns.start } else { columns.end - self.tile }, columns }
    }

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

    /// The tiles of weights that each window multiplies by.
    fn weight_tiles(&self) -> impl Iterator<Item = usize> {
        self.steps.iter().enumerate().map(|(window, steps)| steps.len() * self.row_tiles_of(window).len())
    }

    pub fn stored_values(&self) -> u128 {
        let registers = self.weight_tiles().map(|tiles| if self.is_sparse { tiles.div_ceil(2) } else { tiles });
        registers.sum::<usize>() as u128 * (self.tile * self.tile) as u128
    }

    fn work(&self) -> Work {
        self.steps.iter().enumerate().fold(Work::default(), |work, (number, steps)| {
            work.with(Window { tall: self.row_tiles_of(number).len(), ..self.window }, steps.len(), self.is_sparse)
        })
    }

    pub fn loads_per_mmacf(&self) -> f64 {
        let work = self.work();
        (work.x_loads + work.weight_loads) as f64 / work.mmacfs.max(1) as f64
    }

    /// Each block would repeat the scalar copies of x and y.
    fn can_have_blocks(&self) -> bool {
        !self.packs_x && !self.stages_y
    }

    /// If the weights would crowd the cache, how many windows pass over all of n before the next ones start.
    pub fn windows_per_block(&self) -> Option<usize> {
        let bytes = self.stored_values() as usize * size_of::<f32>();
        let windows = self.steps.len().div_ceil(cost::blocks(bytes, self.window.strip_bytes(self.tile, self.cols)));
        (self.can_have_blocks() && windows < self.steps.len()).then_some(windows)
    }

    pub fn skipped_steps(&self) -> usize {
        let all = self.cols.checked_sub(1).map_or(0, |last| self.step_of(last) + 1);
        self.steps.iter().map(|steps| all - steps.len()).sum()
    }
}

fn union(sets: &[Vec<u32>]) -> Vec<u32> {
    if sets.iter().all(|set| *set == sets[0]) {
        return sets[0].clone();
    }
    let mut all = sets.concat();
    all.sort();
    all.dedup();
    all
}
