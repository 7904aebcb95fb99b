//! The options of `compile` that shape a kernel.

use clap::Args;
use spc::{Cpu, Dtype, KernelKind, KernelOptions, Layout, Optimize};

use super::args::{byte_count, one_of};

#[derive(Args)]
#[command(next_help_heading = "Kernel")]
pub struct Kernel {
    /// kn: x is K rows of n. nk: x is n rows of K [default: nk for MatMul and Gemm, else kn]
    #[arg(long, value_parser = one_of(Layout::ALL))]
    pub layout: Option<Layout>,
    /// rvv: the core to tune for [default: generic]
    #[arg(long, value_parser = one_of(Cpu::ALL))]
    pub cpu: Option<Cpu>,
    /// rvv: the form of the kernel [default: size]
    #[arg(long, value_parser = one_of(Optimize::ALL))]
    pub optimize: Option<Optimize>,
    /// rvv: with --optimize speed, a layer whose code would be larger gets the size form [default: 1M]
    #[arg(long, value_name = "BYTES", value_parser = byte_count)]
    pub max_code: Option<u64>,
    /// rvv: spc's own kernel, or the published row-wise one for comparison [default: panels]
    #[arg(long, value_parser = one_of(KernelKind::ALL))]
    pub kernel: Option<KernelKind>,
    /// rvv: the usual n, to tune for. The kernel stays correct for every n
    #[arg(long, value_name = "N")]
    pub batch: Option<usize>,
    /// rvv: also emit spc_NAME_fused, which adds a bias and clamps
    #[arg(long)]
    pub fuse: bool,
    /// rvv: the type of x for i8 weights [default: the model's, else i8]
    #[arg(long, value_parser = one_of(&[Dtype::I8, Dtype::U8]))]
    pub x_dtype: Option<Dtype>,
    /// mse: the side of the engine's matrix registers, 4, 8 or 16 [default: 4]
    #[arg(long, value_name = "T")]
    pub tile: Option<usize>,
    /// mse: emit the dense baseline, which needs no pattern
    #[arg(long)]
    pub dense: bool,
    /// mse: the tiles of W by the tiles of x to hold in registers, such as 8x3 [default: the best for each layer]
    #[arg(long, value_name = "XxY", value_parser = window)]
    pub reg_window: Option<(usize, usize)>,
}

impl Kernel {
    pub fn options(&self) -> KernelOptions {
        let mut options = KernelOptions::default();
        (options.layout, options.cpu, options.optimize) = (self.layout, self.cpu, self.optimize);
        (options.tile, options.dense, options.reg_window) = (self.tile, self.dense, self.reg_window);
        (options.max_code, options.kernel, options.batch) = (self.max_code, self.kernel, self.batch);
        (options.fuse, options.x_dtype) = (self.fuse, self.x_dtype);
        options
    }
}

fn window(text: &str) -> Result<(usize, usize), &'static str> {
    let parsed = text.split_once(['x', 'X']).and_then(|(tall, wide)| tall.parse().ok().zip(wide.parse().ok()));
    parsed.ok_or("expected two numbers, such as 8x3")
}
