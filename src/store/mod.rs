//! Binary tensors, as every model format stores them, and the layers that are views of them.
//!
//! Pruning never re-encodes a model. It records which stored elements became zero, one bit each,
//! and the writer copies the file with those elements overwritten. So everything else survives,
//! and nothing is written until every layer has succeeded. Only where values change, by a refit or a
//! permutation, is a whole tensor held in memory.

mod bytes;
mod edits;
mod model;
mod patch;
mod sharing;
mod view;

use std::collections::BTreeMap;
use std::ops::Range;

pub(crate) use bytes::{Bytes, beside};
pub(crate) use edits::{Edits, round_to_stored};
pub(crate) use model::{Model, Site, Skip, gather};
pub(crate) use patch::{Piece, Zeroed, write_spliced};
pub(crate) use view::{Leaf, Parameter, Step, View};

use crate::error::{Result, bail};
use crate::matrix::Dtype;

pub(crate) struct Tensor {
    pub name: String,
    pub dtype: Dtype,
    pub big_endian: bool,
    pub data: Data,
}

impl Tensor {
    /// The number at `index` among its `bytes`.
    #[inline]
    fn element(&self, bytes: &[u8], index: usize) -> f64 {
        let size = self.dtype.size();
        let bytes = &bytes[index * size..];
        if self.big_endian {
            self.dtype.read(&std::array::from_fn::<u8, 8, _>(|at| bytes[size.saturating_sub(at + 1)]))
        } else {
            self.dtype.read(bytes)
        }
    }
}

pub(crate) enum Data {
    /// Plain elements in one of the model's files.
    InFile { file: usize, range: Range<usize> },
    /// Elements that had to be unpacked first.
    Unpacked(Vec<u8>),
}

/// A model's files, and the tensors in them.
#[derive(Default)]
pub(crate) struct Store {
    pub files: Vec<Bytes>,
    pub tensors: Vec<Tensor>,
    /// The elements that replace a tensor's own.
    edited: BTreeMap<usize, Vec<u8>>,
}

impl Store {
    pub fn of_file(file: Bytes) -> Self {
        Self { files: vec![file], ..Self::default() }
    }

    pub fn bytes(&self, tensor: usize) -> &[u8] {
        if let Some(bytes) = self.edited.get(&tensor) {
            return bytes;
        }
        match &self.tensors[tensor].data {
            Data::InFile { file, range } => &self.files[*file][range.clone()],
            Data::Unpacked(bytes) => bytes,
        }
    }

    /// The number of elements in a tensor.
    pub fn count(&self, tensor: usize) -> usize {
        self.bytes(tensor).len() / self.tensors[tensor].dtype.size()
    }

    /// Adds a row-major tensor whose size was checked, and returns a view of it.
    pub fn add(&mut self, tensor: Tensor, dims: Vec<usize>) -> View {
        self.tensors.push(tensor);
        View::of_tensor(self.tensors.len() - 1, dims)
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
