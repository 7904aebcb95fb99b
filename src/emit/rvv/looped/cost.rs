//! Estimates the cycles and the bytes of one design for a looped kernel, from a sample of the layer's panels.
//!
//! Cycles are counted as [`LayerTask::cycles`] does: for one column of x, added over the cores.

use super::cover::LoopSet;
use super::{Loop, loop_weights};
use crate::emit::layer::panels::Panel;
use crate::emit::riscv::{Core, MISPREDICTION};
use crate::emit::rvv::frame::StripFrame;
use crate::emit::rvv::shape::PanelShape;
use crate::emit::rvv::yardstick::MiddleCycles;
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
    /// Whether its panels are *filled*: stored as if the layer were dense, with a single loop that skips no zero.
    pub is_filled: bool,
    pub cycles: f64,
    /// The cycles of the misses that `cycles` leaves out, on the cores where their cost is known. They hardly differ
    /// between looped designs, but must be counted against a chained one.
    pub other_misses: f64,
    pub middle: MiddleCycles,
    pub blob_bytes: f64,
    pub code_bytes: f64,
}

/// The type that numbers the columns of a block.
pub(super) fn index_type(block_cols: usize) -> Dtype {
    Dtype::unsigned_for(block_cols as u32 - 1)
}

/// The bytes of one row of a strip of x, on this core.
fn row_bytes(task: &LayerTask<'_>, core: &Core, lmul: usize) -> usize {
    task.numbers.lanes(core, lmul).min(task.usual_n()) * task.numbers.operand_bytes()
}

/// How many rows of a strip of x fit the core's cache. There is one for each column of W.
pub(super) fn cached_cols(task: &LayerTask<'_>, core: &Core, lmul: usize) -> usize {
    cache_for_x(core) / row_bytes(task, core, lmul)
}

/// Whether it matters if a strip of x spills out of the cache.
pub(super) fn weighs_spills(task: &LayerTask<'_>) -> bool {
    task.cpu.counts_misses() || task.matrix.rows >= FEWEST_BLOCKED_ROWS
}

/// What all the panels of a design do, in all its blocks.
struct PanelWork {
    panels: f64,
    /// One for each loop of the set that some panel runs.
    loops: Vec<LoopWork>,
}

struct LoopWork {
    slots: Loop,
    iterations: f64,
    /// How many panels run it.
    runs: f64,
}

impl PanelWork {
    fn of(sample: &[SampledPanel], loop_set: &LoopSet) -> Self {
        let mut loops: Vec<LoopWork> =
            loop_set.loops.iter().map(|&slots| LoopWork { slots, iterations: 0.0, runs: 0.0 }).collect();
        for SampledPanel { panel, weight } in sample {
            let cover = loop_set.cover(&panel.columns);
            for (work, &iterations) in loops.iter_mut().zip(&cover.iterations).filter(|(_, count)| **count > 0) {
                work.iterations += weight * f64::from(iterations);
                work.runs += weight;
            }
        }
        loops.retain(|work| work.runs > 0.0);
        Self { panels: sample.iter().map(|sampled| sampled.weight).sum(), loops }
    }

    fn iterations(&self) -> f64 {
        self.loops.iter().map(|work| work.iterations).sum()
    }
}

/// Prices the sets of loops for one shape of panel and one width of block.
#[derive(Clone, Copy)]
pub(super) struct Assessor<'a> {
    pub task: &'a LayerTask<'a>,
    pub shape: PanelShape,
    pub block_cols: usize,
    pub sample: &'a [SampledPanel],
    /// Whether the sample's panels were filled.
    pub is_filled: bool,
}

