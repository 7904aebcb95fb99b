//! Turns entries in any order into sorted sparse rows, in parallel.
//!
//! Each batch is split into buckets of neighbouring rows while it is still in cache. Then each
//! bucket is sorted on its own. Every step is stable, so entries at one position are summed in the
//! order they came, whatever the number of threads. Nothing is allocated per row of the shape.

use rayon::prelude::*;

use super::sparse::{Entry, Sparse, split_at_bounds};

/// There are at most 2 to the power of this many buckets. Tuned.
const BUCKET_BITS: u32 = 9;
/// A bucket with more rows than this for each entry is sorted by comparison, since counting would take longer.
const MOST_ROWS_PER_ENTRY: usize = 8;
/// This many of a bucket's first entries are taken to show whether all are in order.
const ENTRIES_THAT_SHOW_ORDER: usize = 16;
/// An insertion sort gives up after this many moves for each entry.
const MOST_MOVES_PER_ENTRY: usize = 4;

impl Sparse {
    /// Sorts `entries`, sums those at one position and drops zeros.
    pub fn from_entries(rows: usize, cols: usize, entries: &[Entry]) -> Self {
        let (matrix, _duplicates) = Self::from_entries_counting(rows, cols, entries);
        matrix
    }

    /// [`Self::from_entries`], and how many entries repeated an earlier position.
    pub fn from_entries_counting(rows: usize, cols: usize, entries: &[Entry]) -> (Self, usize) {
        let assembler = Assembler::new(rows, cols);
        let mut room = bytemuck::zeroed_vec(entries.len());
        let batch = assembler.batch(entries, &mut room);
        assembler.finish(&[batch])
    }

    pub fn transposed(&self) -> Self {
        let mut entries = Vec::with_capacity(self.nnz());
        for entry in self.entries() {
            entries.push(Entry { row: entry.column, column: entry.row, value: entry.value });
        }
        Self::from_entries(self.cols, self.rows, &entries)
    }
}

/// Builds a sparse matrix of a known shape from batches of entries, which threads can prepare side by side.
pub(crate) struct Assembler {
    rows: usize,
    cols: usize,
    /// A row's bucket is its number shifted right by this.
    shift: u32,
    buckets: usize,
}

/// A batch of entries, grouped by bucket.
pub(crate) struct BucketedEntries<'a> {
    entries: &'a [Entry],
    /// Where each bucket starts in `entries`, then their length.
    starts: Vec<usize>,
}

impl BucketedEntries<'_> {
    fn bucket(&self, bucket: usize) -> &[Entry] {
        &self.entries[self.starts[bucket]..self.starts[bucket + 1]]
    }
}

/// What one bucket wrote at the start of its share of the output.
#[derive(Default)]
struct WrittenRows {
    row_ids: Vec<u32>,
    /// Where each row ends, counted from the start of the bucket's share.
    row_ends: Vec<usize>,
    /// How many entries repeated an earlier position.
    duplicates: usize,
}

impl Assembler {
    pub fn new(rows: usize, cols: usize) -> Self {
        let shift = shift_for(rows);
        Self { rows, cols, shift, buckets: (rows >> shift) + 1 }
    }

    /// Groups `entries` into `room`, which is as long.
    pub fn batch<'a>(&self, entries: &[Entry], room: &'a mut [Entry]) -> BucketedEntries<'a> {
        let mut starts = Vec::new();
        counting_sort(&[entries], self.buckets, |entry| (entry.row >> self.shift) as usize, &mut starts, room);
        BucketedEntries { entries: room, starts }
    }

    /// The matrix, and how many entries repeated an earlier position.
    pub fn finish(&self, batches: &[BucketedEntries<'_>]) -> (Sparse, usize) {
        let bounds: Vec<usize> =
            (0..=self.buckets).map(|bucket| batches.iter().map(|batch| batch.starts[bucket]).sum()).collect();
        let total = bounds[self.buckets];
        let mut columns = vec![0; total];
        let mut values = vec![0.0; total];
        let shares = (split_at_bounds(&mut columns, &bounds), split_at_bounds(&mut values, &bounds));
        let written: Vec<WrittenRows> = shares
            .into_par_iter()
            .enumerate()
            .map_init(SortScratch::default, |scratch, (bucket, (columns, values))| {
                let parts: Vec<&[Entry]> = batches.iter().map(|batch| batch.bucket(bucket)).collect();
                let sorted = self.sort_by_row(&parts, columns.len(), scratch);
                write_rows(sorted, columns, values)
            })
            .collect();

        // Duplicates and zeros leave a gap at the end of a bucket's share, which the later buckets move up to close.
        let listed = written.iter().map(|bucket| bucket.row_ids.len()).sum();
        let mut row_ids = Vec::with_capacity(listed);
        let mut starts = Vec::with_capacity(listed + 1);
        starts.push(0);
        let mut end = 0;
        for (bucket, &start) in written.iter().zip(&bounds) {
            let length = bucket.row_ends.last().copied().unwrap_or(0);
            if start != end {
                columns.copy_within(start..start + length, end);
                values.copy_within(start..start + length, end);
            }
            row_ids.extend(&bucket.row_ids);
            starts.extend(bucket.row_ends.iter().map(|row_end| end + row_end));
            end += length;
        }
        columns.truncate(end);
        values.truncate(end);
        let duplicates = written.iter().map(|bucket| bucket.duplicates).sum();
        (Sparse { rows: self.rows, cols: self.cols, row_ids, starts, columns, values }, duplicates)
    }

    /// Sorts the `length` entries of one bucket by row.
    ///
    /// It also leaves each row's columns nearly in order, which makes sorting them cheap.
    fn sort_by_row<'s>(&self, parts: &[&[Entry]], length: usize, scratch: &'s mut SortScratch) -> &'s mut [Entry] {
        let SortScratch { sorted, by_column, starts } = scratch;
        let bucket_rows = 1usize << self.shift;
        if bucket_rows > MOST_ROWS_PER_ENTRY * length {
            *sorted = parts.concat();
            sorted.sort_by_key(|entry| entry.row);
            return sorted;
        }
        let row = |entry: &Entry| entry.row as usize & (bucket_rows - 1);
        sorted.resize(length, Entry::default());
        // Most files are sorted by row or by column, and their first entries show it.
        let first = || parts.iter().copied().flatten().take(ENTRIES_THAT_SHOW_ORDER);
        let is_row_major = first().is_sorted_by_key(|entry| (entry.row, entry.column));
        if is_row_major || first().is_sorted_by_key(|entry| entry.column) {
            counting_sort(parts, bucket_rows, row, starts, sorted);
        } else {
            // A first pass by the columns' leading bits is what leaves the rows nearly in order.
            let shift = shift_for(self.cols);
            by_column.resize(length, Entry::default());
            counting_sort(parts, (self.cols >> shift) + 1, |entry| (entry.column >> shift) as usize, starts, by_column);
            counting_sort(&[by_column], bucket_rows, row, starts, sorted);
        }
        sorted
    }
}

