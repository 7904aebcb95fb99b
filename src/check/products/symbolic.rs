//! The symbolic product C = A B of two sparse matrices: its exact counts, with no arithmetic on values.

use std::fmt;

use rayon::prelude::*;
use serde::Serialize;

use super::accumulators::{Cache, Chunking, Conflicts, Queues, Table};
use crate::matrix::Sparse;
use crate::pack::counts::{Imbalance, Seen, dealt};
use crate::progress::Progress;

/// The sizes of the engines that a product is held against.
#[derive(Clone, Copy)]
pub(crate) struct Engines {
    pub pes: usize,
    /// How many, and the entries of each.
    pub queues: (usize, usize),
    /// Sets, and the ways of each.
    pub scratchpad: (usize, usize),
    pub cache: (usize, usize),
    /// The partial rows that an outer product merges in one pass.
    pub merge_ways: usize,
}

impl Engines {
    pub const PUBLISHED: Self =
        Self { pes: 8, queues: (10, 512), scratchpad: (4096, 8), cache: (128, 8), merge_ways: 16 };
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct SymbolicProduct {
    pub multiplies: usize,
    /// Of C's structure: a sum that cancels still counts.
    pub nnz: usize,
    /// Multiplies for each non-zero.
    pub compression: f64,
    pub longest_row: usize,
    pub longest_column: usize,
    /// Of the multiplies, on PEs that take rows in rotation.
    pub work_imbalance: Imbalance,
    pub merge_queues: Overflow,
    pub hash_scratchpad: Overflow,
    pub merge_passes: Passes,
    pub chunking: Chunking,
}

/// The rows of C that do not fit some sets, or queues, of some entries each.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Overflow {
    pub shape: (usize, usize),
    pub count: usize,
    pub rows: Vec<u32>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Passes {
    pub ways: usize,
    pub rows_needing_several: usize,
    pub most: usize,
}

/// One row of C.
struct Line {
    row: u32,
    multiplies: usize,
    nnz: usize,
    /// The non-empty rows of B that it sums.
    terms: usize,
    overflows: [bool; 2],
}

/// Calls `visit(state, row, terms, columns)` for each row of `a` `b` that `a` has. Its terms are rows of `b`.
fn map_rows<S, T: Send>(
    (a, b): (&Sparse, &Sparse),
    (progress, stage): (&Progress, &'static str),
    state: impl Fn() -> S + Sync,
    visit: impl Fn(&mut S, u32, &[&[u32]], &[u32]) -> T + Sync,
) -> Vec<T> {
    let mut occupied = Seen::below(b.cols);
    for columns in b.columns.chunks(1 << 16) {
        occupied.extend(columns.iter().copied());
    }
    let full = occupied.members().len();
    let stage = progress.stage(stage, a.row_ids.len());
    let share = a.row_ids.len().div_ceil(256).max(1);
    let multiply = |(part, rows): (usize, &[u32])| {
        let mut state = state();
        let mut seen = Seen::below(b.cols);
        let mut terms = Vec::new();
        let line = |(&row, position): (&u32, usize)| {
            terms.clear();
            let rows_of_b = a.listed_row(position).columns.iter().map(|&inner| b.row(inner as usize).columns);
            terms.extend(rows_of_b.filter(|term| !term.is_empty()));
            for term in &terms {
                seen.extend(term.iter().copied());
                // Dense operands fill a row long before its last term.
                if seen.members().len() == full {
                    break;
                }
            }
            let outcome = visit(&mut state, row, &terms, seen.members());
            seen.take_count();
            outcome
        };
        let lines: Vec<T> = rows.iter().zip(part * share..).map(line).collect();
        stage.advance(rows.len());
        lines
    };
    a.row_ids.par_chunks(share).enumerate().with_max_len(1).flat_map_iter(multiply).collect()
}

impl SymbolicProduct {
    pub fn of(a: &Sparse, b: &Sparse, engines: Engines, progress: &Progress) -> Self {
        let lines = map_rows(
            (a, b),
            (progress, "multiplying by rows"),
            || (Queues::new(engines.queues), Table::new(engines.scratchpad)),
            |(queues, scratchpad), row, terms, columns| Line {
                row,
                multiplies: terms.iter().map(|term| term.len()).sum(),
                nnz: columns.len(),
                terms: terms.len(),
                overflows: [
                    queues.overflow(terms.iter().copied(), columns.len()),
                    scratchpad.overflows(columns.iter().copied()),
                ],
            },
        );
        // The columns of A B are the rows of the product of their transposes.
        let conflicts = Conflicts::among(&a.row_ids);
        let (left, right) = rayon::join(|| b.transposed(), || a.transposed());
        let columns = map_rows(
            (&left, &right),
            (progress, "multiplying by columns"),
            || Cache::new(engines.cache),
            |cache, _, _, rows| (rows.len(), cache.spills(rows, &conflicts)),
        );

        let overflow = |which: usize, shape| {
            let rows: Vec<u32> = lines.iter().filter(|line| line.overflows[which]).map(|line| line.row).collect();
            Overflow { shape, count: rows.len(), rows }
        };
        let (multiplies, nnz) = lines.iter().fold((0, 0), |sum, line| (sum.0 + line.multiplies, sum.1 + line.nnz));
        let ways = engines.merge_ways;
        let most_terms = lines.iter().map(|line| line.terms).fold(2, usize::max);
        Self {
            multiplies,
            nnz,
            compression: if nnz == 0 { 1.0 } else { multiplies as f64 / nnz as f64 },
            longest_row: lines.iter().map(|line| line.nnz).fold(0, usize::max),
            longest_column: columns.iter().map(|&(length, _)| length).fold(0, usize::max),
            work_imbalance: Imbalance::of(&dealt(
                engines.pes,
                lines.iter().map(|line| (line.row as usize, line.multiplies)),
            )),
            merge_queues: overflow(0, engines.queues),
            hash_scratchpad: overflow(1, engines.scratchpad),
            merge_passes: Passes {
                ways,
                rows_needing_several: lines.iter().filter(|line| line.terms > ways).count(),
                most: (most_terms - 1).ilog(ways) as usize + 1,
            },
            chunking: conflicts.chunking(a.rows, engines.cache, columns.iter().filter(|&&(_, spills)| spills).count()),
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
        let Passes { ways, rows_needing_several, .. } = self.merge_passes;
        writeln!(f, "  rows that an outer product cannot merge in one pass of {ways}: {rows_needing_several}")?;
        let Chunking { sets, ways, spilling_columns, cuts, equal_spans } = &self.chunking;
        write!(f, "  columns that spill from a cache of {sets} sets of {ways}: {spilling_columns}")?;
        match cuts.len() {
            0 => writeln!(f),
            count => writeln!(f, ", and none with {} chunks of rows, or {equal_spans} equal ones", count + 1),
        }
    }
}
