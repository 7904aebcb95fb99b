//! A quick model of a product, for `advise`.

use crate::matrix::Sparse;
use crate::pack::counts::Seen;

/// What MSE's smallest engine runs with a window of 9 x 3 tiles, taken as one instruction to a cycle.
pub(super) fn matrix_instructions(matrix: &Sparse, is_sparse: bool, n: usize) -> u64 {
    const TILE: usize = 4;
    const WINDOW: (usize, usize) = (9, 3);
    let (across, mut steps) = (n.div_ceil(TILE) as f64, Seen::below(matrix.cols.div_ceil(TILE)));
    // A pair of sparse tiles takes a load, a spread and a shift, and one load and one setting of the mask serve 32.
    let per_weight_tile = (across / WINDOW.1 as f64).ceil() * if is_sparse { 1.5 + 2.0 / 32.0 } else { 1.0 };
    let mut total = 2.0 * matrix.rows.div_ceil(TILE) as f64 * across;
    for band in matrix.bands(WINDOW.0 * TILE) {
        let tall = WINDOW.0.min((matrix.rows - band.top).div_ceil(TILE)) as f64;
        steps.extend(band.columns().iter().map(|&column| column / TILE as u32));
        total += steps.take_count() as f64 * (across + tall * (across + per_weight_tile));
    }
    total as u64
}
