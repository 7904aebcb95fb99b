//! Estimates the cycles and the bytes of one design for a looped kernel, from a sample of the layer's panels.
//!
//! Cycles are counted as [`LayerTask::cycles`] does: for one column of x, added over the cores.

use super::cover::LoopSet;
use super::{Loop, loop_weights};
use crate::emit::layer::panels::{Panel, Subset};
use crate::emit::riscv::{Core, MISPREDICTION};
use crate::emit::rvv::frame::StripFrame;
use crate::emit::rvv::shape::PanelShape;
use crate::emit::rvv::{LayerTask, cache_for_x};
use crate::matrix::{Dtype, Layout};

/// With fewer rows, a strip of x is read too few times for keeping it in cache to repay the copy.
const FEWEST_BLOCKED_ROWS: usize = 96;
/// A run of a loop takes a cycle to set up, and ends with a mispredicted branch.
const RUN_CYCLES: f64 = MISPREDICTION + 1.0;
/// An iteration of a loop takes this many columns, and loads a row of x for each.
const ITERATION_COLUMNS: f64 = 2.0;
/// The bytes of code for a loop, and for each weight of its iteration.
const LOOP_CODE: f64 = 48.0;
const WEIGHT_CODE: f64 = 8.0;

/// A panel that stands for several of the layer's.
pub(super) struct SampledPanel {
    pub panel: Panel,
    /// How many of the layer's panels it stands for.
    pub weight: f64,
}

/// The choices that make a looped kernel, and what it is estimated to cost.
pub(super) struct LoopedDesign {
    pub shape: PanelShape,
    pub block_cols: usize,
    pub loop_set: LoopSet,
    /// Whether its panels are stored as if they were dense. See [`fill`].
    pub is_filled: bool,
    pub cycles: f64,
    /// The cycles of the misses that `cycles` leaves out, on the cores where their cost is known. They hardly differ
    /// between looped designs, but must be counted against a chained one.
    pub other_misses: f64,
    pub blob_bytes: f64,
    pub code_bytes: f64,
}

/// Gives each of a panel's columns to all its rows. Where zeros are few, a single loop beats the many short ones that
/// would skip them.
pub(super) fn fill(panel: &mut Panel) {
    let all_rows = ((1 << panel.rows.len()) - 1) as Subset;
    for column in &mut panel.columns {
        column.subset = all_rows;
    }
}

/// The type that numbers the columns of a block.
pub(super) fn index_type(block_cols: usize) -> Dtype {
    Dtype::unsigned_for(block_cols as u32 - 1)
}

/// The bytes of one row of a strip of x, on this core.
fn row_bytes(task: &LayerTask<'_>, core: &Core, lmul: usize) -> usize {
    task.numbers.lanes(core, lmul) * task.numbers.operand_bytes()
}

/// How many rows of a strip of x fit the core's cache. There is one for each column of W.
pub(super) fn cached_cols(task: &LayerTask<'_>, core: &Core, lmul: usize) -> usize {
    cache_for_x(core) / row_bytes(task, core, lmul)
}

/// Whether it matters if a strip of x spills out of the cache.
pub(super) fn weighs_spills(task: &LayerTask<'_>) -> bool {
    task.cpu.counts_misses() || task.matrix.rows >= FEWEST_BLOCKED_ROWS
}

/// Prices the sets of loops for one shape of panel and one width of block.
pub(super) struct Assessor<'a> {
    pub task: &'a LayerTask<'a>,
    pub shape: PanelShape,
    pub block_cols: usize,
    pub sample: Vec<SampledPanel>,
    /// Whether the sample's panels were filled.
    pub is_filled: bool,
}

