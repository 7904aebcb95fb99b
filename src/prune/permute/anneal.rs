//! Anneals the columns of a few groups, on scores that are rounded to bytes.
//!
//! A *place* is one of the M positions of a group. Beside each place is kept, for each row, the *bar* that the rest of
//! its group sets: their Nth largest score. Whatever column takes that place, the group loses the smaller of the score
//! and the bar. So judging a swap is a few passes over bytes, whatever N and M are.

use multiversion::multiversion;
use rayon::prelude::*;

use crate::matrix::{Dense, Pattern};
use crate::random::Random;

/// The scores of this many rows are handled at a time, as one or a few vectors.
const LANES: usize = 64;
/// Of a matrix with more rows than this, evenly spaced ones are used.
const MOST_ROWS: usize = 1 << 14;
/// About this many scores are sampled to choose the scale of the bytes.
const SAMPLED_SCORES: usize = 1 << 16;
/// This percentile of the scores becomes the largest byte. Only what is dropped counts, so the few above it may as well
/// be equal.
const SATURATED_PERCENTILE: usize = 98;
/// The fewest columns that one task converts to bytes.
const COLUMNS_PER_TASK: usize = 16;
/// A 16-bit sum has room for this many pairs of bytes.
const PAIRS_PER_SUM: usize = 128;
/// The swaps that are proposed to measure their typical effect.
const TRIAL_SWAPS: usize = 1000;

/// One column's scores or bars in [`LANES`] rows.
type Lanes = [u8; LANES];

/// The scores as bytes, a column at a time, and then a column of zeros.
pub(super) struct ByteScores {
    bytes: Vec<Lanes>,
    /// The length of a column, in [`Lanes`].
    height: usize,
    /// The number of real columns, and so the index of the column of zeros.
    pub cols: usize,
}

impl ByteScores {
    /// `None` if no score above zero is found.
    pub fn new(scores: &Dense<f32>) -> Option<Self> {
        let row_step = scores.rows.div_ceil(MOST_ROWS);
        let rows: Vec<&[f32]> = scores.values.chunks(scores.cols).step_by(row_step).collect();
        let scale = f32::from(u8::MAX) / saturated_score(&scores.values)?;
        let height = rows.len().div_ceil(LANES);
        let mut bytes = vec![[0; LANES]; (scores.cols + 1) * height];
        let real_columns = bytes[..scores.cols * height].par_chunks_mut(height);
        real_columns.enumerate().with_min_len(COLUMNS_PER_TASK).for_each(|(column, bytes)| {
            for (byte, row) in bytes.as_flattened_mut().iter_mut().zip(&rows) {
                *byte = (row[column] * scale + 0.5) as u8;
            }
        });
        Some(Self { bytes, height, cols: scores.cols })
    }

    /// The cost of trying a swap, in rows. What does not depend on the rows is assumed to cost two more [`Lanes`].
    pub fn work_per_swap(&self) -> usize {
        (self.height + 2) * LANES
    }

    #[inline(always)]
    fn column(&self, column: u32) -> &[Lanes] {
        &self.bytes[column as usize * self.height..][..self.height]
    }
}

/// The [`SATURATED_PERCENTILE`] of a sample of the scores above zero.
fn saturated_score(scores: &[f32]) -> Option<f32> {
    let positive = || scores.iter().copied().filter(|&score| score > 0.0);
    let one_in = positive().count().div_ceil(SAMPLED_SCORES);
    let mut random = Random(1);
    let mut sample: Vec<f32> = positive().filter(|_| random.below(one_in) == 0).collect();
    let rank = sample.len().checked_sub(1)? * SATURATED_PERCENTILE / 100;
    let (_, &mut score, _) = sample.select_nth_unstable_by(rank, f32::total_cmp);
    Some(score)
}

/// Some groups side by side, among which columns are swapped.
pub(super) struct GroupBlock<'a> {
    scores: &'a ByteScores,
    pattern: Pattern,
    /// The column in each place.
    pub members: Vec<u32>,
    /// The bars of each place, which are as long as a column.
    bars: Vec<Lanes>,
    /// The [`Self::loss`] of each place with the column that it has now.
    losses: Vec<i32>,
}

/// A proposal to exchange the columns of two places in different groups.
struct ColumnSwap {
    first: usize,
    second: usize,
    /// How much more score is dropped afterwards. A good swap has a negative effect.
    effect: i32,
}

impl<'a> GroupBlock<'a> {
    pub fn new(scores: &'a ByteScores, members: Vec<u32>, pattern: Pattern) -> Self {
        let bars = vec![[0; LANES]; members.len() * scores.height];
        let losses = vec![0; members.len()];
        let mut block = Self { scores, pattern, members, bars, losses };
        for group in 0..block.members.len() / pattern.m() {
            set_bars(&mut block, group);
        }
        block
    }

