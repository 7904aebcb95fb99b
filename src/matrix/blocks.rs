//! Cuts a sparse matrix into bands of rows and those into blocks, with work that follows the non-zeros.

use std::ops::Range;

use super::{Entry, Row, Sparse};

/// Consecutive rows, at least one of which has entries.
pub(crate) struct Band<'a> {
    matrix: &'a Sparse,
    /// Its place among all bands, empty ones included.
    pub index: usize,
    /// Its first row.
    pub top: usize,
    listed: Range<usize>,
}

/// Room that one thread can use for band after band.
#[derive(Default)]
pub(crate) struct BlockScratch {
    entries: Vec<Entry>,
    spare: Vec<Entry>,
    ends: Vec<usize>,
}

/// Divides by a number that is usually a power of two. Division would be most of the work for small blocks.
#[derive(Clone, Copy)]
pub(crate) struct Divisor(u32);

impl Divisor {
    pub fn new(divisor: usize) -> Self {
        Self(divisor.min(u32::MAX as usize) as u32)
    }

    pub fn get(self) -> u32 {
        self.0
    }

    #[inline(always)]
    pub fn quotient(self, number: u32) -> u32 {
        if self.0.is_power_of_two() { number >> self.0.trailing_zeros() } else { number / self.0 }
    }
}

impl Sparse {
    /// The bands of `height` rows that have entries, from the top.
    pub fn bands(&self, height: usize) -> Vec<Band<'_>> {
        let mut end = 0;
        let band = |rows: &[u32]| {
            let index = rows[0] as usize / height;
            end += rows.len();
            Band { matrix: self, index, top: index * height, listed: end - rows.len()..end }
        };
        self.row_ids.chunk_by(|&a, &b| a as usize / height == b as usize / height).map(band).collect()
    }

    pub fn transposed(&self) -> Self {
        let swap = |entry: Entry| Entry { row: entry.column, column: entry.row, value: entry.value };
        let mut entries = Vec::with_capacity(self.nnz());
        for entry in self.entries() {
            entries.push(swap(entry));
        }
        Self::from_entries(self.cols, self.rows, &entries)
    }
}

impl<'a> Band<'a> {
    pub fn nnz(&self) -> usize {
        self.matrix.starts[self.listed.end] - self.matrix.starts[self.listed.start]
    }

    /// The columns of its entries, row after row.
    pub fn columns(&self) -> &'a [u32] {
        &self.matrix.columns[self.matrix.starts[self.listed.start]..self.matrix.starts[self.listed.end]]
    }

    /// Its rows that have entries, numbered from its top.
    pub fn rows(&self) -> impl Iterator<Item = (usize, Row<'a>)> + use<'a> {
        let matrix = self.matrix;
        let top = self.top;
        self.listed.clone().map(move |at| (matrix.row_ids[at] as usize - top, matrix.listed_row(at)))
    }

    /// Calls `visit(place, entries)` for each block of `width` columns that has entries, from the left.
    ///
    /// Entries are in row-major order, and count rows and columns from the block's corner.
    pub fn for_each_block(&self, width: usize, scratch: &mut BlockScratch, mut visit: impl FnMut(usize, &[Entry])) {
        let BlockScratch { entries, spare, ends } = scratch;
        let divisor = Divisor::new(width);
        let blocks = self.matrix.cols.div_ceil(width);
        let width = divisor.get();
        let place = |column: u32| divisor.quotient(column);
        if blocks > 8 * self.nnz() {
            entries.clear();
            for (row, values) in self.rows() {
                entries.extend(values.entries().map(|(at, value)| Entry { row: row as u32, column: at as u32, value }));
            }
            sort_below(blocks, |entry| place(entry.column), entries, spare, ends);
            for block in entries.chunk_by_mut(|a, b| place(a.column) == place(b.column)) {
                let place = place(block[0].column);
                for entry in block.iter_mut() {
                    entry.column -= place * width;
                }
                visit(place as usize, block);
            }
            return;
        }
        ends.clear();
        ends.resize(blocks + 1, 0);
        for &column in self.rows().flat_map(|(_, row)| row.columns) {
            ends[place(column) as usize + 1] += 1;
        }
        for block in 1..=blocks {
            ends[block] += ends[block - 1];
        }
        entries.resize(self.nnz(), Entry::default());
        for (row, values) in self.rows() {
            for (&column, &value) in values.columns.iter().zip(values.values) {
                let end = &mut ends[place(column) as usize];
                entries[*end] = Entry { row: row as u32, column: column - place(column) * width, value };
                *end += 1;
            }
        }
        let mut start = 0;
        for (place, &end) in ends[..blocks].iter().enumerate() {
            if end > start {
                visit(place, &entries[start..end]);
            }
            start = end;
        }
    }
}

/// A stable sort by keys below `bound`. Digits with about as many values as there are entries take two or three passes.
fn sort_below(
    bound: usize,
    key: impl Fn(&Entry) -> u32,
    entries: &mut Vec<Entry>,
    spare: &mut Vec<Entry>,
    starts: &mut Vec<usize>,
) {
    if entries.len() < 128 {
        return entries.sort_by_key(key);
    }
    let bits = bound.next_power_of_two().ilog2().max(1);
    let digit_bits = bits.div_ceil(bits.div_ceil(entries.len().ilog2().min(11)));
    spare.resize(entries.len(), Entry::default());
    for shift in (0..bits).step_by(digit_bits as usize) {
        let digit = |entry: &Entry| (key(entry) >> shift) as usize & ((1 << digit_bits) - 1);
        starts.clear();
        starts.resize(1 << digit_bits, 0);
        for entry in entries.iter() {
            starts[digit(entry)] += 1;
        }
        starts.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
        for entry in entries.iter() {
            let start = &mut starts[digit(entry)];
            spare[*start] = *entry;
            *start += 1;
        }
        std::mem::swap(entries, spare);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(100))]

        #[test]
        fn blocks_come_from_the_left_with_their_entries_in_row_major_order(
            draws in prop::collection::vec((0u32..50, 0u32..200, 0u32..3), 1..900),
            spacing in prop::sample::select(vec![1u32, 700, 20_000_000]),
            width in 1u32..70,
        ) {
            let entry = |&(row, column, near): &(u32, u32, u32)| Entry { row, column: column * spacing + near, value: 1.0 };
            let matrix = Sparse::from_entries(50, 200 * spacing as usize + 3, &draws.iter().map(entry).collect::<Vec<_>>());
            let (mut found, mut expected) = (Vec::new(), matrix.entries().collect::<Vec<_>>());
            matrix.bands(50)[0].for_each_block(width as usize, &mut BlockScratch::default(), |place, entries| {
                found.extend(entries.iter().map(|entry| Entry { column: place as u32 * width + entry.column, ..*entry }));
            });
            expected.sort_by_key(|entry| entry.column / width);
            prop_assert_eq!(found, expected);
        }
    }
}
