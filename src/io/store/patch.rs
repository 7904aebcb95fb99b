//! Records which stored elements pruning made zero, and copies a file with them overwritten.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Mutex;

use super::zero_bits::{WORD_BITS, clear, empty_mask, is_set, mark_by_column, mark_run, set_bits};
use super::{Edits, Leaf, Store, StoredTensor, StoredView, TensorData};
use crate::matrix::{Dense, Matrix, Real};

/// The elements that are patched at a time. They fill whole words of a mask, and stay in cache until they are written.
const BLOCK_ELEMENTS: usize = 1 << 16;

/// One bit per element of a stored tensor, and the leaf that knows its zero point.
struct ZeroMask {
    bits: Vec<u32>,
    leaf: Leaf,
}

/// The elements to overwrite in each tensor of a [`Store`]. Layers add theirs from any thread.
#[derive(Default)]
pub(crate) struct Zeroed {
    masks: Vec<Mutex<Option<ZeroMask>>>,
    /// For each tensor, whether the store no longer has the file's elements.
    was_edited: Vec<bool>,
    /// For each tensor that has a companion or is one, the index of the pair among the store's companions.
    companions: BTreeMap<usize, usize>,
    /// For each of the store's companions, the tensor of weights, whose changes decide whether both are written anew.
    companion_weights: Vec<usize>,
    /// The layers that got new values, and not only zeros.
    pub refitted: Edits,
}

impl Zeroed {
    pub fn new(store: &Store) -> Self {
        let mut companions = BTreeMap::new();
        for (number, companion) in store.companions.iter().enumerate() {
            companions.extend([companion.weights, companion.other].map(|tensor| (tensor, number)));
        }
        Self {
            companions,
            companion_weights: store.companions.iter().map(|companion| companion.weights).collect(),
            masks: store.tensors.iter().map(|_| Mutex::new(None)).collect(),
            was_edited: (0..store.tensors.len()).map(|tensor| store.edited.contains_key(&tensor)).collect(),
            refitted: Edits::default(),
        }
    }

    /// Notes the zeros of `matrix`, which was loaded from `view` and then pruned.
    pub fn record(&self, store: &Store, view: &StoredView, matrix: &Matrix) {
        match matrix {
            Matrix::F32(dense) => self.record_dense(store, view, dense),
            Matrix::F64(dense) => self.record_dense(store, view, dense),
            Matrix::Sparse(_) => unreachable!("only a depthwise Conv loads sparse, and it is never pruned"),
        }
    }

    fn record_dense<T: Real>(&self, store: &Store, view: &StoredView, dense: &Dense<T>) {
        if dense.values.is_empty() {
            return;
        }
        let index = view.matrix_indexer();
        if let Some(leaf) = view.leaf() {
            return self.with_bits(store, leaf, |bits| mark_in_one_tensor(view, dense, &index, bits));
        }
        // A view of several tensors must look up which tensor holds each element.
        for (row, values) in dense.values.chunks_exact(dense.cols).enumerate() {
            for column in (0..dense.cols).filter(|&column| values[column] == T::default()) {
                let (leaf, element) = view.resolve(index(row, column));
                self.with_bits(store, leaf, |bits| set_bits(bits, element, 1));
            }
        }
    }

    /// Lets `update` change the mask of a leaf's tensor, which is made if it has none yet.
    fn with_bits(&self, store: &Store, leaf: &Leaf, update: impl FnOnce(&mut [u32])) {
        let mut mask = self.masks[leaf.tensor].lock().expect("no thread panics while it holds a mask");
        let new = || ZeroMask { bits: empty_mask(store.count(leaf.tensor)), leaf: leaf.clone() };
        update(&mut mask.get_or_insert_with(new).bits);
    }

    /// Whether a tensor may differ from what its file holds.
    pub fn touches(&self, tensor: usize) -> bool {
        // Both tensors of a pair of companions are written anew if the weights changed.
        let tensor = match self.companions.get(&tensor) {
            Some(&companion) => self.companion_weights[companion],
            None => tensor,
        };
        self.was_edited[tensor]
            || self.refitted.touches(tensor)
            || self.masks[tensor].lock().is_ok_and(|mask| mask.is_some())
    }

    /// The pruned tensors that lie in one of the store's files, as splices that count from byte `start`.
    fn splices(&self, store: &Store, file: usize, start: usize) -> Vec<(Range<usize>, Splice)> {
        let mut splices = Vec::new();
        for (index, tensor) in store.tensors.iter().enumerate() {
            if let TensorData::InFile { file: home, range } = &tensor.data
                && *home == file
                && self.touches(index)
            {
                splices.push((range.start - start..range.end - start, Splice::Tensor(index)));
            }
        }
        splices
    }

    /// Whether any tensor in one of the store's files may differ from what it holds.
    pub fn touches_file(&self, store: &Store, file: usize) -> bool {
        !self.splices(store, file, 0).is_empty()
    }

    /// Copies one of the store's files from byte `start` on, as it is after pruning.
    pub fn write_file(&self, store: &Store, file: usize, start: usize, out: &mut dyn Write) -> io::Result<()> {
        write_spliced(&store.files[file][start..], self.splices(store, file, start), store, self, out)
    }