/// Room that one thread can use for bucket after bucket.
#[derive(Default)]
struct SortScratch {
    sorted: Vec<Entry>,
    by_column: Vec<Entry>,
    starts: Vec<usize>,
}

/// How far to shift numbers below `count` to get at most 2^`BUCKET_BITS` of them.
fn shift_for(count: usize) -> u32 {
    (usize::BITS - count.leading_zeros()).saturating_sub(BUCKET_BITS)
}

/// Sorts the entries of all `parts` into `sorted`, stably, by a `key` that is below `keys`.
///
/// It leaves `starts` holding where each key begins in `sorted`, then the length.
fn counting_sort(
    parts: &[&[Entry]],
    keys: usize,
    key: impl Fn(&Entry) -> usize,
    starts: &mut Vec<usize>,
    sorted: &mut [Entry],
) {
    // Counts go two places up, so that the cursors, one place up, end as the starts.
    starts.clear();
    starts.resize(keys + 2, 0);
    for part in parts {
        for entry in *part {
            starts[key(entry) + 2] += 1;
        }
    }
    for index in 2..starts.len() {
        starts[index] += starts[index - 1];
    }
    for part in parts {
        for entry in *part {
            let cursor = &mut starts[key(entry) + 1];
            sorted[*cursor] = *entry;
            *cursor += 1;
        }
    }
    starts.pop();
}

/// Writes entries that are sorted by row as sparse rows. Entries at one position are summed, and zeros are dropped.
fn write_rows(sorted: &mut [Entry], columns: &mut [u32], values: &mut [f64]) -> WrittenRows {
    let mut written = WrittenRows::default();
    let mut end = 0;
    for row in sorted.chunk_by_mut(|a, b| a.row == b.row) {
        sort_by_column(row);
        let start = end;
        let mut sum = 0.0;
        for (index, entry) in row.iter().enumerate() {
            sum += entry.value;
            if row.get(index + 1).is_some_and(|next| next.column == entry.column) {
                written.duplicates += 1;
                continue;
            }
            columns[end] = entry.column;
            values[end] = sum;
            end += usize::from(sum != 0.0);
            sum = 0.0;
        }
        if end > start {
            written.row_ids.push(row[0].row);
            written.row_ends.push(end);
        }
    }
    written
}

/// An insertion sort, which is quickest on a row that is nearly in order, until it has moved too much.
fn sort_by_column(row: &mut [Entry]) {
    let mut moves_left = MOST_MOVES_PER_ENTRY * row.len();
    for next in 1..row.len() {
        let entry = row[next];
        let mut index = next;
        while index > 0 && row[index - 1].column > entry.column {
            row.swap(index - 1, index);
            index -= 1;
        }
        match moves_left.checked_sub(next - index) {
            Some(left) => moves_left = left,
            None => return row.sort_by_key(|entry| entry.column),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(200))]

        #[test]
        fn agrees_with_a_sorted_map(
            spacing in prop::sample::select(vec![1u32, 40, 50_000_000]),
            raw in prop::collection::vec((0u32..30, 0u32..20, -3i8..4), 0..400),
            batch_length in 1usize..100,
        ) {
            let entries: Vec<Entry> =
                raw.iter().map(|&(row, column, value)| Entry { row: row * spacing, column, value: value.into() }).collect();
            let mut sums = BTreeMap::new();
            for entry in &entries {
                *sums.entry((entry.row, entry.column)).or_insert(0.0) += entry.value;
            }
            let assembler = Assembler::new(30 * spacing as usize, 20);
            let mut room = entries.clone();
            let parts = entries.chunks(batch_length).zip(room.chunks_mut(batch_length));
            let (matrix, duplicates) = assembler.finish(&parts.map(|(part, room)| assembler.batch(part, room)).collect::<Vec<_>>());
            prop_assert!(matrix.is_well_formed());
            prop_assert_eq!(duplicates, entries.len() - sums.len());
            let expected = sums.into_iter().filter(|(_, value)| *value != 0.0);
            prop_assert!(matrix.entries().map(|entry| ((entry.row, entry.column), entry.value)).eq(expected));
        }
    }
}
