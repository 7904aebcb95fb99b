//! `prune`, and the options that `pack` and `compile` share with it.

use std::path::PathBuf;

use clap::{ArgGroup, Args};
use spc::{BuildOptions, Dtype, Pattern, PruneOptions, Sparsity};

use super::Failure;
use super::args::{Common, Destination, Input, one_of};
use super::commands::Session;

#[derive(Args)]
#[command(group = ArgGroup::new("amount").args(["nm", "sparsity"]).required(true), after_help = "\
Examples:
  spc prune --nm 2:4 model.onnx -o pruned.onnx
  spc prune --sparsity 0.9 --skip '*classifier*' model.onnx -o pruned.onnx")]
pub struct Prune {
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    pruning: Pruning,
}

#[derive(Args)]
#[command(next_help_heading = "Pruning")]
pub struct Pruning {
    /// Keep N of every M consecutive weights of a row, for M up to 32
    #[arg(long, value_name = "N:M")]
    pub nm: Option<Pattern>,
    /// Make this share of each layer zero, such as 0.9
    #[arg(long, value_name = "SHARE", conflicts_with = "nm", allow_negative_numbers = true)]
    pub sparsity: Option<f64>,
    /// How to choose the weights that stay
    #[arg(long, value_parser = ["magnitude"])]
    pub method: Option<String>,
}

#[derive(Args)]
pub struct Build {
    /// The build folder
    #[arg(short, long, value_name = "DIR", default_value = "spc-out")]
    pub output: PathBuf,
    /// The type that weights are rounded to [default: their own if possible, else f32]
    #[arg(long, value_parser = one_of(&[Dtype::F32, Dtype::F64, Dtype::F16, Dtype::Bf16, Dtype::I8]))]
    pub dtype: Option<Dtype>,
    /// The pattern that the weights must fit [default: the tightest that holds]
    #[arg(long, value_name = "N:M")]
    pub pattern: Option<Pattern>,
    #[command(flatten)]
    pub input: Input,
    #[command(flatten)]
    pub pruning: Pruning,
    /// Keep the pruned weights in this file
    #[arg(long, value_name = "FILE")]
    pub save_weights: Option<PathBuf>,
}

impl Prune {
    pub fn run(&self, session: Session) -> Result<(), Failure> {
        let mut options = PruneOptions::new(self.pruning.sparsity()?.expect("clap requires --nm or --sparsity"));
        (options.layers, options.to) = (self.input.selection(), self.destination.to);
        options.depfile.clone_from(&session.common.depfile);
        let prune = |output: spc::Output<'_>| Ok(spc::prune(session.open(&self.input)?, &options, output)?);
        let report = self.destination.write(&session.common, prune)?;
        session.finish(&report)
    }
}

impl Pruning {
    fn sparsity(&self) -> Result<Option<Sparsity>, Failure> {
        match self.nm.map(Sparsity::Nm).or(self.sparsity.map(Sparsity::Unstructured)) {
            None if self.method.is_some() => {
                Err(Failure::Message("--method is for pruning; add --nm or --sparsity".to_owned()))
            }
            sparsity => Ok(sparsity),
        }
    }
}

impl Build {
    pub fn options(&self, common: &Common) -> Result<BuildOptions, Failure> {
        let mut options = BuildOptions::default();
        (options.prune, options.save_weights) = (self.pruning.sparsity()?, self.save_weights.clone());
        (options.layers, options.depfile) = (self.input.selection(), common.depfile.clone());
        (options.pattern, options.dtype) = (self.pattern, self.dtype);
        Ok(options)
    }
}
