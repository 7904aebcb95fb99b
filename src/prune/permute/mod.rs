//! Finds an order of the columns under which N:M keeps more of the large weights.
//!
//! The search is simulated annealing over swaps of two columns. Each round deals the groups into small blocks afresh,
//! which stay in cache and are annealed in parallel. Every block has a seed of its own, so the order that is found
//! does not depend on the number of threads.

mod anneal;

use rayon::prelude::*;

use super::magnitude::survey_finite;
use super::mask::{band_scores, scores};
use super::nm;
use super::recipe::check_dense;
use crate::error::Result;
use crate::limits::Limits;
use crate::matrix::{Dense, Entry, IndexMap, Layer, Matrix, Pattern, Real, Sparse, gather_strided};
use crate::random::Random;
use anneal::{ByteScores, GroupBlock, anneal};

/// The size of a block: this many columns, unless that would be too few groups. Both are tuned.
const COLUMNS_PER_BLOCK: usize = 128;
const FEWEST_GROUPS_PER_BLOCK: usize = 8;
const MOST_ROUNDS: usize = 200;
/// The fewest swaps that are tried for each column: in a whole search, and in one round.
const FEWEST_SWAPS: usize = 32;
const FEWEST_SWAPS_PER_ROUND: usize = 16;
/// The first and last temperature, as shares of the typical effect of a swap. Tuned.
const HOT: f32 = 0.3;
const COLD: f32 = 0.05;
/// A sum of scores must be this many times another to count as larger, and not as rounding.
const CLEAR_GAIN: f64 = 1.0 + 1e-12;

/// A better order than the given one.
pub(crate) struct Permutation {
    /// Column i is the old column `order[i]`.
    pub order: Vec<u32>,
    /// The gain in kept score, as a share of that from keeping each row's largest wherever they are.
    pub efficacy: f64,
}

/// Two bounds on how long a search may take.
#[derive(Clone, Copy)]
pub(crate) struct PermutationEffort {
    /// The most swaps to try for each column.
    swaps_per_column: usize,
    /// The most for all swaps times the rows, which is what bounds a large matrix.
    total_work: u64,
}

impl PermutationEffort {
    /// For a matrix whose magnitudes are all that is known.
    pub const THOROUGH: Self = Self { swaps_per_column: 40_000, total_work: 1 << 35 };
    /// For one of the many sets of channels in a model.
    pub const BRISK: Self = Self { swaps_per_column: 4_000, total_work: 1 << 30 };
}

/// Reorders the stored columns for `pattern` under a `col_map`. Returns the efficacy, if some order helps.
pub(crate) fn permute_columns(
    layer: &mut Layer,
    pattern: Pattern,
    share_rows: usize,
    norms: Option<&[f32]>,
    limits: &Limits,
) -> Result<Option<f64>> {
    check_dense(&layer.matrix, limits)?;
    survey_finite(layer)?;
    let scores = band_scores(&scores(&layer.matrix, norms), share_rows, f32::abs);
    let Some(Permutation { order, efficacy }) = search(&scores, pattern, PermutationEffort::THOROUGH) else {
        return Ok(None);
    };
    layer.matrix = match &layer.matrix {
        Matrix::F32(dense) => Matrix::F32(reorder_dense(dense, &order)),
        Matrix::F64(dense) => Matrix::F64(reorder_dense(dense, &order)),
        Matrix::Sparse(sparse) => Matrix::Sparse(reorder_sparse(sparse, &order)),
    };
    let logical_columns = order.iter().map(|&old| IndexMap::apply(layer.col_map.as_ref(), old)).collect();
    layer.col_map = Some(IndexMap(logical_columns));
    Ok(Some(efficacy))
}

fn reorder_dense<T: Real>(dense: &Dense<T>, order: &[u32]) -> Dense<T> {
    gather_strided(dense.rows, dense.cols, |row, column| dense.values[row * dense.cols + order[column] as usize])
}

fn reorder_sparse(sparse: &Sparse, order: &[u32]) -> Sparse {
    let mut new_columns = vec![0; sparse.cols];
    for (&old, new) in order.iter().zip(0..) {
        new_columns[old as usize] = new;
    }
    let moved: Vec<Entry> =
        sparse.entries().map(|entry| Entry { column: new_columns[entry.column as usize], ..entry }).collect();
    Sparse::from_entries(sparse.rows, sparse.cols, &moved)
}

