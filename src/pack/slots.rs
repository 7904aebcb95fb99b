//! Gathers the values that a walk over a layout finds.

use super::Axis;
use crate::error::{Result, bail};
use crate::io::folder::LayerRecord;
use crate::matrix::{Entry, IndexMap};

pub(crate) struct Slots<'a> {
    pub rows: usize,
    pub cols: usize,
    row_map: Option<&'a IndexMap>,
    /// By output.
    offsets: Option<&'a [f32]>,
    entries: Vec<Entry>,
}

impl<'a> Slots<'a> {
    pub fn new(record: &LayerRecord, row_map: Option<&'a IndexMap>, offsets: Option<&'a [f32]>) -> Self {
        Self { rows: record.stored_rows, cols: record.stored_cols, row_map, offsets, entries: Vec::new() }
    }

    /// Adds a stored value, and returns whether it is a weight. Padding may lie outside the matrix.
    #[inline]
    pub fn add(&mut self, row: usize, column: usize, stored: f64) -> Result<bool> {
        let offsets = self.offsets.filter(|_| row < self.rows);
        let offset = offsets.and_then(|offsets| offsets.get(IndexMap::apply(self.row_map, row as u32) as usize));
        let value = stored + offset.map_or(0.0, |&offset| f64::from(offset));
        if value == 0.0 {
            return Ok(false);
        }
        if row >= self.rows || column >= self.cols {
            let Self { rows, cols, .. } = self;
            bail!("a weight lies at row {}, column {}, outside the stored {rows} x {cols}", row + 1, column + 1);
        }
        self.entries.push(Entry { row: row as u32, column: column as u32, value });
        Ok(true)
    }

    /// Adds the N:M group of `m` columns from `first`, given as positions and values.
    pub fn add_group(
        &mut self,
        row: usize,
        first: usize,
        m: usize,
        group: impl Iterator<Item = (usize, f64)>,
    ) -> Result<()> {
        let mut least = 0;
        for (slot, (position, value)) in group.enumerate() {
            if !(least..m).contains(&position) {
                bail!("the positions of row {}'s group at column {} do not rise within {m}", row + 1, first + 1);
            }
            if !self.add(row, first + position, value)? && position != slot {
                bail!("row {}'s group at column {} has a zero past its lowest unused position", row + 1, first + 1);
            }
            least = position + 1;
        }
        Ok(())
    }

    /// Adds a stored value that its layout says is no padding.
    #[inline]
    pub fn add_weight(&mut self, row: usize, column: usize, stored: f64) -> Result<()> {
        if !self.add(row, column, stored)? {
            bail!("a zero is stored as the weight at row {}, column {}", row + 1, column + 1);
        }
        Ok(())
    }

    /// Adds weights of one row or column, given as rising indices and values.
    #[inline]
    pub fn add_line(&mut self, axis: Axis, line: usize, weights: impl IntoIterator<Item = (usize, f64)>) -> Result<()> {
        let mut least = 0;
        for (index, value) in weights {
            // An index from a file may be the largest number that there is.
            let line = line.min(u32::MAX as usize);
            let index = index.min(u32::MAX as usize);
            let (row, column) = axis.order(line, index);
            if index < least {
                bail!("the weight at row {}, column {} is out of order", row + 1, column + 1);
            }
            self.add_weight(row, column, value)?;
            least = index + 1;
        }
        Ok(())
    }

    /// The weights in the order that they were added.
    pub fn into_entries(self) -> Vec<Entry> {
        self.entries
    }
}