    /// The score that a group drops over all rows because `column` is in `place`.
    #[inline(always)]
    fn loss(&self, place: usize, column: u32) -> i32 {
        let scores = self.scores.column(column);
        let bars = &self.bars[place * self.scores.height..];
        let mut total = 0;
        let mut first = 0;
        while first < scores.len() {
            let mut sums = [0u16; LANES / 2];
            for part in first..scores.len().min(first + PAIRS_PER_SUM) {
                let scores = &scores[part];
                let bars = &bars[part];
                let mut dropped = [0; LANES];
                for lane in 0..LANES {
                    dropped[lane] = scores[lane].min(bars[lane]);
                }
                // Adding the halves of 16-bit lanes widens the bytes without moving them.
                let pairs: [u16; LANES / 2] = bytemuck::cast(dropped);
                for lane in 0..LANES / 2 {
                    sums[lane] = sums[lane].wrapping_add(pairs[lane] & 0xFF).wrapping_add(pairs[lane] >> 8);
                }
            }
            for sum in &sums {
                total = i32::wrapping_add(total, i32::from(*sum));
            }
            first += PAIRS_PER_SUM;
        }
        total
    }

    /// Draws two places. Gives `None` if they are in one group, or if either holds the column of zeros.
    #[inline(always)]
    fn propose(&self, random: &mut Random) -> Option<ColumnSwap> {
        let first = random.below(self.members.len());
        let second = random.below(self.members.len());
        let first_column = self.members[first];
        let second_column = self.members[second];
        let m = self.pattern.m() as u32;
        if first as u32 / m == second as u32 / m || first_column.max(second_column) as usize == self.scores.cols {
            return None;
        }
        let loss_after = self.loss(first, second_column) + self.loss(second, first_column);
        Some(ColumnSwap { first, second, effect: loss_after - self.losses[first] - self.losses[second] })
    }

    /// The mean size of a swap's effect, which the temperature must scale with.
    pub fn typical_effect(&self) -> f32 {
        let mut random = Random(2);
        let swaps = (0..TRIAL_SWAPS).filter_map(|_| self.propose(&mut random));
        let effects: Vec<f32> = swaps.map(|swap| swap.effect.abs() as f32).collect();
        effects.iter().sum::<f32>() / effects.len().max(1) as f32
    }
}

/// Proposes `swaps` swaps. It takes all that gain, and one that loses with a chance near `exp(-effect / temperature)`.
#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
pub(super) fn anneal(block: &mut GroupBlock<'_>, swaps: usize, temperature: f32, mut random: Random) {
    for _ in 0..swaps {
        let Some(swap) = block.propose(&mut random) else { continue };
        // The leading zeros of a random word are as good as a logarithm, and the same on every machine.
        let word = random.next();
        let halvings = word.leading_zeros() as f32 + (word & 0xFF) as f32 / 256.0;
        let tolerance = temperature * halvings * std::f32::consts::LN_2;
        if (swap.effect as f32) < tolerance {
            block.members.swap(swap.first, swap.second);
            set_bars(block, swap.first / block.pattern.m());
            set_bars(block, swap.second / block.pattern.m());
        }
    }
}

/// Brings the bars and the losses of a group's places up to date.
#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn set_bars(block: &mut GroupBlock<'_>, group: usize) {
    let n = block.pattern.n();
    let m = block.pattern.m();
    let scores = block.scores;
    let places = group * m..(group + 1) * m;
    let mut largest = [[0; LANES]; Pattern::LARGEST_M];
    for part in 0..scores.height {
        // An insertion sort without branches finds the N + 1 largest scores of each row.
        largest[..=n].fill([0; LANES]);
        for place in places.clone() {
            let mut sinking = scores.column(block.members[place])[part];
            for held in &mut largest[..=n] {
                for lane in 0..LANES {
                    let higher = held[lane].max(sinking[lane]);
                    sinking[lane] = held[lane].min(sinking[lane]);
                    held[lane] = higher;
                }
            }
        }
        // Without a score that is kept, the Nth largest is the first that is dropped now.
        let last_kept = largest[n - 1];
        let first_dropped = largest[n];
        for place in places.clone() {
            let mut bars = scores.column(block.members[place])[part];
            for lane in 0..LANES {
                bars[lane] = if bars[lane] >= last_kept[lane] { first_dropped[lane] } else { last_kept[lane] };
            }
            block.bars[place * scores.height + part] = bars;
        }
    }
    for place in places {
        block.losses[place] = block.loss(place, block.members[place]);
    }
}
