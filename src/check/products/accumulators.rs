//! Whether a row or a column of a sparse product fits the hardware that adds it up.
//!
//! Three published engines are modelled. MatRaptor merges a row of C in sorted queues, SH2 hashes a row into a
//! scratchpad, and ASA hashes a column into a cache. A column that spills from that cache can be avoided by cutting A
//! into chunks of rows, and the fewest cuts are found here too.

use std::sync::atomic::{AtomicU32, Ordering};

use serde::Serialize;

/// ASA hashes a row by its remainder to a prime.
const PRIME: u32 = (1 << 31) - 1;
/// Clearing this many counts at once is taken to cost as much as finding one key's set, which needs a division.
const FILLS_PER_DIVISION: usize = 32;

/// The size of MatRaptor's merge queues.
#[derive(Clone, Copy)]
pub(crate) struct QueueSizes {
    /// How many queues there are, the spare included.
    pub count: usize,
    /// The entries that each queue has room for.
    pub capacity: usize,
}

/// The size of a set-associative table. A key belongs to one set, which has room for `ways` keys.
#[derive(Clone, Copy)]
pub(crate) struct TableSizes {
    pub sets: usize,
    pub ways: usize,
}

/// MatRaptor's merge queues, one of which is always spare.
pub(super) struct MergeQueues {
    queues: Vec<Vec<u32>>,
    /// The entries that each queue has room for.
    capacity: usize,
}

impl MergeQueues {
    pub fn new(QueueSizes { count, capacity }: QueueSizes) -> Self {
        Self { queues: vec![Vec::new(); count], capacity }
    }

    /// Whether a queue overflows when the non-empty `rows` of B are merged, whose union has `distinct` columns.
    pub fn overflow<'a>(&mut self, rows: impl Iterator<Item = &'a [u32]>, distinct: usize) -> bool {
        let working_queues = self.queues.len() - 1;
        if distinct <= self.capacity {
            return false;
        }
        if distinct > working_queues * self.capacity {
            return true;
        }
        for queue in &mut self.queues {
            queue.clear();
        }
        // The first rows get a queue each. A later one is merged with the shortest queue into the spare, and the
        // emptied queue becomes the spare.
        let mut spare = working_queues;
        for (number, row) in rows.enumerate() {
            let filled = if number < working_queues {
                self.queues[number].extend(row);
                number
            } else {
                let others = (0..self.queues.len()).filter(|&queue| queue != spare);
                let shortest = others.min_by_key(|&queue| self.queues[queue].len()).expect("there are two queues");
                let [from, into] = self.queues.get_disjoint_mut([shortest, spare]).expect("the spare is another");
                merge(from, row, into);
                std::mem::replace(&mut spare, shortest)
            };
            if self.queues[filled].len() > self.capacity {
                return true;
            }
        }
        false
    }
}

/// Replaces `union` with the union of two sorted lists.
fn merge(mut left: &[u32], mut right: &[u32], union: &mut Vec<u32>) {
    union.clear();
    while let (Some(&a), Some(&b)) = (left.first(), right.first()) {
        union.push(a.min(b));
        left = &left[usize::from(a <= b)..];
        right = &right[usize::from(b <= a)..];
    }
    union.extend(left.iter().chain(right));
}

/// Counts the keys in each set of a set-associative table: SH2's scratchpad, or ASA's cache.
pub(super) struct SetCounter {
    /// A count for each set. All are 0 between uses.
    counts: Vec<u32>,
    ways: usize,
}

impl SetCounter {
    pub fn new(TableSizes { sets, ways }: TableSizes) -> Self {
        Self { counts: vec![0; sets], ways }
    }

    /// Whether some set gets more of these distinct `keys` than it has ways.
    pub fn overflows(&mut self, keys: impl ExactSizeIterator<Item = u32> + Clone) -> bool {
        let sets = self.counts.len() as u32;
        let ways = self.ways;
        if keys.len() <= ways {
            return false;
        }
        if keys.len() > self.counts.len() * ways {
            return true;
        }
        let is_over = keys.clone().any(|key| {
            let count = &mut self.counts[(key % sets) as usize];
            *count += 1;
            *count as usize > ways
        });
        self.clear(keys);
        is_over
    }

