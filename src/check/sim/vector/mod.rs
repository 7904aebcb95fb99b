//! The vector unit: RVV 1.0 with floats of 32 bits, `vindexmac` and SpacemiT's matrix instructions.
//!
//! Agnostic elements become ones, which shows any use of them. Reserved encodings trap.

mod file;
mod lanes;
mod matrix;

use super::instruction::{Length, MaskLogic, Register, Stride, Transfer, Vector, VectorType};
use super::memory::{Memory, POISON};
use super::scalar::Registers;
use crate::error::{Result, bail};
use file::RegisterFile;

pub(super) struct VectorUnit {
    file: RegisterFile,
    vtype: Option<VectorType>,
    vl: usize,
    /// The destination and two sources, widened to 64 bits, so that one loop serves every width and overlap.
    scratch: [Vec<u64>; 3],
    pub mac_lanes: u64,
}

impl VectorUnit {
    pub fn new(vlen: usize) -> Self {
        let file = RegisterFile::new(vlen);
        Self { file, vtype: None, vl: 0, scratch: std::array::from_fn(|_| vec![0; vlen]), mac_lanes: 0 }
    }

    #[inline]
    pub fn execute(&mut self, op: &Vector, registers: &mut Registers, memory: &mut Memory<'_>) -> Result<()> {
        match (*op, self.vtype) {
            (Vector::Configure { rd, length, vtype }, _) => {
                self.configure(length, vtype, registers)?;
                registers.set(rd, self.vl as u64);
            }
            (_, None) => bail!("a vector instruction runs before any vsetvli"),
            (Vector::CountMask(rd, vs), _) => {
                let bits = &self.file.bytes()[self.file.single(vs)];
                registers.set(rd, (0..self.vl).filter(|lane| bits[lane / 8] >> (lane % 8) & 1 == 1).count() as u64);
            }
            (Vector::Tiles(product), Some(vtype)) => self.multiply_tiles(product, vtype)?,
            _ if self.vl == 0 => {}
            (Vector::Transfer(transfer), Some(vtype)) => self.transfer(transfer, vtype, registers, memory)?,
            (Vector::Lanes(lanes), Some(vtype)) => self.compute(lanes, vtype, registers)?,
            (Vector::LoadMask { vd, base }, _) => {
                let bits = memory.load(registers.get(base), self.vl.div_ceil(8))?;
                let register = self.file.single(vd);
                let (body, tail) = self.file.bytes_mut()[register].split_at_mut(bits.len());
                body.copy_from_slice(bits);
                tail.fill(POISON);
            }
            (Vector::StoreMask { vs, base }, _) => {
                memory.store(registers.get(base), &self.file.bytes()[self.file.single(vs)][..self.vl.div_ceil(8)])?;
            }
            (Vector::Compare { vd, vs2, operand, comparison, reading }, Some(vtype)) => {
                self.compare([vd, vs2], operand, (comparison, reading), vtype, registers)?;
            }
            (Vector::Reduce { op, vd, vs2, seed }, Some(vtype)) => self.reduce(op, [vd, vs2, seed], vtype)?,
            (Vector::SetFirst(vd, rs), Some(vtype)) => self.set_first(vd, registers.get(rs), vtype)?,
            (Vector::Mask(logic, vd, a, b), _) => self.combine_masks(logic, vd, a, b),
        }
        Ok(())
    }

    fn configure(&mut self, length: Length, vtype: VectorType, registers: &Registers) -> Result<()> {
        if vtype.eighths < vtype.width {
            bail!("the elements are too wide for this fraction of a register");
        }
        let most = self.file.most_lanes(vtype);
        self.vl = match length {
            Length::In(register) => registers.get(register).min(most as u64) as usize,
            Length::Exactly(length) => most.min(length.into()),
            Length::Longest => most,
            Length::Unchanged if self.vtype.is_some_and(|old| self.file.most_lanes(old) == most) => self.vl,
            Length::Unchanged => bail!("`vsetvli zero, zero` must keep the ratio of SEW to LMUL"),
        };
        self.vtype = Some(vtype);
        Ok(())
    }

    #[inline]
    fn transfer(
        &mut self,
        op: Transfer,
        vtype: VectorType,
        registers: &Registers,
        memory: &mut Memory<'_>,
    ) -> Result<()> {
        let Self { file, vl, scratch: [values, offsets, _], .. } = self;
        let width = if let Stride::Indexed(_) = op.stride { vtype.width } else { op.width };
        let data = file.group(op.data, width, vtype)?;
        let base = registers.get(op.base);
        let vl = *vl;
        let stride = match op.stride {
            Stride::Unit if !op.is_masked => {
                let body = data.start..data.start + vl * data.width;
                if op.is_store {
                    return memory.store(base, &file.bytes()[body]);
                }
                file.bytes_mut()[body.clone()].copy_from_slice(memory.load(base, body.len())?);
                file.fill_tail(data, vl, vtype);
                return Ok(());
            }
            Stride::Unit => Some(width.into()),
            Stride::In(register) => Some(registers.get(register)),
            Stride::Indexed(register) => {
                let source = file.group(register, op.width, vtype)?;
                data.require_legal_overlap(source)?;
                file.read(source, false, &mut offsets[..vl]);
                None
            }
        };
        if op.is_store {
            file.read(data, false, &mut values[..vl]);
        }
        for lane in (0..vl).filter(|&lane| !op.is_masked || file.is_active(lane)) {
            let offset = stride.map_or(offsets[lane], |stride: u64| stride.wrapping_mul(lane as u64));
            if op.is_store {
                memory.store(base.wrapping_add(offset), &values[lane].to_le_bytes()[..data.width])?;
            } else {
                values[lane] = memory.load_number(base.wrapping_add(offset), width)?;
            }
        }
        if op.is_store { Ok(()) } else { file.write(data, &values[..vl], op.is_masked, vtype) }
    }

    fn combine_masks(&mut self, logic: MaskLogic, vd: Register, a: Register, b: Register) {
        let [destination, a, b] = [vd, a, b].map(|register| self.file.single(register));
        let bytes = self.file.bytes_mut();
        for at in 0..destination.len() {
            let a = bytes[a.start + at];
            let b = bytes[b.start + at];
            let tail = (0xFF_u32 << self.vl.saturating_sub(8 * at).min(8)) as u8;
            bytes[destination.start + at] = tail
                | match logic {
                    MaskLogic::And => a & b,
                    MaskLogic::AndNot => a & !b,
                    MaskLogic::Or => a | b,
                    MaskLogic::Xor => a ^ b,
                    MaskLogic::Nor => !(a | b),
                    MaskLogic::Nand => !(a & b),
                };
        }
    }
}
