//! ONNX's operators on levels, the integers that stand for real numbers, and ONNX Runtime's QGemm.
//!
//! A quantised product is computed on i32s: each operand minus its zero point. One factor then brings the sums to the
//! result's scale.
//!
//! A level stands for `(level - zero_point) * scale`.

use super::maps::scaled;
use super::products::matmul;
use super::windows::convolve;
use super::{along, exact_shape, require_rank};
use crate::error::{Result, bail};
use crate::graph::operators::call::{Call, axis};
use crate::graph::{Reduction, Unary, Value, View};
use crate::matrix::Element;

/// A scale or a zero point, shaped to broadcast against `x`. It is one number in all, one for each entry of the
/// attribute `axis`, or one for each block of `block_size` neighbours along that axis.
fn fit_parameter(call: &Call<'_>, parameter: &Value, x: &Value) -> Result<Value> {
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
    // Each entry is repeated for its block, and the last block may be cut short.
    let block = block.min(x.shape()[axis]);
    let mut view = View::whole(&shape);
    view.shape.insert(axis + 1, block);
    view.strides.insert(axis + 1, 0);
    shape[axis] *= block;
    let repeated = call.reshape(&call.view(&parameter, view)?, &shape)?;
    call.slice(&repeated, axis, 0, x.shape()[axis])
}

/// Rounds `steps`, which are real numbers already divided by the result's scale, to levels of the type `element`.
pub fn to_levels(call: &Call<'_>, steps: &Value, zero_point: Option<&Value>, element: Element) -> Result<Value> {
    call.quantise(steps, &call.scalar(steps.element(), 1.0), zero_point, element)
}

/// The zero point of a QuantizeLinear or a DequantizeLinear, if it has one, shaped to broadcast against `x`.
fn fitted_zero_point(call: &Call<'_>, x: &Value) -> Result<Option<Value>> {
    call.optional(2)?.map(|zero_point| fit_parameter(call, zero_point, x)).transpose()
}

/// QuantizeLinear.
pub fn quantise(call: &Call<'_>) -> Result<Value> {
    let x = call.cast(call.operand(0)?, Element::F32)?;
    let element = match call.optional(2)? {
        Some(zero_point) => zero_point.element(),
        None => call.element("output_dtype", Element::U8)?,
    };
    let zero_point = fitted_zero_point(call, &x)?;
    let scale = fit_parameter(call, call.operand(1)?, &x)?;
    call.quantise(&x, &scale, zero_point.as_ref(), element)
}

/// DequantizeLinear.
pub fn dequantise(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let zero_point = fitted_zero_point(call, x)?;
    let scale = fit_parameter(call, call.operand(1)?, x)?;
    call.dequantise(x, &scale, zero_point.as_ref())
}

/// DynamicQuantizeLinear.
pub fn quantise_dynamically(call: &Call<'_>) -> Result<Vec<Value>> {
    let DynamicLevels { levels, scale, zero_point } = dynamic_levels(call, call.operand(0)?)?;
    Ok(vec![levels, scale, zero_point])
}

/// A tensor as unsigned bytes, with the scale and the zero point that were computed for it.
pub struct DynamicLevels {
    pub levels: Value,
    pub scale: Value,
    pub zero_point: Value,
}

/// Quantises `x` to unsigned bytes whose range spans all of it, and zero.
pub fn dynamic_levels(call: &Call<'_>, x: &Value) -> Result<DynamicLevels> {
    let extreme = |reduction| call.reshape(&call.reduce(reduction, &call.reshape(x, &[x.count()])?, &[0])?, &[]);
    let least = call.min(&extreme(Reduction::Min)?, 0.0)?;
    let span = call.sub(&call.max(&extreme(Reduction::Max)?, 0.0)?, &least)?;
    // A tensor of zeros gets the scale 1, since the levels are found by dividing by the scale.
    let scale = call.select(&call.equal(&span, 0.0)?, 1.0, &call.div(&span, f64::from(u8::MAX))?)?;
    let zero_point = call.quantise(&call.unary(Unary::Neg, &least)?, &scale, None, Element::U8)?;
    let shift = call.cast(&zero_point, x.element())?;
    let levels = call.quantise(x, &scale, Some(&shift), Element::U8)?;
    Ok(DynamicLevels { levels, scale, zero_point })
}

