//! Kernels for the RISC-V vector extension.
//!
//! In spc's own, vectors run along n and a *panel* of rows keeps its sums in registers. Each column
//! of W is used by some *subset* of those rows, so its row of x is loaded once and multiplied into
//! each of them. A plain row loop loads x once per multiply-add, and those loads are its bottleneck.
//!
//! | Form | When |
//! |---|---|
//! | [`looped`] | By default |
//! | [`straight`] | For speed, while the code fits its cap |
//! | [`narrow`] | When n is too small to fill a vector |
//! | [`paper`] | On request, for comparison |

mod config;
mod encoding;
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
mod straight;

use super::target::Platform;
use super::{Array, Description};
use crate::emit::riscv::{Core, Cpu, Function};
use crate::io::folder::{Fields, Folder};
use crate::lower::steps::Traits;
use crate::matrix::{Dtype, Layout, Sparse};
use encoding::Kind;
use numbers::Numbers;

pub(super) const TARGET: Description = Description {
    dtypes: &[Dtype::F32, Dtype::F16, Dtype::Bf16, Dtype::I8],
    configure: config::configure,
    configure_model: Some(model::configure),
    traits: Traits::USUAL,
    readers: read::READERS,
    platform: Platform { vlen: Some(tuned_vlen), ..Platform::PLAIN },
};

const MARCH: &str = "rv64gcv";
/// The n that cycles are stated for without `--batch`. It is a whole number of strips on every core.
const MODELLED_N: usize = 128;
/// For kernels that were tuned for no one core.
const USUAL_VLEN: usize = 256;
/// At a small n, how many times as fast a kernel must be to replace one with smaller weights. Storing a pruned layer
/// dense can double its flash, and the cost model is too rough to promise a smaller gain.
const LEAST_GAIN: f64 = 1.15;

fn tuned_vlen(folder: &Folder) -> usize {
    if let Some([core]) = folder.option("cpu").map(Cpu::cores) { core.vlen } else { USUAL_VLEN }
}

/// What every form of kernel is generated from.
struct Task<'a> {
    name: &'a str,
    /// The logical matrix. Blobs name rows and columns, so index maps cost nothing at run time.
    matrix: &'a Sparse,
    /// For integer weights that do not fit i8, what to take off each row's.
    offsets: Option<&'a [i16]>,
    numbers: Numbers,
    layout: Layout,
    cpu: Cpu,
    /// The usual n, if it is known.
    batch: Option<usize>,
    epilogue: Epilogue,
    /// It is part of a whole model, whose tiles of x were cut to fit the cache.
    is_tiled: bool,
}

/// What a kernel can do to its sums before it stores them.
#[derive(Clone, Copy, PartialEq)]
enum Epilogue {
    None,
    /// Add a bias, for `spc_NAME_conv` alone. That saves it a pass over y.
    Bias,
    /// Add a bias and clamp, for any caller.
    Fused,
}

/// A kernel of some form, with its arrays still to be written.
struct Form {
    /// How it was chosen, as options.
    options: String,
    notes: Vec<String>,
    /// Each with how many elements the kernel reads past its end.
    arrays: Vec<(Array, usize)>,
    workspace_max: usize,
    functions: Vec<Function>,
    lmul: usize,
    /// As [`Task::cycles`] counts them. The published kernels have no model.
    cycles: Option<f64>,
    kind: Kind,
    stats: Fields,
}

impl Task<'_> {
    /// Modelled cycles for one column of x, added over the cores that the CPU stands for.
    fn cycles(&self, lmul: usize, per_strip: impl Fn(&Core) -> f64) -> f64 {
        let strips_per_column =
            |lanes: usize| self.batch.map_or(1.0 / lanes as f64, |n| n.div_ceil(lanes) as f64 / n as f64);
        self.cpu.cores().iter().map(|core| per_strip(core) * strips_per_column(core.lanes(lmul))).sum()
    }

    /// From what [`Self::cycles`] counts to one call with the usual n, on the mean of the cores.
    fn call_cycles(&self, cycles: f64) -> u64 {
        (cycles * self.batch.unwrap_or(MODELLED_N) as f64 / self.cpu.cores().len() as f64).round() as u64
    }

    /// The lanes of a register group on the core that has most.
    fn widest_strip(&self, lmul: usize) -> usize {
        self.cpu.cores().iter().map(|core| core.lanes(lmul)).max().unwrap_or(1)
    }

    /// What a blob holds for a weight of this row.
    fn stored(&self, row: usize, weight: f32) -> f32 {
        self.offsets.and_then(|offsets| offsets.get(row)).map_or(weight, |&offset| weight - f32::from(offset))
    }
}
