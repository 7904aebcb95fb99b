//! A sparse-matrix compiler: prunes weights to N:M and emits packed blobs and RISC-V kernels.
//!
//! Open [`Weights`], then pass them to [`inspect`], [`advise`], [`prune()`], [`reorder()`], [`convert`], [`pack()`]
//! or [`compile`].
//! [`compile_model`] makes one function of a whole model, and [`eval`] measures one.
//! [`run`] and [`verify`] simulate what a build folder holds.
//!
//! ```
//! use spc::{BuildOptions, KernelOptions, Pattern, ReadOptions, Sparsity, Target, Weights};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let scratch = tempfile::tempdir()?;
//! # let folder = scratch.path();
//! let weights = Weights::open("fixtures/w.mtx", &ReadOptions::default())?;
//! let mut options = BuildOptions::default();
//! options.prune = Some(Sparsity::Nm(Pattern::new(2, 4)?));
//! let report = spc::compile(weights, Target::Rvv, &KernelOptions::default(), &options, folder)?;
//!
//! let layer = &report.layers[0];
//! assert_eq!(layer.nnz, Some(layer.rows * layer.cols / 2));
//! assert!(folder.join("w.S").exists());
//! # Ok(())
//! # }
//! ```
//!
//! Work runs on rayon's current thread pool. The output does not depend on its size.

#[cfg(not(target_endian = "little"))]
compile_error!("spc reads and writes arrays in the host's byte order, which must be little-endian");

mod analyze;
mod calibrate;
mod check;
mod emit;
mod error;
mod folder;
mod graph;
mod io;
mod limits;
mod loops;
mod matrix;
mod named;
mod native;
mod operators;
mod pack;
mod passes;
mod pipeline;
mod plot;
mod products;
mod progress;
mod prune;
mod random;
mod reorder;
mod report;
mod riscv;
mod schedule;
mod sim;
mod steps;
mod store;

pub use analyze::{Advice, Dataflow, FormatCost, Inspection, LayerFacts, RowLengths, TargetCost, Unranked};
pub use emit::{KernelKind, KernelOptions, Optimize, Target};
pub use error::{Error, ErrorKind, Result};
pub use io::{FileFormat, Output, ReadOptions, Weights};
pub use limits::Limits;
pub use matrix::{Dtype, Layout, Pattern};
pub use pack::{Axis, Coloring, ColumnCut, EllWidth, Format, IndexWidth, PackOptions, Padding, TileOrder};
pub use passes::Pass;
pub use pipeline::{
    AdviseOptions, BuildOptions, ConvertOptions, InspectOptions, PruneOptions, Pruning, ReorderOptions, RunOptions,
    RunReport, Selection, Verification, VerifiedLayer, VerifyOptions, advise, compile, convert, inspect, pack, prune,
    reorder, run, verify,
};
pub use pipeline::{Evaluation, Scores, TextSampling, eval};
pub use pipeline::{ModelOptions, ModelRun, ModelRunOptions, TensorFacts, compile_model, is_model, run_model};
pub use plot::Page;
pub use progress::Progress;
pub use prune::{Method, Sparsity};
pub use reorder::ReorderMethod;
pub use report::{Accuracy, LayerReport, Metric, Metrics, OutputError, Report, Skipped};
pub use riscv::Cpu;
pub use schedule::Scheduler;
pub use sim::{CacheCounts, Counts, InstructionCounts, RegionBytes};

/// Property tests draw the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
