//! The vector instructions that compute: arithmetic on each lane, comparisons and reductions.
//!
//! The sources are widened to 64 bits, the operation runs on those, and the result is cut to its width when it is
//! written back. Only the float multiply-add by a scalar, which is most of any kernel, works in place.

use bytemuck::{cast_slice_mut, pod_read_unaligned};
use multiversion::multiversion;

use super::file::RegisterGroup;
use super::{VectorUnit, WideLanes};
use crate::check::sim::arithmetic::{double_bits, extend, fused, to_integer};
use crate::check::sim::instruction::{
    Extension, FloatArithmetic, LaneInstruction, LaneOp, LaneType, Register, VectorComparison, VectorOperand,
    VectorReduction, Vtype,
};
use crate::check::sim::memory::POISON;
use crate::check::sim::registers::ScalarRegisters;
use crate::error::{Result, bail};

const SINGLE_BYTES: usize = size_of::<f32>();
const DOUBLE_BYTES: u8 = size_of::<f64>() as u8;

/// Whether an instruction works on f64. The simulator has only the sums and products of those.
fn is_on_doubles(op: LaneOp, vtype: Vtype) -> bool {
    use FloatArithmetic::{Add, Multiply};
    vtype.width == DOUBLE_BYTES && matches!(op, LaneOp::Move | LaneOp::FloatMac | LaneOp::Float(Add | Multiply))
}

/// Fails unless the elements are as wide as an f32.
fn require_singles(vtype: Vtype) -> Result<()> {
    if usize::from(vtype.width) != SINGLE_BYTES {
        bail!("the simulator has this float instruction only for elements of 32 bits");
    }
    Ok(())
}

/// The value that a scalar operand gives every lane. A vector operand has none, and gives 0.
#[inline(always)]
fn scalar_value(operand: VectorOperand, extension: Extension, vtype: Vtype, registers: &ScalarRegisters) -> u64 {
    match operand {
        VectorOperand::Integer(register) => extend(registers.get(register), vtype.width, extension),
        VectorOperand::Float(register) if vtype.width == DOUBLE_BYTES => registers.float_bits(register),
        VectorOperand::Float(register) => registers.single(register).into(),
        VectorOperand::Immediate(value) => i64::from(value) as u64,
        VectorOperand::Vector(_) => 0,
    }
}

/// The widths of the elements of the destination and of `vs2`, when SEW is `width` bytes.
#[inline(always)]
fn element_widths(op: LaneOp, width: u8) -> Result<(u8, u8)> {
    Ok(match op {
        LaneOp::WidenHalf if width != 2 => bail!("the simulator widens only floats of 16 bits"),
        LaneOp::WideningMac | LaneOp::WideningMultiply | LaneOp::WidenHalf => (2 * width, width),
        LaneOp::WideningAdd => (2 * width, 2 * width),
        LaneOp::NarrowingShift => (width, 2 * width),
        LaneOp::ToInteger(factor) => (factor * width, width),
        LaneOp::ToFloat(factor) => (width, factor * width),
        LaneOp::Extend { factor, .. } => (width, width / factor),
        _ => (width, width),
    })
}

/// Where an instruction's destination and `vs2` lie, and the value of its operand if that is a scalar.
#[derive(Clone, Copy)]
struct ResolvedOperands {
    destination: RegisterGroup,
    source: RegisterGroup,
    scalar: u64,
}

