//! The flags of `quantize`, which is `prune --quantize i8` with nothing pruned.

use std::path::PathBuf;

use clap::Args;
use spc::{Dtype, PruneOptions, Sparsity};

use super::Failure;
use super::common::{DestinationArgs, InputArgs};
use super::invocation::Invocation;
use super::prune::{MachineArgs, RecoveryArgs};
use super::samples::SampleArgs;

#[derive(Args)]
#[command(mut_arg("keep_dense", |arg| arg.hide(true)), after_help = "\
Examples:
  spc quantize --calibration samples.npz model.onnx -o int8.onnx
  spc quantize --calibration photos/ --image-mean 0.485,0.456,0.406 --image-std 0.229,0.224,0.225 model.onnx -o int8.onnx")]
pub struct QuantizeArgs {
    #[command(flatten)]
    destination: DestinationArgs,
    /// Samples of the model's inputs, as a .npz file, a folder of images, or text
    #[arg(long, value_name = "FILE")]
    calibration: PathBuf,
    /// Other samples, to measure the error on [default: an eighth of the calibration file]
    #[arg(long, value_name = "FILE")]
    eval: Option<PathBuf>,
    /// Keep enough layers in float, or in 16 bits, to lose at most this many points of top-1
    #[arg(long, value_name = "POINTS", allow_negative_numbers = true)]
    max_drop: Option<f64>,
    #[command(flatten)]
    recovery: RecoveryArgs,
    #[command(flatten)]
    input: InputArgs,
    #[command(flatten)]
    samples: SampleArgs,
    #[command(flatten)]
    machine: MachineArgs,
}

impl QuantizeArgs {
    pub fn run(self, invocation: Invocation) -> Result<(), Failure> {
        self.input.refuse_pruning_options()?;
        super::allocator::keep_freed_memory();
        // With no rules, no layer is pruned.
        let mut options = PruneOptions::new(Sparsity::ByRules);
        let pruning = &mut options.pruning;
        pruning.calibration = Some(self.calibration);
        pruning.eval = self.eval;
        pruning.quantize = Some(Dtype::I8);
        pruning.max_rounding_drop = self.max_drop;
        self.samples.set(pruning);
        self.recovery.set(pruning);
        self.machine.set(&mut options);
        super::prune::prune(options, &self.input, &self.destination, invocation)
    }
}
