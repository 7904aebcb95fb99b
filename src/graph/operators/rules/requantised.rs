//! The operators of `com.microsoft` that ONNX Runtime's quantiser writes in the place of element-wise ones and pools.
//!
//! Each dequantises its operands, does what the float operator does, and quantises the result again. The real numbers
//! of an attention mask can overflow f32. So the operators that a mask passes through work in *steps*: real numbers
//! divided by the result's scale.

use super::quantised::to_levels;
use super::reductions::{mean, sum};
use super::windows::Overhang;
use super::{maps, require_rank, windows};
use crate::error::{Result, bail};
use crate::graph::operators::call::{Call, axis};
use crate::graph::{Reduction, Unary, Value};
use crate::matrix::Element;

/// An operand takes three inputs: its levels, its scale and its zero point.
const INPUTS_PER_OPERAND: usize = 3;
// Where an operand's scale and zero point are, counted from its levels.
const SCALE: usize = 1;
const ZERO_POINT: usize = 2;
/// Before this operator set, a softmax runs over its axis and all later ones together.
const SOFTMAX_ON_ONE_AXIS: i64 = 13;

/// The levels of the operand whose three inputs start at `first`, minus their zero point if they have one.
fn centred(call: &Call<'_>, first: usize) -> Result<Value> {
    let levels = call.cast(call.operand(first)?, Element::F32)?;
    match call.item(first + ZERO_POINT) {
        Some(_) => call.sub(&levels, &scalar(call, first + ZERO_POINT)?),
        None => Ok(levels),
    }
}

/// The real numbers of the operand whose three inputs start at `first`.
fn dequantised(call: &Call<'_>, first: usize) -> Result<Value> {
    let zero_point = optional_scalar(call, first + ZERO_POINT)?;
    call.dequantise(call.operand(first)?, &scalar(call, first + SCALE)?, zero_point.as_ref())
}

/// The operand whose three inputs start at `first`, in multiples of the input at `result_scale`.
fn in_steps(call: &Call<'_>, first: usize, result_scale: usize) -> Result<Value> {
    let zero_point = optional_scalar(call, first + ZERO_POINT)?;
    let ratio = call.div(&scalar(call, first + SCALE)?, &scalar(call, result_scale)?)?;
    call.dequantise(call.operand(first)?, &ratio, zero_point.as_ref())
}

fn optional_scalar(call: &Call<'_>, position: usize) -> Result<Option<Value>> {
    call.item(position).map(|_| scalar(call, position)).transpose()
}

/// The input at `position`, which is one number, as an f32 with no axes.
fn scalar(call: &Call<'_>, position: usize) -> Result<Value> {
    call.reshape(&call.cast(call.operand(position)?, Element::F32)?, &[])
}

/// Rounds multiples of the result's scale to `element`, around the zero point at `zero_point` if there is one.
fn rounded_steps(call: &Call<'_>, steps: &Value, zero_point: usize, element: Element) -> Result<Value> {
    let zero_point = optional_scalar(call, zero_point)?;
    to_levels(call, steps, zero_point.as_ref(), element)
}

/// Rounds real numbers to `element`, by the input at `result_scale` and the zero point after it.
fn rounded(call: &Call<'_>, y: &Value, result_scale: usize, element: Element) -> Result<Value> {
    let scale = scalar(call, result_scale)?;
    let zero_point = optional_scalar(call, result_scale + 1)?;
    call.quantise(y, &scale, zero_point.as_ref(), element)
}

/// An operator that applies a function of real numbers to its one operand.
fn of_one_operand(call: &Call<'_>, function: impl Fn(&Value) -> Result<Value>) -> Result<Value> {
    let y = function(&dequantised(call, 0)?)?;
    rounded(call, &y, INPUTS_PER_OPERAND, call.operand(0)?.element())
}

pub fn add(call: &Call<'_>) -> Result<Value> {
    const RESULT_SCALE: usize = 2 * INPUTS_PER_OPERAND;
    let steps = call.add(&in_steps(call, 0, RESULT_SCALE)?, &in_steps(call, INPUTS_PER_OPERAND, RESULT_SCALE)?)?;
    rounded_steps(call, &steps, RESULT_SCALE + 1, call.operand(0)?.element())
}

