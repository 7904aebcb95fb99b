//! The operators that treat each element alone: arithmetic, comparisons, casts and activations.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI};

use super::trigonometry::{exp_less_one, log_of_one_plus};
use crate::error::{Result, bail};
use crate::graph::operators::call::{Call, axis};
use crate::graph::{Binary, Builder, Op, Type, Unary, Value};
use crate::matrix::{Declared, Element};

pub fn unary(call: &Call<'_>, function: Unary) -> Result<Value> {
    call.unary(function, call.operand(0)?)
}

/// An operator that is a function of its one input, and has no attributes.
pub fn formula(call: &Call<'_>, function: fn(&Builder, &Value) -> Result<Value>) -> Result<Value> {
    function(call, call.operand(0)?)
}

pub fn binary(call: &Call<'_>, function: Binary) -> Result<Value> {
    call.apply(Op::Binary(function), &[call.operand(0)?, call.operand(1)?])
}

/// A comparison with its operands swapped, as Greater is Less.
pub fn mirrored(call: &Call<'_>, function: Binary) -> Result<Value> {
    call.apply(Op::Binary(function), &[call.operand(1)?, call.operand(0)?])
}

/// Combines any number of inputs.
pub fn chain(call: &Call<'_>, function: Binary) -> Result<Value> {
    let mut result = call.operand(0)?.clone();
    for position in 1..call.inputs.len() {
        result = call.apply(Op::Binary(function), &[&result, call.operand(position)?])?;
    }
    Ok(result)
}

pub fn mean(call: &Call<'_>) -> Result<Value> {
    call.div(&chain(call, Binary::Add)?, call.inputs.len() as f64)
}

pub fn not(builder: &Builder, x: &Value) -> Result<Value> {
    builder.equal(x, 0.0)
}

pub fn xor(call: &Call<'_>) -> Result<Value> {
    not(call, &binary(call, Binary::Equal)?)
}

pub fn cast(call: &Call<'_>) -> Result<Value> {
    call.cast(call.operand(0)?, Declared(call.integer("to", 0)).element()?)
}

/// BitCast. No primitive shows an element's bits, so the input must be known.
pub fn bit_cast(call: &Call<'_>) -> Result<Value> {
    let x = call.fixed(0)?;
    let declared = Declared(call.integer("to", 0));
    let element = declared.element()?;
    if declared.dtype() != Some(element.dtype()) || element.size() != x.element().size() {
        bail!("spc cannot read the bits of {} as {declared}", x.element());
    }
    Ok(call.constant(x.retyped(Type::new(element, x.shape()))))
}

pub fn is_nan(builder: &Builder, x: &Value) -> Result<Value> {
    not(builder, &builder.equal(x, x)?)
}

pub fn is_infinite(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    // An infinity that is not to be detected is replaced by NaN, which nothing equals.
    let sought = |name: &str, infinity: f64| if call.flag(name, true) { infinity } else { f64::NAN };
    let is_highest = call.equal(x, sought("detect_positive", f64::INFINITY))?;
    call.max(&is_highest, &call.equal(x, sought("detect_negative", f64::NEG_INFINITY))?)
}

/// Clip. Either of its bounds may be left out.
pub fn clip(call: &Call<'_>) -> Result<Value> {
    let mut x = call.operand(0)?.clone();
    for (position, function) in [(1, Binary::Max), (2, Binary::Min)] {
        if let Some(bound) = call.optional(position)? {
            let bound = call.reshape(&call.cast(bound, x.element())?, &[])?;
            x = call.binary(function, x.into(), bound.into())?;
        }
    }
    Ok(x)
}

/// Sign. A zero or a NaN stays as it is.
pub fn sign(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let unless_positive = call.select(&call.less(x, 0.0)?, -1.0, x)?;
    call.select(&call.less(0.0, x)?, 1.0, &unless_positive)
}

