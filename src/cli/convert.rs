//! The flags of `convert`, and its call of the library.

use clap::Args;
use spc::{ConvertOptions, Output};

use super::Failure;
use super::common::{DestinationArgs, InputArgs};
use super::invocation::Invocation;

#[derive(Args)]
pub struct ConvertArgs {
    /// Write the transpose of each matrix
    #[arg(long)]
    transpose: bool,
    #[command(flatten)]
    destination: DestinationArgs,
    #[command(flatten)]
    input: InputArgs,
}

impl ConvertArgs {
    pub fn run(self, invocation: Invocation) -> Result<(), Failure> {
        self.input.refuse_pruning_options()?;
        let mut options = ConvertOptions::default();
        options.transpose = self.transpose;
        options.layers = self.input.selection();
        options.to = self.destination.to;
        options.depfile.clone_from(&invocation.common.depfile);
        let convert = |output: Output<'_>| Ok(spc::convert(invocation.open(&self.input)?, &options, output)?);
        let report = self.destination.write(&invocation.common, convert)?;
        invocation.finish(&report)
    }
}
