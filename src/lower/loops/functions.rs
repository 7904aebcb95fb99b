//! The functions of floats that no machine has, from the operations that all have. None branches.
//!
//! Most reduce their argument to a short range, and take a polynomial there. They round by adding a number so large
//! that the sum has no bits left for a fraction, which also leaves the integer in the low bits of the float.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_PI, FRAC_PI_2, LN_2, LOG2_E};

use super::{BinaryOp, NestBuilder, NestValue, Operation, UnaryOp, ValueKind};

/// The bits of an f32 below its exponent.
pub(super) const FRACTION_BITS: i64 = 23;
/// Every float of at least this size is whole.
const WHOLE: f32 = (1 << FRACTION_BITS) as f32;
/// Adding this to a small float of either sign rounds it to an integer, since the sum lies from 2^23 to 2^24, where
/// floats are 1 apart. The sum's bits are this number's bits plus that integer.
pub(super) const ROUNDER: f32 = 1.5 * WHOLE;

/// An odd function that levels off at 1, as x P(x²) / Q(x²). The coefficients are minimax fits for the relative error.
pub(super) struct Saturating {
    /// From this argument on, the function is 1 in f32.
    limit: f32,
    numerator: &'static [f32],
    denominator: &'static [f32],
}

pub(super) const ERF: Saturating = Saturating {
    limit: 3.9,
    numerator: &[0.053_997_066, 7.448_731, 97.684_31, 1_376.225_7, 4_956.036, 29_484.674],
    denominator: &[1.0, 30.242_596, 389.713_53, 2_974.110_8, 13_102.196, 26_130.113],
};

pub(super) const TANH: Saturating = Saturating {
    limit: 9.0,
    numerator: &[0.017_172_977, 26.501_537, 4_495.029, 172_068.56, 1_285_914.5],
    denominator: &[1.0, 422.504_76, 33_275.594, 600_706.5, 1_285_914.5],
};

impl NestBuilder {
    /// A polynomial by Horner's rule. The coefficients start with the highest power's.
    pub(super) fn polynomial(&mut self, x: NestValue, coefficients: &[f32]) -> NestValue {
        let mut sum = match coefficients[0] {
            1.0 => self.add(x, coefficients[1]),
            first => self.multiply_add(x, first, coefficients[1]),
        };
        for &coefficient in &coefficients[2..] {
            sum = self.multiply_add(sum, x, coefficient);
        }
        sum
    }

    fn clamp(&mut self, x: NestValue, low: f32, high: f32) -> NestValue {
        let raised = self.max(x, low);
        self.min(raised, high)
    }

    /// `result`, or x if that is a NaN. RISC-V's minimum and maximum lose a NaN, which would hide a fault upstream.
    fn unless_nan(&mut self, x: NestValue, result: NestValue) -> NestValue {
        let is_number = self.equal(x, x);
        self.select(is_number, result, x)
    }

    /// The nearest whole number. Ties go to the even neighbour.
    pub(super) fn round(&mut self, x: NestValue) -> NestValue {
        let size = self.map(UnaryOp::Abs, x);
        let shifted = self.add(size, WHOLE);
        let rounded = self.sub(shifted, WHOLE);
        let has_fraction = self.less(size, WHOLE);
        let size = self.select(has_fraction, rounded, size);
        self.copy_sign(size, x)
    }

    /// `round(x) + zero`, held within the bounds, plus [`ROUNDER`]. The low bits of that float are the level, so a
    /// narrow store needs no conversion. `zero` is the zero point.
    pub fn raised_level(&mut self, x: NestValue, zero: NestValue, [low, high]: [f32; 2]) -> NestValue {
        // An even zero point can be added in the same step. An odd one would send ties the other way.
        let raised = match self.constant_of(zero).map(|bits| f32::from_bits(bits as u32)) {
            Some(even) if even % 2.0 == 0.0 => self.add(x, ROUNDER + even),
            _ => {
                let rounded = self.add(x, ROUNDER);
                self.add(rounded, zero)
            }
        };
        self.clamp(raised, ROUNDER + low, ROUNDER + high)
    }

    /// The level that [`Self::raised_level`] holds, as a float or an `Int`.
    pub fn level_of(&mut self, raised: NestValue, kind: ValueKind) -> NestValue {
        if kind == ValueKind::Float {
            return self.sub(raised, ROUNDER);
        }
        let bits = self.reinterpret(raised);
        self.with_integer(BinaryOp::Sub, bits, ROUNDER.to_bits().into())
    }

    pub(super) fn floor(&mut self, x: NestValue) -> NestValue {
        let nearest = self.round(x);
        let lower = self.sub(nearest, 1.0);
        let is_above = self.less(x, nearest);
        self.select(is_above, lower, nearest)
    }

    pub(super) fn ceil(&mut self, x: NestValue) -> NestValue {
        let negated = self.map(UnaryOp::Neg, x);
        let floor = self.floor(negated);
        self.map(UnaryOp::Neg, floor)
    }

