//! The flags of `quantize`, which is `prune --quantize i8` with nothing pruned.

use std::path::PathBuf;

use clap::Args;
use spc::{Dtype, PruneOptions, Sparsity};

use super::Failure;
use super::common::{DestinationArgs, InputArgs};
use super::eval::TextArgs;
use super::invocation::Invocation;
use super::prune::RecoveryArgs;

#[derive(Args)]
#[command(mut_arg("keep_dense", |arg| arg.hide(true)), after_help = "Example:\n  spc quantize --calibration samples.npz model.onnx -o int8.onnx")]
pub struct QuantizeArgs {
    #[command(flatten)]
    destination: DestinationArgs,
    /// Samples of the model's inputs, as a .npz file or as text
    #[arg(long, value_name = "FILE")]
    calibration: PathBuf,
    /// Other samples, to measure the error on [default: an eighth of the calibration file]
    #[arg(long, value_name = "FILE")]
    eval: Option<PathBuf>,
    /// Keep enough layers in float to lose at most this many points of top-1
    #[arg(long, value_name = "POINTS", allow_negative_numbers = true)]
    max_drop: Option<f64>,
    #[command(flatten)]
    recovery: RecoveryArgs,
    #[command(flatten)]
    input: InputArgs,
    #[command(flatten)]
    text: TextArgs,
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
        pruning.text = self.text.options();
        self.recovery.set(pruning);
        super::prune::prune(options, &self.input, &self.destination, invocation)
    }
}
