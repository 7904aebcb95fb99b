//! Statistics of how a matrix's entries are spread over rows and over units of hardware, and a quick way to count
//! distinct indices. Formats choose their defaults by these, and `advise` and the models of engines report them.

use std::fmt;

use serde::Serialize;

/// The mean, variance and maximum of the lengths of a matrix's lines: its rows, or its columns.
#[derive(Clone, Copy, Default)]
pub(crate) struct LengthSpread {
    lines: u128,
    /// The sum of the lengths, and of their squares. Integers keep both exact.
    sum: u128,
    squares: u128,
    pub longest: usize,
}

impl LengthSpread {
    /// Summarises `lines` lines. `lengths` may leave out the empty ones.
    pub fn of(lines: usize, lengths: impl Iterator<Item = usize>) -> Self {
        let mut spread = Self { lines: lines.max(1) as u128, ..Self::default() };
        for length in lengths {
            spread.sum += length as u128;
            spread.squares += (length as u128).pow(2);
            spread.longest = spread.longest.max(length);
        }
        spread
    }

    pub fn mean(self) -> f64 {
        self.sum as f64 / self.lines as f64
    }

    /// The population's variance, times the square of its size.
    fn scaled_variance(self) -> u128 {
        self.lines * self.squares - self.sum * self.sum
    }

    pub fn variance(self) -> f64 {
        self.scaled_variance() as f64 / (self.lines * self.lines) as f64
    }

    /// The standard deviation over the mean.
    pub fn variation(self) -> f64 {
        (self.scaled_variance() as f64).sqrt() / self.sum.max(1) as f64
    }

    /// The mean plus the standard deviation, rounded down. Floats would misplace a sum that is a whole number.
    pub fn mean_plus_deviation(self) -> usize {
        ((self.sum + self.scaled_variance().isqrt()) / self.lines) as usize
    }
}

/// How unevenly work falls on some units.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Imbalance {
    /// The largest load over the smallest, or none if some unit gets nothing.
    pub max_over_min: Option<f64>,
    pub max_over_mean: f64,
}

impl Imbalance {
    pub fn of(loads: &[usize]) -> Self {
        let most = loads.iter().copied().max().unwrap_or(0) as f64;
        let least = loads.iter().copied().min().unwrap_or(0);
        let total = loads.iter().sum::<usize>();
        Self {
            max_over_min: if least == 0 { None } else { Some(most / least as f64) },
            max_over_mean: if total == 0 { 1.0 } else { most * loads.len() as f64 / total as f64 },
        }
    }
}

impl fmt::Display for Imbalance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.max_over_min {
            Some(ratio) => write!(f, "{ratio:.3} (most over least)")?,
            None => write!(f, "some are idle")?,
        }
        write!(f, ", {:.3} (most over the mean)", self.max_over_mean)
    }
}

/// The loads of `units` that take rows in rotation. `rows` gives each row's number and its work.
pub(crate) fn dealt(units: usize, rows: impl Iterator<Item = (usize, usize)>) -> Vec<usize> {
    let mut loads = vec![0; units];
    for (row, work) in rows {
        loads[row % units] += work;
    }
    loads
}

/// A set of indices that is emptied in the time that it took to fill.
pub(crate) struct Seen {
    /// A bit for each possible index, set if it is a member.
    bits: Vec<u64>,
    members: Vec<u32>,
}

impl Seen {
    /// An empty set for indices below `bound`.
    pub fn below(bound: usize) -> Self {
        Self { bits: vec![0; bound.div_ceil(64)], members: Vec::new() }
    }

    /// Adds `indices`. Whether one is new is hard to predict, so nothing branches on it.
    #[inline]
    pub fn extend(&mut self, indices: impl ExactSizeIterator<Item = u32>) {
        let mut count = self.members.len();
        self.members.resize(count + indices.len(), 0);
        for index in indices {
            let word = &mut self.bits[index as usize / 64];
            let bit = 1 << (index % 64);
            self.members[count] = index;
            count += usize::from(*word & bit == 0);
            *word |= bit;
        }
        self.members.truncate(count);
    }

    /// The distinct indices, in the order that they were first added.
    pub fn members(&self) -> &[u32] {
        &self.members
    }

    /// Empties the set, and returns how many indices it held.
    pub fn take_count(&mut self) -> usize {
        for &index in &self.members {
            self.bits[index as usize / 64] = 0;
        }
        let count = self.members.len();
        self.members.clear();
        count
    }
}
