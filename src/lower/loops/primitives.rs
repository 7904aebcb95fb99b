//! The graph's element-wise primitives as statements, with the graph's meaning for every type.
//!
//! A register is wider than most types. An integer is kept extended from its own type, so after any operation that
//! could overflow, it is wrapped again.

use super::functions::{ERF, TANH};
use super::{BinaryOp, Failure, NestBuilder, NestValue, Operation, Place, UnaryOp, ValueKind};
use crate::graph::{Binary, Unary};
use crate::matrix::Element;

const TWO_TO_THE_64: f32 = u64::MAX as f32;

impl NestBuilder {
    /// A constant of any type. `number` is the bits of a float, or the value of an integer.
    pub fn number(&mut self, number: i64, element: Element) -> NestValue {
        match ValueKind::of(element) {
            ValueKind::Float => self.value(f32::from_bits(number as u32)),
            ValueKind::Mask => {
                let integer = self.integer(number, ValueKind::Int);
                self.with_integer(BinaryOp::NotEqual, integer, 0)
            }
            kind => self.integer(number, kind),
        }
    }

    /// Loads an element. A bool is a byte in memory, and a mask in a register.
    pub fn load(&mut self, place: Place, element: Element) -> NestValue {
        if element != Element::Bool {
            return self.pure(Operation::Load(place), ValueKind::of(element));
        }
        let byte = self.pure(Operation::Load(place), ValueKind::Int);
        self.with_integer(BinaryOp::NotEqual, byte, 0)
    }

    pub fn store(&mut self, place: Place, value: NestValue) {
        let value =
            if self.kind(value) == ValueKind::Mask { self.cast(value, Element::Bool, Element::I32) } else { value };
        self.effect(Operation::Store(place, value), self.kind(value));
    }

    /// Keeps the low bits of an integer that is narrower than its register.
    pub fn wrapped(&mut self, value: NestValue, element: Element) -> NestValue {
        let bits = 8 * element.size() as i64;
        let held = self.kind(value).bits() as i64;
        if element.is_float() || element == Element::Bool || bits == held {
            return value;
        }
        if !element.is_signed_integer() {
            return self.with_integer(BinaryOp::And, value, (1 << bits) - 1);
        }
        let raised = self.with_integer(BinaryOp::ShiftLeft, value, held - bits);
        self.with_integer(BinaryOp::ShiftRight, raised, held - bits)
    }

    /// Flips the top bit of a u64, so that it compares rightly as a `Long`. Doing so again undoes it.
    pub fn in_signed_order(&mut self, value: NestValue, element: Element) -> NestValue {
        if element == Element::U64 { self.with_integer(BinaryOp::Add, value, i64::MIN) } else { value }
    }

    /// Converts between two different types.
    pub fn cast(&mut self, x: NestValue, from: Element, to: Element) -> NestValue {
        match (from, to) {
            (Element::Bool, _) => {
                let one = self.number(if to.is_float() { 1f32.to_bits().into() } else { 1 }, to);
                let zero = self.number(0, to);
                self.select(x, one, zero)
            }
            (_, Element::Bool) => {
                let zero = self.number(0, from);
                self.combine(BinaryOp::NotEqual, x, zero)
            }
            (Element::U64, Element::F32) => {
                // The conversion takes the upper half of the range for negative numbers.
                let signed = self.convert(x, ValueKind::Float);
                let raised = self.add(signed, TWO_TO_THE_64);
                let is_high = self.less(signed, 0.0);
                self.select(is_high, raised, signed)
            }
            (Element::F32, _) => self.float_to_integer(x, to),
            _ => {
                let converted = self.convert(x, ValueKind::of(to));
                let (least, greatest) = from.range();
                let (least_held, greatest_held) = to.range();
                if least_held <= least && greatest <= greatest_held { converted } else { self.wrapped(converted, to) }
            }
        }
    }

    fn float_to_integer(&mut self, x: NestValue, to: Element) -> NestValue {
        let mut whole = if self.is_known_whole(x) { x } else { self.truncate(x) };
        if to == Element::U64 {
            // The upper half of the range has the bits of negative numbers.
            let lowered = self.sub(whole, TWO_TO_THE_64);
            let is_low = self.less(whole, TWO_TO_THE_64 / 2.0);
            whole = self.select(is_low, whole, lowered);
        }
        let integer = self.convert(whole, ValueKind::of(to));
        if self.is_within(whole, to) { integer } else { self.wrapped(integer, to) }
    }

