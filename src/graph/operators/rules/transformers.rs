//! The parts of a transformer that ONNX Runtime fuses into one operator of `com.microsoft`, float or quantised.
//!
//! A *step* is one token, and `size` is the length of one head's vector. `quantised.rs` explains levels.

use super::maps::{gelu_by_erf, gelu_by_tanh};
use super::norms::over_last_axis;
use super::products::matmul;
use super::quantised::{LAST_AXIS, centred, scale_or_zero_point};
use super::reductions::{softmax, sum};
use super::{NONE_TRANSPOSED, SECOND_TRANSPOSED, SWAP_HEADS_AND_STEPS, counting, exact_shape, required_positive};
use crate::error::{Result, bail};
use crate::graph::Value;
use crate::graph::operators::call::Call;
use crate::matrix::Element;

/// What these operators add to a variance, unless the attribute `epsilon` says otherwise.
const EPSILON: f32 = 1e-12;

/// Adds the input at `position`, if it is given.
fn add_optional(call: &Call<'_>, x: &Value, position: usize) -> Result<Value> {
    match call.optional(position)? {
        Some(addend) => call.add(x, addend),
        None => Ok(x.clone()),
    }
}

/// Gelu, and BiasGelu, whose second input is added first.
pub fn gelu(call: &Call<'_>) -> Result<Value> {
    gelu_by_erf(call, &add_optional(call, call.operand(0)?, 1)?)
}

pub fn fast_gelu(call: &Call<'_>) -> Result<Value> {
    gelu_by_tanh(call, &add_optional(call, call.operand(0)?, 1)?)
}

/// SkipLayerNormalization, which normalises the sum of its input, a residual and a bias.
pub fn skip_layer_norm(call: &Call<'_>) -> Result<Vec<Value>> {
    const RESIDUAL: usize = 1;
    const NORM_GAIN: usize = 2;
    const NORM_SHIFT: usize = 3;
    const BIAS: usize = 4;
    let total = add_optional(call, &call.add(call.operand(0)?, call.operand(RESIDUAL)?)?, BIAS)?;
    let standardised = over_last_axis(call, &total, EPSILON)?;
    let y = add_optional(call, &call.mul(&standardised.x, call.operand(NORM_GAIN)?)?, NORM_SHIFT)?;
    Ok(vec![y, standardised.mean, standardised.inverse_deviation, total])
}

// The positions of the inputs that both embedding operators have.
const TOKEN_TYPES: usize = 1;
const WORD_TABLE: usize = 2;
const POSITION_TABLE: usize = 3;
const TYPE_TABLE: usize = 4;
const GAIN: usize = 5;
const SHIFT: usize = 6;
const TOKEN_MASK: usize = 7;

/// EmbedLayerNormalization.
pub fn embeddings(call: &Call<'_>) -> Result<Vec<Value>> {
    const POSITIONS: usize = 8;
    embed(call, call.optional(POSITIONS)?, |_, stored| Ok(stored.clone()))
}

/// QEmbedLayerNormalization. Its tables, its gain and its shift are levels, each with a scale and a zero point.
pub fn quantised_embeddings(call: &Call<'_>) -> Result<Vec<Value>> {
    const FIRST_SCALE: usize = 8;
    const FIRST_ZERO_POINT: usize = 13;
    embed(call, None, |position, levels| {
        // The scales, and the zero points too, come in the order of the inputs from the word table to the shift.
        let number = position - WORD_TABLE;
        let zero_point = call.cast(&scale_or_zero_point(call, FIRST_ZERO_POINT + number, LAST_AXIS)?, Element::F32)?;
        call.dequantise(levels, &scale_or_zero_point(call, FIRST_SCALE + number, LAST_AXIS)?, Some(&zero_point))
    })
}

/// Adds each token's rows of the tables and normalises the sum. Also gives each sample's length, and the sum.
///
/// `made_real` takes an input's position and some of its elements, and gives their real numbers.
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
    let standardised = over_last_axis(call, &total, EPSILON)?.x;
    let scaled = call.mul(&standardised, &made_real(GAIN, call.operand(GAIN)?)?)?;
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
struct AttentionExtras<'a> {
    mask: Option<&'a Value>,
    /// The keys and then the values of earlier tokens, as `[2, batch, heads, steps, size]`.
    past: Option<&'a Value>,
    added_to_scores: Option<&'a Value>,
}

/// Attention, which first projects its input to queries, keys and values by one product and a bias.
pub fn attention(call: &Call<'_>) -> Result<Vec<Value>> {
    const BIAS: usize = 2;
    const MASK: usize = 3;
    const PAST: usize = 4;
    const ADDED_TO_SCORES: usize = 5;
    let products = matmul(call, call.operand(0)?, call.operand(1)?)?;
    let projected = add_optional(call, &products, BIAS)?;
    let extras = AttentionExtras {
        mask: call.optional(MASK)?,
        past: call.optional(PAST)?,
        added_to_scores: call.optional(ADDED_TO_SCORES)?,
    };
    attend(call, &projected, &extras)
}