    pub(super) fn truncate(&mut self, x: NestValue) -> NestValue {
        let size = self.map(UnaryOp::Abs, x);
        let floor = self.floor(size);
        self.copy_sign(floor, x)
    }

    /// e to the power of x. A result below 2^-125 is 0.
    pub(super) fn exp(&mut self, x: NestValue) -> NestValue {
        const OVERFLOWS: f32 = 89.0;
        let result = self.exp_up_to(x, OVERFLOWS);
        self.unless_nan(x, result)
    }

    /// e to the power of `min(x, highest)`, as 2^n e^r with x = n ln 2 + r. A NaN is lost.
    fn exp_up_to(&mut self, x: NestValue, highest: f32) -> NestValue {
        const UNDERFLOWS: f32 = -87.4;
        /// One less than the exponent's bias, so that the largest results have a scale. The polynomial is doubled.
        const BIAS: f32 = 126.0;
        /// The first part has few enough bits to multiply exactly.
        const LN_2_PARTS: [f32; 2] = [355.0 / 512.0, -2.121_944_4e-4];
        /// A polynomial for 2 e^r.
        const DOUBLED: [f32; 6] = [0.016_625_06, 0.083_780_22, 0.333_342_28, 0.999_984_6, 2.0, 2.0];

        let mut rest = self.clamp(x, UNDERFLOWS, highest);
        let shifted = self.multiply_add(rest, LOG2_E, ROUNDER + BIAS);
        let twos = self.sub(shifted, ROUNDER + BIAS);
        for part in LN_2_PARTS {
            rest = self.multiply_add(twos, -part, rest);
        }
        // The low bits of `shifted` are n + BIAS. Moved into the exponent's field, they make the float 2^(n - 1).
        let exponent = self.reinterpret(shifted);
        let scale = self.with_integer(BinaryOp::ShiftLeft, exponent, FRACTION_BITS);
        let scale = self.reinterpret(scale);
        let doubled = self.polynomial(rest, &DOUBLED);
        self.mul(doubled, scale)
    }

    pub(super) fn sigmoid(&mut self, x: NestValue) -> NestValue {
        /// The exponential of this still has a normal reciprocal.
        const HIGHEST: f32 = 87.0;
        let negated = self.mul(x, -1.0);
        let power = self.exp_up_to(negated, HIGHEST);
        let sum = self.add(power, 1.0);
        let result = self.map(UnaryOp::Reciprocal, sum);
        let result = self.min(result, 1.0);
        // Left at its least value, the result would show in a product with a huge x, as in Swish.
        let vanishes = self.less(HIGHEST, negated);
        let result = self.choose(vanishes, 0.0, result);
        self.unless_nan(x, result)
    }

    pub(super) fn saturating(&mut self, x: NestValue, function: &Saturating) -> NestValue {
        let square = self.mul(x, x);
        let square = self.min(square, function.limit * function.limit);
        let denominator = self.polynomial(square, function.denominator);
        let reciprocal = self.map(UnaryOp::Reciprocal, denominator);
        let numerator = self.polynomial(square, function.numerator);
        let ratio = self.mul(numerator, reciprocal);
        let result = self.mul(ratio, x);
        let result = self.clamp(result, -1.0, 1.0);
        self.unless_nan(x, result)
    }

    /// Splits a positive x into n and m, where x = 2^n m, n is whole, and m lies between √½ and √2.
    pub(super) fn split_exponent(&mut self, x: NestValue) -> (NestValue, NestValue) {
        // A subnormal has no exponent to read, so it is multiplied by 2^23 first, and n is corrected at the end.
        let enlarged = self.mul(x, WHOLE);
        let is_subnormal = self.less(x, f32::MIN_POSITIVE);
        let normal = self.select(is_subnormal, enlarged, x);

        let bits = self.reinterpret(normal);
        // Subtracting the bits of √½ leaves n in the exponent's field. Removing n from the exponent of x then leaves m.
        let centred = self.with_integer(BinaryOp::Sub, bits, FRAC_1_SQRT_2.to_bits().into());
        let twos = self.with_integer(BinaryOp::ShiftRight, centred, FRACTION_BITS);
        let exponent = self.with_integer(BinaryOp::ShiftLeft, twos, FRACTION_BITS);
        let rest = self.combine(BinaryOp::Sub, bits, exponent);
        let rest = self.reinterpret(rest);
        let twos = self.convert(twos, ValueKind::Float);
        let fewer_twos = self.sub(twos, FRACTION_BITS as f32);
        (self.select(is_subnormal, fewer_twos, twos), rest)
    }

