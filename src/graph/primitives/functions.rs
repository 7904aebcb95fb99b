//! `exp`, `erf` and `tanh` in f32, with no branch or call, so that a loop over them vectorises.

use std::f32::consts::{FRAC_2_SQRT_PI, LOG2_E};

/// Evaluates a polynomial by Horner's rule. The coefficients start with the highest power's.
#[inline(always)]
fn polynomial<const N: usize>(x: f32, coefficients: [f32; N]) -> f32 {
    let mut sum = coefficients[0];
    for &coefficient in &coefficients[1..] {
        sum = sum * x + coefficient;
    }
    sum
}

/// Writes x as `twos * ln 2 + rest`, so that the result is `2^twos` times a short series in the small `rest`.
#[inline(always)]
pub(super) fn exp(x: f32) -> f32 {
    /// Past these, the result is 0 or infinite.
    const RANGE: (f32, f32) = (-104.0, 89.0);
    /// Adding this leaves a rounded integer in the low bits.
    const ROUNDER: f32 = (3 << 22) as f32;
    /// ln 2 in two parts, of which the first has few enough bits to multiply exactly.
    const LN_2: (f32, f32) = (355.0 / 512.0, -2.121_944_4e-4);
    const TAYLOR: [f32; 8] = [1.0 / 5040.0, 1.0 / 720.0, 1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0];

    let x = x.clamp(RANGE.0, RANGE.1);
    let shifted = x * LOG2_E + ROUNDER;
    let twos = shifted - ROUNDER;
    let rest = x - twos * LN_2.0 - twos * LN_2.1;
    let exponent = shifted.to_bits().wrapping_sub(ROUNDER.to_bits()) as i32;
    // Two factors reach the subnormal results and the largest ones, where one would not.
    let half = exponent >> 1;
    polynomial(rest, TAYLOR) * power_of_two(half) * power_of_two(exponent.wrapping_sub(half))
}

/// Builds the float from its exponent's bits, so the exponent must be that of a normal number.
#[inline(always)]
fn power_of_two(exponent: i32) -> f32 {
    f32::from_bits((exponent.wrapping_add(f32::MAX_EXP - 1) as u32) << (f32::MANTISSA_DIGITS - 1))
}

#[inline(always)]
pub(super) fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + exp(-x))
}

#[inline(always)]
pub(super) fn tanh(x: f32) -> f32 {
    /// Below this, the closed form cancels.
    const SMALL: f32 = 0.3;
    const TAYLOR: [f32; 5] = [62.0 / 2835.0, -17.0 / 315.0, 2.0 / 15.0, -1.0 / 3.0, 1.0];

    let near_zero = x * polynomial(x * x, TAYLOR);
    let elsewhere = (1.0 - 2.0 / (exp(2.0 * x.abs()) + 1.0)).copysign(x);
    if x.abs() < SMALL { near_zero } else { elsewhere }
}

#[inline(always)]
pub(super) fn erf(x: f32) -> f32 {
    /// Below this, the other form loses relative accuracy.
    const SMALL: f32 = 0.5;
    const TAYLOR: [f32; 6] = [-1.0 / 1320.0, 1.0 / 216.0, -1.0 / 42.0, 0.1, -1.0 / 3.0, 1.0];
    /// Formula 7.1.26 in Abramowitz and Stegun's Handbook of Mathematical Functions.
    const SLOPE: f32 = 0.327_591_1;
    const TAIL: [f32; 5] = [1.061_405_4, -1.453_152_1, 1.421_413_8, -0.284_496_72, 0.254_829_6];
    /// Past this square the tail is lost in the 1. Stopping there avoids subnormal numbers, which are slow.
    const LARGEST_SQUARE: f32 = 20.0;

    let near_zero = FRAC_2_SQRT_PI * x * polynomial(x * x, TAYLOR);
    let t = 1.0 / (1.0 + SLOPE * x.abs());
    let square = if x * x > LARGEST_SQUARE { LARGEST_SQUARE } else { x * x };
    let elsewhere = (1.0 - t * polynomial(t, TAIL) * exp(-square)).copysign(x);
    if x.abs() < SMALL { near_zero } else { elsewhere }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_function_is_within_a_few_units_in_the_last_place() {
        type Pair = (fn(f32) -> f32, fn(f64) -> f64);
        let pairs: [Pair; 3] = [(exp, f64::exp), (tanh, f64::tanh), (erf, libm::erf)];
        for (ours, exact) in pairs {
            for step in -87_000..88_000 {
                let x = step as f32 / 1000.0;
                let expected = exact(x.into());
                assert!((f64::from(ours(x)) - expected).abs() <= 1e-6 * expected.abs(), "{x}");
            }
            assert!(ours(f32::NAN).is_nan());
            for x in [f32::INFINITY, f32::NEG_INFINITY] {
                assert_eq!(f64::from(ours(x)), exact(x.into()));
            }
        }
    }
}
