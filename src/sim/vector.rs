//! The vector unit: RVV 1.0 with elements of up to 32 bits, and `vindexmac`.
//!
//! Agnostic elements become ones, which shows any use of them. Reserved encodings trap.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};
use multiversion::multiversion;

use super::instruction::{LaneOp, Lanes, Length, MaskLogic, Operand, Register, Stride, Transfer, Vector, VectorType};
use super::memory::{Memory, POISON};
use super::scalar::Registers;
use super::{fused, result_bits};
use crate::error::{Result, bail};

pub(super) struct VectorUnit {
    file: RegisterFile,
    vtype: Option<VectorType>,
    vl: usize,
    /// The destination and two sources, widened to 32 bits, so that one loop serves every width and overlap.
    scratch: [Vec<u32>; 3],
    pub mac_lanes: u64,
}

struct RegisterFile {
    words: Vec<u32>,
    register_bytes: usize,
}

/// Registers that hold one vector.
#[derive(Clone, Copy)]
struct Group {
    /// Where they start and end in the register file, in bytes.
    start: usize,
    end: usize,
    width: usize,
    is_fractional: bool,
}

impl VectorUnit {
    pub fn new(vlen: usize) -> Self {
        let file = RegisterFile { words: vec![u32::MAX; vlen], register_bytes: vlen / 8 };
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
            _ if self.vl == 0 => {}
            (Vector::Transfer(transfer), Some(vtype)) => self.transfer(transfer, vtype, registers, memory)?,
            (Vector::Lanes(lanes), Some(vtype)) => self.compute(lanes, vtype, registers)?,
            (Vector::LoadMask { vd, base }, _) => {
                let (bits, register) = (memory.load(registers.get(base), self.vl.div_ceil(8))?, self.file.single(vd));
                let (body, tail) = self.file.bytes_mut()[register].split_at_mut(bits.len());
                body.copy_from_slice(bits);
                tail.fill(POISON);
            }
            (Vector::StoreMask { vs, base }, _) => {
                memory.store(registers.get(base), &self.file.bytes()[self.file.single(vs)][..self.vl.div_ceil(8)])?;
            }
            (Vector::Compare { vd, vs2, rs, is_below }, Some(vtype)) => {
                let bound = registers.get(rs) as u32 & u32::MAX >> (32 - 8 * vtype.width);
                self.compare(vd, vs2, vtype, |lane| if is_below { lane < bound } else { lane > bound })?;
            }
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
        let (data, base, vl) = (file.group(op.data, width, vtype)?, registers.get(op.base), *vl);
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
            let offset = stride.map_or(offsets[lane].into(), |stride: u64| stride.wrapping_mul(lane as u64));
            match op.is_store {
                true => memory.store(base.wrapping_add(offset), &values[lane].to_le_bytes()[..data.width])?,
                false => values[lane] = memory.load_number(base.wrapping_add(offset), width)? as u32,
            }
        }
        if op.is_store { Ok(()) } else { file.write(data, &values[..vl], op.is_masked, vtype) }
    }

    #[inline]
    fn compute(&mut self, lanes: Lanes, vtype: VectorType, registers: &Registers) -> Result<()> {
        let Self { file, vl, scratch: [result, a, b], mac_lanes, .. } = self;
        let (Lanes { op, is_masked, .. }, vl, width) = (lanes, *vl, vtype.width);
        if op.is_float() && width != 4 {
            bail!("the simulator has float instructions only for elements of 32 bits");
        }
        let (destination_width, source_width, is_signed) = match op {
            LaneOp::WideningMac => (2 * width, width, true),
            LaneOp::Extend { factor, is_signed } => (width, width / factor, is_signed),
            _ => (width, width, false),
        };
        let destination = file.group(lanes.vd, destination_width, vtype)?;
        let (source, scalar) = match lanes.operand {
            Operand::Integer(register) if op == LaneOp::IndexMac => {
                ((registers.get(register) % 32) as Register, file.words[file.single(lanes.vs2).start / 4])
            }
            Operand::Integer(register) => (lanes.vs2, extend(registers.get(register) as u32, width.into())),
            Operand::Float(register) => (lanes.vs2, registers.single(register)),
            Operand::Immediate(value) => (lanes.vs2, i32::from(value) as u32),
            Operand::Vector(_) => (lanes.vs2, 0),
        };
        let source = file.group(source, source_width, vtype)?;
        if op.accumulates() {
            let active = if is_masked { (0..vl).filter(|&lane| file.is_active(lane)).count() } else { vl };
            *mac_lanes += active as u64;
        }

        // Kernels spend most of their time here, so it works in place.
        if matches!(op, LaneOp::FloatMac | LaneOp::IndexMac)
            && !is_masked
            && !matches!(lanes.operand, Operand::Vector(_))
            && let Ok([sums, x]) =
                file.words.get_disjoint_mut([destination, source].map(|g| g.start / 4..g.start / 4 + vl))
        {
            scale_and_add(sums, scalar, x);
            file.fill_tail(destination, vl, vtype);
            return Ok(());
        }

        destination.require_legal_overlap(source)?;
        let (result, b) = (&mut result[..vl], &mut b[..vl]);
        if let LaneOp::Gather | LaneOp::SlideDown = op {
            if op == LaneOp::Gather && destination.overlaps(source) {
                bail!("vrgather's destination overlaps its source");
            }
            let all = &mut a[..file.most_lanes(vtype)];
            file.read(source, false, all);
            for (lane, value) in result.iter_mut().enumerate() {
                *value = all.get(scalar as usize + if op == LaneOp::Gather { 0 } else { lane }).copied().unwrap_or(0);
            }
        } else {
            file.read(source, is_signed, &mut a[..vl]);
            if let Operand::Vector(register) = lanes.operand {
                let other = file.group(register, width, vtype)?;
                destination.require_legal_overlap(other)?;
                file.read(other, is_signed, b);
            } else {
                b.fill(scalar);
            }
            if op.accumulates() {
                file.read(destination, false, result);
            }
            apply(op, 8 * u32::from(width), result, a, b);
        }
        file.write(destination, result, is_masked, vtype)
    }

    fn compare(&mut self, vd: Register, vs2: Register, vtype: VectorType, holds: impl Fn(u32) -> bool) -> Result<()> {
        let (source, destination) = (self.file.group(vs2, vtype.width, vtype)?, self.file.single(vd));
        if (source.start + 1..source.end).contains(&destination.start) {
            bail!("the destination overlaps a source of another width");
        }
        let lanes = &mut self.scratch[0][..self.vl];
        self.file.read(source, false, lanes);
        let bits = &mut self.file.bytes_mut()[destination];
        bits.fill(POISON);
        (0..self.vl).filter(|&lane| !holds(lanes[lane])).for_each(|lane| bits[lane / 8] &= !(1 << (lane % 8)));
        Ok(())
    }

    fn combine_masks(&mut self, logic: MaskLogic, vd: Register, a: Register, b: Register) {
        let [destination, a, b] = [vd, a, b].map(|register| self.file.single(register));
        let bytes = self.file.bytes_mut();
        for at in 0..destination.len() {
            let (a, b) = (bytes[a.start + at], bytes[b.start + at]);
            let tail = (0xFF_u32 << self.vl.saturating_sub(8 * at).min(8)) as u8;
            bytes[destination.start + at] = tail
                | match logic {
                    MaskLogic::And => a & b,
                    MaskLogic::AndNot => a & !b,
                    MaskLogic::Nor => !(a | b),
                    MaskLogic::Nand => !(a & b),
                };
        }
    }
}

