//! The vector instructions that compute.

use bytemuck::{cast_slice_mut, pod_read_unaligned};
use multiversion::multiversion;

use super::VectorUnit;
use crate::check::sim::arithmetic::{extend, fused, to_integer};
use crate::check::sim::instruction::{Comparison, LaneOp, Lanes, Operand, Reading, Register, VectorType};
use crate::check::sim::memory::POISON;
use crate::check::sim::scalar::Registers;
use crate::error::{Result, bail};

fn require_singles(vtype: VectorType) -> Result<()> {
    if vtype.width != 4 {
        bail!("the simulator has float instructions only for elements of 32 bits");
    }
    Ok(())
}

/// A vector gives 0.
#[inline(always)]
fn scalar(operand: Operand, is_signed: bool, vtype: VectorType, registers: &Registers) -> u64 {
    match operand {
        Operand::Integer(register) => extend(registers.get(register), vtype.width, is_signed),
        Operand::Float(register) => registers.single(register).into(),
        Operand::Immediate(value) => i64::from(value) as u64,
        Operand::Vector(_) => 0,
    }
}

impl VectorUnit {
    #[inline]
    pub(super) fn compute(&mut self, lanes: Lanes, vtype: VectorType, registers: &Registers) -> Result<()> {
        let Self { file, vl, scratch: [result, a, b], mac_lanes, .. } = self;
        let Lanes { op, is_masked, .. } = lanes;
        let vl = *vl;
        let width = vtype.width;
        if op.is_float() || matches!(lanes.operand, Operand::Float(_)) {
            require_singles(vtype)?;
        }
        let (destination_width, source_width) = match op {
            LaneOp::WidenHalf if width != 2 => bail!("the simulator widens only floats of 16 bits"),
            LaneOp::WideningMac | LaneOp::WideningMultiply | LaneOp::WidenHalf => (2 * width, width),
            LaneOp::NarrowingShift => (width, 2 * width),
            LaneOp::ToInteger(factor) => (factor * width, width),
            LaneOp::ToFloat(factor) => (width, factor * width),
            LaneOp::Extend { factor, .. } => (width, width / factor),
            _ => (width, width),
        };
        let destination = file.group(lanes.vd, destination_width, vtype)?;
        let is_signed = op.is_signed();
        let (source, scalar) = match lanes.operand {
            Operand::Integer(register) if op == LaneOp::IndexMac => {
                let weight: u32 = pod_read_unaligned(&file.bytes()[file.single(lanes.vs2)][..4]);
                ((registers.get(register) % 32) as Register, weight.into())
            }
            operand => (lanes.vs2, scalar(operand, is_signed, vtype, registers)),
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
            && let Ok([sums, x]) = cast_slice_mut::<u8, u32>(file.bytes_mut())
                .get_disjoint_mut([destination, source].map(|g| g.start / 4..g.start / 4 + vl))
        {
            scale_and_add(sums, scalar as u32, x);
            file.fill_tail(destination, vl, vtype);
            return Ok(());
        }

        destination.require_legal_overlap(source)?;
        let result = &mut result[..vl];
        let b = &mut b[..vl];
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
            apply(op, width, result, a, b);
        }
        if op == LaneOp::Merge {
            if destination.start == 0 {
                bail!("a masked instruction overwrites its mask, v0");
            }
            for lane in (0..vl).filter(|&lane| file.is_active(lane)) {
                result[lane] = b[lane];
            }
        }
        file.write(destination, result, is_masked, vtype)
    }

    pub(super) fn compare(
        &mut self,
        [vd, vs2]: [Register; 2],
        operand: Operand,
        (comparison, reading): (Comparison, Reading),
        vtype: VectorType,
        registers: &Registers,
    ) -> Result<()> {
        let Self { file, vl, scratch: [_, a, b], .. } = self;
        if reading == Reading::Float {
            require_singles(vtype)?;
        }
        let destination = file.single(vd);
        let is_signed = reading == Reading::Signed;
        b[..*vl].fill(scalar(operand, is_signed, vtype, registers));
        let second = if let Operand::Vector(register) = operand { Some((register, &mut *b)) } else { None };
        for (register, values) in [(vs2, &mut *a)].into_iter().chain(second) {
            let source = file.group(register, vtype.width, vtype)?;
            if (source.start + 1..source.end).contains(&destination.start) {
                bail!("the destination overlaps a source of another width");
            }
            file.read(source, is_signed, &mut values[..*vl]);
        }
        let holds = |a: u64, b: u64| match reading {
            Reading::Unsigned => comparison.holds(a, b),
            Reading::Signed => comparison.holds(a as i64, b as i64),
            Reading::Float => comparison.holds(f32::from_bits(a as u32), f32::from_bits(b as u32)),
        };
        let bits = &mut file.bytes_mut()[destination];
        bits.fill(POISON);
        for lane in (0..*vl).filter(|&lane| !holds(a[lane], b[lane])) {
            bits[lane / 8] &= !(1 << (lane % 8));
        }
        Ok(())
    }

