//! Picks the LMUL, the blocks of columns and the order of the rows, by pricing each design on a sample.

use super::cost::ChainPricer;
use super::design::{ChainedDesign, RowStrides, Stretch};
use crate::emit::narrowest;
use crate::emit::rvv::frame::StripFrame;
use crate::emit::rvv::shape::PanelShape;
use crate::emit::rvv::yardstick::MiddleCycles;
use crate::emit::rvv::{LayerTask, cache_for_x};
use crate::matrix::{Dtype, Layout};
use crate::parallel;

/// With more of its weights not zero, a layer's rows share so many columns that panels are the faster.
const MOST_DENSITY: f64 = 1.0 / 3.0;
/// That is not so if it has at least so many rows, with at most so many non-zeros on average. A panel's runs are then
/// too short to repay their branches.
const MANY_ROWS: usize = 24;
const SHORT_ROW: usize = 24;
/// A design is priced on this many stretches at most.
const SAMPLED_STRETCHES: usize = 3;
/// Each block stores and reloads every sum, so blocks are tried only if a row has this many non-zeros in each.
const FEWEST_NONZEROS_PER_BLOCK: usize = 2;
/// An LMUL below this is tried only if it holds the usual n. Its steps are no faster, and it takes more strips.
const LEAST_FULL_LMUL: usize = 4;

impl ChainedDesign {
    /// Whether the layer is sparse enough for chains to be worth pricing against panels.
    pub fn may_beat_panels(task: &LayerTask<'_>) -> bool {
        let matrix = task.matrix;
        let has_short_rows = matrix.rows >= MANY_ROWS && matrix.nnz() <= SHORT_ROW * matrix.rows;
        // A model gives short rows straight code instead.
        (has_short_rows && !task.is_tiled)
            || matrix.nnz() as f64 <= MOST_DENSITY * matrix.rows as f64 * matrix.cols as f64
    }

    /// Whether a layer can have this form.
    pub fn suits(task: &LayerTask<'_>) -> bool {
        task.matrix.nnz() > 0 && task.offsets.is_none()
    }

    /// The fastest design for a layer's kernel. It follows a reordering only if that is modelled to be faster.
    pub fn for_layer(task: &LayerTask<'_>) -> Self {
        let mut designs = Vec::new();
        for lmul in candidate_lmuls(task) {
            for block_cols in block_widths(task, lmul) {
                let frame = StripFrame::for_cache(task, lmul, block_cols);
                let stride = task.usual_stride();
                let x = (!frame.stages_x()).then_some(stride);
                let strides = RowStrides { x, y: (task.layout == Layout::Kn).then_some(stride) };
                for design in Self::unpriced(task, lmul, block_cols, strides) {
                    designs.push(design);
                    designs.extend(task.order.map(|_| Self { follows_order: true, ..design }));
                }
            }
        }
        Self::fastest(task, designs)
    }

    /// The design for a model's product, whose LMUL and blocks are settled. Its index is to hold `places`.
    pub fn for_model(task: &LayerTask<'_>, lmul: usize, places: &[u32], strides: RowStrides) -> Self {
        let index_type = narrowest(places);
        let designs = Self::unpriced(task, lmul, places.len(), strides).into_iter();
        Self::fastest(task, designs.map(|design| Self { index_type, ..design }).collect())
    }

    /// A design for each number of partners that there is room for.
    fn unpriced(task: &LayerTask<'_>, lmul: usize, block_cols: usize, strides: RowStrides) -> Vec<Self> {
        let index_type = Dtype::unsigned_for(block_cols as u32 - 1);
        let design = Self {
            lmul,
            block_cols,
            partners: 1,
            index_type,
            follows_order: false,
            strides,
            cycles: 0.0,
            hit_cycles: 0.0,
            middle: MiddleCycles::default(),
            blob_bytes: 0.0,
        };
        // Each partner adds a copy of the loops. Those that widen 16-bit floats are long, and would pass 16 KiB.
        let most_partners = if matches!(task.numbers.weights, Dtype::F16 | Dtype::Bf16) { 2 } else { 4 };
        let x_buffers = 2;
        let fit = PanelShape { lmul, height: 1 + most_partners }.fits(x_buffers);
        [design].into_iter().chain(fit.then_some(Self { partners: most_partners, ..design })).collect()
    }

