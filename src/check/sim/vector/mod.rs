//! The vector unit: RVV 1.0 with f32, the sums and products of f64, `vindexmac` and SpacemiT's matrix instructions.
//!
//! Agnostic elements become ones, which shows any use of them. Reserved encodings trap.

mod file;
mod lanes;
mod matrix;

use super::instruction::{Extension, MaskLogic, Register, RequestedLength, Stride, VectorOp, VectorTransfer, Vtype};
use super::memory::{Memory, POISON};
use super::registers::ScalarRegisters;
use crate::error::{Result, bail};
use file::{VectorRegisters, is_set};

/// The state of the vector unit.
pub(super) struct VectorUnit {
    file: VectorRegisters,
    /// The type that the last `vsetvli` set, if one has run.
    vtype: Option<Vtype>,
    /// The vector length: how many lanes an instruction works on.
    vl: usize,
    scratch: WideLanes,
    /// The products that multiply-adds have computed.
    pub mac_lanes: u64,
}

/// An instruction's vectors, widened to 64 bits, so that one loop serves every width and overlap.
struct WideLanes {
    result: Vec<u64>,
    /// The lanes of `vs2`, or the offsets of an indexed access.
    source: Vec<u64>,
    operand: Vec<u64>,
}

impl VectorUnit {
    /// `widest` is the most bytes of an element.
    pub fn new(vlen: usize, widest: u8) -> Self {
        // The longest vector is eight registers of bytes, which has VLEN lanes.
        let scratch = WideLanes { result: vec![0; vlen], source: vec![0; vlen], operand: vec![0; vlen] };
        Self { file: VectorRegisters::new(vlen, widest), vtype: None, vl: 0, scratch, mac_lanes: 0 }
    }

    #[inline]
    pub fn execute(&mut self, op: &VectorOp, registers: &mut ScalarRegisters, memory: &mut Memory<'_>) -> Result<()> {
        match (*op, self.vtype) {
            (VectorOp::Configure { rd, length, vtype }, _) => {
                self.configure(length, vtype, registers)?;
                registers.set(rd, self.vl as u64);
            }
            (_, None) => bail!("a vector instruction runs before any vsetvli"),
            (VectorOp::CountMask { rd, vs }, _) => {
                let bits = &self.file.bytes()[self.file.range_of(vs)];
                registers.set(rd, (0..self.vl).filter(|&lane| is_set(bits, lane)).count() as u64);
            }
            (VectorOp::Tiles(product), Some(vtype)) => self.multiply_tiles(product, vtype)?,
            // The remaining instructions do nothing to an empty vector, not even to its tail.
            _ if self.vl == 0 => {}
            (VectorOp::Transfer(transfer), Some(vtype)) => self.transfer(transfer, vtype, registers, memory)?,
            (VectorOp::Lanes(lanes), Some(vtype)) => self.compute(lanes, vtype, registers)?,
            (VectorOp::LoadMask { vd, base }, _) => {
                let bits = memory.load(registers.get(base), self.vl.div_ceil(8))?;
                let register = self.file.range_of(vd);
                let (body, tail) = self.file.bytes_mut()[register].split_at_mut(bits.len());
                body.copy_from_slice(bits);
                tail.fill(POISON);
            }
            (VectorOp::StoreMask { vs, base }, _) => {
                let register = &self.file.bytes()[self.file.range_of(vs)];
                memory.store(registers.get(base), &register[..self.vl.div_ceil(8)])?;
            }
            (VectorOp::Compare(comparison), Some(vtype)) => self.compare(comparison, vtype, registers)?,
            (VectorOp::Reduce(reduction), Some(vtype)) => self.reduce(reduction, vtype)?,
            (VectorOp::SetFirst { vd, rs }, Some(vtype)) => self.set_first(vd, registers.get(rs), vtype)?,
            (VectorOp::CombineMasks { logic, vd, vs2, vs1 }, _) => self.combine_masks(logic, vd, vs2, vs1),
        }
        Ok(())
    }

    /// Sets the type and the vector length, which is as much of the request as fits.
    fn configure(&mut self, length: RequestedLength, vtype: Vtype, registers: &ScalarRegisters) -> Result<()> {
        let widest = self.file.widest;
        if vtype.width > widest {
            bail!("the core has no elements of {} bits", 8 * vtype.width);
        }
        if usize::from(vtype.eighths) * usize::from(widest) < 8 * usize::from(vtype.width) {
            bail!("the elements are too wide for this fraction of a register");
        }
        let most = self.file.most_lanes(vtype);
        self.vl = match length {
            RequestedLength::In(register) => registers.get(register).min(most as u64) as usize,
            RequestedLength::Exactly(length) => most.min(length.into()),
            RequestedLength::Longest => most,
            RequestedLength::Unchanged if self.vtype.is_some_and(|old| self.file.most_lanes(old) == most) => self.vl,
            RequestedLength::Unchanged => bail!("`vsetvli zero, zero` must keep the ratio of SEW to LMUL"),
        };
        self.vtype = Some(vtype);
        Ok(())
    }

    /// Runs a load or a store. An unmasked one of unit stride is a single copy, and any other goes lane by lane.
    #[inline]
    fn transfer(
        &mut self,
        op: VectorTransfer,
        vtype: Vtype,
        registers: &ScalarRegisters,
        memory: &mut Memory<'_>,
    ) -> Result<()> {
        let Self { file, vl, scratch: WideLanes { result: values, source: offsets, .. }, .. } = self;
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
            Stride::Unit => Some(u64::from(width)),
            Stride::In(register) => Some(registers.get(register)),
            Stride::Indexed(register) => {
                let source = file.group(register, op.width, vtype)?;
                data.require_legal_overlap(source)?;
                file.read(source, Extension::Zero, &mut offsets[..vl]);
                None
            }
        };
        if op.is_store {
            file.read(data, Extension::Zero, &mut values[..vl]);
        }
        for lane in (0..vl).filter(|&lane| !op.is_masked || file.is_active(lane)) {
            let offset = match stride {
                Some(stride) => stride.wrapping_mul(lane as u64),
                None => offsets[lane],
            };
            if op.is_store {
                memory.store(base.wrapping_add(offset), &values[lane].to_le_bytes()[..data.width])?;
            } else {
                values[lane] = memory.load_number(base.wrapping_add(offset), width)?;
            }
        }
        if op.is_store { Ok(()) } else { file.write(data, &values[..vl], op.is_masked, vtype) }
    }

    fn combine_masks(&mut self, logic: MaskLogic, vd: Register, vs2: Register, vs1: Register) {
        let destination = self.file.range_of(vd);
        let left = self.file.range_of(vs2);
        let right = self.file.range_of(vs1);
        let bytes = self.file.bytes_mut();
        for index in 0..destination.len() {
            let a = bytes[left.start + index];
            let b = bytes[right.start + index];
            let combined = match logic {
                MaskLogic::And => a & b,
                MaskLogic::AndNot => a & !b,
                MaskLogic::Or => a | b,
                MaskLogic::Xor => a ^ b,
                MaskLogic::Nor => !(a | b),
                MaskLogic::Nand => !(a & b),
            };
            // The tail of a mask is always agnostic, so its bits become ones.
            let body_bits = self.vl.saturating_sub(8 * index).min(8);
            let tail = (0xFF_u32 << body_bits) as u8;
            bytes[destination.start + index] = combined | tail;
        }
    }
}
