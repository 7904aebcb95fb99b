//! Records which stored elements pruning made zero, and copies a file with them overwritten.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Mutex;

use multiversion::multiversion;

use super::{Leaf, Store, View};
use crate::matrix::{Dense, Matrix, Real};

/// Elements patched at a time: a multiple of 64 whose bytes stay in cache on their way out.
const BLOCK: usize = 1 << 16;

/// One bit per element of a stored tensor, and the leaf that knows its zero point.
struct Mask {
    bits: Vec<u64>,
    leaf: Leaf,
}

/// The elements to overwrite in each tensor of a [`Store`]. Layers add theirs from any thread.
pub(crate) struct Zeroed(Vec<Mutex<Option<Mask>>>);

impl Zeroed {
    pub fn new(store: &Store) -> Self {
        Self(store.tensors.iter().map(|_| Mutex::new(None)).collect())
    }

    /// Notes the zeros of `matrix`, which was loaded from `view` and then pruned.
    pub fn record(&self, store: &Store, view: &View, matrix: &Matrix) {
        match matrix {
            Matrix::F32(dense) => self.record_dense(store, view, dense),
            Matrix::F64(dense) => self.record_dense(store, view, dense),
            Matrix::Sparse(_) => unreachable!("only a depthwise Conv loads sparse, and it is never pruned"),
        }
    }

    fn record_dense<T: Real>(&self, store: &Store, view: &View, dense: &Dense<T>) {
        if dense.values.is_empty() {
            return;
        }
        let index = view.matrix_indexer();
        let rows = dense.values.chunks_exact(dense.cols).enumerate();
        if let Some(leaf) = view.leaf() {
            return self.with_bits(store, leaf, |bits| {
                for (row, values) in rows {
                    for (column, &value) in values.iter().enumerate() {
                        let element = index(row, column);
                        bits[element / 64] |= u64::from(value == T::default()) << (element % 64);
                    }
                }
            });
        }
        for (row, values) in rows {
            for column in (0..dense.cols).filter(|&column| values[column] == T::default()) {
                let (leaf, element) = view.resolve(index(row, column));
                self.with_bits(store, leaf, |bits| bits[element / 64] |= 1 << (element % 64));
            }
        }
    }

    fn with_bits(&self, store: &Store, leaf: &Leaf, update: impl FnOnce(&mut [u64])) {
        let mut mask = self.0[leaf.tensor].lock().expect("no thread panics while it holds a mask");
        let new = || Mask { bits: vec![0; store.count(leaf.tensor).div_ceil(64)], leaf: leaf.clone() };
        update(&mut mask.get_or_insert_with(new).bits);
    }

    pub fn touches(&self, tensor: usize) -> bool {
        self.0[tensor].lock().is_ok_and(|mask| mask.is_some())
    }

    /// Writes a tensor's elements as they are after pruning.
    pub fn write_tensor(&self, store: &Store, tensor: usize, out: &mut dyn Write) -> io::Result<()> {
        let mask = self.0[tensor].lock().expect("no thread panics while it holds a mask");
        let Some(Mask { bits, leaf }) = &*mask else { return out.write_all(store.bytes(tensor)) };
        let stored = &store.tensors[tensor];
        let size = stored.dtype.size();
        let sign_byte = stored.dtype.is_float().then_some(if stored.big_endian { 0 } else { size - 1 });
        let mut block = Vec::new();
        for (number, (bytes, bits)) in store.bytes(tensor).chunks(BLOCK * size).zip(bits.chunks(BLOCK / 64)).enumerate()
        {
            block.clear();
            block.extend_from_slice(bytes);
            match (leaf.zero_point(), size) {
                (Some(zero_point), _) => {
                    for at in (0..bytes.len() / size).filter(|at| bits[at / 64] >> (at % 64) & 1 == 1) {
                        stored.dtype.write(zero_point.at(number * BLOCK + at), &mut block[at * size..]);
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

/// Zeroes the elements whose bits are set. A negative zero stays, so that weights that fit are unchanged.
#[multiversion(targets("x86_64+avx2"))]
fn clear<const SIZE: usize>(bytes: &mut [u8], bits: &[u64], sign_byte: Option<usize>) {
    let negative_zero: [u8; SIZE] = std::array::from_fn(|at| if Some(at) == sign_byte { 0x80 } else { 0 });
    for (elements, &bits) in bytes.as_chunks_mut::<SIZE>().0.chunks_mut(32).zip(bytemuck::cast_slice::<u64, u32>(bits))
    {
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
