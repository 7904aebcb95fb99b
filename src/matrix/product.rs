//! Dense products, on faer.
//!
//! Work is cut into tiles of a fixed size, and each tile runs on one thread. So the order of every sum,
//! and with it each bit of the result, is the same on any number of threads.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use rayon::prelude::*;

const TILE: usize = 192;

/// Sets `sum` to `a b`, or adds that to it, in the tiles whose first row and column `is_wanted`.
pub(crate) fn multiply_tiles(
    sum: MatMut<'_, f32>,
    accum: Accum,
    (a, b): (MatRef<'_, f32>, MatRef<'_, f32>),
    is_wanted: fn(usize, usize) -> bool,
) {
    let rows = sum.nrows();
    let cols = sum.ncols();
    let mut below = sum;
    let mut tiles = Vec::new();
    for row in (0..rows).step_by(TILE) {
        let mut right;
        (right, below) = below.split_at_row_mut(TILE.min(rows - row));
        for column in (0..cols).step_by(TILE) {
            let tile;
            (tile, right) = right.split_at_col_mut(TILE.min(cols - column));
            tiles.extend(is_wanted(row, column).then_some((row, column, tile)));
        }
    }
    tiles.into_par_iter().with_max_len(1).for_each(|(row, column, tile)| {
        let a = a.subrows(row, tile.nrows());
        let b = b.subcols(column, tile.ncols());
        matmul(tile, accum, a, b, 1.0, Par::Seq);
    });
}
