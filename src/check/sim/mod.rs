//! An RV64 interpreter of a kernel's `.S` text and the blobs that it includes.
//!
//! It has its own parser and instruction type, so that it can check the generators. All that it takes from them is the
//! rates in the model of MSE's time.
//!
//! [`program`] reads a file, and [`mnemonics`] turns each line into an [`instruction`]. [`machine`] runs those, and
//! hands vector and custom instructions to their units: [`vector`], [`mse`], [`snitch`] and [`scg`]. [`call`] and
//! [`model`] set up [`memory`] and the arguments for a layer and for a whole model.

mod arithmetic;
mod cache;
mod call;
mod counts;
mod instruction;
mod machine;
mod memory;
mod mnemonics;
mod model;
mod mse;
mod mse_timing;
mod operands;
mod profile;
mod program;
mod registers;
mod scg;
mod snitch;
#[cfg(test)]
mod tests;
mod vector;

pub use cache::CacheCounts;
pub(crate) use call::{
    Callable, ConvCall, FusedArguments, KernelCall, LoadedKernel, OperandPlacements, PartResult, is_poison,
};
pub use counts::{Counts, InstructionCounts, RegionBytes};
pub(crate) use model::{Executor, ModelMemory, SimulatedModel};
pub(crate) use profile::Profile;
pub(crate) use program::Assembly;