    /// Whether a float was just clamped to the range of a type, as in quantising.
    fn is_within(&self, x: NestValue, element: Element) -> bool {
        let bound = |value: NestValue| self.constant_of(value).map(|bits| f64::from(f32::from_bits(bits as u32)));
        let Operation::Combine(BinaryOp::Min, raised, high) = self.statements[x].operation else { return false };
        let Operation::Combine(BinaryOp::Max, _, low) = self.statements[raised].operation else { return false };
        let (least, greatest) = element.range();
        bound(low) == Some(least) && bound(high) == Some(greatest)
    }

    pub fn unary(&mut self, function: Unary, x: NestValue, element: Element) -> NestValue {
        if !element.is_float() {
            if function == Unary::Abs && !element.is_signed_integer() {
                return x;
            }
            let zero = self.number(0, element);
            let negated = self.sub(zero, x);
            let result = if function == Unary::Abs { self.max(x, negated) } else { negated };
            return self.wrapped(result, element);
        }
        let result = match function {
            Unary::Neg => self.map(UnaryOp::Neg, x),
            Unary::Abs => self.map(UnaryOp::Abs, x),
            Unary::Sqrt => self.map(UnaryOp::Sqrt, x),
            Unary::Exp => self.exp(x),
            Unary::Log => self.log(x),
            Unary::Erf => self.saturating(x, &ERF),
            Unary::Tanh => self.saturating(x, &TANH),
            Unary::Sigmoid => self.sigmoid(x),
            // The cosine is the sine a quarter turn later.
            Unary::Sin => self.sine(x, 0),
            Unary::Cos => self.sine(x, 1),
            Unary::Floor => self.floor(x),
            Unary::Ceil => self.ceil(x),
            Unary::Round => self.round(x),
        };
        if matches!(function, Unary::Floor | Unary::Ceil | Unary::Round) {
            self.whole.push(result);
        }
        result
    }

    /// Applies a binary primitive to two operands of the type `element`.
    pub fn binary(&mut self, function: Binary, a: NestValue, b: NestValue, element: Element) -> NestValue {
        if element == Element::Bool {
            return self.logic(function, a, b);
        }
        let result = match function {
            Binary::Add => self.add(a, b),
            Binary::Sub => self.sub(a, b),
            Binary::Mul => self.mul(a, b),
            Binary::Div if element.is_float() => self.combine(BinaryOp::Div, a, b),
            Binary::Div => self.quotient(a, b, element),
            Binary::Remainder if element.is_float() => self.float_remainder(a, b),
            Binary::Remainder => self.integer_remainder(a, b, element),
            Binary::Pow if element.is_float() => self.power(a, b),
            Binary::Pow => self.integer_power(a, b, element),
            Binary::MulHigh => self.combine(BinaryOp::MulHigh, a, b),
            Binary::ShiftRight => self.combine(BinaryOp::ShiftRight, a, b),
            Binary::Equal => return self.equal(a, b),
            Binary::Max => return self.ordering(BinaryOp::Max, a, b, element),
            Binary::Min => return self.ordering(BinaryOp::Min, a, b, element),
            Binary::Less => return self.ordering(BinaryOp::Less, a, b, element),
            Binary::LessOrEqual => return self.ordering(BinaryOp::LessOrEqual, a, b, element),
        };
        self.wrapped(result, element)
    }

    /// An extreme or a comparison, which depend on whether the operands have a sign.
    fn ordering(&mut self, operation: BinaryOp, a: NestValue, b: NestValue, element: Element) -> NestValue {
        let a = self.in_signed_order(a, element);
        let b = self.in_signed_order(b, element);
        let result = self.combine(operation, a, b);
        if operation.is_comparison() { result } else { self.in_signed_order(result, element) }
    }

    /// An extreme or a comparison of two masks.
    fn logic(&mut self, function: Binary, a: NestValue, b: NestValue) -> NestValue {
        let (operation, first) = match function {
            Binary::Max => (BinaryOp::Or, a),
            Binary::Min => (BinaryOp::And, a),
            Binary::Equal => (BinaryOp::Xor, self.map(UnaryOp::Not, a)),
            Binary::Less => (BinaryOp::And, self.map(UnaryOp::Not, a)),
            // This is LessOrEqual. The graph allows no arithmetic on bools.
            _ => (BinaryOp::Or, self.map(UnaryOp::Not, a)),
        };
        self.combine(operation, first, b)
    }

