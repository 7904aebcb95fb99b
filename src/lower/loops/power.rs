//! A float to the power of a float, as `exp2(y log2(x))`.
//!
//! The steps carry more bits than a float has, so that a result which a float can hold, such as 10³, is exact.

use std::f32::consts::{LN_2, LOG2_E};

use super::functions::{FRACTION_BITS, ROUNDER};
use super::{BinaryOp, NestBuilder, NestValue, UnaryOp};

/// What rounding these two constants to floats lost.
const LN_2_REST: f32 = (std::f64::consts::LN_2 - LN_2 as f64) as f32;
const LOG2_E_REST: f32 = (std::f64::consts::LOG2_E - LOG2_E as f64) as f32;

/// A number as the sum of a float and a much smaller one.
#[derive(Clone, Copy)]
struct DoubleFloat {
    high: NestValue,
    low: NestValue,
}

impl NestBuilder {
    /// x to the power of `exponent`, with the special cases of C's `pow`.
    pub(super) fn power(&mut self, x: NestValue, exponent: NestValue) -> NestValue {
        let size = self.map(UnaryOp::Abs, x);
        let logarithm = self.precise_log2(size);
        let mut scaled = self.exact_product(logarithm.high, exponent);
        scaled.low = self.multiply_add(logarithm.low, exponent, scaled.low);
        let result = self.precise_exp2(scaled);
        let is_one = self.equal(size, 1.0);
        let result = self.choose(is_one, 1.0, result);

        // A negative x gives its sign to an odd power, and has no power with a fraction.
        let half = self.mul(exponent, 0.5);
        let is_even = self.is_whole(half);
        let is_whole = self.is_whole(exponent);
        let of_odd = self.copy_sign(result, x);
        let of_whole = self.select(is_even, result, of_odd);
        let is_negative = self.less(x, 0.0);
        let is_finite = self.less(size, f32::INFINITY);
        let has_no_root = self.combine(BinaryOp::And, is_negative, is_finite);
        let of_fraction = self.choose(has_no_root, f32::NAN, result);
        let result = self.select(is_whole, of_whole, of_fraction);
        let is_zeroth = self.equal(exponent, 0.0);
        self.choose(is_zeroth, 1.0, result)
    }

    fn is_whole(&mut self, x: NestValue) -> NestValue {
        let rounded = self.round(x);
        self.equal(rounded, x)
    }

    /// a b, with what rounding it lost.
    fn exact_product(&mut self, a: NestValue, b: NestValue) -> DoubleFloat {
        // A C compiler could fuse a plain product with a later sum, which would count the low part twice.
        let zero = self.value(0.0);
        let high = self.fused_multiply_add(a, b, zero);
        let negated = self.map(UnaryOp::Neg, high);
        DoubleFloat { high, low: self.fused_multiply_add(a, b, negated) }
    }

    /// A sum, with what rounding it lost. `larger` must be 0, or have at least the exponent of `smaller`.
    fn exact_sum(&mut self, larger: NestValue, smaller: NestValue) -> DoubleFloat {
        let high = self.add(larger, smaller);
        let lost = self.sub(larger, high);
        DoubleFloat { high, low: self.add(lost, smaller) }
    }

