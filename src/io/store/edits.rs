//! New contents for stored tensors, where pruning changes values or their order.
//!
//! Zeros alone need only a bit each, which `patch` keeps. A refit or a permutation needs a copy of the whole tensor.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::{Arc, Mutex, MutexGuard};

use super::{Bytes, Leaf, Store, StoredView};
use crate::error::{Context, Result};
use crate::matrix::{Dense, Matrix, Real};

/// Tensors as they will be, by their place in a [`Store`]. Layers add theirs from any thread.
#[derive(Default)]
pub(crate) struct Edits(Mutex<BTreeMap<usize, Arc<Bytes>>>);

impl Clone for Edits {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.tensors().clone()))
    }
}

/// Gives mutable access to a tensor's bytes. They are copied first if they are shared or in a file.
fn to_mut(held: &mut Arc<Bytes>) -> &mut [u8] {
    if !matches!(Arc::get_mut(held), Some(Bytes::Owned(_))) {
        *held = Arc::new(Bytes::Owned(held.to_vec()));
    }
    let Some(Bytes::Owned(bytes)) = Arc::get_mut(held) else { unreachable!("it was just made so") };
    bytes
}

/// Writes `parts` one after another to a file with no name, and maps it.
fn map_temporary_copy(parts: &[&mut Arc<Bytes>]) -> io::Result<Bytes> {
    let mut file = tempfile::tempfile()?;
    for part in parts {
        file.write_all(part)?;
    }
    Bytes::map(&file)
}

