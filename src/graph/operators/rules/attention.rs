//! ONNX's operators Attention and RotaryEmbedding. Both work on tensors of the shape `[batch, heads, steps, size]`.
//!
//! A *step* is one token, and `size` is the length of one head's vector. The *scores* are `[batch, heads, steps,
//! keys]`, and their softmax weights the values. The *past* is the keys and values of earlier tokens, which go before
//! the new ones.

use super::reductions::{softmax, sum};
use super::{
    NONE_TRANSPOSED, SECOND_TRANSPOSED, SWAP_HEADS_AND_STEPS, counting, exact_shape, require_rank, required_positive,
};
use crate::error::{Result, bail};
use crate::graph::operators::call::Call;
use crate::graph::{Op, Reduction, Unary, Value};
use crate::matrix::Element;

// The positions of Attention's optional inputs.
const MASK: usize = 3;
const PAST_KEY: usize = 4;
const PAST_VALUE: usize = 5;
const VALID_LENGTHS: usize = 6;

/// The axis of the scores that has an entry for each key.
const KEY_AXIS: usize = 3;

/// Brings `x` to the shape `[batch, heads, steps, size]`, if it is `[batch, steps, heads × size]`. The number of heads
/// is then read from the attribute named `heads_attribute`.
fn by_head(call: &Call<'_>, x: &Value, heads_attribute: &str) -> Result<Value> {
    if x.rank() == 4 {
        return Ok(x.clone());
    }
    let [batch, steps, width] = exact_shape(x)?;
    let heads = required_positive(call, heads_attribute)?;
    call.transpose(&call.reshape(x, &[batch, steps, heads, width / heads])?, &SWAP_HEADS_AND_STEPS)
}

/// Brings a result back to the layout of the first input, which undoes [`by_head`].
fn as_given(call: &Call<'_>, y: Value) -> Result<Value> {
    if call.operand(0)?.rank() == 4 {
        return Ok(y);
    }
    let [batch, heads, steps, size] = exact_shape(&y)?;
    call.reshape(&call.transpose(&y, &SWAP_HEADS_AND_STEPS)?, &[batch, steps, heads * size])
}

/// Attention. Gives the result, the keys and the values with their past, and the scores as they are at the point of the
/// computation that `qk_matmul_output_mode` chooses.
pub fn attention(call: &Call<'_>) -> Result<Vec<Value>> {
    let with_past = |position: usize, past: usize| {
        let new = by_head(call, call.operand(position)?, "kv_num_heads")?;
        match call.optional(past)? {
            Some(past) => call.concat(&[past.clone(), new], 2),
            None => Ok(new),
        }
    };
    let queries = by_head(call, call.operand(0)?, "q_num_heads")?;
    let keys = with_past(1, PAST_KEY)?;
    let values = with_past(2, PAST_VALUE)?;
    let [batch, heads, steps, size] = exact_shape(&queries)?;
    let [_, shared_heads, key_count, _] = exact_shape(&keys)?;
    if heads.checked_rem(shared_heads) != Some(0) {
        bail!("{heads} heads of queries cannot share {shared_heads} of keys");
    }
    // The heads that share their keys are rows of one product.
    let rows = heads / shared_heads * steps;
    let grouped = |x: &Value| call.reshape(x, &[batch, shared_heads, rows, x.shape()[3]]);
    let by_query_head = |x: &Value| call.reshape(x, &[batch, heads, steps, x.shape()[3]]);

    let products = by_query_head(&call.matmul(&grouped(&queries)?, &keys, SECOND_TRANSPOSED)?)?;
    let scores = call.mul(&products, call.float("scale", (size as f32).sqrt().recip()))?;
    let capped = match call.float("softcap", 0.0) {
        cap if cap > 0.0 => call.mul(&call.unary(Unary::Tanh, &call.div(&scores, cap)?)?, cap)?,
        _ => scores.clone(),
    };
    let (biased, weights) = match bias(call, &capped, key_count)? {
        Some(bias) => {
            let biased = call.reshape(&call.add(&capped, &bias)?, capped.shape())?;
            (biased.clone(), masked_softmax(call, &biased)?)
        }
        None => (capped.clone(), softmax(call, &capped, &[KEY_AXIS])?),
    };
    let y = by_query_head(&call.matmul(&grouped(&weights)?, &values, NONE_TRANSPOSED)?)?;
    let mode = call.integer("qk_matmul_output_mode", 0);
    let Some(shown) = [scores, capped, biased, weights].into_iter().nth(mode as usize) else {
        bail!("found qk_matmul_output_mode = {mode}, expected 0 to 3")
    };
    Ok(vec![as_given(call, y)?, keys, values, shown])
}

/// A softmax over the keys, in which a query that may see no key gets zeros.
fn masked_softmax(call: &Call<'_>, x: &Value) -> Result<Value> {
    // If every score is -∞, subtracting the greatest would give NaN. A finite shift makes every power 0.
    let shift = call.max(&call.reduce(Reduction::Max, x, &[KEY_AXIS])?, f64::from(f32::MIN))?;
    let powers = call.unary(Unary::Exp, &call.sub(x, &shift)?)?;
    // A query that sees a key has a power of 1, so this bound changes only the totals that are 0.
    let totals = call.max(&sum(call, &powers, &[KEY_AXIS])?, 1.0)?;
    call.mul(&powers, &call.div(1.0, &totals)?)
}

