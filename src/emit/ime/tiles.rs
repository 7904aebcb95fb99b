//! The weights as the instructions take them.

use super::{Shape, unconfirmed};
use crate::matrix::{Row, Sparse};
use crate::pack::nm::fill_group;

const GROUP: usize = 4;
const KEPT: usize = 2;

/// Cells of panels, one after another. Each has its rows in order.
#[derive(Default)]
pub(super) struct Tiles {
    pub values: Vec<i8>,
    /// Four bits for each group of a sparse cell, of which two are set.
    pub masks: Vec<u8>,
}

/// The rows of a panel. Those past the matrix are empty.
pub(super) fn panel(matrix: &Sparse, shape: Shape, number: usize) -> Vec<Row<'_>> {
    (number * shape.rows()..).take(shape.rows()).map(|row| matrix.row(row)).collect()
}

/// A level that no byte holds is the sum of several parts. This is one of them.
pub(super) fn part_of(level: f64, part: usize) -> i8 {
    let held = |parts: usize| level.clamp(parts as f64 * f64::from(i8::MIN), parts as f64 * f64::from(i8::MAX));
    (held(part + 1) - held(part)) as i8
}

impl Tiles {
    pub fn push_cell(&mut self, shape: Shape, rows: &[Row<'_>], cell: usize, part: usize) {
        let first = cell * shape.terms();
        let end = (cell + 1) * shape.terms();
        for row in rows {
            let mut entries = row.within(first, end);
            if !shape.is_sparse {
                let start = self.values.len();
                self.values.resize(start + shape.terms(), 0);
                for (column, level) in entries.entries() {
                    self.values[start + column - first] = part_of(level, part);
                }
                continue;
            }
            for pair in (first..end).step_by(2 * GROUP) {
                let [even, odd] = [pair, pair + GROUP].map(|group| {
                    let mut mask = 0;
                    fill_group(entries.take_before(group + GROUP), group, KEPT, |position, level| {
                        mask |= 1 << position;
                        self.values.push(part_of(level, part));
                    });
                    mask
                });
                self.masks.push(unconfirmed::mask_byte(even, odd));
            }
        }
    }
}
