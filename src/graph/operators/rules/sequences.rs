//! The operators on sequences, which are lists of tensors. Their lengths and the indices into them decide shapes, so
//! they must be known.

use super::lengths;
use crate::error::{Result, bail};
use crate::graph::Value;
use crate::graph::operators::call::{Call, Item, axis};

/// The entries of the operator's first input.
fn sequence<'a>(call: &'a Call<'_>) -> Result<&'a [Value]> {
    match call.item(0) {
        Some(Item::Sequence(entries)) => Ok(entries),
        _ => bail!("its first input is no sequence"),
    }
}

/// The index into the sequence that the input at `position` gives, which must be below `choices`. A negative index
/// counts from the sequence's end. If the input is left out, the index is `choices - 1`.
fn index(call: &Call<'_>, position: usize, choices: usize) -> Result<usize> {
    let length = sequence(call)?.len() as i64;
    let given = if call.item(position).is_some() { call.fixed_integer(position)? } else { choices as i64 - 1 };
    match usize::try_from(if given < 0 { given + length } else { given }) {
        Ok(index) if index < choices => Ok(index),
        _ => bail!("the position {given} is out of range for a sequence of {length}"),
    }
}

pub fn construct(call: &Call<'_>) -> Result<Item> {
    call.operands().map(Item::Sequence)
}

pub fn length(call: &Call<'_>) -> Result<Value> {
    Ok(call.indices(&[], &[sequence(call)?.len() as i64]))
}

pub fn at(call: &Call<'_>) -> Result<Value> {
    let entries = sequence(call)?;
    Ok(entries[index(call, 1, entries.len())?].clone())
}

pub fn insert(call: &Call<'_>) -> Result<Item> {
    let mut entries = sequence(call)?.to_vec();
    entries.insert(index(call, 2, entries.len() + 1)?, call.operand(1)?.clone());
    Ok(Item::Sequence(entries))
}

pub fn erase(call: &Call<'_>) -> Result<Item> {
    let mut entries = sequence(call)?.to_vec();
    entries.remove(index(call, 1, entries.len())?);
    Ok(Item::Sequence(entries))
}

/// ConcatFromSequence, along an axis that the entries have or along a new one.
pub fn concat(call: &Call<'_>) -> Result<Value> {
    let entries = sequence(call)?;
    let Some(first) = entries.first() else { bail!("its sequence is empty") };
    let stacks = call.flag("new_axis", false);
    let axis = axis(call.integer("axis", 0), first.rank() + usize::from(stacks))?;
    if stacks { super::stack(call, entries, axis) } else { call.concat(entries, axis) }
}

/// SplitToSequence. Its second input is a list of sizes or one size for all parts. Without it, each part has length 1.
pub fn split(call: &Call<'_>) -> Result<Item> {
    let x = call.operand(0)?;
    let axis = axis(call.integer("axis", 0), x.rank())?;
    let total = x.shape()[axis];
    let given = call.list(1)?.map(|given| lengths("sizes", &given)).transpose()?;
    let is_listed = call.optional(1)?.is_some_and(|sizes| sizes.rank() > 0);
    let sizes = match given.as_deref() {
        None => vec![1; total],
        Some(&[size]) if size > 0 && !is_listed => {
            (0..total).step_by(size).map(|start| size.min(total - start)).collect()
        }
        Some(sizes) => sizes.to_vec(),
    };
    let mut parts = super::shapes::parts(call, x, axis, &sizes)?;
    if given.is_none() && !call.flag("keepdims", true) {
        let mut shape = x.shape().to_vec();
        shape.remove(axis);
        parts = parts.iter().map(|part| call.reshape(part, &shape)).collect::<Result<_>>()?;
    }
    Ok(Item::Sequence(parts))
}
