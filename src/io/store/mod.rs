//! Binary tensors, as every model format stores them, and the layers that are views of them.
//!
//! A [`Store`] holds a model's files and says where each tensor lies in them. A [`StoredView`] is a tensor as some
//! operator sees it, perhaps transposed, sliced or dequantised, and a [`Site`] is a view that is a layer's weights.
//!
//! Pruning never re-encodes a model. It records which stored elements became zero, one bit each,
//! and the writer copies the file with those elements overwritten. So everything else survives,
//! and nothing is written until every layer has succeeded. Only where values change, by a refit or a
//! permutation, is a whole tensor held in memory.

mod bytes;
mod companion;
mod edits;
mod leaf;
mod model;
mod patch;
mod sharing;
mod site;
mod tensor;
mod view;
mod zero_bits;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use bytes::{Bytes, beside};
pub(crate) use companion::{Companion, CompanionRole};
pub(crate) use edits::{Edits, round_to_stored};
pub(crate) use leaf::{Conversion, ElementTable, Leaf};
pub(crate) use model::{StoredModel, gather};
pub(crate) use patch::{Splice, Zeroed, write_spliced};
pub(crate) use site::{ProductUse, Site, Skip};
pub(crate) use tensor::{Presence, StoredLayout, StoredTensor, TensorData};
pub(crate) use view::StoredView;

use crate::error::{Result, bail};
use crate::matrix::Dtype;

/// A model's files, and the tensors in them. A clone shares the files and the edited tensors.
#[derive(Clone, Default)]
pub(crate) struct Store {
    pub files: Vec<Arc<Bytes>>,
    pub tensors: Vec<StoredTensor>,
    pub companions: Vec<Companion>,
    /// For each tensor that was edited, the elements that replace those in its file.
    edited: BTreeMap<usize, Arc<Bytes>>,
}

impl Store {
    pub fn of_file(file: Bytes) -> Self {
        Self { files: vec![Arc::new(file)], ..Self::default() }
    }

    /// A tensor's elements, with any edits that were applied.
    pub fn bytes(&self, tensor: usize) -> &[u8] {
        match self.edited.get(&tensor) {
            Some(edited) => edited,
            None => self.original_bytes(tensor),
        }
    }

    /// A tensor's elements as they were read.
    fn original_bytes(&self, tensor: usize) -> &[u8] {
        match &self.tensors[tensor].data {
            TensorData::InFile { file, range } => &self.files[*file][range.clone()],
            TensorData::Unpacked(bytes) => bytes,
        }
    }

    /// The number of elements in a tensor.
    pub fn count(&self, tensor: usize) -> usize {
        self.tensors[tensor].count(self.bytes(tensor).len())
    }

    /// Whether two tensors hold the same numbers, in whatever types.
    pub fn are_equal(&self, a: usize, b: usize) -> bool {
        let first = &self.tensors[a];
        let second = &self.tensors[b];
        let is_plain = |tensor: &StoredTensor| !tensor.is_packed() && !tensor.big_endian;
        if first.dtype == second.dtype && is_plain(first) && is_plain(second) && self.bytes(a) == self.bytes(b) {
            return true;
        }
        let is_same = |index| first.element(self.bytes(a), index) == second.element(self.bytes(b), index);
        self.count(a) == self.count(b) && (0..self.count(a)).all(is_same)
    }

    /// Adds a row-major tensor whose size was checked, and returns a view of it.
    pub fn add(&mut self, tensor: StoredTensor, dims: Vec<usize>) -> StoredView {
        self.tensors.push(tensor);
        StoredView::of_tensor(self.tensors.len() - 1, dims)
    }
}

/// Fails unless `found` bytes are exactly a tensor of this type and shape.
pub(crate) fn check_size(dtype: Dtype, dims: &[usize], found: usize) -> Result<()> {
    // An empty tensor's other axes still multiply into strides, so they must not overflow either.
    let extent = dims.iter().try_fold(dtype.size(), |size, &dim| size.checked_mul(dim.max(1)));
    let Some(extent) = extent.filter(|&extent| isize::try_from(extent).is_ok()) else {
        bail!("found the shape {dims:?}, which no file can hold");
    };
    let expected = if dims.contains(&0) { 0 } else { extent };
    if found != expected {
        bail!("found {found} bytes of data, expected {expected} for {dtype} of shape {dims:?}");
    }
    Ok(())
}