impl Assessor<'_> {
    pub fn assess(&self, loops: Vec<Loop>) -> LoopedDesign {
        let Self { task, shape, block_cols, is_filled, .. } = *self;
        let iteration_cost =
            |slots| self.cycles(|core| self.iteration_cycles(core, slots) + self.iteration_misses(core));
        let loop_set = LoopSet::new(shape.height, loops, iteration_cost, self.cycles(|_| RUN_CYCLES));
        let work = PanelWork::of(self.sample, &loop_set);
        let blob_bytes = self.blob_bytes(&work);
        let code_bytes = work.loops.iter().map(|work| LOOP_CODE + WEIGHT_CODE * loop_weights(work.slots) as f64).sum();
        let cycles = self.cycles(|core| self.hit_cycles(core, &work) + self.x_misses(core, &work));
        let other_misses = self.cycles(|core| self.other_misses(core, &work));

        let on_middle = Assessor { task: &task.on_middle_core(), ..*self };
        let middle = MiddleCycles {
            hits: on_middle.cycles(|core| on_middle.hit_cycles(core, &work)),
            misses: on_middle.cycles(|core| on_middle.x_misses(core, &work) + on_middle.other_misses(core, &work)),
            lmul: shape.lmul,
        };
        LoopedDesign { shape, block_cols, loop_set, is_filled, cycles, other_misses, middle, blob_bytes, code_bytes }
    }

    fn stored_rows(&self, work: &PanelWork) -> f64 {
        work.panels * self.shape.height as f64
    }

    /// How many rows of x are copied to the workspace for this design's sake. Under `nk`, every design copies them.
    fn copied_rows(&self) -> f64 {
        let task = self.task;
        let packs_x = StripFrame::for_cache(task, self.shape.lmul, self.block_cols).packs_x;
        if packs_x && task.layout == Layout::Kn { task.matrix.cols as f64 } else { 0.0 }
    }

    fn blob_bytes(&self, work: &PanelWork) -> f64 {
        let value_bytes = self.task.numbers.weights.size() as f64;
        let index_bytes = index_type(self.block_cols).size() as f64;
        let row_type = Dtype::unsigned_for(self.task.matrix.rows.saturating_sub(1) as u32);
        let mut bytes = self.stored_rows(work) * row_type.size() as f64;
        for &LoopWork { slots, iterations, .. } in &work.loops {
            bytes += iterations * (value_bytes * loop_weights(slots) as f64 + ITERATION_COLUMNS * index_bytes);
            // Every panel has a run of about one byte for the loop.
            bytes += work.panels;
        }
        bytes
    }

    /// The cycles of a strip, if every access hits the cache.
    fn hit_cycles(&self, core: &Core, work: &PanelWork) -> f64 {
        let mut cycles = self.store_cycles(core, self.stored_rows(work));
        cycles += self.copied_rows() * 2.0 * core.load(self.shape.lmul);
        for &LoopWork { slots, iterations, runs } in &work.loops {
            cycles += iterations * self.iteration_cycles(core, slots) + runs * RUN_CYCLES;
            cycles += work.panels * skip_cycles(core, runs / work.panels);
        }
        cycles
    }

    /// The cycles that a strip loses to misses on x, or the allowance for them.
    fn x_misses(&self, core: &Core, work: &PanelWork) -> f64 {
        let per_copied_row = if self.task.cpu.counts_misses() { self.row_misses(core) } else { 0.0 };
        work.iterations() * self.iteration_misses(core) + self.copied_rows() * per_copied_row
    }

    /// The misses on y and on the blobs, and those on x that only an allowance was made for.
    fn other_misses(&self, core: &Core, work: &PanelWork) -> f64 {
        let task = self.task;
        if !core.has_known_misses {
            return 0.0;
        }
        let y_bytes = task.numbers.lanes(core, self.shape.lmul).min(task.usual_n()) * task.numbers.sum_bytes();
        let spills = !task.is_tiled && self.block_cols > cached_cols(task, core, self.shape.lmul);
        let on_x = match (task.cpu.counts_misses(), spills) {
            (false, true) => {
                work.iterations() * (ITERATION_COLUMNS * self.row_misses(core) - self.iteration_misses(core))
            }
            (false, false) => task.matrix.cols as f64 * self.row_misses(core),
            (true, _) => 0.0,
        };
        on_x + Core::misses(self.stored_rows(work) * y_bytes as f64 + self.blob_bytes(work))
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
}

/// What the test of a loop costs the average panel, when only this share of them run it.
///
/// The others step over it. If panels run it at random, the branch goes wrong `2 * share * (1 - share)` of the time.
fn skip_cycles(core: &Core, share: f64) -> f64 {
    (1.0 - share) * (core.skip + 2.0 * share * MISPREDICTION)
}
