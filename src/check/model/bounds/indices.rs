//! The bounds of the primitives that take or give indices.

use super::elementwise::{binary, select, unary};
use super::interval::{IntervalBounds, hull, map_pairs, rising};
use crate::error::Result;
use crate::graph::{Binary, Op, Reduction, Tensor, Unary};
use crate::matrix::Element;

/// The bounds of a Gather. An index that is in doubt may pick any element, so that result is unknown.
pub(super) fn gather(x: &IntervalBounds, indices: &IntervalBounds, axis: usize) -> Result<IntervalBounds> {
    if indices.is_point {
        return x.picked(axis, &indices.low);
    }
    let (indices_or_zeros, is_certain) =
        map_pairs(
            indices.low.clone(),
            indices.high.clone(),
            |low, high| {
                if low == high { (low, 1.0) } else { (0.0, 0.0) }
            },
        );
    let picked = x.picked(axis, &indices_or_zeros.cast(Element::I64))?.as_reals();
    let later_axes = vec![1; x.low.shape().len() - axis - 1];
    let is_certain = is_certain.cast(Element::Bool).reshaped(&[indices.low.shape(), &later_axes].concat());
    let unknown = Tensor::from_reals(picked.low.element(), &[], &[f64::NAN]);
    select(&IntervalBounds::point(is_certain), &picked, &IntervalBounds::point(unknown))
}

/// The bounds of an ArgReduce: the index of the first greatest or least element along an axis.
pub(super) fn extreme(x: &IntervalBounds, reduction: Reduction, axis: usize) -> Result<IntervalBounds> {
    let x = if reduction == Reduction::Min { unary(Unary::Neg, x)? } else { x.clone() };
    let greatest = rising(&Op::Reduce(Reduction::Max, vec![axis]), &[&x])?;
    let wins = binary(Binary::LessOrEqual, &greatest, &x)?;
    let first = Op::ArgReduce(Reduction::Max, axis).apply(&[&wins.high])?;
    let mut along = vec![1; x.low.shape().len()];
    along[axis] = x.low.shape()[axis];
    let indices: Vec<f64> = (0..along[axis]).map(|index| index as f64).collect();
    let indices = Tensor::from_reals(Element::F64, &along, &indices);

    // The index is that of the first element that may win, or a later one up to the first that must.
    let must_win = wins.low.cast(Element::Bool);
    let may_win = wins.high.cast(Element::Bool);
    let last_possible = Op::Binary(Binary::Mul).apply(&[&may_win.cast(Element::F64), &indices])?;
    let last_possible = Op::Reduce(Reduction::Max, vec![axis]).apply(&[&last_possible])?;
    let last = Op::Select.apply(&[&must_win, &indices, &last_possible])?;
    let last = Op::Reduce(Reduction::Min, vec![axis]).apply(&[&last])?;
    hull(&[first.cast(Element::F64), last])
}
