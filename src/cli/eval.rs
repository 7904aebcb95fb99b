//! The flags of `eval`, and its call of the library.

use std::path::PathBuf;

use clap::Args;
use spc::Weights;

use super::Failure;
use super::invocation::Invocation;
use super::samples::SampleArgs;

#[derive(Args)]
#[command(after_help = "\
Examples:
  spc eval --eval test.npz --against dense.onnx pruned.onnx
  spc eval --eval photos/ --image-mean 0.5 --image-std 0.5 model.onnx
  spc eval --eval text.txt pruned/")]
pub struct EvalArgs {
    /// An ONNX or TFLite model, or a Hugging Face folder
    #[arg(value_name = "MODEL")]
    model: PathBuf,
    /// The samples: a .npz file of the model's inputs, with an array `labels` for top-1, a folder of images, or a file of text
    #[arg(long, value_name = "FILE")]
    eval: PathBuf,
    /// The dense model to compare it with
    #[arg(long, value_name = "MODEL")]
    against: Option<PathBuf>,
    #[command(flatten)]
    samples: SampleArgs,
}

impl EvalArgs {
    pub fn run(self, invocation: Invocation) -> Result<(), Failure> {
        invocation.common.refuse_depfile("eval, which writes no file")?;
        super::allocator::keep_freed_memory();
        let open = |path: &PathBuf| Weights::open(path, &invocation.read_options());
        let model = open(&self.model)?;
        let dense = self.against.as_ref().map(open).transpose()?;
        let evaluation = spc::eval_with(model, dense, &self.eval, &self.samples.options())?;
        Ok(invocation.print(&evaluation, &evaluation.warnings, None)?)
    }
}
