//! Runs a nest statement by statement, as a machine with one lane would.
//!
//! Every value is an `i64`: the bits of a float, an integer that is extended from its kind, or 0 or 1 for a mask.

use crate::lower::loops::{BinaryOp, Failure, Nest, NestValue, Operation, Place, UnaryOp, ValueKind};
use crate::lower::steps::{PointerFootprint, Usage};
use crate::matrix::Element;

/// All the memory of a model that runs.
pub(super) struct FlatMemory(pub Vec<u8>);

/// A pointer as a routine gets it.
pub(super) struct Argument {
    pub address: usize,
    pub element: Element,
    /// Each access is held to this, since the verifier of plans relies on it.
    pub footprint: PointerFootprint,
}

fn float(bits: i64) -> f32 {
    f32::from_bits(bits as u32)
}

fn bits(number: f32) -> i64 {
    number.to_bits().into()
}

impl FlatMemory {
    pub fn load(&self, argument: &Argument, index: isize) -> i64 {
        self.lookup(argument, index, 0)
    }

    fn lookup(&self, argument: &Argument, index: isize, shift: isize) -> i64 {
        assert!(argument.footprint.around(0).contains(&index), "a load leaves its footprint");
        let size = argument.element.size();
        let start = argument.address.wrapping_add_signed((index + shift) * size as isize);
        let mut bytes = [0; size_of::<i64>()];
        bytes[..size].copy_from_slice(&self.0[start..start + size]);
        let unused_bits = i64::BITS - u8::BITS * size as u32;
        let value = i64::from_le_bytes(bytes);
        if argument.element.is_signed_integer() { value << unused_bits >> unused_bits } else { value }
    }

    fn store(&mut self, argument: &Argument, index: isize, value: i64) {
        let footprint = argument.footprint;
        assert!(
            footprint.usage == Usage::Write && footprint.around(0).contains(&index),
            "a store leaves its footprint"
        );
        let size = argument.element.size();
        let start = argument.address.wrapping_add_signed(index * size as isize);
        self.0[start..start + size].copy_from_slice(&value.to_le_bytes()[..size]);
    }

    /// The element at an index, be it a float or an integer.
    pub fn number(&self, argument: &Argument, index: isize) -> f64 {
        let value = self.load(argument, index);
        if argument.element.is_float() { float(value).into() } else { value as f64 }
    }

    pub fn set_number(&mut self, argument: &Argument, index: isize, number: f64) {
        self.store(argument, index, if argument.element.is_float() { bits(number as f32) } else { number as i64 });
    }
}

pub(super) fn run(nest: &Nest, memory: &mut FlatMemory, arguments: &[Argument]) -> Result<(), Failure> {
    let cursor_types: Vec<Element> = nest.cursors.iter().map(|cursor| cursor.element).collect();
    assert_eq!(cursor_types, arguments.iter().map(|argument| argument.element).collect::<Vec<_>>());
    let values = vec![0; nest.statements.len()];
    let mut run = NestRun { nest, memory, arguments, values, cursors: vec![0; arguments.len()] };
    run.kept_loops(0)
}

struct NestRun<'a> {
    nest: &'a Nest,
    memory: &'a mut FlatMemory,
    arguments: &'a [Argument],
    values: Vec<i64>,
    /// How many elements each cursor has moved.
    cursors: Vec<isize>,
}

