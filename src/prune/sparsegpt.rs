//! SparseGPT (Frantar and Alistarh, 2023): a sweep over the columns, in which each dropped weight is
//! made up for by the weights to its right.

use std::ops::Range;

use rayon::prelude::*;

use super::Statistics;
use super::algebra::{view, view_mut, zeros};
use super::cholesky::upper_factor_of_inverse;
use super::mask::{Masks, band_scores, keep_largest_of_few};
use crate::matrix::{Accumulate, Dense, Grouping, Needed, multiply_tiles};

/// The columns whose updates of the later ones are gathered into one product.
pub(super) const BLOCK: usize = 128;
/// Added to the diagonal, as a share of its mean.
pub(super) const DAMPING: f32 = 0.01;

/// `None` if the damping is too low to factor the inputs' Gram matrix.
pub(super) fn prune(old: &Dense<f32>, statistics: &Statistics, masks: Masks, damping: f32) -> Option<Dense<f32>> {
    let rows = old.rows;
    let cols = old.cols;
    let pattern = masks.sparsity.pattern();
    let factor = upper_factor_of_inverse(&statistics.gram(&vec![statistics.mean_square().powf(-0.5); cols]), damping)?;
    let grouping = Grouping { span: masks.span, m: pattern.map_or(1, |pattern| pattern.m()) };
    let score = |weight: f32, column: usize| (weight / factor.values[column * (cols + 1)]).powi(2);
    let mut weights = old.clone();
    let share_rows = masks.share_rows.min(rows);
    let mut first = 0;
    while first < cols {
        let block = first..grouping.group_of((first + BLOCK).min(cols) as u32 - 1).end as usize;
        let mut kept = zeros(rows.div_ceil(share_rows), block.len());
        if pattern.is_none() {
            let scores = weights.values.chunks(cols).flat_map(|row| block.clone().map(|at| score(row[at], at)));
            kept = band_scores(&Dense { rows, cols: block.len(), values: scores.collect() }, share_rows, f32::abs);
            keep_largest_of_few(&mut kept.values, masks.kept_between(kept.rows * first, kept.rows * block.end));
        }

        let mut updates = zeros(rows, block.len());
        let bands = weights.values.par_chunks_mut(share_rows * cols);
        let bands = bands.zip(updates.values.par_chunks_mut(share_rows * block.len()));
        bands.zip(kept.values.par_chunks_mut(block.len())).for_each(|((band, updates), kept)| {
            for column in block.clone() {
                let Range { start, end } = grouping.group_of(column as u32);
                if let Some(pattern) = pattern.filter(|_| start as usize == column) {
                    let group = &mut kept[column - first..end as usize - first];
                    for (at, kept) in (column..).zip(&mut *group) {
                        *kept = band.chunks(cols).map(|row| score(row[at], at)).sum();
                    }
                    keep_largest_of_few(group, pattern.n());
                }
                if kept[column - first] == 0.0 {
                    let factors = &factor.values[column * cols..][column..block.end];
                    for (row, updates) in band.chunks_mut(cols).zip(updates.chunks_mut(block.len())) {
                        let update = -row[column] / factors[0];
                        for (weight, factor) in row[column..].iter_mut().zip(factors) {
                            *weight += update * factor;
                        }
                        (row[column], updates[column - first]) = (0.0, update);
                    }
                }
            }
        });
        let later = view(&factor).slice_rows(block.clone()).slice_columns(block.end..cols);
        let rest = view_mut(&mut weights).slice_columns(block.end..cols);
        multiply_tiles(rest, Accumulate::Add, view(&updates), later, Needed::All);
        first = block.end;
    }
    Some(weights)
}
