//! `quantize`: `prune --quantize i8`, with nothing pruned.

use std::path::PathBuf;

use clap::Args;
use spc::{Dtype, PruneOptions, Sparsity};

use super::Failure;
use super::args::{Destination, Input};
use super::commands::Session;
use super::eval::Text;
use super::pruning::Recovery;

#[derive(Args)]
#[command(mut_arg("keep_dense", |arg| arg.hide(true)), after_help = "Example:\n  spc quantize --calibration samples.npz model.onnx -o int8.onnx")]
pub struct Quantize {
    #[command(flatten)]
    destination: Destination,
    /// Samples of the model's inputs, as a .npz file or as text
    #[arg(long, value_name = "FILE")]
    calibration: PathBuf,
    /// Other samples, to measure the error on [default: an eighth of the calibration file]
    #[arg(long, value_name = "FILE")]
    eval: Option<PathBuf>,
    #[command(flatten)]
    recovery: Recovery,
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    text: Text,
}

impl Quantize {
    pub fn run(self, session: Session) -> Result<(), Failure> {
        self.input.refuse_pruning_options()?;
        super::allocator::keep_freed_memory();
        // With no rules, no layer is pruned.
        let mut options = PruneOptions::new(Sparsity::ByRules);
        let pruning = &mut options.pruning;
        pruning.calibration = Some(self.calibration);
        pruning.eval = self.eval;
        pruning.quantize = Some(Dtype::I8);
        pruning.text = self.text.options();
        self.recovery.set(pruning);
        super::pruning::prune(options, &self.input, &self.destination, session)
    }
}
