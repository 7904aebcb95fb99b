//! SpacemiT's `smt.vmadot` and `smt.vmadot.sp`, which multiply tiles of bytes in the vector registers.

use super::VectorUnit;
use crate::check::sim::instruction::{TileProduct, VectorType};
use crate::error::{Result, bail};

const SUM_BYTES: usize = size_of::<i32>();

impl VectorUnit {
    pub(super) fn multiply_tiles(&mut self, op: TileProduct, vtype: VectorType) -> Result<()> {
        let bytes = self.file.single(0).len();
        let side = match (8 * bytes, op.mask) {
            (256, None) => 4,
            (1024, _) => 8,
            (vlen, _) => bail!("no core of VLEN {vlen} has this matrix instruction"),
        };
        if (vtype.width, vtype.eighths, self.vl) != (1, 8, bytes) {
            bail!("a matrix instruction needs a full vector of e8 and m1");
        }
        let x_registers = if op.mask.is_some() { 2 } else { 1 };
        let mut sources = (op.x..op.x + x_registers).chain([op.weights]);
        let mask_register = op.mask.map(|(register, _)| register);
        let is_sum = |register| register / 2 == op.sums / 2;
        if op.sums % 2 == 1
            || mask_register.is_some_and(is_sum)
            || sources.any(|own| is_sum(own) || Some(own) == mask_register)
        {
            bail!("the operands of a matrix instruction overlap, or its sums are not an even pair");
        }

        let depth = bytes / side;
        let [sums, x, weights] = [op.sums, op.x, op.weights].map(|register| self.file.single(register).start);
        let masks =
            op.mask.map(|(register, segment)| self.file.single(register).start + usize::from(segment) * bytes / 4);
        let file = self.file.bytes_mut();
        let level = |byte: u8, is_signed: bool| if is_signed { i32::from(byte as i8) } else { i32::from(byte) };
        for (j, k) in (0..side * depth).map(|at| (at / depth, at % depth)) {
            let column = match masks.map(|masks| file[masks + 4 * j + k / 4] >> (k / 2 % 2 * 4) & 15) {
                None => k,
                Some(bits) if bits.count_ones() != 2 => continue,
                Some(bits) => k / 2 * 4 + if k % 2 == 0 { bits.trailing_zeros() } else { bits.ilog2() } as usize,
            };
            let weight = level(file[weights + j * depth + k], op.are_weights_signed);
            for i in 0..side {
                let product = weight * level(file[x + i * depth * usize::from(x_registers) + column], op.is_x_signed);
                let sum: &mut i32 =
                    bytemuck::from_bytes_mut(&mut file[sums + (side * i + j) * SUM_BYTES..][..SUM_BYTES]);
                *sum = sum.wrapping_add(product);
            }
        }
        self.mac_lanes += (side * side * depth) as u64;
        Ok(())
    }
}