    /// An integer division. The divisors 0 and -1 can trap in C, so they never reach the division itself.
    fn quotient(&mut self, a: NestValue, b: NestValue, element: Element) -> NestValue {
        let operation = if element == Element::U64 { BinaryOp::DivUnsigned } else { BinaryOp::Div };
        if self.constant_of(b).is_some_and(|divisor| divisor > 0) {
            return self.combine(operation, a, b);
        }
        let mut is_special = self.with_integer(BinaryOp::Equal, b, 0);
        if element.is_signed_integer() {
            let negates = self.with_integer(BinaryOp::Equal, b, -1);
            is_special = self.combine(BinaryOp::Or, is_special, negates);
        }
        let one = self.number(1, element);
        let divisor = self.select(is_special, one, b);
        let quotient = self.combine(operation, a, divisor);
        // For both of those divisors, the graph's quotient is the product.
        let product = self.mul(a, b);
        self.select(is_special, product, quotient)
    }

    /// The remainder of a division toward zero. That of a division by 0 is 0.
    fn integer_remainder(&mut self, a: NestValue, b: NestValue, element: Element) -> NestValue {
        let quotient = self.quotient(a, b, element);
        let multiple = self.mul(quotient, b);
        let remainder = self.sub(a, multiple);
        let is_by_zero = self.with_integer(BinaryOp::Equal, b, 0);
        self.select(is_by_zero, b, remainder)
    }

    /// A power by repeated squaring. A negative exponent gives 0, unless the base is 1 or -1.
    ///
    /// Past an exponent of 63 only the powers of 0, 1 and -1 fit, so a larger one is replaced by 62 or 63.
    fn integer_power(&mut self, base: NestValue, exponent: NestValue, element: Element) -> NestValue {
        const BITS: u32 = 6;
        let parity = self.with_integer(BinaryOp::And, exponent, 1);
        let largest = self.with_integer(BinaryOp::Add, parity, (1 << BITS) - 2);
        let held = self.min(exponent, largest);
        let mut result = self.number(1, element);
        let mut factor = base;
        for bit in 0..BITS {
            if bit > 0 {
                factor = self.mul(factor, factor);
            }
            let product = self.mul(result, factor);
            let is_set = self.has_bit(held, 1 << bit);
            result = self.select(is_set, product, result);
        }
        let size = self.unary(Unary::Abs, base, element);
        let is_no_unit = self.with_integer(BinaryOp::NotEqual, size, 1);
        let is_negative = self.with_integer(BinaryOp::Less, exponent, 0);
        let is_fraction = self.combine(BinaryOp::And, is_no_unit, is_negative);
        let zero = self.number(0, element);
        self.select(is_fraction, zero, result)
    }

    /// The model fails if any lane of a total of [`Operation::AccumulateNan`] is a NaN.
    pub fn fail_if_nan(&mut self, total: NestValue) {
        let all_lanes = self.effect(Operation::Finish(BinaryOp::Add, total), ValueKind::Float);
        let is_nan = self.combine(BinaryOp::NotEqual, all_lanes, all_lanes);
        self.effect(Operation::FailIf(is_nan, Failure::NanInput), ValueKind::Mask);
    }

    /// An index that may count from the end, as an `Int` from 0. The model fails if it is out of range.
    pub fn checked(&mut self, index: NestValue, length: usize) -> NestValue {
        let length = length as i64;
        let is_below = self.with_integer(BinaryOp::Less, index, -length);
        let last = self.integer(length - 1, self.kind(index));
        let is_above = self.less(last, index);
        let is_outside = self.combine(BinaryOp::Or, is_below, is_above);
        self.effect(Operation::FailIf(is_outside, Failure::BadIndex), ValueKind::Mask);
        let index = self.convert(index, ValueKind::Int);
        let from_end = self.with_integer(BinaryOp::Add, index, length);
        let is_negative = self.with_integer(BinaryOp::Less, index, 0);
        self.select(is_negative, from_end, index)
    }
}
