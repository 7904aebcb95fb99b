//! Inverses of positive definite matrices, with which the calibrated methods make up for a changed weight.
//!
//! The Cholesky factor of A is the upper triangular R with `Rᵀ R = A`. Solving `Rᵀ W = I` gives a lower
//! triangular W, and the inverse of A is then `Wᵀ W`.
//!
//! Factoring and solving both go down the rows: a row is finished by dividing it, and then multiples of it are
//! subtracted from all later rows. Both finish a block of rows first, and subtract that block's multiples from the
//! later rows in one matrix product, so that products do nearly all the work.

use std::ops::Range;

use multiversion::multiversion;

use super::algebra::{view, zeros};
use crate::matrix::{Accumulate, Dense, MatrixView, MatrixViewMut, Needed, gather_strided, multiply_tiles};

/// Up to this many rows are finished by plain loops.
const PLAIN_ROWS: usize = 8;
/// The most rows of a block. A product also multiplies the zeros in a block's corner, so taller ones waste more.
const BLOCK_ROWS: usize = 192;

/// The inverse of `symmetric + shift I`, if that is positive definite.
pub(super) fn inverse(symmetric: &Dense<f32>, shift: f32) -> Option<Dense<f32>> {
    let size = symmetric.rows;
    let factor = lower_factor_of_inverse(symmetric.clone(), shift)?;
    // `Wᵀ W` is a sum over blocks of W's rows. It is symmetric, so only its lower triangle is computed, then mirrored.
    let mut lower = zeros(size, size);
    for first in (0..size).step_by(BLOCK_ROWS) {
        // These rows of the factor are zero from column `end` on.
        let end = size.min(first + BLOCK_ROWS);
        let block = view(&factor).slice_rows(first..end).slice_columns(0..end);
        let corner = MatrixViewMut::row_major(&mut lower.values[..end * size], end, size).slice_columns(0..end);
        multiply_tiles(corner, Accumulate::Add, block.transpose(), block, Needed::LowerTriangle);
    }
    Some(gather_strided(size, size, |row, column| lower.values[row.max(column) * size + row.min(column)]))
}

/// The upper triangular U for which `Uᵀ U` is the inverse of `symmetric + shift I`, if that is positive definite.
pub(super) fn upper_factor_of_inverse(symmetric: &Dense<f32>, shift: f32) -> Option<Dense<f32>> {
    // Reversing the order of both rows and columns turns a lower triangle into an upper one. In a row-major
    // matrix, reversing the list of values does both.
    let reversed = Dense { values: symmetric.values.iter().rev().copied().collect(), ..*symmetric };
    let mut factor = lower_factor_of_inverse(reversed, shift)?;
    factor.values.reverse();
    Some(factor)
}

/// The lower triangular W for which `Wᵀ W` is the inverse of `symmetric + shift I`, if that is positive definite.
fn lower_factor_of_inverse(mut symmetric: Dense<f32>, shift: f32) -> Option<Dense<f32>> {
    let size = symmetric.rows;
    let mut solution = zeros(size, size);
    for diagonal in (0..size * size).step_by(size + 1) {
        symmetric.values[diagonal] += shift;
        solution.values[diagonal] = 1.0;
    }
    factor_rows(&mut symmetric, 0..size)?;
    solve_rows(&symmetric, &mut solution, 0..size);
    Some(solution)
}

/// Turns these rows of a symmetric matrix into those of its Cholesky factor. Fails if it is not positive definite.
///
/// The multiples of all earlier rows must have been subtracted from `rows` already. Entries below the diagonal end up
/// meaningless.
fn factor_rows(matrix: &mut Dense<f32>, rows: Range<usize>) -> Option<()> {
    if rows.len() <= PLAIN_ROWS {
        return factor_rows_plainly(matrix, rows);
    }
    let size = matrix.cols;
    let middle = end_of_first_block(&rows);
    factor_rows(matrix, rows.start..middle)?;

    let (finished, later) = split_rows(matrix, &rows, middle);
    let multiples = finished.slice_columns(middle..rows.end).transpose();
    let finished = finished.slice_columns(middle..size);
    multiply_tiles(later.slice_columns(middle..size), Accumulate::Subtract, multiples, finished, Needed::UpperTriangle);
    factor_rows(matrix, middle..rows.end)
}

/// Does the work of [`factor_rows`] one row at a time, with no matrix product.
#[multiversion(targets("x86_64+avx2"))]
fn factor_rows_plainly(matrix: &mut Dense<f32>, rows: Range<usize>) -> Option<()> {
    let size = matrix.cols;
    for row in rows.clone() {
        let (finished, later) = matrix.values[row * size..rows.end * size].split_at_mut(size);
        let pivot = finished[row];
        if !(pivot > 0.0 && pivot.is_finite()) {
            return None;
        }
        divide(&mut finished[row..], pivot.sqrt());
        for (later_row, values) in (row + 1..).zip(later.chunks_mut(size)) {
            subtract_multiple(&mut values[later_row..], finished[later_row], &finished[later_row..]);
        }
    }
    Some(())
}

