//! Records which stored elements pruning made zero, and copies a file with them overwritten.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Mutex;

use multiversion::multiversion;

use super::{Data, Edits, Leaf, Store, StoredTensor, StoredView};
use crate::matrix::{Dense, Matrix, Real};

/// Elements patched at a time: a multiple of 32 whose bytes stay in cache on their way out.
const BLOCK: usize = 1 << 16;

/// One bit per element of a stored tensor, and the leaf that knows its zero point.
struct Mask {
    bits: Vec<u32>,
    leaf: Leaf,
}

/// The elements to overwrite in each tensor of a [`Store`]. Layers add theirs from any thread.
#[derive(Default)]
pub(crate) struct Zeroed {
    masks: Vec<Mutex<Option<Mask>>>,
    /// For each tensor, whether the store no longer has the file's elements.
    was_edited: Vec<bool>,
    /// For each tensor that has a companion or is one, its place among the store's companions, and their weights.
    companions: BTreeMap<usize, (usize, usize)>,
    /// The layers that got new values, and not only zeros.
    pub refitted: Edits,
}

impl Zeroed {
    pub fn new(store: &Store) -> Self {
        let mut companions = BTreeMap::new();
        for (number, companion) in store.companions.iter().enumerate() {
            companions.extend([companion.weights, companion.other].map(|tensor| (tensor, (number, companion.weights))));
        }
        Self {
            companions,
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
        let rows = dense.values.chunks_exact(dense.cols).enumerate();
        if let Some(leaf) = view.leaf() {
            return self.with_bits(store, leaf, |bits| match (view.is_column_major(), view.is_row_major()) {
                (true, _) => mark_by_column(dense, &index, bits),
                (_, true) => {
                    for (row, values) in rows {
                        mark_run(values, index(row, 0), bits);
                    }
                }
                _ => {
                    for (row, values) in rows {
                        let zeros = values.iter().map(|&value| u32::from(value == T::default()));
                        for (column, is_zero) in zeros.enumerate() {
                            set_bits(bits, index(row, column), is_zero);
                        }
                    }
                }
            });
        }
        for (row, values) in rows {
            for column in (0..dense.cols).filter(|&column| values[column] == T::default()) {
                let (leaf, element) = view.resolve(index(row, column));
                self.with_bits(store, leaf, |bits| set_bits(bits, element, 1));
            }
        }
    }

    fn with_bits(&self, store: &Store, leaf: &Leaf, update: impl FnOnce(&mut [u32])) {
        let mut mask = self.masks[leaf.tensor].lock().expect("no thread panics while it holds a mask");
        // `set_bits` touches the word after the last.
        let new = || Mask { bits: vec![0; store.count(leaf.tensor) / 32 + 2], leaf: leaf.clone() };
        update(&mut mask.get_or_insert_with(new).bits);
    }

    pub fn touches(&self, tensor: usize) -> bool {
        let tensor = self.companions.get(&tensor).map_or(tensor, |&(_, weights)| weights);
        self.was_edited[tensor]
            || self.refitted.touches(tensor)
            || self.masks[tensor].lock().is_ok_and(|mask| mask.is_some())
    }

    /// The pruned tensors that lie in one of the store's files, as splices that count from byte `start`.
    fn splices(&self, store: &Store, file: usize, start: usize) -> Vec<(Range<usize>, Piece)> {
        let splice = |(index, tensor): (usize, &StoredTensor)| match &tensor.data {
            Data::InFile { file: home, range } if *home == file && self.touches(index) => {
                Some((range.start - start..range.end - start, Piece::Tensor(index)))
            }
            _ => None,
        };
        store.tensors.iter().enumerate().filter_map(splice).collect()
    }

    pub fn touches_file(&self, store: &Store, file: usize) -> bool {
        !self.splices(store, file, 0).is_empty()
    }

    /// Copies one of the store's files from byte `start` on, as it is after pruning.
    pub fn write_file(&self, store: &Store, file: usize, start: usize, out: &mut dyn Write) -> io::Result<()> {
        write_spliced(&store.files[file][start..], self.splices(store, file, start), store, self, out)
    }

    /// Writes a tensor's elements as they are after pruning.
    pub fn write_tensor(&self, store: &Store, tensor: usize, out: &mut dyn Write) -> io::Result<()> {
        let Some(&(number, weights)) = self.companions.get(&tensor) else {
            return self.write_alone(store, tensor, out);
        };
        let mut pruned = Vec::new();
        self.write_alone(store, weights, &mut pruned)?;
        let [own, other] = store.companions[number].settle(store, pruned);
        out.write_all(if tensor == weights { &own } else { &other })
    }

    fn write_alone(&self, store: &Store, tensor: usize, out: &mut dyn Write) -> io::Result<()> {
        self.refitted.with_bytes(store, tensor, |elements| self.write_masked(store, tensor, elements, out))
    }

    fn write_masked(&self, store: &Store, tensor: usize, elements: &[u8], out: &mut dyn Write) -> io::Result<()> {
        let mask = self.masks[tensor].lock().expect("no thread panics while it holds a mask");
        let Some(Mask { bits, leaf }) = &*mask else { return out.write_all(elements) };
        let stored = &store.tensors[tensor];
        let zero_point = leaf.zero_point();
        if stored.is_packed() {
            let mut bytes = elements.to_vec();
            for at in (0..store.count(tensor)).filter(|at| bits[at / 32] >> (at % 32) & 1 == 1) {
                let zero = zero_point.map_or(0.0, |zero_point| zero_point.at(at));
                if stored.element(elements, at) != zero {
                    stored.put(&mut bytes, at, zero);
                }
            }
            return out.write_all(&bytes);
        }
        let size = stored.dtype.size();
        let sign_byte = stored.dtype.is_float().then_some(if stored.big_endian { 0 } else { size - 1 });
        let mut block = Vec::new();
        for (number, (bytes, bits)) in elements.chunks(BLOCK * size).zip(bits.chunks(BLOCK / 32)).enumerate() {
            block.clear();
            block.extend_from_slice(bytes);
            match (zero_point, size) {
                (Some(zero_point), _) => {
                    for at in (0..bytes.len() / size).filter(|at| bits[at / 32] >> (at % 32) & 1 == 1) {
                        stored.put(&mut block, at, zero_point.at(number * BLOCK + at));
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

/// Sets the bits of `word` from bit `first` on.
#[inline(always)]
fn set_bits(bits: &mut [u32], first: usize, word: u32) {
    let shifted = u64::from(word) << (first % 32);
    bits[first / 32] |= shifted as u32;
    bits[first / 32 + 1] |= (shifted >> 32) as u32;
}

/// Marks the zeros among `values`, which are stored one after another from element `first`.
#[multiversion(targets("x86_64+avx2"))]
fn mark_run<T: Real>(values: &[T], first: usize, bits: &mut [u32]) {
    for (number, values) in values.chunks(32).enumerate() {
        let zeros =
            values.iter().enumerate().fold(0, |zeros, (at, &value)| zeros | u32::from(value == T::default()) << at);
        set_bits(bits, first + 32 * number, zeros);
    }
}

/// Marks the zeros of a matrix whose columns are runs of stored elements, 32 rows at a time.
#[multiversion(targets("x86_64+avx2"))]
fn mark_by_column<T: Real>(dense: &Dense<T>, index: impl Fn(usize, usize) -> usize, bits: &mut [u32]) {
    let mut zeros = vec![0u32; dense.cols];
    for (band, rows) in dense.values.chunks(32 * dense.cols).enumerate() {
        for (row, values) in rows.chunks(dense.cols).enumerate() {
            for (zeros, &value) in zeros.iter_mut().zip(values) {
                *zeros |= u32::from(value == T::default()) << row;
            }
        }
        for (column, zeros) in zeros.iter_mut().enumerate() {
            set_bits(bits, index(32 * band, column), std::mem::take(zeros));
        }
    }
}

/// Zeroes the elements whose bits are set. A negative zero stays, so that weights that fit are unchanged.
#[multiversion(targets("x86_64+avx2"))]
fn clear<const SIZE: usize>(bytes: &mut [u8], bits: &[u32], sign_byte: Option<usize>) {
    let negative_zero: [u8; SIZE] = std::array::from_fn(|at| if Some(at) == sign_byte { 0x80 } else { 0 });
    for (elements, &bits) in bytes.as_chunks_mut::<SIZE>().0.chunks_mut(32).zip(bits) {
        for (at, element) in elements.iter_mut().enumerate() {
            let dropped = (bits >> at & 1 == 1) & (*element != negative_zero);
            *element = std::hint::select_unpredictable(dropped, [0; SIZE], *element);
        }
    }
}

/// What replaces a range of a file.
pub(crate) enum Piece {
    Bytes(Vec<u8>),
    /// A tensor's pruned elements, which are as long as the range.
    Tensor(usize),
}

/// Copies `file` with the ranges of `splices`, which must not overlap, replaced.
pub(crate) fn write_spliced(
    file: &[u8],
    mut splices: Vec<(Range<usize>, Piece)>,
    store: &Store,
    zeroed: &Zeroed,
    out: &mut dyn Write,
) -> io::Result<()> {
    splices.sort_by_key(|(range, _)| (range.start, range.end));
    let mut copied = 0;
    for (range, piece) in splices {
        out.write_all(&file[copied..range.start])?;
        match piece {
            Piece::Bytes(bytes) => out.write_all(&bytes)?,
            Piece::Tensor(tensor) => zeroed.write_tensor(store, tensor, out)?,
        }
        copied = range.end;
    }
    out.write_all(&file[copied..])
}
