//! The groups of flags that most commands have: the global ones, the weights that go in, and where weights go out.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use spc::{FileFormat, Limits, Output, ReadOptions, Report, Selection, TableKind, Weights};

use super::parsers::{byte_count, on_disk, one_of};
use super::{Failure, say};

#[derive(Args)]
#[command(next_help_heading = "Common options", next_display_order = 100)]
pub struct CommonArgs {
    /// Print the report as JSON on standard output
    #[arg(long, global = true)]
    pub json: bool,
    /// Print nothing but errors
    #[arg(short, long, global = true)]
    pub quiet: bool,
    /// How many threads to use [default: one for each core]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    /// Write a Make rule that lists the files that were read
    #[arg(long, global = true, value_name = "FILE", value_parser = on_disk())]
    pub depfile: Option<PathBuf>,
    /// Also write the report as one .html page, with pictures of each layer before and after
    #[arg(long, global = true, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// Refuse a matrix with more rows or columns [default: 500000000]
    #[arg(long, global = true, value_name = "N")]
    pub max_dimension: Option<u32>,
    /// Refuse a step that needs more, such as 512M or 8G [default: half of the memory]
    #[arg(long, global = true, value_name = "BYTES", value_parser = byte_count)]
    pub max_memory: Option<u64>,
    /// Refuse a compressed file that expands more times, past 128 MiB [default: 100]
    #[arg(long, global = true, value_name = "N")]
    pub max_expansion: Option<u64>,
}

impl CommonArgs {
    /// Returns the library's limits, with those that flags override.
    pub fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.max_expansion = self.max_expansion.unwrap_or(limits.max_expansion);
        limits.max_dimension = self.max_dimension.unwrap_or(limits.max_dimension);
        limits.max_memory = self.max_memory.unwrap_or(limits.max_memory);
        limits
    }

    /// Prints warnings, unless `--quiet` is given.
    pub fn warn(&self, warnings: &[String]) {
        if self.quiet {
            return;
        }
        for warning in warnings {
            say(format_args!("spc: warning: {warning}"));
        }
    }

    /// Fails if `--depfile` is given to `command`, which has no output for a rule to name.
    pub fn refuse_depfile(&self, command: &str) -> Result<(), Failure> {
        match self.depfile {
            Some(_) => Err(Failure::Message(format!("--depfile does not apply to {command}"))),
            None => Ok(()),
        }
    }
}

#[derive(Args)]
pub struct DestinationArgs {
    /// Where the weights go. A model's folder gives a folder, unless this names a format [default: standard output, or a file like w.2of4.mtx if that is a terminal]
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// The format to write [default: the one that -o's extension names, else the input's]
    #[arg(long, value_name = "FORMAT", value_parser = one_of(FileFormat::ALL))]
    pub to: Option<FileFormat>,
}

impl DestinationArgs {
    /// Calls `write` with the file of `-o`, else with standard output, or with the current folder if that is a
    /// terminal.
    pub fn write(
        &self,
        common: &CommonArgs,
        write: impl FnOnce(Output<'_>) -> Result<Report, Failure>,
    ) -> Result<Report, Failure> {
        match self.output.as_deref().filter(|&path| path != "-") {
            Some(path) => write(Output::File(path)),
            None if common.json => {
                Err(Failure::Message("--json uses standard output, so the weights need -o FILE".to_owned()))
            }
            None if io::stdout().is_terminal() => write(Output::Folder(Path::new(""))),
            None => write(Output::Stream(&mut unbuffered_stdout()?)),
        }
    }
}

/// Returns standard output as a plain file, since Rust's own searches everything that is written for line ends.
fn unbuffered_stdout() -> io::Result<impl Write + Send> {
    #[cfg(unix)]
    return Ok(std::fs::File::from(std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?));
    #[cfg(not(unix))]
    return Ok(io::stdout());
}

#[derive(Clone, Args)]
pub struct InputArgs {
    /// The weights, or a build folder. With none, or `-`, standard input
    #[arg(value_name = "IN")]
    pub path: Option<PathBuf>,
    /// What IN is, if it is a bare table of numbers. edges and triplets0 count from 0, edges1 and triplets from 1
    #[arg(long, value_name = "KIND", value_parser = one_of(TableKind::ALL))]
    pub from: Option<TableKind>,
    /// Work only on the layers with this NAME, node, tensor or @index
    #[arg(long, value_name = "GLOB", help_heading = "Layers")]
    pub layer: Vec<String>,
    /// Do not work on these layers
    #[arg(long, value_name = "GLOB", help_heading = "Layers")]
    pub skip: Vec<String>,
    /// Leave these layers unpruned
    #[arg(long, value_name = "GLOB", help_heading = "Layers")]
    pub keep_dense: Vec<String>,
    /// Prune these layers even if they would be left dense, or skipped for their names, by default
    #[arg(long, value_name = "GLOB", help_heading = "Layers")]
    pub force: Vec<String>,
    /// These tensors are stored [inputs, outputs], in a file with no graph
    #[arg(long, value_name = "GLOB", help_heading = "Layers")]
    pub transposed: Vec<String>,
    /// These tensors are stored [outputs, inputs], whatever their names suggest
    #[arg(long, value_name = "GLOB", help_heading = "Layers")]
    pub not_transposed: Vec<String>,
    /// The name of a lone matrix [default: its file's]
    #[arg(long, help_heading = "Layers")]
    pub name: Option<String>,
    /// Put this before every layer's name, to keep two models apart
    #[arg(long, help_heading = "Layers")]
    pub prefix: Option<String>,
}

impl InputArgs {
    /// Opens the weights, from their path or from standard input.
    pub fn open(&self, mut options: ReadOptions) -> Result<Weights, Failure> {
        options.from = self.from;
        options.name = self.name.clone();
        options.prefix = self.prefix.clone();
        options.transposed = self.transposed.clone();
        options.not_transposed = self.not_transposed.clone();
        options.as_layers.clone_from(&self.force);
        match self.path.as_deref().filter(|&path| path != "-") {
            Some(path) => Ok(Weights::open(path, &options)?),
            None if io::stdin().is_terminal() => {
                Err(Failure::Message("no input: name a file of weights, or pipe one in".to_owned()))
            }
            None => Ok(Weights::read(io::stdin().lock(), "standard input", &options)?),
        }
    }

    /// Fails on the flags that only a command that prunes has a use for.
    pub fn refuse_pruning_options(&self) -> Result<(), Failure> {
        if self.keep_dense.is_empty() {
            Ok(())
        } else {
            Err(Failure::Message("--keep-dense does not apply to a command that never prunes".to_owned()))
        }
    }

    /// Fails on the flags that say how to read weights, for when there are none.
    pub fn refuse_reading_options(&self) -> Result<(), Failure> {
        let has_globs = [&self.force, &self.transposed, &self.not_transposed].iter().any(|globs| !globs.is_empty());
        if has_globs || self.from.is_some() || self.name.is_some() || self.prefix.is_some() {
            let options = "--from, --name, --prefix, --force, --transposed and --not-transposed";
            return Err(Failure::Message(format!("{options} say how to read IN; name the weights after DIR")));
        }
        Ok(())
    }

    pub fn selection(&self) -> Selection {
        let mut selection = Selection::default();
        selection.only = self.layer.clone();
        selection.skip = self.skip.clone();
        selection.keep_dense = self.keep_dense.clone();
        selection.force = self.force.clone();
        selection
    }
}
