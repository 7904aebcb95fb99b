//! Divides a matrix's rows among cores, so that each has about as much to do.

use crate::matrix::Sparse;

/// What a row costs besides its weights, as a number of weights.
const ROW_OVERHEAD: usize = 2;

/// Where a core's part starts in a kernel's arrays. A list of these ends with where the last part ends.
#[derive(Clone, Copy, Default)]
pub(super) struct PartStart {
    pub value: usize,
    pub index: usize,
    pub run: usize,
    /// Its place in the array `rows`, or 0 in a form without one.
    pub row: usize,
}

/// Cuts `order`, which lists rows, into exactly `cores` parts. Each cut is at a multiple of `grain`.
pub(super) fn divide<'a>(matrix: &Sparse, order: &'a [u32], cores: usize, grain: usize) -> Vec<&'a [u32]> {
    let work_of = |row: &u32| matrix.row(*row as usize).columns.len() + ROW_OVERHEAD;
    let total = (matrix.nnz() + ROW_OVERHEAD * order.len()) as u128;
    let mut parts = Vec::new();
    let mut rest = order;
    let mut done = 0;
    for part in 1..cores {
        let due = (total * part as u128 / cores as u128) as usize;
        let mut length = 0;
        for rows in rest.chunks(grain) {
            let work: usize = rows.iter().map(work_of).sum();
            if done + work / 2 >= due {
                break;
            }
            done += work;
            length += rows.len();
        }
        parts.push(&rest[..length]);
        rest = &rest[length..];
    }
    parts.push(rest);
    parts
}
