//! `compile`, for layers or for a whole model.

use std::io::{self, Write};

use clap::Args;
use spc::{ModelOptions, Pass, Target};

use super::Failure;
use super::args::one_of;
use super::commands::Session;
use super::kernel::Kernel;
use super::pruning::Build;

#[derive(Args)]
pub struct Compile {
    /// The machine to emit for
    #[arg(long, value_parser = one_of(Target::ALL))]
    target: Target,
    #[command(flatten)]
    build: Build,
    #[command(flatten)]
    model: WholeModel,
    #[command(flatten)]
    kernel: Kernel,
}

#[derive(Args)]
#[command(next_help_heading = "Whole models")]
struct WholeModel {
    /// Compile every operator of an ONNX model, to the one function spc_model
    #[arg(long)]
    whole_model: bool,
    /// Fix a free dimension, or a whole input as in image=1x3x224x224 [default: 1 for a free first axis]
    #[arg(long, value_name = "NAME=SIZE", value_parser = assignment, requires = "whole_model")]
    shape: Vec<(String, String)>,
    /// Freeze an input, to a number or to a .npy file
    #[arg(long, value_name = "INPUT=VALUE", value_parser = assignment, requires = "whole_model")]
    constant: Vec<(String, String)>,
    /// Cut the work into parts for this many cores, which spc_model_parallel runs
    #[arg(long, value_name = "N", requires = "whole_model")]
    cores: Option<usize>,
    /// Print the model on standard output, as this pass leaves it
    #[arg(long, value_name = "PASS", value_parser = one_of(Pass::ALL), conflicts_with = "json", requires = "whole_model")]
    dump: Option<Pass>,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.rsplit_once('=').ok_or("expected a name, then =, then its value")?;
    Ok((name.to_owned(), value.to_owned()))
}

impl Compile {
    pub fn run(self, session: Session) -> Result<(), Failure> {
        let Self { target, build, model, kernel } = self;
        let options = build.options(&session.common)?;
        let weights = session.open(&build.input)?;
        if !model.whole_model {
            return session.finish(&spc::compile(weights, target, &kernel.options(), &options, &build.output)?);
        }
        let mut whole = ModelOptions::default();
        whole.shapes = model.shape;
        whole.constants = model.constant;
        whole.cores = model.cores;
        whole.dump = model.dump;
        let report = spc::compile_model(weights, target, &kernel.options(), &options, &whole, &build.output)?;
        if let Some(text) = &report.dump {
            io::stdout().write_all(text.as_bytes())?;
        }
        session.finish(&report)
    }
}
