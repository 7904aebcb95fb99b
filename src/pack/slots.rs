//! Collects the weights that a walk finds in a layer's blobs.
//!
//! A slot is a place for one stored value, which is either a weight or padding. The blobs may be damaged, so the
//! checks that all formats need are made here: weights lie inside the matrix, and indices rise.

use super::Axis;
use crate::error::{Result, bail};
use crate::io::folder::LayerRecord;
use crate::matrix::{Entry, IndexMap};

/// The weights that a walk has found so far.
pub(crate) struct Slots<'a> {
    /// The shape of the stored matrix.
    pub rows: usize,
    pub cols: usize,
    row_map: Option<&'a IndexMap>,
    /// For each output, what was taken off its i8 levels to make them fit a byte.
    offsets: Option<&'a [f32]>,
    entries: Vec<Entry>,
}

impl<'a> Slots<'a> {
    pub fn new(record: &LayerRecord, row_map: Option<&'a IndexMap>, offsets: Option<&'a [f32]>) -> Self {
        Self { rows: record.stored_rows, cols: record.stored_cols, row_map, offsets, entries: Vec::new() }
    }

    /// What must be added to the values that are stored for `row`.
    #[inline]
    fn offset_of(&self, row: usize) -> f64 {
        match self.offsets {
            Some(offsets) if row < self.rows => {
                let output = IndexMap::apply(self.row_map, row as u32);
                offsets.get(output as usize).copied().map_or(0.0, f64::from)
            }
            _ => 0.0,
        }
    }

    /// Adds a stored value, and returns whether it is a weight. Padding may lie outside the matrix.
    #[inline]
    pub fn add(&mut self, row: usize, column: usize, stored: f64) -> Result<bool> {
        let value = stored + self.offset_of(row);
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
            let is_weight = self.add(row, first + position, value)?;
            // Padding takes the lowest unused positions, so no position before it may have been skipped.
            if !is_weight && position != slot {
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
            // An index from a file may be `usize::MAX`, to which the messages could not add 1.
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
