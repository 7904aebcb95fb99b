//! A layer's kernel for small n: vectors run along the outputs, and x is taken one column at a time.
//!
//! This case is bound by memory, so each blob is read once for a column and holds little but the weights.
//!
//! This file chooses between [`grouped`] for N:M or dense weights and [`slice_kernel`] for any mask. The second is a frame
//! around [`slices`], which whole models use too.

mod grouped;
mod slice_kernel;
pub(super) mod slices;

use super::yardstick::MiddleCycles;
use super::{LayerTask, RvvKernel};
use crate::emit::riscv::{CACHE_LINE, Core};
use crate::matrix::Layout;
use grouped::GroupedDesign;
use slice_kernel::SlicedDesign;

const LMUL: usize = 4;
/// From this n on, vectors along n are full enough to win, so no narrow kernel is planned.
const LEAST_WIDE_BATCH: usize = 17;

/// What a narrow kernel takes for one column of x.
#[derive(Clone, Copy, Default)]
struct NarrowCost {
    /// The cycles as [`LayerTask::cycles`] counts them, for comparing it with the other forms.
    cycles: f64,
    /// The cycles on the middle one of the cores, by which narrow kernels are ranked.
    rank: f64,
    middle: MiddleCycles,
}

impl NarrowCost {
    /// `on_core` gives the cycles if every access hits the cache. `misses` come on top when the blobs, which have
    /// `bytes`, are not in it.
    fn new(task: &LayerTask<'_>, on_core: impl Fn(&Core) -> f64, bytes: usize, misses: f64) -> Self {
        let n = task.batch.unwrap_or(1) as f64;
        let strided_bytes = strided_bytes(task);
        let misses = misses + Core::misses(strided_bytes as f64);
        // Every form reads its blobs once. Only this one reads them again for each column, which any core pays for.
        let later_passes =
            |core: &Core| if bytes + strided_bytes > core.vector_cache { (n - 1.0) * misses } else { 0.0 };
        let first_pass = if task.cpu.counts_misses() { misses } else { 0.0 };
        let cycles = task.cpu.cores().iter().map(|core| on_core(core) + (first_pass + later_passes(core)) / n).sum();

        let core = task.middle_core();
        let first_pass = if core.has_known_misses { misses } else { 0.0 };
        let middle = MiddleCycles { hits: on_core(core), misses: (first_pass + later_passes(core)) / n, lmul: LMUL };
        // A layer that fits the cache even when dense may well stay there, and fewer bytes then save it nothing.
        let dense_bytes = (task.matrix.rows * task.numbers.weights.size()).saturating_mul(task.matrix.cols);
        let ranked_misses = if dense_bytes > core.vector_cache { misses } else { 0.0 };
        Self { cycles, rank: on_core(core) + ranked_misses, middle }
    }
}

/// The elements between the rows of x and y at the usual n, if the caller leaves no gaps.
fn usual_stride(task: &LayerTask<'_>) -> usize {
    if task.layout == Layout::Kn { task.batch.unwrap_or(1) } else { 1 }
}

/// The bytes of the cache that one column of x and y takes, if its elements are not neighbours.
fn strided_bytes(task: &LayerTask<'_>) -> usize {
    if usual_stride(task) == 1 {
        return 0;
    }
    let LayerTask { matrix, numbers, .. } = *task;
    let bytes_for = |element_bytes: usize| (usual_stride(task) * element_bytes).min(CACHE_LINE);
    matrix.cols * bytes_for(numbers.x.size()) + matrix.rows * bytes_for(numbers.sum_bytes())
}

/// A narrow kernel that has been priced, but not yet generated.
pub(super) struct NarrowDesign<'a>(NarrowForm<'a>);

enum NarrowForm<'a> {
    Grouped(GroupedDesign),
    Sliced(SlicedDesign<'a>),
}

impl NarrowForm<'_> {
    fn cost(&self) -> NarrowCost {
        match self {
            Self::Grouped(design) => design.cost,
            Self::Sliced(design) => design.cost(),
        }
    }
}

impl<'a> NarrowDesign<'a> {
    /// The fastest design, if the usual n is known and small. Dense weights are among them, so no mask is slower.
    pub fn choose(task: &'a LayerTask<'a>) -> Option<Self> {
        if task.batch? >= LEAST_WIDE_BATCH || task.matrix.nnz() == 0 || task.offsets.is_some() {
            return None;
        }
        let mut forms: Vec<_> = GroupedDesign::all(task).into_iter().map(NarrowForm::Grouped).collect();
        let least_for_slices = slice_kernel::slice_task(task).least_cycles();
        if forms.iter().all(|form| least_for_slices < form.cost().rank) {
            forms.extend(SlicedDesign::new(task).map(NarrowForm::Sliced));
        }
        forms.into_iter().min_by(|a, b| a.cost().rank.total_cmp(&b.cost().rank)).map(Self)
    }

    /// The cycles, as [`LayerTask::cycles`] counts them.
    pub fn cycles(&self) -> f64 {
        self.0.cost().cycles
    }

    pub fn middle(&self) -> MiddleCycles {
        self.0.cost().middle
    }

    pub fn skips_zeros(&self) -> bool {
        !matches!(&self.0, NarrowForm::Grouped(design) if design.is_dense())
    }

    pub fn generate(&self, task: &LayerTask<'_>) -> RvvKernel {
        let kernel = match &self.0 {
            NarrowForm::Grouped(design) => design.generate(task),
            NarrowForm::Sliced(design) => design.generate(),
        };
        RvvKernel { options: format!("--target rvv --batch {}", task.usual_n()), ..kernel }
    }
}
