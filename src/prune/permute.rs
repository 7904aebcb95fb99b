//! An order of the columns under which N:M keeps more of the large weights.
//!
//! The search anneals over swaps of two columns. Beside each column it keeps, for each row, the bar that
//! the rest of its group sets: their Nth largest score. Whatever column takes that place, the group loses
//! the smaller of the score and the bar. So judging a swap is a few passes over bytes, whatever N and M are.
//!
//! Each round deals the groups into small blocks afresh, which stay in cache and run in parallel.

use multiversion::multiversion;
use rayon::prelude::*;

use super::nm;
use crate::matrix::{Dense, Pattern, gather_strided};
use crate::random::Random;

/// Scores are handled this many at a time.
const LANES: usize = 64;
const COLUMNS_PER_BLOCK: usize = 128;
const ROUNDS: usize = 200;
/// The first and last temperature, as shares of the typical effect of a swap.
const HOT: f32 = 0.3;
const COLD: f32 = 0.05;
/// More rows than this are sampled.
const MOST_ROWS: usize = 1 << 14;

type Lanes = [u8; LANES];

/// A better order than the given one.
pub(crate) struct Permutation {
    /// Column i is the old column `order[i]`.
    pub order: Vec<u32>,
    /// The gain in kept score, as a share of that from keeping each row's largest wherever they are.
    pub efficacy: f64,
}

/// How many swaps to try, at most: for each column, and times the rows.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    pub per_column: usize,
    pub in_all: u64,
}

impl Effort {
    /// For a matrix whose magnitudes are all that is known.
    pub const THOROUGH: Self = Self { per_column: 40_000, in_all: 1 << 35 };
    /// For one of the many sets of channels in a model.
    pub const BRISK: Self = Self { per_column: 4_000, in_all: 1 << 30 };
}

/// `scores` are not negative.
pub(crate) fn search(scores: &Dense<f32>, pattern: Pattern, effort: Effort) -> Option<Permutation> {
    let cols = scores.cols;
    let m = pattern.m();
    if cols <= m || pattern.n() == m || scores.rows == 0 {
        return None;
    }
    let kept_sum = |mut scores: Dense<f32>| {
        nm::prune_dense(&mut scores.values, cols, pattern);
        sum_of_rows(&scores, |row| row.iter().map(|&score| f64::from(score)).sum())
    };
    let plain = kept_sum(scores.clone());
    let keep = cols / m * pattern.n() + pattern.n().min(cols % m);
    let bound = sum_of_rows(scores, |row| {
        row.to_vec().select_nth_unstable_by(keep, |a, b| b.total_cmp(a)).0.iter().map(|&score| f64::from(score)).sum()
    });
    // Weights that fit already have nothing to gain.
    let columns = (bound > plain * (1.0 + 1e-12)).then(|| Columns::new(scores))??;
    // A short last group is filled with columns of zeros, which never move.
    let mut order: Vec<u32> = (0..cols.next_multiple_of(m)).map(|column| column.min(cols) as u32).collect();
    let affordable = effort.in_all / (cols * (columns.height + 2) * LANES) as u64;
    let swaps = (affordable as usize).clamp(32, effort.per_column);
    let rounds = ROUNDS.min(swaps / 16);
    let block_groups = (COLUMNS_PER_BLOCK / m).max(8);
    let mut groups: Vec<usize> = (0..order.len() / m).collect();
    let mut random = Random(0);
    let mut spread = None;
    for round in 0..rounds {
        random.shuffle(&mut groups);
        let gather = |groups: &[usize]| groups.iter().flat_map(|group| &order[group * m..][..m]).copied().collect();
        let block_groups = groups.len().div_ceil(groups.len().div_ceil(block_groups));
        let blocks: Vec<Vec<u32>> = groups.chunks(block_groups).map(gather).collect();
        let spread = *spread.get_or_insert_with(|| Block::new(&columns, blocks[0].clone(), pattern).spread());
        let temperature =
            if round + 1 == rounds { 0.0 } else { spread * HOT * (COLD / HOT).powf(round as f32 / rounds as f32) };
        let anneal = |(number, members): (usize, Vec<u32>)| {
            let steps = members.len() * swaps / rounds;
            let mut block = Block::new(&columns, members, pattern);
            anneal(&mut block, steps, temperature, Random(Random((round << 32 | number) as u64).next()));
            block.members
        };
        let members: Vec<u32> = blocks.into_par_iter().enumerate().flat_map_iter(anneal).collect();
        for (group, members) in groups.iter().zip(members.chunks(m)) {
            order[group * m..][..m].copy_from_slice(members);
        }
    }
    order.chunks_mut(m).for_each(<[u32]>::sort_unstable);
    order.truncate(cols);

    let kept = kept_sum(gather_strided(scores.rows, cols, |row, at| scores.values[row * cols + order[at] as usize]));
    (kept > plain * (1.0 + 1e-12)).then(|| Permutation { order, efficacy: (kept - plain) / (bound - plain) })
}

fn sum_of_rows(scores: &Dense<f32>, of_row: impl Fn(&[f32]) -> f64 + Sync + Send) -> f64 {
    scores.values.par_chunks(scores.cols).map(of_row).collect::<Vec<_>>().iter().sum()
}

/// The scores as bytes, a column at a time, and then a column of zeros.
struct Columns {
    scores: Vec<Lanes>,
    height: usize,
    count: usize,
}

