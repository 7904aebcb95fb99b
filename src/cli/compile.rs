//! The flags of `compile`, and its call of the library for layers or for a whole model.

use std::io::{self, Write};

use clap::Args;
use spc::{ModelOptions, Pass, Target};

use super::Failure;
use super::build::BuildArgs;
use super::invocation::Invocation;
use super::kernel::KernelArgs;
use super::parsers::{assignment, byte_count, one_of};

#[derive(Args)]
pub struct CompileArgs {
    /// The machine to emit for
    #[arg(long, value_parser = one_of(Target::ALL))]
    target: Target,
    #[command(flatten)]
    build: BuildArgs,
    #[command(flatten)]
    model: WholeModelArgs,
    #[command(flatten)]
    kernel: KernelArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Whole models")]
struct WholeModelArgs {
    /// Compile every operator of an ONNX or TFLite model, to the one function spc_model
    #[arg(long)]
    whole_model: bool,
    /// Fix a free dimension, or a whole input as in image=1x3x224x224 [default: 1 for a free first axis]
    #[arg(long, value_name = "NAME=SIZE", value_parser = assignment, requires = "whole_model")]
    shape: Vec<(String, String)>,
    /// Freeze an input, to a number or to a .npy file
    #[arg(long, value_name = "INPUT=VALUE", value_parser = assignment, requires = "whole_model")]
    constant: Vec<(String, String)>,
    /// Keep the arena within this size, such as 64K, at some cost in time
    #[arg(long, value_name = "BYTES", value_parser = byte_count, requires = "whole_model")]
    max_ram: Option<u64>,
    /// Give a quantised model integer inputs and outputs; --quantize then leaves no floats
    #[arg(long, requires = "whole_model")]
    integer_io: bool,
    /// Print the model on standard output, as this pass leaves it
    #[arg(long, value_name = "PASS", value_parser = one_of(Pass::ALL), conflicts_with = "json", requires = "whole_model")]
    dump: Option<Pass>,
}

impl CompileArgs {
    pub fn run(self, invocation: Invocation) -> Result<(), Failure> {
        let Self { target, build, model, kernel } = self;
        let mut options = build.options(&invocation.common);
        options.pruning.integer_io = model.integer_io;
        let weights = invocation.open(&build.input)?;
        let mut kernel = kernel.options();
        if !model.whole_model {
            return invocation.finish(&spc::compile(weights, target, &kernel, &options, &build.output)?);
        }
        let mut model_options = ModelOptions::default();
        model_options.shapes = model.shape;
        model_options.constants = model.constant;
        model_options.cores = kernel.cores.take();
        model_options.max_ram = model.max_ram;
        model_options.dump = model.dump;
        let report = spc::compile_model(weights, target, &kernel, &options, &model_options, &build.output)?;
        if let Some(text) = &report.dump {
            io::stdout().write_all(text.as_bytes())?;
        }
        invocation.finish(&report)
    }
}
