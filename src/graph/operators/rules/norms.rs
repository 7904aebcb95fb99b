//! The normalisations. Most bring some axes to mean 0 and deviation 1, and then apply a gain and a bias.

use super::maps::fixed_power;
use super::reductions::{l1, l2, mean};
use super::{along, require_rank, required_positive};
use crate::error::{Result, bail};
use crate::graph::operators::call::{Call, axis};
use crate::graph::{Op, Reduction, Unary, Value, Window};

/// What ONNX adds to a variance, unless the attribute `epsilon` says otherwise.
const EPSILON: f32 = 1e-5;

// The positions of the inputs. Only BatchNormalization has the last two.
const GAIN: usize = 1;
const BIAS: usize = 2;
const RUNNING_MEAN: usize = 3;
const RUNNING_VARIANCE: usize = 4;

fn inverse_deviation(call: &Call<'_>, variance: &Value) -> Result<Value> {
    inverse_root(call, variance, EPSILON)
}

/// `1 / sqrt(variance + epsilon)`. `usual_epsilon` is the operator's default for its attribute.
fn inverse_root(call: &Call<'_>, variance: &Value, usual_epsilon: f32) -> Result<Value> {
    let padded = call.add(variance, call.float("epsilon", usual_epsilon))?;
    call.div(1.0, &call.unary(Unary::Sqrt, &padded)?)
}

/// A tensor that was standardised along some axes, with the statistics that this took.
pub struct Standardised {
    /// The tensor with mean 0 and deviation 1.
    pub x: Value,
    pub mean: Value,
    variance: Value,
    pub inverse_deviation: Value,
}

fn standardise(call: &Call<'_>, x: &Value, axes: &[usize]) -> Result<Standardised> {
    standardise_with(call, x, axes, EPSILON)
}

/// Standardises each row of `x`.
pub fn over_last_axis(call: &Call<'_>, x: &Value, usual_epsilon: f32) -> Result<Standardised> {
    standardise_with(call, x, &[axis(-1, x.rank())?], usual_epsilon)
}

fn standardise_with(call: &Call<'_>, x: &Value, axes: &[usize], usual_epsilon: f32) -> Result<Standardised> {
    let centre = mean(call, x, axes)?;
    let centred = call.sub(x, &centre)?;
    let variance = mean(call, &call.mul(&centred, &centred)?, axes)?;
    let inverse_deviation = inverse_root(call, &variance, usual_epsilon)?;
    Ok(Standardised { x: call.mul(&centred, &inverse_deviation)?, mean: centre, variance, inverse_deviation })
}

/// An input with an entry for each channel, shaped to broadcast against `x`.
fn per_channel(call: &Call<'_>, position: usize, x: &Value) -> Result<Value> {
    let parameter = call.cast(call.operand(position)?, x.element())?;
    if parameter.rank() > 1 {
        // In the first operator sets, a parameter could have an entry for each position of each channel.
        return Ok(parameter);
    }
    call.reshape(&parameter, &along(0, parameter.count(), x.rank().max(2) - 1))
}

/// Applies the second and third inputs, a gain and a bias for each channel.
fn with_gain_and_bias(call: &Call<'_>, x: &Value) -> Result<Value> {
    let scaled = call.mul(x, &per_channel(call, GAIN, x)?)?;
    call.add(&scaled, &per_channel(call, BIAS, x)?)
}

/// BatchNormalization. At inference its statistics are inputs, and join the gain and the bias.
pub fn batch(call: &Call<'_>) -> Result<Vec<Value>> {
    let x = call.operand(0)?;
    if call.flag("training_mode", false) {
        return batch_in_training(call, x);
    }
    let parameter = |position: usize| per_channel(call, position, x);
    let gain = call.mul(&parameter(GAIN)?, &inverse_deviation(call, &parameter(RUNNING_VARIANCE)?)?)?;
    let shift = call.sub(&parameter(BIAS)?, &call.mul(&parameter(RUNNING_MEAN)?, &gain)?)?;
    Ok(vec![call.add(&call.mul(x, &gain)?, &shift)?])
}

