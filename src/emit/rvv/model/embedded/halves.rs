//! Splits each 64-bit value of a nest into two of 32 bits, for a core that has no wider elements.
//!
//! That serves what models do with indices: loads, stores, sums, products, comparisons and choices.

use crate::error::{Error, Result};
use crate::lower::loops::{BinaryOp, Cursor, Nest, NestBuilder, NestValue, Operation, Place, UnaryOp, ValueKind};
use crate::matrix::Element;

const HALF_BITS: i32 = i32::BITS as i32;

/// A value in the new nest. Only one that had 64 bits has a use for its high half.
#[derive(Clone, Copy, Default)]
struct Halves {
    low: NestValue,
    high: NestValue,
}

struct Splitter<'a> {
    nest: &'a Nest,
    builder: NestBuilder,
    /// What each of the old nest's values has become.
    values: Vec<Halves>,
}

fn is_long(cursor: &Cursor) -> bool {
    cursor.element.size() == size_of::<i64>()
}

/// A nest that does the same with no `Long`.
pub(super) fn split(nest: &Nest) -> Result<Nest> {
    let mut splitter = Splitter { nest, builder: NestBuilder::default(), values: Vec::new() };
    let mut ends = Vec::new();
    for section in [nest.head(), nest.body.clone(), nest.tail()] {
        for value in section {
            let halves = splitter.statement(value).ok_or_else(|| {
                Error::input("--cpu zve32x cannot divide or reduce numbers of 64 bits; cast them to i32 first")
            })?;
            splitter.values.push(halves);
        }
        ends.push(splitter.builder.boundary());
    }
    let in_words = |cursor: &Cursor| match cursor.element {
        _ if is_long(cursor) => {
            Cursor { element: Element::I32, strides: cursor.strides.iter().map(|stride| 2 * stride).collect() }
        }
        Element::U32 => Cursor { element: Element::I32, ..cursor.clone() },
        _ => cursor.clone(),
    };
    Ok(Nest {
        cursors: nest.cursors.iter().map(in_words).collect(),
        statements: splitter.builder.statements,
        body: ends[0]..ends[1],
        ..nest.clone()
    })
}

