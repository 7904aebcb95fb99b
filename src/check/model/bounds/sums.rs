//! The bounds of long sums and products, which code may take in any order.
//!
//! A sum's *slack* is the rounding error that it is allowed, as a share of the sum of its terms' absolute values. The
//! *size* of a number is its absolute value.

use super::interval::{EPSILON, IntervalBounds, UNKNOWN, magnitudes, map_pairs, rising, slack_of_products};
use crate::error::Result;
use crate::graph::{Binary, Node, Op, Reduction, Tensor, Unary};

/// The slack of a plain sum. Its terms may all be equal, as in a blank image, and their errors then all go the same
/// way. So part of this slack grows with the number of terms, and not with its root.
fn slack_of_sum(terms: usize) -> f64 {
    slack_of_products(terms) + EPSILON * terms as f64 / 4.0
}

/// The bounds of a Reduce or a Pool that sums, or of a CumSum.
pub(super) fn sum(node: &Node, x: &IntervalBounds) -> Result<IntervalBounds> {
    let terms = match &node.op {
        Op::Pool(_, window) => window.kernel.iter().product(),
        &Op::CumSum(axis) => node.ty.shape[axis],
        _ => x.low.count() / node.ty.count(),
    };
    rising(&node.op, &[&x.widened(slack_of_sum(terms))])
}

/// How the errors of a product's operand are taken to add up.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Errors {
    Worst,
    Independent,
}

/// An operand as the middle of each range, and the most that a number may be off that.
struct Centred {
    middle: Tensor,
    radius: Tensor,
}

impl Centred {
    /// `slack` adds a share of each number's size to its radius.
    fn new(x: &IntervalBounds, slack: f64) -> Self {
        let (middle, radius) = map_pairs(x.low.clone(), x.high.clone(), |low, high| {
            let (_, size) = magnitudes(low, high);
            ((low + high) / 2.0, (high - low) / 2.0 + slack * size)
        });
        Self { middle, radius }
    }
}

/// The most that the size of each number may be.
fn largest_sizes(x: &IntervalBounds) -> Tensor {
    x.mapped(magnitudes).high
}

/// The radius of a product of `a` by exact weights, if the errors that `a` has already are independent of each other.
///
/// They then add up like a random walk. `worst` is the radius if they all go the same way.
fn independent_radius(op: &Op, a: &IntervalBounds, sizes: &Tensor, slack: f64, worst: Tensor) -> Result<Tensor> {
    /// The errors of right code are far inside their radii. This factor is a margin on top of that.
    const SAFETY: f64 = 1.5;
    let (own, squares) = map_pairs(a.low.clone(), a.high.clone(), |low, high| {
        let (_, size) = magnitudes(low, high);
        (slack * size, (SAFETY * (high - low) / 2.0).powi(2))
    });
    let squared_weights = Op::Binary(Binary::Mul).apply(&[sizes, sizes])?;
    let inherited = Op::Unary(Unary::Sqrt).apply(&[&op.apply(&[&squares, &squared_weights])?])?;
    let likely = Op::Binary(Binary::Add).apply(&[&op.apply(&[&own, sizes])?, &inherited])?;
    Op::Binary(Binary::Min).apply(&[&worst, &likely])
}

/// The bounds of a MatMul or a Conv: the product of the middles, give or take that of the radii and the sizes.
///
/// If `b` is exact, `b_sizes` caches its absolute values from one call to the next.
pub(super) fn of_products(
    op: &Op,
    a: &IntervalBounds,
    b: &IntervalBounds,
    b_sizes: &mut Option<Tensor>,
    errors: Errors,
) -> Result<IntervalBounds> {
    let terms = op.terms(b.low.shape());
    let slack = if a.is_rounded() { slack_of_products(terms) } else { 0.0 };
    let product = if a.is_point && a.low.nonzeros().is_some() {
        // A listed matrix would be too large with its zeros, so the right operand takes the slack.
        let right = Centred::new(b, slack);
        let sizes = Op::Unary(Unary::Abs).apply(&[&a.low])?;
        Centred { middle: op.apply(&[&a.low, &right.middle])?, radius: op.apply(&[&sizes, &right.radius])? }
    } else if b.is_point {
        let left = Centred::new(a, slack);
        let sizes = match b_sizes {
            Some(sizes) => sizes,
            None => b_sizes.insert(Op::Unary(Unary::Abs).apply(&[&b.low])?),
        };
        let mut radius = op.apply(&[&left.radius, sizes])?;
        if errors == Errors::Independent && !a.is_point && a.is_rounded() {
            radius = independent_radius(op, a, sizes, slack, radius)?;
        }
        Centred { middle: op.apply(&[&left.middle, &b.low])?, radius }
    } else {
        // The slack is counted once, in the left operand.
        let left = Centred::new(a, slack);
        let right_slack = 0.0;
        let right = Centred::new(b, right_slack);
        let from_left = op.apply(&[&left.radius, &largest_sizes(b)])?;
        let from_right = op.apply(&[&largest_sizes(a), &right.radius])?;
        let radius = Op::Binary(Binary::Add).apply(&[&from_left, &from_right])?;
        Centred { middle: op.apply(&[&left.middle, &right.middle])?, radius }
    };
    let (low, high) = map_pairs(product.middle, product.radius, |middle, radius| {
        // The radius is at least the slack times the sum of the terms' sizes. If that sum may overflow an f32, so may a
        // partial sum in right code, and then any result is accepted.
        let sum_of_sizes = (radius / slack.max(EPSILON)) as f32;
        if sum_of_sizes.is_finite() { (middle - radius, middle + radius) } else { UNKNOWN }
    });
    Ok(IntervalBounds { terms, ..IntervalBounds::between(low, high) })
}

/// The bounds of the product of the elements along some axes, whose relative errors add up.
pub(super) fn product(x: &IntervalBounds, axes: &[usize]) -> Result<IntervalBounds> {
    /// With factors whose logarithms have less than this size in all, no order of multiplying overflows or underflows.
    const LARGEST_LOGARITHM: f64 = 80.0;
    /// Up to this sum of the factors' relative errors, twice the sum bounds the error of their product.
    const LARGEST_ERROR: f64 = 0.5;
    let total = |reduction, tensor: &Tensor| Op::Reduce(reduction, axes.to_vec()).apply(&[tensor]);
    let factors = Centred::new(x, EPSILON);
    let middles = total(Reduction::Product, &factors.middle)?;
    let (logarithms, errors) = map_pairs(factors.middle, factors.radius, |middle, radius| {
        if radius == 0.0 { (0.0, 0.0) } else { (libm::log(middle.abs()).abs(), radius / middle.abs()) }
    });
    let total_logarithms = total(Reduction::Sum, &logarithms)?;
    let total_errors = total(Reduction::Sum, &errors)?;
    let (_, product_errors) = map_pairs(total_logarithms, total_errors, |logarithm, error| {
        let is_safe = logarithm < LARGEST_LOGARITHM && error < LARGEST_ERROR;
        (logarithm, if is_safe { 2.0 * error } else { f64::NAN })
    });
    let (low, high) = map_pairs(middles, product_errors, |middle, error| {
        (middle - error * middle.abs(), middle + error * middle.abs())
    });
    Ok(IntervalBounds::between(low, high))
}
