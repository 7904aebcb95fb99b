//! An RV64 interpreter of a kernel's `.S` text and the blobs that it includes.
//!
//! It shares nothing with the generators, not even their instruction type, so that it can check them.

mod arithmetic;
mod cache;
mod call;
mod counts;
mod instruction;
mod memory;
mod mnemonics;
mod model;
mod mse;
mod mse_timing;
mod operands;
mod program;
mod scalar;
mod scg;
mod snitch;
#[cfg(test)]
mod tests;
mod vector;

pub(crate) use call::{Callable, ConvCall, Epilogue, KernelCall, LoadedKernel, Placement};
pub use counts::{CacheCounts, Counts, InstructionCounts, RegionBytes};
pub(crate) use model::{Executor, ModelMemory, SimulatedModel};
pub(crate) use program::Assembly;
