//! The bounds of the primitives that work on each element on its own.
//!
//! Each computes the range of its exact result, and widens that by a *slack*: the error that right code may have, as a
//! share of the result's size.

use super::interval::{EPSILON, IntervalBounds, UNDERFLOW, UNKNOWN, hull, magnitudes, rising, slack_of_products};
use crate::error::Result;
use crate::graph::{Binary, Op, Tensor, Unary};
use crate::matrix::Element;

/// A sum or a product rounds once, and may be regrouped with its neighbours.
const ARITHMETIC_SLACK: f64 = 2.0 * EPSILON;
/// A quotient may be a product by a reciprocal that was itself approximated.
const QUOTIENT_SLACK: f64 = 4.0 * EPSILON;
/// The evaluator and the code each approximate a function such as exp to a few bits in the last place.
const FUNCTION_SLACK: f64 = 16.0 * EPSILON;
/// A power is computed as exp(y ln x). The rounding error of y ln x becomes the power's relative error, and y ln x is
/// up to 89 before an f32 overflows.
const POWER_SLACK: f64 = 256.0 * EPSILON;
/// Every whole number below this is a float.
const EXACTLY_HELD: f64 = (1 << f32::MANTISSA_DIGITS) as f64;
/// Compiled code cannot reduce a larger angle to one turn, so any sine or cosine of it is accepted.
const LARGEST_ANGLE: f64 = 4e6;

pub(super) fn unary(function: Unary, x: &IntervalBounds) -> Result<IntervalBounds> {
    let op = Op::Unary(function);
    Ok(match function {
        Unary::Neg => negated(x),
        Unary::Abs => IntervalBounds { is_point: x.is_point, is_whole: x.is_whole, ..x.mapped(magnitudes) },
        Unary::Floor | Unary::Ceil | Unary::Round => IntervalBounds { is_whole: true, ..rising(&op, &[x])? },
        Unary::Sin => x.mapped(|low, high| sinusoid_range(libm::sin, low, high)),
        Unary::Cos => x.mapped(|low, high| sinusoid_range(libm::cos, low, high)),
        Unary::Sqrt | Unary::Erf | Unary::Tanh => rising(&op, &[x])?.widened(FUNCTION_SLACK),
        Unary::Log => rising(&op, &[x])?.widened_with_margin(FUNCTION_SLACK, EPSILON),
        Unary::Exp | Unary::Sigmoid => {
            never_negative(&rising(&op, &[x])?.widened_with_margin(FUNCTION_SLACK, UNDERFLOW))
        }
    })
}

pub(super) fn binary(function: Binary, a: &IntervalBounds, b: &IntervalBounds) -> Result<IntervalBounds> {
    match function {
        Binary::Add => add(a, b),
        Binary::Sub => add(a, &negated(b)),
        Binary::Mul => multiply(a, b),
        Binary::Div => divide(a, b),
        Binary::Remainder => remainder(a, b),
        Binary::Pow => power(a, b),
        Binary::MulHigh | Binary::ShiftRight => fixed_point(function, a, b),
        Binary::Max | Binary::Min => rising(&Op::Binary(function), &[a, b]),
        Binary::Equal => {
            compare(a, b, |low, high| Truth { must: low == 0.0 && high == 0.0, may: holds_zero(low, high) })
        }
        Binary::Less => compare(a, b, |low, high| Truth { must: high < 0.0, may: low < 0.0 }),
        Binary::LessOrEqual => compare(a, b, |low, high| Truth { must: high <= 0.0, may: low <= 0.0 }),
    }
}

/// Where the condition is in doubt, the result may be either operand.
pub(super) fn select(condition: &IntervalBounds, a: &IntervalBounds, b: &IntervalBounds) -> Result<IntervalBounds> {
    let mut ends = Vec::new();
    for truths in condition.ends() {
        let truths = truths.cast(Element::Bool);
        ends.push(Op::Select.apply(&[&truths, &a.low, &b.low])?);
        if !(a.is_point && b.is_point) {
            ends.push(Op::Select.apply(&[&truths, &a.high, &b.high])?);
        }
    }
    Ok(IntervalBounds { is_whole: a.is_whole && b.is_whole, ..hull(&ends)? })
}

/// The bounds of a Cast. For an integer type, the caller drops the fractions.
pub(super) fn cast(x: &IntervalBounds, element: Element) -> Result<IntervalBounds> {
    match element {
        Element::Bool => {
            Ok(truths(x, |low, high| Truth { must: low > 0.0 || high < 0.0, may: low != 0.0 || high != 0.0 }))
        }
        Element::F32 | Element::F64 => rising(&Op::Cast(element), &[x]),
        _ => Ok(x.clone()),
    }
}

fn negated(x: &IntervalBounds) -> IntervalBounds {
    IntervalBounds { is_point: x.is_point, is_whole: x.is_whole, ..x.mapped(|low, high| (-high, -low)) }
}

fn never_negative(x: &IntervalBounds) -> IntervalBounds {
    x.mapped(|low, high| (if low < 0.0 { 0.0 } else { low }, high))
}

/// The range of a sine or a cosine, neither of which changes faster than its angle.
fn sinusoid_range(function: fn(f64) -> f64, low: f64, high: f64) -> (f64, f64) {
    let (_, size) = magnitudes(low, high);
    if size > LARGEST_ANGLE {
        return UNKNOWN;
    }
    let middle = function((low + high) / 2.0);
    let radius = (high - low) / 2.0 + FUNCTION_SLACK * size.min(1.0).max(middle.abs()) + EPSILON * size;
    (middle - radius, middle + radius)
}