/// As `axes_after`, a list along the last axis: an entry for each column of a matrix.
pub const LAST_AXIS: usize = 0;
/// As `axes_after`, a list with an entry for each row of a matrix.
const ROW_AXIS: usize = 1;

/// The scale or zero point at `position`, shaped to broadcast. If it is a list, it runs along the axis that has
/// `axes_after` more axes after it. If it is one number, `axes_after` does not matter.
pub fn scale_or_zero_point(call: &Call<'_>, position: usize, axes_after: usize) -> Result<Value> {
    let parameter = call.operand(position)?;
    match (parameter.count(), parameter.rank()) {
        (1, _) => call.reshape(parameter, &[]),
        (count, 1) => call.reshape(parameter, &along(0, count, axes_after + 1)),
        _ => Ok(parameter.clone()),
    }
}

/// The input at `position` as i32, minus the input at the position `zero_point`, if that is given. See
/// [`scale_or_zero_point`] for `axes_after`.
pub fn centred(call: &Call<'_>, position: usize, zero_point: usize, axes_after: usize) -> Result<Value> {
    let x = call.cast(call.operand(position)?, Element::I32)?;
    if call.item(zero_point).is_none() {
        return Ok(x);
    }
    call.sub(&x, &call.cast(&scale_or_zero_point(call, zero_point, axes_after)?, Element::I32)?)
}

/// The number of axes after the output channels in the convolution's weights at `position`.
fn kernel_axes(call: &Call<'_>, position: usize) -> Result<usize> {
    let weights = call.operand(position)?;
    require_rank(weights, 3)?;
    Ok(weights.rank() - 1)
}

/// MatMulInteger. Its inputs are a, b, and a zero point for each row of a and each column of b.
pub fn matmul_integer(call: &Call<'_>) -> Result<Value> {
    const A_ZERO_POINT: usize = 2;
    const B_ZERO_POINT: usize = 3;
    let a = centred(call, 0, A_ZERO_POINT, ROW_AXIS)?;
    let b = centred(call, 1, B_ZERO_POINT, LAST_AXIS)?;
    matmul(call, &a, &b)
}

/// ConvInteger. Its inputs are x, the weights, a zero point for x, and one for each output.
pub fn conv_integer(call: &Call<'_>) -> Result<Value> {
    const X_ZERO_POINT: usize = 2;
    const WEIGHT_ZERO_POINT: usize = 3;
    let x = centred(call, 0, X_ZERO_POINT, LAST_AXIS)?;
    let weights = centred(call, 1, WEIGHT_ZERO_POINT, kernel_axes(call, 1)?)?;
    convolve(call, &x, &weights)
}

/// Quantises sums of products whose scale is `scale`, by the input at `result_scale` and the zero point after it.
fn requantise(call: &Call<'_>, sums: &Value, scale: &Value, result_scale: usize) -> Result<Value> {
    let factor = call.div(scale, &scale_or_zero_point(call, result_scale, ROW_AXIS)?)?;
    let zero_point = scale_or_zero_point(call, result_scale + 1, ROW_AXIS)?;
    let levels = call.mul(&call.cast(sums, factor.element())?, &factor)?;
    to_levels(call, &levels, Some(&call.cast(&zero_point, factor.element())?), zero_point.element())
}

/// Adds an integer bias to sums of `terms` products of bytes. They are added as floats if an i32 might not hold both.
fn with_bias(call: &Call<'_>, sums: &Value, terms: usize, bias: &Value) -> Result<Value> {
    // A centred byte is at most 255 in size, which bounds the sums. The rest of an i32's range is room for the bias.
    let room = f64::from(i32::MAX) - terms as f64 * f64::from(u8::MAX).powi(2);
    let fits = call.known(bias)?.is_some_and(|bias| bias.reals().iter().all(|level| level.abs() <= room));
    let element = if fits { Element::I32 } else { Element::F32 };
    let total = call.add(&call.cast(sums, element)?, &call.cast(bias, element)?)?;
    call.reshape(&total, sums.shape())
}

