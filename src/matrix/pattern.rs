//! N:M patterns, and whether a matrix fits one.

use std::fmt;
use std::str::FromStr;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::Sparse;
use crate::error::{Error, Result};

/// The fewest rows that one task checks against a pattern.
const ROWS_PER_CHECK_TASK: usize = 64;
/// The fewest rows in which one task looks for crowded entries.
const ROWS_PER_FILTER_TASK: usize = 1024;
/// A matrix is nearly empty if fewer than one in this many entries are non-zero. Tuned.
const NEARLY_EMPTY: u64 = 256;
/// The width that is assumed for a value when patterns are compared by size.
const VALUE_BITS: usize = 32;

/// N:M sparsity: *keep* N of every M consecutive entries of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Pattern {
    n: u32,
    m: u32,
}

impl Pattern {
    pub(crate) const LARGEST_M: usize = 32;
    pub(crate) const TWO_OF_FOUR: Self = Self { n: 2, m: 4 };
    /// The pattern that holds any matrix, with no index bits.
    pub(crate) const DENSE: Self = Self { n: 1, m: 1 };

    /// Keep `n` of every `m`, where 1 ≤ `n` ≤ `m` ≤ 32.
    pub fn new(n: usize, m: usize) -> Result<Self> {
        if n == 0 || n > m || m > Self::LARGEST_M {
            return Err(Error::option(format!("{n}:{m} would keep {n} of {m}; expected N:M with 1 <= N <= M <= 32")));
        }
        Ok(Self { n: n as u32, m: m as u32 })
    }

    /// One entry per group of any length: the exact pattern of a depthwise Conv.
    pub(crate) fn one_of(m: usize) -> Self {
        Self { n: 1, m: m as u32 }
    }

    /// How many entries of a group are kept.
    pub fn n(self) -> usize {
        self.n as usize
    }

    /// The length of a group.
    pub fn m(self) -> usize {
        self.m as usize
    }

    /// Bits that hold a position within a group.
    pub(crate) fn index_bits(self) -> usize {
        self.m.next_power_of_two().trailing_zeros() as usize
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.n, self.m)
    }
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some((n, m)) = text.split_once(':')
            && let Ok(n) = n.trim().parse()
            && let Ok(m) = m.trim().parse()
        {
            return Self::new(n, m);
        }
        Err(Error::option(format!("found `{text}`, expected N:M, such as 2:4 to keep 2 of 4")))
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.to_string()
    }
}

impl TryFrom<String> for Pattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

/// How a row is cut into groups: `m` columns each, starting afresh every `span` columns.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grouping {
    pub span: usize,
    pub m: usize,
}

impl Grouping {
    /// The columns of the group that holds `column`.
    #[inline]
    pub fn group_of(self, column: u32) -> std::ops::Range<u32> {
        let span = self.span as u32;
        let m = self.m as u32;
        // Both tests spare a division in the usual case.
        let in_span = if column < span { column } else { column % span };
        let in_group = if m.is_power_of_two() { in_span & (m - 1) } else { in_span % m };
        let start = column - in_group;
        let left_in_span = span - (in_span - in_group);
        start..start + m.min(left_in_span)
    }

    /// Groups in a row of `cols` columns.
    pub fn groups(self, cols: usize) -> usize {
        cols / self.span.max(1) * self.span.div_ceil(self.m)
    }

    /// Where the first group with more than `n` entries starts among a row's `columns`.
    fn first_overflow(self, columns: &[u32], n: usize) -> Option<usize> {
        let m = self.m as u32;
        let is_in_first_span = columns.last().is_none_or(|&last| last < self.span as u32);
        let are_aligned = self.m.is_power_of_two() && (self.span.is_multiple_of(self.m) || is_in_first_span);
        if are_aligned {
            // Two columns of an aligned group differ only in their low bits, which spares the divisions.
            return columns.windows(n + 1).position(|run| run[0] ^ run[n] < m);
        }
        let share_group = |first: u32, last: u32| last - first < m && last < self.group_of(first).end;
        columns.windows(n + 1).position(|run| share_group(run[0], run[n]))
    }
}

/// A group with more non-zeros than a pattern allows. Rows and columns count from 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct BadGroup {
    pub row: usize,
    pub columns: std::ops::Range<u32>,
    pub nonzeros: usize,
}

impl fmt::Display for BadGroup {
    /// Counts from 1, as Matrix Market does.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { row, columns, nonzeros } = self;
        write!(f, "row {}, columns {}-{} hold {nonzeros} non-zeros", row + 1, columns.start + 1, columns.end)
    }
}

impl Sparse {
    /// The first group that breaks `pattern`, where groups start afresh every `span` columns.
    pub fn first_bad_group(&self, pattern: Pattern, span: usize) -> Option<BadGroup> {
        let grouping = Grouping { span, m: pattern.m() };
        (0..self.row_ids.len()).into_par_iter().with_min_len(ROWS_PER_CHECK_TASK).find_map_first(|position| {
            let row = self.listed_row(position);
            let offset = grouping.first_overflow(row.columns, pattern.n())?;
            let columns = grouping.group_of(row.columns[offset]);
            let nonzeros = row.within(columns.start as usize, columns.end as usize).columns.len();
            Some(BadGroup { row: self.row_ids[position] as usize, columns, nonzeros })
        })
    }

