//! Short forms of the dense f32 products that the calibrated methods are written in.

use crate::matrix::{Accumulate, Dense, MatrixView, MatrixViewMut, Needed, multiply_tiles};

pub(crate) fn zeros(rows: usize, cols: usize) -> Dense<f32> {
    Dense { rows, cols, values: vec![0.0; rows * cols] }
}

/// The whole matrix as an operand of a product.
pub(crate) fn view(matrix: &Dense<f32>) -> MatrixView<'_, f32> {
    MatrixView::row_major(&matrix.values, matrix.rows, matrix.cols)
}

/// The whole matrix as the result of a product.
pub(super) fn view_mut(matrix: &mut Dense<f32>) -> MatrixViewMut<'_, f32> {
    MatrixViewMut::row_major(&mut matrix.values, matrix.rows, matrix.cols)
}

/// Sets `result` to `a b`.
pub(super) fn multiply_into(result: &mut Dense<f32>, a: MatrixView<'_, f32>, b: MatrixView<'_, f32>) {
    multiply_tiles(view_mut(result), Accumulate::Replace, a, b, Needed::All);
}

/// `a b` as a new matrix.
pub(crate) fn product(a: MatrixView<'_, f32>, b: MatrixView<'_, f32>) -> Dense<f32> {
    let mut result = zeros(a.rows(), b.cols());
    multiply_into(&mut result, a, b);
    result
}

/// A dot product in a fixed order that vectorises.
#[inline(always)]
pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    const LANES: usize = 16;
    let (a, a_rest) = a.as_chunks::<LANES>();
    let (b, b_rest) = b.as_chunks::<LANES>();
    let mut sums = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..LANES {
            sums[lane] += a[lane] * b[lane];
        }
    }
    let rest: f32 = a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum();
    sums.iter().sum::<f32>() + rest
}
