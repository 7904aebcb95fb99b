//! The bounds of long sums and products, which code may take in any order.

use super::elementwise::magnitudes;
use super::{Bounds, EPSILON, rising};
use crate::error::Result;
use crate::graph::{Binary, Node, Op, Reduction, Tensor, Unary};

/// What a sum of products may be off by, as a share of the sum of their sizes. Its errors add up like a random walk.
pub(super) fn slack_of_products(terms: usize) -> f64 {
    EPSILON * (4.0 + 1.5 * (terms as f64).sqrt())
}

/// The terms of a plain sum may all be equal, as in a blank image, and their errors then all go the same way.
fn slack_of_sum(terms: usize) -> f64 {
    slack_of_products(terms) + EPSILON * terms as f64 / 4.0
}

pub(super) fn sum(node: &Node, x: &Bounds) -> Result<Bounds> {
    let terms = match &node.op {
        Op::Pool(_, window) => window.kernel.iter().product(),
        &Op::CumSum(axis) => node.ty.shape[axis],
        _ => x.low.count() / node.ty.count(),
    };
    rising(&node.op, &[&x.widened(slack_of_sum(terms), 0.0)])
}

/// An operand as the middle of each range, the most that a number may be off that, and the most that its size may be.
struct Centred {
    middle: Tensor,
    radius: Tensor,
    size: Tensor,
}

impl Centred {
    /// `slack` adds a share of each size to the radius.
    fn new(x: &Bounds, slack: f64) -> Self {
        let pair = x.mapped(|low, high| ((low + high) / 2.0, (high - low) / 2.0 + slack * magnitudes(low, high).1));
        Self { middle: pair.low, radius: pair.high, size: x.mapped(magnitudes).high }
    }
}

/// A MatMul or a Conv.
pub(super) fn of_products(op: &Op, a: &Bounds, b: &Bounds) -> Result<Bounds> {
    let terms = op.terms(b.low.shape());
    let slack = if a.is_rounded() { slack_of_products(terms) } else { 0.0 };
    let left = Centred::new(a, slack);
    let (middle, radius) = if b.is_point {
        let sizes = Op::Unary(Unary::Abs).apply(&[&b.low])?;
        (op.apply(&[&left.middle, &b.low])?, op.apply(&[&left.radius, &sizes])?)
    } else {
        let right = Centred::new(b, 0.0);
        let radii = [op.apply(&[&left.radius, &right.size])?, op.apply(&[&left.size, &right.radius])?];
        (op.apply(&[&left.middle, &right.middle])?, Op::Binary(Binary::Add).apply(&[&radii[0], &radii[1]])?)
    };
    // Where the sizes overflow, a sum on the way may too, and then no result is wrong.
    let around = |middle: f64, radius: f64| match (radius / slack.max(EPSILON)) as f32 {
        size if size.is_finite() => (middle - radius, middle + radius),
        _ => (f64::NAN, f64::NAN),
    };
    Ok(Bounds { terms, ..Bounds::between(middle, radius).mapped(around) })
}

/// The product of the elements along some axes.
pub(super) fn product(x: &Bounds, axes: &[usize]) -> Result<Bounds> {
    /// With factors whose logarithms have less than this size in all, no order of multiplying overflows or underflows.
    const LARGEST_LOGARITHM: f64 = 80.0;
    /// Up to this sum of the factors' relative errors, twice the sum bounds the error of their product.
    const LARGEST_ERROR: f64 = 0.5;
    let total = |reduction, tensor: &Tensor| Op::Reduce(reduction, axes.to_vec()).apply(&[tensor]);
    let factors = Centred::new(x, EPSILON);
    let risks = Bounds::between(factors.middle.clone(), factors.radius).mapped(|middle, radius| match radius {
        0.0 => (0.0, 0.0),
        _ => (libm::log(middle.abs()).abs(), radius / middle.abs()),
    });
    let risks = Bounds::between(total(Reduction::Sum, &risks.low)?, total(Reduction::Sum, &risks.high)?);
    let errors = risks.mapped(|logarithm, error| {
        let is_safe = logarithm < LARGEST_LOGARITHM && error < LARGEST_ERROR;
        (0.0, if is_safe { 2.0 * error } else { f64::NAN })
    });
    let middle = total(Reduction::Product, &factors.middle)?;
    Ok(Bounds::between(middle, errors.high)
        .mapped(|middle, error| (middle - error * middle.abs(), middle + error * middle.abs())))
}
