//! Rounds weights to 8 bits with a scale for each row, so that the errors make up for each other.
//!
//! It is the sweep of "GPTQ: Accurate Post-Training Quantization for Generative Pre-trained Transformers" by Frantar,
//! Ashkboos, Hoefler and Alistarh. Here a zero stays zero, and a row's largest weight stays on its *top level*.
//! So the scales can be read off the weights again.

use rayon::prelude::*;

use super::Statistics;
use super::algebra::{dot, product, view, view_mut, zeros};
use super::cholesky::upper_factor_of_inverse;
use super::sparsegpt::{BLOCK, DAMPING};
use crate::error::Result;
use crate::matrix::{Accumulate, Dense, Dtype, IndexMap, Layer, Matrix, Needed, multiply_tiles};

const LAST_LEVEL: f32 = i8::MAX as f32;

/// How far from a level, in steps, a weight that was rounded to it may lie.
const ON_LEVEL: f32 = 1e-3;

/// The step between the levels of weights whose largest magnitude is on this level.
pub(crate) fn scale_for(largest: f32, top_level: f32) -> f32 {
    (largest / top_level).max(f32::MIN_POSITIVE)
}

/// Without VNNI, x86 adds the products of two neighbouring weights in 16 bits, and ONNX Runtime lets that saturate.
/// So the top level is as high as leaves the sum of each such pair within a byte.
fn top_level_for(row: &[f32]) -> f32 {
    let widest = row.chunks(2).fold(largest(row), |widest, pair| pair.iter().sum::<f32>().abs().max(widest));
    if widest > 0.0 { (LAST_LEVEL * (largest(row) / widest)).floor() } else { LAST_LEVEL }
}

/// The top level that a row was rounded with, or the last level if it was not rounded.
pub(crate) fn top_level_of(row: &[f32]) -> f32 {
    let size = largest(row);
    let holds = |top_level: &f32| {
        let scale = scale_for(size, *top_level);
        row.iter().all(|&weight| (weight / scale - level_of(weight, scale)).abs() <= ON_LEVEL)
    };
    (i8::MAX / 2..i8::MAX).map(f32::from).find(holds).unwrap_or(LAST_LEVEL)
}

pub(crate) fn level_of(weight: f32, scale: f32) -> f32 {
    (weight / scale).round_ties_even().clamp(-LAST_LEVEL, LAST_LEVEL)
}

pub(crate) fn largest(row: &[f32]) -> f32 {
    row.iter().fold(0.0, |largest, weight| weight.abs().max(largest))
}

/// The weights as a build of this type holds them. A row is an output, or under a map a part of one.
pub(crate) fn as_stored(mut layer: Layer<Dense<f32>>, dtype: Dtype) -> Result<Dense<f32>> {
    layer.info.alpha = 1.0;
    let rounded = layer.map(Matrix::F32).rounded(dtype)?;
    let mut dense: Dense<f32> = rounded.matrix.to_dense();
    for (row, values) in (0..).zip(dense.values.chunks_mut(dense.cols.max(1))) {
        let scale =
            rounded.scales().and_then(|scales| scales.get(IndexMap::apply(rounded.row_map.as_ref(), row) as usize));
        for value in values.iter_mut() {
            *value *= scale.unwrap_or(&1.0);
        }
    }
    Ok(dense)
}

/// Each row gets the better of the sweep and its nearest levels.
pub(crate) fn round_to_bytes(old: &Dense<f32>, statistics: &Statistics) -> Dense<f32> {
    let cols = old.cols;
    let mut nearest = old.clone();
    for row in nearest.values.chunks_mut(cols) {
        let scale = scale_for(largest(row), top_level_for(row));
        for weight in row.iter_mut() {
            *weight = scale * level_of(*weight, scale);
        }
    }
    if statistics.is_blank() {
        return nearest;
    }
    let gram = statistics.gram(&vec![statistics.mean_square().powf(-0.5); cols]);
    let Some(factor) = upper_factor_of_inverse(&gram, DAMPING) else { return nearest };
    let swept = sweep(old, &factor);
    let errors = |rounded: &Dense<f32>| -> Vec<f32> {
        let change = Dense { values: rounded.values.iter().zip(&old.values).map(|(a, b)| a - b).collect(), ..*old };
        let image = product(view(&change), view(&gram));
        change.values.chunks(cols).zip(image.values.chunks(cols)).map(|(a, b)| dot(a, b)).collect()
    };
    let gains = errors(&swept).into_iter().zip(errors(&nearest)).map(|(swept, nearest)| swept < nearest);
    for ((row, swept), _) in
        nearest.values.chunks_mut(cols).zip(swept.values.chunks(cols)).zip(gains).filter(|own| own.1)
    {
        row.copy_from_slice(swept);
    }
    nearest
}

fn sweep(old: &Dense<f32>, factor: &Dense<f32>) -> Dense<f32> {
    let rows = old.rows;
    let cols = old.cols;
    let mut weights = old.clone();
    let sizes: Vec<[f32; 2]> = old.values.chunks(cols).map(|row| [largest(row), top_level_for(row)]).collect();
    for first in (0..cols).step_by(BLOCK) {
        let block = first..cols.min(first + BLOCK);
        let mut updates = zeros(rows, block.len());
        let each = (
            weights.values.par_chunks_mut(cols),
            updates.values.par_chunks_mut(block.len()),
            old.values.par_chunks(cols),
            &sizes,
        );
        each.into_par_iter().for_each(|(row, updates, old, &[size, top_level])| {
            let scale = scale_for(size, top_level);
            for column in block.clone() {
                let is_fixed = old[column] == 0.0 || old[column].abs() == size;
                let wanted = if is_fixed { old[column] } else { row[column].clamp(-size, size) };
                let rounded = scale * level_of(wanted, scale);
                let factors = &factor.values[column * cols..][column..block.end];
                let update = (rounded - row[column]) / factors[0];
                for (weight, factor) in row[column..].iter_mut().zip(factors) {
                    *weight += update * factor;
                }
                (row[column], updates[column - first]) = (rounded, update);
            }
        });
        let later = view(factor).slice_rows(block.clone()).slice_columns(block.end..cols);
        let rest = view_mut(&mut weights).slice_columns(block.end..cols);
        multiply_tiles(rest, Accumulate::Add, view(&updates), later, Needed::All);
    }
    weights
}
