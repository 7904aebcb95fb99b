//! Rounds weights to 8 bits with a scale for each row, so that the errors make up for each other.
//!
//! It is the sweep of "GPTQ: Accurate Post-Training Quantization for Generative Pre-trained Transformers" by Frantar,
//! Ashkboos, Hoefler and Alistarh. Here a zero stays zero, and a row's largest weight stays on its *top level*.
//! So the scales can be read off the weights again. A *level* is the whole number that stands for a weight.

use rayon::prelude::*;

use super::Statistics;
use super::algebra::{dot, product, view, zeros};
use super::cholesky::upper_factor_of_inverse;
use super::sparsegpt::{BLOCK, DAMPING, compensate_after_block, compensate_in_block};
use crate::error::Result;
use crate::matrix::{Dense, Dtype, IndexMap, Layer, Matrix, gather_strided};

/// The highest level that a signed byte holds on both sides of zero.
const LAST_LEVEL: f32 = i8::MAX as f32;

/// How far from a level, in steps, a weight that was rounded to it may lie.
const ON_LEVEL: f32 = 1e-3;

/// The step between the levels of weights whose largest magnitude is on this level.
pub(crate) fn scale_for(largest: f32, top_level: f32) -> f32 {
    (largest / top_level).max(f32::MIN_POSITIVE)
}

/// The level to give a row's largest magnitude.
///
/// Without VNNI, x86 adds the products of two neighbouring weights in 16 bits, and ONNX Runtime lets that saturate.
/// So the top level is as high as leaves the sum of each such pair within a byte.
fn top_level_for(row: &[f32]) -> f32 {
    let largest = largest(row);
    let pair_sums = row.chunks(2).map(|pair| pair.iter().sum::<f32>().abs());
    let widest = pair_sums.fold(largest, |widest, sum| sum.max(widest));
    if widest > 0.0 { (LAST_LEVEL * (largest / widest)).floor() } else { LAST_LEVEL }
}

/// The top level that a row was rounded with, or the last level if it was not rounded.
pub(crate) fn top_level_of(row: &[f32]) -> f32 {
    let largest = largest(row);
    let explains_row = |top_level: &f32| {
        let scale = scale_for(largest, *top_level);
        row.iter().all(|&weight| (weight / scale - level_of(weight, scale)).abs() <= ON_LEVEL)
    };
    // A pair is at most twice the largest weight, so no top level is below half of the last.
    (i8::MAX / 2..i8::MAX).map(f32::from).find(explains_row).unwrap_or(LAST_LEVEL)
}

/// The level that is nearest to `weight`.
pub(crate) fn level_of(weight: f32, scale: f32) -> f32 {
    (weight / scale).round_ties_even().clamp(-LAST_LEVEL, LAST_LEVEL)
}

/// The largest magnitude in `row`.
pub(crate) fn largest(row: &[f32]) -> f32 {
    row.iter().fold(0.0, |largest, weight| weight.abs().max(largest))
}

/// The weights as a build of this type holds them. A row is an output, or under a map a part of one.
pub(crate) fn as_stored(mut layer: Layer<Dense<f32>>, dtype: Dtype) -> Result<Dense<f32>> {
    layer.info.alpha = 1.0;
    let rounded = layer.map(Matrix::F32).rounded(dtype)?;
    let mut dense: Dense<f32> = rounded.matrix.to_dense();
    let Some(scales) = rounded.scales() else { return Ok(dense) };
    for (row, values) in (0..).zip(dense.values.chunks_mut(dense.cols.max(1))) {
        let output = IndexMap::apply(rounded.row_map.as_ref(), row);
        let scale = scales.get(output as usize).unwrap_or(&1.0);
        for value in values {
            *value *= scale;
        }
    }
    Ok(dense)
}

/// The weights on 8-bit levels. They read the inputs of `statistics` times `factors`, one for each column.
pub(crate) fn round_to_bytes(old: &Dense<f32>, statistics: &Statistics, factors: &[f32]) -> Dense<f32> {
    let scales: Vec<RowScale> = old.values.chunks(old.cols).map(|row| RowScale::of(row, top_level_for(row))).collect();
    if statistics.is_blank() {
        return round_to_nearest(old, &scales);
    }
    let squares =
        statistics.squares().iter().zip(factors).map(|(squares, &factor)| squares * f64::from(factor).powi(2));
    let normaliser = (squares.sum::<f64>() / factors.len() as f64).powf(-0.5) as f32;
    let factors: Vec<f32> = factors.iter().map(|factor| factor * normaliser).collect();
    round_for_inputs(old, &scales, &statistics.gram(&factors))
}

