//! The circular and hyperbolic functions that are no primitives, in forms that do not cancel near zero.
//!
//! To *cancel* is to subtract nearly equal floats, which loses most of their digits.

use std::f64::consts::{FRAC_PI_2, LN_2};

use crate::error::Result;
use crate::graph::{Builder, Unary, Value};
use crate::matrix::Element;

pub fn tan(builder: &Builder, x: &Value) -> Result<Value> {
    builder.div(&builder.unary(Unary::Sin, x)?, &builder.unary(Unary::Cos, x)?)
}

/// `h + 1 / (4 h)`, where `h = exp(|x|) / 2`. It finds `h` by squaring `exp(|x| / 2)`, since `exp(x)` leaves the range
/// of floats before the result does.
pub fn cosh(builder: &Builder, x: &Value) -> Result<Value> {
    let root = builder.unary(Unary::Exp, &builder.mul(&builder.unary(Unary::Abs, x)?, 0.5)?)?;
    let half_power = builder.mul(&builder.mul(&root, 0.5)?, &root)?;
    builder.add(&half_power, &builder.div(0.25, &half_power)?)
}

pub fn sinh(builder: &Builder, x: &Value) -> Result<Value> {
    builder.mul(&builder.unary(Unary::Tanh, x)?, &cosh(builder, x)?)
}

/// Extends a `function` of the numbers that are not negative to an odd function.
fn odd(builder: &Builder, x: &Value, function: impl Fn(&Value) -> Result<Value>) -> Result<Value> {
    let size = function(&builder.unary(Unary::Abs, x)?)?;
    builder.select(&builder.less(x, 0.0)?, &builder.unary(Unary::Neg, &size)?, &size)
}

/// `sqrt(1 + x²)`
fn hypotenuse(builder: &Builder, x: &Value) -> Result<Value> {
    builder.unary(Unary::Sqrt, &builder.add(&builder.mul(x, x)?, 1.0)?)
}

/// The tangent of half the angle whose tangent is `x`.
fn half_angle(builder: &Builder, x: &Value) -> Result<Value> {
    builder.div(x, &builder.add(&hypotenuse(builder, x)?, 1.0)?)
}

/// Brings the angle below 45°, halves it twice, and takes the Taylor series there.
pub fn atan(builder: &Builder, x: &Value) -> Result<Value> {
    // The tangent of a quarter of the angle is below 0.2, where this many terms of the series reach the last bit.
    let terms = if x.element() == Element::F64 { 11 } else { 5 };
    odd(builder, x, |x| {
        // Above 1, `atan(x) = π/2 - atan(1 / x)`.
        let at_most_one = builder.min(x, &builder.div(1.0, x)?)?;
        let small = half_angle(builder, &half_angle(builder, &at_most_one)?)?;
        let square = builder.mul(&small, &small)?;
        // Horner's rule for `4 (1 - s²/3 + s⁴/5 - ...)`, where s is `small`. The 4 undoes the two halvings.
        let mut series = builder.scalar(x.element(), 0.0);
        for term in (0..terms).rev() {
            series = builder.sub(4.0 / f64::from(2 * term + 1), &builder.mul(&series, &square)?)?;
        }
        let angle = builder.mul(&series, &small)?;
        builder.select(&builder.less(1.0, x)?, &builder.sub(FRAC_PI_2, &angle)?, &angle)
    })
}

pub fn asin(builder: &Builder, x: &Value) -> Result<Value> {
    let squared_cosine = builder.mul(&builder.sub(1.0, x)?, &builder.add(x, 1.0)?)?;
    let cosine = builder.unary(Unary::Sqrt, &squared_cosine)?;
    atan(builder, &builder.div(x, &cosine)?)
}

pub fn acos(builder: &Builder, x: &Value) -> Result<Value> {
    let ratio = builder.div(&builder.sub(1.0, x)?, &builder.add(x, 1.0)?)?;
    let tangent_of_half = builder.unary(Unary::Sqrt, &ratio)?;
    builder.mul(&atan(builder, &tangent_of_half)?, 2.0)
}

/// `exp(x) - 1`. Near 0 the difference would cancel, so a series takes over.
pub fn exp_less_one(builder: &Builder, x: &Value) -> Result<Value> {
    const SMALL: f64 = 1.0 / 16.0;
    let terms = if x.element() == Element::F64 { 9 } else { 4 };
    // The series is `x + x²/2! + x³/3! + ...`, by Horner's rule.
    let coefficient = |power: u32| 1.0 / f64::from((1..=power).product::<u32>());
    let mut series = builder.mul(x, coefficient(terms))?;
    for power in (1..terms).rev() {
        series = builder.mul(&builder.add(&series, coefficient(power))?, x)?;
    }
    let difference = builder.sub(&builder.unary(Unary::Exp, x)?, 1.0)?;
    let is_small = builder.less(&builder.unary(Unary::Abs, x)?, SMALL)?;
    builder.select(&is_small, &series, &difference)
}

/// `log(1 + x)`. Rounding the sum loses the low bits of a small `x`. Below 1, the factor `x / (sum - 1)` makes up for
/// that, and where the sum is exactly 1 the result is `x`.
pub fn log_of_one_plus(builder: &Builder, x: &Value) -> Result<Value> {
    let sum = builder.add(x, 1.0)?;
    let log = builder.unary(Unary::Log, &sum)?;
    let mended = builder.mul(&log, &builder.div(x, &builder.sub(&sum, 1.0)?)?)?;
    let small = builder.select(&builder.equal(&sum, 1.0)?, x, &mended)?;
    builder.select(&builder.less(x, 1.0)?, &small, &log)
}

/// `moderate`, or `log(2 x)` where `x` is large. There, that logarithm equals both asinh and acosh to the last bit.
fn unless_large(builder: &Builder, x: &Value, moderate: &Value) -> Result<Value> {
    const LARGE: f64 = 1e9;
    let of_large = builder.add(&builder.unary(Unary::Log, &builder.max(x, LARGE)?)?, LN_2)?;
    builder.select(&builder.less(LARGE, x)?, &of_large, moderate)
}

/// `log(x + sqrt(1 + x²))`, as the logarithm of 1 plus a number that is small when x is.
pub fn asinh(builder: &Builder, x: &Value) -> Result<Value> {
    odd(builder, x, |x| {
        let inverse = builder.div(1.0, x)?;
        // This is `sqrt(1 + x²) - 1`, with no square that a large x overflows.
        let excess = builder.div(x, &builder.add(&inverse, &hypotenuse(builder, &inverse)?)?)?;
        unless_large(builder, x, &log_of_one_plus(builder, &builder.add(x, &excess)?)?)
    })
}

/// `log(x + sqrt(x² - 1))`, as the logarithm of 1 plus a number that is small when x is near 1.
pub fn acosh(builder: &Builder, x: &Value) -> Result<Value> {
    let below = builder.sub(x, 1.0)?;
    let above = builder.add(x, 1.0)?;
    let root = builder.mul(&builder.unary(Unary::Sqrt, &below)?, &builder.unary(Unary::Sqrt, &above)?)?;
    unless_large(builder, x, &log_of_one_plus(builder, &builder.add(&below, &root)?)?)
}

/// `log((1 + x) / (1 - x)) / 2`
pub fn atanh(builder: &Builder, x: &Value) -> Result<Value> {
    odd(builder, x, |x| {
        let excess = builder.div(&builder.mul(x, 2.0)?, &builder.sub(1.0, x)?)?;
        builder.mul(&log_of_one_plus(builder, &excess)?, 0.5)
    })
}