    /// Resets the counts of the sets that these keys fall in.
    fn clear(&mut self, keys: impl ExactSizeIterator<Item = u32>) {
        let sets = self.counts.len() as u32;
        if self.counts.len() <= FILLS_PER_DIVISION * keys.len() {
            self.counts.fill(0);
        } else {
            for key in keys {
                self.counts[(key % sets) as usize] = 0;
            }
        }
    }
}

/// ASA's cache, which finds the pairs of A's rows that must be in different chunks if no column is to spill.
pub(super) struct AsaCache {
    table: SetCounter,
    /// For each set, a ring of the last rows that it got.
    residents: Vec<u32>,
    /// Room to sort a column's rows in.
    sorted: Vec<u32>,
}

impl AsaCache {
    pub fn new(TableSizes { sets, ways }: TableSizes) -> Self {
        Self { table: SetCounter::new(TableSizes { sets, ways }), residents: vec![0; sets * ways], sorted: Vec::new() }
    }

    /// Whether a column of C with these `rows` spills. If so, adds what would prevent it to `conflicts`.
    pub fn spills(&mut self, rows: &[u32], conflicts: &Conflicts<'_>) -> bool {
        let keys = rows.iter().map(|row| row % PRIME);
        if !self.table.overflows(keys.clone()) {
            return false;
        }
        rows.clone_into(&mut self.sorted);
        self.sorted.sort_unstable();
        let SetCounter { counts, ways } = &mut self.table;
        let mut latest_evicted = None;
        for &row in &self.sorted {
            let set = (row % PRIME % counts.len() as u32) as usize;
            let arrivals = counts[set] as usize;
            let evicted = std::mem::replace(&mut self.residents[set * *ways + arrivals % *ways], row);
            let was_full = arrivals >= *ways;
            // A cut must fall between `evicted` and `row`. If an earlier pair lies between them, its cut serves both.
            if was_full && latest_evicted.is_none_or(|latest| latest < evicted) {
                latest_evicted = Some(evicted);
                conflicts.add(evicted, row);
            }
            counts[set] += 1;
        }
        self.table.clear(keys);
        true
    }
}

/// The pairs of A's rows that may not share a chunk. Threads add to it at the same time.
pub(super) struct Conflicts<'a> {
    /// A's non-empty rows.
    row_ids: &'a [u32],
    /// For each non-empty row, one more than the last earlier row that it conflicts with, or 0.
    earliest_starts: Vec<AtomicU32>,
}

/// Spans of A's rows within which no column of C spills from ASA's cache.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Chunking {
    pub sets: usize,
    pub ways: usize,
    /// The columns of C that spill if A is not cut.
    pub spilling_columns: usize,
    /// The first row of each span after the first. No fewer spans will do.
    pub cuts: Vec<u32>,
    /// How many spans it takes if they are to be equal, and their number a power of two.
    pub equal_spans: usize,
}

impl<'a> Conflicts<'a> {
    pub fn among(row_ids: &'a [u32]) -> Self {
        Self { row_ids, earliest_starts: row_ids.iter().map(|_| AtomicU32::new(0)).collect() }
    }

    fn add(&self, earlier: u32, row: u32) {
        let position = self.row_ids.partition_point(|&id| id < row);
        self.earliest_starts[position].fetch_max(earlier + 1, Ordering::Relaxed);
    }

    /// Finds where to cut A, which has `rows` rows, so that no chunk holds both rows of a pair.
    pub fn chunking(self, rows: usize, TableSizes { sets, ways }: TableSizes, spilling_columns: usize) -> Chunking {
        let mut pairs = Vec::new();
        for (earliest_start, &row) in self.earliest_starts.into_iter().zip(self.row_ids) {
            if let Some(earlier) = earliest_start.into_inner().checked_sub(1) {
                pairs.push((earlier, row));
            }
        }
        let mut cuts: Vec<u32> = Vec::new();
        // Cutting as late as possible gives the fewest spans.
        for &(earlier, row) in &pairs {
            if cuts.last().is_none_or(|&cut| cut <= earlier) {
                cuts.push(row);
            }
        }
        let mut equal_spans = 1;
        let share_a_span =
            |&(earlier, row): &(u32, u32), height: usize| earlier as usize / height == row as usize / height;
        while pairs.iter().any(|pair| share_a_span(pair, rows.div_ceil(equal_spans))) {
            equal_spans *= 2;
        }
        Chunking { sets, ways, spilling_columns, cuts, equal_spans }
    }
}