/// An order of the columns under which `pattern` keeps more of `scores`, if one is found. No score may be negative.
pub(crate) fn search(scores: &Dense<f32>, pattern: Pattern, effort: PermutationEffort) -> Option<Permutation> {
    if scores.cols <= pattern.m() || pattern.n() == pattern.m() || scores.rows == 0 {
        return None;
    }
    let kept_before = kept_score(scores.clone(), pattern);
    let bound = unstructured_score(scores, pattern);
    // Weights that fit already have nothing to gain.
    let can_gain = bound > kept_before * CLEAR_GAIN;
    if !can_gain {
        return None;
    }
    let order = anneal_in_rounds(&ByteScores::new(scores)?, pattern, effort);
    let kept = kept_score(reorder_dense(scores, &order), pattern);
    let efficacy = (kept - kept_before) / (bound - kept_before);
    (kept > kept_before * CLEAR_GAIN).then_some(Permutation { order, efficacy })
}

/// The sum of the scores that `pattern` keeps.
fn kept_score(mut scores: Dense<f32>, pattern: Pattern) -> f64 {
    nm::prune_dense(&mut scores.values, scores.cols, pattern);
    sum_over_rows(&scores, sum_in_f64)
}

/// The sum of as many of each row's largest scores as `pattern` keeps. No order can keep more.
fn unstructured_score(scores: &Dense<f32>, pattern: Pattern) -> f64 {
    let keep = scores.cols / pattern.m() * pattern.n() + pattern.n().min(scores.cols % pattern.m());
    sum_over_rows(scores, |row| {
        let mut row = row.to_vec();
        let (largest, _, _) = row.select_nth_unstable_by(keep, |a, b| b.total_cmp(a));
        sum_in_f64(largest)
    })
}

fn sum_in_f64(scores: &[f32]) -> f64 {
    scores.iter().map(|&score| f64::from(score)).sum()
}

/// Adds up `of_row` of each row, in an order that does not depend on the threads.
fn sum_over_rows(scores: &Dense<f32>, of_row: impl Fn(&[f32]) -> f64 + Sync + Send) -> f64 {
    let sums: Vec<f64> = scores.values.par_chunks(scores.cols).map(of_row).collect();
    sums.iter().sum()
}

/// The order that annealing ends with. Each group's columns rise.
fn anneal_in_rounds(scores: &ByteScores, pattern: Pattern, effort: PermutationEffort) -> Vec<u32> {
    let cols = scores.cols;
    let m = pattern.m();
    // A short last group is filled with the column of zeros, which never moves.
    let mut order: Vec<u32> = (0..cols.next_multiple_of(m)).map(|column| column.min(cols) as u32).collect();
    let affordable = effort.total_work / (cols * scores.work_per_swap()) as u64;
    let swaps_per_column = (affordable as usize).clamp(FEWEST_SWAPS, effort.swaps_per_column);
    let rounds = MOST_ROUNDS.min(swaps_per_column / FEWEST_SWAPS_PER_ROUND);
    let mut groups: Vec<usize> = (0..order.len() / m).collect();
    let mut random = Random(0);
    let mut typical_effect = 0.0;
    for round in 0..rounds {
        random.shuffle(&mut groups);
        let blocks = deal_into_blocks(&order, &groups, m);
        if round == 0 {
            typical_effect = GroupBlock::new(scores, blocks[0].clone(), pattern).typical_effect();
        }
        let temperature = temperature(typical_effect, round, rounds);
        let anneal_block = |(index, members): (usize, Vec<u32>)| {
            let swaps = members.len() * swaps_per_column / rounds;
            let random = Random((round << 32 | index) as u64).fork();
            let mut block = GroupBlock::new(scores, members, pattern);
            anneal(&mut block, swaps, temperature, random);
            block.members
        };
        let members: Vec<u32> = blocks.into_par_iter().enumerate().flat_map_iter(anneal_block).collect();
        for (group, members) in groups.iter().zip(members.chunks(m)) {
            order[group * m..][..m].copy_from_slice(members);
        }
    }
    for group in order.chunks_mut(m) {
        group.sort_unstable();
    }
    order.truncate(cols);
    order
}

/// The columns of `groups`, which have `m` each, in blocks of nearly equal size.
fn deal_into_blocks(order: &[u32], groups: &[usize], m: usize) -> Vec<Vec<u32>> {
    let most_groups = (COLUMNS_PER_BLOCK / m).max(FEWEST_GROUPS_PER_BLOCK);
    let block_count = groups.len().div_ceil(most_groups);
    let columns_of = |groups: &[usize]| groups.iter().flat_map(|group| &order[group * m..][..m]).copied().collect();
    groups.chunks(groups.len().div_ceil(block_count)).map(columns_of).collect()
}

/// The temperature falls geometrically, and the last round takes only swaps that gain.
fn temperature(typical_effect: f32, round: usize, rounds: usize) -> f32 {
    if round + 1 == rounds {
        return 0.0;
    }
    typical_effect * HOT * (COLD / HOT).powf(round as f32 / rounds as f32)
}
