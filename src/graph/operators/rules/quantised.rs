//! The operators on integers that stand for real numbers.

use super::maps::scaled;
use super::products::matmul;
use super::windows::convolve;
use super::{along, exact_shape, require_rank};
use crate::error::{Result, bail};
use crate::graph::operators::call::{Call, axis};
use crate::graph::{Reduction, Unary, Value, View};
use crate::matrix::Element;

/// A scale or a zero point, shaped to broadcast against `x`: one in all, one along an axis, or one for each block.
fn spread(call: &Call<'_>, parameter: &Value, x: &Value) -> Result<Value> {
    let parameter = call.cast(parameter, Element::F32)?;
    if parameter.count() == 1 {
        return call.reshape(&parameter, &[]);
    }
    let axis = axis(call.integer("axis", 1), x.rank())?;
    let block = call.integer("block_size", 0).max(0) as usize;
    if block == 0 {
        return call.reshape(&parameter, &along(axis, x.shape()[axis], x.rank()));
    }
    let mut shape = x.shape().to_vec();
    shape[axis] = shape[axis].div_ceil(block);
    if parameter.shape() != shape {
        bail!("{} does not suit {} in blocks of {block}", parameter.ty(), x.ty());
    }
    let block = block.min(x.shape()[axis]);
    let mut view = View::whole(&shape);
    view.shape.insert(axis + 1, block);
    view.strides.insert(axis + 1, 0);
    shape[axis] *= block;
    call.slice(&call.reshape(&call.view(&parameter, view)?, &shape)?, axis, 0, x.shape()[axis])
}

/// Rounds numbers that are already multiples of the result's scale to levels of the type `element`.
pub fn to_levels(call: &Call<'_>, steps: &Value, zero_point: Option<&Value>, element: Element) -> Result<Value> {
    call.quantise(steps, &call.scalar(steps.element(), 1.0), zero_point, element)
}

/// The zero point of a QuantizeLinear or a DequantizeLinear, if it has one, shaped to broadcast against `x`.
fn spread_zero_point(call: &Call<'_>, x: &Value) -> Result<Option<Value>> {
    call.optional(2)?.map(|zero_point| spread(call, zero_point, x)).transpose()
}

pub fn quantise(call: &Call<'_>) -> Result<Value> {
    let x = call.cast(call.operand(0)?, Element::F32)?;
    let element = match call.optional(2)? {
        Some(zero_point) => zero_point.element(),
        None => call.element("output_dtype", Element::U8)?,
    };
    let zero_point = spread_zero_point(call, &x)?;
    let scale = spread(call, call.operand(1)?, &x)?;
    call.quantise(&x, &scale, zero_point.as_ref(), element)
}

pub fn dequantise(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let zero_point = spread_zero_point(call, x)?;
    let scale = spread(call, call.operand(1)?, x)?;
    call.dequantise(x, &scale, zero_point.as_ref())
}

pub fn quantise_dynamically(call: &Call<'_>) -> Result<Vec<Value>> {
    dynamic_levels(call, call.operand(0)?).map(Vec::from)
}

/// Unsigned bytes that span all of `x`, their scale and their zero point.
pub fn dynamic_levels(call: &Call<'_>, x: &Value) -> Result<[Value; 3]> {
    let extreme = |reduction| call.reshape(&call.reduce(reduction, &call.reshape(x, &[x.count()])?, &[0])?, &[]);
    let least = call.min(&extreme(Reduction::Min)?, 0.0)?;
    let span = call.sub(&call.max(&extreme(Reduction::Max)?, 0.0)?, &least)?;
    let scale = call.select(&call.equal(&span, 0.0)?, 1.0, &call.div(&span, f64::from(u8::MAX))?)?;
    let zero_point = call.quantise(&call.unary(Unary::Neg, &least)?, &scale, None, Element::U8)?;
    let shift = call.cast(&zero_point, x.element())?;
    let levels = call.quantise(x, &scale, Some(&shift), Element::U8)?;
    Ok([levels, scale, zero_point])
}

/// A parameter that is one number, or a list along the axis that has `later` more after it.
pub fn listed(call: &Call<'_>, position: usize, later: usize) -> Result<Value> {
    let parameter = call.operand(position)?;
    match (parameter.count(), parameter.rank()) {
        (1, _) => call.reshape(parameter, &[]),
        (count, 1) => call.reshape(parameter, &along(0, count, later + 1)),
        _ => Ok(parameter.clone()),
    }
}

