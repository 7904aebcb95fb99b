//! The flags of `verify`, and its call of the library.

use std::path::PathBuf;

use clap::Args;
use spc::VerifyOptions;

use super::Failure;
use super::common::InputArgs;
use super::invocation::Invocation;

#[derive(Args)]
pub struct VerifyArgs {
    /// The build folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Simulate vector registers of this many bits only [default: several]
    #[arg(long, value_name = "N")]
    vlen: Option<usize>,
    /// Your own samples of a whole model's inputs, as a .npz or .npy file, to try besides the seeded ones
    #[arg(long = "input", value_name = "FILE")]
    samples: Option<PathBuf>,
    #[command(flatten)]
    input: InputArgs,
}

impl VerifyArgs {
    pub fn run(self, invocation: Invocation) -> Result<(), Failure> {
        invocation.common.refuse_depfile("verify, which writes no file")?;
        self.input.refuse_pruning_options()?;
        let mut options = VerifyOptions::default();
        options.layers = self.input.selection();
        options.vlen = self.vlen;
        options.input = self.samples;
        options.limits = invocation.common.limits();
        options.progress = invocation.progress.clone();
        let source = if self.input.path.is_some() {
            Some(invocation.open(&self.input)?)
        } else {
            self.input.refuse_reading_options()?;
            None
        };

        let verification = spc::verify(&self.folder, source, &options)?;
        let Some(failure) = &verification.failure else {
            return Ok(invocation.print(&verification, &verification.warnings, None)?);
        };
        // A table of the layers that passed would bury the one line that matters.
        if invocation.common.json {
            invocation.print(&verification, &[], None).ok();
        }
        Err(Failure::Check(failure.clone()))
    }
}
