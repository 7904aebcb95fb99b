//! The command line as it is typed.

use std::fmt::Debug;
use std::path::PathBuf;
use std::str::FromStr;

use clap::builder::{PathBufValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use clap_complete::Shell;
use spc::{FileFormat, Format, Pattern};

use super::advise::Advise;
use super::compile::Compile;
use super::eval::Eval;
use super::pruning::{Build, Prune};
use super::quantize::Quantize;
use super::reorder::Reorder;
use super::run::Run;
use super::storage::Storage;

/// A sparse-matrix compiler: prunes weights to N:M and emits packed blobs and RISC-V kernels.
#[derive(Parser)]
#[command(
    version,
    max_term_width = 110,
    after_help = "\
Examples:
  spc prune --nm 2:4 w.mtx > pruned.mtx
  spc prune --nm 2:4 w.mtx | spc compile --target mse --tile 16
  spc compile --nm 2:4 --target rvv model.onnx -o build/"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Subcommand)]
pub enum Command {
    /// Zero the smallest weights, and write them back in the input's format
    Prune(Prune),
    /// Round a model's weights and activations to 8 bits, as a QDQ model
    Quantize(Quantize),
    /// Measure a model on samples: top-1, perplexity, and how close it is to the dense model
    Eval(Eval),
    /// Order rows and columns so that a tiled product moves less data
    Reorder(Reorder),
    /// Write the weights in another format
    #[command(mut_arg("keep_dense", |arg| arg.hide(true)), after_help = "\
Examples:
  spc convert matrix.tar.gz -o w.mtx
  spc convert model.onnx --layer fc1 --to npy > fc1.npy")]
    Convert {
        /// Write the transpose of each matrix
        #[arg(long)]
        transpose: bool,
        #[command(flatten)]
        destination: Destination,
        #[command(flatten)]
        input: Input,
    },
    /// Describe each layer, and say why any tensor is not one
    #[command(after_help = "\
Examples:
  spc inspect model.onnx
  spc inspect --require 2:4 --quiet pruned.onnx
  spc inspect build/ --plot build.png")]
    Inspect {
        /// Exit with status 1 unless every layer that prune would take fits this pattern, and no product goes unread
        #[arg(long, value_name = "N:M")]
        require: Option<Pattern>,
        /// Draw each layer's non-zeros in this .png file, and for a build folder its packed form too
        #[arg(long, value_name = "FILE")]
        plot: Option<PathBuf>,
        #[command(flatten)]
        input: Input,
    },
    /// Compare formats, targets and dataflows for this input
    Advise(Advise),
    /// Write the weights to a build folder in a storage format, with no code
    #[command(after_help = "Example:\n  spc pack --format nm --nm 2:4 w.mtx -o packed/")]
    Pack {
        /// The storage format
        #[arg(long, value_parser = one_of(Format::ALL), default_value = "nm")]
        format: Format,
        #[command(flatten)]
        build: Build,
        #[command(flatten)]
        storage: Storage,
    },
    /// Write a kernel for each layer to a build folder, with its blobs and its C header
    #[command(after_help = "\
Examples:
  spc compile --whole-model --nm 2:4 --target rvv model.onnx -o build/
  spc compile --nm 2:4 --target rvv --cpu spacemit-x60 model.onnx -o build/
  spc compile --target mse --tile 16 pruned.mtx")]
    Compile(Compile),
    /// Run a build folder in the simulator and count what its code does, or evaluate an ONNX model
    #[command(after_help = "\
Examples:
  spc run model.onnx --input in.npz -o out.npz
  spc run build/ --input x.npy -o y.npy
  spc run build/ --layer fc1 --vlen 512 --input x.npy --json")]
    Run(Run),
    /// Check a build folder, and that it computes the product of the weights IN
    #[command(
        mut_arg("path", |arg| arg.help("The weights that it was built from, or `-` for standard input")),
        mut_arg("keep_dense", |arg| arg.hide(true)),
        after_help = "\
Examples:
  spc verify build/
  spc verify build/ pruned.onnx
  spc verify build/ pruned.onnx --input samples.npz"
    )]
    Verify {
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
        input: Input,
    },
    /// Print a script that completes spc's commands in a shell
    #[command(after_help = "Example:\n  spc completions bash > ~/.local/share/bash-completion/completions/spc")]
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Print the man page, or write one for each command to a folder
    #[command(after_help = "Examples:\n  spc man | man -l -\n  spc man -o ~/.local/share/man/man1")]
    Man {
        /// Where spc.1, spc-prune.1 and the others go
        #[arg(short, long, value_name = "DIR", value_parser = on_disk())]
        output: Option<PathBuf>,
    },
}

#[derive(Args)]
#[command(next_help_heading = "Common options", next_display_order = 100)]
pub struct Common {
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

#[derive(Args)]
pub struct Destination {
    /// Where the weights go. A model's folder gives a folder, unless this names a format [default: standard output, or a file like w.2of4.mtx if that is a terminal]
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// The format to write [default: the one that -o's extension names, else the input's]
    #[arg(long, value_name = "FORMAT", value_parser = one_of(FileFormat::ALL))]
    pub to: Option<FileFormat>,
}

#[derive(Clone, Args)]
pub struct Input {
    /// The weights, or a build folder. With none, or `-`, standard input
    #[arg(value_name = "IN")]
    pub path: Option<PathBuf>,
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

/// Parses one of the library's named values, and lets clap list them and suggest the nearest.
pub fn one_of<T>(values: &[T]) -> impl TypedValueParser<Value = T> + use<T>
where
    T: Copy + Into<&'static str> + FromStr<Err: Debug> + Send + Sync + 'static,
{
    PossibleValuesParser::new(values.iter().map(|&value| value.into()))
        .map(|name| name.parse().expect("a listed name parses"))
}

/// Parses the path of an output that cannot be a stream. Elsewhere `-` is standard output, so it is no name here.
pub fn on_disk() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| {
        if path.as_os_str() == "-" { Err("this cannot go to standard output; expected a path") } else { Ok(path) }
    })
}

pub fn byte_count(text: &str) -> Result<u64, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let power =
        ["", "K", "M", "G", "T"].iter().position(|&prefix| prefix == unit.trim_end_matches('B').trim_end_matches('I'));
    match (number.trim().parse::<f64>(), power) {
        (Ok(number), Some(power)) if number > 0.0 => Ok((number * 1024f64.powi(power as i32)) as u64),
        _ => Err("expected a size such as 512M or 8G"),
    }
}

pub fn two_numbers(text: &str) -> Result<(usize, usize), &'static str> {
    let parsed = text.split_once(['x', 'X']).and_then(|(tall, wide)| tall.parse().ok().zip(wide.parse().ok()));
    parsed.ok_or("expected two numbers, such as 8x3")
}
