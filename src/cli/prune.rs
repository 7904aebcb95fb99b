//! The flags of `prune`, most of which `pack` and `compile` have too, and its call of the library.

use std::path::{Path, PathBuf};

use clap::Args;
use spc::{Cpu, Dtype, Method, Pattern, PruneOptions, Sparsity, Target};

use super::Failure;
use super::common::{DestinationArgs, InputArgs};
use super::invocation::Invocation;
use super::parsers::{on_disk, one_of};
use super::samples::SampleArgs;

/// The rules that are read from the current folder, unless others are named.
const CONFIG: &str = "spc.toml";

#[derive(Args)]
#[command(after_help = "\
Examples:
  spc prune --nm 2:4 model.onnx -o pruned.onnx
  spc prune --nm 2:4 model.tflite -o pruned.tflite
  spc prune --nm 2:4 --permute --calibration samples.npz model.onnx -o pruned.onnx
  spc prune --keep-macs 0.5 --recover --calibration samples.npz model.onnx -o pruned.onnx
  spc prune --max-drop 1 --target rvv --calibration samples.npz model.onnx -o pruned.onnx
  spc prune --nm 2:4 --calibration text.txt SmolLM2-135M/ -o pruned/
  spc prune --sparsity 0.9 --skip '*classifier*' model.onnx -o pruned.onnx")]
