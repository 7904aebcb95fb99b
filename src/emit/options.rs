//! The options of every target. Each field is named after its flag.

use serde::{Deserialize, Serialize};

use crate::matrix::{Dtype, Layout};
use crate::named::named_enum;
use crate::riscv::Cpu;
use crate::schedule::Scheduler;

named_enum! {
    /// Which form of RVV kernel to emit.
    Optimize {
        /// Short loops that an index blob steers. The code stays within 16 KiB for any layer.
        Size = "size",
        /// Straight-line code with no index blob: about 8 bytes of code for each non-zero.
        Speed = "speed",
    }
}

named_enum! {
    /// Whose RVV kernel to emit.
    KernelKind {
        /// spc's own, which shares each load of x between the rows of a panel.
        Panels = "panels",
        /// That of Titopoulos and others, which loads x once for each multiply-add. It is for comparison.
        Rowwise = "rowwise",
    }
}

/// How to generate kernels. Setting an option that the target does not have is an error.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct KernelOptions {
    /// The layout of x and y. By default `nk` for MatMul and Gemm, and `kn` for the rest.
    pub layout: Option<Layout>,
    /// RVV: the core to tune for. By default [`Cpu::Generic`].
    pub cpu: Option<Cpu>,
    /// RVV: the form of the kernel. By default [`Optimize::Size`].
    pub optimize: Option<Optimize>,
    /// RVV: the most bytes of code for one layer under [`Optimize::Speed`]. By default 1 MiB.
    pub max_code: Option<u64>,
    /// RVV: whose kernel. By default [`KernelKind::Panels`].
    pub kernel: Option<KernelKind>,
    /// RVV: the usual n. The kernel is tuned for it, and stays correct for every n.
    pub batch: Option<usize>,
    /// RVV and C: also emit `spc_NAME_fused`, which adds a bias and clamps.
    pub fuse: bool,
    /// RVV and C: the type of x for i8 weights, i8 or u8. By default the model's, else i8.
    pub x_dtype: Option<Dtype>,
    /// MSE: the side of a matrix register, 4, 8 or 16. It must match the engine. By default 4.
    pub tile: Option<usize>,
    /// MSE: emit the dense baseline, which needs no 2:4 pattern.
    pub dense: bool,
    /// MSE: how many tiles of W and of x a register window spans. By default the best for each layer.
    pub reg_window: Option<(usize, usize)>,
    /// Sextans: how entries are ordered. By default [`Scheduler::Optimal`].
    pub scheduler: Option<Scheduler>,
    /// Sextans: split long rows and deal rows evenly to PEs, where that saves cycles.
    pub balance: bool,
    /// Sextans: also estimate the cycles of Misam's designs.
    pub compare_designs: bool,
    /// Sextans and Mentor: the processing elements. By default 64, and 32.
    pub pes: Option<usize>,
    /// Sextans: the columns of a window. By default 4096.
    pub window: Option<usize>,
    /// Sextans and Mentor: the cycles that must lie between two entries of one row. By default 10, and 5.
    pub distance: Option<usize>,
    /// Sextans and Mentor: the rows that a PE can hold. By default 8192, and 4096.
    pub rows_per_pe: Option<usize>,
}
