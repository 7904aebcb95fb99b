//! A layer's kernel for small n: vectors run along the outputs, and x is taken one column at a time.
//!
//! This case is bound by memory, so each blob is read once for a column and holds little but the weights.
//!
//! This file chooses between [`grouped`] for N:M or dense weights and [`sliced`] for any mask. The second is a frame
//! around [`slices`], which whole models use too.

mod grouped;
mod sliced;
pub(super) mod slices;

use super::{LayerTask, RvvKernel};
use crate::emit::riscv::Core;
use grouped::GroupedDesign;
use sliced::SlicedDesign;

const LMUL: usize = 4;
/// From this n on, vectors along n are full enough to win, so no narrow kernel is planned.
const LEAST_WIDE_BATCH: usize = 17;

/// What a narrow kernel takes for one column of x.
#[derive(Clone, Copy)]
struct NarrowCost {
    /// The cycles as [`LayerTask::cycles`] counts them, for comparing it with the other forms.
    cycles: f64,
    /// The cycles on the middle one of the cores, by which narrow kernels are ranked.
    rank: f64,
}

impl NarrowCost {
    /// `on_core` gives the cycles if every access hits the cache. `misses` come on top when the blobs, which have
    /// `bytes`, are not in it.
    fn new(task: &LayerTask<'_>, on_core: impl Fn(&Core) -> f64, bytes: usize, misses: f64) -> Self {
        let n = task.batch.unwrap_or(1) as f64;
        let mut cycles = 0.0;
        for core in task.cpu.cores() {
            // Every form reads its blobs once. Only this one reads them again for each column, which any core pays for.
            let first_pass = if task.cpu.counts_misses() { misses } else { 0.0 };
            let later_pass = if bytes > core.vector_cache { misses } else { 0.0 };
            cycles += on_core(core) + (first_pass + (n - 1.0) * later_pass) / n;
        }
        let core = &task.cpu.middle().cores()[0];
        // A layer that fits the cache even when dense may well stay there, and fewer bytes then save it nothing.
        let dense_bytes = (task.matrix.rows * task.numbers.weights.size()).saturating_mul(task.matrix.cols);
        let ranked_misses = if dense_bytes > core.vector_cache { misses } else { 0.0 };
        Self { cycles, rank: on_core(core) + ranked_misses }
    }
}

/// A narrow kernel that has been priced, but not yet generated.
enum NarrowDesign<'a> {
    Grouped(GroupedDesign),
    Sliced(SlicedDesign<'a>),
}

impl<'a> NarrowDesign<'a> {
    /// The fastest design, if the usual n is known and small. Dense weights are among them, so no mask is slower.
    fn choose(task: &'a LayerTask<'a>) -> Option<Self> {
        if task.batch? >= LEAST_WIDE_BATCH || task.matrix.nnz() == 0 || task.offsets.is_some() {
            return None;
        }
        let mut designs: Vec<Self> = GroupedDesign::all(task).into_iter().map(Self::Grouped).collect();
        let least_for_slices = sliced::slice_task(task).least_cycles();
        if designs.iter().all(|design| least_for_slices < design.cost().rank) {
            designs.extend(SlicedDesign::new(task).map(Self::Sliced));
        }
        designs.into_iter().min_by(|a, b| a.cost().rank.total_cmp(&b.cost().rank))
    }

    fn cost(&self) -> NarrowCost {
        match self {
            Self::Grouped(design) => design.cost,
            Self::Sliced(design) => design.cost(),
        }
    }
}

/// The cycles of what [`generate`] would give.
pub(super) fn estimate(task: &LayerTask<'_>) -> Option<f64> {
    NarrowDesign::choose(task).map(|design| design.cost().cycles)
}

/// Generates the fastest narrow kernel, if the usual n is small enough for it to beat the other forms.
pub(super) fn generate(task: &LayerTask<'_>) -> Option<RvvKernel> {
    let batch = task.batch?;
    let kernel = match NarrowDesign::choose(task)? {
        NarrowDesign::Grouped(design) => design.generate(task),
        NarrowDesign::Sliced(design) => design.generate(),
    };
    Some(RvvKernel { options: format!("--target rvv --batch {batch}"), ..kernel })
}