impl NestRun<'_> {
    fn kept_loops(&mut self, level: usize) -> Result<(), Failure> {
        if level < self.nest.first_reduced {
            return self.repeat(level, Self::kept_loops);
        }
        for index in self.nest.head() {
            self.statement(index)?;
        }
        self.reduced_loops(level)?;
        for index in self.nest.tail() {
            self.statement(index)?;
        }
        Ok(())
    }

    fn reduced_loops(&mut self, level: usize) -> Result<(), Failure> {
        if level < self.nest.loops.len() {
            return self.repeat(level, Self::reduced_loops);
        }
        for index in self.nest.body.clone() {
            self.statement(index)?;
        }
        Ok(())
    }

    /// Runs the loop at `level` around the loops from the next level on.
    fn repeat(&mut self, level: usize, inner: fn(&mut Self, usize) -> Result<(), Failure>) -> Result<(), Failure> {
        for _ in 0..self.nest.loops[level] {
            inner(self, level + 1)?;
            self.advance(level, 1);
        }
        self.advance(level, -(self.nest.loops[level] as isize));
        Ok(())
    }

    fn advance(&mut self, level: usize, iterations: isize) {
        for (moved, cursor) in self.cursors.iter_mut().zip(&self.nest.cursors) {
            *moved += iterations * cursor.strides[level];
        }
    }

    fn index(&self, place: Place) -> isize {
        self.cursors[place.cursor] + place.offset
    }

    fn statement(&mut self, index: NestValue) -> Result<(), Failure> {
        let kind = self.nest.kind(index);
        let values = &self.values;
        let (target, result) = match self.nest.statements[index].operation {
            Operation::Constant(bits) => (index, bits.into()),
            Operation::Load(place) => {
                let shift = place.shift.map_or(0, |shift| values[shift] as isize);
                (index, self.memory.lookup(&self.arguments[place.cursor], self.index(place), shift))
            }
            Operation::Store(place, value) => {
                self.memory.store(&self.arguments[place.cursor], self.index(place), values[value]);
                return Ok(());
            }
            Operation::Map(function, a) => (index, map(function, values[a], self.nest.kind(a), kind)),
            Operation::Combine(function, a, b) => (index, combine(function, self.nest.kind(a), values[a], values[b])),
            Operation::MultiplyAdd { operands: [a, b, c], .. } => {
                (index, bits(float(values[a]).mul_add(float(values[b]), float(values[c]))))
            }
            Operation::Select(mask, a, b) => (index, if values[mask] == 0 { values[b] } else { values[a] }),
            Operation::Start(value) | Operation::Finish(_, value) => (index, values[value]),
            Operation::Accumulate(function, total, term) => {
                (total, combine(function, kind, values[total], values[term]))
            }
            Operation::AccumulateProduct(total, a, b) => {
                let product = combine(BinaryOp::Mul, kind, values[a], values[b]);
                (total, combine(BinaryOp::Add, kind, values[total], product))
            }
            Operation::AccumulateNan(total, a) => (total, values[if float(values[a]).is_nan() { a } else { total }]),
            Operation::FailIf(mask, failure) => return if values[mask] == 0 { Ok(()) } else { Err(failure) },
        };
        self.values[target] = if kind == ValueKind::Int { i64::from(result as i32) } else { result };
        Ok(())
    }
}

fn map(function: UnaryOp, a: i64, from: ValueKind, to: ValueKind) -> i64 {
    match function {
        UnaryOp::Neg => bits(-float(a)),
        UnaryOp::Abs => bits(float(a).abs()),
        UnaryOp::Sqrt => bits(float(a).sqrt()),
        UnaryOp::Reciprocal => bits(float(a).recip()),
        UnaryOp::Not => a ^ 1,
        UnaryOp::Convert if from == ValueKind::Float => float(a) as i64,
        UnaryOp::Convert if to == ValueKind::Float => bits(a as f32),
        UnaryOp::Convert | UnaryOp::Reinterpret => a,
    }
}

/// `kind` is that of the operands.
fn combine(function: BinaryOp, kind: ValueKind, a: i64, b: i64) -> i64 {
    if kind == ValueKind::Float {
        return combine_floats(function, float(a), float(b));
    }
    match function {
        BinaryOp::Add => a.wrapping_add(b),
        BinaryOp::Sub => a.wrapping_sub(b),
        BinaryOp::Mul => a.wrapping_mul(b),
        BinaryOp::MulHigh => (a * b) >> i32::BITS,
        BinaryOp::Div if b == -1 => panic!("no nest may divide by -1"),
        BinaryOp::Div => a / b,
        BinaryOp::DivUnsigned => (a as u64 / b as u64) as i64,
        BinaryOp::Max => a.max(b),
        BinaryOp::Min => a.min(b),
        BinaryOp::And => a & b,
        BinaryOp::Or => a | b,
        BinaryOp::Xor => a ^ b,
        BinaryOp::ShiftLeft => a << b,
        BinaryOp::ShiftRight => a >> b,
        BinaryOp::Equal => (a == b).into(),
        BinaryOp::NotEqual => (a != b).into(),
        BinaryOp::Less => (a < b).into(),
        BinaryOp::LessOrEqual => (a <= b).into(),
        BinaryOp::CopySign => panic!("{function:?} takes no integers"),
    }
}

fn combine_floats(function: BinaryOp, a: f32, b: f32) -> i64 {
    match function {
        BinaryOp::Add => bits(a + b),
        BinaryOp::Sub => bits(a - b),
        BinaryOp::Mul => bits(a * b),
        BinaryOp::Div => bits(a / b),
        BinaryOp::Max => bits(a.max(b)),
        BinaryOp::Min => bits(a.min(b)),
        BinaryOp::CopySign => bits(a.copysign(b)),
        BinaryOp::Equal => (a == b).into(),
        BinaryOp::NotEqual => (a != b).into(),
        BinaryOp::Less => (a < b).into(),
        BinaryOp::LessOrEqual => (a <= b).into(),
        _ => panic!("{function:?} takes no floats"),
    }
}
