//! The cycles of a chain. Its misses come from replaying its loads and stores in a model of the cache.
//!
//! Cycles are counted as [`LayerTask::cycles`] does: for one column of x, added over the cores.

use super::chain::{Chain, ChainGoal};
use super::design::ChainedDesign;
use super::runs::UNROLLED_STEPS;
use crate::emit::layer::cache::CacheSets;
use crate::emit::riscv::{CACHE_LINE, CACHE_WAYS, Core, MISPREDICTION};
use crate::emit::rvv::frame::StripFrame;
use crate::emit::rvv::shape::PanelShape;
use crate::emit::rvv::{LayerTask, cached_rows};
use crate::matrix::Layout;

/// What the scalar instructions of a step take on an in-order core, however short the vector.
const STEP_ISSUE_CYCLES: f64 = 8.0;
/// What a row's end takes besides its store, to move the cursors and find the next row.
const ROW_CYCLES: f64 = 7.0;
/// What it takes to go round the unrolled steps again.
const REPEAT_CYCLES: f64 = 2.0;
/// The share of the cache's rows that an order may count on. Conflicts within sets lose the others.
const USABLE_SHARE: f64 = 0.8;

/// Prices the chains of one design.
pub(super) struct ChainPricer<'a> {
    pub task: &'a LayerTask<'a>,
    pub design: &'a ChainedDesign,
}

