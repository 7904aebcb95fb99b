//! Tensors whose bytes are not one element after another, though their own messages do not say so.
//!
//! Only the graph around such a tensor tells that it holds two weights to a byte, or the values of a sparse tensor. The
//! store is told its true layout here, so that layers can be views of it like any other.

use crate::graph::Network;
use crate::io::onnx::tensors::TensorProto;
use crate::io::store::{Presence, Store, StoredLayout, StoredView};
use crate::limits::Limits;
use crate::matrix::Declared;
use crate::model::program::{Listing, SparseListing};

/// MatMulNBits declares its 4-bit weights as bytes. This makes them tensors of twice as many elements.
pub(super) fn split_bytes(network: &mut Network, store: &mut Store) {
    for operator in &network.operators {
        if operator.kind != "com.microsoft.MatMulNBits" || operator.integer("bits", 4) != 4 {
            continue;
        }
        let Some(weights) = operator.input(1).and_then(|wire| network.wires[wire].stored) else { continue };
        let stored = &mut network.stored[weights];
        if let Ok(slot) = stored.slot
            && let Some(last_length) = stored.shape.last_mut()
            && stored.declared == Declared::U8
            && store.count(slot) > 0
            && !store.tensors[slot].is_packed()
        {
            *last_length *= 2;
            stored.declared = Declared::U4;
            store.tensors[slot].packing = StoredLayout::Nibbles(2 * store.count(slot));
        }
    }
}

/// Makes each sparse tensor read as the dense one that it stands for, or notes the reason why it cannot.
pub(super) fn spread_sparse(
    network: &mut Network,
    protos: &[TensorProto],
    listings: &[Listing],
    store: &mut Store,
    limits: &Limits,
) {
    let mut dense_bytes = 0;
    for (index, listing) in listings.iter().enumerate() {
        let Some(sparse) = &listing.sparse else { continue };
        let stored = &mut network.stored[index];
        stored.shape.clone_from(&sparse.shape);
        if let Ok(slot) = stored.slot
            && let Err(reason) = spread(slot, sparse, store, &mut dense_bytes, limits)
        {
            stored.slot = Err(format!("it is a sparse tensor, and {reason}"));
        }
        // Indices are no weights, and a tensor of one axis is not reported as skipped.
        if let Some(indices) = protos[index].sparse.as_ref().and_then(|sparse| sparse.indices) {
            network.stored[indices].shape.truncate(1);
        }
    }
}

/// Gives the values in `slot` their sparse layout. `dense_bytes` adds up what all such tensors take with their zeros.
fn spread(
    slot: usize,
    sparse: &SparseListing,
    store: &mut Store,
    dense_bytes: &mut u64,
    limits: &Limits,
) -> Result<(), String> {
    let file_bytes = store.files.iter().map(|file| file.len() as u64).sum();
    let count = sparse.shape.iter().try_fold(1usize, |count, &length| count.checked_mul(length.max(1)));
    let bytes = count.map_or(u64::MAX, |count| count.saturating_mul(size_of::<f64>()) as u64);
    let total = dense_bytes.saturating_add(bytes);
    limits.check_ratio(file_bytes, total).map_err(|error| error.to_string())?;
    limits.check_memory("its zeros", total.into()).map_err(|error| error.to_string())?;
    *dense_bytes = total;

    match presence(sparse, store) {
        Some(present) if present.count() == store.count(slot) && !store.tensors[slot].is_packed() => {
            store.tensors[slot].packing = StoredLayout::Listed(present);
            Ok(())
        }
        _ => Err("its indices do not rise within it".to_owned()),
    }
}

/// Which elements of a sparse tensor are stored, if its indices lie within it and rise, as ONNX asks.
fn presence(sparse: &SparseListing, store: &Store) -> Option<Presence> {
    let listed = sparse.indices.as_ref().filter(|indices| indices.declared == Declared::I64)?;
    let indices = StoredView::of_tensor(listed.slot?, listed.shape.clone());
    let count = sparse.shape.iter().product();
    // Each value has one flat index, or one for each axis.
    let lengths = if indices.rank() == 1 { &[count] } else { &sparse.shape[..] };
    let mut offsets = Vec::new();
    for coordinates in indices.values(store).chunks(lengths.len().max(1)) {
        offsets.push(flat_offset(coordinates, lengths)?);
    }
    let mut offsets = offsets.into_iter().peekable();
    let present = (0..count).map(|offset| offsets.next_if_eq(&offset).is_some()).collect();
    let are_all_met = offsets.next().is_none();
    are_all_met.then_some(present)
}

/// The row-major offset of an element, unless it lies outside a tensor with these `lengths`.
fn flat_offset(coordinates: &[f64], lengths: &[usize]) -> Option<usize> {
    let mut offset = 0;
    for (&coordinate, &length) in coordinates.iter().zip(lengths) {
        if !(0.0..length as f64).contains(&coordinate) {
            return None;
        }
        offset = offset * length + coordinate as usize;
    }
    Some(offset)
}