impl Edits {
    fn tensors(&self) -> MutexGuard<'_, BTreeMap<usize, Arc<Bytes>>> {
        self.0.lock().expect("no thread panics while it edits a tensor")
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tensors().is_empty()
    }

    /// Whether the tensor has new contents.
    pub(crate) fn touches(&self, tensor: usize) -> bool {
        self.tensors().contains_key(&tensor)
    }

    /// Passes a tensor's bytes to `read`, edited if they were.
    pub(crate) fn with_bytes<R>(&self, store: &Store, tensor: usize, read: impl FnOnce(&[u8]) -> R) -> R {
        let Some(edited) = self.tensors().get(&tensor).or(store.edited.get(&tensor)).cloned() else {
            return read(store.bytes(tensor));
        };
        let result = read(&edited);
        edited.release(&edited);
        result
    }

    /// Moves the tensors to a temporary file once they are large, so that memory does not grow with the model.
    pub(crate) fn spill(&self) -> Result<()> {
        const MOST_HELD_BYTES: usize = 64 << 20;
        let mut tensors = self.tensors();
        let in_memory: Vec<&mut Arc<Bytes>> =
            tensors.values_mut().filter(|bytes| matches!(***bytes, Bytes::Owned(_))).collect();
        if in_memory.iter().map(|bytes| bytes.len()).sum::<usize>() <= MOST_HELD_BYTES {
            return Ok(());
        }
        let file = map_temporary_copy(&in_memory).at("cannot keep the new weights in a temporary file")?;
        let file = Arc::new(file);
        let mut start = 0;
        for bytes in in_memory {
            let end = start + bytes.len();
            *bytes = Arc::new(Bytes::Part(file.clone(), start..end));
            start = end;
        }
        Ok(())
    }

    /// Replaces all the elements of a tensor of floats.
    pub(crate) fn write_tensor(&self, store: &Store, tensor: usize, values: &[f32]) {
        let stored = &store.tensors[tensor];
        let mut bytes = store.bytes(tensor).to_vec();
        for (index, &value) in values.iter().enumerate() {
            stored.put(&mut bytes, index, stored.nearest(value.into()));
        }
        self.tensors().insert(tensor, Arc::new(Bytes::Owned(bytes)));
    }

    /// The view as a matrix, if any of its tensors was edited.
    pub(crate) fn read(&self, store: &Store, view: &StoredView) -> Option<Dense<f32>> {
        let tensors = self.tensors();
        if !view.tensors().iter().any(|tensor| tensors.contains_key(tensor)) {
            return None;
        }
        let index = view.matrix_indexer();
        let rows = view.shape[0];
        let cols = view.count() / rows;
        let entry = |position: usize| {
            let (leaf, element) = view.resolve(index(position / cols, position % cols));
            let bytes = match tensors.get(&leaf.tensor) {
                Some(edited) => edited,
                None => store.bytes(leaf.tensor),
            };
            leaf.real(element, store.tensors[leaf.tensor].element(bytes, element)) as f32
        };
        Some(Dense { rows, cols, values: (0..rows * cols).map(entry).collect() })
    }

    /// Stores `matrix`, which was loaded from `view` and then changed.
    pub(crate) fn write(&self, store: &Store, view: &StoredView, matrix: &Matrix) {
        match matrix {
            Matrix::F32(dense) => self.write_dense(store, view, dense),
            Matrix::F64(dense) => self.write_dense(store, view, dense),
            Matrix::Sparse(_) => unreachable!("only a depthwise Conv loads sparse, and it is never pruned"),
        }
    }

    fn write_dense<T: Real>(&self, store: &Store, view: &StoredView, dense: &Dense<T>) {
        /// Rows at a time, so that a column-major tensor is written a cache line at a time.
        const BAND: usize = 16;
        if dense.values.is_empty() {
            return;
        }
        let index = view.matrix_indexer();
        let mut tensors = self.tensors();
        for tensor in view.tensors() {
            let copy = || Arc::new(Bytes::Owned(store.bytes(tensor).to_vec()));
            let bytes = to_mut(tensors.entry(tensor).or_insert_with(copy));
            let stored = &store.tensors[tensor];
            let is_plain = stored.is_native_f32() && view.leaf().is_some_and(|leaf| leaf.steps.is_empty());
            for first_row in (0..dense.rows).step_by(BAND) {
                for column in 0..dense.cols {
                    for row in first_row..dense.rows.min(first_row + BAND) {
                        let value: f64 = dense.values[row * dense.cols + column].into();
                        if is_plain {
                            bytes.as_chunks_mut().0[index(row, column)] = (value as f32).to_le_bytes();
                            continue;
                        }
                        let (leaf, element) = view.resolve(index(row, column));
                        // An unchanged weight is not stored again, which would lose the bits that a Cast rounds away.
                        if leaf.tensor == tensor && leaf.reader(store)(element) != value {
                            stored.put(bytes, element, leaf.nearest_stored(stored, element, value));
                        }
                    }
                }
            }
        }
    }

    /// Makes entry i along `axis` of a tensor of shape `dims` its old entry `order[i]`.
    pub(crate) fn reorder(&self, store: &Store, tensor: usize, dims: &[usize], axis: usize, order: &[u32]) {
        // A run is the bytes of one entry of the axis, and a slab those of the whole axis.
        let run = dims[axis + 1..].iter().product::<usize>() * store.tensors[tensor].dtype.size();
        let reordered = self.with_bytes(store, tensor, |bytes| {
            let mut reordered = Vec::with_capacity(bytes.len());
            for slab in bytes.chunks((run * order.len()).max(1)) {
                for &old in order {
                    reordered.extend_from_slice(&slab[old as usize * run..][..run]);
                }
            }
            reordered
        });
        self.tensors().insert(tensor, Arc::new(Bytes::Owned(reordered)));
    }
}

impl Store {
    /// Makes the edits part of the store, so that from now on their tensors are read and written out as edited.
    pub fn apply(&mut self, edits: Edits) {
        self.edited.append(&mut edits.tensors());
    }
}

/// Moves each weight of `dense`, which was loaded from `view`, to the nearest that can be stored there.
pub(crate) fn round_to_stored<T: Real>(store: &Store, view: &StoredView, dense: &mut Dense<T>) {
    let is_exact = |leaf: &&Leaf| leaf.steps.is_empty() && store.tensors[leaf.tensor].is_native_f32();
    if dense.values.is_empty() || view.leaves().iter().all(is_exact) {
        return;
    }
    let index = view.matrix_indexer();
    for (row, values) in dense.values.chunks_exact_mut(dense.cols).enumerate() {
        for (column, value) in values.iter_mut().enumerate().filter(|(_, value)| **value != T::default()) {
            let (leaf, element) = view.resolve(index(row, column));
            let stored = leaf.nearest_stored(&store.tensors[leaf.tensor], element, (*value).into());
            *value = T::from_f64(leaf.real(element, stored));
        }
    }
}