    /// The natural logarithm, as n ln 2 + 2 atanh(s) with x = 2^n m and s = (m - 1) / (m + 1).
    pub(super) fn log(&mut self, x: NestValue) -> NestValue {
        /// The series of 2 atanh(s) / s, in s².
        const SERIES: [f32; 5] = [2.0 / 9.0, 2.0 / 7.0, 2.0 / 5.0, 2.0 / 3.0, 2.0];
        let (twos, rest) = self.split_exponent(x);
        let sum = self.add(rest, 1.0);
        let reciprocal = self.map(UnaryOp::Reciprocal, sum);
        let difference = self.sub(rest, 1.0);
        let ratio = self.mul(difference, reciprocal);
        let square = self.mul(ratio, ratio);
        let series = self.polynomial(square, &SERIES);
        let of_rest = self.mul(series, ratio);
        let mut result = self.multiply_add(twos, LN_2, of_rest);

        let is_finite = self.less(x, f32::INFINITY);
        result = self.select(is_finite, result, x);
        let is_zero = self.equal(x, 0.0);
        result = self.choose(is_zero, f32::NEG_INFINITY, result);
        let is_negative = self.less(x, 0.0);
        self.choose(is_negative, f32::NAN, result)
    }

    /// The sine of x plus some quarter turns. Past 4 million the turns cannot be counted, and the result is NaN.
    pub(super) fn sine(&mut self, x: NestValue, quarters: i64) -> NestValue {
        const LARGEST: f32 = WHOLE / 2.0;
        /// A quarter turn as the sum of three floats.
        const QUARTER_PARTS: [f32; 3] = [FRAC_PI_2, -4.371_139e-8, -1.715_124_5e-15];
        const SINE: [f32; 6] = [-1.0 / 39_916_800.0, 1.0 / 362_880.0, -1.0 / 5040.0, 1.0 / 120.0, -1.0 / 6.0, 1.0];
        const COSINE: [f32; 6] = [-1.0 / 3_628_800.0, 1.0 / 40_320.0, -1.0 / 720.0, 1.0 / 24.0, -0.5, 1.0];

        let shifted = self.multiply_add(x, FRAC_2_PI, ROUNDER);
        let turns = self.sub(shifted, ROUNDER);
        let mut rest = x;
        for part in QUARTER_PARTS {
            rest = self.fused_multiply_add(turns, -part, rest);
        }
        let square = self.mul(rest, rest);
        let sine = self.polynomial(square, &SINE);
        let sine = self.mul(sine, rest);
        let cosine = self.polynomial(square, &COSINE);

        // The low two bits count the quarter turns. After 0, 1, 2 and 3 of them, the sine is sin, cos, -sin and -cos of
        // the rest.
        let quadrant = self.reinterpret(shifted);
        let quadrant = self.with_integer(BinaryOp::Add, quadrant, quarters);
        let is_odd = self.has_bit(quadrant, 1);
        let size = self.select(is_odd, cosine, sine);
        let negated = self.map(UnaryOp::Neg, size);
        let is_lower = self.has_bit(quadrant, 2);
        let result = self.select(is_lower, negated, size);
        let size_of_x = self.map(UnaryOp::Abs, x);
        let is_too_large = self.less(LARGEST, size_of_x);
        self.choose(is_too_large, f32::NAN, result)
    }

    /// Whether an integer has the bit with the value `bit`.
    pub(super) fn has_bit(&mut self, integer: NestValue, bit: i64) -> NestValue {
        let masked = self.with_integer(BinaryOp::And, integer, bit);
        self.with_integer(BinaryOp::NotEqual, masked, 0)
    }

    /// The remainder with the sign of `a`. It is exact, unless the quotient is past 2^66. Then it is NaN.
    pub(super) fn float_remainder(&mut self, a: NestValue, b: NestValue) -> NestValue {
        /// Each round takes 22 bits off the quotient.
        const ROUNDS: usize = 3;
        let dividend = self.map(UnaryOp::Abs, a);
        let divisor = self.map(UnaryOp::Abs, b);
        let negated = self.map(UnaryOp::Neg, divisor);
        let mut rest = dividend;
        for _ in 0..ROUNDS {
            let quotient = self.combine(BinaryOp::Div, rest, divisor);
            let quotient = self.round(quotient);
            rest = self.fused_multiply_add(quotient, negated, rest);
        }
        // The quotients were rounded to nearest, so the rest may be negative.
        let wrapped = self.add(rest, divisor);
        let is_negative = self.less(rest, 0.0);
        rest = self.select(is_negative, wrapped, rest);
        let size = self.map(UnaryOp::Abs, rest);
        let is_reduced = self.less(size, divisor);
        rest = self.choose(is_reduced, rest, f32::NAN);
        let is_small = self.less(dividend, divisor);
        rest = self.select(is_small, dividend, rest);
        self.copy_sign(rest, a)
    }

    /// Whether a float is sure to have no fraction.
    pub(super) fn is_known_whole(&self, x: NestValue) -> bool {
        match self.statements[x].operation {
            Operation::Constant(bits) => f32::from_bits(bits as u32).fract() == 0.0,
            Operation::Map(UnaryOp::Convert, _) => true,
            Operation::Combine(BinaryOp::Add | BinaryOp::Sub | BinaryOp::Max | BinaryOp::Min, a, b) => {
                self.whole.contains(&x)
                    || (self.constant_of(b).is_some() && self.is_known_whole(a) && self.is_known_whole(b))
            }
            _ => self.whole.contains(&x),
        }
    }
}