    /// An unordered sum may take any order, and here takes that of the lanes.
    pub(super) fn reduce(&mut self, op: LaneOp, [vd, vs2, seed]: [Register; 3], vtype: VectorType) -> Result<()> {
        if op.is_float() {
            require_singles(vtype)?;
        }
        let lanes = &mut self.scratch[0][..self.vl];
        let mut total = [0];
        self.file.read(self.file.group(vs2, vtype.width, vtype)?, op.is_signed(), lanes);
        let one_register = VectorType { eighths: 8, ..vtype };
        self.file.read(self.file.group(seed, vtype.width, one_register)?, op.is_signed(), &mut total);
        let add = |total: u64, &lane: &u64| match op {
            LaneOp::Float(op) => op.apply(total as u32, lane as u32).into(),
            LaneOp::Integer(op) => op.apply(total, lane),
            _ => unreachable!("no other reduces"),
        };
        let total = lanes.iter().fold(total[0], add);
        self.set_first(vd, total, vtype)
    }

    pub(super) fn set_first(&mut self, vd: Register, value: u64, vtype: VectorType) -> Result<()> {
        let register = self.file.group(vd, vtype.width, VectorType { eighths: 8, ..vtype })?;
        self.file.write(register, &[value], false, vtype)
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn scale_and_add(sums: &mut [u32], weight: u32, x: &[u32]) {
    for (sum, &x) in sums.iter_mut().zip(x) {
        *sum = fused(*sum, weight, x);
    }
}

/// `a` is vs2, and `b` the other operand. Results are cut to their width when they are written.
#[multiversion(targets("x86_64+avx2+fma"))]
fn apply(op: LaneOp, width: u8, result: &mut [u64], a: &[u64], b: &[u64]) {
    // A macro, because a closure that is not inlined would lose the target's features.
    macro_rules! each {
        (|$old:pat_param, $a:pat_param, $b:pat_param| $value:expr) => {
            for ((lane, &$a), &$b) in result.iter_mut().zip(a).zip(b) {
                let $old = *lane;
                *lane = $value;
            }
        };
    }
    match op {
        LaneOp::Move => each!(|_, _, b| b),
        LaneOp::Extend { .. } | LaneOp::Gather | LaneOp::SlideDown | LaneOp::Merge => each!(|_, a, _| a),
        LaneOp::Number => {
            for (lane, number) in result.iter_mut().zip(0..) {
                *lane = number;
            }
        }
        LaneOp::Integer(op) => each!(|_, a, b| op.apply_at(width, a, b)),
        LaneOp::ReverseSubtract => each!(|_, a, b| b.wrapping_sub(a)),
        LaneOp::NarrowingShift => each!(|_, a, b| a >> (b & (16 * u64::from(width) - 1))),
        LaneOp::WideningMultiply => each!(|_, a, b| a.wrapping_mul(b)),
        LaneOp::Mac | LaneOp::WideningMac => each!(|sum, a, b| sum.wrapping_add(a.wrapping_mul(b))),
        LaneOp::Float(op) => each!(|_, a, b| op.apply(a as u32, b as u32).into()),
        LaneOp::ReverseFloat(op) => each!(|_, a, b| op.apply(b as u32, a as u32).into()),
        LaneOp::FloatMac | LaneOp::IndexMac => each!(|sum, a, b| fused(sum as u32, a as u32, b as u32).into()),
        LaneOp::FloatMadd => each!(|factor, a, b| fused(a as u32, factor as u32, b as u32).into()),
        LaneOp::WidenHalf => each!(|_, a, _| half::f16::from_bits(a as u16).to_f32().to_bits().into()),
        LaneOp::ToFloat(_) => each!(|_, a, _| (a as i64 as f32).to_bits().into()),
        LaneOp::ToInteger(factor) => each!(|_, a, _| to_integer(a as u32, factor * width)),
    }
}
