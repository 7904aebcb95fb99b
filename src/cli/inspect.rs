//! The flags of `inspect`, and its call of the library.

use std::path::PathBuf;

use clap::Args;
use spc::{InspectOptions, Pattern};

use super::Failure;
use super::common::InputArgs;
use super::invocation::Invocation;

#[derive(Args)]
pub struct InspectArgs {
    /// Exit with status 1 unless every layer that prune would take fits this pattern, and no product goes unread
    #[arg(long, value_name = "N:M")]
    require: Option<Pattern>,
    /// Draw each layer's non-zeros in this .png file, and for a build folder its packed form too
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    input: InputArgs,
}

impl InspectArgs {
    pub fn run(self, invocation: Invocation) -> Result<(), Failure> {
        invocation.common.refuse_depfile("inspect")?;
        let mut options = InspectOptions::default();
        options.layers = self.input.selection();
        options.require = self.require;
        options.plot = self.plot;
        let inspection = spc::inspect(invocation.open(&self.input)?, &options)?;
        if let Some(page) = &invocation.page {
            page.write_inspection(&inspection)?;
        }
        // A reader that leaves early must not turn a failed check into a pass.
        let printed = invocation.print(&inspection, &inspection.warnings, options.plot.as_deref());
        match inspection.violation {
            Some(violation) => Err(Failure::Check(violation)),
            None => Ok(printed?),
        }
    }
}
