//! [`IntervalBounds`], the range of each element of a tensor, with the operations that the rules for all primitives share.

use crate::error::{Result, bail};
use crate::graph::{Binary, Op, Tensor};
use crate::matrix::{Element, Real};

pub(super) const EPSILON: f64 = f32::EPSILON as f64;
const LARGEST_FLOAT: f64 = f32::MAX as f64;
/// Near the smallest normal float, rounding is no longer relative, and compiled code may give 0.
pub(super) const UNDERFLOW: f64 = 16.0 * f32::MIN_POSITIVE as f64;
/// The range of an element for which any value is right.
pub(super) const UNKNOWN: (f64, f64) = (f64::NAN, f64::NAN);
/// A constant with more elements than this is assumed to be weights, and to have fractions, without a look at it.
const LONGEST_INSPECTED: usize = 4096;

/// The range of each element of a tensor. A NaN at either end means that any value is right.
///
/// Floats keep their type, and so do integers that are all certain. Integers that are in doubt are held as f64.
#[derive(Clone)]
pub(in crate::check::model) struct IntervalBounds {
    pub(super) low: Tensor,
    pub(super) high: Tensor,
    /// Whether `low` and `high` are the same.
    pub(super) is_point: bool,
    /// Whether no element has a fraction, so that sums and products of small ones are exact.
    pub(super) is_whole: bool,
    /// How many terms the longest sum of products on the way to this tensor had. Code may start that sum from a number
    /// that the graph adds later, such as a bias, and that number then shares the sum's rounding errors.
    pub(super) terms: usize,
}

/// What a sum of products may be off by, as a share of the sum of their sizes.
///
/// Rounding errors add up like a random walk, so they grow with the root of the number of terms.
/// The two factors are tuned.
pub(super) fn slack_of_products(terms: usize) -> f64 {
    EPSILON * (4.0 + 1.5 * (terms as f64).sqrt())
}

/// The least and the greatest size of a number in a range.
pub(super) fn magnitudes(low: f64, high: f64) -> (f64, f64) {
    if low.is_nan() || high.is_nan() {
        return UNKNOWN;
    }
    (low.max(-high).max(0.0), high.max(-low))
}

/// Applies a primitive whose result never falls when an operand rises, to the low ends and to the high ends.
pub(super) fn rising(op: &Op, operands: &[&IntervalBounds]) -> Result<IntervalBounds> {
    let lows: Vec<&Tensor> = operands.iter().map(|operand| &operand.low).collect();
    let highs: Vec<&Tensor> = operands.iter().map(|operand| &operand.high).collect();
    let is_point = operands.iter().all(|operand| operand.is_point);
    let low = op.apply(&lows)?;
    let high = if is_point { low.clone() } else { op.apply(&highs)? };
    let is_whole = operands.iter().all(|operand| operand.is_whole);
    let terms = operands.iter().map(|operand| operand.terms).max().unwrap_or(0);
    Ok(IntervalBounds { low, high, is_point, is_whole, terms })
}

/// The least bounds that hold each of these tensors.
pub(super) fn hull(tensors: &[Tensor]) -> Result<IntervalBounds> {
    let mut bounds = IntervalBounds::between(tensors[0].clone(), tensors[0].clone());
    for tensor in &tensors[1..] {
        bounds.low = Op::Binary(Binary::Min).apply(&[&bounds.low, tensor])?;
        bounds.high = Op::Binary(Binary::Max).apply(&[&bounds.high, tensor])?;
    }
    Ok(IntervalBounds { is_point: tensors.len() == 1, ..bounds })
}

/// Changes two float tensors of one type together, an element of each at a time. They are computed as f64s.
pub(super) fn map_pairs(
    mut first: Tensor,
    mut second: Tensor,
    change: impl Fn(f64, f64) -> (f64, f64),
) -> (Tensor, Tensor) {
    fn in_place<T: Real>(first: &mut [T], second: &mut [T], change: impl Fn(f64, f64) -> (f64, f64)) {
        for (a, b) in first.iter_mut().zip(second) {
            let (new_a, new_b) = change((*a).into(), (*b).into());
            *a = T::from_f64(new_a);
            *b = T::from_f64(new_b);
        }
    }
    match first.element() {
        Element::F32 => in_place::<f32>(first.values_mut(), second.values_mut(), change),
        _ => in_place::<f64>(first.values_mut(), second.values_mut(), change),
    }
    (first, second)
}

impl IntervalBounds {
    pub(super) fn between(low: Tensor, high: Tensor) -> Self {
        Self { low, high, is_point: false, is_whole: false, terms: 0 }
    }

