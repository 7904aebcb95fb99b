//! The options of `compile` that shape a kernel.

use clap::Args;
use spc::{Cpu, Dtype, KernelKind, KernelOptions, Layout, Optimize, Scheduler};

use super::parsers::{byte_count, one_of, two_numbers};

#[derive(Args)]
#[command(next_help_heading = "Kernel")]
pub struct KernelArgs {
    /// kn: x is K rows of n. nk: x is n rows of K [default: nk for MatMul and Gemm, else kn]
    #[arg(long, value_parser = one_of(Layout::ALL))]
    pub layout: Option<Layout>,
    /// rvv: the core to tune for, or zve32x for a whole model on RV32 with no floats [default: generic]
    #[arg(long, value_parser = one_of(Cpu::ALL))]
    pub cpu: Option<Cpu>,
    /// rvv: the form of the kernel [default: size]
    #[arg(long, value_parser = one_of(Optimize::ALL))]
    pub optimize: Option<Optimize>,
    /// rvv: with --optimize speed, a layer whose code would be larger gets the size form [default: 1M]
    #[arg(long, value_name = "BYTES", value_parser = byte_count)]
    pub max_code: Option<u64>,
    /// rvv, snitch, scg: spc's own kernel, or the published row-wise one for comparison [default: panels]
    #[arg(long, value_parser = one_of(KernelKind::ALL))]
    pub kernel: Option<KernelKind>,
    /// rvv, c: the usual n, to tune for. The kernel stays correct for every n
    #[arg(long, value_name = "N")]
    pub batch: Option<usize>,
    /// rvv, c, and any whole model: cut the work into parts for this many cores, which spc_NAME_parallel runs
    #[arg(long, value_name = "N")]
    pub cores: Option<usize>,
    /// rvv, c: also emit spc_NAME_fused, which adds a bias and clamps, and spc_NAME_conv_fused
    #[arg(long)]
    pub fuse: bool,
    /// rvv, c: the type of x for i8 weights [default: the model's, else i8]
    #[arg(long, value_parser = one_of(&[Dtype::I8, Dtype::U8]))]
    pub x_dtype: Option<Dtype>,
    /// mse: the side of the engine's matrix registers, 4, 8 or 16 [default: 4]
    #[arg(long, value_name = "T")]
    pub tile: Option<usize>,
    /// mse: emit the dense baseline, which needs no pattern
    #[arg(long)]
    pub dense: bool,
    /// mse: the tiles of W by the tiles of x to hold in registers, such as 8x3 [default: the best for each layer]
    #[arg(long, value_name = "XxY", value_parser = two_numbers)]
    pub reg_window: Option<(usize, usize)>,
    /// sparse-t: the engine's variant, 1 or 2 [default: 2]
    #[arg(long, value_name = "N")]
    pub variant: Option<usize>,
    /// sextans: the shortest schedule, or the authors' byte for byte [default: optimal]
    #[arg(long, value_parser = one_of(Scheduler::ALL))]
    pub scheduler: Option<Scheduler>,
    /// sextans: split long rows and deal rows evenly to PEs. The host adds the pieces up
    #[arg(long)]
    pub balance: bool,
    /// sextans: also rank Misam's designs by their estimated cycles
    #[arg(long)]
    pub compare_designs: bool,
    /// sextans, mentor: the processing elements [default: 64, and 32]
    #[arg(long, value_name = "N")]
    pub pes: Option<usize>,
    /// sextans: the columns of a window [default: 4096]
    #[arg(long, value_name = "N")]
    pub window: Option<usize>,
    /// sextans, mentor: the cycles that must lie between two entries of one row [default: 10, and 5]
    #[arg(long, value_name = "CYCLES")]
    pub distance: Option<usize>,
    /// sextans, mentor: the rows that a PE can hold. More are cut into panels [default: 8192, and 4096]
    #[arg(long, value_name = "N")]
    pub rows_per_pe: Option<usize>,
}

impl KernelArgs {
    pub fn options(&self) -> KernelOptions {
        let mut options = KernelOptions::default();
        options.layout = self.layout;
        options.cpu = self.cpu;
        options.optimize = self.optimize;
        options.tile = self.tile;
        options.dense = self.dense;
        options.reg_window = self.reg_window;
        options.max_code = self.max_code;
        options.kernel = self.kernel;
        options.batch = self.batch;
        options.cores = self.cores;
        options.fuse = self.fuse;
        options.x_dtype = self.x_dtype;
        options.scheduler = self.scheduler;
        options.balance = self.balance;
        options.compare_designs = self.compare_designs;
        options.variant = self.variant;
        options.pes = self.pes;
        options.window = self.window;
        options.distance = self.distance;
        options.rows_per_pe = self.rows_per_pe;
        options
    }
}
