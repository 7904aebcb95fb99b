//! An RV64 interpreter of a kernel's `.S` text and the blobs that it includes.
//!
//! It shares nothing with the generators, not even their instruction type, so that it can check them.

mod cache;
mod call;
mod counts;
mod instruction;
mod memory;
mod mnemonics;
mod mse;
mod operands;
mod program;
mod scalar;
#[cfg(test)]
mod tests;
mod vector;

pub(crate) use call::{Call, ConvCall, Epilogue, Kernel};
pub use counts::{CacheCounts, Counts, InstructionCounts, RegionBytes};
pub(crate) use program::Program;

/// The bits that RISC-V gives every NaN that it computes.
const CANONICAL_NAN: u32 = 0x7FC0_0000;

#[inline(always)]
fn result_bits(value: f32) -> u32 {
    if value.is_nan() { CANONICAL_NAN } else { value.to_bits() }
}

/// `sum + a * b` on the bits of three floats, rounded once.
#[inline(always)]
fn fused(sum: u32, a: u32, b: u32) -> u32 {
    result_bits(f32::from_bits(a).mul_add(f32::from_bits(b), f32::from_bits(sum)))
}
