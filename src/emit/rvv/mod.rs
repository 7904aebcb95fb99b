//! Kernels for the RISC-V vector extension: for one layer here, and for a whole model in [`model`].
//!
//! A layer's kernel computes y = W x, where W is sparse and x has n columns. Usually vectors run along n, so x is taken
//! in *strips* that are one vector wide, and a *panel* of W's rows keeps its sums in registers. Each column of W is
//! used by some *subset* of those rows, so its row of x is loaded once and multiplied into each of them. A plain loop
//! over the rows would load x once for every multiply-add, and those loads would be its bottleneck.
//!
//! | Form of kernel | When it is chosen |
//! |---|---|
//! | [`looped`] | By default |
//! | [`chained`] | When the matrix is so sparse that a panel's rows would share few columns, and for f64 |
//! | [`straight`] | For speed, while the code fits its cap |
//! | [`narrow`] | When n is too small to fill a vector |
//! | [`paper`] | On request, for comparison |
//!
//! A whole model has the first four forms too. It shares their inner loops, which are in [`looped`], [`chained`],
//! [`unrolled`] and [`slots`]. The code around them differs, since a layer's kernel learns n and its strides only when
//! it is called.

mod chained;
mod config;
mod encoding;
mod entry;
mod frame;
pub(super) mod indexmac;
mod looped;
pub(super) mod model;
mod narrow;
mod numbers;
mod paper;
mod plan;
mod read;
mod shape;
mod slots;
mod straight;
mod task;
mod unrolled;
mod yardstick;

use super::target::Platform;
use super::{Array, Description};
use crate::emit::riscv::{CACHE_LINE, CACHE_WAYS, Core, Cpu, Function};
use crate::io::folder::{Fields, Folder};
use crate::lower::steps::Traits;
use crate::matrix::Dtype;
use encoding::BlobEncoding;
use task::{LayerTask, RvvEpilogue};

pub(super) const TARGET: Description = Description {
    dtypes: &[Dtype::F32, Dtype::F16, Dtype::Bf16, Dtype::I8, Dtype::F64],
    configure: config::configure,
    configure_model: Some(model::configure),
    traits: Traits::USUAL,
    readers: read::READERS,
    platform: Platform { vlen: Some(tuned_vlen), ..Platform::PLAIN },
};

/// The `-march` that assembles the code.
const MARCH: &str = "rv64gcv";
/// The bytes of an f32 or an i32, which are the sums of a whole model. A layer's take [`NumberTypes::sum_bytes`].
///
/// [`NumberTypes::sum_bytes`]: numbers::NumberTypes::sum_bytes
const WORD: usize = size_of::<f32>();
/// The size of a workspace is a multiple of this.
const WORKSPACE_ALIGNMENT: usize = 64;
/// The n that cycles are stated for without `--batch`. It is a whole number of strips on every core.
const MODELLED_N: usize = 128;
/// The VLEN at which kernels are simulated if they were tuned for no one core.
const USUAL_VLEN: usize = 256;

/// The VLEN of the core that a build folder's code was tuned for.
fn tuned_vlen(folder: &Folder) -> usize {
    if let Some([core]) = folder.option("cpu").map(Cpu::cores) { core.vlen } else { USUAL_VLEN }
}

/// The bytes of a core's cache that a strip of x may fill. A quarter is left for the weights and y, which stream
/// through.
fn cache_for_x(core: &Core) -> usize {
    core.vector_cache * 3 / 4
}

/// How many rows of a strip fit a core's cache, if they lie `stride` bytes apart.
fn cached_rows(core: &Core, row_bytes: usize, stride: usize) -> usize {
    // Rows whose distance has a large power of two in it fall into few of the cache's sets.
    let period = 1 << stride.max(1).trailing_zeros().min((core.vector_cache / CACHE_WAYS).ilog2());
    core.vector_cache / row_bytes.max(period).max(CACHE_LINE)
}

/// The code of a layer's kernel of any form, with its arrays.
struct RvvKernel {
    /// The options that choose this form, for the head comment of the `.S` file.
    options: String,
    /// The lines of that comment which explain the method and the registers.
    notes: Vec<String>,
    arrays: Vec<KernelArray>,
    /// The most bytes of workspace that it needs, at any n and any VLEN.
    workspace_max: usize,
    functions: Vec<Function>,
    /// The registers in a vector of its sums.
    lmul: usize,
    /// The kernel's cycles, as [`LayerTask::cycles`] counts them. The published kernels have no cost model.
    cycles: Option<f64>,
    encoding: BlobEncoding,
    /// The figures for the manifest that only this form has.
    stats: Fields,
}

/// An array that a kernel reads.
struct KernelArray {
    array: Array,
    /// How many elements the kernel may read past its end, because it loads ahead of their use.
    read_ahead: usize,
}

impl KernelArray {
    /// An array that is not read past its end.
    fn exact(array: Array) -> Self {
        Self { array, read_ahead: 0 }
    }

    fn overread(array: Array, read_ahead: usize) -> Self {
        Self { array, read_ahead }
    }
}