    /// The logarithm to base 2 of a number that is not negative.
    ///
    /// With x = 2^n m and s = (m - 1) / (m + 1), the natural logarithm of m is 2 atanh(s).
    fn precise_log2(&mut self, x: NestValue) -> DoubleFloat {
        /// The series of (atanh(s) - s) / s³, in s².
        const SERIES: [f32; 6] = [1.0 / 13.0, 1.0 / 11.0, 1.0 / 9.0, 1.0 / 7.0, 1.0 / 5.0, 1.0 / 3.0];
        let (twos, rest) = self.split_exponent(x);
        let sum = self.add(rest, 1.0);
        let reciprocal = self.map(UnaryOp::Reciprocal, sum);
        let difference = self.sub(rest, 1.0);
        let ratio = self.mul(difference, reciprocal);
        // The sum was rounded, so the division's remainder takes it as 2 plus the difference.
        let remainder = self.multiply_add(ratio, -2.0, difference);
        let negated = self.map(UnaryOp::Neg, ratio);
        let remainder = self.fused_multiply_add(negated, difference, remainder);
        let ratio_error = self.mul(remainder, reciprocal);

        let square = self.mul(ratio, ratio);
        let series = self.polynomial(square, &SERIES);
        // With s = ratio and e = ratio_error, atanh(s + e) - s is about s³ series + e (1 + s²).
        let tail = self.multiply_add(series, ratio, ratio_error);
        let tail = self.multiply_add(tail, square, ratio_error);

        // log2(m) = 2 log2(e) (ratio + tail). Only the first, large term needs an exact product.
        let factor = self.value(2.0 * LOG2_E);
        let first_term = self.exact_product(ratio, factor);
        let low = self.multiply_add(ratio, 2.0 * LOG2_E_REST, first_term.low);
        let low = self.fused_multiply_add(tail, factor, low);
        let of_rest = self.exact_sum(first_term.high, low);
        let whole = self.exact_sum(twos, of_rest.high);
        let low = self.add(whole.low, of_rest.low);

        let is_finite = self.less(x, f32::INFINITY);
        let high = self.select(is_finite, whole.high, x);
        let is_zero = self.equal(x, 0.0);
        DoubleFloat { high: self.choose(is_zero, f32::NEG_INFINITY, high), low }
    }

    /// 2 to the power of x, as 2^n e^t with n the whole number nearest to x.
    fn precise_exp2(&mut self, x: DoubleFloat) -> NestValue {
        /// From here on the result is infinite, or 0.
        const LARGEST: f32 = 160.0;
        /// The series of (exp(t) - 1 - t) / t².
        const SERIES: [f32; 7] = [1.0 / 40_320.0, 1.0 / 5040.0, 1.0 / 720.0, 1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5];
        let shifted = self.add(x.high, ROUNDER);
        let twos = self.sub(shifted, ROUNDER);
        let fraction = self.sub(x.high, twos);
        let factor = self.value(LN_2);
        let natural = self.exact_product(fraction, factor);
        let low = self.multiply_add(fraction, LN_2_REST, natural.low);
        let low = self.multiply_add(x.low, factor, low);

        // With t = natural.high, e^(t + low) is about 1 + t + t² series + low e^t. `rough` stands for that last e^t.
        let square = self.mul(natural.high, natural.high);
        let series = self.polynomial(natural.high, &SERIES);
        let one = self.value(1.0);
        let linear = self.exact_sum(one, natural.high);
        let rough = self.multiply_add(series, square, linear.high);
        let tail = self.multiply_add(low, rough, linear.low);
        let tail = self.fused_multiply_add(series, square, tail);
        let of_fraction = self.add(linear.high, tail);
        let result = self.times_power_of_two(of_fraction, shifted);

        let infinite = self.mul(x.high, f32::INFINITY);
        let is_negative = self.less(x.high, 0.0);
        let extreme = self.choose(is_negative, 0.0, infinite);
        let size = self.map(UnaryOp::Abs, x.high);
        let is_moderate = self.less(size, LARGEST);
        self.select(is_moderate, result, extreme)
    }

    /// x 2^n, where `shifted` is n plus [`ROUNDER`]. Two factors reach the subnormal results and the largest ones.
    fn times_power_of_two(&mut self, x: NestValue, shifted: NestValue) -> NestValue {
        const BIAS: i64 = f32::MAX_EXP as i64 - 1;
        let bits = self.reinterpret(shifted);
        // n is split into two halves. This is the sum of their exponents, each with its bias.
        let both_exponents = self.with_integer(BinaryOp::Sub, bits, i64::from(ROUNDER.to_bits()) - 2 * BIAS);
        let first = self.with_integer(BinaryOp::ShiftRight, both_exponents, 1);
        let second = self.combine(BinaryOp::Sub, both_exponents, first);
        let mut result = x;
        for exponent in [first, second] {
            let bits = self.with_integer(BinaryOp::ShiftLeft, exponent, FRACTION_BITS);
            let factor = self.reinterpret(bits);
            result = self.mul(result, factor);
        }
        result
    }
}