pub fn mul(call: &Call<'_>) -> Result<Value> {
    const RESULT_SCALE: usize = 2 * INPUTS_PER_OPERAND;
    let products = call.mul(&centred(call, 0)?, &centred(call, INPUTS_PER_OPERAND)?)?;
    let scale = call.mul(&scalar(call, SCALE)?, &scalar(call, INPUTS_PER_OPERAND + SCALE)?)?;
    let steps = call.mul(&products, &call.div(&scale, &scalar(call, RESULT_SCALE)?)?)?;
    rounded_steps(call, &steps, RESULT_SCALE + 1, call.operand(0)?.element())
}

pub fn sigmoid(call: &Call<'_>) -> Result<Value> {
    of_one_operand(call, |x| call.unary(Unary::Sigmoid, x))
}

pub fn leaky_relu(call: &Call<'_>) -> Result<Value> {
    of_one_operand(call, |x| maps::leaky(call, x, &call.scalar(Element::F32, call.float("alpha", 0.01))))
}

/// QLinearWhere. Its condition comes first, then two operands, and then the result's scale and zero point.
pub fn select(call: &Call<'_>) -> Result<Value> {
    let y = call.select(call.operand(0)?, &dequantised(call, 1)?, &dequantised(call, 1 + INPUTS_PER_OPERAND)?)?;
    rounded(call, &y, 1 + 2 * INPUTS_PER_OPERAND, call.operand(1)?.element())
}

/// QLinearConcat. Its result's scale and zero point come first, and then the operands.
pub fn concat(call: &Call<'_>) -> Result<Value> {
    const RESULT_SCALE: usize = 0;
    const FIRST_OPERAND: usize = 2;
    let first = call.operand(FIRST_OPERAND)?;
    let mut parts = Vec::new();
    for position in (FIRST_OPERAND..call.inputs.len()).step_by(INPUTS_PER_OPERAND) {
        parts.push(rounded(call, &dequantised(call, position)?, RESULT_SCALE, first.element())?);
    }
    call.concat(&parts, axis(call.integer("axis", 1), first.rank())?)
}

/// QLinearSoftmax. It needs no zero point of its operand, since it subtracts the greatest level.
pub fn softmax(call: &Call<'_>) -> Result<Value> {
    const RESULT_SCALE: usize = INPUTS_PER_OPERAND;
    let x = call.cast(call.operand(0)?, Element::F32)?;
    let first = axis(call.integer("axis", -1), x.rank())?;
    let axes: Vec<usize> = match call.integer("opset", 0) {
        0 => bail!("it has no attribute `opset`, which says what its axis means"),
        ..SOFTMAX_ON_ONE_AXIS => (first..x.rank()).collect(),
        _ => vec![first],
    };
    let shifted = call.sub(&x, &call.reduce(Reduction::Max, &x, &axes)?)?;
    let powers = call.unary(Unary::Exp, &call.mul(&shifted, &scalar(call, SCALE)?)?)?;
    // ONNX Runtime, which defines this operator, takes a whole number of steps from 0 to 1.
    let steps_in_one = call.unary(Unary::Floor, &call.div(1.0, &scalar(call, RESULT_SCALE)?)?)?;
    let steps = call.mul(&powers, &call.div(&steps_in_one, &sum(call, &powers, &axes)?)?)?;
    rounded_steps(call, &steps, RESULT_SCALE + 1, call.operand(0)?.element())
}

/// A quantised pool. `pool` takes images with their channels first, wherever the operator has them.
fn pooled(call: &Call<'_>, pool: impl Fn(&Value) -> Result<Value>) -> Result<Value> {
    of_one_operand(call, |x| {
        require_rank(x, 3)?;
        if !call.flag("channels_last", false) {
            return pool(x);
        }
        let mut channels_first: Vec<usize> = (0..x.rank()).collect();
        let mut channels_last = channels_first.clone();
        channels_first[1..].rotate_right(1);
        channels_last[1..].rotate_left(1);
        call.transpose(&pool(&call.transpose(x, &channels_first)?)?, &channels_last)
    })
}

pub fn average_pool(call: &Call<'_>) -> Result<Value> {
    pooled(call, |x| windows::averaged(call, x, Overhang::Counted))
}

pub fn global_average(call: &Call<'_>) -> Result<Value> {
    pooled(call, |x| mean(call, x, &(2..x.rank()).collect::<Vec<_>>()))
}
