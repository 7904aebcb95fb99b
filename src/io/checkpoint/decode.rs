//! From the stored tensors of a layout to one dense view, before any scale.

use std::sync::Arc;

use super::layouts::{Decoding, Parts};
use super::stated::StatedScheme;
use super::tensors::{NamedTensor, Tensors};
use crate::io::store::{Companion, Conversion, Presence, Role, Store, StoredLayout, StoredView};
use crate::limits::HIGHEST_RANK;
use crate::matrix::Dtype;

pub(super) struct Decoded {
    pub view: StoredView,
    /// What was added to each number to make it unsigned.
    pub offset: f64,
}

/// Fails with the reason why the parts do not fit together.
pub(super) fn decode(parts: &Parts<'_>, tensors: &Tensors<'_>, store: &mut Store) -> Result<Decoded, String> {
    let values = parts.values.view.clone()?;
    let helper = |end| parts.find(end, tensors).expect("a layout is only recognised with all its parts");
    let misfit = |end, role| format!("`{}` does not fit it as {role}", helper(end).name);
    let plain = |view| Decoded { view, offset: 0.0 };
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
pub(super) fn shape(parts: &Parts<'_>, tensors: &Tensors<'_>, store: &Store) -> Vec<usize> {
    let listed = match parts.decoding {
        Decoding::Bitmask { shape, .. } | Decoding::Packed { shape } => parts.find(shape, tensors),
        _ => None,
    };
    listed.and_then(|listed| listed_shape(listed, store)).unwrap_or_else(|| parts.values.shape.clone())
}

/// A checkpoint's views are each of one whole tensor.
pub(super) fn slot(view: &StoredView) -> usize {
    view.leaves()[0].tensor
}

fn is_row_major(view: &StoredView) -> bool {
    *view == StoredView::of_tensor(slot(view), view.shape.clone())
}

fn listed_shape(listed: &NamedTensor, store: &Store) -> Option<Vec<usize>> {
    let lengths = listed.numbers().filter(|view| (1..=HIGHEST_RANK).contains(&view.count()))?.values(store);
    let is_length = |&length: &f64| length >= 1.0 && length.fract() == 0.0;
    let is_sound = lengths.iter().all(is_length) && lengths.iter().product::<f64>() < isize::MAX as f64 / 16.0;
    is_sound.then(|| lengths.into_iter().map(|length| length as usize).collect())
}

fn masked(values: StoredView, mask: &NamedTensor, store: &mut Store) -> Option<StoredView> {
    let mask = mask.numbers().filter(|mask| mask.shape == values.shape && is_row_major(mask))?;
    let as_flag = |value: f64| (value == 0.0 || value == 1.0).then_some(value == 1.0);
    let presence: Presence = (0..mask.count()).map(mask.leaf()?.reader(store)).map(as_flag).collect::<Option<_>>()?;
    store.tensors[slot(&values)].packing = StoredLayout::Masked(presence);
    store.companions.push(Companion { weights: slot(&values), other: slot(mask), role: Role::Mask });
    Some(values)
}

/// The norm runs over the axes along which `length` has one entry.
fn normalised(direction: &StoredView, length: &NamedTensor, store: &mut Store) -> Option<StoredView> {
    let length = length.view.as_ref().ok().filter(|length| is_row_major(length))?;
    let ones = vec![1; direction.rank()];
    let shape = if length.count() == 1 { &ones } else { &length.shape };
    let is_real = |view: &StoredView| store.tensors[slot(view)].dtype.is_float();
    if shape.len() != direction.rank() || !is_real(direction) || !is_real(length) {
        return None;
    }
    let mut factors = direction.parameter(length.values(store), shape, &ones, store)?;
    let norms = factors.norms((0..direction.count()).map(direction.leaf()?.reader(store)));
    for (factor, norm) in factors.values.iter_mut().zip(norms) {
        *factor /= norm;
    }
    let role = Role::Lengths(Arc::new(factors.clone()));
    store.companions.push(Companion { weights: slot(direction), other: slot(length), role });
    direction.then(&Arc::new(Conversion::Scale(factors)))
}

fn spread(values: &StoredView, bitmask: &NamedTensor, shape: Vec<usize>, store: &mut Store) -> Option<StoredView> {
    const BYTE_BITS: usize = u8::BITS as usize;
    let bitmask = bitmask.view.as_ref().ok().filter(|bitmask| is_row_major(bitmask))?;
    let (&cols, rows) = shape.split_last()?;
    let row_bytes = cols.div_ceil(BYTE_BITS);
    if store.tensors[slot(bitmask)].dtype != Dtype::U8 || bitmask.shape != [rows, &[row_bytes]].concat() {
        return None;
    }
    let rows = store.bytes(slot(bitmask)).chunks(row_bytes);
    let presence: Presence =
        rows.flat_map(|row| (0..cols).map(|column| row[column / BYTE_BITS] >> (column % BYTE_BITS) & 1 == 1)).collect();
    if presence.count() != values.count() {
        return None;
    }
    store.tensors[slot(values)].packing = StoredLayout::Listed(presence);
    Some(StoredView::of_tensor(slot(values), shape))
}

/// How wide the fields are. A short row takes as many words at two widths, and then only the configuration can tell.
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

fn unpacked(words: &StoredView, shape: Vec<usize>, bits: usize, store: &mut Store) -> Option<Decoded> {
    let tensor = &mut store.tensors[slot(words)];
    let (&[rows, row_words], &[listed_rows, cols]) = (&words.shape[..], &shape[..]) else { return None };
    let fills_words = cols * bits == row_words * i32::BITS as usize;
    if tensor.dtype != Dtype::I32 || tensor.big_endian || rows != listed_rows || !fills_words {
        return None;
    }
    let (packing, offset) = match bits {
        8 => (StoredLayout::Plain, 128.0),
        4 => (StoredLayout::Nibbles(rows * cols), 8.0),
        _ => return None,
    };
    tensor.dtype = Dtype::U8;
    tensor.packing = packing;
    Some(Decoded { view: StoredView::of_tensor(slot(words), shape), offset })
}