impl VectorUnit {
    /// Runs an instruction that computes each lane of its destination.
    #[inline]
    pub(super) fn compute(
        &mut self,
        instruction: LaneInstruction,
        vtype: Vtype,
        registers: &ScalarRegisters,
    ) -> Result<()> {
        let LaneInstruction { op, operand, is_masked, .. } = instruction;
        let has_doubles = is_on_doubles(op, vtype);
        if !has_doubles && (op.is_float() || matches!(operand, VectorOperand::Float(_))) {
            require_singles(vtype)?;
        }
        let resolved = self.resolve(instruction, vtype, registers)?;
        if op.accumulates() {
            let active =
                if is_masked { (0..self.vl).filter(|&lane| self.file.is_active(lane)).count() } else { self.vl };
            self.mac_lanes += active as u64;
        }

        let is_mac_by_scalar =
            matches!(op, LaneOp::FloatMac | LaneOp::IndexMac) && !matches!(operand, VectorOperand::Vector(_));
        if is_mac_by_scalar && !is_masked && !has_doubles && self.try_mac_in_place(resolved, vtype) {
            return Ok(());
        }

        resolved.destination.require_legal_overlap(resolved.source)?;
        if let LaneOp::Gather | LaneOp::SlideDown = op {
            self.permute(instruction, resolved, vtype)?;
        } else {
            self.compute_widened(instruction, resolved, vtype)?;
        }
        self.file.write(resolved.destination, &self.scratch.result[..self.vl], is_masked, vtype)
    }

    #[inline(always)]
    fn resolve(
        &self,
        instruction: LaneInstruction,
        vtype: Vtype,
        registers: &ScalarRegisters,
    ) -> Result<ResolvedOperands> {
        let LaneInstruction { op, vd, vs2, operand, .. } = instruction;
        let (destination_width, source_width) = element_widths(op, vtype.width)?;
        let destination = self.file.group(vd, destination_width, vtype)?;
        let (source, scalar) = match operand {
            // `vindexmac` finds its scalar in `vs2`, and the number of its vector in the operand.
            VectorOperand::Integer(register) if op == LaneOp::IndexMac => {
                let weight: u32 = pod_read_unaligned(&self.file.bytes()[self.file.range_of(vs2)][..SINGLE_BYTES]);
                ((registers.get(register) % 32) as Register, weight.into())
            }
            _ => (vs2, scalar_value(operand, op.extension(), vtype, registers)),
        };
        let source = self.file.group(source, source_width, vtype)?;
        Ok(ResolvedOperands { destination, source, scalar })
    }

    /// Adds the scalar times the source to the destination. If the two overlap, does nothing and returns false.
    #[inline(always)]
    fn try_mac_in_place(&mut self, resolved: ResolvedOperands, vtype: Vtype) -> bool {
        let ResolvedOperands { destination, source, scalar } = resolved;
        let vl = self.vl;
        let lanes_of = |group: RegisterGroup| group.start / SINGLE_BYTES..group.start / SINGLE_BYTES + vl;
        let singles = cast_slice_mut::<u8, u32>(self.file.bytes_mut());
        let Ok([sums, x]) = singles.get_disjoint_mut([lanes_of(destination), lanes_of(source)]) else { return false };
        scale_and_add(sums, scalar as u32, x);
        self.file.fill_tail(destination, vl, vtype);
        true
    }

    /// Leaves the result of a gather or a slide in the scratch. Both can read past `vl`, and get 0 past VLMAX.
    fn permute(&mut self, instruction: LaneInstruction, resolved: ResolvedOperands, vtype: Vtype) -> Result<()> {
        let ResolvedOperands { destination, source, scalar } = resolved;
        let op = instruction.op;
        let mut overlaps = destination.overlaps(source);
        let indices = &mut self.scratch.operand[..self.vl];
        indices.fill(scalar);
        if let VectorOperand::Vector(register) = instruction.operand {
            let group = self.file.group(register, vtype.width, vtype)?;
            overlaps |= destination.overlaps(group);
            self.file.read(group, Extension::Zero, indices);
        }
        if op == LaneOp::Gather && overlaps {
            bail!("vrgather's destination overlaps its source");
        }
        let whole_source = &mut self.scratch.source[..self.file.most_lanes(vtype)];
        self.file.read(source, Extension::Zero, whole_source);
        for (lane, value) in self.scratch.result[..self.vl].iter_mut().enumerate() {
            let source_lane = if op == LaneOp::Gather { indices[lane] as usize } else { scalar as usize + lane };
            *value = whole_source.get(source_lane).copied().unwrap_or(0);
        }
        Ok(())
    }