/// Mod. Its result has the sign of the divisor, or with `fmod` that of the dividend.
pub fn modulo(call: &Call<'_>) -> Result<Value> {
    let divisor = call.operand(1)?;
    let remainder = binary(call, Binary::Remainder)?;
    if call.flag("fmod", false) {
        return Ok(remainder);
    }
    // The primitive's remainder has the dividend's sign. Adding the divisor gives it the other sign.
    let signs_agree = call.equal(&call.less(&remainder, 0.0)?, &call.less(divisor, 0.0)?)?;
    let is_right = call.max(&signs_agree, &call.equal(&remainder, 0.0)?)?;
    call.select(&is_right, &remainder, &call.add(&remainder, divisor)?)
}

/// Pow. Its exponent may have another type than its base, and its result has the base's.
pub fn pow(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let exponent = call.operand(1)?;
    if exponent.count() == 1
        && let Some(known) = call.known(exponent)?
        && exponent.rank() <= x.rank()
        && x.element().is_float()
    {
        return fixed_power(call, x, known.reals()[0]);
    }
    let element = if exponent.element().is_float() && !x.element().is_float() { Element::F64 } else { x.element() };
    let power = call.pow(&call.cast(x, element)?, &call.cast(exponent, element)?)?;
    call.cast(&power, x.element())
}

/// Raises `x` to a known exponent. The common ones need no logarithm.
pub fn fixed_power(builder: &Builder, x: &Value, exponent: f64) -> Result<Value> {
    match exponent {
        1.0 => Ok(x.clone()),
        2.0 => builder.mul(x, x),
        3.0 => builder.mul(&builder.mul(x, x)?, x),
        4.0 => fixed_power(builder, &builder.mul(x, x)?, 2.0),
        0.5 => builder.unary(Unary::Sqrt, x),
        -0.5 | -1.0 | -2.0 => builder.div(1.0, &fixed_power(builder, x, -exponent)?),
        _ => builder.pow(x, exponent),
    }
}

/// `x` where it is not negative, and `x * slope` elsewhere.
pub fn leaky(builder: &Builder, x: &Value, slope: &Value) -> Result<Value> {
    builder.select(&builder.less(x, 0.0)?, &builder.mul(x, slope)?, x)
}

pub fn leaky_relu(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    leaky(call, x, &call.scalar(x.element(), call.float("alpha", 0.01)))
}

pub fn elu(builder: &Builder, x: &Value, alpha: f64) -> Result<Value> {
    let below = exp_less_one(builder, x)?;
    builder.select(&builder.less(x, 0.0)?, &builder.mul(&below, alpha)?, x)
}

pub fn celu(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let alpha = call.float("alpha", 1.0);
    let below = exp_less_one(call, &call.div(x, alpha)?)?;
    call.add(&call.max(x, 0.0)?, &call.min(&call.mul(&below, alpha)?, 0.0)?)
}

pub fn selu(call: &Call<'_>) -> Result<Value> {
    const ALPHA: f32 = 1.673_263_2;
    const GAMMA: f32 = 1.050_701;
    call.mul(&elu(call, call.operand(0)?, call.float("alpha", ALPHA))?, call.float("gamma", GAMMA))
}

pub fn gelu(call: &Call<'_>) -> Result<Value> {
    match call.text("approximate", "none") {
        "none" => gelu_by_erf(call, call.operand(0)?),
        "tanh" => gelu_by_tanh(call, call.operand(0)?),
        other => bail!("found approximate = `{other}`, expected none or tanh"),
    }
}

pub fn gelu_by_erf(call: &Call<'_>, x: &Value) -> Result<Value> {
    let curve = call.unary(Unary::Erf, &call.mul(x, FRAC_1_SQRT_2)?)?;
    call.mul(&call.mul(x, 0.5)?, &call.add(&curve, 1.0)?)
}

