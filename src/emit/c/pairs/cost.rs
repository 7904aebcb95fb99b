//! What a strip of a product costs in some order of the pairs, in cycles of a recent x86 core.

use super::incidence::Incidence;
use super::{RowPair, merged};
use crate::emit::c::cache::RecentLines;
use crate::matrix::Sparse;

/// The rows of a strip that the nearest cache holds, and that the next one does.
const NEAR_ROWS: usize = 150;
const MIDDLE_ROWS: usize = 2000;
/// A row of x that the nearest cache has, and what a miss there adds.
const LOAD_CYCLES: f64 = 3.5;
const NEAR_MISS_CYCLES: f64 = 2.0;
/// What a row of x or y from beyond both adds: if it follows a recent one, which the core prefetches, and if not.
const STREAMED_CYCLES: f64 = 5.0;
const SCATTERED_CYCLES: f64 = 8.0;
/// How many rows the core can follow the streams of.
const STREAMS: usize = 64;

/// The caches, as the rows of one operand see them.
struct RowCaches {
    near: RecentLines,
    middle: RecentLines,
    streams: RecentLines,
}

impl RowCaches {
    fn new(rows: usize) -> Self {
        let cache = |capacity| RecentLines::new(rows, capacity);
        Self { near: cache(NEAR_ROWS), middle: cache(MIDDLE_ROWS), streams: cache(STREAMS) }
    }

    /// The cycles that a use of this row takes.
    fn access(&mut self, row: usize) -> f64 {
        if !self.near.misses(row) {
            return LOAD_CYCLES;
        }
        if !self.middle.misses(row) {
            return LOAD_CYCLES + NEAR_MISS_CYCLES;
        }
        let is_streamed = row > 0 && self.streams.holds(row - 1);
        self.streams.misses(row);
        LOAD_CYCLES + if is_streamed { STREAMED_CYCLES } else { SCATTERED_CYCLES }
    }
}

/// The cycles of a stretch whose pairs are visited in this `order`. `row_of` gives a pair's first row.
pub(super) fn of_stretch(pairs: &Incidence, order: &[usize], row_of: impl Fn(usize) -> u32) -> f64 {
    let mut x = RowCaches::new(pairs.users_of.len());
    let mut cycles = 0.0;
    let mut last_row = 0;
    for &pair in order {
        for &column in &pairs.columns_of[pair as u32] {
            cycles += x.access(column as usize);
        }
        let row = row_of(pair);
        let is_streamed = (row.abs_diff(last_row) as usize) < STREAMS;
        cycles += 2.0 * if is_streamed { STREAMED_CYCLES } else { SCATTERED_CYCLES };
        last_row = row;
    }
    cycles
}

/// What one strip of a whole product does.
#[derive(Clone, Copy, Default)]
pub(in crate::emit::c) struct StripTraffic {
    /// The loads of rows of x, and how many of those miss the nearest cache.
    pub loads: usize,
    pub misses: usize,
    pub cycles: f64,
}

impl StripTraffic {
    /// Adds all the pairs of one core.
    pub(super) fn add(&mut self, matrix: &Sparse, pairs: &[RowPair]) {
        let mut x = RowCaches::new(matrix.cols);
        let mut y = RowCaches::new(matrix.rows + 1);
        for pair in pairs {
            for (column, _) in merged(matrix, pair.rows) {
                self.loads += 1;
                self.misses += usize::from(!x.near.holds(column as usize));
                self.cycles += x.access(column as usize);
            }
            for row in pair.rows {
                self.cycles += y.access(row as usize);
            }
        }
    }
}