impl Columns {
    fn new(scores: &Dense<f32>) -> Option<Self> {
        let rows: Vec<&[f32]> = scores.values.chunks(scores.cols).step_by(scores.rows.div_ceil(MOST_ROWS)).collect();
        // Only what is dropped counts, so the few largest scores may as well be equal.
        let mut random = Random(1);
        let nonzero = || scores.values.iter().copied().filter(|&score| score > 0.0);
        let stride = nonzero().count().div_ceil(1 << 16);
        let mut sample: Vec<f32> = nonzero().filter(|_| random.below(stride) == 0).collect();
        let rank = sample.len().checked_sub(1)? * 49 / 50;
        let scale = 255.0 / *sample.select_nth_unstable_by(rank, f32::total_cmp).1;
        let height = rows.len().div_ceil(LANES);
        let mut bytes = vec![[0; LANES]; (scores.cols + 1) * height];
        bytes[..scores.cols * height].par_chunks_mut(height).enumerate().with_min_len(16).for_each(
            |(column, bytes)| {
                for (byte, row) in bytes.as_flattened_mut().iter_mut().zip(&rows) {
                    *byte = (row[column] * scale + 0.5) as u8;
                }
            },
        );
        Some(Self { scores: bytes, height, count: scores.cols })
    }

    #[inline(always)]
    fn get(&self, column: u32) -> &[Lanes] {
        &self.scores[column as usize * self.height..][..self.height]
    }
}

/// Some groups side by side, with the bar and the loss of each place.
struct Block<'a> {
    columns: &'a Columns,
    pattern: Pattern,
    members: Vec<u32>,
    bars: Vec<Lanes>,
    losses: Vec<i32>,
}

impl<'a> Block<'a> {
    fn new(columns: &'a Columns, members: Vec<u32>, pattern: Pattern) -> Self {
        let bars = vec![[0; LANES]; members.len() * columns.height];
        let losses = vec![0; members.len()];
        let mut block = Self { columns, pattern, members, bars, losses };
        for group in 0..block.members.len() / pattern.m() {
            set_bars(&mut block, group);
        }
        block
    }

    #[inline(always)]
    fn loss(&self, place: usize, column: u32) -> i32 {
        let scores = self.columns.get(column);
        let bars = &self.bars[place * self.columns.height..];
        let mut total = 0;
        // Each lane has room for 128 pairs of bytes.
        let mut first = 0;
        while first < scores.len() {
            let mut sums = [0u16; LANES / 2];
            for part in first..scores.len().min(first + 128) {
                let scores = &scores[part];
                let bars = &bars[part];
                let mut lower = [0; LANES];
                for lane in 0..LANES {
                    lower[lane] = scores[lane].min(bars[lane]);
                }
                let lower: [u16; LANES / 2] = bytemuck::cast(lower);
                for lane in 0..LANES / 2 {
                    sums[lane] = sums[lane].wrapping_add(lower[lane] & 255).wrapping_add(lower[lane] >> 8);
                }
            }
            for sum in &sums {
                total = i32::wrapping_add(total, i32::from(*sum));
            }
            first += 128;
        }
        total
    }

    /// Two places in different groups, and how much more is lost if they swap.
    #[inline(always)]
    fn propose(&self, random: &mut Random) -> Option<(usize, usize, i32)> {
        let a = random.below(self.members.len());
        let b = random.below(self.members.len());
        let m = self.pattern.m() as u32;
        let [first, second] = [self.members[a], self.members[b]];
        if a as u32 / m == b as u32 / m || first.max(second) as usize == self.columns.count {
            return None;
        }
        Some((a, b, self.loss(a, second) + self.loss(b, first) - self.losses[a] - self.losses[b]))
    }

    /// The typical size of a swap's effect, which the temperature must scale with.
    fn spread(&self) -> f32 {
        let mut random = Random(2);
        let effects: Vec<f32> = (0..1000).filter_map(|_| Some(self.propose(&mut random)?.2.abs() as f32)).collect();
        effects.iter().sum::<f32>() / effects.len().max(1) as f32
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn anneal(block: &mut Block<'_>, steps: usize, temperature: f32, mut random: Random) {
    for _ in 0..steps {
        let Some((a, b, effect)) = block.propose(&mut random) else { continue };
        // The leading zeros of a random word are as good as a logarithm, and the same on every machine.
        let word = random.next();
        let tolerance =
            temperature * (word.leading_zeros() as f32 + (word & 255) as f32 / 256.0) * std::f32::consts::LN_2;
        if (effect as f32) < tolerance {
            block.members.swap(a, b);
            set_bars(block, a / block.pattern.m());
            set_bars(block, b / block.pattern.m());
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn set_bars(block: &mut Block<'_>, group: usize) {
    let n = block.pattern.n();
    let m = block.pattern.m();
    let columns = block.columns;
    let places = group * m..(group + 1) * m;
    let mut largest = [[0; LANES]; Pattern::LARGEST_M];
    for part in 0..columns.height {
        largest[..=n].fill([0; LANES]);
        for place in places.clone() {
            let mut sinking = columns.get(block.members[place])[part];
            for held in &mut largest[..=n] {
                for lane in 0..LANES {
                    (held[lane], sinking[lane]) = (held[lane].max(sinking[lane]), held[lane].min(sinking[lane]));
                }
            }
        }
        let last_kept = largest[n - 1];
        let first_dropped = largest[n];
        for place in places.clone() {
            let mut bars = columns.get(block.members[place])[part];
            for lane in 0..LANES {
                bars[lane] = if bars[lane] >= last_kept[lane] { first_dropped[lane] } else { last_kept[lane] };
            }
            block.bars[place * columns.height + part] = bars;
        }
    }
    for place in places {
        block.losses[place] = block.loss(place, block.members[place]);
    }
}
