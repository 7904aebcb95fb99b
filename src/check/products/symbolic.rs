//! The symbolic product C = A B of two sparse matrices: its exact counts, with no arithmetic on values.
//!
//! `advise` and `run` use it to say how much work a product is, and whether it fits each engine's accumulator.

use std::fmt;

use rayon::prelude::*;
use serde::Serialize;

use super::accumulators::{AsaCache, Chunking, Conflicts, MergeQueues, QueueSizes, SetCounter, TableSizes};
use crate::matrix::Sparse;
use crate::pack::counts::{Imbalance, Seen, dealt};
use crate::progress::Progress;

/// The rows are cut into about this many jobs for the threads.
const JOBS: usize = 256;
/// How many of B's entries are marked at a time, when its non-empty columns are counted.
const ENTRIES_AT_ONCE: usize = 1 << 16;

/// The sizes of the engines that a product is checked against. [`super::accumulators`] models them.
#[derive(Clone, Copy)]
pub(crate) struct Engines {
    /// The processing elements that share the rows.
    pub pes: usize,
    /// MatRaptor's merge queues.
    pub queues: QueueSizes,
    /// SH2's hash scratchpad.
    pub scratchpad: TableSizes,
    /// ASA's cache.
    pub cache: TableSizes,
    /// The partial rows that an outer product merges in one pass.
    pub merge_ways: usize,
}

impl Engines {
    /// The sizes that the engines' papers give.
    pub const PUBLISHED: Self = Self {
        pes: 8,
        queues: QueueSizes { count: 10, capacity: 512 },
        scratchpad: TableSizes { sets: 4096, ways: 8 },
        cache: TableSizes { sets: 128, ways: 8 },
        merge_ways: 16,
    };
}

/// The counts of one product, and how it fits the engines.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct SymbolicProduct {
    pub multiplies: usize,
    /// The positions of C that get any term, so a sum that cancels still counts.
    pub nnz: usize,
    /// Multiplies for each non-zero.
    pub compression: f64,
    pub longest_row: usize,
    pub longest_column: usize,
    /// How unevenly the multiplies fall on PEs that take rows in rotation.
    pub work_imbalance: Imbalance,
    pub merge_queues: Overflow,
    pub hash_scratchpad: Overflow,
    pub merge_passes: MergePasses,
    pub chunking: Chunking,
}

/// The rows of C that do not fit an accumulator.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Overflow {
    /// How many sets or queues the accumulator has, and the entries of each.
    pub shape: (usize, usize),
    pub count: usize,
    pub rows: Vec<u32>,
}

/// The passes that an outer product needs to merge the partial rows of each row of C.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct MergePasses {
    /// The partial rows that one pass merges.
    pub ways: usize,
    pub rows_needing_several: usize,
    /// The most passes that any row needs.
    pub most: usize,
}

/// The counts of one row of C.
struct RowSummary {
    row: u32,
    multiplies: usize,
    nnz: usize,
    /// The non-empty rows of B that it sums.
    terms: usize,
    overflows_queues: bool,
    overflows_scratchpad: bool,
}

/// The counts of one column of C.
struct ColumnSummary {
    nnz: usize,
    /// Whether it spills from ASA's cache.
    spills: bool,
}

/// Which positions one row of a product has, and where they come from.
struct RowStructure<'a> {
    row: u32,
    /// The columns of each non-empty row of the right operand that it sums.
    terms: &'a [&'a [u32]],
    /// The union of the terms' columns, in no order.
    columns: &'a [u32],
}