    /// Leaves in the scratch the result of an operation whose lanes do not depend on each other.
    #[inline(always)]
    fn compute_widened(
        &mut self,
        instruction: LaneInstruction,
        resolved: ResolvedOperands,
        vtype: Vtype,
    ) -> Result<()> {
        let Self { file, scratch, .. } = self;
        let ResolvedOperands { destination, source, scalar } = resolved;
        let op = instruction.op;
        let result = &mut scratch.result[..self.vl];
        let a = &mut scratch.source[..self.vl];
        let b = &mut scratch.operand[..self.vl];
        file.read(source, op.extension(), a);
        if let VectorOperand::Vector(register) = instruction.operand {
            let operand = file.group(register, vtype.width, vtype)?;
            destination.require_legal_overlap(operand)?;
            file.read(operand, op.extension(), b);
        } else {
            b.fill(scalar);
        }
        if op.accumulates() {
            file.read(destination, Extension::Zero, result);
        }
        apply(op, vtype.width, result, a, b);
        if op == LaneOp::Merge {
            if destination.start == 0 {
                bail!("a masked instruction overwrites its mask, v0");
            }
            for lane in (0..self.vl).filter(|&lane| file.is_active(lane)) {
                result[lane] = b[lane];
            }
        }
        Ok(())
    }

    pub(super) fn compare(
        &mut self,
        instruction: VectorComparison,
        vtype: Vtype,
        registers: &ScalarRegisters,
    ) -> Result<()> {
        let Self { file, vl, scratch: WideLanes { source: a, operand: b, .. }, .. } = self;
        let VectorComparison { vd, vs2, operand, comparison, lane_type } = instruction;
        if lane_type == LaneType::Float {
            require_singles(vtype)?;
        }
        let destination = file.range_of(vd);
        let extension = if lane_type == LaneType::Signed { Extension::Sign } else { Extension::Zero };
        let read = |register: Register, values: &mut [u64]| -> Result<()> {
            let source = file.group(register, vtype.width, vtype)?;
            // A mask may overwrite only the first register of a source.
            if (source.start + 1..source.end).contains(&destination.start) {
                bail!("the destination overlaps a source of another width");
            }
            file.read(source, extension, values);
            Ok(())
        };
        read(vs2, &mut a[..*vl])?;
        match operand {
            VectorOperand::Vector(register) => read(register, &mut b[..*vl])?,
            _ => b[..*vl].fill(scalar_value(operand, extension, vtype, registers)),
        }

        let holds = |a: u64, b: u64| match lane_type {
            LaneType::Unsigned => comparison.holds(a, b),
            LaneType::Signed => comparison.holds(a as i64, b as i64),
            LaneType::Float => comparison.holds(f32::from_bits(a as u32), f32::from_bits(b as u32)),
        };
        // The mask starts as all ones, which its tail is to keep.
        let bits = &mut file.bytes_mut()[destination];
        bits.fill(POISON);
        for lane in (0..*vl).filter(|&lane| !holds(a[lane], b[lane])) {
            bits[lane / 8] &= !(1 << (lane % 8));
        }
        Ok(())
    }

