//! Divides a matrix's rows among cores, so that each has about as much to do.

use crate::emit::layer::shares::even_shares;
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
    let work: Vec<usize> = order.chunks(grain).map(|rows| rows.iter().map(work_of).sum()).collect();
    let place = |grains: usize| order.len().min(grains * grain);
    even_shares(&work, cores).into_iter().map(|share| &order[place(share.start)..place(share.end)]).collect()
}
