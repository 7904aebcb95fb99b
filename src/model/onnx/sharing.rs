//! Makes a second store with the tensors of an ONNX model's, which shares the files instead of copying them.
//!
//! A quantised model starts from such a store, and adds its integers. Every tensor keeps its slot, so the places that
//! were noted in the float model's file still serve for saving.

use std::sync::Arc;

use super::packing::presence;
use crate::error::{Error, Result};
use crate::io::Bytes;
use crate::io::store::{Data, Edits, Store, StoredLayout, StoredTensor, Zeroed};
use crate::model::program::Listing;

/// Puts each of the store's files behind a reference count, so that [`duplicate`] need not copy it.
pub(super) fn make_files_shareable(store: &mut Store) {
    for file in std::mem::take(&mut store.files) {
        let whole = 0..file.len();
        store.files.push(Bytes::Part(Arc::new(file), whole));
    }
}

/// A store with the same tensors in the same slots. `listings` are those of the model's stored tensors.
pub(super) fn duplicate(store: &Store, listings: &[Listing]) -> Result<Store> {
    let mut copy = Store::default();
    for file in &store.files {
        copy.files.push(match file {
            Bytes::Part(whole, range) => Bytes::Part(whole.clone(), range.clone()),
            unshared => Bytes::Owned(unshared.to_vec()),
        });
    }
    for (slot, tensor) in store.tensors.iter().enumerate() {
        let data = match &tensor.data {
            Data::InFile { file, range } => Data::InFile { file: *file, range: range.clone() },
            Data::Unpacked(bytes) => Data::Unpacked(bytes.clone()),
        };
        let packing = layout_of(slot, store, listings)?;
        copy.tensors.push(StoredTensor { packing, ..StoredTensor::plain(&tensor.name, tensor.dtype, data) });
    }
    copy.apply(applied_edits(store));
    Ok(copy)
}

/// A copy of a tensor's layout. That of a sparse tensor is worked out again from its indices.
fn layout_of(slot: usize, store: &Store, listings: &[Listing]) -> Result<StoredLayout> {
    match store.tensors[slot].packing {
        StoredLayout::Plain => Ok(StoredLayout::Plain),
        StoredLayout::Nibbles(count) => Ok(StoredLayout::Nibbles(count)),
        StoredLayout::Listed(_) | StoredLayout::Masked(_) => {
            let listing = listings.iter().find(|listing| listing.values.slot == Some(slot));
            let present = listing.and_then(|listing| presence(listing.sparse.as_ref()?, store));
            present.map(StoredLayout::Listed).ok_or_else(|| Error::internal("a sparse tensor has lost its indices"))
        }
    }
}

/// The tensors whose elements in `store` are no longer those of the files, as edits.
fn applied_edits(store: &Store) -> Edits {
    let changes = Zeroed::new(store);
    let edits = Edits::default();
    for slot in (0..store.tensors.len()).filter(|&slot| changes.touches(slot)) {
        // Reordering a tensor as a single row copies its bytes, whatever their type and layout.
        let row_length = store.bytes(slot).len() / store.tensors[slot].dtype.size();
        edits.reorder(store, slot, &[1, row_length], 0, &[0]);
    }
    edits
}