impl RegisterFile {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        cast_slice(&self.words)
    }

    #[inline(always)]
    fn bytes_mut(&mut self) -> &mut [u8] {
        cast_slice_mut(&mut self.words)
    }

    fn most_lanes(&self, vtype: VectorType) -> usize {
        self.register_bytes * usize::from(vtype.eighths) / 8 / usize::from(vtype.width)
    }

    fn single(&self, register: Register) -> Range<usize> {
        usize::from(register) * self.register_bytes..usize::from(register + 1) * self.register_bytes
    }

    /// The group at `register` with as many elements as `vtype` has, each of `width` bytes.
    #[inline(always)]
    fn group(&self, register: Register, width: u8, vtype: VectorType) -> Result<Group> {
        let eighths = (usize::from(vtype.eighths) * usize::from(width)) >> vtype.width.trailing_zeros();
        let (first, count) = (usize::from(register), eighths.div_ceil(8));
        if !(1..=8).contains(&count) || width > 4 {
            bail!("v{register} cannot hold elements of {} bits at this SEW and LMUL", 8 * width);
        }
        if first & (count - 1) != 0 {
            bail!("v{register} does not start a group of {count} registers");
        }
        let (start, end) = (first * self.register_bytes, (first + count) * self.register_bytes);
        Ok(Group { start, end, width: width.into(), is_fractional: eighths < 8 })
    }

    #[inline(always)]
    fn is_active(&self, lane: usize) -> bool {
        self.words[lane / 32] >> (lane % 32) & 1 == 1
    }

    fn read(&self, group: Group, is_signed: bool, values: &mut [u32]) {
        fn widen<T: bytemuck::Pod + Into<i32>>(bytes: &[u8], values: &mut [u32]) {
            values
                .iter_mut()
                .zip(cast_slice::<u8, T>(bytes))
                .for_each(|(value, &narrow)| *value = narrow.into() as u32);
        }
        let bytes = &self.bytes()[group.start..][..values.len() * group.width];
        match (group.width, is_signed) {
            (1, true) => widen::<i8>(bytes, values),
            (1, false) => widen::<u8>(bytes, values),
            (2, true) => widen::<i16>(bytes, values),
            (2, false) => widen::<u16>(bytes, values),
            _ => values.copy_from_slice(cast_slice(bytes)),
        }
    }

    fn write(&mut self, group: Group, values: &[u32], is_masked: bool, vtype: VectorType) -> Result<()> {
        #[inline(always)]
        fn narrow<T: bytemuck::Pod>(
            bytes: &mut [u8],
            values: &[u32],
            mask: Option<(&[u8], bool)>,
            cut: impl Fn(u32) -> T,
        ) {
            let lanes = cast_slice_mut::<u8, T>(bytes).iter_mut().zip(values);
            let Some((mask, is_agnostic)) = mask else { return lanes.for_each(|(old, &value)| *old = cut(value)) };
            for (lane, (old, &value)) in lanes.enumerate() {
                let inactive = if is_agnostic { cut(u32::MAX) } else { *old };
                *old = if mask[lane / 8] >> (lane % 8) & 1 == 1 { cut(value) } else { inactive };
            }
        }
        if is_masked && group.start == 0 {
            bail!("a masked instruction overwrites its mask, v0");
        }
        let (before, bytes) = self.bytes_mut()[..group.end].split_at_mut(group.start);
        let mask = is_masked.then_some((&*before, vtype.is_mask_agnostic));
        match group.width {
            1 => narrow(bytes, values, mask, |value| value as u8),
            2 => narrow(bytes, values, mask, |value| value as u16),
            _ => narrow(bytes, values, mask, |value| value),
        }
        self.fill_tail(group, values.len(), vtype);
        Ok(())
    }

    #[inline(always)]
    fn fill_tail(&mut self, group: Group, vl: usize, vtype: VectorType) {
        let tail = group.start + vl * group.width..group.end;
        if vtype.is_tail_agnostic && !tail.is_empty() {
            self.bytes_mut()[tail].fill(POISON);
        }
    }
}