/// The filters of a depthwise layer, one to a row, on 8-bit levels.
///
/// A filter reads neighbouring pixels of one channel, which are much alike. So its errors are made to add up to little.
pub(crate) fn round_filters_to_bytes(old: &Dense<f32>) -> Dense<f32> {
    const CORRELATION: f32 = 0.9;
    let scales: Vec<RowScale> = old.values.chunks(old.cols).map(|row| RowScale::of(row, LAST_LEVEL)).collect();
    let gram = gather_strided(old.cols, old.cols, |row, column| if row == column { 1.0 } else { CORRELATION });
    round_for_inputs(old, &scales, &gram)
}

/// Moves each row of an embedding table to its nearest 8-bit levels.
pub(crate) fn round_table_to_bytes(table: &mut [f32], width: usize) {
    for row in table.chunks_mut(width) {
        RowScale::of(row, LAST_LEVEL).round(row);
    }
}

/// Gives each row the better of the sweep and of its nearest levels, for inputs whose Gram matrix is `gram`.
fn round_for_inputs(old: &Dense<f32>, scales: &[RowScale], gram: &Dense<f32>) -> Dense<f32> {
    let mut rounded = round_to_nearest(old, scales);
    let Some(factor) = upper_factor_of_inverse(gram, DAMPING) else { return rounded };
    let swept = round_by_sweep(old, scales, &factor);
    let swept_errors = output_errors(&swept, old, gram);
    let nearest_errors = output_errors(&rounded, old, gram);
    for row in 0..old.rows {
        if swept_errors[row] < nearest_errors[row] {
            let entries = row * old.cols..(row + 1) * old.cols;
            rounded.values[entries.clone()].copy_from_slice(&swept.values[entries]);
        }
    }
    rounded
}

fn round_to_nearest(old: &Dense<f32>, scales: &[RowScale]) -> Dense<f32> {
    let mut rounded = old.clone();
    for (row, scale) in rounded.values.chunks_mut(old.cols).zip(scales) {
        scale.round(row);
    }
    rounded
}

/// For each row, the squared error that rounding adds to its output on the inputs whose Gram matrix is `gram`.
fn output_errors(rounded: &Dense<f32>, old: &Dense<f32>, gram: &Dense<f32>) -> Vec<f32> {
    let values = rounded.values.iter().zip(&old.values).map(|(rounded, old)| rounded - old).collect();
    let change = Dense { values, ..*old };
    let weighted = product(view(&change), view(gram));
    let rows = change.values.chunks(old.cols).zip(weighted.values.chunks(old.cols));
    rows.map(|(change, weighted)| dot(change, weighted)).collect()
}

/// The largest magnitude of a row, and the step between its levels.
struct RowScale {
    largest: f32,
    scale: f32,
}

impl RowScale {
    fn of(row: &[f32], top_level: f32) -> Self {
        let largest = largest(row);
        Self { largest, scale: scale_for(largest, top_level) }
    }

    fn round(&self, row: &mut [f32]) {
        for weight in row {
            *weight = self.scale * level_of(*weight, self.scale);
        }
    }
}

/// Rounds the columns from the left, and makes up for each error in the columns to its right, as SparseGPT does.
fn round_by_sweep(old: &Dense<f32>, scales: &[RowScale], factor: &Dense<f32>) -> Dense<f32> {
    let cols = old.cols;
    let mut weights = old.clone();
    for first in (0..cols).step_by(BLOCK) {
        let block = first..cols.min(first + BLOCK);
        let mut multiples = zeros(old.rows, block.len());
        let rows = (
            weights.values.par_chunks_mut(cols),
            multiples.values.par_chunks_mut(block.len()),
            old.values.par_chunks(cols),
            scales,
        );
        rows.into_par_iter().for_each(|(row, multiples, old, &RowScale { largest, scale })| {
            for column in block.clone() {
                let is_fixed = old[column] == 0.0 || old[column].abs() == largest;
                let wanted = if is_fixed { old[column] } else { row[column].clamp(-largest, largest) };
                let rounded = scale * level_of(wanted, scale);
                multiples[column - first] = compensate_in_block(row, column, rounded - row[column], factor, block.end);
                row[column] = rounded;
            }
        });
        compensate_after_block(&mut weights, &multiples, factor, block);
    }
    weights
}
