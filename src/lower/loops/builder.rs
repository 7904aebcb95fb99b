//! Puts statements together. One that is already there is not added again.

use std::collections::HashMap;

use super::{BinaryOp, Operation, Statement, UnaryOp, Value, ValueKind};

#[derive(Default)]
pub(crate) struct Builder {
    pub statements: Vec<Statement>,
    known: HashMap<Statement, Value>,
    /// The results of rounding.
    pub(super) whole: Vec<Value>,
}

/// A value, or a float.
#[derive(Clone, Copy)]
pub(super) enum Operand {
    Value(Value),
    Number(f32),
}

impl From<Value> for Operand {
    fn from(value: Value) -> Self {
        Self::Value(value)
    }
}

impl From<f32> for Operand {
    fn from(number: f32) -> Self {
        Self::Number(number)
    }
}

macro_rules! pairs {
    ($($method:ident $pair:ident),+) => {
        $(pub(super) fn $method(&mut self, a: impl Into<Operand>, b: impl Into<Operand>) -> Value {
            let [a, b] = [a.into(), b.into()].map(|operand| self.value(operand));
            self.combine(BinaryOp::$pair, a, b)
        })+
    };
}

impl Builder {
    pairs!(add Add, sub Sub, mul Mul, max Max, min Min, copy_sign CopySign, equal Equal, less Less);

    /// Adds a statement that has no effect but its result.
    pub fn pure(&mut self, operation: Operation, kind: ValueKind) -> Value {
        let statement = Statement { operation, kind };
        if let Some(&value) = self.known.get(&statement) {
            return value;
        }
        let value = self.effect(operation, kind);
        self.known.insert(statement, value);
        value
    }

    pub fn effect(&mut self, operation: Operation, kind: ValueKind) -> Value {
        self.statements.push(Statement { operation, kind });
        self.statements.len() - 1
    }

    /// Gives the number of statements so far. Later ones share none of them, since a loop starts or ends between.
    pub fn boundary(&mut self) -> usize {
        self.known.clear();
        self.statements.len()
    }

    pub fn kind(&self, value: Value) -> ValueKind {
        self.statements[value].kind
    }

    pub(super) fn value(&mut self, operand: impl Into<Operand>) -> Value {
        match operand.into() {
            Operand::Value(value) => value,
            Operand::Number(number) => self.pure(Operation::Constant(number.to_bits() as i32), ValueKind::Float),
        }
    }

    /// One that does not fit 32 bits is put together from parts, since RV32 has no register for it.
    pub(super) fn integer(&mut self, number: i64, kind: ValueKind) -> Value {
        const PART_BITS: i64 = 16;
        if kind == ValueKind::Int || i32::try_from(number).is_ok() {
            return self.pure(Operation::Constant(number as i32), kind);
        }
        let high = self.integer(number >> PART_BITS, kind);
        let shifted = self.with_integer(BinaryOp::ShiftLeft, high, PART_BITS);
        self.with_integer(BinaryOp::Add, shifted, number & ((1 << PART_BITS) - 1))
    }

    pub(super) fn constant_of(&self, value: Value) -> Option<i32> {
        match self.statements[value].operation {
            Operation::Constant(bits) => Some(bits),
            _ => None,
        }
    }

    pub fn combine(&mut self, pair: BinaryOp, a: Value, b: Value) -> Value {
        let kind = if pair.is_comparison() { ValueKind::Mask } else { self.kind(a) };
        self.pure(Operation::Combine(pair, a, b), kind)
    }

    pub(super) fn with_integer(&mut self, pair: BinaryOp, a: Value, number: i64) -> Value {
        if matches!((pair, number), (BinaryOp::Add, 0) | (BinaryOp::Mul, 1)) {
            return a;
        }
        let b = self.integer(number, self.kind(a));
        self.combine(pair, a, b)
    }

    pub(super) fn map(&mut self, function: UnaryOp, a: Value) -> Value {
        self.pure(Operation::Map(function, a), self.kind(a))
    }

    pub(super) fn convert(&mut self, a: Value, kind: ValueKind) -> Value {
        if self.kind(a) == kind { a } else { self.pure(Operation::Map(UnaryOp::Convert, a), kind) }
    }

    pub fn reinterpret(&mut self, a: Value) -> Value {
        let kind = if self.kind(a) == ValueKind::Float { ValueKind::Int } else { ValueKind::Float };
        self.pure(Operation::Map(UnaryOp::Reinterpret, a), kind)
    }

    pub(super) fn multiply_add(&mut self, a: Value, b: impl Into<Operand>, c: impl Into<Operand>) -> Value {
        let operands = [a, self.value(b), self.value(c)];
        self.pure(Operation::MultiplyAdd { operands, must_fuse: false }, ValueKind::Float)
    }

    pub(super) fn fused_multiply_add(&mut self, a: Value, b: impl Into<Operand>, c: Value) -> Value {
        let operands = [a, self.value(b), c];
        self.pure(Operation::MultiplyAdd { operands, must_fuse: true }, ValueKind::Float)
    }

    pub(super) fn choose(&mut self, mask: Value, a: impl Into<Operand>, b: impl Into<Operand>) -> Value {
        let [a, b] = [a.into(), b.into()].map(|operand| self.value(operand));
        self.select(mask, a, b)
    }

    pub fn select(&mut self, mask: Value, a: Value, b: Value) -> Value {
        if self.kind(a) != ValueKind::Mask {
            return self.pure(Operation::Select(mask, a, b), self.kind(a));
        }
        let differ = self.combine(BinaryOp::Xor, a, b);
        let flips = self.combine(BinaryOp::And, differ, mask);
        self.combine(BinaryOp::Xor, b, flips)
    }
}