    fn fastest(task: &LayerTask<'_>, designs: Vec<Self>) -> Self {
        let priced = parallel::map(designs, |design| design.priced(task));
        priced.into_iter().min_by(|a, b| a.cycles.total_cmp(&b.cycles)).expect("there is always a design")
    }

    /// Estimates the cycles and the bytes from stretches that are evenly spaced in the work.
    fn priced(self, task: &LayerTask<'_>) -> Self {
        let pricer = ChainPricer { task, design: &self };
        let on_middle = ChainPricer { task: &task.on_middle_core(), design: &self };
        let mut middle = MiddleCycles { hits: on_middle.staging_cycles(), misses: 0.0, lmul: self.lmul };
        let stretches = self.stretches(task);
        let mut hit_cycles = 0.0;
        let mut miss_cycles = 0.0;
        let mut blob_bytes = 0.0;
        for (stretch, weight) in sample(&stretches) {
            let chain = self.chain(task, stretch, pricer.goal());
            let visit_bytes = 2 * Dtype::unsigned_for(task.matrix.rows as u32).size();
            let bytes = chain.values.len() * task.numbers.weights.size()
                + chain.columns.len() * self.index_type.size()
                + chain.visits.len() * visit_bytes;
            hit_cycles += weight * pricer.hit_cycles(&chain, stretch.first_column);
            let misses = pricer.miss_cycles(&chain);
            miss_cycles += weight * misses;
            middle.hits += weight * on_middle.hit_cycles(&chain, stretch.first_column);
            // Replaying the accesses takes long, so it is not done twice for one core.
            middle.misses +=
                weight * if task.cpu == on_middle.task.cpu { misses } else { on_middle.miss_cycles(&chain) };
            blob_bytes += weight * bytes as f64;
        }
        Self { cycles: hit_cycles + miss_cycles + pricer.staging_cycles(), hit_cycles, middle, blob_bytes, ..self }
    }
}

/// Some of the stretches, each with how many times its own work it stands for.
fn sample(stretches: &[Stretch]) -> Vec<(&Stretch, f64)> {
    if stretches.len() <= SAMPLED_STRETCHES {
        return stretches.iter().map(|stretch| (stretch, 1.0)).collect();
    }
    let total: usize = stretches.iter().map(|stretch| stretch.work).sum();
    let share = total as f64 / SAMPLED_STRETCHES as f64;
    // How many of the shares have their middles within this much work.
    let middles = |work: usize| (work as f64 / share).round();
    let mut done = 0;
    let mut sample = Vec::new();
    for stretch in stretches {
        let shares = middles(done + stretch.work) - middles(done);
        if shares > 0.0 {
            sample.push((stretch, shares * share / stretch.work as f64));
        }
        done += stretch.work;
    }
    sample
}

/// The LMULs up to the least that holds the usual n on every core.
fn candidate_lmuls(task: &LayerTask<'_>) -> Vec<usize> {
    let mut lmuls = Vec::new();
    for lmul in [1, 2, 4, 8] {
        let holds_n = task.cpu.cores().iter().all(|core| task.numbers.lanes(core, lmul) >= task.usual_n());
        if holds_n || lmul >= LEAST_FULL_LMUL {
            lmuls.push(lmul);
        }
        if holds_n {
            break;
        }
    }
    lmuls
}

/// All the columns, and the width of equal blocks whose strips of x stay in the cache, if those are full enough.
fn block_widths(task: &LayerTask<'_>, lmul: usize) -> Vec<usize> {
    let matrix = task.matrix;
    let row_bytes = |core| task.numbers.lanes(core, lmul).min(task.usual_n()) * task.numbers.operand_bytes();
    let cached_cols = task.cpu.cores().iter().map(|core| cache_for_x(core) / row_bytes(core)).min().unwrap_or(1);
    let blocks = matrix.cols.div_ceil(cached_cols);
    let is_full_enough = matrix.nnz() / matrix.rows >= FEWEST_NONZEROS_PER_BLOCK * blocks;
    if blocks > 1 && is_full_enough { vec![matrix.cols, matrix.cols.div_ceil(blocks)] } else { vec![matrix.cols] }
}
