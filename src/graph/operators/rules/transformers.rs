//! The parts of a transformer that ONNX Runtime fuses into one operator of `com.microsoft`, float or quantised.

use super::maps::{gelu_by_erf, gelu_by_tanh};
use super::norms::over_last_axis;
use super::products::matmul;
use super::quantised::{centred, listed};
use super::reductions::{softmax, sum};
use super::{counting, exact_shape, positive};
use crate::error::{Result, bail};
use crate::graph::Value;
use crate::graph::operators::call::Call;
use crate::matrix::Element;

const EPSILON: f32 = 1e-12;
const HEADS_FOR_STEPS: [usize; 4] = [0, 2, 1, 3];

/// Adds the input at `position`, if it is given.
fn plus(call: &Call<'_>, x: &Value, position: usize) -> Result<Value> {
    match call.optional(position)? {
        Some(addend) => call.add(x, addend),
        None => Ok(x.clone()),
    }
}

pub fn gelu(call: &Call<'_>) -> Result<Value> {
    gelu_by_erf(call, &plus(call, call.operand(0)?, 1)?)
}

pub fn fast_gelu(call: &Call<'_>) -> Result<Value> {
    gelu_by_tanh(call, &plus(call, call.operand(0)?, 1)?)
}

pub fn skip_layer_norm(call: &Call<'_>) -> Result<Vec<Value>> {
    let total = plus(call, &call.add(call.operand(0)?, call.operand(1)?)?, 4)?;
    let standardised = over_last_axis(call, &total, EPSILON)?;
    let y = plus(call, &call.mul(&standardised.x, call.operand(2)?)?, 3)?;
    Ok(vec![y, standardised.mean, standardised.inverse_deviation, total])
}

const TOKEN_TYPES: usize = 1;
const WORD_TABLE: usize = 2;
const POSITION_TABLE: usize = 3;
const TYPE_TABLE: usize = 4;
const GAIN: usize = 5;
const SHIFT: usize = 6;
const TOKEN_MASK: usize = 7;

pub fn embeddings(call: &Call<'_>) -> Result<Vec<Value>> {
    const POSITIONS: usize = 8;
    embed(call, call.optional(POSITIONS)?, |_, stored| Ok(stored.clone()))
}

pub fn quantised_embeddings(call: &Call<'_>) -> Result<Vec<Value>> {
    const FIRST_SCALE: usize = 8;
    const FIRST_ZERO_POINT: usize = 13;
    embed(call, None, |position, levels| {
        let number = position - WORD_TABLE;
        let zero_point = call.cast(&listed(call, FIRST_ZERO_POINT + number, 0)?, Element::F32)?;
        call.dequantise(levels, &listed(call, FIRST_SCALE + number, 0)?, Some(&zero_point))
    })
}

/// `made_real` gives the real numbers of some elements of the input at a position.
fn embed(
    call: &Call<'_>,
    positions: Option<&Value>,
    made_real: impl Fn(usize, &Value) -> Result<Value>,
) -> Result<Vec<Value>> {
    let tokens = call.operand(0)?;
    let [batch, steps] = exact_shape(tokens)?;
    let rows = |table: usize, indices: &Value| made_real(table, &call.gather(call.operand(table)?, indices, 0)?);
    let in_order = counting(call, 1, steps, 2)?;
    let mut total = call.add(&rows(WORD_TABLE, tokens)?, &rows(POSITION_TABLE, positions.unwrap_or(&in_order))?)?;
    if let Some(types) = call.optional(TOKEN_TYPES)? {
        total = call.add(&total, &rows(TYPE_TABLE, types)?)?;
    }
    let scaled = call.mul(&over_last_axis(call, &total, EPSILON)?.x, &made_real(GAIN, call.operand(GAIN)?)?)?;
    let y = call.add(&scaled, &made_real(SHIFT, call.operand(SHIFT)?)?)?;
    let lengths = match call.optional(TOKEN_MASK)? {
        Some(mask) => {
            let is_real = call.cast(&call.equal(mask, 1.0)?, Element::I32)?;
            call.reshape(&sum(call, &call.reshape(&is_real, &[batch, steps])?, &[1])?, &[batch])?
        }
        None => call.broadcast(&call.scalar(Element::I32, 0.0), &[batch])?,
    };
    Ok(vec![y, lengths, total])
}

/// The optional inputs of an attention, which its two operators have at different positions.
struct Extras<'a> {
    mask: Option<&'a Value>,
    past: Option<&'a Value>,
    added_to_scores: Option<&'a Value>,
}

