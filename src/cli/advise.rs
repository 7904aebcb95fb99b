//! The flags of `advise`, and its call of the library for each input.

use std::fmt;
use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use serde::Serialize;
use spc::{Advice, AdviseOptions, Dtype};

use super::Failure;
use super::common::InputArgs;
use super::invocation::Invocation;
use super::parsers::{one_of, two_numbers};

const ENGINES: &str = "Engines";

#[derive(Args)]
#[command(after_help = "\
Examples:
  spc advise w.mtx --batch 128
  spc advise a.mtx --times b.mtx --json
  spc advise *.mtx --csv advice.csv")]
pub struct AdviseArgs {
    /// Multiply by this sparse B, and count the product exactly
    #[arg(long, value_name = "FILE")]
    times: Option<PathBuf>,
    /// Multiply by a dense B with this many columns [default: 64]
    #[arg(long, value_name = "N")]
    batch: Option<usize>,
    /// The type that weights are rounded to [default: f32 for .mtx and other text, else their own if possible]
    #[arg(long, value_parser = one_of(&[Dtype::F32, Dtype::F64, Dtype::F16, Dtype::Bf16, Dtype::I8]))]
    dtype: Option<Dtype>,
    #[command(flatten)]
    input: InputArgs,
    /// More inputs, each with advice of its own. --json then prints a list
    #[arg(value_name = "MORE")]
    more: Vec<PathBuf>,
    /// Also write a line for each input and choice to this file, or with `-` to standard output
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// The PEs that take rows in rotation, for the load imbalance [default: 8]
    #[arg(long, value_name = "N", help_heading = ENGINES)]
    pes: Option<usize>,
    /// The rows of A that share the rows of B that they fetch [default: 4]
    #[arg(long, value_name = "N", help_heading = ENGINES)]
    batch_rows: Option<usize>,
    /// Dense B: the rows or columns that a dataflow works on at once [default: 32]
    #[arg(long, value_name = "N", help_heading = ENGINES)]
    lanes: Option<usize>,
    /// Sparse B: MatRaptor's merge queues, and the entries of each [default: 10x512]
    #[arg(long, value_name = "QxN", value_parser = two_numbers, help_heading = ENGINES)]
    queues: Option<(usize, usize)>,
    /// Sparse B: the buckets of SH2's hash scratchpad, and the ways of each [default: 4096x8]
    #[arg(long, value_name = "BxW", value_parser = two_numbers, help_heading = ENGINES)]
    scratchpad: Option<(usize, usize)>,
    /// Sparse B: the sets of ASA's cache, and the ways of each [default: 128x8]
    #[arg(long, value_name = "SxW", value_parser = two_numbers, help_heading = ENGINES)]
    cache: Option<(usize, usize)>,
    /// Sparse B: the partial rows that an outer product merges in one pass [default: 16]
    #[arg(long, value_name = "N", help_heading = ENGINES)]
    merge_ways: Option<usize>,
}

impl AdviseArgs {
    fn options(&self) -> AdviseOptions {
        let mut options = AdviseOptions::default();
        options.layers = self.input.selection();
        options.dtype = self.dtype;
        options.times = self.times.clone();
        options.batch = self.batch;
        options.lanes = self.lanes;
        options.pes = self.pes;
        options.batch_rows = self.batch_rows;
        options.queues = self.queues;
        options.scratchpad = self.scratchpad;
        options.cache = self.cache;
        options.merge_ways = self.merge_ways;
        options
    }

    pub fn run(&self, invocation: Invocation) -> Result<(), Failure> {
        invocation.common.refuse_depfile("advise, which writes no file")?;
        let options = self.options();
        let is_csv_printed = self.csv.as_deref().is_some_and(|path| path == "-");
        if is_csv_printed && invocation.common.json {
            return Err(Failure::Message(
                "--json and --csv - both need standard output; name a file for one".to_owned(),
            ));
        }
        let mut all = vec![spc::advise(invocation.open(&self.input)?, &options)?];
        for path in &self.more {
            let input = InputArgs { path: Some(path.clone()), ..self.input.clone() };
            all.push(spc::advise(invocation.open(&input)?, &options)?);
        }
        match self.csv.as_deref() {
            Some(_) if is_csv_printed => io::stdout().write_all(&Advice::csv(&all))?,
            Some(path) => Advice::save_csv(&all, path)?,
            None => {}
        }
        // The warnings come first, so that the suggested command is the last line.
        for advice in &all {
            invocation.common.warn(&advice.warnings);
        }
        match &all[..] {
            [only] => invocation.print(only, &[], None)?,
            _ => invocation.print(&AdviceList(all), &[], None)?,
        }
        Ok(())
    }
}

/// The advice for several inputs. It serialises as a list, and displays under each input's name.
#[derive(Serialize)]
struct AdviceList(Vec<Advice>);

impl fmt::Display for AdviceList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for advice in &self.0 {
            writeln!(f, "{}:\n{advice}", advice.input)?;
        }
        Ok(())
    }
}