/// Solves `Rᵀ W = B` for these rows of W, where R is `factor` and `solution` starts as a lower triangular B.
///
/// The multiples of all earlier rows must have been subtracted from `rows` already.
fn solve_rows(factor: &Dense<f32>, solution: &mut Dense<f32>, rows: Range<usize>) {
    if rows.len() <= PLAIN_ROWS {
        return solve_rows_plainly(factor, solution, rows);
    }
    let middle = end_of_first_block(&rows);
    solve_rows(factor, solution, rows.start..middle);

    let (finished, later) = split_rows(solution, &rows, middle);
    let multiples = view(factor).slice_rows(rows.start..middle).slice_columns(middle..rows.end).transpose();
    let finished = finished.slice_columns(0..middle);
    multiply_tiles(later.slice_columns(0..middle), Accumulate::Subtract, multiples, finished, Needed::All);
    solve_rows(factor, solution, middle..rows.end);
}

/// Does the work of [`solve_rows`] one row at a time, with no matrix product.
#[multiversion(targets("x86_64+avx2"))]
fn solve_rows_plainly(factor: &Dense<f32>, solution: &mut Dense<f32>, rows: Range<usize>) {
    let size = factor.cols;
    for row in rows.clone() {
        let multiples = &factor.values[row * size..][..size];
        let (finished, later) = solution.values[row * size..rows.end * size].split_at_mut(size);
        divide(&mut finished[..=row], multiples[row]);
        for (later_row, values) in (row + 1..).zip(later.chunks_mut(size)) {
            subtract_multiple(values, multiples[later_row], &finished[..=row]);
        }
    }
}

/// Where to cut a range of more than [`PLAIN_ROWS`] rows: near its middle, or after one full block.
fn end_of_first_block(rows: &Range<usize>) -> usize {
    let half = (rows.len() / 2).next_multiple_of(PLAIN_ROWS);
    rows.start + half.min(BLOCK_ROWS)
}

/// The part of `rows` before `middle` for reading, and the rest for writing.
fn split_rows<'a>(
    matrix: &'a mut Dense<f32>,
    rows: &Range<usize>,
    middle: usize,
) -> (MatrixView<'a, f32>, MatrixViewMut<'a, f32>) {
    let cols = matrix.cols;
    let height = middle - rows.start;
    let (before, after) = matrix.values[rows.start * cols..rows.end * cols].split_at_mut(height * cols);
    (MatrixView::row_major(before, height, cols), MatrixViewMut::row_major(after, rows.end - middle, cols))
}

#[inline(always)]
fn divide(values: &mut [f32], divisor: f32) {
    for value in values {
        *value /= divisor;
    }
}

#[inline(always)]
fn subtract_multiple(values: &mut [f32], multiple: f32, subtracted: &[f32]) {
    for (value, subtracted) in values.iter_mut().zip(subtracted) {
        *value -= multiple * subtracted;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prune::algebra::product;
    use crate::random::Random;

    const SHIFT: f32 = 0.5;
    const SIZES: [usize; 7] = [0, 1, 2, PLAIN_ROWS, PLAIN_ROWS + 1, 61, 2 * BLOCK_ROWS + 19];

    /// A Gram matrix that is singular until it is shifted.
    fn gram(size: usize) -> Dense<f32> {
        let mut random = Random(size as u64);
        let mut samples = zeros(size / 2, size);
        samples.values.fill_with(|| random.share() - 0.5);
        product(view(&samples).transpose(), view(&samples))
    }

    /// Checks by plain loops in f64 that `inverse` times the shifted matrix is the identity, in some rows.
    fn assert_inverts(inverse: &Dense<f32>, gram: &Dense<f32>) {
        let size = gram.rows;
        for row in (0..size).rev().step_by(1 + size / 30) {
            for column in 0..size {
                let mut sum = f64::from(SHIFT * inverse.values[row * size + column]);
                for term in 0..size {
                    sum += f64::from(inverse.values[row * size + term]) * f64::from(gram.values[term * size + column]);
                }
                assert!((sum - f64::from(row == column)).abs() < 1e-4, "({row}, {column}) of {size} is {sum}");
            }
        }
    }

    #[test]
    fn the_inverse_inverts() {
        for gram in SIZES.map(gram) {
            assert_inverts(&inverse(&gram, SHIFT).unwrap(), &gram);
        }
    }

    #[test]
    fn the_upper_factor_is_triangular_and_gives_the_inverse() {
        for gram in SIZES.map(gram) {
            let factor = upper_factor_of_inverse(&gram, SHIFT).unwrap();
            for (row, values) in factor.values.chunks(gram.cols.max(1)).enumerate() {
                assert!(values[..row].iter().all(|&value| value == 0.0) && values[row] > 0.0);
            }
            assert_inverts(&product(view(&factor).transpose(), view(&factor)), &gram);
        }
    }

    #[test]
    fn a_matrix_that_is_not_positive_definite_is_refused() {
        assert_eq!(inverse(&gram(40), -0.01), None);
        assert_eq!(inverse(&zeros(3, 3), 0.0), None);
        assert_eq!(upper_factor_of_inverse(&gram(40), f32::NAN), None);
        assert_eq!(upper_factor_of_inverse(&gram(40), f32::INFINITY), None);
    }

    #[test]
    fn the_number_of_threads_changes_no_bit() {
        let gram = gram(2 * BLOCK_ROWS + 19);
        let inverse_on = |threads: usize| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| inverse(&gram, SHIFT).unwrap())
        };
        assert!(inverse_on(1) == inverse_on(3));
    }
}
