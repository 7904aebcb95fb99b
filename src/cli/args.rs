//! The commands of `spc`. Each has its flags in a file of its name.
//!
//! In this folder, the doc comments of commands and flags are the help that `spc --help` prints. A struct of flags has
//! none, since clap would print that too.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use clap_complete::Shell;

use super::advise::AdviseArgs;
use super::common::CommonArgs;
use super::compile::CompileArgs;
use super::convert::ConvertArgs;
use super::eval::EvalArgs;
use super::inspect::InspectArgs;
use super::pack::PackArgs;
use super::parsers::on_disk;
use super::prune::PruneArgs;
use super::quantize::QuantizeArgs;
use super::reorder::ReorderArgs;
use super::run::RunArgs;
use super::verify::VerifyArgs;

/// A sparse-matrix compiler: prunes weights to N:M and emits packed blobs and RISC-V kernels.
#[derive(Parser)]
#[command(
    version,
    max_term_width = 110,
    after_help = "\
Examples:
  spc prune --nm 2:4 w.mtx > pruned.mtx
  spc prune --nm 2:4 w.mtx | spc compile --target mse --tile 16
  spc compile --nm 2:4 --target rvv model.onnx -o build/"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub common: CommonArgs,
}

#[derive(Subcommand)]
pub enum Command {
    /// Zero the smallest weights, and write them back in the input's format
    Prune(PruneArgs),
    /// Round a model's weights and activations to 8 bits, as a QDQ model
    Quantize(QuantizeArgs),
    /// Measure a model on samples: top-1, perplexity, and how close it is to the dense model
    Eval(EvalArgs),
    /// Order rows and columns so that a tiled product moves less data
    Reorder(ReorderArgs),
    /// Write the weights in another format
    #[command(mut_arg("keep_dense", |arg| arg.hide(true)), after_help = "\
Examples:
  spc convert matrix.tar.gz -o w.mtx
  spc convert model.onnx --layer fc1 --to npy > fc1.npy")]
    Convert(ConvertArgs),
    /// Describe each layer, and say why any tensor is not one
    #[command(after_help = "\
Examples:
  spc inspect model.onnx
  spc inspect --require 2:4 --quiet pruned.onnx
  spc inspect build/ --plot build.png")]
    Inspect(InspectArgs),
    /// Compare formats, targets and dataflows for this input
    Advise(AdviseArgs),
    /// Write the weights to a build folder in a storage format, with no code
    #[command(after_help = "Example:\n  spc pack --format nm --nm 2:4 w.mtx -o packed/")]
    Pack(PackArgs),
    /// Write a kernel for each layer to a build folder, with its blobs and its C header
    #[command(after_help = "\
Examples:
  spc compile --whole-model --nm 2:4 --target rvv model.onnx -o build/
  spc compile --nm 2:4 --target rvv --cpu spacemit-x60 model.onnx -o build/
  spc compile --target mse --tile 16 pruned.mtx")]
    Compile(CompileArgs),
    /// Run a build folder in the simulator and count what its code does, or evaluate an ONNX or TFLite model
    #[command(after_help = "\
Examples:
  spc run model.onnx --input in.npz -o out.npz
  spc run build/ --input x.npy -o y.npy
  spc run build/ --layer fc1 --vlen 512 --input x.npy --json")]
    Run(RunArgs),
    /// Check a build folder, and that it computes the product of the weights IN
    #[command(
        mut_arg("path", |arg| arg.help("The weights that it was built from, or `-` for standard input")),
        mut_arg("keep_dense", |arg| arg.hide(true)),
        after_help = "\
Examples:
  spc verify build/
  spc verify build/ pruned.onnx
  spc verify build/ pruned.onnx --input samples.npz"
    )]
    Verify(VerifyArgs),
    /// Print a script that completes spc's commands in a shell
    #[command(after_help = "Example:\n  spc completions bash > ~/.local/share/bash-completion/completions/spc")]
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Print the man page, or write one for each command to a folder
    #[command(after_help = "Examples:\n  spc man | man -l -\n  spc man -o ~/.local/share/man/man1")]
    Man {
        /// Where spc.1, spc-prune.1 and the others go
        #[arg(short, long, value_name = "DIR", value_parser = on_disk())]
        output: Option<PathBuf>,
    },
}