impl Group {
    fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// Section 5.2 of the specification, for a destination and one of its sources.
    fn require_legal_overlap(self, source: Self) -> Result<()> {
        let is_legal = match self.width.cmp(&source.width) {
            std::cmp::Ordering::Equal => true,
            std::cmp::Ordering::Less => self.start == source.start,
            std::cmp::Ordering::Greater => self.end == source.end && !source.is_fractional,
        };
        if self.overlaps(source) && !is_legal {
            bail!("the destination overlaps a source of another width");
        }
        Ok(())
    }
}

/// Extends the sign of the low `width` bytes.
fn extend(value: u32, width: u32) -> u32 {
    ((value << (32 - 8 * width)) as i32 >> (32 - 8 * width)) as u32
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn scale_and_add(sums: &mut [u32], weight: u32, x: &[u32]) {
    for (sum, &x) in sums.iter_mut().zip(x) {
        *sum = fused(*sum, weight, x);
    }
}

/// `a` is vs2, and `b` the other operand. Results are cut to their width when they are written.
#[multiversion(targets("x86_64+avx2+fma"))]
fn apply(op: LaneOp, bits: u32, result: &mut [u32], a: &[u32], b: &[u32]) {
    // A macro, because a closure that is not inlined would lose the target's features.
    macro_rules! each {
        (|$old:pat_param, $a:pat_param, $b:pat_param| $value:expr) => {
            for ((lane, &$a), &$b) in result.iter_mut().zip(a).zip(b) {
                let $old = *lane;
                *lane = $value;
            }
        };
    }
    let float = f32::from_bits;
    match op {
        LaneOp::Move => each!(|_, _, b| b),
        LaneOp::Extend { .. } | LaneOp::Gather | LaneOp::SlideDown => each!(|_, a, _| a),
        LaneOp::Add => each!(|_, a, b| a.wrapping_add(b)),
        LaneOp::Subtract => each!(|_, a, b| a.wrapping_sub(b)),
        LaneOp::Multiply => each!(|_, a, b| a.wrapping_mul(b)),
        LaneOp::Number => result.iter_mut().zip(0..).for_each(|(lane, number)| *lane = number),
        LaneOp::And => each!(|_, a, b| a & b),
        LaneOp::ShiftLeft => each!(|_, a, b| a << (b & (bits - 1))),
        LaneOp::Mac | LaneOp::WideningMac => each!(|sum, a, b| sum.wrapping_add(a.wrapping_mul(b))),
        LaneOp::FloatAdd => each!(|_, a, b| result_bits(float(a) + float(b))),
        LaneOp::FloatMultiply => each!(|_, a, b| result_bits(float(a) * float(b))),
        // Equal operands may be zeros of both signs, and RISC-V orders those.
        LaneOp::FloatMax => {
            each!(|_, a, b| if float(a) == float(b) { a & b } else { result_bits(float(a).max(float(b))) })
        }
        LaneOp::FloatMin => {
            each!(|_, a, b| if float(a) == float(b) { a | b } else { result_bits(float(a).min(float(b))) })
        }
        LaneOp::FloatMac | LaneOp::IndexMac => each!(|sum, a, b| fused(sum, a, b)),
    }
}
