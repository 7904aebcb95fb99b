//! The code for a nest's operations on values. Each method takes the statement's own value first, if it has a result.

use super::registers::Held;
use super::{NestWriter, OutOfRegisters, selection};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{MASK, Register, V, ZERO};
use crate::lower::loops::{BinaryOp, NestValue, UnaryOp, ValueKind};

/// Each of Newton's steps doubles the correct bits of a reciprocal, and `vfrec7` gives seven.
const NEWTON_STEPS: usize = 2;

impl NestWriter<'_> {
    /// `to = vector OP other`
    fn apply_to_vector(&mut self, op: BinaryOp, kind: ValueKind, to: V, vector: V, other: NestValue) {
        let other = self.operand(other);
        self.push(selection::vector_first(op, kind, to, vector, other));
    }

    /// `to = a OP b`
    fn binary_into(&mut self, to: V, op: BinaryOp, a: NestValue, b: NestValue) -> Result<(), OutOfRegisters> {
        let kind = self.nest.kind(a);
        if self.is_scalar(a) && !self.is_scalar(b) && selection::takes_scalar_first(op, kind) {
            let vector = self.vector(b)?;
            let scalar = self.operand(a);
            self.push(selection::scalar_first(op, to, scalar, vector));
        } else {
            let vector = self.vector(a)?;
            self.apply_to_vector(op, kind, to, vector, b);
        }
        Ok(())
    }

    pub(super) fn binary(
        &mut self,
        value: NestValue,
        op: BinaryOp,
        a: NestValue,
        b: NestValue,
    ) -> Result<Held, OutOfRegisters> {
        if self.nest.kind(value) != ValueKind::Mask {
            let to = self.destination(value, &[a, b])?;
            self.binary_into(to, op, a, b)?;
            return Ok(Held::Vector(to));
        }
        let to = self.mask_destination(value)?;
        if op.is_comparison() {
            self.binary_into(to, op, a, b)?;
        } else {
            let opcode = selection::mask_logic(op);
            self.push(opcode(to, self.mask(a), self.mask(b)));
        }
        Ok(Held::Mask(to))
    }

    pub(super) fn unary(&mut self, value: NestValue, op: UnaryOp, a: NestValue) -> Result<Held, OutOfRegisters> {
        match op {
            UnaryOp::Not => {
                let to = self.mask_destination(value)?;
                self.push(Vmnand(to, self.mask(a), self.mask(a)));
                Ok(Held::Mask(to))
            }
            UnaryOp::Reinterpret => self.writable_copy(value, a).map(Held::Vector),
            UnaryOp::Reciprocal => self.reciprocal(a).map(Held::Vector),
            UnaryOp::Convert => self.convert(value, a).map(Held::Vector),
            UnaryOp::Neg | UnaryOp::Abs | UnaryOp::Sqrt => {
                let from = self.vector(a)?;
                let to = self.destination(value, &[a])?;
                self.push(match op {
                    UnaryOp::Neg => VfsgnjnVv(to, from, from),
                    UnaryOp::Abs => VfsgnjxVv(to, from, from),
                    _ => Vfsqrt(to, from),
                });
                Ok(Held::Vector(to))
            }
        }
    }

    /// Refines an estimate by Newton's method, since a division takes five times as long.
    fn reciprocal(&mut self, a: NestValue) -> Result<V, OutOfRegisters> {
        let x = self.vector(a)?;
        let estimate = self.registers.take_vector()?;
        let error = self.registers.take_scratch()?;
        self.push(Vfrec7(estimate, x));
        for _ in 0..NEWTON_STEPS {
            // estimate += estimate * (1 - estimate * x)
            self.push(VfmulVv(error, estimate, x));
            let one = self.float_constant(1.0);
            self.push(VfrsubVf(error, error, one));
            self.push(VfmaccVv(estimate, estimate, error));
        }
        Ok(estimate)
    }

    /// Converts `a` to the kind of `value`.
    fn convert(&mut self, value: NestValue, a: NestValue) -> Result<V, OutOfRegisters> {
        let from_kind = self.nest.kind(a);
        let to_kind = self.nest.kind(value);
        let from = self.vector(a)?;
        // A result of another width may not overlap its operand.
        let keeps_width = from_kind.bits() == to_kind.bits();
        let to = if keeps_width { self.destination(value, &[a])? } else { self.registers.take_vector()? };
        // An extension runs at the width of its result. The instructions that widen or narrow run at the narrower one.
        let is_extension = from_kind == ValueKind::Int && to_kind == ValueKind::Long;
        self.use_bits(if is_extension { 64 } else { 32 });
        self.push(match (from_kind, to_kind) {
            (ValueKind::Int, ValueKind::Long) => Vsext(2, to, from),
            (ValueKind::Long, ValueKind::Int) => VnsrlWx(to, from, ZERO),
            (ValueKind::Long, _) => VfncvtFX(to, from),
            (_, ValueKind::Long) => VfwcvtXF(to, from),
            (ValueKind::Int, _) => VfcvtFX(to, from),
            _ => VfcvtXF(to, from),
        });
        Ok(to)
    }

    /// `sum += a * b`
    fn add_product(&mut self, sum: V, a: NestValue, b: NestValue) -> Result<(), OutOfRegisters> {
        let (factor, other) = if self.is_scalar(b) { (b, a) } else { (a, b) };
        let vector = self.vector(other)?;
        let inst = match self.operand(factor) {
            Register::Vector(factor) if self.nest.kind(a) == ValueKind::Float => VfmaccVv(sum, factor, vector),
            Register::Vector(factor) => VmaccVv(sum, factor, vector),
            Register::Float(factor) => VfmaccVf(sum, factor, vector),
            factor => VmaccVx(sum, factor.integer(), vector),
        };
        self.push(inst);
        Ok(())
    }

    /// `a * b + c` on floats. A fused instruction overwrites an operand, so it suits one that nothing needs afterwards.
    pub(super) fn multiply_add(
        &mut self,
        value: NestValue,
        [a, b, c]: [NestValue; 3],
        must_fuse: bool,
    ) -> Result<Held, OutOfRegisters> {
        let (overwritten, other_factor) = if self.freed_by(value, a).is_some() { (a, b) } else { (b, a) };
        let to = match (self.freed_by(value, c), self.freed_by(value, overwritten)) {
            (None, Some(to)) if !self.is_scalar(c) => {
                let addend = self.vector(c)?;
                let inst = match self.operand(other_factor) {
                    Register::Vector(factor) => VfmaddVv(to, factor, addend),
                    factor => VfmaddVf(to, factor.float(), addend),
                };
                self.push(inst);
                to
            }
            // A product and a sum take less time than a copy and a multiply-add.
            (None, _) if !must_fuse => {
                let to = self.destination(value, &[a, b])?;
                self.binary_into(to, BinaryOp::Mul, a, b)?;
                self.apply_to_vector(BinaryOp::Add, ValueKind::Float, to, to, c);
                to
            }
            _ => {
                let to = self.writable_copy(value, c)?;
                self.add_product(to, a, b)?;
                to
            }
        };
        Ok(Held::Vector(to))
    }

    /// Takes `a` in the lanes that the mask sets, and `b` in the others.
    pub(super) fn select(
        &mut self,
        value: NestValue,
        mask: NestValue,
        a: NestValue,
        b: NestValue,
    ) -> Result<Held, OutOfRegisters> {
        let otherwise = self.vector(b)?;
        let to = self.destination(value, &[a, b])?;
        let mask = self.mask(mask);
        if mask != MASK {
            self.push(Vmand(MASK, mask, mask));
        }
        let merge = match self.operand(a) {
            Register::Vector(chosen) => VmergeVvm(to, otherwise, chosen),
            Register::Float(chosen) => VfmergeVfm(to, otherwise, chosen),
            chosen => VmergeVxm(to, otherwise, chosen.integer()),
        };
        self.push(merge);
        Ok(Held::Vector(to))
    }

    /// `total = total OP term`
    pub(super) fn accumulate(&mut self, op: BinaryOp, total: NestValue, term: NestValue) -> Result<(), OutOfRegisters> {
        let to = self.vector(total)?;
        self.binary_into(to, op, total, term)
    }

    /// `total += a * b`
    pub(super) fn accumulate_product(
        &mut self,
        total: NestValue,
        a: NestValue,
        b: NestValue,
    ) -> Result<(), OutOfRegisters> {
        let sum = self.vector(total)?;
        self.add_product(sum, a, b)
    }

    /// Combines the lanes of a total, and leaves the result in the first lane.
    pub(super) fn finish_total(
        &mut self,
        value: NestValue,
        op: BinaryOp,
        total: NestValue,
    ) -> Result<Held, OutOfRegisters> {
        let parts = self.vector(total)?;
        // A reduction also takes in a seed. A maximum or a minimum can meet its first lane twice, but a sum needs a 0.
        let seed = if op == BinaryOp::Add {
            let zero = self.registers.take_scratch()?;
            self.push(VmvSx(zero, ZERO));
            zero
        } else {
            parts
        };
        let reduce = selection::reduction(op, self.nest.kind(total));
        let to = self.destination(value, &[total])?;
        self.push(reduce(to, parts, seed));
        Ok(Held::Vector(to))
    }
}