/// The approximation `x / 2 * (1 + tanh(sqrt(2 / π) * (x + CUBIC * x³)))`.
pub fn gelu_by_tanh(call: &Call<'_>, x: &Value) -> Result<Value> {
    const CUBIC: f64 = 0.044_715;
    let slope = FRAC_2_PI.sqrt();
    let factor = call.add(&call.mul(&call.mul(x, x)?, slope * CUBIC)?, slope)?;
    let curve = call.unary(Unary::Tanh, &call.mul(x, &factor)?)?;
    call.mul(&call.mul(x, 0.5)?, &call.add(&curve, 1.0)?)
}

pub fn hard_sigmoid(builder: &Builder, x: &Value, alpha: f64, beta: f64) -> Result<Value> {
    let line = builder.add(builder.mul(x, alpha)?, beta)?;
    builder.min(builder.max(line, 0.0)?, 1.0)
}

pub fn hard_swish(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    call.mul(x, hard_sigmoid(call, x, 1.0 / 6.0, 0.5)?)
}

pub fn swish(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    call.mul(x, call.unary(Unary::Sigmoid, &scaled(call, x, call.float("alpha", 1.0))?)?)
}

/// `log(1 + exp(x))`, written so that no large x overflows, and no small result is lost in a sum with 1.
pub fn softplus(builder: &Builder, x: &Value) -> Result<Value> {
    let size = builder.unary(Unary::Abs, x)?;
    let decay = builder.unary(Unary::Exp, &builder.unary(Unary::Neg, &size)?)?;
    builder.add(&builder.max(x, 0.0)?, &log_of_one_plus(builder, &decay)?)
}

pub fn mish(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    call.mul(x, &call.unary(Unary::Tanh, &softplus(call, x)?)?)
}

pub fn softsign(builder: &Builder, x: &Value) -> Result<Value> {
    builder.div(x, &builder.add(&builder.unary(Unary::Abs, x)?, 1.0)?)
}

/// `x` where it is above the threshold, and 0 elsewhere.
pub fn thresholded(builder: &Builder, x: &Value, threshold: f64) -> Result<Value> {
    builder.select(&builder.less(threshold, x)?, x, 0.0)
}

/// `x` times a factor. An integer is multiplied as a float, and loses the fraction.
pub fn scaled(builder: &Builder, x: &Value, factor: f64) -> Result<Value> {
    if factor == 1.0 {
        Ok(x.clone())
    } else if x.element().is_float() || factor.fract() == 0.0 {
        builder.mul(x, factor)
    } else {
        let product = builder.mul(&builder.cast(x, Element::F64)?, factor)?;
        builder.cast(&product, x.element())
    }
}

/// Dropout at inference, which passes its input on and masks nothing.
pub fn dropout(call: &Call<'_>) -> Result<Vec<Value>> {
    const RATIO: usize = 1;
    const TRAINING_MODE: usize = 2;
    let x = call.operand(0)?;
    let is_training = call.list(TRAINING_MODE)?.is_some_and(|mode| mode.iter().any(|&flag| flag != 0));
    if is_training && (call.item(RATIO).is_none() || call.fixed(RATIO)?.reals() != [0.0]) {
        bail!("it is in training mode, and drops elements at random");
    }
    let mut outputs = vec![x.clone()];
    if call.is_wanted(1) {
        // The import sets these two attributes for older operator sets.
        let element = if call.flag("mask_like_data", false) { x.element() } else { Element::Bool };
        let flag = if call.flag("mask_of_zeros", false) { 0.0 } else { 1.0 };
        outputs.push(call.broadcast(&call.scalar(element, flag), x.shape())?);
    }
    Ok(outputs)
}

/// The helper `spc.Align`, which the import adds for the broadcasting of old operator sets. It gives its first input
/// trailing axes of length 1, so that it broadcasts against the second from `axis` on.
pub fn align(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let other = call.operand(1)?;
    if x.count() == 1 || x.rank() >= other.rank() {
        return Ok(x.clone());
    }
    let mut shape = x.shape().to_vec();
    let rank = other.rank() - axis(call.integer("axis", 0), other.rank())?;
    shape.resize(rank.max(x.rank()), 1);
    call.reshape(x, &shape)
}
