//! The bounds of the primitives that take or give indices.

use super::elementwise::{binary, select, unary};
use super::{Bounds, hull, rising};
use crate::error::Result;
use crate::graph::{Binary, Op, Reduction, Tensor, Unary};
use crate::matrix::Element;

pub(super) fn gather(x: &Bounds, indices: &Bounds, axis: usize) -> Result<Bounds> {
    let op = Op::Gather(axis);
    let at = |indices: &Tensor| -> Result<Bounds> {
        Ok(Bounds { low: op.apply(&[&x.low, indices])?, high: op.apply(&[&x.high, indices])?, ..*x })
    };
    if indices.is_point {
        return at(&indices.low);
    }
    // An index that is in doubt may pick any element.
    let settled = indices.mapped(|low, high| if low == high { (low, 1.0) } else { (0.0, 0.0) });
    let picked = at(&settled.low.cast(Element::I64))?.as_reals();
    let later_axes = vec![1; x.low.shape().len() - axis - 1];
    let is_settled = settled.high.cast(Element::Bool).reshaped(&[indices.low.shape(), &later_axes].concat());
    let unknown = Tensor::from_reals(picked.low.element(), &[], &[f64::NAN]);
    select(&Bounds::point(is_settled), &picked, &Bounds::point(unknown))
}

/// The index of the first greatest or least element along an axis.
pub(super) fn extreme(x: &Bounds, reduction: Reduction, axis: usize) -> Result<Bounds> {
    let x = if reduction == Reduction::Min { unary(Unary::Neg, x)? } else { x.clone() };
    let greatest = rising(&Op::Reduce(Reduction::Max, vec![axis]), &[&x])?;
    let wins = binary(Binary::LessOrEqual, &greatest, &x)?;
    let first = Op::ArgReduce(Reduction::Max, axis).apply(&[&wins.high])?;
    let mut along = vec![1; x.low.shape().len()];
    along[axis] = x.low.shape()[axis];
    let places: Vec<f64> = (0..along[axis]).map(|place| place as f64).collect();
    let places = Tensor::from_reals(Element::F64, &along, &places);

    // The index is that of the first element that may win, or a later one up to the first that must.
    let [must_win, may_win] = [&wins.low, &wins.high].map(|truths| truths.cast(Element::Bool));
    let last_possible = Op::Binary(Binary::Mul).apply(&[&may_win.cast(Element::F64), &places])?;
    let last_possible = Op::Reduce(Reduction::Max, vec![axis]).apply(&[&last_possible])?;
    let last = Op::Select.apply(&[&must_win, &places, &last_possible])?;
    let last = Op::Reduce(Reduction::Min, vec![axis]).apply(&[&last])?;
    hull(&[first.cast(Element::F64), last])
}
