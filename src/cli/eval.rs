//! The flags of `eval`, with those for text that pruning has too, and its call of the library.

use std::path::PathBuf;

use clap::Args;
use spc::{TextSampling, Weights};

use super::Failure;
use super::invocation::Invocation;

#[derive(Args)]
#[command(after_help = "\
Examples:
  spc eval --eval test.npz --against dense.onnx pruned.onnx
  spc eval --eval text.txt pruned/")]
pub struct EvalArgs {
    /// An ONNX model, or a Hugging Face folder
    #[arg(value_name = "MODEL")]
    model: PathBuf,
    /// The samples: a .npz file of the model's inputs, with an array `labels` for top-1, or a file of text
    #[arg(long, value_name = "FILE")]
    eval: PathBuf,
    /// The dense model to compare it with
    #[arg(long, value_name = "MODEL")]
    against: Option<PathBuf>,
    #[command(flatten)]
    text: TextArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Samples from text")]
pub struct TextArgs {
    /// The model's tokenizer.json [default: the one beside the model]
    #[arg(long, value_name = "FILE")]
    tokenizer: Option<PathBuf>,
    /// How many samples to draw, at most [default: 256, or 1024 for a small model]
    #[arg(long, value_name = "N")]
    samples: Option<usize>,
    /// The tokens of the longest sample [default: 256, or as many as the model takes]
    #[arg(long, value_name = "N")]
    max_tokens: Option<usize>,
}

impl TextArgs {
    pub fn options(&self) -> TextSampling {
        let mut options = TextSampling::default();
        options.tokenizer = self.tokenizer.clone();
        options.samples = self.samples;
        options.max_tokens = self.max_tokens;
        options
    }
}

impl EvalArgs {
    pub fn run(self, invocation: Invocation) -> Result<(), Failure> {
        invocation.common.refuse_depfile("eval, which writes no file")?;
        super::allocator::keep_freed_memory();
        let open = |path: &PathBuf| Weights::open(path, &invocation.read_options());
        let model = open(&self.model)?;
        let dense = self.against.as_ref().map(open).transpose()?;
        let evaluation = spc::eval(model, dense, &self.eval, &self.text.options())?;
        Ok(invocation.print(&evaluation, &evaluation.warnings, None)?)
    }
}
