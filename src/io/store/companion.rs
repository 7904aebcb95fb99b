//! Weights that are stored as two tensors, where pruning the one must change the other.

use std::sync::Arc;

use super::{Parameter, Store};

pub(crate) struct Companion {
    /// The tensor that the layers are views of.
    pub weights: usize,
    pub other: usize,
    pub role: Role,
}

/// What the other tensor is to the weights.
pub(crate) enum Role {
    /// Ones and zeros. It takes the new zeros, and the weights keep what lies under them.
    Mask,
    /// The length that each slice of the weights is scaled to. The parameter gives each weight's slice.
    Lengths(Arc<Parameter>),
}

impl Companion {
    /// The new bytes of the weights and of the other tensor, which together mean what `pruned` does alone.
    pub(super) fn settle(&self, store: &Store, mut pruned: Vec<u8>) -> [Vec<u8>; 2] {
        let mut other = store.original_bytes(self.other).to_vec();
        match &self.role {
            Role::Mask => self.move_zeros_to_mask(store, &mut pruned, &mut other),
            Role::Lengths(slices) => self.shorten(store, slices, &mut pruned, &mut other),
        }
        [pruned, other]
    }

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

    /// Each length changes as its slice's norm did, so that the weights that stay keep their values.
    fn shorten(&self, store: &Store, slices: &Parameter, pruned: &mut [u8], lengths: &mut [u8]) {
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
        // Zeros have no direction, and would give 0 / 0. The length of zero says it all.
        for index in (0..count).filter(|&index| new[slices.place(index)] == 0.0) {
            tensor.put(pruned, index, tensor.element(original, index));
        }
    }
}
