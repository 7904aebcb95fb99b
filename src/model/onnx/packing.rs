//! Tensors whose bytes are not one element after another, though their own messages do not say so.

use crate::error::Result;
use crate::graph::Network;
use crate::io::onnx::tensors::{Placed, SparseProto, TensorProto};
use crate::io::store::{Presence, Store, StoredLayout, StoredView};
use crate::limits::Limits;
use crate::matrix::Declared;

/// MatMulNBits declares its 4-bit weights as bytes. From here on they are tensors of twice as many elements.
pub(super) fn split_bytes(network: &mut Network, store: &mut Store) {
    for operator in &network.operators {
        let has_nibbles = operator.kind == "com.microsoft.MatMulNBits" && operator.integer("bits", 4) == 4;
        let tensor = operator.input(1).and_then(|wire| network.wires[wire].stored).filter(|_| has_nibbles);
        let Some(stored) = tensor.map(|tensor| &mut network.stored[tensor]) else { continue };
        if let (&Ok(slot), Declared::U8, Some(last)) = (&stored.slot, stored.declared, stored.shape.last_mut())
            && store.count(slot) > 0
            && !store.tensors[slot].is_packed()
        {
            *last *= 2;
            stored.declared = Declared::U4;
            store.tensors[slot].packing = StoredLayout::Nibbles(2 * store.count(slot));
        }
    }
}

/// Makes each sparse tensor read as the dense one that it stands for, or gives the reason why it does not.
pub(super) fn spread_sparse(
    network: &mut Network,
    protos: &[TensorProto],
    placed: &[Placed],
    store: &mut Store,
    limits: &Limits,
) {
    let file_bytes = store.files.iter().map(|file| file.len() as u64).sum();
    let mut dense_bytes = 0u64;
    for (tensor, proto) in protos.iter().enumerate() {
        let Some(SparseProto { shape, indices }) = &proto.sparse else { continue };
        let count = shape.iter().try_fold(1usize, |count, &length| count.checked_mul(length.max(1)));
        let bytes = count.map_or(u64::MAX, |count| count.saturating_mul(size_of::<f64>()) as u64);
        let total = dense_bytes.saturating_add(bytes);
        let has_room: Result<()> =
            limits.check_ratio(file_bytes, total).and_then(|()| limits.check_memory("its zeros", total.into()));
        let listed = indices.filter(|&indices| protos[indices].declared == Declared::I64);
        let listed =
            listed.and_then(|indices| Some(StoredView::of_tensor(placed[indices].slot?, protos[indices].dims.clone())));

        let stored = &mut network.stored[tensor];
        stored.shape.clone_from(shape);
        stored.slot = stored.slot.clone().and_then(|slot| {
            has_room.map_err(|error| format!("it is a sparse tensor, and {error}"))?;
            dense_bytes = total;
            let presence = listed.and_then(|listed| presence(&listed, shape, store));
            let suits = |presence: &Presence| presence.count() == store.count(slot) && !store.tensors[slot].is_packed();
            let presence =
                presence.filter(suits).ok_or("it is a sparse tensor, and its indices do not rise within it")?;
            store.tensors[slot].packing = StoredLayout::Listed(presence);
            Ok(slot)
        });
        // Indices are no weights, and a list is not reported as skipped.
        if let Some(indices) = *indices {
            network.stored[indices].shape.truncate(1);
        }
    }
}

/// Each value has one flat index, or one for each axis. ONNX asks that they rise.
fn presence(indices: &StoredView, shape: &[usize], store: &Store) -> Option<Presence> {
    let count = shape.iter().product();
    let lengths = if indices.rank() == 1 { &[count] } else { shape };
    let flat = |place: &[f64]| {
        let step = |offset, (&index, &length): (&f64, &usize)| {
            (0.0..length as f64).contains(&index).then(|| offset * length + index as usize)
        };
        place.iter().zip(lengths).try_fold(0, step)
    };
    let offsets: Vec<usize> = indices.values(store).chunks(lengths.len().max(1)).map(flat).collect::<Option<_>>()?;
    let mut offsets = offsets.into_iter().peekable();
    let presence = (0..count).map(|at| offsets.next_if_eq(&at).is_some()).collect();
    offsets.next().is_none().then_some(presence)
}