pub fn attention(call: &Call<'_>) -> Result<Vec<Value>> {
    let projected = plus(call, &matmul(call, call.operand(0)?, call.operand(1)?)?, 2)?;
    attend(
        call,
        &projected,
        &Extras { mask: call.optional(3)?, past: call.optional(4)?, added_to_scores: call.optional(5)? },
    )
}

pub fn quantised_attention(call: &Call<'_>) -> Result<Vec<Value>> {
    let sums = matmul(call, &centred(call, 0, 6, 0)?, &centred(call, 1, 7, 0)?)?;
    let factor = call.mul(&listed(call, 3, 0)?, &listed(call, 4, 0)?)?;
    let projected = plus(call, &call.mul(&call.cast(&sums, factor.element())?, &factor)?, 2)?;
    attend(call, &projected, &Extras { mask: call.optional(5)?, past: call.optional(8)?, added_to_scores: None })
}

/// `projected` has each token's query, key and value side by side.
fn attend(call: &Call<'_>, projected: &Value, extras: &Extras<'_>) -> Result<Vec<Value>> {
    for name in ["do_rotary", "past_present_share_buffer", "qkv_hidden_sizes"] {
        if call.flag(name, false) {
            bail!("spc does not know its attribute `{name}`");
        }
    }
    let [batch, steps, all_widths] = exact_shape(projected)?;
    let heads = positive(call, "num_heads", 0)?;
    let width = all_widths / 3;
    let size = width / heads;
    if 3 * heads * size != all_widths {
        bail!("{all_widths} outputs are no queries, keys and values for {heads} heads");
    }
    let part = |index: usize| {
        let by_head = call.reshape(&call.slice(projected, 2, index * width, width)?, &[batch, steps, heads, size])?;
        call.transpose(&by_head, &HEADS_FOR_STEPS)
    };
    let with_past = |index: usize, new: Value| {
        let Some(past) = extras.past else { return Ok(new) };
        let earlier = call.reshape(&call.slice(past, 0, index, 1)?, &past.shape()[1..])?;
        call.concat(&[earlier, new], 2)
    };
    let keys = with_past(0, part(1)?)?;
    let values = with_past(1, part(2)?)?;
    let known = keys.shape()[2];

    let scale = Some(call.float("scale", 0.0)).filter(|&scale| scale != 0.0).unwrap_or((size as f64).sqrt().recip());
    let mut scores = call.mul(&call.matmul(&part(0)?, &keys, [false, true])?, scale)?;
    if let Some(addend) = extras.added_to_scores {
        scores = call.add(&scores, addend)?;
    }
    if let Some(mask) = extras.mask {
        let is_seen = unmasked(call, mask, batch, known)?;
        scores = call.add(&scores, &call.select(&is_seen, 0.0, call.float("mask_filter_value", -10_000.0))?)?;
    }
    if call.flag("unidirectional", false) {
        let places = call.add(&counting(call, 0, steps, 2)?, (known - steps) as f64)?;
        let is_earlier = call.less_or_equal(&counting(call, 1, known, 2)?, &places)?;
        scores = call.select(&is_earlier, &scores, f64::from(f32::MIN))?;
    }
    let mixed = call.matmul(&softmax(call, &scores, &[3])?, &values, [false, false])?;
    let mut outputs = vec![call.reshape(&call.transpose(&mixed, &HEADS_FOR_STEPS)?, &[batch, steps, width])?];
    if call.is_wanted(1) {
        outputs.push(super::stack(call, &[keys, values], 0)?);
    }
    Ok(outputs)
}

/// Whether a query sees each of the `known` keys. The mask has a length for each sample, or a flag for each key.
fn unmasked(call: &Call<'_>, mask: &Value, batch: usize, known: usize) -> Result<Value> {
    let mask = call.cast(mask, Element::I64)?;
    match *mask.shape() {
        [samples] if samples == batch => {
            call.less(&counting(call, 3, known, 4)?, &call.reshape(&mask, &[batch, 1, 1, 1])?)
        }
        [samples, keys] if keys == known => call.less(0.0, &call.reshape(&mask, &[samples, 1, 1, known])?),
        [samples, queries, keys] if keys == known => {
            call.less(0.0, &call.reshape(&mask, &[samples, 1, queries, known])?)
        }
        _ => bail!("found the mask {}, expected {batch} lengths, or flags for {known} keys", mask.ty()),
    }
}
