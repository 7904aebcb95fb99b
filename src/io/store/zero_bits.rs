//! Masks with a bit for each element of a stored tensor, which is set where pruning left a zero.
//!
//! These loops touch every weight of a model, so they work a word at a time and are written to vectorise.

use multiversion::multiversion;

use crate::matrix::{Dense, Real};

pub(super) const WORD_BITS: usize = u32::BITS as usize;
/// The sign bit of a float, within its most significant byte.
const SIGN_BIT: u8 = 0x80;

/// A mask with a bit for each of `elements` elements, none of them set.
pub(super) fn empty_mask(elements: usize) -> Vec<u32> {
    // One more word rounds the division up, and another is there because `set_bits` always writes two words.
    vec![0; elements / WORD_BITS + 2]
}

#[inline(always)]
pub(super) fn is_set(bits: &[u32], element: usize) -> bool {
    (bits[element / WORD_BITS] >> (element % WORD_BITS)) & 1 == 1
}

/// ORs `word` into the mask, with its lowest bit at element `first`. It may straddle two words of the mask.
#[inline(always)]
pub(super) fn set_bits(bits: &mut [u32], first: usize, word: u32) {
    let shifted = u64::from(word) << (first % WORD_BITS);
    bits[first / WORD_BITS] |= shifted as u32;
    bits[first / WORD_BITS + 1] |= (shifted >> WORD_BITS) as u32;
}

/// Marks the zeros among `values`, which are stored one after another from element `first`.
#[multiversion(targets("x86_64+avx2"))]
pub(super) fn mark_run<T: Real>(values: &[T], first: usize, bits: &mut [u32]) {
    for (word, values) in values.chunks(WORD_BITS).enumerate() {
        let mut zeros = 0;
        for (bit, &value) in values.iter().enumerate() {
            zeros |= u32::from(value == T::default()) << bit;
        }
        set_bits(bits, first + WORD_BITS * word, zeros);
    }
}

/// Marks the zeros of a matrix whose columns are runs of stored elements. `index` gives the element at a row and
/// column.
///
/// It takes a band of as many rows as a word has bits, so that the matrix is still read row by row.
#[multiversion(targets("x86_64+avx2"))]
pub(super) fn mark_by_column<T: Real>(dense: &Dense<T>, index: impl Fn(usize, usize) -> usize, bits: &mut [u32]) {
    let mut zeros = vec![0u32; dense.cols];
    for (band, rows) in dense.values.chunks(WORD_BITS * dense.cols).enumerate() {
        for (row, values) in rows.chunks(dense.cols).enumerate() {
            for (zeros, &value) in zeros.iter_mut().zip(values) {
                *zeros |= u32::from(value == T::default()) << row;
            }
        }
        for (column, zeros) in zeros.iter_mut().enumerate() {
            set_bits(bits, index(WORD_BITS * band, column), std::mem::take(zeros));
        }
    }
}

/// Zeroes the elements of `SIZE` bytes whose bits are set. `sign_byte` is the byte with the sign, if they are floats.
///
/// A negative zero stays, so that weights that already fit the pattern are unchanged.
#[multiversion(targets("x86_64+avx2"))]
pub(super) fn clear<const SIZE: usize>(bytes: &mut [u8], bits: &[u32], sign_byte: Option<usize>) {
    let negative_zero: [u8; SIZE] = std::array::from_fn(|byte| if Some(byte) == sign_byte { SIGN_BIT } else { 0 });
    let (all_elements, _) = bytes.as_chunks_mut::<SIZE>();
    for (elements, &word) in all_elements.chunks_mut(WORD_BITS).zip(bits) {
        for (bit, element) in elements.iter_mut().enumerate() {
            let dropped = ((word >> bit) & 1 == 1) & (*element != negative_zero);
            *element = std::hint::select_unpredictable(dropped, [0; SIZE], *element);
        }
    }
}