impl ChainPricer<'_> {
    pub fn goal(&self) -> ChainGoal {
        let step = |weights: usize| {
            let bytes = self.step_bytes(weights) as f64;
            self.cycles(|core| self.step_cycles(core, weights) + streaming(core, bytes))
        };
        let core = self.task.middle_core();
        let rows = cached_rows(core, self.x_row_bytes(core), self.x_stride(core));
        let usable_rows = (USABLE_SHARE * rows as f64) as usize;
        let cached_rows = (self.design.block_cols > usable_rows).then_some(usable_rows);
        ChainGoal { partners: self.design.partners, cached_rows, pairing_cost: step(2) / step(1) }
    }

    /// The cycles of a chain in the block that starts at `first_column`, if every access hits the cache.
    pub fn hit_cycles(&self, chain: &Chain, first_column: usize) -> f64 {
        self.cycles(|core| self.pipeline_cycles(core, chain, first_column))
    }

    pub fn miss_cycles(&self, chain: &Chain) -> f64 {
        self.cycles(|core| self.misses_on(core, chain))
    }

    /// The cycles of copying x to the workspace, beyond what any form of kernel takes for that.
    pub fn staging_cycles(&self) -> f64 {
        let task = self.task;
        let frame = StripFrame::for_cache(task, self.design.lmul, self.design.block_cols);
        if !frame.packs_x || task.layout == Layout::Nk || task.is_tiled {
            return 0.0;
        }
        let row_copy = |core: &Core| 2.0 * core.load(self.design.lmul) + streaming(core, self.x_row_bytes(core) as f64);
        task.matrix.cols as f64 * self.cycles(row_copy)
    }

    fn cycles(&self, per_strip: impl Fn(&Core) -> f64) -> f64 {
        self.task.cycles(self.design.lmul, per_strip)
    }

    fn step_bytes(&self, weights: usize) -> usize {
        weights * self.task.numbers.weights.size() + self.design.index_type.size()
    }

    /// The columns of x in a strip.
    fn lanes(&self, core: &Core) -> usize {
        self.task.numbers.lanes(core, self.design.lmul).min(self.task.usual_n())
    }

    fn x_row_bytes(&self, core: &Core) -> usize {
        self.lanes(core) * self.task.numbers.operand_bytes()
    }

    fn x_stride(&self, core: &Core) -> usize {
        self.design.strides.x.unwrap_or_else(|| self.x_row_bytes(core))
    }

    /// The cycles of a step with this many weights, if its load hits the cache.
    fn step_cycles(&self, core: &Core, weights: usize) -> f64 {
        let lmul = self.design.lmul;
        let busy = (weights as f64 * core.mac(lmul)).max(core.load(lmul)).max(core.mac_latency);
        match (core.in_order, core.waits_for_whole_load) {
            (false, _) => busy,
            (true, false) => busy.max(STEP_ISSUE_CYCLES),
            // The load of a second weight does not hide behind the vectors.
            (true, true) => busy.max(STEP_ISSUE_CYCLES) + (weights - 1) as f64,
        }
    }

    fn pipeline_cycles(&self, core: &Core, chain: &Chain, first_column: usize) -> f64 {
        let lmul = self.design.lmul;
        let is_last_block = first_column + self.design.block_cols >= self.task.matrix.cols;
        let is_scattered = self.task.layout == Layout::Nk && is_last_block;
        let store = if is_scattered { core.scattered_access(lmul) } else { core.load(lmul) };
        let reload = if first_column > 0 { core.load(lmul) } else { 0.0 };
        let row_cycles = store + reload + if core.in_order { ROW_CYCLES } else { 0.0 };
        let mut cycles = 0.0;
        for (segment, visits) in chain.segment_visits() {
            let steps: usize = visits.iter().map(|visit| visit.steps as usize).sum();
            // Each unrolled step has its own branch, so the end of a run is foreseen if it is where the last one's was.
            let foreseen = visits
                .windows(2)
                .filter(|pair| pair[0].steps == pair[1].steps && pair[0].steps as usize <= UNROLLED_STEPS);
            let repeats: usize =
                visits.iter().map(|visit| (visit.steps as usize).saturating_sub(2) / (UNROLLED_STEPS - 1)).sum();
            if core.waits_for_whole_load {
                cycles += repeats as f64 * REPEAT_CYCLES;
            }
            cycles += steps as f64 * self.step_cycles(core, 1 + usize::from(segment.is_paired));
            cycles += visits.len() as f64 * row_cycles + (visits.len() - foreseen.count()) as f64 * MISPREDICTION;
        }
        cycles
    }

    /// The cycles lost to misses. Where their cost is not known, only those on x count, as they do for panels.
    fn misses_on(&self, core: &Core, chain: &Chain) -> f64 {
        let x_bytes = self.x_row_bytes(core);
        let x_stride = self.x_stride(core);
        let y_bytes = self.lanes(core) * self.task.numbers.sum_bytes();
        let y_stride = self.design.strides.y.unwrap_or(y_bytes);
        let mut cache = StripCache::new(core, x_bytes);
        if self.design.strides.x.is_none() {
            // The copy has left its last rows in the cache.
            for row in 0..self.design.block_cols.min(core.vector_cache / x_bytes) {
                cache.misses(Stream::X, row * x_stride);
            }
        }
        let mut columns = chain.columns.iter().map(|&column| column as usize % self.design.block_cols);
        let mut blob_bytes = 0;
        let mut x_misses = 0;
        let mut y_misses = 0;
        for (segment, visits) in chain.segment_visits() {
            let step_bytes = self.step_bytes(1 + usize::from(segment.is_paired));
            for visit in visits {
                for column in columns.by_ref().take(visit.steps as usize) {
                    x_misses += usize::from(cache.misses(Stream::X, column * x_stride));
                    cache.misses(Stream::Blobs, blob_bytes);
                    blob_bytes += step_bytes;
                }
                y_misses += usize::from(cache.misses(Stream::Y, visit.row as usize * y_stride));
            }
        }
        if core.has_known_misses {
            let in_lines = |bytes: usize| bytes.next_multiple_of(CACHE_LINE);
            return Core::misses((x_misses * in_lines(x_bytes) + y_misses * in_lines(y_bytes) + blob_bytes) as f64);
        }
        let x_hits = chain.columns.len() - x_misses;
        let allowance = x_misses as f64 * PanelShape::SPILL_ALLOWANCE + x_hits as f64 * PanelShape::MISS_ALLOWANCE;
        allowance * core.load(self.design.lmul)
    }
}

/// The cycles lost in reading these bytes from beyond the cache, if that is known of the core.
fn streaming(core: &Core, bytes: f64) -> f64 {
    if core.has_known_misses { Core::misses(bytes) } else { 0.0 }
}

/// The arrays that compete for the cache.
#[derive(Clone, Copy)]
enum Stream {
    X,
    Y,
    Blobs,
}

/// The cache of a strip. The lines of one of its rows come and go together, so they are taken as one *unit*.
struct StripCache {
    units: CacheSets<CACHE_WAYS>,
    unit_bytes: usize,
}

impl StripCache {
    fn new(core: &Core, row_bytes: usize) -> Self {
        let unit_bytes = row_bytes.next_power_of_two().max(CACHE_LINE);
        Self { units: CacheSets::new(core.vector_cache / unit_bytes), unit_bytes }
    }

    /// Uses the unit at an offset in one of the arrays, and says whether it had to be fetched.
    fn misses(&mut self, stream: Stream, offset: usize) -> bool {
        /// The arrays lie this many units apart, which is more than any has.
        const SPACING: u64 = 1 << 60;
        self.units.misses(stream as u64 * SPACING + (offset / self.unit_bytes) as u64)
    }
}
