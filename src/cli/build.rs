//! The flags that `pack` and `compile` share, since both write a build folder.

use std::path::PathBuf;

use clap::Args;
use spc::{BuildOptions, Dtype, Pattern};

use super::common::{CommonArgs, InputArgs};
use super::parsers::{on_disk, one_of};
use super::prune::PruningArgs;

#[derive(Args)]
pub struct BuildArgs {
    /// The build folder
    #[arg(short, long, value_name = "DIR", default_value = "spc-out", value_parser = on_disk())]
    pub output: PathBuf,
    /// The type that weights are rounded to [default: f32 for text, and for f64 on rvv and c, else their own if possible]
    #[arg(long, value_parser = one_of(&[Dtype::F32, Dtype::F64, Dtype::F16, Dtype::Bf16, Dtype::I8]))]
    pub dtype: Option<Dtype>,
    /// The pattern that the weights must fit [default: the tightest that holds]
    #[arg(long, value_name = "N:M")]
    pub pattern: Option<Pattern>,
    /// Also write each blob as NAME.ARRAY.hex for $readmemh, in words of this many bits
    #[arg(long, value_name = "WIDTH")]
    pub hex: Option<usize>,
    #[command(flatten)]
    pub input: InputArgs,
    #[command(flatten)]
    pub pruning: PruningArgs,
    /// Keep the pruned weights in this file
    #[arg(long, value_name = "FILE", help_heading = "Pruning", value_parser = on_disk())]
    pub save_weights: Option<PathBuf>,
}

impl BuildArgs {
    pub fn options(&self, common: &CommonArgs) -> BuildOptions {
        let mut options = BuildOptions::default();
        options.prune = self.pruning.sparsity();
        options.save_weights = self.save_weights.clone();
        options.pruning = self.pruning.options();
        options.config = self.pruning.config();
        options.layers = self.input.selection();
        options.depfile = common.depfile.clone();
        options.pattern = self.pattern;
        options.dtype = self.dtype;
        options.hex = self.hex;
        options
    }
}
