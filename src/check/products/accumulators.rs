//! Whether a line of a sparse product fits the hardware that adds it up.

use std::sync::atomic::{AtomicU32, Ordering};

use serde::Serialize;

/// ASA hashes a row by its remainder to a prime.
const PRIME: u32 = (1 << 31) - 1;

/// MatRaptor's merge queues, one of which is always spare.
pub(super) struct Queues {
    queues: Vec<Vec<u32>>,
    capacity: usize,
}

impl Queues {
    pub fn new((count, capacity): (usize, usize)) -> Self {
        Self { queues: vec![Vec::new(); count], capacity }
    }

    /// Replays the merging of non-empty `rows` of B, whose union has `distinct` columns.
    pub fn overflow<'a>(&mut self, rows: impl Iterator<Item = &'a [u32]>, distinct: usize) -> bool {
        let mut spare = self.queues.len() - 1;
        if distinct <= self.capacity || distinct > spare * self.capacity {
            return distinct > self.capacity;
        }
        self.queues.iter_mut().for_each(Vec::clear);
        for (number, row) in rows.enumerate() {
            let filled = if number + 1 < self.queues.len() {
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

fn merge(mut left: &[u32], mut right: &[u32], union: &mut Vec<u32>) {
    union.clear();
    while let (Some(&a), Some(&b)) = (left.first(), right.first()) {
        union.push(a.min(b));
        left = &left[usize::from(a <= b)..];
        right = &right[usize::from(b <= a)..];
    }
    union.extend(left.iter().chain(right));
}

/// A set-associative table: SH2's scratchpad, or ASA's cache.
pub(super) struct Table {
    counts: Vec<u32>,
    ways: usize,
}

impl Table {
    pub fn new((sets, ways): (usize, usize)) -> Self {
        Self { counts: vec![0; sets], ways }
    }

    /// Whether some set gets more of these distinct `keys` than it has ways.
    pub fn overflows(&mut self, keys: impl ExactSizeIterator<Item = u32> + Clone) -> bool {
        let sets = self.counts.len() as u32;
        let ways = self.ways;
        if keys.len() <= ways || keys.len() > self.counts.len() * ways {
            return keys.len() > ways;
        }
        let is_over = keys.clone().any(|key| {
            let count = &mut self.counts[(key % sets) as usize];
            *count += 1;
            *count as usize > ways
        });
        self.clear(keys);
        is_over
    }

    fn clear(&mut self, keys: impl ExactSizeIterator<Item = u32>) {
        let sets = self.counts.len() as u32;
        // Filling is many times as fast as dividing.
        if self.counts.len() <= 32 * keys.len() {
            self.counts.fill(0);
        } else {
            for key in keys {
                self.counts[(key % sets) as usize] = 0;
            }
        }
    }
}

/// ASA's cache, which finds the pairs of rows that a chunking must part.
pub(super) struct Cache {
    table: Table,
    /// For each set, a ring of the last rows that it got.
    residents: Vec<u32>,
    sorted: Vec<u32>,
}

impl Cache {
    pub fn new(shape: (usize, usize)) -> Self {
        Self { table: Table::new(shape), residents: vec![0; shape.0 * shape.1], sorted: Vec::new() }
    }

    /// Whether a column of C with these `rows` spills. If so, adds what would prevent it to `conflicts`.
    pub fn spills(&mut self, rows: &[u32], conflicts: &Conflicts<'_>) -> bool {
        let keys = rows.iter().map(|row| row % PRIME);
        if !self.table.overflows(keys.clone()) {
            return false;
        }
        rows.clone_into(&mut self.sorted);
        self.sorted.sort_unstable();
        let Table { counts, ways } = &mut self.table;
        let mut latest = None;
        for &row in &self.sorted {
            let set = (row % PRIME % counts.len() as u32) as usize;
            let evicted = std::mem::replace(&mut self.residents[set * *ways + counts[set] as usize % *ways], row);
            // A cut that parts an earlier pair within this one parts this one too.
            if counts[set] as usize >= *ways && latest < Some(evicted) {
                latest = Some(evicted);
                conflicts.add(evicted, row);
            }
            counts[set] += 1;
        }
        self.table.clear(keys);
        true
    }
}

/// For each of A's non-empty rows, one more than the last row that may not share its chunk.
pub(super) struct Conflicts<'a> {
    row_ids: &'a [u32],
    past: Vec<AtomicU32>,
}

/// Spans of A's rows within which no column of C spills from ASA's cache.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Chunking {
    pub sets: usize,
    pub ways: usize,
    /// With no chunking.
    pub spilling_columns: usize,
    /// The first row of each span after the first. No fewer spans will do.
    pub cuts: Vec<u32>,
    /// The least power of two that will do, if spans are to be equal.
    pub equal_spans: usize,
}

impl<'a> Conflicts<'a> {
    pub fn among(row_ids: &'a [u32]) -> Self {
        Self { row_ids, past: row_ids.iter().map(|_| AtomicU32::new(0)).collect() }
    }

    fn add(&self, earlier: u32, row: u32) {
        self.past[self.row_ids.partition_point(|&id| id < row)].fetch_max(earlier + 1, Ordering::Relaxed);
    }

    pub fn chunking(self, rows: usize, (sets, ways): (usize, usize), spilling_columns: usize) -> Chunking {
        let pair = |(past, &row): (AtomicU32, &u32)| Some((past.into_inner().checked_sub(1)?, row));
        let pairs: Vec<_> = self.past.into_iter().zip(self.row_ids).filter_map(pair).collect();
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