    /// Writes a tensor's elements as they are after pruning.
    pub fn write_tensor(&self, store: &Store, tensor: usize, out: &mut dyn Write) -> io::Result<()> {
        let Some(&number) = self.companions.get(&tensor) else {
            return self.write_alone(store, tensor, out);
        };
        let companion = &store.companions[number];
        let mut pruned = Vec::new();
        self.write_alone(store, companion.weights, &mut pruned)?;
        let settled = companion.settle(store, pruned);
        out.write_all(if tensor == companion.weights { &settled.weights } else { &settled.other })
    }

    /// Writes a tensor's pruned elements, ignoring any companion.
    fn write_alone(&self, store: &Store, tensor: usize, out: &mut dyn Write) -> io::Result<()> {
        self.refitted.with_bytes(store, tensor, |elements| self.write_masked(store, tensor, elements, out))
    }

    /// Writes a tensor's `elements`, with those that were pruned overwritten.
    fn write_masked(&self, store: &Store, tensor: usize, elements: &[u8], out: &mut dyn Write) -> io::Result<()> {
        let mask = self.masks[tensor].lock().expect("no thread panics while it holds a mask");
        let stored = &store.tensors[tensor];
        match &*mask {
            None => out.write_all(elements),
            Some(mask) if stored.is_packed() => mask.write_packed(stored, store.count(tensor), elements, out),
            Some(mask) => mask.write_plain(stored, elements, out),
        }
    }
}

impl ZeroMask {
    /// Writes `count` elements that do not each have bytes of their own, so they are patched one by one.
    fn write_packed(
        &self,
        stored: &StoredTensor,
        count: usize,
        elements: &[u8],
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let zero_point = self.leaf.zero_point();
        let mut bytes = elements.to_vec();
        for element in (0..count).filter(|&element| is_set(&self.bits, element)) {
            let zero = zero_point.map_or(0.0, |zero_point| zero_point.at(element));
            if stored.element(elements, element) != zero {
                stored.put(&mut bytes, element, zero);
            }
        }
        out.write_all(&bytes)
    }

    /// Writes elements that lie one after another, a block at a time.
    fn write_plain(&self, stored: &StoredTensor, elements: &[u8], out: &mut dyn Write) -> io::Result<()> {
        let zero_point = self.leaf.zero_point();
        let size = stored.dtype.size();
        let most_significant_byte = if stored.big_endian { 0 } else { size - 1 };
        let sign_byte = stored.dtype.is_float().then_some(most_significant_byte);
        let blocks = elements.chunks(BLOCK_ELEMENTS * size).zip(self.bits.chunks(BLOCK_ELEMENTS / WORD_BITS));
        let mut block = Vec::new();
        for (number, (bytes, bits)) in blocks.enumerate() {
            block.clear();
            block.extend_from_slice(bytes);
            match (zero_point, size) {
                (Some(zero_point), _) => {
                    for element in (0..bytes.len() / size).filter(|&element| is_set(bits, element)) {
                        stored.put(&mut block, element, zero_point.at(number * BLOCK_ELEMENTS + element));
                    }
                }
                (None, 1) => clear::<1>(&mut block, bits, sign_byte),
                (None, 2) => clear::<2>(&mut block, bits, sign_byte),
                (None, 4) => clear::<4>(&mut block, bits, sign_byte),
                (None, _) => clear::<8>(&mut block, bits, sign_byte),
            }
            out.write_all(&block)?;
        }
        Ok(())
    }
}

/// Marks the zeros of a view of one tensor, by the quickest loop that its strides allow.
fn mark_in_one_tensor<T: Real>(
    view: &StoredView,
    dense: &Dense<T>,
    index: impl Fn(usize, usize) -> usize,
    bits: &mut [u32],
) {
    let rows = dense.values.chunks_exact(dense.cols).enumerate();
    if view.is_column_major() {
        mark_by_column(dense, index, bits);
    } else if view.is_row_major() {
        for (row, values) in rows {
            mark_run(values, index(row, 0), bits);
        }
    } else {
        for (row, values) in rows {
            for (column, &value) in values.iter().enumerate() {
                set_bits(bits, index(row, column), u32::from(value == T::default()));
            }
        }
    }
}

/// What replaces a range of a file.
pub(crate) enum Splice {
    Bytes(Vec<u8>),
    /// A tensor's pruned elements, which are as long as the range.
    Tensor(usize),
}

/// Copies `file` with the ranges of `splices`, which must not overlap, replaced.
pub(crate) fn write_spliced(
    file: &[u8],
    mut splices: Vec<(Range<usize>, Splice)>,
    store: &Store,
    zeroed: &Zeroed,
    out: &mut dyn Write,
) -> io::Result<()> {
    splices.sort_by_key(|(range, _)| (range.start, range.end));
    let mut copied = 0;
    for (range, piece) in splices {
        out.write_all(&file[copied..range.start])?;
        match piece {
            Splice::Bytes(bytes) => out.write_all(&bytes)?,
            Splice::Tensor(tensor) => zeroed.write_tensor(store, tensor, out)?,
        }
        copied = range.end;
    }
    out.write_all(&file[copied..])
}