    /// The bounds of a tensor that is known exactly.
    pub(super) fn point(tensor: Tensor) -> Self {
        let has_no_fraction = || tensor.reals().iter().all(|number| number.fract() == 0.0);
        let is_whole = !tensor.element().is_float() || (tensor.count() <= LONGEST_INSPECTED && has_no_fraction());
        Self { low: tensor.clone(), high: tensor, is_point: true, is_whole, terms: 0 }
    }

    /// Both ends, or one if they are the same.
    pub(super) fn ends(&self) -> Vec<&Tensor> {
        if self.is_point { vec![&self.low] } else { vec![&self.low, &self.high] }
    }

    /// Whether right code rounds when it computes with this tensor. Integers are exact, even those held here as f64.
    pub(super) fn is_rounded(&self) -> bool {
        self.low.element() == Element::F32
    }

    /// The bounds held as floats, which the rules compute with. Certain integers become f64s.
    pub(super) fn as_reals(&self) -> Self {
        if self.low.element().is_float() {
            return self.clone();
        }
        let tensor = self.low.cast(Element::F64);
        Self { low: tensor.clone(), high: tensor, ..*self }
    }

    /// Drops the fractions. A number that `element` cannot hold may become anything.
    pub(super) fn as_integers(&self, element: Element) -> Self {
        if !self.low.element().is_float() {
            return self.clone();
        }
        let (least, greatest) = element.range();
        let unknown = if element == Element::Bool { (0.0, 1.0) } else { UNKNOWN };
        let wide = Self::between(self.low.cast(Element::F64), self.high.cast(Element::F64));
        let whole = wide.mapped(|low, high| match (low.trunc(), high.trunc()) {
            (low, high) if least <= low && high <= greatest => (low, high),
            _ => unknown,
        });
        let lows = whole.low.values::<f64>();
        if lows == whole.high.values::<f64>() {
            return Self::point(Tensor::from_reals(element, whole.low.shape(), lows));
        }
        Self { is_whole: true, ..whole }
    }

    /// Changes the two ends of each element of bounds that are held as floats.
    pub(super) fn mapped(&self, change: impl Fn(f64, f64) -> (f64, f64)) -> Self {
        let (low, high) = map_pairs(self.low.clone(), self.high.clone(), change);
        Self { terms: self.terms, ..Self::between(low, high) }
    }

    /// Moves each end outwards by a share of its size.
    pub(super) fn widened(&self, share: f64) -> Self {
        self.widened_with_margin(share, 0.0)
    }

    /// Moves each end outwards by a share of its size, and by the absolute amount `margin`.
    pub(super) fn widened_with_margin(&self, share: f64, margin: f64) -> Self {
        if !self.is_rounded() {
            return self.clone();
        }
        self.mapped(|low, high| {
            // A number that overflowed here may stay finite in another order of operations.
            let low = if low == f64::INFINITY { LARGEST_FLOAT } else { low };
            let high = if high == f64::NEG_INFINITY { -LARGEST_FLOAT } else { high };
            (low - share * low.abs() - margin, high + share * high.abs() + margin)
        })
    }

    /// Keeps these entries of an axis.
    pub fn picked(&self, axis: usize, entries: &Tensor) -> Result<Self> {
        let low = Op::Gather(axis).apply(&[&self.low, entries])?;
        let high = Op::Gather(axis).apply(&[&self.high, entries])?;
        Ok(Self { low, high, ..*self })
    }

    /// The two ends of each element, in row-major order.
    pub fn ranges(&self) -> impl Iterator<Item = (f64, f64)> {
        self.low.reals().into_iter().zip(self.high.reals())
    }

    /// Fails at the first element that is outside its range. Returns the largest error, as a share of the largest number.
    pub fn require(&self, found: &Tensor) -> Result<f64> {
        // Certain integers are compared as integers, since an f64 cannot hold all of them.
        if self.is_point && !found.element().is_float() && *found != self.low {
            for (index, (found, right)) in found.integers().into_iter().zip(self.low.integers()).enumerate() {
                if found != right {
                    bail!("the code gives {found} for element {index}, and the source {right}");
                }
            }
        }
        let mut largest_error = 0.0_f64;
        let mut largest_number = UNDERFLOW;
        for (index, ((low, high), number)) in self.ranges().zip(found.reals()).enumerate() {
            let middle = (low + high) / 2.0;
            let is_unknown = low.is_nan() || high.is_nan();
            if !is_unknown && !(low - UNDERFLOW..=high + UNDERFLOW).contains(&number) {
                bail!("the code gives {} for element {index}, and the source {}", number as f32, middle as f32);
            }
            if !middle.is_finite() {
                continue;
            }
            // Where a rounding may go either way, neither way is an error.
            if low < number && number < high {
                largest_error = largest_error.max((number - middle).abs());
            }
            largest_number = largest_number.max(low.abs()).max(high.abs());
        }
        Ok(largest_error / largest_number)
    }
}
