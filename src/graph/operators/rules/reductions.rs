//! The operators that combine the elements along some axes.

use crate::error::Result;
use crate::graph::operators::call::{Call, axes, axis};
use crate::graph::{Builder, Op, Reduction, Unary, Value, View};
use crate::matrix::Element;

/// A function of a tensor along some axes. Its result keeps those axes.
type Reducer = fn(&Builder, &Value, &[usize]) -> Result<Value>;

/// The rule of all Reduce operators. It reads their axes and `keepdims`, and leaves the arithmetic to `reducer`.
pub fn reduce(call: &Call<'_>, reducer: Reducer) -> Result<Value> {
    let x = call.operand(0)?;
    let mut reduced = axes(&call.list(1)?.unwrap_or_default(), x.rank())?;
    if reduced.is_empty() && !call.flag("noop_with_empty_axes", false) {
        reduced = (0..x.rank()).collect();
    }
    drop_axes_unless_kept(call, &reducer(call, x, &reduced)?, &reduced)
}

/// Removes the reduced axes, which have length 1 by now, if the attribute `keepdims` is 0.
fn drop_axes_unless_kept(call: &Call<'_>, x: &Value, reduced: &[usize]) -> Result<Value> {
    let stays = |axis: &usize| call.flag("keepdims", true) || !reduced.contains(axis);
    let shape: Vec<usize> = (0..x.rank()).filter(stays).map(|axis| x.shape()[axis]).collect();
    call.reshape(x, &shape)
}

pub fn sum(builder: &Builder, x: &Value, axes: &[usize]) -> Result<Value> {
    builder.reduce(Reduction::Sum, x, axes)
}

pub fn mean(builder: &Builder, x: &Value, axes: &[usize]) -> Result<Value> {
    let count = axes.iter().map(|&axis| x.shape()[axis]).product::<usize>() as f64;
    if x.element().is_float() {
        return builder.div(&sum(builder, x, axes)?, count);
    }
    // The sum of narrow integers may not fit them, though their mean does.
    let total = sum(builder, &builder.cast(x, Element::I64)?, axes)?;
    builder.cast(&builder.div(&total, count)?, x.element())
}

pub fn sum_of_squares(builder: &Builder, x: &Value, axes: &[usize]) -> Result<Value> {
    sum(builder, &builder.mul(x, x)?, axes)
}

pub fn l1(builder: &Builder, x: &Value, axes: &[usize]) -> Result<Value> {
    sum(builder, &builder.unary(Unary::Abs, x)?, axes)
}

pub fn l2(builder: &Builder, x: &Value, axes: &[usize]) -> Result<Value> {
    as_float(builder, x, |x| builder.unary(Unary::Sqrt, &sum_of_squares(builder, x, axes)?))
}

pub fn log_sum(builder: &Builder, x: &Value, axes: &[usize]) -> Result<Value> {
    as_float(builder, x, |x| builder.unary(Unary::Log, &sum(builder, x, axes)?))
}

/// `log(sum(exp(x)))`. The greatest element is subtracted first and added back last, so that no power overflows. An
/// infinite one is not, since subtracting it from itself would give NaN.
pub fn log_sum_exp(builder: &Builder, x: &Value, axes: &[usize]) -> Result<Value> {
    as_float(builder, x, |x| {
        let greatest = builder.reduce(Reduction::Max, x, axes)?;
        let is_finite = builder.less(&builder.unary(Unary::Abs, &greatest)?, f64::INFINITY)?;
        let shift = builder.select(&is_finite, &greatest, 0.0)?;
        let powers = builder.unary(Unary::Exp, &builder.sub(x, &shift)?)?;
        builder.add(&builder.unary(Unary::Log, &sum(builder, &powers, axes)?)?, &shift)
    })
}

/// Applies a function of floats, to integers too.
fn as_float(builder: &Builder, x: &Value, function: impl Fn(&Value) -> Result<Value>) -> Result<Value> {
    let element = if x.element().is_float() { x.element() } else { Element::F64 };
    builder.cast(&function(&builder.cast(x, element)?)?, x.element())
}

fn reversed(builder: &Builder, x: &Value, axis: usize) -> Result<Value> {
    let length = x.shape()[axis];
    builder.view(x, View::whole(x.shape()).sliced(axis, length.saturating_sub(1), length, -1))
}

/// ArgMax and ArgMin. The last of equal extremes is the first along the reversed axis.
pub fn index_of(call: &Call<'_>, reduction: Reduction) -> Result<Value> {
    let x = call.operand(0)?;
    let axis = axis(call.integer("axis", 0), x.rank())?;
    let first_in = |x: &Value| call.apply(Op::ArgReduce(reduction, axis), &[x]);
    let index = if call.flag("select_last_index", false) {
        call.sub(x.shape()[axis] as f64 - 1.0, &first_in(&reversed(call, x, axis)?)?)?
    } else {
        first_in(x)?
    };
    drop_axes_unless_kept(call, &index, &[axis])
}

/// CumSum. It may run backwards, and may leave each element out of its own sum.
pub fn running_sum(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let axis = axis(call.fixed_integer(1)?, x.rank())?;
    let oriented = |x: &Value| if call.flag("reverse", false) { reversed(call, x, axis) } else { Ok(x.clone()) };
    let mut sums = call.apply(Op::CumSum(axis), &[&oriented(x)?])?;
    if call.flag("exclusive", false) {
        let mut pads = vec![(0, 0); x.rank()];
        pads[axis] = (1, 0);
        let delayed = call.apply(Op::Pad(pads), &[&sums, &call.scalar(x.element(), 0.0)])?;
        sums = call.slice(&delayed, axis, 0, x.shape()[axis])?;
    }
    oriented(&sums)
}

/// The rule of Softmax and its relatives. They run along `axis`, or with `flatten` along all later axes too.
pub fn normalise(call: &Call<'_>, normaliser: Reducer) -> Result<Value> {
    let x = call.operand(0)?;
    let first = axis(call.integer("axis", -1), x.rank())?;
    let end = if call.flag("flatten", false) { x.rank() } else { first + 1 };
    normaliser(call, x, &(first..end).collect::<Vec<_>>())
}

pub fn softmax(builder: &Builder, x: &Value, axes: &[usize]) -> Result<Value> {
    let shifted = builder.sub(x, &builder.reduce(Reduction::Max, x, axes)?)?;
    let powers = builder.unary(Unary::Exp, &shifted)?;
    builder.mul(&powers, &builder.div(1.0, &sum(builder, &powers, axes)?)?)
}

pub fn log_softmax(builder: &Builder, x: &Value, axes: &[usize]) -> Result<Value> {
    let shifted = builder.sub(x, &builder.reduce(Reduction::Max, x, axes)?)?;
    builder.sub(&shifted, &log_sum(builder, &builder.unary(Unary::Exp, &shifted)?, axes)?)
}
