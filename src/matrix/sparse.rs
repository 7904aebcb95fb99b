//! Sparse storage: a matrix as its non-zeros alone, row by row.

/// A value and its position.
#[derive(Clone, Copy, Debug, Default, PartialEq, bytemuck::Zeroable)]
pub(crate) struct Entry {
    pub row: u32,
    pub column: u32,
    pub value: f64,
}

/// Doubly compressed sparse rows: memory follows the non-zeros, however many rows there are.
///
/// `row_ids` rises and has only the rows with entries, which are the *listed* rows.
/// Columns rise within a row, and no value is zero.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Sparse {
    pub rows: usize,
    pub cols: usize,
    pub row_ids: Vec<u32>,
    /// Where each listed row starts in `columns` and `values`, then their length.
    pub starts: Vec<usize>,
    pub columns: Vec<u32>,
    pub values: Vec<f64>,
}

/// The non-zeros of one row.
#[derive(Clone, Copy, Default)]
pub(crate) struct Row<'a> {
    pub columns: &'a [u32],
    pub values: &'a [f64],
}

impl<'a> Row<'a> {
    /// The column and the value of each non-zero.
    pub fn entries(self) -> impl Iterator<Item = (usize, f64)> + 'a {
        self.columns.iter().zip(self.values).map(|(&column, &value)| (column as usize, value))
    }

    /// Removes and returns the entries before column `end`, which should be few.
    #[inline]
    pub fn take_before(&mut self, end: usize) -> Self {
        let count = self.columns.iter().take_while(|&&column| (column as usize) < end).count();
        let (columns, other_columns) = self.columns.split_at(count);
        let (values, other_values) = self.values.split_at(count);
        *self = Self { columns: other_columns, values: other_values };
        Self { columns, values }
    }

    /// The part that lies in columns `first..end`.
    pub fn within(self, first: usize, end: usize) -> Self {
        let before = |limit: usize| self.columns.partition_point(|&column| (column as usize) < limit);
        let range = before(first)..before(end);
        Self { columns: &self.columns[range.clone()], values: &self.values[range] }
    }
}

impl Sparse {
    /// The number of non-zeros.
    #[inline]
    pub fn nnz(&self) -> usize {
        self.values.len()
    }

    /// The `position`th row that has entries.
    #[inline]
    pub fn listed_row(&self, position: usize) -> Row<'_> {
        let range = self.starts[position]..self.starts[position + 1];
        Row { columns: &self.columns[range.clone()], values: &self.values[range] }
    }

    /// The row with this number, listed or not. A row past the last is empty.
    pub fn row(&self, id: usize) -> Row<'_> {
        if id >= self.rows {
            Row::default()
        } else if self.row_ids.len() == self.rows {
            self.listed_row(id)
        } else {
            match self.row_ids.binary_search(&(id as u32)) {
                Ok(position) => self.listed_row(position),
                Err(_) => Row::default(),
            }
        }
    }

    /// The rows that have entries, with their numbers.
    pub fn listed_rows(&self) -> impl Iterator<Item = (usize, Row<'_>)> {
        self.row_ids.iter().enumerate().map(|(position, &id)| (id as usize, self.listed_row(position)))
    }

    /// Every row from the top, empty or not.
    pub fn every_row(&self) -> impl Iterator<Item = Row<'_>> {
        let mut listed = self.listed_rows().peekable();
        (0..self.rows).map(move |id| match listed.next_if(|&(next, _)| next == id) {
            Some((_, row)) => row,
            None => Row::default(),
        })
    }

    /// The lengths of the rows that have entries.
    pub fn row_lengths(&self) -> impl Iterator<Item = usize> {
        self.starts.windows(2).map(|bounds| bounds[1] - bounds[0])
    }

    /// The non-zeros in row-major order.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.listed_rows().flat_map(|(row, entries)| {
            entries.entries().map(move |(column, value)| Entry { row: row as u32, column: column as u32, value })
        })
    }

    /// The row and column of the value at `offset`.
    pub fn position(&self, offset: usize) -> (usize, usize) {
        let listed = self.starts.partition_point(|&start| start <= offset) - 1;
        (self.row_ids[listed] as usize, self.columns[offset] as usize)
    }

    /// Restores the invariants after values were set to zero in place.
    pub fn drop_zeros(&mut self) {
        let mut listed = 0;
        let mut end = 0;
        let mut old_start = 0;
        for position in 0..self.row_ids.len() {
            let start = end;
            let old_end = self.starts[position + 1];
            for offset in old_start..old_end {
                let value = self.values[offset];
                // Every entry is written and only a non-zero advances, which takes no branch.
                self.columns[end] = self.columns[offset];
                self.values[end] = value;
                end += usize::from(value != 0.0);
            }
            old_start = old_end;
            if end > start {
                self.row_ids[listed] = self.row_ids[position];
                listed += 1;
                self.starts[listed] = end;
            }
        }
        self.row_ids.truncate(listed);
        self.starts.truncate(listed + 1);
        self.columns.truncate(end);
        self.values.truncate(end);
    }

    /// Whether arrays that came from a file keep the invariants.
    pub fn is_well_formed(&self) -> bool {
        let rising = |ids: &[u32], bound: usize| {
            ids.is_sorted_by(|a, b| a < b) && ids.last().is_none_or(|&id| (id as usize) < bound)
        };
        rising(&self.row_ids, self.rows)
            && self.starts.len() == self.row_ids.len() + 1
            && self.starts[0] == 0
            && self.starts.is_sorted_by(|a, b| a < b)
            && self.starts.last() == Some(&self.values.len())
            && self.columns.len() == self.values.len()
            && self.listed_rows().all(|(_, row)| rising(row.columns, self.cols))
            && !self.values.contains(&0.0)
    }

    /// The size in plain CSR with 32-bit indices, the yardstick for other layouts.
    pub fn csr_bytes(rows: usize, nnz: usize, value_bytes: usize) -> u64 {
        4 * (rows as u64 + 1) + nnz as u64 * (4 + value_bytes as u64)
    }
}

/// Cuts `slice` at `bounds`, which rise from 0, so that threads can each take a piece.
pub(crate) fn split_at_bounds<'a, T>(mut slice: &'a mut [T], bounds: &[usize]) -> Vec<&'a mut [T]> {
    bounds.windows(2).map(|pair| slice.split_off_mut(..pair[1] - pair[0]).expect("bounds lie in the slice")).collect()
}