pub struct PruneArgs {
    #[command(flatten)]
    destination: DestinationArgs,
    #[command(flatten)]
    input: InputArgs,
    #[command(flatten)]
    pruning: PruningArgs,
    #[command(flatten)]
    machine: MachineArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Machine")]
pub struct MachineArgs {
    /// What the model will be compiled for: report its cycles there, choose zeros that save the most, and quantise for it
    #[arg(long, value_parser = one_of(Target::ALL))]
    target: Option<Target>,
    /// rvv: the core to tune for [default: generic]
    #[arg(long, value_parser = one_of(Cpu::ALL))]
    cpu: Option<Cpu>,
    /// Give a quantised model integer inputs and outputs; quantising then leaves no floats
    #[arg(long)]
    integer_io: bool,
}

impl MachineArgs {
    pub fn set(&self, options: &mut PruneOptions) {
        options.target = self.target;
        options.cpu = self.cpu;
        options.pruning.integer_io = self.integer_io;
    }
}

#[derive(Args)]
#[command(next_help_heading = "Pruning")]
pub struct PruningArgs {
    /// Keep N of every M consecutive weights of a row, for M up to 32
    #[arg(long, value_name = "N:M")]
    pub nm: Option<Pattern>,
    /// Make this share of each layer zero, such as 0.9
    #[arg(long, value_name = "SHARE", conflicts_with = "nm", allow_negative_numbers = true)]
    pub sparsity: Option<f64>,
    /// Choose among dense, 2:4 and 1:4 for each layer, keeping the outputs' relative error within this
    #[arg(long, value_name = "E", conflicts_with_all = ["nm", "sparsity"], allow_negative_numbers = true)]
    max_error: Option<f64>,
    /// Keep this share of the multiply-adds, such as 0.5, and choose each layer's part
    #[arg(long, value_name = "SHARE", conflicts_with_all = ["nm", "sparsity", "max_error"], allow_negative_numbers = true)]
    keep_macs: Option<f64>,
    /// Keep the least share that loses at most this many points of top-1, which needs no labels
    #[arg(long, value_name = "POINTS", conflicts_with_all = ["nm", "sparsity", "max_error", "keep_macs"], allow_negative_numbers = true)]
    max_drop: Option<f64>,
    /// How to choose the weights that stay [default: refit with --calibration, else magnitude]
    #[arg(long, value_parser = one_of(Method::ALL))]
    method: Option<Method>,
    /// Samples: a .npz file of arrays named after the model's inputs or else after the layers, a folder of images, or a file of text
    #[arg(long, value_name = "FILE")]
    calibration: Option<PathBuf>,
    /// Other samples, to measure the error on [default: an eighth of the calibration file]
    #[arg(long, value_name = "FILE")]
    eval: Option<PathBuf>,
    #[command(flatten)]
    recovery: RecoveryArgs,
    /// Also round the weights and the activations to 8 bits, which makes a QDQ model
    #[arg(long, value_name = "TYPE", value_parser = one_of(&[Dtype::I8]))]
    quantize: Option<Dtype>,
    /// First reorder the columns so that N:M keeps more
    #[arg(long)]
    permute: bool,
    /// Reorder them as --permute does, and drop no weight
    #[arg(long)]
    permute_only: bool,
    /// Give each R neighbouring rows one mask, for a faster kernel
    #[arg(long, value_name = "R")]
    share_rows: Option<usize>,
    /// Rules for the layers that globs name [default: spc.toml, if it is in the current folder]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Do not read spc.toml
    #[arg(long, conflicts_with = "config")]
    no_config: bool,
    /// Where the amounts that spc chooses go, as rules for --config [default: OUTPUT.spc.toml]
    #[arg(long, value_name = "FILE", value_parser = on_disk())]
    save_config: Option<PathBuf>,
    #[command(flatten)]
    samples: SampleArgs,
}

#[derive(Args)]
pub struct RecoveryArgs {
    /// Then train the weights that stay toward the dense model's outputs
    #[arg(long)]
    recover: bool,
    /// How many steps to train for [default: 200 to 3000, by the model's size]
    #[arg(long, value_name = "N")]
    recover_steps: Option<usize>,
}

impl RecoveryArgs {
    pub fn set(&self, options: &mut spc::Pruning) {
        options.recover = self.recover;
        options.recover_steps = self.recover_steps;
    }
}

impl PruneArgs {
    pub fn run(&self, invocation: Invocation) -> Result<(), Failure> {
        let config = self.pruning.config();
        let has_other_work = config.is_some() || self.pruning.quantize.is_some();
        let Some(sparsity) = self.pruning.sparsity().or(has_other_work.then_some(Sparsity::ByRules)) else {
            return Err(Failure::Message(
                "say how much to prune: add --nm, --sparsity, --keep-macs, --max-drop, --max-error or --config"
                    .to_owned(),
            ));
        };
        let mut options = PruneOptions::new(sparsity);
        options.pruning = self.pruning.options();
        options.config = config;
        self.machine.set(&mut options);
        prune(options, &self.input, &self.destination, invocation)
    }
}

/// Completes `options` with the flags that `prune` and `quantize` share, and runs the command.
pub fn prune(
    mut options: PruneOptions,
    input: &InputArgs,
    destination: &DestinationArgs,
    invocation: Invocation,
) -> Result<(), Failure> {
    options.layers = input.selection();
    options.to = destination.to;
    options.depfile.clone_from(&invocation.common.depfile);
    let prune = |output: spc::Output<'_>| Ok(spc::prune(invocation.open(input)?, &options, output)?);
    let report = destination.write(&invocation.common, prune)?;
    invocation.finish(&report)
}

impl PruningArgs {
    /// Returns the amount that a flag names. clap allows at most one of them.
    pub fn sparsity(&self) -> Option<Sparsity> {
        self.nm
            .map(Sparsity::Nm)
            .or(self.sparsity.map(Sparsity::Unstructured))
            .or(self.max_error.map(Sparsity::MaxError))
            .or(self.keep_macs.map(Sparsity::KeepMacs))
            .or(self.max_drop.map(Sparsity::MaxDrop))
    }

    /// Returns the file of rules to read, if there is one.
    pub fn config(&self) -> Option<PathBuf> {
        if self.config.is_some() {
            return self.config.clone();
        }
        let usual = Path::new(CONFIG);
        (!self.no_config && usual.is_file()).then(|| usual.to_owned())
    }

    /// Returns the library's options. If they calibrate, this also tunes the allocator for that.
    pub fn options(&self) -> spc::Pruning {
        if self.calibration.is_some() {
            super::allocator::keep_freed_memory();
        }
        let mut options = spc::Pruning::default();
        options.method = self.method;
        options.calibration = self.calibration.clone();
        options.eval = self.eval.clone();
        options.permute = self.permute;
        options.permute_only = self.permute_only;
        options.share_rows = self.share_rows;
        options.save_config = self.save_config.clone();
        options.quantize = self.quantize;
        self.samples.set(&mut options);
        self.recovery.set(&mut options);
        options
    }
}
