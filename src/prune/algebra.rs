//! The dense algebra of the calibrated methods, on faer.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::{Accum, Mat, MatMut, MatRef, Par};

use crate::matrix::{Dense, gather_strided, multiply_tiles};

pub(crate) fn zeros(rows: usize, cols: usize) -> Dense<f32> {
    Dense { rows, cols, values: vec![0.0; rows * cols] }
}

pub(crate) fn view(matrix: &Dense<f32>) -> MatRef<'_, f32> {
    MatRef::from_row_major_slice(&matrix.values, matrix.rows, matrix.cols)
}

pub(super) fn view_mut(matrix: &mut Dense<f32>) -> MatMut<'_, f32> {
    MatMut::from_row_major_slice_mut(&mut matrix.values, matrix.rows, matrix.cols)
}

pub(super) fn multiply_into(result: &mut Dense<f32>, a: MatRef<'_, f32>, b: MatRef<'_, f32>) {
    multiply_tiles(view_mut(result), Accum::Replace, (a, b), |_, _| true);
}

pub(crate) fn product(a: MatRef<'_, f32>, b: MatRef<'_, f32>) -> Dense<f32> {
    let mut result = zeros(a.nrows(), b.ncols());
    multiply_into(&mut result, a, b);
    result
}

/// The lower Cholesky factor of `symmetric + shift I`, if that is positive definite.
fn cholesky(symmetric: MatRef<'_, f32>, shift: f32) -> Option<Mat<f32>> {
    let size = symmetric.nrows();
    let mut factor = symmetric.to_owned();
    for at in 0..size {
        factor[(at, at)] += shift;
    }
    let mut scratch = MemBuffer::new(llt::factor::cholesky_in_place_scratch::<f32>(size, Par::Seq, Default::default()));
    let stack = MemStack::new(&mut scratch);
    llt::factor::cholesky_in_place(factor.as_mut(), Default::default(), Par::Seq, stack, Default::default()).ok()?;
    Some(factor)
}

/// The inverse of `symmetric + shift I`, if that is positive definite.
pub(super) fn inverse(symmetric: &Dense<f32>, shift: f32) -> Option<Dense<f32>> {
    let size = symmetric.rows;
    let factor = cholesky(view(symmetric).transpose(), shift)?;
    let mut lower = Mat::zeros(size, size);
    let mut scratch = MemBuffer::new(llt::inverse::inverse_scratch::<f32>(size, Par::Seq));
    llt::inverse::inverse(lower.as_mut(), factor.as_ref(), Par::Seq, MemStack::new(&mut scratch));
    Some(gather_strided(size, size, |row, column| lower[(row.max(column), row.min(column))]))
}

/// The upper triangular U with `Uᵀ U` that same inverse.
///
/// Factoring the matrix back to front gives `R Rᵀ` with R upper triangular, and U is R's inverse.
pub(super) fn upper_factor_of_inverse(symmetric: &Dense<f32>, shift: f32) -> Option<Dense<f32>> {
    let size = symmetric.rows;
    let factor = cholesky(view(symmetric).transpose().reverse_rows_and_cols(), shift)?;
    let mut lower = Mat::zeros(size, size);
    invert_lower_triangular(lower.as_mut(), factor.as_ref(), Par::Seq);
    Some(gather_strided(size, size, |row, column| lower[(size - 1 - row, size - 1 - column)]))
}

/// A dot product in a fixed order that vectorises.
#[inline(always)]
pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    let (a, a_rest) = a.as_chunks::<16>();
    let (b, b_rest) = b.as_chunks::<16>();
    let mut sums = [0.0; 16];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..16 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    sums.iter().sum::<f32>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f32>()
}