/// QAttention, in which only the projection is a product of integers.
pub fn quantised_attention(call: &Call<'_>) -> Result<Vec<Value>> {
    const BIAS: usize = 2;
    const X_SCALE: usize = 3;
    const WEIGHT_SCALE: usize = 4;
    const MASK: usize = 5;
    const X_ZERO_POINT: usize = 6;
    const WEIGHT_ZERO_POINT: usize = 7;
    const PAST: usize = 8;
    let sums =
        matmul(call, &centred(call, 0, X_ZERO_POINT, LAST_AXIS)?, &centred(call, 1, WEIGHT_ZERO_POINT, LAST_AXIS)?)?;
    let factor = call
        .mul(&scale_or_zero_point(call, X_SCALE, LAST_AXIS)?, &scale_or_zero_point(call, WEIGHT_SCALE, LAST_AXIS)?)?;
    let products = call.mul(&call.cast(&sums, factor.element())?, &factor)?;
    let projected = add_optional(call, &products, BIAS)?;
    let extras = AttentionExtras { mask: call.optional(MASK)?, past: call.optional(PAST)?, added_to_scores: None };
    attend(call, &projected, &extras)
}

/// The attention itself. `projected` has each token's query, key and value side by side.
fn attend(call: &Call<'_>, projected: &Value, extras: &AttentionExtras<'_>) -> Result<Vec<Value>> {
    for name in ["do_rotary", "past_present_share_buffer", "qkv_hidden_sizes"] {
        if call.flag(name, false) {
            bail!("spc does not know its attribute `{name}`");
        }
    }
    let [batch, steps, all_widths] = exact_shape(projected)?;
    let heads = required_positive(call, "num_heads")?;
    let width = all_widths / 3;
    let size = width / heads;
    if 3 * heads * size != all_widths {
        bail!("{all_widths} outputs are no queries, keys and values for {heads} heads");
    }
    // Parts 0, 1 and 2 are the queries, the keys and the values, each as `[batch, heads, steps, size]`.
    let part = |index: usize| {
        let by_head = call.reshape(&call.slice(projected, 2, index * width, width)?, &[batch, steps, heads, size])?;
        call.transpose(&by_head, &SWAP_HEADS_AND_STEPS)
    };
    let with_past = |index: usize, new: Value| {
        let Some(past) = extras.past else { return Ok(new) };
        let earlier = call.reshape(&call.slice(past, 0, index, 1)?, &past.shape()[1..])?;
        call.concat(&[earlier, new], 2)
    };
    let keys = with_past(0, part(1)?)?;
    let values = with_past(1, part(2)?)?;
    let key_count = keys.shape()[2];

    let given_scale = call.float("scale", 0.0);
    let scale = if given_scale == 0.0 { (size as f64).sqrt().recip() } else { given_scale };
    let mut scores = call.mul(&call.matmul(&part(0)?, &keys, SECOND_TRANSPOSED)?, scale)?;
    if let Some(addend) = extras.added_to_scores {
        scores = call.add(&scores, addend)?;
    }
    if let Some(mask) = extras.mask {
        let is_seen = unmasked(call, mask, batch, key_count)?;
        scores = call.add(&scores, &call.select(&is_seen, 0.0, call.float("mask_filter_value", -10_000.0))?)?;
    }
    if call.flag("unidirectional", false) {
        // A query sees no later key. The queries belong to the last `steps` keys, since the past comes first.
        let positions = call.add(&counting(call, 0, steps, 2)?, (key_count - steps) as f64)?;
        let is_earlier = call.less_or_equal(&counting(call, 1, key_count, 2)?, &positions)?;
        scores = call.select(&is_earlier, &scores, f64::from(f32::MIN))?;
    }
    let mixed = call.matmul(&softmax(call, &scores, &[3])?, &values, NONE_TRANSPOSED)?;
    let mut outputs = vec![call.reshape(&call.transpose(&mixed, &SWAP_HEADS_AND_STEPS)?, &[batch, steps, width])?];
    if call.is_wanted(1) {
        outputs.push(super::stack(call, &[keys, values], 0)?);
    }
    Ok(outputs)
}

/// Whether a query sees each key, shaped to broadcast against `[batch, heads, queries, keys]`. The mask has a length
/// for each sample, a flag for each key, or a flag for each pair of a query and a key.
fn unmasked(call: &Call<'_>, mask: &Value, batch: usize, key_count: usize) -> Result<Value> {
    let mask = call.cast(mask, Element::I64)?;
    match *mask.shape() {
        [samples] if samples == batch => {
            call.less(&counting(call, 3, key_count, 4)?, &call.reshape(&mask, &[batch, 1, 1, 1])?)
        }
        [samples, keys] if keys == key_count => call.less(0.0, &call.reshape(&mask, &[samples, 1, 1, key_count])?),
        [samples, queries, keys] if keys == key_count => {
            call.less(0.0, &call.reshape(&mask, &[samples, 1, queries, key_count])?)
        }
        _ => bail!("found the mask {}, expected {batch} lengths, or flags for {key_count} keys", mask.ty()),
    }
}
