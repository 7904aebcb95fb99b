//! Packs weights as the matrix instructions take them: cell by cell, as bytes, and at 2:4 with their masks.

use super::{ImePanelShape, unconfirmed};
use crate::matrix::{Row, Sparse};
use crate::pack::nm::fill_group;

/// The columns of a sparse group.
const GROUP: usize = 4;
/// The weights that a sparse group stores.
const KEPT: usize = 2;

/// Cells of panels, one after another. Each has its rows in order.
#[derive(Default)]
pub(super) struct Tiles {
    pub values: Vec<i8>,
    /// Four bits for each group of a sparse cell, of which two are set.
    pub masks: Vec<u8>,
}

/// The rows of a panel. Those past the matrix are empty.
pub(super) fn panel(matrix: &Sparse, shape: ImePanelShape, number: usize) -> Vec<Row<'_>> {
    (number * shape.rows()..).take(shape.rows()).map(|row| matrix.row(row)).collect()
}

/// One of the bytes that add up to `level`. Part 0 is the level itself, unless a byte cannot hold that.
///
/// For example, the parts of 200 are 127, 73, and then zeros.
pub(super) fn part_of(level: f64, part: usize) -> i8 {
    let held = |parts: usize| level.clamp(parts as f64 * f64::from(i8::MIN), parts as f64 * f64::from(i8::MAX));
    (held(part + 1) - held(part)) as i8
}

impl Tiles {
    /// Adds one cell of a panel's `rows`, with this [part](part_of) of each level.
    pub fn push_cell(&mut self, shape: ImePanelShape, rows: &[Row<'_>], cell: usize, part: usize) {
        let first = cell * shape.terms();
        let end = (cell + 1) * shape.terms();
        for row in rows {
            let mut entries = row.within(first, end);
            if shape.is_sparse {
                for start in (first..end).step_by(2 * GROUP) {
                    let even = self.push_group(&mut entries, start, part);
                    let odd = self.push_group(&mut entries, start + GROUP, part);
                    self.masks.push(unconfirmed::mask_byte(even, odd));
                }
            } else {
                let start = self.values.len();
                self.values.resize(start + shape.terms(), 0);
                for (column, level) in entries.entries() {
                    self.values[start + column - first] = part_of(level, part);
                }
            }
        }
    }

    /// Takes the group that starts at the column `first` out of `entries`, stores its weights, and gives its mask.
    fn push_group(&mut self, entries: &mut Row<'_>, first: usize, part: usize) -> u8 {
        let mut mask = 0;
        fill_group(entries.take_before(first + GROUP), first, KEPT, |position, level| {
            mask |= 1 << position;
            self.values.push(part_of(level, part));
        });
        mask
    }
}
