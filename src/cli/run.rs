//! `run`.

use std::path::PathBuf;

use clap::Args;
use spc::RunOptions;

use super::Failure;
use super::commands::Session;

#[derive(Args)]
pub struct Run {
    /// The build folder
    #[arg(value_name = "DIR")]
    pub folder: PathBuf,
    /// x as a .npy file or any matrix file, dense or sparse: K rows of n, or n rows of K if the layout is nk, or one vector
    #[arg(long, value_name = "FILE")]
    pub input: PathBuf,
    /// Where y goes, as a .npy file [default: nowhere]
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
    /// The factor of the product [default: 1]
    #[arg(long, value_name = "A", allow_negative_numbers = true, help_heading = "Sextans and Mentor")]
    pub alpha: Option<f32>,
    /// The factor of --initial [default: 1]
    #[arg(long, value_name = "B", allow_negative_numbers = true, help_heading = "Sextans and Mentor")]
    pub beta: Option<f32>,
    /// M rows of n to add to the product
    #[arg(long, value_name = "FILE", help_heading = "Sextans and Mentor")]
    pub initial: Option<PathBuf>,
    /// Write B, the initial C and the expected C here, as the engine's memory holds them
    #[arg(long, value_name = "DIR", help_heading = "Sextans and Mentor")]
    pub vectors: Option<PathBuf>,
    /// The adder's cycles [default: the --distance that was scheduled for]
    #[arg(long, value_name = "CYCLES", help_heading = "Sextans and Mentor")]
    pub latency: Option<usize>,
}

impl Run {
    pub fn run(self, session: Session) -> Result<(), Failure> {
        let common = &session.common;
        common.refuse_depfile("run")?;
        if self.output.as_deref().is_some_and(|path| path == "-") {
            return Err(Failure::Message("run writes y to a file; name one after -o".to_owned()));
        }
        let mut options = RunOptions::default();
        options.layers.only.extend(self.layer.clone());
        (options.vlen, options.zero_point, options.limits) = (self.vlen, self.zero_point, common.limits());
        (options.alpha, options.beta, options.latency) = (self.alpha, self.beta, self.latency);
        (options.initial, options.vectors) = (self.initial, self.vectors);
        let report = spc::run(&self.folder, &self.input, self.output.as_deref(), &options)?;
        Ok(session.print(&report, &report.warnings, self.output.as_deref())?)
    }
}