    /// Runs a reduction. An unordered sum may take any order, and here takes that of the lanes.
    pub(super) fn reduce(&mut self, reduction: VectorReduction, vtype: Vtype) -> Result<()> {
        let VectorReduction { op, vd, vs2, seed } = reduction;
        let has_doubles = is_on_doubles(op, vtype);
        if op.is_float() && !has_doubles {
            require_singles(vtype)?;
        }
        let lanes = &mut self.scratch.source[..self.vl];
        self.file.read(self.file.group(vs2, vtype.width, vtype)?, op.extension(), lanes);
        let mut total = 0;
        self.file.read(self.file.lone_register(seed, vtype)?, op.extension(), std::slice::from_mut(&mut total));
        for &lane in &*lanes {
            total = match op {
                LaneOp::Float(_) if has_doubles => double_bits(f64::from_bits(total) + f64::from_bits(lane)),
                LaneOp::Float(op) => op.apply(total as u32, lane as u32).into(),
                LaneOp::Integer(op) => op.apply(total, lane),
                _ => unreachable!("the parser makes no other reduction"),
            };
        }
        self.set_first(vd, total, vtype)
    }

    /// Writes the first lane of a register. The rest of that register is the tail.
    pub(super) fn set_first(&mut self, vd: Register, value: u64, vtype: Vtype) -> Result<()> {
        let register = self.file.lone_register(vd, vtype)?;
        self.file.write(register, &[value], false, vtype)
    }
}

/// Adds `weight` times `x` to `sums`. All are the bits of f32.
#[multiversion(targets("x86_64+avx2+fma"))]
fn scale_and_add(sums: &mut [u32], weight: u32, x: &[u32]) {
    for (sum, &x) in sums.iter_mut().zip(x) {
        *sum = fused(*sum, weight, x);
    }
}

/// Computes each lane of `result` from its old value, from `a`, which is `vs2`, and from `b`, the other operand.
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
        LaneOp::Index => {
            for (lane, number) in result.iter_mut().zip(0..) {
                *lane = number;
            }
        }
        LaneOp::Integer(op) => each!(|_, a, b| op.apply_narrow(width, a, b)),
        LaneOp::ReverseSubtract => each!(|_, a, b| b.wrapping_sub(a)),
        LaneOp::NarrowingShift => each!(|_, a, b| a >> (b & (16 * u64::from(width) - 1))),
        LaneOp::MultiplyHigh => each!(|_, a, b| ((i128::from(a as i64) * i128::from(b as i64)) >> (8 * width)) as u64),
        LaneOp::WideningAdd => each!(|_, a, b| a.wrapping_add(b)),
        LaneOp::WideningMultiply => each!(|_, a, b| a.wrapping_mul(b)),
        LaneOp::Mac | LaneOp::WideningMac => each!(|sum, a, b| sum.wrapping_add(a.wrapping_mul(b))),
        LaneOp::Float(FloatArithmetic::Add) if width == DOUBLE_BYTES => {
            each!(|_, a, b| double_bits(f64::from_bits(a) + f64::from_bits(b)));
        }
        LaneOp::Float(FloatArithmetic::Multiply) if width == DOUBLE_BYTES => {
            each!(|_, a, b| double_bits(f64::from_bits(a) * f64::from_bits(b)));
        }
        LaneOp::FloatMac if width == DOUBLE_BYTES => {
            each!(|sum, a, b| double_bits(f64::from_bits(a).mul_add(f64::from_bits(b), f64::from_bits(sum))));
        }
        LaneOp::Float(op) => each!(|_, a, b| op.apply(a as u32, b as u32).into()),
        LaneOp::ReverseFloat(op) => each!(|_, a, b| op.apply(b as u32, a as u32).into()),
        LaneOp::FloatMac | LaneOp::IndexMac => each!(|sum, a, b| fused(sum as u32, a as u32, b as u32).into()),
        LaneOp::FloatMadd => each!(|factor, a, b| fused(a as u32, factor as u32, b as u32).into()),
        LaneOp::WidenHalf => each!(|_, a, _| half::f16::from_bits(a as u16).to_f32().to_bits().into()),
        LaneOp::ToFloat(_) => each!(|_, a, _| (a as i64 as f32).to_bits().into()),
        LaneOp::ToInteger(factor) => each!(|_, a, _| to_integer(a as u32, factor * width)),
    }
}
