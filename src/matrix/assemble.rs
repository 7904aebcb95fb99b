//! Turns entries in any order into sorted sparse rows, in parallel.
//!
//! Each batch is split into buckets of neighbouring rows while it is still in cache. Then each
//! bucket is sorted on its own. Every step is stable, so entries at one position are summed in the
//! order they came, whatever the number of threads. Nothing is allocated per row of the shape.

use rayon::prelude::*;

use super::{Sparse, split_at_bounds};

const BUCKET_BITS: u32 = 9;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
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
pub(crate) struct Batch {
    entries: Vec<Entry>,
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
        let shift = (usize::BITS - rows.leading_zeros()).saturating_sub(BUCKET_BITS);
        Self { rows, cols, shift, buckets: (rows >> shift) + 1 }
    }

    pub fn batch(&self, entries: &[Entry]) -> Batch {
        let (mut grouped, mut starts) = (Vec::new(), Vec::new());
        let bucket = |entry: &Entry| (entry.row >> self.shift) as usize;
        counting_sort(std::iter::once(entries), self.buckets, bucket, &mut starts, &mut grouped);
        Batch { entries: grouped, starts }
    }

    /// The matrix, and how many entries repeated an earlier position.
    pub fn finish(&self, batches: Vec<Batch>) -> (Sparse, usize) {
        let bounds: Vec<usize> =
            (0..=self.buckets).map(|bucket| batches.iter().map(|batch| batch.starts[bucket]).sum()).collect();
        let total = bounds[self.buckets];
        let (mut columns, mut values) = (vec![0; total], vec![0.0; total]);
        let written: Vec<Written> = (split_at_bounds(&mut columns, &bounds), split_at_bounds(&mut values, &bounds))
            .into_par_iter()
            .enumerate()
            .map_init(
                || (Vec::new(), Vec::new()),
                |(sorted, counts), (bucket, (columns, values))| {
                    let parts =
                        batches.iter().map(|batch| &batch.entries[batch.starts[bucket]..batch.starts[bucket + 1]]);
                    self.sort_by_row(parts, columns.len(), counts, sorted);
                    write_rows(sorted, columns, values)
                },
            )
            .collect();
        drop(batches);

        let listed = written.iter().map(|bucket| bucket.row_ids.len()).sum();
        let (mut row_ids, mut starts) = (Vec::with_capacity(listed), Vec::with_capacity(listed + 1));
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

    fn sort_by_row<'a>(
        &self,
        parts: impl Iterator<Item = &'a [Entry]> + Clone,
        length: usize,
        counts: &mut Vec<usize>,
        sorted: &mut Vec<Entry>,
    ) {
        let span = 1usize << self.shift;
        if span <= 8 * length {
            counting_sort(parts, span, |entry| entry.row as usize & (span - 1), counts, sorted);
        } else {
            sorted.clear();
            parts.for_each(|part| sorted.extend_from_slice(part));
            sorted.sort_by_key(|entry| entry.row);
        }
    }
}

/// Leaves `starts` holding where each key begins in `sorted`, then the length.
fn counting_sort<'a>(
    parts: impl Iterator<Item = &'a [Entry]> + Clone,
    keys: usize,
    key: impl Fn(&Entry) -> usize,
    starts: &mut Vec<usize>,
    sorted: &mut Vec<Entry>,
) {
    // Counts go two places up, so that the cursors, one place up, end as the starts.
    starts.clear();
    starts.resize(keys + 2, 0);
    parts.clone().for_each(|part| part.iter().for_each(|entry| starts[key(entry) + 2] += 1));
    for index in 2..starts.len() {
        starts[index] += starts[index - 1];
    }
    sorted.resize(starts[keys + 1], Entry::default());
    for part in parts {
        for entry in part {
            let cursor = &mut starts[key(entry) + 1];
            sorted[*cursor] = *entry;
            *cursor += 1;
        }
    }
    starts.pop();
}

fn write_rows(sorted: &mut [Entry], columns: &mut [u32], values: &mut [f64]) -> Written {
    let (mut written, mut end) = (Written::default(), 0);
    for row in sorted.chunk_by_mut(|a, b| a.row == b.row) {
        row.sort_by_key(|entry| entry.column);
        let start = end;
        for position in row.chunk_by(|a, b| a.column == b.column) {
            let value = position[1..].iter().fold(position[0].value, |sum, entry| sum + entry.value);
            (columns[end], values[end]) = (position[0].column, value);
            end += usize::from(value != 0.0);
            written.duplicates += position.len() - 1;
        }
        if end > start {
            written.row_ids.push(row[0].row);
            written.row_ends.push(end);
        }
    }
    written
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
            let (matrix, duplicates) = assembler.finish(entries.chunks(batch_length).map(|part| assembler.batch(part)).collect());
            prop_assert!(matrix.is_well_formed());
            prop_assert_eq!(duplicates, entries.len() - sums.len());
            let expected = sums.into_iter().filter(|(_, value)| *value != 0.0);
            prop_assert!(matrix.entries().map(|entry| ((entry.row, entry.column), entry.value)).eq(expected));
        }
    }
}