    /// The pattern with the smallest share N/M that holds, or `None` if only dense storage does.
    ///
    /// Powers of two come first, and another pattern displaces one only if it also packs smaller.
    /// That keeps a short row from being read as some accident like 5:9 when it was pruned to 2:4.
    pub fn tightest_pattern(&self, span: usize) -> Option<Pattern> {
        let is_nearly_empty = (self.nnz() as u64) < self.rows as u64 * self.cols as u64 / NEARLY_EMPTY;
        if is_nearly_empty { self.crowded_entries().search_patterns(span) } else { self.search_patterns(span) }
    }

    /// Only the entries that are near enough to another to share a group, so that each M need not scan the rest.
    fn crowded_entries(&self) -> Self {
        let empty = || Self { row_ids: Vec::new(), starts: vec![0], columns: Vec::new(), values: Vec::new(), ..*self };
        let add_row = |mut part: Self, (position, &row): (usize, &u32)| {
            let columns = self.listed_row(position).columns;
            let runs = columns.chunk_by(|left, right| right - left < Pattern::LARGEST_M as u32);
            for run in runs.filter(|run| run.len() > 1) {
                part.columns.extend_from_slice(run);
            }
            if part.starts.last() != Some(&part.columns.len()) {
                part.row_ids.push(row);
                part.starts.push(part.columns.len());
            }
            part
        };
        let parts: Vec<Self> =
            self.row_ids.par_iter().enumerate().with_min_len(ROWS_PER_FILTER_TASK).fold(empty, add_row).collect();
        let mut crowded = empty();
        for part in parts {
            crowded.starts.extend(part.starts[1..].iter().map(|start| crowded.columns.len() + start));
            crowded.row_ids.extend(part.row_ids);
            crowded.columns.extend(part.columns);
        }
        // The search reads no values, so these pages are never touched.
        Self { values: vec![0.0; crowded.columns.len()], ..crowded }
    }

    /// Tries every M, for [`Self::tightest_pattern`].
    fn search_patterns(&self, span: usize) -> Option<Pattern> {
        let bits_per_span = |pattern: Pattern| {
            Grouping { span, m: pattern.m() }.groups(span) * pattern.n() * (VALUE_BITS + pattern.index_bits())
        };
        let (powers, others): (Vec<usize>, Vec<usize>) = (2..=Pattern::LARGEST_M).partition(|m| m.is_power_of_two());
        let mut best = Pattern::DENSE;
        for m in powers.into_iter().chain(others).filter(|&m| m <= span) {
            // This is the largest N whose share N/M is below the best so far.
            let most = (best.n() * m - 1) / best.m();
            let Some(n) = self.fullest_group(Grouping { span, m }, most) else { continue };
            let pattern = Pattern { n: n as u32, m: m as u32 };
            if (best == Pattern::DENSE && m.is_power_of_two()) || bits_per_span(pattern) < bits_per_span(best) {
                best = pattern;
            }
        }
        (best != Pattern::DENSE).then_some(best)
    }

    /// The most non-zeros, and at least 1, in any aligned run of `m` columns.
    pub fn fullest_group_of(&self, m: usize) -> usize {
        self.fullest_group(Grouping { span: self.cols.max(1), m }, m).unwrap_or(m)
    }

    /// The most non-zeros in any group (at least 1), or `None` as soon as one has more than `most`.
    fn fullest_group(&self, grouping: Grouping, most: usize) -> Option<usize> {
        // Raises `n` until no group of one row has more entries.
        let raise = |mut n: usize, position: usize| {
            let mut columns = self.listed_row(position).columns;
            while n <= most
                && let Some(offset) = grouping.first_overflow(columns, n)
            {
                columns = &columns[offset..];
                n += 1;
            }
            (n <= most).then_some(n)
        };
        let rows = (0..self.row_ids.len()).into_par_iter().with_min_len(ROWS_PER_CHECK_TASK);
        let fullest = rows.try_fold(|| 1, raise).try_reduce(|| 1, |a, b| Some(a.max(b)))?;
        (fullest <= most).then_some(fullest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::Dense;

    fn matrix(rows: &[&str]) -> Sparse {
        let values = rows.iter().flat_map(|row| row.bytes()).map(|cell| f64::from(cell == b'x')).collect();
        Dense { rows: rows.len(), cols: rows[0].len(), values }.to_sparse(|value| value)
    }

    fn tightest(rows: &[&str], span: usize) -> Option<String> {
        matrix(rows).tightest_pattern(span).map(String::from)
    }

    #[test]
    fn the_tightest_pattern_is_the_one_a_pruner_used() {
        assert_eq!(tightest(&["xx..x..xx", "..xx.xx.x"], 9).as_deref(), Some("2:4"));
        assert_eq!(tightest(&["x.x.x.x.", ".x.xx..x"], 8).as_deref(), Some("1:2"));
        assert_eq!(tightest(&["xxx.......xx.x", "....xxxxxx...."], 14).as_deref(), Some("3:7"));
        assert_eq!(tightest(&["xxxx", "xxxx"], 4), None);
        assert_eq!(tightest(&["xxx"], 3), None);
        assert_eq!(tightest(&["xx.", ".xx"], 3).as_deref(), Some("2:3"));
        assert_eq!(tightest(&["xxx"], 1), None);
    }

    #[test]
    fn groups_start_afresh_at_each_span() {
        let matrix = matrix(&["....xxxx...."]);
        assert_eq!(matrix.first_bad_group(Pattern::TWO_OF_FOUR, 6), None);
        let bad = matrix.first_bad_group(Pattern::TWO_OF_FOUR, 12).unwrap();
        assert_eq!(bad.to_string(), "row 1, columns 5-8 hold 4 non-zeros");
    }

    #[test]
    fn bad_patterns_are_refused() {
        for text in ["0:4", "5:4", "2:33", "2", "2/4", "a:b", "-1:4"] {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
    }
}
