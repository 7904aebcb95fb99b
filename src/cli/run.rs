//! The flags of `run`, and its call of the library for one layer or for a whole model.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use spc::{ModelRunOptions, Pass, RunOptions, TableKind};

use super::Failure;
use super::invocation::Invocation;
use super::parsers::{on_disk, one_of};

/// The passes after which a model can still be evaluated.
const GRAPH_PASSES: &[Pass] = &[Pass::Import, Pass::Shapes, Pass::Integers, Pass::Fold, Pass::Simplify, Pass::Shrink];

#[derive(Args)]
pub struct RunArgs {
    /// The build folder, or an ONNX or TFLite model to evaluate
    #[arg(value_name = "DIR")]
    pub folder: PathBuf,
    /// A model's inputs as a .npz file. For a layer, x as a .npy file, a matrix file or a build folder: K rows of n,
    /// or n rows of K if the layout is nk, or one vector
    #[arg(long, value_name = "FILE")]
    pub input: Option<PathBuf>,
    /// What x is, if it is a bare table of numbers
    #[arg(long, value_name = "KIND", value_parser = one_of(TableKind::ALL))]
    pub from: Option<TableKind>,
    /// Where a model's outputs go, as a .npz file, or a layer's y, in the format of its extension [default: nowhere]
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// The layer with this NAME, source name or @index, if there are several
    #[arg(long, value_name = "GLOB")]
    pub layer: Option<String>,
    /// The bits of a vector register [default: those of the kernel's --cpu, else 256]
    #[arg(long, value_name = "N")]
    pub vlen: Option<usize>,
    /// The zero point of x, for a kernel of --dtype i8 [default: 0]
    #[arg(long, value_name = "Z", allow_negative_numbers = true)]
    pub zero_point: Option<i32>,
    /// Write the operand and the expected result here, as the engine's memory holds them
    #[arg(long, value_name = "DIR", value_parser = on_disk())]
    pub vectors: Option<PathBuf>,
    /// Also write those as NAME.ARRAY.hex for $readmemh, in words of this many bits
    #[arg(long, value_name = "WIDTH")]
    pub hex: Option<usize>,
    /// Lower the model for these inputs, and evaluate it as this pass leaves it
    #[arg(long, value_name = "PASS", value_parser = one_of(GRAPH_PASSES), help_heading = "ONNX and TFLite models")]
    pub after: Option<Pass>,
    /// Print the model on standard output, as this pass leaves it
    #[arg(long, value_name = "PASS", value_parser = one_of(GRAPH_PASSES), conflicts_with = "json", help_heading = "ONNX and TFLite models")]
    pub dump: Option<Pass>,
    /// The factor of the product [default: 1]
    #[arg(long, value_name = "A", allow_negative_numbers = true, help_heading = "Sextans and Mentor")]
    pub alpha: Option<f32>,
    /// The factor of --initial [default: 1]
    #[arg(long, value_name = "B", allow_negative_numbers = true, help_heading = "Sextans and Mentor")]
    pub beta: Option<f32>,
    /// M rows of n to add to the product
    #[arg(long, value_name = "FILE", help_heading = "Sextans and Mentor")]
    pub initial: Option<PathBuf>,
    /// The adder's cycles [default: the --distance that was scheduled for]
    #[arg(long, value_name = "CYCLES", help_heading = "Sextans and Mentor")]
    pub latency: Option<usize>,
}

impl RunArgs {
    pub fn run(self, invocation: Invocation) -> Result<(), Failure> {
        let common = &invocation.common;
        common.refuse_depfile("run")?;
        if self.output.as_deref().is_some_and(|path| path == "-") {
            return Err(Failure::Message("run writes y to a file; name one after -o".to_owned()));
        }
        if spc::is_model(&self.folder) { self.run_model(invocation) } else { self.run_layer(invocation) }
    }

    fn run_model(self, invocation: Invocation) -> Result<(), Failure> {
        let for_layers = [
            ("--layer", self.layer.is_some()),
            ("--from", self.from.is_some()),
            ("--zero-point", self.zero_point.is_some()),
            ("--alpha", self.alpha.is_some()),
            ("--beta", self.beta.is_some()),
            ("--initial", self.initial.is_some()),
            ("--vectors", self.vectors.is_some()),
            ("--hex", self.hex.is_some()),
            ("--latency", self.latency.is_some()),
        ];
        if let Some((option, _)) = for_layers.iter().find(|(_, is_set)| *is_set) {
            return Err(Failure::Message(format!("{option} applies only to a build folder of layers")));
        }
        let mut options = ModelRunOptions::default();
        options.after = self.after;
        options.dump = self.dump;
        options.vlen = self.vlen;
        options.limits = invocation.common.limits();
        let report = spc::run_model(&self.folder, self.input.as_deref(), self.output.as_deref(), &options)?;
        if let Some(text) = &report.dump {
            io::stdout().write_all(text.as_bytes())?;
        }
        Ok(invocation.print(&report, &report.warnings, self.output.as_deref())?)
    }

    fn run_layer(self, invocation: Invocation) -> Result<(), Failure> {
        let common = &invocation.common;
        if self.after.or(self.dump).is_some() {
            return Err(Failure::Message("--after and --dump apply only to an ONNX or TFLite model".to_owned()));
        }
        let Some(input) = &self.input else {
            return Err(Failure::Message("name the file that holds x with --input".to_owned()));
        };
        let mut options = RunOptions::default();
        options.layers.only.extend(self.layer.clone());
        options.from = self.from;
        options.vlen = self.vlen;
        options.zero_point = self.zero_point;
        options.limits = common.limits();
        options.alpha = self.alpha;
        options.beta = self.beta;
        options.latency = self.latency;
        options.initial = self.initial;
        options.vectors = self.vectors;
        options.hex = self.hex;
        let report = spc::run(&self.folder, input, self.output.as_deref(), &options)?;
        Ok(invocation.print(&report, &report.warnings, self.output.as_deref())?)
    }
}
