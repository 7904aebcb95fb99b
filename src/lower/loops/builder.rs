//! Puts statements together. One that is already there is not added again.

use std::collections::HashMap;

use super::{BinaryOp, NestValue, Operation, Statement, UnaryOp, ValueKind};

/// The statements of a nest so far. The other files of this folder add the methods for primitives and functions.
#[derive(Default)]
pub(crate) struct NestBuilder {
    pub statements: Vec<Statement>,
    /// The pure statements since the last boundary.
    known: HashMap<Statement, NestValue>,
    /// The results of rounding, which are known to have no fraction.
    pub(super) whole: Vec<NestValue>,
}

/// An operand. A float becomes a constant.
#[derive(Clone, Copy)]
pub(super) enum ValueOrFloat {
    Value(NestValue),
    Number(f32),
}

impl From<NestValue> for ValueOrFloat {
    fn from(value: NestValue) -> Self {
        Self::Value(value)
    }
}

impl From<f32> for ValueOrFloat {
    fn from(number: f32) -> Self {
        Self::Number(number)
    }
}

/// Defines a method for each binary operation, which takes values or floats.
macro_rules! binary_methods {
    ($($method:ident $function:ident),+) => {
        $(pub(super) fn $method(&mut self, a: impl Into<ValueOrFloat>, b: impl Into<ValueOrFloat>) -> NestValue {
            let a = self.value(a);
            let b = self.value(b);
            self.combine(BinaryOp::$function, a, b)
        })+
    };
}

impl NestBuilder {
    binary_methods!(add Add, sub Sub, mul Mul, max Max, min Min, copy_sign CopySign, equal Equal, less Less);

    /// Adds a statement that has no effect but its result.
    pub fn pure(&mut self, operation: Operation, kind: ValueKind) -> NestValue {
        let statement = Statement { operation, kind };
        if let Some(&value) = self.known.get(&statement) {
            return value;
        }
        let value = self.effect(operation, kind);
        self.known.insert(statement, value);
        value
    }

    /// Adds a statement, even if an equal one is there.
    pub fn effect(&mut self, operation: Operation, kind: ValueKind) -> NestValue {
        self.statements.push(Statement { operation, kind });
        self.statements.len() - 1
    }

    /// Gives the number of statements so far. Later ones share none of them, since a loop starts or ends between.
    pub fn boundary(&mut self) -> usize {
        self.known.clear();
        self.statements.len()
    }

    pub fn kind(&self, value: NestValue) -> ValueKind {
        self.statements[value].kind
    }

    pub(super) fn value(&mut self, operand: impl Into<ValueOrFloat>) -> NestValue {
        match operand.into() {
            ValueOrFloat::Value(value) => value,
            ValueOrFloat::Number(number) => self.pure(Operation::Constant(number.to_bits() as i32), ValueKind::Float),
        }
    }

    /// An integer constant. One that does not fit 32 bits is built from parts, since RV32 has no register for it.
    pub(super) fn integer(&mut self, number: i64, kind: ValueKind) -> NestValue {
        const PART_BITS: i64 = 16;
        if kind == ValueKind::Int || i32::try_from(number).is_ok() {
            return self.pure(Operation::Constant(number as i32), kind);
        }
        let high = self.integer(number >> PART_BITS, kind);
        let shifted = self.with_integer(BinaryOp::ShiftLeft, high, PART_BITS);
        self.with_integer(BinaryOp::Add, shifted, number & ((1 << PART_BITS) - 1))
    }

    /// The bits of a value, if it is a constant.
    pub(super) fn constant_of(&self, value: NestValue) -> Option<i32> {
        match self.statements[value].operation {
            Operation::Constant(bits) => Some(bits),
            _ => None,
        }
    }

    pub fn combine(&mut self, function: BinaryOp, a: NestValue, b: NestValue) -> NestValue {
        let kind = if function.is_comparison() { ValueKind::Mask } else { self.kind(a) };
        self.pure(Operation::Combine(function, a, b), kind)
    }

    /// Combines a value with an integer constant of its own kind.
    pub(super) fn with_integer(&mut self, function: BinaryOp, a: NestValue, number: i64) -> NestValue {
        if matches!((function, number), (BinaryOp::Add, 0) | (BinaryOp::Mul, 1)) {
            return a;
        }
        let b = self.integer(number, self.kind(a));
        self.combine(function, a, b)
    }

    pub(super) fn map(&mut self, function: UnaryOp, a: NestValue) -> NestValue {
        self.pure(Operation::Map(function, a), self.kind(a))
    }

    pub(super) fn convert(&mut self, a: NestValue, kind: ValueKind) -> NestValue {
        if self.kind(a) == kind { a } else { self.pure(Operation::Map(UnaryOp::Convert, a), kind) }
    }

    /// The bits of a float as an `Int`, or those of an `Int` as a float.
    pub fn reinterpret(&mut self, a: NestValue) -> NestValue {
        let kind = if self.kind(a) == ValueKind::Float { ValueKind::Int } else { ValueKind::Float };
        self.pure(Operation::Map(UnaryOp::Reinterpret, a), kind)
    }

    /// a b + c, where the product may be rounded.
    pub(super) fn multiply_add(
        &mut self,
        a: NestValue,
        b: impl Into<ValueOrFloat>,
        c: impl Into<ValueOrFloat>,
    ) -> NestValue {
        let operands = [a, self.value(b), self.value(c)];
        self.pure(Operation::MultiplyAdd { operands, must_fuse: false }, ValueKind::Float)
    }

    /// a b + c, rounded only once.
    pub(super) fn fused_multiply_add(&mut self, a: NestValue, b: impl Into<ValueOrFloat>, c: NestValue) -> NestValue {
        let operands = [a, self.value(b), c];
        self.pure(Operation::MultiplyAdd { operands, must_fuse: true }, ValueKind::Float)
    }

    /// [`Self::select`] for operands that may be floats.
    pub(super) fn choose(
        &mut self,
        mask: NestValue,
        a: impl Into<ValueOrFloat>,
        b: impl Into<ValueOrFloat>,
    ) -> NestValue {
        let a = self.value(a);
        let b = self.value(b);
        self.select(mask, a, b)
    }

    /// `a` where the mask is set, and `b` elsewhere.
    pub fn select(&mut self, mask: NestValue, a: NestValue, b: NestValue) -> NestValue {
        if self.kind(a) != ValueKind::Mask {
            return self.pure(Operation::Select(mask, a, b), self.kind(a));
        }
        // A vector unit cannot select between masks, but it has logic for them.
        let differ = self.combine(BinaryOp::Xor, a, b);
        let flips = self.combine(BinaryOp::And, differ, mask);
        self.combine(BinaryOp::Xor, b, flips)
    }
}
