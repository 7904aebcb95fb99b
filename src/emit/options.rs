//! The options of every target. Each field is named after its flag.

use std::mem::take;

use serde::{Deserialize, Serialize};

use super::{Compiled, checked_cores};
use crate::emit::riscv::Cpu;
use crate::error::{Error, Result};
use crate::matrix::{Dtype, Layout};
use crate::named::named_enum;
use crate::pack::LayerJob;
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
    /// Whose kernel to emit.
    KernelKind {
        /// spc's own. On RVV it shares each load of x between the rows of a panel.
        Panels = "panels",
        /// The published one, which takes a row at a time. It is for comparison.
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
    /// RVV, Snitch and SCG: whose kernel. By default [`KernelKind::Panels`].
    pub kernel: Option<KernelKind>,
    /// RVV and C: the usual n. The kernel is tuned for it, and stays correct for every n.
    pub batch: Option<usize>,
    /// RVV and C: also emit `spc_NAME_parallel`, which divides the rows among this many cores. A whole model takes
    /// [`ModelOptions::cores`](crate::ModelOptions::cores) instead.
    pub cores: Option<usize>,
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
    /// Sparse-T: the engine's variant, 1 or 2. By default 2, which also fetches the weights.
    pub variant: Option<usize>,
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

impl KernelOptions {
    /// Takes `--batch` out of the options, and refuses 0.
    pub(super) fn take_batch(&mut self) -> Result<Option<usize>> {
        match self.batch.take() {
            Some(0) => Err(Error::option("--batch is 0; expected the usual n, at least 1")),
            batch => Ok(batch),
        }
    }

    /// Takes `--cpu` out of the options, and refuses a core that has no kernels for single layers.
    pub(super) fn take_layer_cpu(&mut self) -> Result<Cpu> {
        match self.cpu.take() {
            Some(Cpu::Zve32x) => {
                Err(Error::option("--cpu zve32x applies only to `compile --whole-model --target rvv`"))
            }
            cpu => Ok(cpu.unwrap_or(Cpu::Generic)),
        }
    }

    /// Takes `--cores` out of the options, and refuses a count that is out of range. It is 1 by default.
    pub(super) fn take_cores(&mut self) -> Result<usize> {
        checked_cores(self.cores.take())
    }

    /// The flag of the first option that is set.
    pub(super) fn first_flag(&self) -> Option<&'static str> {
        // Naming every field makes a new one an error here.
        let Self {
            layout,
            cpu,
            optimize,
            max_code,
            kernel,
            batch,
            cores,
            fuse,
            x_dtype,
            tile,
            dense,
            reg_window,
            variant,
            scheduler,
            balance,
            compare_designs,
            pes,
            window,
            distance,
            rows_per_pe,
        } = *self;
        let flags = [
            ("--layout", layout.is_some()),
            ("--cpu", cpu.is_some()),
            ("--optimize", optimize.is_some()),
            ("--max-code", max_code.is_some()),
            ("--kernel", kernel.is_some()),
            ("--batch", batch.is_some()),
            ("--cores", cores.is_some()),
            ("--fuse", fuse),
            ("--x-dtype", x_dtype.is_some()),
            ("--tile", tile.is_some()),
            ("--dense", dense),
            ("--reg-window", reg_window.is_some()),
            ("--variant", variant.is_some()),
            ("--scheduler", scheduler.is_some()),
            ("--balance", balance),
            ("--compare-designs", compare_designs),
            ("--pes", pes.is_some()),
            ("--window", window.is_some()),
            ("--distance", distance.is_some()),
            ("--rows-per-pe", rows_per_pe.is_some()),
        ];
        flags.into_iter().find(|&(_, is_set)| is_set).map(|(flag, _)| flag)
    }
}

/// The options that shape a kernel's C interface, on the targets that have them all.
#[derive(Clone, Copy)]
pub(super) struct KernelSignature {
    pub layout: Option<Layout>,
    pub fuse: bool,
    pub x_dtype: Option<Dtype>,
}

impl KernelSignature {
    /// Takes `--layout`, `--fuse` and `--x-dtype` out of the options.
    pub fn take(options: &mut KernelOptions) -> Self {
        Self { layout: options.layout.take(), fuse: take(&mut options.fuse), x_dtype: options.x_dtype.take() }
    }

    /// Takes `--layout` and `--x-dtype` out of the options, for a target that has no `--fuse`.
    pub fn take_unfused(options: &mut KernelOptions) -> Self {
        Self { layout: options.layout.take(), fuse: false, x_dtype: options.x_dtype.take() }
    }

    /// Refuses an `--x-dtype` that no kernel has.
    pub fn checked(self) -> Result<Self> {
        match self.x_dtype {
            None | Some(Dtype::I8 | Dtype::U8) => Ok(self),
            Some(dtype) => Err(Error::option(format!("--x-dtype is {dtype}; expected i8 or u8"))),
        }
    }

    /// The type of x: 8 bits if the weights are quantised, f64 if they are f64, and else f32.
    pub fn x_dtype_for(self, job: &LayerJob<'_>) -> Result<Dtype> {
        match job.layer.quantisation {
            Some(_) if self.fuse => Err(Error::option(
                "--fuse adds a float bias, so it does not apply to an i8 kernel; drop it, or add --dtype f32",
            )),
            Some(_) => Ok(self.x_dtype.or(job.layer.info.quantised_input).unwrap_or(Dtype::I8)),
            None if job.dtype == Dtype::F64 && self.fuse => Err(Error::option(
                "--fuse adds a bias and clamps in f32, so it does not apply to an f64 kernel; drop it, or --dtype f64",
            )),
            None if job.dtype == Dtype::F64 => Ok(Dtype::F64),
            None => Ok(Dtype::F32),
        }
    }

    /// Refuses an `--x-dtype` that none of `layers` had a use for.
    pub fn check_used(self, layers: &[Compiled]) -> Result<()> {
        if self.x_dtype.is_some() && !layers.iter().any(|layer| layer.record.is_quantised()) {
            return Err(Error::option("--x-dtype applies to i8 kernels, and no layer has one; add --dtype i8"));
        }
        Ok(())
    }
}