/// Standardises by the batch's own statistics, and also gives the running ones after this batch.
fn batch_in_training(call: &Call<'_>, x: &Value) -> Result<Vec<Value>> {
    let others: Vec<usize> = (0..x.rank()).filter(|&axis| axis != 1).collect();
    let standardised = standardise(call, x, &others)?;
    let momentum = call.float("momentum", 0.9);
    let mut outputs = vec![with_gain_and_bias(call, &standardised.x)?];
    for (position, current) in [(RUNNING_MEAN, &standardised.mean), (RUNNING_VARIANCE, &standardised.variance)] {
        let running = call.operand(position)?;
        let current = call.reshape(&call.cast(current, running.element())?, running.shape())?;
        outputs.push(call.add(&call.mul(running, momentum)?, &call.mul(&current, 1.0 - momentum)?)?);
    }
    Ok(outputs)
}

/// InstanceNormalization, which standardises each channel of each sample.
pub fn instance(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    require_rank(x, 2)?;
    with_gain_and_bias(call, &standardise(call, x, &(2..x.rank()).collect::<Vec<_>>())?.x)
}

/// GroupNormalization, which standardises each group of channels of each sample.
pub fn group(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    require_rank(x, 2)?;
    let groups = required_positive(call, "num_groups")?;
    let channels = x.shape()[1];
    if channels % groups != 0 {
        bail!("{channels} channels do not make {groups} equal groups");
    }
    let size = x.shape()[1..].iter().product::<usize>() / groups;
    let grouped = standardise(call, &call.reshape(x, &[x.shape()[0], groups, size])?, &[2])?.x;
    // Operator set 18 has a gain for each group, and later ones for each channel.
    if call.operand(GAIN)?.count() != channels {
        return call.reshape(&with_gain_and_bias(call, &grouped)?, x.shape());
    }
    with_gain_and_bias(call, &call.reshape(&grouped, x.shape())?)
}

/// The axes from the attribute `axis` on.
fn trailing_axes(call: &Call<'_>, x: &Value) -> Result<Vec<usize>> {
    Ok((axis(call.integer("axis", -1), x.rank())?..x.rank()).collect())
}

/// LayerNormalization, which also gives the mean and the inverse deviation.
pub fn layer(call: &Call<'_>) -> Result<Vec<Value>> {
    let x = call.operand(0)?;
    let standardised = standardise(call, x, &trailing_axes(call, x)?)?;
    let mut y = call.mul(&standardised.x, call.operand(GAIN)?)?;
    if let Some(bias) = call.optional(BIAS)? {
        y = call.add(&y, bias)?;
    }
    Ok(vec![y, standardised.mean, standardised.inverse_deviation])
}

/// RMSNormalization.
pub fn root_mean_square(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let gain = call.operand(GAIN)?;
    let mean_square = mean(call, &call.mul(x, x)?, &trailing_axes(call, x)?)?;
    let normalised = call.mul(x, &inverse_deviation(call, &mean_square)?)?;
    call.mul(&call.cast(&normalised, gain.element())?, gain)
}

/// LpNormalization. A vector of zeros stays as it is.
pub fn unit_length(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let axes = [axis(call.integer("axis", -1), x.rank())?];
    let norm = match call.integer("p", 2) {
        1 => l1(call, x, &axes)?,
        2 => l2(call, x, &axes)?,
        other => bail!("found p = {other}, expected 1 or 2"),
    };
    call.div(x, &call.select(&call.equal(&norm, 0.0)?, 1.0, &norm)?)
}

/// LRN, which divides by a power of the sum of the squares in neighbouring channels.
pub fn local_response(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    require_rank(x, 2)?;
    let size = required_positive(call, "size")?;
    // The channels become the rows of one image, so that a window can slide over them.
    let image = [x.shape()[0], 1, x.shape()[1], x.shape()[2..].iter().product()];
    let squares = call.reshape(&call.mul(x, x)?, &image)?;
    let before = ((size - 1) / 2).min(x.shape()[1]);
    let after = (size / 2).min(x.shape()[1]);
    let pads = vec![(before, after), (0, 0)];
    let window = Window { kernel: vec![before + 1 + after, 1], strides: vec![1, 1], dilations: vec![1, 1], pads };
    let sums = call.reshape(&call.apply(Op::Pool(Reduction::Sum, window), &[&squares])?, x.shape())?;
    let base = call.add(&call.mul(&sums, call.float("alpha", 1e-4) / size as f64)?, call.float("bias", 1.0))?;
    call.mul(x, &fixed_power(call, &base, -call.float("beta", 0.75))?)
}
