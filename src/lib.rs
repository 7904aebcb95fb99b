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

mod calibrate;
mod check;
mod emit;
mod error;
mod graph;
mod io;
mod limits;
mod lower;
mod matrix;
mod model;
mod named;
mod pack;
mod parallel;
mod pipeline;
mod progress;
mod prune;
mod random;
mod reorder;
mod report;
mod schedule;
mod table;

pub use calibrate::{ImageSampling, Metric, Metrics, OutputError};
pub use check::sim::{CacheCounts, Counts, InstructionCounts, RegionBytes};
pub use emit::riscv::Cpu;
pub use emit::{KernelKind, KernelOptions, Optimize, Target};
pub use error::{Error, ErrorKind, Result};
pub use io::{FileFormat, ReadOptions, TableKind};
pub use limits::Limits;
pub use lower::Pass;
pub use matrix::{Dtype, Layout, Pattern};
pub use model::{Output, Weights};
pub use pack::{Axis, Coloring, ColumnCut, EllWidth, Format, IndexWidth, PackOptions, Padding, TileOrder};
pub use pipeline::{
    AdviseOptions, BuildOptions, ConvertOptions, EvalOptions, Evaluation, InspectOptions, ModelOptions, ModelRun,
    ModelRunOptions, PruneOptions, Pruning, ReorderOptions, RunOptions, RunReport, Scores, Selection, TensorFacts,
    TextSampling, Verification, VerifiedLayer, VerifyOptions, advise, compile, compile_model, convert, eval, eval_with,
    inspect, is_model, pack, prune, reorder, run, run_model, verify,
};
pub use progress::Progress;
pub use prune::{Method, Sparsity};
pub use reorder::ReorderMethod;
pub use report::analyze::{Advice, Dataflow, FormatCost, Inspection, LayerFacts, RowLengths, TargetCost, Unranked};
pub use report::plot::Page;
pub use report::{Accuracy, LayerReport, Report, Skipped};
pub use schedule::Scheduler;

/// Property tests draw the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