/// What is added to the scores: the mask, and -∞ wherever [`visibility`] hides a key. `None` if there is neither.
fn bias(call: &Call<'_>, scores: &Value, key_count: usize) -> Result<Option<Value>> {
    let element = scores.element();
    let hidden = call.scalar(element, f64::NEG_INFINITY);
    let mut bias = None;
    if let Some(mask) = call.optional(MASK)? {
        require_rank(mask, 1)?;
        let mut mask = match mask.element() {
            Element::Bool => call.select(mask, 0.0, &hidden)?,
            _ => call.cast(mask, element)?,
        };
        let last = mask.rank() - 1;
        // A mask that is too short hides the remaining keys.
        if mask.shape()[last] < key_count {
            let mut pads = vec![(0, 0); mask.rank()];
            pads[last].1 = key_count - mask.shape()[last];
            mask = call.apply(Op::Pad(pads), &[&mask, &hidden])?;
        }
        bias = Some(mask);
    }
    for is_seen in visibility(call, scores.shape()[2], key_count)? {
        let so_far = bias.unwrap_or_else(|| call.scalar(element, 0.0));
        bias = Some(call.select(&is_seen, &so_far, &hidden)?);
    }
    Ok(bias)
}

/// Masks that broadcast against the scores. A query sees a key only where all of them hold.
fn visibility(call: &Call<'_>, steps: usize, key_count: usize) -> Result<Vec<Value>> {
    let keys = counting(call, 1, key_count, 2)?;
    let mut queries = counting(call, 0, steps, 2)?;
    let mut conditions = Vec::new();
    // Number the queries as the keys are numbered: they follow the past, or are the last of a sample's valid keys.
    if let Some(past) = call.optional(PAST_KEY)? {
        queries = call.add(&queries, past.shape()[2] as f64)?;
    } else if let Some(lengths) = call.optional(VALID_LENGTHS)? {
        let lengths = call.reshape(lengths, &[lengths.count(), 1, 1, 1])?;
        queries = call.add(&queries, &call.sub(&lengths, steps as f64)?)?;
        conditions.push(call.less(&keys, &lengths)?);
    }
    // A window's size is negative where it has no limit.
    let ahead = if call.flag("is_causal", false) { 0 } else { call.integer("right_window_size", -1) };
    if ahead >= 0 {
        conditions.push(call.less_or_equal(&keys, &call.add(&queries, ahead as f64)?)?);
    }
    let behind = call.integer("left_window_size", -1);
    if behind >= 0 {
        conditions.push(call.less_or_equal(&call.sub(&queries, behind as f64)?, &keys)?);
    }
    Ok(conditions)
}

/// Takes pairs of each head's elements as complex numbers, and rotates each by the angle of its step.
pub fn rotary_embedding(call: &Call<'_>) -> Result<Value> {
    const COSINES: usize = 1;
    const SINES: usize = 2;
    const POSITION_IDS: usize = 3;
    let x = by_head(call, call.operand(0)?, "num_heads")?;
    let [batch, heads, steps, size] = exact_shape(&x)?;
    let rotated = match call.integer("rotary_embedding_dim", 0) {
        0 => size,
        given => usize::try_from(given).unwrap_or(usize::MAX),
    };
    let pairs = rotated / 2;
    let table = |position: usize| {
        let mut table = call.operand(position)?.clone();
        if let Some(positions) = call.optional(POSITION_IDS)? {
            table = call.gather(&table, positions, 0)?;
        }
        let [batch, steps, _] = exact_shape(&table)?;
        call.reshape(&call.slice(&table, 2, 0, pairs)?, &[batch, 1, steps, pairs])
    };
    let cos = table(COSINES)?;
    let sin = table(SINES)?;

    // The two members of a pair get an axis of their own. Interleaved members are neighbours, so that axis comes last.
    // Otherwise the first half of the rotated elements is paired with the second.
    let pair_axis = if call.flag("interleaved", false) { 4 } else { 3 };
    let half = [batch, heads, steps, pairs];
    let with_pair_axis = |length: usize| [&half[..pair_axis], &[length], &half[pair_axis..]].concat();
    let paired = call.reshape(&call.slice(&x, 3, 0, rotated)?, &with_pair_axis(2))?;
    let member = |index: usize| call.reshape(&call.slice(&paired, pair_axis, index, 1)?, &half);
    let first = member(0)?;
    let second = member(1)?;
    let real = call.sub(&call.mul(&first, &cos)?, &call.mul(&second, &sin)?)?;
    let imaginary = call.add(&call.mul(&first, &sin)?, &call.mul(&second, &cos)?)?;
    let members = [call.reshape(&real, &with_pair_axis(1))?, call.reshape(&imaginary, &with_pair_axis(1))?];
    let mut y = call.reshape(&call.concat(&members, pair_axis)?, &[batch, heads, steps, rotated])?;
    if rotated < size {
        y = call.concat(&[y, call.slice(&x, 3, rotated, size - rotated)?], 3)?;
    }
    as_given(call, y)
}
