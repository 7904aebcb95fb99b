//! Turns the stored tensors of a layout into one dense view, before any scale is applied.
//!
//! Nothing is unpacked. The store is told how each tensor's elements lie, so that pruning can write into the same
//! bytes.

use std::sync::Arc;

use super::layouts::{Decoding, WeightParts};
use super::stated::StatedScheme;
use super::tensors::{NamedTensor, Tensors, store_index};
use crate::io::store::{Companion, CompanionRole, Conversion, Presence, Store, StoredLayout, StoredView};
use crate::limits::HIGHEST_RANK;
use crate::matrix::Dtype;

/// Weights as one dense view. If they are quantised, its values are still levels.
pub(super) struct DecodedWeights {
    pub view: StoredView,
    /// What was added to each number to make it unsigned.
    pub offset: f64,
}

/// Joins the parts into one view. Fails with the reason why they do not fit together.
pub(super) fn decode(
    parts: &WeightParts<'_>,
    tensors: &Tensors<'_>,
    store: &mut Store,
) -> Result<DecodedWeights, String> {
    let values = parts.values.view.clone()?;
    let helper = |end| parts.find(end, tensors).expect("a layout is only recognised with all its parts");
    let misfit = |end, role| format!("`{}` does not fit it as {role}", helper(end).name);
    let plain = |view| DecodedWeights { view, offset: 0.0 };
    match parts.decoding {
        Decoding::Dense => Ok(plain(values)),
        _ if !is_row_major(&values) => Err("it is one part of the weights, and is stored by columns".to_owned()),
        Decoding::Masked { mask } => {
            masked(values, helper(mask), store).map(plain).ok_or_else(|| misfit(mask, "a mask of ones and zeros"))
        }
        Decoding::Normalised { length } => {
            normalised(&values, helper(length), store).map(plain).ok_or_else(|| misfit(length, "the lengths of a norm"))
        }
        Decoding::Bitmask { bitmask, shape } => {
            let shape = listed_shape(helper(shape), store).ok_or_else(|| misfit(shape, "a shape"))?;
            spread(&values, helper(bitmask), shape, store).map(plain).ok_or_else(|| misfit(bitmask, "a bitmask"))
        }
        Decoding::Packed { shape } => {
            let listed = listed_shape(helper(shape), store).ok_or_else(|| misfit(shape, "a shape"))?;
            let bits = field_bits(&values.shape, &listed, tensors.schemes())?;
            unpacked(&values, listed, bits, store)
                .ok_or_else(|| format!("it is packed in {bits} bits, and spc reads only 4 or 8 that fill whole words"))
        }
    }
}

/// The shape of the weights, as far as it can be told without decoding them.
pub(super) fn shape(parts: &WeightParts<'_>, tensors: &Tensors<'_>, store: &Store) -> Vec<usize> {
    let listed = match parts.decoding {
        Decoding::Bitmask { shape, .. } | Decoding::Packed { shape } => parts.find(shape, tensors),
        _ => None,
    };
    listed.and_then(|listed| listed_shape(listed, store)).unwrap_or_else(|| parts.values.shape.clone())
}

/// Whether the view is its stored tensor with the axes in their stored order.
fn is_row_major(view: &StoredView) -> bool {
    *view == StoredView::of_tensor(store_index(view), view.shape.clone())
}

/// Reads a tensor that lists the shape of another, if its numbers can be one.
fn listed_shape(listed: &NamedTensor, store: &Store) -> Option<Vec<usize>> {
    let lengths = listed.numbers().filter(|view| (1..=HIGHEST_RANK).contains(&view.count()))?.values(store);
    let is_length = |&length: &f64| length >= 1.0 && length.fract() == 0.0;
    // The size in bytes must fit an isize, for any type and with room to spare.
    const MOST_ELEMENTS: f64 = isize::MAX as f64 / 16.0;
    let is_sound = lengths.iter().all(is_length) && lengths.iter().product::<f64>() < MOST_ELEMENTS;
    is_sound.then(|| lengths.into_iter().map(|length| length as usize).collect())
}

/// Decodes weights that are multiplied by a mask, which must hold only ones and zeros.
fn masked(values: StoredView, mask: &NamedTensor, store: &mut Store) -> Option<StoredView> {
    let mask = mask.numbers().filter(|mask| mask.shape == values.shape && is_row_major(mask))?;
    let as_flag = |value: f64| (value == 0.0 || value == 1.0).then_some(value == 1.0);
    let presence: Presence = (0..mask.count()).map(mask.leaf()?.reader(store)).map(as_flag).collect::<Option<_>>()?;
    store.tensors[store_index(&values)].packing = StoredLayout::Masked(presence);
    store.companions.push(Companion {
        weights: store_index(&values),
        other: store_index(mask),
        role: CompanionRole::Mask,
    });
    Some(values)
}