impl Splitter<'_> {
    /// Adds the statements for one of the old nest's, if there are any that do its work.
    fn statement(&mut self, value: NestValue) -> Option<Halves> {
        let statement = self.nest.statements[value];
        let is_long = |value: &NestValue| self.nest.kind(*value) == ValueKind::Long;
        if !is_long(&value) && !statement.operation.operands().iter().any(is_long) {
            let operation = statement.operation.with_operands(|operand| self.values[operand].low);
            return Some(Halves { low: self.builder.effect(operation, statement.kind), high: 0 });
        }
        Some(match statement.operation {
            Operation::Constant(number) => Halves { low: self.number(number), high: self.number(number >> 31) },
            Operation::Load(place) => self.load(place),
            Operation::Store(place, stored) => {
                let Halves { low, high } = self.values[stored];
                for (place, half) in self.places(place).into_iter().zip([low, high]) {
                    self.builder.effect(Operation::Store(place, half), ValueKind::Int);
                }
                Halves::default()
            }
            Operation::Map(UnaryOp::Convert, a) if statement.kind == ValueKind::Long => {
                let low = self.values[a].low;
                Halves { low, high: self.sign(low) }
            }
            Operation::Map(UnaryOp::Convert, a) => self.values[a],
            Operation::Select(mask, a, b) => self.select(self.values[mask].low, self.values[a], self.values[b]),
            Operation::Combine(BinaryOp::ShiftLeft, a, count) => match self.nest.statements[count].operation {
                Operation::Constant(count @ 1..HALF_BITS) => self.shift_left(self.values[a], count),
                _ => return None,
            },
            Operation::Combine(op, a, b) => self.combine(op, self.values[a], self.values[b])?,
            _ => return None,
        })
    }

    fn number(&mut self, number: i32) -> NestValue {
        self.builder.pure(Operation::Constant(number), ValueKind::Int)
    }

    fn with_number(&mut self, op: BinaryOp, a: NestValue, number: i32) -> NestValue {
        let number = self.number(number);
        self.builder.combine(op, a, number)
    }

    /// All ones if `a` is negative, and else 0.
    fn sign(&mut self, a: NestValue) -> NestValue {
        self.with_number(BinaryOp::ShiftRight, a, HALF_BITS - 1)
    }

    /// Where the halves of an element are. One of at most 32 bits has only the low one.
    fn places(&mut self, place: Place) -> Vec<Place> {
        let shift = place.shift.map(|shift| self.values[shift].low);
        if !is_long(&self.nest.cursors[place.cursor]) {
            return vec![Place { shift, ..place }];
        }
        let shift = shift.map(|shift| self.builder.combine(BinaryOp::Add, shift, shift));
        (0..2).map(|half| Place { offset: 2 * place.offset + half, shift, ..place }).collect()
    }

    /// Loads a number of 64 bits, or an unsigned one of 32.
    fn load(&mut self, place: Place) -> Halves {
        let places = self.places(place);
        let low = self.builder.pure(Operation::Load(places[0]), ValueKind::Int);
        let high = match places.get(1) {
            Some(&place) => self.builder.pure(Operation::Load(place), ValueKind::Int),
            None => self.number(0),
        };
        Halves { low, high }
    }

    fn select(&mut self, mask: NestValue, a: Halves, b: Halves) -> Halves {
        Halves { low: self.builder.select(mask, a.low, b.low), high: self.builder.select(mask, a.high, b.high) }
    }

    /// Compares two low halves, which have no sign.
    fn compare_unsigned(&mut self, op: BinaryOp, a: NestValue, b: NestValue) -> NestValue {
        let a = self.with_number(BinaryOp::Xor, a, i32::MIN);
        let b = self.with_number(BinaryOp::Xor, b, i32::MIN);
        self.builder.combine(op, a, b)
    }

    /// The mask of `a < b` or of `a <= b`.
    fn compare(&mut self, op: BinaryOp, a: Halves, b: Halves) -> NestValue {
        let by_low = self.compare_unsigned(op, a.low, b.low);
        let is_tied = self.builder.combine(BinaryOp::Equal, a.high, b.high);
        let wins_tie = self.builder.combine(BinaryOp::And, is_tied, by_low);
        let by_high = self.builder.combine(BinaryOp::Less, a.high, b.high);
        self.builder.combine(BinaryOp::Or, by_high, wins_tie)
    }

    fn shift_left(&mut self, a: Halves, count: i32) -> Halves {
        let top = self.with_number(BinaryOp::ShiftRight, a.low, HALF_BITS - count);
        let crossing = self.with_number(BinaryOp::And, top, i32::MAX >> (HALF_BITS - 1 - count));
        let high = self.with_number(BinaryOp::ShiftLeft, a.high, count);
        let low = self.with_number(BinaryOp::ShiftLeft, a.low, count);
        Halves { low, high: self.builder.combine(BinaryOp::Or, high, crossing) }
    }

    fn on_each_half(&mut self, op: BinaryOp, a: Halves, b: Halves) -> Halves {
        Halves { low: self.builder.combine(op, a.low, b.low), high: self.builder.combine(op, a.high, b.high) }
    }

    /// A sum with its carry, or a difference with its borrow.
    fn add_or_subtract(&mut self, op: BinaryOp, a: Halves, b: Halves) -> Halves {
        let Halves { low, high } = self.on_each_half(op, a, b);
        let wraps = self.compare_unsigned(BinaryOp::Less, if op == BinaryOp::Add { low } else { a.low }, b.low);
        let carried = self.with_number(op, high, 1);
        Halves { low, high: self.builder.select(wraps, carried, high) }
    }

    fn multiply(&mut self, a: Halves, b: Halves) -> Halves {
        let mut high = self.builder.combine(BinaryOp::MulHigh, a.low, b.low);
        for (one, other) in [(a, b), (b, a)] {
            // `MulHigh` took the low half for a signed number, so where that is negative the high one is 1 more.
            let sign = self.sign(one.low);
            let corrected = self.builder.combine(BinaryOp::Sub, one.high, sign);
            let cross = self.builder.combine(BinaryOp::Mul, corrected, other.low);
            high = self.builder.combine(BinaryOp::Add, high, cross);
        }
        Halves { low: self.builder.combine(BinaryOp::Mul, a.low, b.low), high }
    }

    fn combine(&mut self, op: BinaryOp, a: Halves, b: Halves) -> Option<Halves> {
        Some(match op {
            BinaryOp::And | BinaryOp::Or | BinaryOp::Xor => self.on_each_half(op, a, b),
            BinaryOp::Add | BinaryOp::Sub => self.add_or_subtract(op, a, b),
            BinaryOp::Mul => self.multiply(a, b),
            BinaryOp::Less | BinaryOp::LessOrEqual => Halves { low: self.compare(op, a, b), high: 0 },
            BinaryOp::Equal | BinaryOp::NotEqual => {
                let Halves { low, high } = self.on_each_half(op, a, b);
                let both = if op == BinaryOp::Equal { BinaryOp::And } else { BinaryOp::Or };
                Halves { low: self.builder.combine(both, low, high), high: 0 }
            }
            BinaryOp::Max | BinaryOp::Min => {
                let is_less = self.compare(BinaryOp::Less, a, b);
                if op == BinaryOp::Min { self.select(is_less, a, b) } else { self.select(is_less, b, a) }
            }
            _ => return None,
        })
    }
}

impl Operation {
    /// The same operation on other values.
    fn with_operands(self, new: impl Fn(NestValue) -> NestValue) -> Self {
        let moved = |place: Place| Place { shift: place.shift.map(&new), ..place };
        match self {
            Self::Constant(_) => self,
            Self::Load(place) => Self::Load(moved(place)),
            Self::Store(place, a) => Self::Store(moved(place), new(a)),
            Self::Map(op, a) => Self::Map(op, new(a)),
            Self::Combine(op, a, b) => Self::Combine(op, new(a), new(b)),
            Self::MultiplyAdd { operands, must_fuse } => Self::MultiplyAdd { operands: operands.map(&new), must_fuse },
            Self::Select(mask, a, b) => Self::Select(new(mask), new(a), new(b)),
            Self::Start(a) => Self::Start(new(a)),
            Self::Accumulate(op, total, a) => Self::Accumulate(op, new(total), new(a)),
            Self::AccumulateProduct(total, a, b) => Self::AccumulateProduct(new(total), new(a), new(b)),
            Self::AccumulateNan(total, a) => Self::AccumulateNan(new(total), new(a)),
            Self::Finish(op, total) => Self::Finish(op, new(total)),
            Self::FailIf(mask, failure) => Self::FailIf(new(mask), failure),
        }
    }
}
