//! Binary tensors, as every model format stores them, and the layers that are views of them.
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
mod tensor;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use bytes::{Bytes, beside};
pub(crate) use companion::{Companion, Role};
pub(crate) use edits::{Edits, round_to_stored};
pub(crate) use leaf::{Conversion, Leaf, Parameter};
pub(crate) use model::{ProductUse, Site, Skip, StoredModel, gather};
pub(crate) use patch::{Piece, Zeroed, write_spliced};
pub(crate) use tensor::{Data, Presence, StoredLayout, StoredTensor};
pub(crate) use view::StoredView;

use crate::error::{Result, bail};
use crate::matrix::Dtype;

/// A model's files, and the tensors in them.
#[derive(Default)]
pub(crate) struct Store {
    pub files: Vec<Bytes>,
    pub tensors: Vec<StoredTensor>,
    pub companions: Vec<Companion>,
    /// The elements that replace a tensor's own.
    edited: BTreeMap<usize, Arc<Bytes>>,
}

impl Store {
    pub fn of_file(file: Bytes) -> Self {
        Self { files: vec![file], ..Self::default() }
    }

    pub fn bytes(&self, tensor: usize) -> &[u8] {
        self.edited.get(&tensor).map_or(self.original_bytes(tensor), |own| &own[..])
    }

    fn original_bytes(&self, tensor: usize) -> &[u8] {
        match &self.tensors[tensor].data {
            Data::InFile { file, range } => &self.files[*file][range.clone()],
            Data::Unpacked(bytes) => bytes,
        }
    }

    /// The number of elements in a tensor.
    pub fn count(&self, tensor: usize) -> usize {
        self.tensors[tensor].count(self.bytes(tensor).len())
    }

    /// Whether two tensors hold the same numbers, in whatever types.
    pub fn are_equal(&self, a: usize, b: usize) -> bool {
        let [first, second] = [a, b].map(|tensor| &self.tensors[tensor]);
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
    match extent
        .filter(|&extent| isize::try_from(extent).is_ok())
        .map(|extent| if dims.contains(&0) { 0 } else { extent })
    {
        Some(expected) if expected == found => Ok(()),
        Some(expected) => bail!("found {found} bytes of data, expected {expected} for {dtype} of shape {dims:?}"),
        None => bail!("found the shape {dims:?}, which no file can hold"),
    }
}
