//! The MSE matrix engine: 32 registers, each a tile of T x T floats, and a mask with as many bits as a register.
//!
//! Sparse weights are loaded without their zeros. The mask says where they belong, and `mmksp` spreads them out to
//! dense tiles, which `mmacf` multiplies.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};
use multiversion::multiversion;

use super::arithmetic::{fused, result_bits};
use super::instruction::{MseOp, Register};
use super::memory::Memory;
use super::mse_timing::MseTiming;
use super::registers::ScalarRegisters;
use crate::error::{Result, bail};

const REGISTERS: usize = 32;
const WORD_BYTES: usize = size_of::<u32>();

/// The state of the matrix engine.
pub(super) struct MseEngine {
    /// T, the rows and the columns of a tile.
    side: usize,
    /// The bits of every register's floats, tile after tile and row after row.
    words: Vec<u32>,
    mask: Vec<u8>,
    /// Two tiles of results, since a destination may also be a source.
    scratch: Vec<u32>,
    /// The products that `mmacf` has computed.
    pub mac_lanes: u64,
    /// The model of time, once [`Self::advance_clock`] has started it.
    pub timing: Option<MseTiming>,
}

impl MseEngine {
    /// `side` is 4, 8 or 16.
    pub fn new(side: usize) -> Self {
        let values = side * side;
        Self {
            side,
            words: vec![u32::MAX; REGISTERS * values],
            mask: vec![0; WORD_BYTES * values],
            scratch: vec![0; 2 * values],
            mac_lanes: 0,
            timing: None,
        }
    }

    /// Tells the model of time that the core has issued so many instructions. The first call starts the model.
    pub fn advance_clock(&mut self, issued: u64, memory: &Memory<'_>) {
        self.timing.get_or_insert_with(|| MseTiming::new(memory.extents())).issue(issued);
    }

    pub fn execute(&mut self, op: MseOp, registers: &ScalarRegisters, memory: &mut Memory<'_>) -> Result<()> {
        match op {
            MseOp::Transfer { is_store, tile, base, stride } => {
                let tile = self.tile(tile);
                // Without a stride, the whole tile is one run of words in memory.
                let (run_words, stride) = match stride {
                    Some(stride) => (self.side, registers.get(stride)),
                    None => (tile.len(), 0),
                };
                let run_bytes = WORD_BYTES * run_words;
                let mut address = registers.get(base);
                if let Some(timing) = &mut self.timing {
                    let run_start = |run: usize| address.wrapping_add(stride.wrapping_mul(run as u64));
                    timing.transfer((0..tile.len() / run_words).map(run_start), run_bytes);
                }
                for run in self.words[tile].chunks_exact_mut(run_words) {
                    if is_store {
                        memory.store(address, cast_slice(run))?;
                    } else {
                        cast_slice_mut(run).copy_from_slice(memory.load(address, run_bytes)?);
                    }
                    address = address.wrapping_add(stride);
                }
            }
            MseOp::Fill { md, rs } => {
                let tile = self.tile(md);
                self.words[tile].fill(registers.get(rs) as u32);
            }
            MseOp::Mac { md, ms1, ms2 } => self.accumulate_product(md, ms1, ms2),
            MseOp::Add { md, ms1, ms2 } => self.elementwise(md, ms1, ms2, |a, b| a + b),
            MseOp::Subtract { md, ms1, ms2 } => self.elementwise(md, ms1, ms2, |a, b| a - b),
            MseOp::SetMask { ms } => self.set_mask(ms)?,
            MseOp::ShiftMask { bytes } => {
                let dropped = self.mask.len().min(bytes.into());
                let kept = self.mask.len() - dropped;
                self.mask.copy_within(dropped.., 0);
                self.mask[kept..].fill(0);
            }
            MseOp::Spread { first, second } => self.spread(first, second),
        }
        Ok(())
    }

    /// Where a register lies in `words`.
    fn tile(&self, register: Register) -> Range<usize> {
        let values = self.side * self.side;
        usize::from(register) * values..usize::from(register + 1) * values
    }

    fn accumulate_product(&mut self, md: Register, ms1: Register, ms2: Register) {
        let destination = self.tile(md);
        let a = &self.words[self.tile(ms1)];
        let b = &self.words[self.tile(ms2)];
        let (sums, transposed) = self.scratch.split_at_mut(destination.len());
        sums.copy_from_slice(&self.words[destination.clone()]);
        let multiply = match self.side {
            4 => multiply_add::<4>,
            8 => multiply_add::<8>,
            _ => multiply_add::<16>,
        };
        multiply(sums, a, b, transposed);
        self.words[destination].copy_from_slice(sums);
        self.mac_lanes += self.side.pow(3) as u64;
        if let Some(timing) = &mut self.timing {
            timing.multiply();
        }
    }

    fn elementwise(&mut self, md: Register, ms1: Register, ms2: Register, operation: impl Fn(f32, f32) -> f32) {
        for ((result, a), b) in self.tile(md).zip(self.tile(ms1)).zip(self.tile(ms2)) {
            let a = f32::from_bits(self.words[a]);
            let b = f32::from_bits(self.words[b]);
            self.words[result] = result_bits(operation(a, b));
        }
    }

    /// Makes each byte of the mask from a byte of `ms`, whose four two-bit indices set two bits in each of two groups.
    fn set_mask(&mut self, ms: Register) -> Result<()> {
        let index_bytes: &[u8] = cast_slice(&self.words[self.tile(ms)]);
        for (bits, &indices) in self.mask.iter_mut().zip(index_bytes) {
            let bit_of = |position: u8| 1_u8 << (indices >> (2 * position) & 3);
            let low_group = bit_of(0) | bit_of(1);
            let high_group = bit_of(2) | bit_of(3);
            *bits = high_group << 4 | low_group;
            if bits.count_ones() != 4 {
                bail!("mmkset found a group whose two indices are equal");
            }
        }
        Ok(())
    }

    fn spread(&mut self, first: Register, second: Register) {
        let first = self.tile(first);
        let second = self.tile(second);
        let mut packed = self.words[first.clone()].iter();
        self.scratch.fill(0);
        for (eight_values, &mask_byte) in self.scratch.chunks_exact_mut(8).zip(&self.mask) {
            let mut bits_left = mask_byte;
            while bits_left != 0 {
                eight_values[bits_left.trailing_zeros() as usize] = packed.next().copied().unwrap_or(0);
                bits_left &= bits_left - 1;
            }
        }
        let (first_half, second_half) = self.scratch.split_at(first.len());
        self.words[first].copy_from_slice(first_half);
        self.words[second].copy_from_slice(second_half);
    }
}

/// Adds `a` times the transpose of `b`. Each sum takes its products in order, fused, as the emulator's does.
#[multiversion(targets("x86_64+avx2+fma"))]
fn multiply_add<const T: usize>(sums: &mut [u32], a: &[u32], b: &[u32], transposed: &mut [u32]) {
    let transposed = transposed.as_chunks_mut::<T>().0;
    for (j, row) in b.as_chunks::<T>().0.iter().enumerate().take(T) {
        for (column, &value) in transposed.iter_mut().zip(row) {
            column[j] = value;
        }
    }
    for (sums, a) in sums.as_chunks_mut::<T>().0.iter_mut().zip(a.as_chunks::<T>().0) {
        for (&a, b) in a.iter().zip(&*transposed) {
            for j in 0..T {
                sums[j] = fused(sums[j], a, b[j]);
            }
        }
    }
}
