//! The functions of one tensor. On bytes, each is a table of what LiteRT gives for every level.

use super::Arranged;
use super::call::{Call, require_rank};
use super::tables::{self, HardSwish, InverseRoot, Rescaling};
use crate::error::{Result, bail};
use crate::graph::Attribute;
use crate::graph::operators::axis;
use crate::matrix::{Element, Quantisation};
use crate::model::tflite::layout::AxisOrder;
use crate::model::tflite::levels::{Bounds, levels_of};

/// The levels of the operand and of the result, if they are quantised.
fn levels(call: &Call<'_, '_>) -> Result<Option<[Quantisation; 2]>> {
    let x = call.number(0)?;
    Ok(if x.is_quantised() { Some([levels_of(x)?, levels_of(call.result)?]) } else { None })
}

fn on_floats(call: &mut Call<'_, '_>, kind: &str, attributes: Vec<(&str, Attribute)>) -> Result<Arranged> {
    let (x, order) = call.as_it_is(call.operand(0)?)?;
    Ok((call.apply_with(kind, &[x], attributes), order))
}

fn on_levels(call: &mut Call<'_, '_>, function: impl Fn(i32) -> i32) -> Result<Arranged> {
    let x = call.operand(0)?;
    let (levels, order) = call.as_it_is(x)?;
    Ok((tables::look_up(call, levels, x, function)?, order))
}

pub fn relu(call: &mut Call<'_, '_>, bounds: Bounds) -> Result<Arranged> {
    let result = call.result;
    let Some([input, output]) = levels(call)? else {
        let (x, order) = call.as_it_is(call.operand(0)?)?;
        return Ok((call.clamp(x, result, bounds)?, order));
    };
    let rescaling = Rescaling::new(input, output, 1.0)?;
    let [least, greatest] = bounds.levels(result)?;
    on_levels(call, |level| rescaling.apply(level).clamp(least, greatest))
}

pub fn leaky_relu(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let alpha = call.operator.float("alpha");
    let Some([input, output]) = levels(call)? else {
        return on_floats(call, "LeakyRelu", vec![("alpha", Attribute::float(alpha))]);
    };
    let positive = Rescaling::new(input, output, 1.0)?;
    let negative = Rescaling::new(input, output, alpha)?;
    on_levels(call, |level| if level < input.zero_point { negative.apply(level) } else { positive.apply(level) })
}

pub fn hard_swish(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let Some([input, output]) = levels(call)? else { return on_floats(call, "HardSwish", Vec::new()) };
    let function = HardSwish::new(input, output)?;
    on_levels(call, |level| function.apply(level))
}

/// A function that is ONNX's operator `kind`. On levels, LiteRT too makes a table, in f32.
pub fn curve(call: &mut Call<'_, '_>, kind: &str, function: fn(f32) -> f32) -> Result<Arranged> {
    let Some([input, output]) = levels(call)? else { return on_floats(call, kind, Vec::new()) };
    on_levels(call, |level| {
        let real = function(input.scale * (level - input.zero_point) as f32);
        ((real * output.scale.recip()).round() as i32).saturating_add(output.zero_point)
    })
}

pub fn gelu(call: &mut Call<'_, '_>) -> Result<Arranged> {
    use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};
    /// The weight of the cube in the approximation by a hyperbolic tangent.
    const CUBE: f32 = 0.044_715;
    if !call.operator.flag("approximate") {
        return curve(call, "Gelu", |x| 0.5 * x * libm::erfcf(-x * FRAC_1_SQRT_2));
    }
    if levels(call)?.is_none() {
        return on_floats(call, "Gelu", vec![("approximate", Attribute::text("tanh"))]);
    }
    curve(call, "Gelu", |x| 0.5 * x * (1.0 + libm::tanhf(FRAC_2_SQRT_PI * FRAC_1_SQRT_2 * (x + CUBE * x * x * x))))
}

pub fn absolute(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let Some([input, output]) = levels(call)? else { return on_floats(call, "Abs", Vec::new()) };
    let rescaling = Rescaling::new(input, output, 1.0)?;
    on_levels(call, |level| rescaling.apply(input.zero_point + (level - input.zero_point).abs()))
}

pub fn inverse_root(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let Some([input, output]) = levels(call)? else {
        let (root, order) = on_floats(call, "Sqrt", Vec::new())?;
        return Ok((call.apply("Reciprocal", &[root]), order));
    };
    let function = InverseRoot::new(input, output)?;
    on_levels(call, |level| function.apply(level))
}

pub fn square(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let (x, order) = call.as_it_is(call.unquantised(0)?)?;
    Ok((call.apply("Mul", &[x, x]), order))
}

/// A function that is ONNX's operator `kind`, and that spc has no table for.
pub fn unquantised(call: &mut Call<'_, '_>, kind: &str) -> Result<Arranged> {
    call.unquantised(0)?;
    on_floats(call, kind, Vec::new())
}

pub fn cast(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let element = call.result.declared.element()?;
    let (x, order) = call.as_it_is(call.operand(0)?)?;
    Ok((call.cast(x, element), order))
}

/// QUANTIZE, of floats or of other levels.
pub fn quantise(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.operand(0)?;
    let output = levels_of(call.result)?;
    if x.declared.element()? == Element::F32 {
        let (real, order) = call.as_it_is(x)?;
        return call.finish(real, order);
    }
    let input = levels_of(x)?;
    let rescaling = Rescaling::new(input, output, 1.0)?;
    on_levels(call, |level| rescaling.apply(level))
}

/// DEQUANTIZE, of levels or of 16-bit floats.
pub fn dequantise(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.operand(0)?;
    require_rank(call.result, x.rank())?;
    if call.result.declared.element()? != Element::F32 {
        bail!("found a result of {}, expected f32", call.result.declared);
    }
    if x.declared.element()? == Element::F32 {
        return cast(call);
    }
    if x.levels.scales.len() > 1 {
        let permutation: Vec<i64> = (0..x.rank() as i64).collect();
        return Ok((call.real_weights(x, axis(x.levels.axis.into(), x.rank())?, &permutation)?, AxisOrder::File));
    }
    levels_of(x)?;
    let order = call.order_of(x);
    Ok((call.real(x, order)?, order))
}