impl Assessor<'_> {
    pub fn assess(&self, loops: Vec<Loop>) -> LoopedDesign {
        let Self { task, shape, block_cols, .. } = *self;
        let iteration_cost =
            |slots| self.cycles(|core| self.iteration_cycles(core, slots) + self.iteration_misses(core));
        let loop_set = LoopSet::new(shape.height, loops, iteration_cost, self.cycles(|_| RUN_CYCLES));
        let value_bytes = task.numbers.weights.size() as f64;
        let index_bytes = index_type(block_cols).size() as f64;

        let mut cycles = 0.0;
        let mut blob_bytes = 0.0;
        let mut panels = 0.0;
        let mut loads = 0.0;
        let mut panels_running = vec![0.0; loop_set.loops.len()];
        for SampledPanel { panel, weight } in &self.sample {
            let cover = loop_set.cover(&panel.columns);
            for ((&slots, &iterations), running) in
                loop_set.loops.iter().zip(&cover.iterations).zip(&mut panels_running)
            {
                let iteration_bytes = value_bytes * loop_weights(slots) as f64 + ITERATION_COLUMNS * index_bytes;
                blob_bytes += weight * f64::from(iterations) * iteration_bytes;
                loads += weight * f64::from(iterations) * ITERATION_COLUMNS;
                if iterations > 0 {
                    *running += weight;
                }
            }
            cycles += weight * loop_set.cost(&cover);
            panels += weight;
        }

        let mut code_bytes = 0.0;
        for (&slots, &running) in loop_set.loops.iter().zip(&panels_running) {
            if running > 0.0 {
                cycles += panels * self.cycles(|core| skip_cycles(core, running / panels));
                // Every panel has a run of about one byte for the loop.
                blob_bytes += panels;
                code_bytes += LOOP_CODE + WEIGHT_CODE * loop_weights(slots) as f64;
            }
        }

        let stored_rows = panels * shape.height as f64;
        cycles += self.cycles(|core| self.store_cycles(core, stored_rows));
        // Under `nk`, x is copied with or without blocks.
        if StripFrame::for_cache(task, shape.lmul, block_cols).packs_x && task.layout == Layout::Kn {
            cycles += task.matrix.cols as f64 * self.cycles(|core| self.row_copy_cycles(core));
        }
        let row_type = Dtype::unsigned_for(task.matrix.rows.saturating_sub(1) as u32);
        blob_bytes += stored_rows * row_type.size() as f64;
        let other_misses = self.cycles(|core| self.other_misses(core, loads, stored_rows, blob_bytes));
        LoopedDesign {
            shape,
            block_cols,
            loop_set,
            is_filled: self.is_filled,
            cycles,
            other_misses,
            blob_bytes,
            code_bytes,
        }
    }

    /// The misses on y and on the blobs, and those on x that only an allowance was made for.
    fn other_misses(&self, core: &Core, loads: f64, stored_rows: f64, blob_bytes: f64) -> f64 {
        let task = self.task;
        if !core.has_known_misses {
            return 0.0;
        }
        let y_bytes = task.numbers.lanes(core, self.shape.lmul).min(task.usual_n()) * task.numbers.sum_bytes();
        let spills = !task.is_tiled && self.block_cols > cached_cols(task, core, self.shape.lmul);
        let on_x = match (task.cpu.counts_misses(), spills) {
            (false, true) => loads * (self.row_misses(core) - self.iteration_misses(core) / ITERATION_COLUMNS),
            (false, false) => task.matrix.cols as f64 * self.row_misses(core),
            (true, _) => 0.0,
        };
        on_x + Core::misses(stored_rows * y_bytes as f64 + blob_bytes)
    }

    fn cycles(&self, per_strip: impl Fn(&Core) -> f64) -> f64 {
        self.task.cycles(self.shape.lmul, per_strip)
    }

    /// The cycles of one iteration of a loop, if its loads hit the cache.
    fn iteration_cycles(&self, core: &Core, slots: Loop) -> f64 {
        let shape = self.shape;
        if core.in_order {
            let [first, second] = slots.map(|subset| shape.column_cycles(core, subset.count_ones() as usize));
            return first + second;
        }
        // An out-of-order core is bound by a unit, or by a sum that both columns add to.
        let mac_cycles = loop_weights(slots) as f64 * core.mac(shape.lmul);
        let load_cycles = ITERATION_COLUMNS * core.load(shape.lmul);
        let longest_chain = if slots[0] & slots[1] == 0 { 1.0 } else { 2.0 };
        mac_cycles.max(load_cycles).max(longest_chain * core.mac_latency)
    }

    /// The cycles that the two loads of an iteration lose to misses.
    fn iteration_misses(&self, core: &Core) -> f64 {
        let task = self.task;
        let lmul = self.shape.lmul;
        let spills = weighs_spills(task) && !task.is_tiled && self.block_cols > cached_cols(task, core, lmul);
        if spills && task.cpu.counts_misses() {
            return ITERATION_COLUMNS * self.row_misses(core);
        }
        let allowance = if spills { PanelShape::SPILL_ALLOWANCE } else { PanelShape::MISS_ALLOWANCE };
        ITERATION_COLUMNS * core.load(lmul) * allowance
    }

    /// The cycles lost when a row of the strip is not in the cache.
    fn row_misses(&self, core: &Core) -> f64 {
        Core::misses(row_bytes(self.task, core, self.shape.lmul) as f64)
    }

    /// The cycles to start and store the sums, when the panels of all the blocks have `stored_rows` rows.
    fn store_cycles(&self, core: &Core, stored_rows: f64) -> f64 {
        let lmul = self.shape.lmul;
        let rows = self.task.matrix.rows as f64;
        // Each block but the last stores every row for the next to load.
        let between_blocks = 2.0 * (stored_rows - rows) * core.load(lmul);
        let last_store = match self.task.layout {
            Layout::Kn => core.load(lmul),
            Layout::Nk => core.scattered_access(lmul),
        };
        between_blocks + rows * (last_store + core.mac(lmul))
    }

    /// The cycles to load a row of x and store it in the workspace.
    fn row_copy_cycles(&self, core: &Core) -> f64 {
        let misses = if self.task.cpu.counts_misses() { self.row_misses(core) } else { 0.0 };
        2.0 * core.load(self.shape.lmul) + misses
    }
}

/// What the test of a loop costs the average panel, when only this share of them run it.
///
/// The others step over it. If panels run it at random, the branch goes wrong `2 * share * (1 - share)` of the time.
fn skip_cycles(core: &Core, share: f64) -> f64 {
    (1.0 - share) * (core.skip + 2.0 * share * MISPREDICTION)
}
