//! Scores the weights, and turns scores into masks for any sparsity.
//!
//! A mask is a matrix with zeros where weights are dropped. Neighbouring rows may have to share one: such rows are a
//! *band*, and are ranked by their mean score.

use rayon::prelude::*;

use super::algebra::zeros;
use super::{Sparsity, nm, unstructured};
use crate::matrix::{Dense, Entry, Matrix, Real};

/// The least factor of a score. An input that was never seen to move still ranks its weights, below all others.
const LEAST_NORM: f32 = 1e-9;

/// Which weights compete with each other when the sparsity is unstructured.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ranking {
    WholeLayer,
    /// Every row keeps the same share.
    EachRow,
}

/// The masks that a layer may have.
#[derive(Clone, Copy)]
pub(super) struct Masks {
    pub sparsity: Sparsity,
    /// Groups start afresh every this many columns.
    pub span: usize,
    /// This many neighbouring rows have one mask.
    pub share_rows: usize,
}

impl Masks {
    /// Zeroes the weights whose `score`, summed over the rows that share a mask, is too low.
    ///
    /// `score` must rise with the magnitude.
    pub fn apply(self, values: &mut Dense<f32>, score: fn(f32) -> f32, ranking: Ranking) {
        if self.share_rows == 1 {
            return self.keep_largest(values, ranking);
        }
        let mut bands = band_scores(values, self.share_rows, score);
        self.keep_largest(&mut bands, ranking);
        let cols = values.cols.max(1);
        let share_rows = self.share_rows;
        values.values.par_chunks_mut(cols).enumerate().for_each(|(row, values)| {
            let kept = &bands.values[row / share_rows * cols..];
            for (value, &kept) in values.iter_mut().zip(kept) {
                *value = if kept == 0.0 { 0.0 } else { *value };
            }
        });
    }

    /// Zeroes the scores that the sparsity has no room for.
    fn keep_largest(self, scores: &mut Dense<f32>, ranking: Ranking) {
        if let Some(pattern) = self.sparsity.pattern() {
            return nm::prune_dense(&mut scores.values, self.span, pattern);
        }
        let cols = scores.cols.max(1);
        if ranking == Ranking::WholeLayer {
            let keep = self.sparsity.kept_of(scores.values.len() as u64);
            if keep < scores.values.len() {
                unstructured::keep_largest(&mut scores.values, keep);
            }
            return;
        }
        scores.values.par_chunks_mut(cols).enumerate().for_each(|(row, scores)| {
            keep_largest_of_few(scores, self.kept_between(row * cols, (row + 1) * cols));
        });
    }

    /// How many of the weights `first..end` stay, such that all runs add up to the layer's count.
    pub fn kept_between(self, first: usize, end: usize) -> usize {
        self.sparsity.kept_of(end as u64) - self.sparsity.kept_of(first as u64)
    }
}

/// Zeroes all but the `keep` largest, on one thread.
pub(super) fn keep_largest_of_few(scores: &mut [f32], keep: usize) {
    if keep < scores.len() {
        let mut order: Vec<usize> = (0..scores.len()).collect();
        order.select_nth_unstable_by_key(keep, |&index| (-scores[index].key(), index));
        for &index in &order[keep..] {
            scores[index] = 0.0;
        }
    }
}

/// For each band of `share_rows` rows, each column's mean score. A mean is fair to a short last band.
pub(crate) fn band_scores(values: &Dense<f32>, share_rows: usize, score: fn(f32) -> f32) -> Dense<f32> {
    let mut bands = zeros(values.rows.div_ceil(share_rows), values.cols);
    let cols = values.cols.max(1);
    let band_height = share_rows.min(values.rows.max(1));
    let rows = values.values.par_chunks(cols * band_height);
    bands.values.par_chunks_mut(cols).zip(rows).for_each(|(band, rows)| {
        let share = 1.0 / (rows.len() / cols) as f32;
        for row in rows.chunks(cols) {
            for (sum, &value) in band.iter_mut().zip(row) {
                *sum += share * score(value);
            }
        }
    });
    bands
}

/// Each weight's magnitude, times the norm of its input if `norms` are given. Only the scores' ratios have a meaning.
pub(crate) fn scores(matrix: &Matrix, norms: Option<&[f32]>) -> Dense<f32> {
    let mut scores = match matrix {
        Matrix::F32(dense) => dense.clone(),
        Matrix::F64(dense) => scaled_to_f32(dense),
        Matrix::Sparse(sparse) => scaled_to_f32(&sparse.to_dense()),
    };
    let factors: Vec<f32> = match norms {
        Some(norms) => {
            let largest = norms.iter().fold(f32::MIN_POSITIVE, |largest, &norm| norm.max(largest));
            norms.iter().map(|norm| (norm / largest).max(LEAST_NORM)).collect()
        }
        None => vec![1.0; scores.cols],
    };
    for row in scores.values.chunks_mut(factors.len().max(1)) {
        for (score, factor) in row.iter_mut().zip(&factors) {
            *score = score.abs() * factor;
        }
    }
    scores
}

/// The weights over their largest magnitude, so that none overflows f32.
fn scaled_to_f32(dense: &Dense<f64>) -> Dense<f32> {
    let largest = dense.values.iter().fold(f64::MIN_POSITIVE, |largest, value| value.abs().max(largest));
    let values = dense.values.iter().map(|value| (value / largest) as f32).collect();
    Dense { rows: dense.rows, cols: dense.cols, values }
}

/// Zeroes `matrix` wherever `kept` is zero.
pub(super) fn zero_like(matrix: &mut Matrix, kept: &Dense<f32>) {
    fn zero_dense<T: Real>(values: &mut [T], kept: &[f32]) {
        for (value, &kept) in values.iter_mut().zip(kept) {
            // A negative zero keeps its sign.
            if kept == 0.0 && *value != T::default() {
                *value = T::default();
            }
        }
    }
    match matrix {
        Matrix::F32(dense) => zero_dense(&mut dense.values, &kept.values),
        Matrix::F64(dense) => zero_dense(&mut dense.values, &kept.values),
        Matrix::Sparse(sparse) => {
            let offset = |entry: Entry| entry.row as usize * kept.cols + entry.column as usize;
            let kept: Vec<f32> = sparse.entries().map(|entry| kept.values[offset(entry)]).collect();
            zero_dense(&mut sparse.values, &kept);
            sparse.drop_zeros();
        }
    }
}
