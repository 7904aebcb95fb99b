//! Products of dense f32 matrices, on all threads.
//!
//! The result is cut into tiles of a fixed size, and each tile runs on one thread. So the order of every sum,
//! and with it each bit of the result, is the same on any number of threads.

mod kernels;

use super::view::{MatrixView, MatrixViewMut};
use crate::parallel;
pub(crate) use kernels::dot_in_vectors;

/// The rows and the columns of a tile. Tuned.
const TILE: usize = 192;

/// What a product does to the matrix that receives it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Accumulate {
    Replace,
    Add,
    Subtract,
}

/// The entries of a result that are needed. Tiles with none of them are left as they are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Needed {
    All,
    /// The diagonal and what is below it.
    LowerTriangle,
    /// The diagonal and what is above it.
    UpperTriangle,
}

/// A part of the result, and the row and column of its first entry.
struct ResultTile<'a> {
    top: usize,
    left: usize,
    entries: MatrixViewMut<'a, f32>,
}

/// Sets `result` to `a b`, or adds or subtracts that.
pub(crate) fn multiply_tiles(
    result: MatrixViewMut<'_, f32>,
    accumulate: Accumulate,
    a: MatrixView<'_, f32>,
    b: MatrixView<'_, f32>,
    needed: Needed,
) {
    assert!(result.rows() == a.rows() && a.cols() == b.rows() && b.cols() == result.cols());
    if result.rows() <= TILE && result.cols() <= TILE {
        return kernels::multiply(result, accumulate, a, b);
    }
    parallel::for_each(cut_into_tiles(result, needed), |tile| {
        let a = a.slice_rows(tile.top..tile.top + tile.entries.rows());
        let b = b.slice_columns(tile.left..tile.left + tile.entries.cols());
        kernels::multiply(tile.entries, accumulate, a, b);
    });
}

fn cut_into_tiles(result: MatrixViewMut<'_, f32>, needed: Needed) -> Vec<ResultTile<'_>> {
    let rows = result.rows();
    let cols = result.cols();
    let mut tiles = Vec::new();
    let mut rows_left = result;
    for top in (0..rows).step_by(TILE) {
        let (mut band, below) = rows_left.split_at_row(TILE.min(rows - top));
        rows_left = below;
        for left in (0..cols).step_by(TILE) {
            let (entries, to_the_right) = band.split_at_column(TILE.min(cols - left));
            band = to_the_right;
            let is_needed = match needed {
                Needed::All => true,
                Needed::LowerTriangle => top >= left,
                Needed::UpperTriangle => top <= left,
            };
            if is_needed {
                tiles.push(ResultTile { top, left, entries });
            }
        }
    }
    tiles
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    type Multiplier<'a> = &'a dyn Fn(MatrixViewMut<'_, f32>, Accumulate, MatrixView<'_, f32>, MatrixView<'_, f32>);

    /// Small integers, whose sums are exact in any order.
    fn integers(count: usize, random: &mut Random) -> Vec<f32> {
        (0..count).map(|_| random.below(9) as f32 - 4.0).collect()
    }

    fn both_layouts(values: &[f32], rows: usize, cols: usize) -> [MatrixView<'_, f32>; 2] {
        [MatrixView::row_major(values, rows, cols), MatrixView::row_major(values, cols, rows).transpose()]
    }

    /// Multiplies into a result that has `margin` more columns on its left, which must stay as they are.
    fn check_product(multiply: Multiplier<'_>, a: MatrixView<'_, f32>, b: MatrixView<'_, f32>, margin: usize) {
        let width = margin + b.cols();
        let before = integers(a.rows() * width, &mut Random(1));
        for accumulate in [Accumulate::Replace, Accumulate::Add, Accumulate::Subtract] {
            let mut expected = before.clone();
            for row in 0..a.rows() {
                for column in 0..b.cols() {
                    let sum: f32 = (0..a.cols()).map(|term| a[(row, term)] * b[(term, column)]).sum();
                    let entry = &mut expected[row * width + margin + column];
                    match accumulate {
                        Accumulate::Replace => *entry = sum,
                        Accumulate::Add => *entry += sum,
                        Accumulate::Subtract => *entry -= sum,
                    }
                }
            }
            let mut found = before.clone();
            let result = MatrixViewMut::row_major(&mut found, a.rows(), width).slice_columns(margin..width);
            multiply(result, accumulate, a, b);
            assert!(found == expected, "{} x {} x {}, {accumulate:?}", a.rows(), a.cols(), b.cols());
        }
    }

    fn check_against_plain_loops(multiply: Multiplier<'_>) {
        let empty = [(0, 3, 2), (2, 3, 0), (3, 0, 2), (1, 0, 2)];
        let vectors = [(1, 1, 1), (1, 75, 203), (203, 75, 1), (1, 64, 1), (9, 1, 30)];
        let matrices = [(2, 3, 2), (7, 530, 29), (TILE + 1, 2, TILE + 5)];
        let mut random = Random(0);
        for (rows, terms, cols) in empty.into_iter().chain(vectors).chain(matrices) {
            let a_values = integers(rows * terms, &mut random);
            let b_values = integers(terms * cols, &mut random);
            for a in both_layouts(&a_values, rows, terms) {
                for b in both_layouts(&b_values, terms, cols) {
                    check_product(multiply, a, b, 0);
                    check_product(multiply, a, b, 3);
                }
            }
        }
    }

    #[test]
    fn products_agree_with_plain_loops() {
        check_against_plain_loops(&|result, accumulate, a, b| multiply_tiles(result, accumulate, a, b, Needed::All));
    }

    #[test]
    fn the_portable_kernel_agrees_with_plain_loops() {
        check_against_plain_loops(&kernels::multiply_portably);
    }
}