/// The input at `position` as i32, less the zero point at `zero_point`.
pub fn centred(call: &Call<'_>, position: usize, zero_point: usize, later: usize) -> Result<Value> {
    let x = call.cast(call.operand(position)?, Element::I32)?;
    if call.item(zero_point).is_none() {
        return Ok(x);
    }
    call.sub(&x, &call.cast(&listed(call, zero_point, later)?, Element::I32)?)
}

/// The axes of a kernel that follow its output channels.
fn kernel_axes(call: &Call<'_>, position: usize) -> Result<usize> {
    let weights = call.operand(position)?;
    require_rank(weights, 3)?;
    Ok(weights.rank() - 1)
}

pub fn matmul_integer(call: &Call<'_>) -> Result<Value> {
    matmul(call, &centred(call, 0, 2, 1)?, &centred(call, 1, 3, 0)?)
}

pub fn conv_integer(call: &Call<'_>) -> Result<Value> {
    convolve(call, &centred(call, 0, 2, 0)?, &centred(call, 1, 3, kernel_axes(call, 1)?)?)
}

/// Sums of products whose scale is `scale`, in the levels of the input `result_scale` and the zero point after it.
fn requantise(call: &Call<'_>, sums: &Value, scale: &Value, result_scale: usize) -> Result<Value> {
    let factor = call.div(scale, &listed(call, result_scale, 1)?)?;
    let zero_point = listed(call, result_scale + 1, 1)?;
    let levels = call.mul(&call.cast(sums, factor.element())?, &factor)?;
    to_levels(call, &levels, Some(&call.cast(&zero_point, factor.element())?), zero_point.element())
}

/// Sums of `terms` products of bytes, and an integer bias. They are added as floats if an i32 might not hold both.
fn with_bias(call: &Call<'_>, sums: &Value, terms: usize, bias: &Value) -> Result<Value> {
    let room = f64::from(i32::MAX) - terms as f64 * f64::from(u8::MAX).powi(2);
    let fits = call.known(bias)?.is_some_and(|bias| bias.reals().iter().all(|level| level.abs() <= room));
    let element = if fits { Element::I32 } else { Element::F32 };
    let total = call.add(&call.cast(sums, element)?, &call.cast(bias, element)?)?;
    call.reshape(&total, sums.shape())
}

pub fn linear_matmul(call: &Call<'_>) -> Result<Value> {
    let sums = matmul(call, &centred(call, 0, 2, 1)?, &centred(call, 3, 5, 0)?)?;
    requantise(call, &sums, &call.mul(&listed(call, 1, 1)?, &listed(call, 4, 0)?)?, 6)
}

pub fn linear_conv(call: &Call<'_>) -> Result<Value> {
    let later = kernel_axes(call, 3)?;
    let mut sums = convolve(call, &centred(call, 0, 2, 0)?, &centred(call, 3, 5, later)?)?;
    if let Some(bias) = call.optional(8)? {
        let terms = call.operand(3)?.shape()[1..].iter().product();
        sums = with_bias(call, &sums, terms, &call.reshape(bias, &along(0, sums.shape()[1], later))?)?;
    }
    requantise(call, &sums, &call.mul(&listed(call, 1, 0)?, &listed(call, 4, later - 1)?)?, 6)
}

/// ONNX Runtime's QGemm. Its result is real if it has no scale for one.
pub fn gemm(call: &Call<'_>) -> Result<Value> {
    const BIAS: usize = 6;
    const RESULT_SCALE: usize = 7;
    let transposed = [call.flag("transA", false), call.flag("transB", false)];
    let terms = exact_shape::<2>(call.operand(0)?)?[usize::from(!transposed[0])];
    exact_shape::<2>(call.operand(3)?)?;
    let weights = centred(call, 3, 5, usize::from(transposed[1]))?;
    let mut sums = call.matmul(&centred(call, 0, 2, 0)?, &weights, transposed)?;
    if let Some(bias) = call.optional(BIAS)? {
        sums = with_bias(call, &sums, terms, bias)?;
    }
    let scale = scaled(call, &call.mul(&listed(call, 1, 0)?, &listed(call, 4, 0)?)?, call.float("alpha", 1.0))?;
    match call.item(RESULT_SCALE) {
        Some(_) => requantise(call, &sums, &scale, RESULT_SCALE),
        None => call.mul(&call.cast(&sums, scale.element())?, &scale),
    }
}