/// Whether an f32 holds every whole number within these bounds.
fn is_exactly_held(x: &IntervalBounds) -> bool {
    // The test is negated so that NaN, an unknown range, passes it.
    x.ranges().all(|(low, high)| !(low <= -EXACTLY_HELD || high >= EXACTLY_HELD))
}

fn add(a: &IntervalBounds, b: &IntervalBounds) -> Result<IntervalBounds> {
    let op = Op::Binary(Binary::Add);
    if a.is_whole && b.is_whole {
        let sum = rising(&op, &[a, b])?;
        if is_exactly_held(&sum) {
            return Ok(sum);
        }
    }
    // A bias or a residual may be where a product's sum starts, and is then rounded with every term.
    let terms = a.terms.max(b.terms);
    let widened = |addend: &IntervalBounds| {
        let slack = if addend.terms == terms { ARITHMETIC_SLACK } else { slack_of_products(terms) };
        addend.widened(slack)
    };
    rising(&op, &[&widened(a), &widened(b)])
}

/// Applies `function` to every pair from `a` and `b`, and returns bounds that hold all the results. The caller lists
/// the values, usually the two ends, at which the function can take its extremes.
fn at_corners(function: Binary, a: &[&Tensor], b: &[&Tensor]) -> Result<IntervalBounds> {
    let mut corners = Vec::new();
    for a in a {
        for b in b {
            corners.push(Op::Binary(function).apply(&[a, b])?);
        }
    }
    hull(&corners)
}

/// The bounds of a function that takes only i32s, and is exact.
fn fixed_point(function: Binary, a: &IntervalBounds, b: &IntervalBounds) -> Result<IntervalBounds> {
    let [a_low, a_high, b_low, b_high] = [&a.low, &a.high, &b.low, &b.high].map(|end| end.cast(Element::I32));
    let corners = at_corners(function, &[&a_low, &a_high], &[&b_low, &b_high])?;
    // An i32 cannot say that it is unknown, so that is added afterwards.
    let sum = rising(&Op::Binary(Binary::Add), &[a, b])?;
    let unknowns = sum.mapped(|low, high| if low.is_nan() || high.is_nan() { UNKNOWN } else { (0.0, 0.0) });
    let reals = rising(&Op::Cast(unknowns.low.element()), &[&corners])?;
    Ok(IntervalBounds { is_whole: true, ..rising(&Op::Binary(Binary::Add), &[&reals, &unknowns])? })
}

fn multiply(a: &IntervalBounds, b: &IntervalBounds) -> Result<IntervalBounds> {
    let product = IntervalBounds { terms: a.terms.max(b.terms), ..at_corners(Binary::Mul, &a.ends(), &b.ends())? };
    if a.is_whole && b.is_whole && is_exactly_held(&product) {
        return Ok(IntervalBounds { is_whole: true, ..product });
    }
    Ok(product.widened(ARITHMETIC_SLACK))
}

fn divide(a: &IntervalBounds, b: &IntervalBounds) -> Result<IntervalBounds> {
    let away_from_zero = b.mapped(|low, high| if holds_zero(low, high) { UNKNOWN } else { (low, high) });
    let divisor = IntervalBounds { is_point: b.is_point, ..away_from_zero };
    let quotient = IntervalBounds { terms: a.terms, ..at_corners(Binary::Div, &a.ends(), &divisor.ends())? };
    Ok(quotient.widened(QUOTIENT_SLACK))
}

/// Unless both operands are exact floats, the bounds are those of `a - trunc(a / b) * b`.
fn remainder(a: &IntervalBounds, b: &IntervalBounds) -> Result<IntervalBounds> {
    if a.is_point && b.is_point && a.is_rounded() {
        return rising(&Op::Binary(Binary::Remainder), &[a, b]);
    }
    let quotient = divide(a, b)?.mapped(|low, high| (low.trunc(), high.trunc()));
    add(a, &negated(&multiply(&quotient, b)?))
}

fn power(base: &IntervalBounds, exponent: &IntervalBounds) -> Result<IntervalBounds> {
    // An even power has its least value between the ends, if they lie on both sides of 0.
    let nearest_zero = base.mapped(|low, high| (if holds_zero(low, high) { 0.0 } else { low }, high)).low;
    let mut bases = base.ends();
    if !base.is_point {
        bases.push(&nearest_zero);
    }
    Ok(at_corners(Binary::Pow, &bases, &exponent.ends())?.widened(POWER_SLACK))
}

/// The bounds of a comparison. `test` takes the range of `a - b`.
fn compare(a: &IntervalBounds, b: &IntervalBounds, test: impl Fn(f64, f64) -> Truth) -> Result<IntervalBounds> {
    let difference = rising(&Op::Binary(Binary::Add), &[a, &negated(b)])?;
    Ok(truths(&difference, test))
}

/// Whether a condition holds for every number in a range, and whether it holds for any.
struct Truth {
    must: bool,
    may: bool,
}

fn holds_zero(low: f64, high: f64) -> bool {
    low <= 0.0 && 0.0 <= high
}

/// The bounds of a condition on each element, as 0 for false and 1 for true.
fn truths(x: &IntervalBounds, test: impl Fn(f64, f64) -> Truth) -> IntervalBounds {
    x.mapped(|low, high| {
        let truth = if low.is_nan() || high.is_nan() { Truth { must: false, may: true } } else { test(low, high) };
        (f64::from(truth.must), f64::from(truth.may))
    })
}
