//! Encodes slices as three arrays, each in the order in which it is read. docs/formats.md describes them as the kind
//! `rvv-slices`.

use super::SliceTask;
use super::steps::Slice;
use crate::emit::rvv::encoding::{END_OF_SLICES, SliceShape};
use crate::matrix::Row;

/// Where a part starts in each array, in elements.
#[derive(Clone, Copy)]
pub(in crate::emit::rvv) struct PartStart {
    pub slices: usize,
    pub index: usize,
    pub values: usize,
}

/// The arrays of a product. All offsets into x and y are in bytes.
#[derive(Default)]
pub(in crate::emit::rvv) struct SliceArrays {
    /// Each slice's header, the base of each of its steps, and any offsets of 32 bits.
    pub slices: Vec<u32>,
    /// The offsets of 16 bits.
    pub index: Vec<u16>,
    pub values: Vec<f64>,
    pub starts: Vec<PartStart>,
}

fn weight_at(row: Row<'_>, column: u32) -> f64 {
    row.columns.binary_search(&column).map_or(0.0, |position| row.values[position])
}

impl SliceArrays {
    /// Where the next part would start.
    pub fn end(&self) -> PartStart {
        PartStart { slices: self.slices.len(), index: self.index.len(), values: self.values.len() }
    }

    pub(super) fn start_part(&mut self) {
        self.starts.push(self.end());
    }

    pub(super) fn end_part(&mut self) {
        self.slices.push(END_OF_SLICES);
    }

    pub(super) fn push(&mut self, task: SliceTask<'_>, shapes: &[SliceShape], slice: &Slice) {
        let x_bytes = task.numbers.operand_bytes() as u32;
        let y_bytes = task.numbers.sum_bytes() as u32;
        let lanes = slice.rows.len();
        let first_row = slice.rows[0];
        let number = 1 + shapes.iter().position(|&shape| shape == slice.shape).expect("the tally has every shape");
        self.slices.extend([number as u32, lanes as u32, first_row * y_bytes]);
        self.slices.extend(slice.step_counts().map(|count| count as u32));
        self.push_offsets(slice.shape.outputs.offset_bytes(), slice.rows.iter().map(|row| (row - first_row) * y_bytes));

        let mut rows = Vec::new();
        for level in 0..slice.shape.height {
            rows.extend(slice.rows.iter().map(|&row| task.matrix.row(row as usize + level)));
        }
        for step in &slice.steps {
            let columns = &step.columns[..lanes];
            self.slices.push(step.base * x_bytes);
            // Padding gathers the input at the base.
            let offsets = columns.iter().map(|column| column.map_or(0, |column| (column - step.base) * x_bytes));
            self.push_offsets(step.kind.offset_bytes(), offsets);
            for (&row, column) in rows.iter().zip(columns.iter().cycle()) {
                self.values.push(column.map_or(0.0, |column| weight_at(row, column)));
            }
        }
    }

    /// Adds offsets to the array that has them at this size. Those of no bytes are not stored.
    fn push_offsets(&mut self, bytes: usize, offsets: impl Iterator<Item = u32>) {
        match bytes {
            0 => {}
            2 => self.index.extend(offsets.map(|offset| offset as u16)),
            _ => self.slices.extend(offsets),
        }
    }
}