// The positions of the inputs that QLinearMatMul, QLinearConv and QGemm all start with.
const X: usize = 0;
const X_SCALE: usize = 1;
const X_ZERO_POINT: usize = 2;
const WEIGHTS: usize = 3;
const WEIGHT_SCALE: usize = 4;
const WEIGHT_ZERO_POINT: usize = 5;

/// QLinearMatMul.
pub fn linear_matmul(call: &Call<'_>) -> Result<Value> {
    const RESULT_SCALE: usize = 6;
    let x = centred(call, X, X_ZERO_POINT, ROW_AXIS)?;
    let weights = centred(call, WEIGHTS, WEIGHT_ZERO_POINT, LAST_AXIS)?;
    let sums = matmul(call, &x, &weights)?;
    let scale =
        call.mul(&scale_or_zero_point(call, X_SCALE, ROW_AXIS)?, &scale_or_zero_point(call, WEIGHT_SCALE, LAST_AXIS)?)?;
    requantise(call, &sums, &scale, RESULT_SCALE)
}

/// QLinearConv.
pub fn linear_conv(call: &Call<'_>) -> Result<Value> {
    const RESULT_SCALE: usize = 6;
    const BIAS: usize = 8;
    let axes_after = kernel_axes(call, WEIGHTS)?;
    let x = centred(call, X, X_ZERO_POINT, LAST_AXIS)?;
    let weights = centred(call, WEIGHTS, WEIGHT_ZERO_POINT, axes_after)?;
    let mut sums = convolve(call, &x, &weights)?;
    if let Some(bias) = call.optional(BIAS)? {
        let terms = call.operand(WEIGHTS)?.shape()[1..].iter().product();
        let bias = call.reshape(bias, &along(0, sums.shape()[1], axes_after))?;
        sums = with_bias(call, &sums, terms, &bias)?;
    }
    // The sums lack the weights' axis of input channels, so one axis fewer follows their output channels.
    let scale = call.mul(
        &scale_or_zero_point(call, X_SCALE, LAST_AXIS)?,
        &scale_or_zero_point(call, WEIGHT_SCALE, axes_after - 1)?,
    )?;
    requantise(call, &sums, &scale, RESULT_SCALE)
}

/// ONNX Runtime's QGemm. If no scale is given for its result, it gives floats and not levels.
pub fn gemm(call: &Call<'_>) -> Result<Value> {
    const BIAS: usize = 6;
    const RESULT_SCALE: usize = 7;
    let transposed = [call.flag("transA", false), call.flag("transB", false)];
    let [x_rows, x_columns] = exact_shape(call.operand(X)?)?;
    let terms = if transposed[0] { x_rows } else { x_columns };
    exact_shape::<2>(call.operand(WEIGHTS)?)?;
    let output_axis = if transposed[1] { ROW_AXIS } else { LAST_AXIS };
    let weights = centred(call, WEIGHTS, WEIGHT_ZERO_POINT, output_axis)?;
    let mut sums = call.matmul(&centred(call, X, X_ZERO_POINT, LAST_AXIS)?, &weights, transposed)?;
    if let Some(bias) = call.optional(BIAS)? {
        sums = with_bias(call, &sums, terms, bias)?;
    }
    let scale = call
        .mul(&scale_or_zero_point(call, X_SCALE, LAST_AXIS)?, &scale_or_zero_point(call, WEIGHT_SCALE, LAST_AXIS)?)?;
    let scale = scaled(call, &scale, call.float("alpha", 1.0))?;
    match call.item(RESULT_SCALE) {
        Some(_) => requantise(call, &sums, &scale, RESULT_SCALE),
        None => call.mul(&call.cast(&sums, scale.element())?, &scale),
    }
}
