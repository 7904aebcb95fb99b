//! The flags of `reorder`, and its call of the library.

use clap::Args;
use spc::{ReorderMethod, ReorderOptions};

use super::Failure;
use super::common::{DestinationArgs, InputArgs};
use super::invocation::Invocation;
use super::parsers::one_of;

#[derive(Args)]
#[command(
    mut_arg("keep_dense", |arg| arg.hide(true)),
    mut_arg("output", |arg| arg.help("Where the weights go [default: standard output, or a file like w.adt.mtx if that is a terminal]")),
    mut_arg("to", |arg| arg.help("The format to write, which must hold index maps: spc, or mtx with -o")),
    after_help = "\
Examples:
  spc reorder graph.mtx | spc compile --target rvv --batch 64
  spc reorder --tile 32 graph.mtx | spc pack --format bft --tile 32
  spc reorder --method rcm mesh.mtx -o banded.mtx"
)]
pub struct ReorderArgs {
    #[command(flatten)]
    destination: DestinationArgs,
    /// adt makes tiles that need few rows of x; rcm (reverse Cuthill-McKee) makes a narrow band
    #[arg(long, value_parser = one_of(ReorderMethod::ALL), default_value = "adt")]
    method: ReorderMethod,
    /// The rows of a tile
    #[arg(long, value_name = "ROWS", default_value_t = ReorderOptions::default().tile)]
    tile: usize,
    /// Move rows only, which keeps any N:M pattern
    #[arg(long)]
    keep_columns: bool,
    /// Split every row and column with more entries [default: split under 1% of them]
    #[arg(long, value_name = "N", help_heading = "ADT")]
    max_degree: Option<usize>,
    /// How far the search goes from its start, at most 16 [default: 5]
    #[arg(long, value_name = "N", help_heading = "ADT")]
    search_depth: Option<usize>,
    /// Stop after the traversal, as the paper does
    #[arg(long, help_heading = "ADT")]
    no_refine: bool,
    #[command(flatten)]
    input: InputArgs,
}

impl ReorderArgs {
    pub fn run(&self, invocation: Invocation) -> Result<(), Failure> {
        self.input.refuse_pruning_options()?;
        let mut options = ReorderOptions::default();
        options.method = self.method;
        options.tile = self.tile;
        options.keep_columns = self.keep_columns;
        options.max_degree = self.max_degree;
        options.search_depth = self.search_depth;
        options.refine = !self.no_refine;
        options.layers = self.input.selection();
        options.to = self.destination.to;
        options.depfile.clone_from(&invocation.common.depfile);
        let reorder = |output: spc::Output<'_>| Ok(spc::reorder(invocation.open(&self.input)?, &options, output)?);
        let report = self.destination.write(&invocation.common, reorder)?;
        invocation.finish(&report)
    }
}