/// Summarises each row of `a` times `b` for which `a` has entries, in parallel. Each job has a state from `new_state`.
fn map_rows<S, T: Send>(
    a: &Sparse,
    b: &Sparse,
    progress: &Progress,
    stage_name: &'static str,
    new_state: impl Fn() -> S + Sync,
    summarise: impl Fn(&mut S, RowStructure<'_>) -> T + Sync,
) -> Vec<T> {
    let full_row = non_empty_columns(b);
    let stage = progress.stage(stage_name, a.row_ids.len());
    let rows_per_job = a.row_ids.len().div_ceil(JOBS).max(1);
    let run_job = |(job, rows): (usize, &[u32])| {
        let mut state = new_state();
        let mut seen = Seen::below(b.cols);
        let mut terms = Vec::new();
        let mut summaries = Vec::with_capacity(rows.len());
        for (&row, position) in rows.iter().zip(job * rows_per_job..) {
            terms.clear();
            let rows_of_b = a.listed_row(position).columns.iter().map(|&inner| b.row(inner as usize).columns);
            terms.extend(rows_of_b.filter(|term| !term.is_empty()));
            for term in &terms {
                seen.extend(term.iter().copied());
                // Dense operands fill a row long before its last term.
                if seen.members().len() == full_row {
                    break;
                }
            }
            summaries.push(summarise(&mut state, RowStructure { row, terms: &terms, columns: seen.members() }));
            // Taking the count empties the set for the next row.
            seen.take_count();
        }
        stage.advance(rows.len());
        summaries
    };
    a.row_ids.par_chunks(rows_per_job).enumerate().with_max_len(1).flat_map_iter(run_job).collect()
}

fn non_empty_columns(matrix: &Sparse) -> usize {
    let mut seen = Seen::below(matrix.cols);
    for columns in matrix.columns.chunks(ENTRIES_AT_ONCE) {
        seen.extend(columns.iter().copied());
    }
    seen.members().len()
}

fn summarise_rows(a: &Sparse, b: &Sparse, engines: Engines, progress: &Progress) -> Vec<RowSummary> {
    let new_state = || (MergeQueues::new(engines.queues), SetCounter::new(engines.scratchpad));
    map_rows(a, b, progress, "multiplying by rows", new_state, |(queues, scratchpad), structure| {
        let RowStructure { row, terms, columns } = structure;
        RowSummary {
            row,
            multiplies: terms.iter().map(|term| term.len()).sum(),
            nnz: columns.len(),
            terms: terms.len(),
            overflows_queues: queues.overflow(terms.iter().copied(), columns.len()),
            overflows_scratchpad: scratchpad.overflows(columns.iter().copied()),
        }
    })
}

/// Summarises the columns of C, and adds to `conflicts` what would keep each from spilling.
fn summarise_columns(
    a: &Sparse,
    b: &Sparse,
    engines: Engines,
    conflicts: &Conflicts<'_>,
    progress: &Progress,
) -> Vec<ColumnSummary> {
    // The columns of A B are the rows of the product of their transposes.
    let (left, right) = rayon::join(|| b.transposed(), || a.transposed());
    let new_state = || AsaCache::new(engines.cache);
    map_rows(&left, &right, progress, "multiplying by columns", new_state, |cache, structure| {
        let rows_of_c = structure.columns;
        ColumnSummary { nnz: rows_of_c.len(), spills: cache.spills(rows_of_c, conflicts) }
    })
}

impl Overflow {
    fn among(rows: &[RowSummary], shape: (usize, usize), overflows: impl Fn(&RowSummary) -> bool) -> Self {
        let rows: Vec<u32> = rows.iter().filter(|summary| overflows(summary)).map(|summary| summary.row).collect();
        Self { shape, count: rows.len(), rows }
    }
}

impl MergePasses {
    fn of(rows: &[RowSummary], ways: usize) -> Self {
        // Each pass divides the partial rows by `ways`. Fewer than two partial rows count as two: one pass.
        let most_terms = rows.iter().map(|row| row.terms).fold(2, usize::max);
        let most = (most_terms - 1).ilog(ways) as usize + 1;
        Self { ways, rows_needing_several: rows.iter().filter(|row| row.terms > ways).count(), most }
    }
}

impl SymbolicProduct {
    pub fn of(a: &Sparse, b: &Sparse, engines: Engines, progress: &Progress) -> Self {
        let rows = summarise_rows(a, b, engines, progress);
        let conflicts = Conflicts::among(&a.row_ids);
        let columns = summarise_columns(a, b, engines, &conflicts, progress);

        let multiplies: usize = rows.iter().map(|row| row.multiplies).sum();
        let nnz: usize = rows.iter().map(|row| row.nnz).sum();
        let work = dealt(engines.pes, rows.iter().map(|summary| (summary.row as usize, summary.multiplies)));
        let spilling_columns = columns.iter().filter(|column| column.spills).count();
        let Engines { queues, scratchpad, .. } = engines;
        Self {
            multiplies,
            nnz,
            compression: if nnz == 0 { 1.0 } else { multiplies as f64 / nnz as f64 },
            longest_row: rows.iter().map(|row| row.nnz).max().unwrap_or(0),
            longest_column: columns.iter().map(|column| column.nnz).max().unwrap_or(0),
            work_imbalance: Imbalance::of(&work),
            merge_queues: Overflow::among(&rows, (queues.count, queues.capacity), |row| row.overflows_queues),
            hash_scratchpad: Overflow::among(&rows, (scratchpad.sets, scratchpad.ways), |row| row.overflows_scratchpad),
            merge_passes: MergePasses::of(&rows, engines.merge_ways),
            chunking: conflicts.chunking(a.rows, engines.cache, spilling_columns),
        }
    }
}

impl fmt::Display for SymbolicProduct {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { multiplies, nnz, compression, longest_row, longest_column, work_imbalance, .. } = self;
        writeln!(f, "{multiplies} multiplies, {nnz} non-zeros, {compression:.2} multiplies for each")?;
        writeln!(f, "  longest row {longest_row}, longest column {longest_column}")?;
        writeln!(f, "  load imbalance of the multiplies: {work_imbalance}")?;
        let Overflow { shape: (queues, entries), count, .. } = self.merge_queues;
        writeln!(f, "  rows that overflow {queues} merge queues of {entries} entries: {count}")?;
        let Overflow { shape: (buckets, ways), count, .. } = self.hash_scratchpad;
        writeln!(f, "  rows that overflow a hash scratchpad of {buckets} buckets of {ways}: {count}")?;
        let MergePasses { ways, rows_needing_several, .. } = self.merge_passes;
        writeln!(f, "  rows that an outer product cannot merge in one pass of {ways}: {rows_needing_several}")?;
        let Chunking { sets, ways, spilling_columns, cuts, equal_spans } = &self.chunking;
        write!(f, "  columns that spill from a cache of {sets} sets of {ways}: {spilling_columns}")?;
        match cuts.len() {
            0 => writeln!(f),
            count => writeln!(f, ", and none with {} chunks of rows, or {equal_spans} equal ones", count + 1),
        }
    }
}