/// Decodes a weight norm: `length` times `direction` over its norm. The norm runs over the axes along which `length`
/// has one entry.
fn normalised(direction: &StoredView, length: &NamedTensor, store: &mut Store) -> Option<StoredView> {
    let length = length.view.as_ref().ok().filter(|length| is_row_major(length))?;
    let ones = vec![1; direction.rank()];
    let shape = if length.count() == 1 { &ones } else { &length.shape };
    let is_real = |view: &StoredView| store.tensors[store_index(view)].dtype.is_float();
    if shape.len() != direction.rank() || !is_real(direction) || !is_real(length) {
        return None;
    }
    let mut factors = direction.parameter(length.values(store), shape, &ones, store)?;
    let norms = factors.norms((0..direction.count()).map(direction.leaf()?.reader(store)));
    for (factor, norm) in factors.values.iter_mut().zip(norms) {
        *factor /= norm;
    }
    let role = CompanionRole::Lengths(Arc::new(factors.clone()));
    store.companions.push(Companion { weights: store_index(direction), other: store_index(length), role });
    direction.then(&Arc::new(Conversion::Scale(factors)))
}

/// Decodes a list of non-zeros, which go where `bitmask` has its bits set.
fn spread(values: &StoredView, bitmask: &NamedTensor, shape: Vec<usize>, store: &mut Store) -> Option<StoredView> {
    const BYTE_BITS: usize = u8::BITS as usize;
    let bitmask = bitmask.view.as_ref().ok().filter(|bitmask| is_row_major(bitmask))?;
    let (&cols, rows) = shape.split_last()?;
    let row_bytes = cols.div_ceil(BYTE_BITS);
    if store.tensors[store_index(bitmask)].dtype != Dtype::U8 || bitmask.shape != [rows, &[row_bytes]].concat() {
        return None;
    }
    let is_set = |row: &[u8], column: usize| (row[column / BYTE_BITS] >> (column % BYTE_BITS)) & 1 == 1;
    let rows = store.bytes(store_index(bitmask)).chunks(row_bytes);
    let presence: Presence = rows.flat_map(|row| (0..cols).map(move |column| is_set(row, column))).collect();
    if presence.count() != values.count() {
        return None;
    }
    store.tensors[store_index(values)].packing = StoredLayout::Listed(presence);
    Some(StoredView::of_tensor(store_index(values), shape))
}

/// How many bits each weight of `shape` takes in a tensor of i32 of the shape `words`.
///
/// A short row takes as many words at two widths, and then only the configuration can tell.
fn field_bits(words: &[usize], shape: &[usize], schemes: &[StatedScheme]) -> Result<usize, String> {
    let (Some(&row_words), Some(&cols)) = (words.last(), shape.last()) else {
        return Err("it has no rows of packed weights".to_owned());
    };
    let is_stated = |bits: usize| schemes.is_empty() || schemes.iter().any(|scheme| scheme.bits == bits);
    let fits = |&bits: &usize| is_stated(bits) && (cols * bits).div_ceil(i32::BITS as usize) == row_words;
    match (1..=u8::BITS as usize).filter(fits).collect::<Vec<_>>()[..] {
        [bits] => Ok(bits),
        [] if schemes.is_empty() => Err(format!("{row_words} words do not fit a row of {cols} packed weights")),
        [] => Err("it is not packed in as many bits as `quantization_config` says".to_owned()),
        [first, second, ..] => Err(format!(
            "it could be packed in {first} bits or in {second}, and no `quantization_config` in a config.json says which"
        )),
    }
}

/// Decodes fields of 4 or 8 bits, by reading the little-endian words as bytes.
fn unpacked(words: &StoredView, shape: Vec<usize>, bits: usize, store: &mut Store) -> Option<DecodedWeights> {
    let tensor = &mut store.tensors[store_index(words)];
    let [rows, row_words] = words.shape[..] else { return None };
    let [listed_rows, cols] = shape[..] else { return None };
    let fills_words = cols * bits == row_words * i32::BITS as usize;
    if tensor.dtype != Dtype::I32 || tensor.big_endian || rows != listed_rows || !fills_words {
        return None;
    }
    let packing = match bits {
        8 => StoredLayout::Plain,
        4 => StoredLayout::Nibbles(rows * cols),
        _ => return None,
    };
    // Half of the range was added to each field, to make it unsigned.
    let offset = f64::from(1 << (bits - 1));
    tensor.dtype = Dtype::U8;
    tensor.packing = packing;
    Some(DecodedWeights { view: StoredView::of_tensor(store_index(words), shape), offset })
}
