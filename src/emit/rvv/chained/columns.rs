//! Numbers the columns of some rows from 0 without wide gaps, so that tables over them follow the non-zeros.

use crate::matrix::Row;

/// For each of some rows, the new numbers of its columns.
pub(super) struct LocalColumns {
    pub count: usize,
    starts: Vec<usize>,
    /// The numbers of all the rows, one after another.
    pub numbers: Vec<u32>,
}

impl LocalColumns {
    pub fn new(rows: &[Row<'_>]) -> Self {
        let mut starts = vec![0];
        let mut numbers = Vec::new();
        for row in rows {
            numbers.extend(row.columns);
            starts.push(numbers.len());
        }
        let first = numbers.iter().copied().min().unwrap_or(0);
        let span = numbers.iter().map(|&column| (column - first) as usize + 1).max().unwrap_or(0);
        if span <= numbers.len() {
            for number in &mut numbers {
                *number -= first;
            }
            return Self { count: span, starts, numbers };
        }
        let mut used = numbers.clone();
        used.sort_unstable();
        used.dedup();
        for number in &mut numbers {
            *number = used.partition_point(|column| column < number) as u32;
        }
        Self { count: used.len(), starts, numbers }
    }

    pub fn of(&self, row: usize) -> &[u32] {
        &self.numbers[self.starts[row]..self.starts[row + 1]]
    }

    pub fn rows(&self) -> usize {
        self.starts.len() - 1
    }
}
