//! Weights that are stored as two tensors, where pruning the one must change the other.
//!
//! PyTorch's pruning keeps `weight_orig` beside `weight_mask`, and its weight norm keeps a direction beside its
//! lengths.

use std::sync::Arc;

use super::{ElementTable, Store};

/// Two tensors of the store that together make one tensor of weights.
#[derive(Clone)]
pub(crate) struct Companion {
    /// The tensor that the layers are views of.
    pub weights: usize,
    /// The tensor that changes with the weights.
    pub other: usize,
    pub role: CompanionRole,
}

/// What the other tensor is to the weights.
#[derive(Clone)]
pub(crate) enum CompanionRole {
    /// Ones and zeros. It takes the new zeros, and the weights keep what lies under them.
    Mask,
    /// The length that each slice of the weights is scaled to. The parameter gives each weight's slice.
    Lengths(Arc<ElementTable>),
}

/// The bytes to write for the two tensors of a [`Companion`].
pub(super) struct SettledPair {
    pub weights: Vec<u8>,
    pub other: Vec<u8>,
}

impl Companion {
    /// The new bytes of the weights and of the other tensor, which together mean what `pruned` does alone.
    pub(super) fn settle(&self, store: &Store, mut pruned: Vec<u8>) -> SettledPair {
        let mut other = store.original_bytes(self.other).to_vec();
        match &self.role {
            CompanionRole::Mask => self.move_zeros_to_mask(store, &mut pruned, &mut other),
            CompanionRole::Lengths(slices) => self.rescale_lengths(store, slices, &mut pruned, &mut other),
        }
        SettledPair { weights: pruned, other }
    }

    /// Restores each weight that pruning made zero, and clears its place in the mask instead.
    fn move_zeros_to_mask(&self, store: &Store, pruned: &mut [u8], mask: &mut [u8]) {
        let tensor = &store.tensors[self.weights];
        let original = store.original_bytes(self.weights);
        for index in 0..store.count(self.weights) {
            let old = tensor.element(original, index);
            if old != 0.0 && tensor.element(pruned, index) == 0.0 {
                tensor.put(pruned, index, old);
                store.tensors[self.other].put(mask, index, 0.0);
            }
        }
    }

    /// Changes each length as its slice's norm changed, so that the weights that stay keep their values.
    fn rescale_lengths(&self, store: &Store, slices: &ElementTable, pruned: &mut [u8], lengths: &mut [u8]) {
        let tensor = &store.tensors[self.weights];
        let original = store.original_bytes(self.weights);
        let count = store.count(self.weights);
        let old = slices.norms((0..count).map(|index| tensor.element(original, index)));
        let new = slices.norms((0..count).map(|index| tensor.element(pruned, index)));
        let other = &store.tensors[self.other];
        for slice in (0..old.len()).filter(|&slice| old[slice] != new[slice]) {
            let length = other.element(lengths, slice) * new[slice] / old[slice];
            other.put(lengths, slice, other.nearest(length));
        }
        // A slice of zeros has no norm to divide by. So it keeps its old weights, and its length of 0 makes them zero.
        for index in (0..count).filter(|&index| new[slices.index_for(index)] == 0.0) {
            tensor.put(pruned, index, tensor.element(original, index));
        }
    }
}
