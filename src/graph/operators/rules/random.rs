//! The operators that draw random numbers. Their seed is fixed, so their results are constants.

use std::f64::consts::TAU;

use super::lengths;
use crate::error::Result;
use crate::graph::operators::call::Call;
use crate::graph::{Tensor, Type, Value};
use crate::matrix::Element;
use crate::random::{Random, scramble};

/// A uniform number that is at least 0 and below 1, and that an f32 holds exactly.
fn unit_uniform(random: &mut Random) -> f64 {
    const STEPS: usize = 1 << f32::MANTISSA_DIGITS;
    random.below(STEPS) as f64 / STEPS as f64
}

/// A constant of numbers from `draw`. It has the shape of the input if there is one, and else that of the attribute.
fn drawn(call: &Call<'_>, draw: impl Fn(&mut Random) -> f64) -> Result<Value> {
    let like = match call.optional(0)? {
        Some(like) => like.ty().clone(),
        None => Type::new(Element::F32, &lengths("a shape", call.integers("shape").unwrap_or_default())?),
    };
    call.check_size(&Type::new(Element::F64, &like.shape))?;
    let mut random = Random(scramble(call.seed));
    let numbers: Vec<f64> = (0..like.count()).map(|_| draw(&mut random)).collect();
    Ok(call.constant(Tensor::from_reals(call.element("dtype", like.element)?, &like.shape, &numbers)))
}

pub fn uniform(call: &Call<'_>) -> Result<Value> {
    let low = call.float("low", 0.0);
    let high = call.float("high", 1.0);
    drawn(call, |random| low + (high - low) * unit_uniform(random))
}

/// Draws from a normal distribution, by the transform of Box and Muller.
pub fn normal(call: &Call<'_>) -> Result<Value> {
    let mean = call.float("mean", 0.0);
    let scale = call.float("scale", 1.0);
    drawn(call, |random| {
        let radius = (-2.0 * libm::log(1.0 - unit_uniform(random))).sqrt();
        mean + scale * radius * libm::cos(TAU * unit_uniform(random))
    })
}
