//! SpacemiT's `smt.vmadot` and `smt.vmadot.sp`, which multiply tiles of bytes in the vector registers.
//!
//! A register holds a tile of `side` rows of `depth` bytes. The dense form adds x times the transpose of the weights to
//! `side` x `side` sums of 32 bits, in a pair of registers. In the sparse form, the rows of x are twice as long and
//! take two registers, and a mask says which two of every four columns have the weights.

use super::VectorUnit;
use crate::check::sim::instruction::{Extension, TileMask, TileProduct, Vtype};
use crate::error::{Result, bail};

const SUM_BYTES: usize = size_of::<i32>();
/// The masks that one register holds.
const MASK_SEGMENTS: usize = 4;
/// A row of the sparse form has 32 columns, and the mask a bit for each.
const MASK_ROW_BYTES: usize = 4;

impl VectorUnit {
    pub(super) fn multiply_tiles(&mut self, op: TileProduct, vtype: Vtype) -> Result<()> {
        let register_bytes = self.file.range_of(0).len();
        let side = match (8 * register_bytes, op.mask) {
            (256, None) => 4,
            (1024, _) => 8,
            (vlen, _) => bail!("no core of VLEN {vlen} has this matrix instruction"),
        };
        if vtype.width != 1 || vtype.eighths != 8 || self.vl != register_bytes {
            bail!("a matrix instruction needs a full vector of e8 and m1");
        }
        let x_registers = if op.mask.is_some() { 2 } else { 1 };
        require_legal_registers(op, x_registers)?;

        let depth = register_bytes / side;
        let x_row_bytes = depth * usize::from(x_registers);
        let sums = self.file.range_of(op.sums).start;
        let x = self.file.range_of(op.x).start;
        let weights = self.file.range_of(op.weights).start;
        let mask = op.mask.map(|TileMask { register, segment }| {
            self.file.range_of(register).start + usize::from(segment) * register_bytes / MASK_SEGMENTS
        });
        let file = self.file.bytes_mut();
        for j in 0..side {
            for k in 0..depth {
                let column = match mask {
                    Some(mask) => sparse_column(&file[mask + MASK_ROW_BYTES * j..], k),
                    None => Some(k),
                };
                let Some(column) = column else { continue };
                let weight = widen(file[weights + j * depth + k], op.weight_extension);
                for i in 0..side {
                    let product = weight * widen(file[x + i * x_row_bytes + column], op.x_extension);
                    let offset = sums + (side * i + j) * SUM_BYTES;
                    let sum: &mut i32 = bytemuck::from_bytes_mut(&mut file[offset..][..SUM_BYTES]);
                    *sum = sum.wrapping_add(product);
                }
            }
        }
        self.mac_lanes += (side * side * depth) as u64;
        Ok(())
    }
}

/// Fails unless the sums are an even pair of registers, and they, the mask and the sources are all apart.
fn require_legal_registers(op: TileProduct, x_registers: u8) -> Result<()> {
    let holds_sums = |register| register / 2 == op.sums / 2;
    let mask = op.mask.map(|mask| mask.register);
    let mut sources = (op.x..op.x + x_registers).chain([op.weights]);
    let is_source_shared = sources.any(|source| holds_sums(source) || Some(source) == mask);
    if op.sums % 2 == 1 || mask.is_some_and(holds_sums) || is_source_shared {
        bail!("the operands of a matrix instruction overlap, or its sums are not an even pair");
    }
    Ok(())
}

/// The column of x that the `k`th weight of a row multiplies. A group that does not have two bits set is left out.
#[inline(always)]
fn sparse_column(row_mask: &[u8], k: usize) -> Option<usize> {
    let group = k / 2;
    let bits = row_mask[group / 2] >> (group % 2 * 4) & 0xF;
    if bits.count_ones() != 2 {
        return None;
    }
    let position = if k.is_multiple_of(2) { bits.trailing_zeros() } else { bits.ilog2() };
    Some(4 * group + position as usize)
}

#[inline(always)]
fn widen(byte: u8, extension: Extension) -> i32 {
    match extension {
        Extension::Sign => i32::from(byte as i8),
        Extension::Zero => i32::from(byte),
    }
}
