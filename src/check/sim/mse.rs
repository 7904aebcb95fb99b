//! The MSE matrix engine: 32 registers of T x T floats, and a mask of the same size.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};
use multiversion::multiversion;

use super::arithmetic::{fused, result_bits};
use super::instruction::{Matrix, Register};
use super::memory::Memory;
use super::mse_timing::Timing;
use super::scalar::Registers;
use crate::error::{Result, bail};

pub(super) struct Engine {
    side: usize,
    words: Vec<u32>,
    mask: Vec<u8>,
    /// Two tiles of results, since a destination may also be a source.
    scratch: Vec<u32>,
    pub mac_lanes: u64,
    /// From the first instruction on, if the caches are modelled.
    pub timing: Option<Timing>,
}

impl Engine {
    /// `side` is 4, 8 or 16.
    pub fn new(side: usize) -> Self {
        let values = side * side;
        Self {
            side,
            words: vec![u32::MAX; 32 * values],
            mask: vec![0; 4 * values],
            scratch: vec![0; 2 * values],
            mac_lanes: 0,
            timing: None,
        }
    }

    pub fn execute(&mut self, op: Matrix, registers: &Registers, memory: &mut Memory<'_>) -> Result<()> {
        let Self { side, words, mask, scratch, mac_lanes, timing } = self;
        let (side, values) = (*side, *side * *side);
        let tile =
            |register: Register| -> Range<usize> { usize::from(register) * values..usize::from(register + 1) * values };
        match op {
            Matrix::Transfer { is_store, tile: register, base, stride } => {
                let mut address = registers.get(base);
                let (run, stride) = stride.map_or((values, 0), |stride| (side, registers.get(stride)));
                if let Some(timing) = timing {
                    let runs = (0..values / run).map(|row| address.wrapping_add(stride.wrapping_mul(row as u64)));
                    timing.transfer(runs, 4 * run);
                }
                for row in words[tile(register)].chunks_exact_mut(run) {
                    if is_store {
                        memory.store(address, cast_slice(row))?;
                    } else {
                        cast_slice_mut(row).copy_from_slice(memory.load(address, 4 * run)?);
                    }
                    address = address.wrapping_add(stride);
                }
            }
            Matrix::Fill(md, rs) => words[tile(md)].fill(registers.get(rs) as u32),
            Matrix::Mac(md, a, b) => {
                let (sums, transposed) = scratch.split_at_mut(values);
                sums.copy_from_slice(&words[tile(md)]);
                let multiply = match side {
                    4 => multiply_add::<4>,
                    8 => multiply_add::<8>,
                    _ => multiply_add::<16>,
                };
                multiply(sums, &words[tile(a)], &words[tile(b)], transposed);
                words[tile(md)].copy_from_slice(sums);
                *mac_lanes += (values * side) as u64;
                timing.iter_mut().for_each(Timing::multiply);
            }
            Matrix::Add(md, a, b) | Matrix::Subtract(md, a, b) => {
                for ((md, a), b) in tile(md).zip(tile(a)).zip(tile(b)) {
                    let a = f32::from_bits(words[a]);
                    let b = f32::from_bits(words[b]);
                    words[md] = result_bits(if let Matrix::Add(..) = op { a + b } else { a - b });
                }
            }
            Matrix::SetMask(ms) => {
                for (bits, &indices) in mask.iter_mut().zip(cast_slice::<u32, u8>(&words[tile(ms)])) {
                    *bits =
                        1 << (indices & 3) | 1 << (indices >> 2 & 3) | 16 << (indices >> 4 & 3) | 16 << (indices >> 6);
                    if bits.count_ones() != 4 {
                        bail!("mmkset found a group whose two indices are equal");
                    }
                }
            }
            Matrix::ShiftMask(bytes) => {
                let dropped = mask.len().min(bytes.into());
                mask.copy_within(dropped.., 0);
                mask[4 * values - dropped..].fill(0);
            }
            Matrix::Spread(first, second) => {
                let mut packed = words[tile(first)].iter();
                scratch.fill(0);
                for (eight, &(mut bits)) in scratch.chunks_exact_mut(8).zip(&*mask) {
                    while bits != 0 {
                        eight[bits.trailing_zeros() as usize] = packed.next().copied().unwrap_or(0);
                        bits &= bits - 1;
                    }
                }
                words[tile(first)].copy_from_slice(&scratch[..values]);
                words[tile(second)].copy_from_slice(&scratch[values..]);
            }
        }
        Ok(())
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
