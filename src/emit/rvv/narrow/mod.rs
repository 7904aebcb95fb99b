//! A layer's kernel for small n: vectors run along the outputs, and x is taken one column at a time.
//!
//! This case is bound by memory, so each blob is read once for a column and holds little but the weights. W's rows are
//! cut into *vectors* of a fixed number of lanes. A core with shorter registers makes several *passes*, each over a
//! part of every vector's lanes.
//!
//! This file chooses between [`grouped`] for N:M or dense weights and [`gathered`] for any others. [`passes`] has the
//! loops that the two share.

mod gathered;
mod grouped;
mod passes;

use super::{LEAST_GAIN, LayerTask, RvvKernel};
use crate::emit::riscv::Core;
use gathered::GatheredDesign;
use grouped::GroupedDesign;

const LMUL: usize = 4;
/// A mask has a bit for each lane. A vector's lanes are a multiple of this, so that its masks are whole bytes.
const LANES_PER_MASK_BYTE: usize = u8::BITS as usize;
/// What a non-zero is assumed to cost in a kernel with vectors along n, as a multiple of its multiply-add.
const WIDE_OVERHEAD: f64 = 1.3;

/// How the outputs, which are the rows of W, are cut into vectors.
#[derive(Clone, Copy)]
struct OutputCut {
    /// The rows in each vector.
    lanes: usize,
    /// How many vectors cover the rows. The last may reach past them.
    vectors: usize,
}

impl OutputCut {
    /// The best cut whose vectors fit the registers of the middle one of the cores.
    fn new(task: &LayerTask<'_>) -> Self {
        let cores = task.cpu.cores();
        let widest = cores[cores.len() / 2].lanes(LMUL);
        let cut_with = |lanes: usize| Self { lanes, vectors: task.matrix.rows.div_ceil(lanes) };
        let cuts = (LANES_PER_MASK_BYTE..=widest).step_by(LANES_PER_MASK_BYTE).map(cut_with);
        cuts.min_by_key(|cut| cut.cost()).expect("a vector has at least 8 lanes")
    }

    /// The bytes of one vector's mask.
    fn mask_bytes(self) -> usize {
        self.lanes / LANES_PER_MASK_BYTE
    }

    /// Fewer vectors save instructions and less padding saves bytes. Memory binds, so the padded rows weigh more.
    fn cost(self) -> u128 {
        let padded_rows = (self.lanes * self.vectors) as u128;
        self.vectors as u128 * padded_rows.pow(3)
    }

    /// The cycles for one column of x, added over the cores, if a pass takes `steps` for all the vectors together.
    fn cycles(self, task: &LayerTask<'_>, steps: usize, per_step: impl Fn(&Core) -> f64) -> f64 {
        let on_core = |core: &Core| {
            let passes = self.lanes.div_ceil(core.lanes(LMUL));
            (steps * passes) as f64 * per_step(core)
        };
        task.cpu.cores().iter().map(on_core).sum()
    }
}

/// The cycles lost in reading these bytes of blobs once, on a core whose misses are known.
fn misses(task: &LayerTask<'_>, bytes: usize) -> f64 {
    if task.cpu.counts_misses() { Core::misses(bytes as f64) } else { 0.0 }
}

/// A narrow kernel that has been priced, but not yet generated.
enum NarrowDesign {
    Grouped(GroupedDesign),
    Gathered(GatheredDesign),
}

impl NarrowDesign {
    /// The best design, if the usual n is known and so small that a narrow kernel is the faster.
    fn choose(task: &LayerTask<'_>) -> Option<Self> {
        let nnz = task.matrix.nnz();
        if task.batch.is_none() || nnz == 0 || task.offsets.is_some() {
            return None;
        }
        let wide_misses = misses(task, nnz * task.numbers.weights.size());
        let wide_cycles = task.cycles(LMUL, |core| WIDE_OVERHEAD * nnz as f64 * core.mac(LMUL) + wide_misses);

        // The designs go from the fewest bytes to the most.
        let cut = OutputCut::new(task);
        let mut designs = Vec::new();
        designs.extend(GroupedDesign::smallest(task, cut).map(Self::Grouped));
        designs.extend(GatheredDesign::new(task, cut).map(Self::Gathered));
        // Dense weights can only be judged where their misses are counted.
        if task.cpu.counts_misses() {
            designs.extend(GroupedDesign::dense(task, cut).map(Self::Grouped));
        }
        designs.retain(|design| design.cycles() < wide_cycles);
        designs
            .into_iter()
            .reduce(|kept, larger| if LEAST_GAIN * larger.cycles() < kept.cycles() { larger } else { kept })
    }

    fn cycles(&self) -> f64 {
        match self {
            Self::Grouped(design) => design.cycles,
            Self::Gathered(design) => design.cycles,
        }
    }
}

/// The cycles of what [`generate`] would give.
pub(super) fn estimate(task: &LayerTask<'_>) -> Option<f64> {
    NarrowDesign::choose(task).map(|design| design.cycles())
}

/// Generates a narrow kernel, if that is the fastest form for the usual n.
pub(super) fn generate(task: &LayerTask<'_>) -> Option<RvvKernel> {
    let batch = task.batch?;
    let mut kernel = match NarrowDesign::choose(task)? {
        NarrowDesign::Grouped(design) => design.generate(task),
        NarrowDesign::Gathered(design) => design.generate(task),
    };
    kernel.options = format!("--target rvv --batch {batch}");
    kernel.notes.extend(passes::register_notes());
    Some(kernel)
}
