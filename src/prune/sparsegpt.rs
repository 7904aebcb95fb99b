//! SparseGPT (Frantar and Alistarh, 2023): a sweep over the columns, in which each dropped weight is
//! made up for by the weights to its right.
//!
//! With U the upper Cholesky factor of the inverse of the inputs' Gram matrix, dropping weight j of a row adds
//! `(w[j] / U[j, j])²` to its error, once `w[j] / U[j, j]` times row j of U is taken from the row. The weights with the
//! least such cost go. The sweep works on a block of columns at a time, and updates all later ones in one product.

use std::ops::Range;

use rayon::prelude::*;

use super::Statistics;
use super::algebra::{view, view_mut, zeros};
use super::cholesky::upper_factor_of_inverse;
use super::mask::{Masks, band_scores, keep_largest_of_few};
use crate::matrix::{Accumulate, Dense, Grouping, Needed, multiply_tiles};

/// The columns whose updates of the later ones are gathered into one product. The value is the paper's.
pub(super) const BLOCK: usize = 128;
/// What is added to the Gram matrix's diagonal, as a share of its mean. The value is the paper's.
pub(super) const DAMPING: f32 = 0.01;

/// The pruned weights, or `None` if the damping is too low to factor the inputs' Gram matrix.
pub(super) fn prune(old: &Dense<f32>, statistics: &Statistics, masks: Masks, damping: f32) -> Option<Dense<f32>> {
    let factor = upper_factor_of_inverse(&statistics.normalised_gram(), damping)?;
    let group_length = masks.sparsity.pattern().map_or(1, |pattern| pattern.m());
    let sweep = ColumnSweep { factor, masks, grouping: Grouping { span: masks.span, m: group_length } };
    let mut weights = old.clone();
    let mut first = 0;
    while first < old.cols {
        // A block grows to the end of its last group, so that no group is cut.
        let last = (first + BLOCK).min(old.cols) - 1;
        let end = sweep.grouping.group_of(last as u32).end as usize;
        sweep.prune_block(&mut weights, first..end);
        first = end;
    }
    Some(weights)
}

/// Changes a row's weight in `column` by `change`, and makes up for that in the columns after it, up to `block_end`.
///
/// Returns the multiple of the factor's row that was added, which the columns after the block still need.
#[inline]
pub(super) fn compensate_in_block(
    row: &mut [f32],
    column: usize,
    change: f32,
    factor: &Dense<f32>,
    block_end: usize,
) -> f32 {
    let factor_row = &factor.values[column * factor.cols..][column..block_end];
    let multiple = change / factor_row[0];
    for (weight, entry) in row[column..].iter_mut().zip(factor_row) {
        *weight += multiple * entry;
    }
    multiple
}

/// Makes up for all changes within `block` in the columns after it. `multiples` are from [`compensate_in_block`].
pub(super) fn compensate_after_block(
    weights: &mut Dense<f32>,
    multiples: &Dense<f32>,
    factor: &Dense<f32>,
    block: Range<usize>,
) {
    let later = block.end..weights.cols;
    let factor_rows = view(factor).slice_rows(block).slice_columns(later.clone());
    multiply_tiles(view_mut(weights).slice_columns(later), Accumulate::Add, view(multiples), factor_rows, Needed::All);
}

/// What stays the same throughout the sweep of one layer.
struct ColumnSweep {
    /// The U of this file's head.
    factor: Dense<f32>,
    masks: Masks,
    grouping: Grouping,
}

impl ColumnSweep {
    /// The error that dropping a row's weight in `column` would add.
    fn score(&self, row: &[f32], column: usize) -> f32 {
        let diagonal = self.factor.values[column * (self.factor.cols + 1)];
        (row[column] / diagonal).powi(2)
    }

    fn prune_block(&self, weights: &mut Dense<f32>, block: Range<usize>) {
        let share_rows = self.masks.share_rows.min(weights.rows);
        // A pattern's masks are chosen later, as the sweep reaches each group.
        let mut kept = match self.masks.sparsity.pattern() {
            Some(_) => zeros(weights.rows.div_ceil(share_rows), block.len()),
            None => self.unstructured_mask(weights, &block, share_rows),
        };
        let mut multiples = zeros(weights.rows, block.len());
        let bands = (
            weights.values.par_chunks_mut(share_rows * weights.cols),
            multiples.values.par_chunks_mut(share_rows * block.len()),
            kept.values.par_chunks_mut(block.len()),
        );
        bands.into_par_iter().for_each(|(band, multiples, kept)| self.prune_band(band, multiples, kept, &block));
        compensate_after_block(weights, &multiples, &self.factor, block);
    }

    /// The scores of a block for each band of rows, with zeros for the weights to drop.
    fn unstructured_mask(&self, weights: &Dense<f32>, block: &Range<usize>, share_rows: usize) -> Dense<f32> {
        let mut values = Vec::with_capacity(weights.rows * block.len());
        for row in weights.values.chunks(weights.cols) {
            values.extend(block.clone().map(|column| self.score(row, column)));
        }
        let scores = Dense { rows: weights.rows, cols: block.len(), values };
        let mut kept = band_scores(&scores, share_rows, f32::abs);
        let keep = self.masks.kept_between(kept.rows * block.start, kept.rows * block.end);
        keep_largest_of_few(&mut kept.values, keep);
        kept
    }

    /// Sweeps over one block of the rows that share a mask. `kept` is zero for each of its columns that is dropped.
    fn prune_band(&self, band: &mut [f32], multiples: &mut [f32], kept: &mut [f32], block: &Range<usize>) {
        let cols = self.factor.cols;
        for column in block.clone() {
            let offset = column - block.start;
            let group = self.grouping.group_of(column as u32);
            if let Some(pattern) = self.masks.sparsity.pattern()
                && group.start as usize == column
            {
                let scores = &mut kept[offset..offset + group.len()];
                for (member, score) in (column..).zip(&mut *scores) {
                    *score = band.chunks(cols).map(|row| self.score(row, member)).sum();
                }
                keep_largest_of_few(scores, pattern.n());
            }
            if kept[offset] == 0.0 {
                for (row, multiples) in band.chunks_mut(cols).zip(multiples.chunks_mut(block.len())) {
                    multiples[offset] = compensate_in_block(row, column, -row[column], &self.factor, block.end);
                    row[column] = 0.0;
                }
            }
        }
    }
}
