//! Turns entries in any order into sorted sparse rows, in parallel.
//!
//! Each batch is split into buckets of neighbouring rows while it is still in cache. Then each
//! bucket is sorted on its own. Every step is stable, so entries at one position are summed in the
//! order they came, whatever the number of threads. Nothing is allocated per row of the shape.

use rayon::prelude::*;

use super::{Sparse, split_at_bounds};

const BUCKET_BITS: u32 = 9;

#[derive(Clone, Copy, Debug, Default, PartialEq, bytemuck::Zeroable)]
pub(crate) struct Entry {
    pub row: u32,
    pub column: u32,
    pub value: f64,
}

pub(crate) struct Assembler {
    rows: usize,
    cols: usize,
    /// A row's bucket is its number shifted right by this.
    shift: u32,
    buckets: usize,
}

/// Entries grouped by bucket.
pub(crate) struct Batch<'a> {
    entries: &'a [Entry],
    starts: Vec<usize>,
}

/// What one bucket wrote at the start of its share of the output.
#[derive(Default)]
struct Written {
    row_ids: Vec<u32>,
    row_ends: Vec<usize>,
    duplicates: usize,
}

impl Assembler {
    pub fn new(rows: usize, cols: usize) -> Self {
        let shift = shift_for(rows);
        Self { rows, cols, shift, buckets: (rows >> shift) + 1 }
    }

    /// Groups `entries` into `room`, which is as long.
    pub fn batch<'a>(&self, entries: &[Entry], room: &'a mut [Entry]) -> Batch<'a> {
        let mut starts = Vec::new();
        counting_sort(&[entries], self.buckets, |entry| (entry.row >> self.shift) as usize, &mut starts, room);
        Batch { entries: room, starts }
    }

    /// The matrix, and how many entries repeated an earlier position.
    pub fn finish(&self, batches: &[Batch<'_>]) -> (Sparse, usize) {
        let bounds: Vec<usize> =
            (0..=self.buckets).map(|bucket| batches.iter().map(|batch| batch.starts[bucket]).sum()).collect();
        let total = bounds[self.buckets];
        let mut columns = vec![0; total];
        let mut values = vec![0.0; total];
        let written: Vec<Written> = (split_at_bounds(&mut columns, &bounds), split_at_bounds(&mut values, &bounds))
            .into_par_iter()
            .enumerate()
            .map_init(Scratch::default, |scratch, (bucket, (columns, values))| {
                let parts: Vec<&[Entry]> = batches
                    .iter()
                    .map(|batch| &batch.entries[batch.starts[bucket]..batch.starts[bucket + 1]])
                    .collect();
                write_rows(self.sort_by_row(&parts, columns.len(), scratch), columns, values)
            })
            .collect();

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

    /// It also leaves each row's columns nearly in order, which makes sorting them cheap.
    fn sort_by_row<'s>(&self, parts: &[&[Entry]], length: usize, scratch: &'s mut Scratch) -> &'s mut [Entry] {
        let Scratch { sorted, by_column, starts } = scratch;
        let span = 1usize << self.shift;
        if span > 8 * length {
            *sorted = parts.concat();
            sorted.sort_by_key(|entry| entry.row);
            return sorted;
        }
        let row = |entry: &Entry| entry.row as usize & (span - 1);
        sorted.resize(length, Entry::default());
        // Most files are sorted by row or by column, and their first entries show it.
        let first = || parts.iter().copied().flatten().take(16);
        if first().is_sorted_by_key(|entry| (entry.row, entry.column)) || first().is_sorted_by_key(|entry| entry.column)
        {
            counting_sort(parts, span, row, starts, sorted);
        } else {
            let shift = shift_for(self.cols);
            by_column.resize(length, Entry::default());
            counting_sort(parts, (self.cols >> shift) + 1, |entry| (entry.column >> shift) as usize, starts, by_column);
            counting_sort(&[by_column], span, row, starts, sorted);
        }
        sorted
    }
}

#[derive(Default)]
struct Scratch {
    sorted: Vec<Entry>,
    by_column: Vec<Entry>,
    starts: Vec<usize>,
}

/// How far to shift numbers below `count` to get at most 2^`BUCKET_BITS` of them.
fn shift_for(count: usize) -> u32 {
    (usize::BITS - count.leading_zeros()).saturating_sub(BUCKET_BITS)
}

/// Leaves `starts` holding where each key begins in `sorted`, then the length.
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

fn write_rows(sorted: &mut [Entry], columns: &mut [u32], values: &mut [f64]) -> Written {
    let mut written = Written::default();
    let mut end = 0;
    for row in sorted.chunk_by_mut(|a, b| a.row == b.row) {
        sort_by_column(row);
        let start = end;
        let mut sum = 0.0;
        for (at, entry) in row.iter().enumerate() {
            sum += entry.value;
            if row.get(at + 1).is_some_and(|next| next.column == entry.column) {
                written.duplicates += 1;
                continue;
            }
            (columns[end], values[end]) = (entry.column, sum);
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
    let mut moves_left = 4 * row.len();
    for next in 1..row.len() {
        let entry = row[next];
        let mut at = next;
        while at > 0 && row[at - 1].column > entry.column {
            row.swap(at - 1, at);
            at -= 1;
        }
        match moves_left.checked_sub(next - at) {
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
