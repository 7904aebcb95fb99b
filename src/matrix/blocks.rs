//! Cuts a sparse matrix into bands of rows and those into blocks, with work that follows the non-zeros.

use std::ops::Range;

use super::{Entry, Row, Sparse};

/// A band with more blocks than this for each entry is sorted, since a count for each block would take longer.
const MOST_BLOCKS_PER_ENTRY: usize = 8;
/// Fewer entries than this are sorted by comparison. Tuned.
const FEWEST_FOR_RADIX_SORT: usize = 128;
/// The widest digit of the radix sort. Tuned.
const MOST_DIGIT_BITS: u32 = 11;

/// Consecutive rows, at least one of which has entries.
pub(crate) struct Band<'a> {
    matrix: &'a Sparse,
    /// The band's index among all bands, empty ones included.
    pub index: usize,
    /// The band's first row.
    pub top: usize,
    /// The band's part of the matrix's listed rows.
    listed: Range<usize>,
}

/// Room that one thread can use for band after band.
#[derive(Default)]
pub(crate) struct BlockScratch {
    entries: Vec<Entry>,
    /// The other buffer of the radix sort.
    spare: Vec<Entry>,
    /// A position in `entries` for each block, or for each digit of the radix sort.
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
        let mut bands = Vec::new();
        let mut start = 0;
        for rows in self.row_ids.chunk_by(|&a, &b| a as usize / height == b as usize / height) {
            let index = rows[0] as usize / height;
            bands.push(Band { matrix: self, index, top: index * height, listed: start..start + rows.len() });
            start += rows.len();
        }
        bands
    }
}

impl<'a> Band<'a> {
    pub fn nnz(&self) -> usize {
        self.matrix.starts[self.listed.end] - self.matrix.starts[self.listed.start]
    }

    /// The columns of the band's entries, row after row.
    pub fn columns(&self) -> &'a [u32] {
        &self.matrix.columns[self.matrix.starts[self.listed.start]..self.matrix.starts[self.listed.end]]
    }

    /// The band's rows that have entries, numbered from its top.
    pub fn rows(&self) -> impl Iterator<Item = (usize, Row<'a>)> + use<'a> {
        let matrix = self.matrix;
        let top = self.top;
        self.listed.clone().map(move |position| (matrix.row_ids[position] as usize - top, matrix.listed_row(position)))
    }

    /// Calls `visit(index, entries)` for each block of `width` columns that has entries, from the left.
    ///
    /// Entries are in row-major order, and count rows and columns from the block's corner.
    pub fn for_each_block(&self, width: usize, scratch: &mut BlockScratch, visit: impl FnMut(usize, &[Entry])) {
        let blocks = self.matrix.cols.div_ceil(width);
        if blocks > MOST_BLOCKS_PER_ENTRY * self.nnz() {
            self.visit_by_sorting(Divisor::new(width), blocks, scratch, visit);
        } else {
            self.visit_by_counting(Divisor::new(width), blocks, scratch, visit);
        }
    }

    /// Visits the blocks of a band in which most are empty, at no cost for those.
    #[inline]
    fn visit_by_sorting(
        &self,
        width: Divisor,
        blocks: usize,
        scratch: &mut BlockScratch,
        mut visit: impl FnMut(usize, &[Entry]),
    ) {
        let BlockScratch { entries, spare, ends } = scratch;
        entries.clear();
        for (row, nonzeros) in self.rows() {
            let row = row as u32;
            entries.extend(nonzeros.entries().map(|(column, value)| Entry { row, column: column as u32, value }));
        }
        let block_of = |entry: &Entry| width.quotient(entry.column);
        sort_below(blocks, block_of, entries, spare, ends);
        for block in entries.chunk_by_mut(|a, b| block_of(a) == block_of(b)) {
            let index = block_of(&block[0]);
            for entry in block.iter_mut() {
                entry.column -= index * width.get();
            }
            visit(index as usize, block);
        }
    }

    /// Visits the blocks after one counting sort of the band's entries.
    #[inline]
    fn visit_by_counting(
        &self,
        width: Divisor,
        blocks: usize,
        scratch: &mut BlockScratch,
        mut visit: impl FnMut(usize, &[Entry]),
    ) {
        let BlockScratch { entries, ends, .. } = scratch;
        ends.clear();
        ends.resize(blocks + 1, 0);
        for &column in self.columns() {
            ends[width.quotient(column) as usize + 1] += 1;
        }
        for block in 1..=blocks {
            ends[block] += ends[block - 1];
        }
        // Each block is empty so far, and its end moves up as it is filled.
        entries.resize(self.nnz(), Entry::default());
        for (row, nonzeros) in self.rows() {
            for (&column, &value) in nonzeros.columns.iter().zip(nonzeros.values) {
                let index = width.quotient(column);
                let end = &mut ends[index as usize];
                entries[*end] = Entry { row: row as u32, column: column - index * width.get(), value };
                *end += 1;
            }
        }
        let mut start = 0;
        for (index, &end) in ends[..blocks].iter().enumerate() {
            if end > start {
                visit(index, &entries[start..end]);
            }
            start = end;
        }
    }
}

/// A stable radix sort by keys below `bound`.
///
/// A digit has about as many values as there are entries, so the sort takes two or three passes.
fn sort_below(
    bound: usize,
    key: impl Fn(&Entry) -> u32,
    entries: &mut Vec<Entry>,
    spare: &mut Vec<Entry>,
    starts: &mut Vec<usize>,
) {
    if entries.len() < FEWEST_FOR_RADIX_SORT {
        return entries.sort_by_key(key);
    }
    let bits = bound.next_power_of_two().ilog2().max(1);
    let passes = bits.div_ceil(entries.len().ilog2().min(MOST_DIGIT_BITS));
    let digit_bits = bits.div_ceil(passes);
    spare.resize(entries.len(), Entry::default());
    for shift in (0..bits).step_by(digit_bits as usize) {
        let digit = |entry: &Entry| (key(entry) >> shift) as usize & ((1 << digit_bits) - 1);
        starts.clear();
        starts.resize(1 << digit_bits, 0);
        for entry in entries.iter() {
            starts[digit(entry)] += 1;
        }
        let mut total = 0;
        for start in starts.iter_mut() {
            let count = *start;
            *start = total;
            total += count;
        }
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
            let mut found = Vec::new();
            let mut expected: Vec<Entry> = matrix.entries().collect();
            matrix.bands(50)[0].for_each_block(width as usize, &mut BlockScratch::default(), |place, entries| {
                found.extend(entries.iter().map(|entry| Entry { column: place as u32 * width + entry.column, ..*entry }));
            });
            expected.sort_by_key(|entry| entry.column / width);
            prop_assert_eq!(found, expected);
        }
    }
}
