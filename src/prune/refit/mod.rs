//! Refit: finds the sparse weights that best give the wanted outputs y from the calibration inputs X.
//!
//! For each row this minimises `|y - X w|² + damping (w - w₀) P (w - w₀)ᵀ`, where P is the [`Prior`], in units that
//! give the quadratic a unit diagonal. ADMM finds the mask: it alternates a ridge solve with the nearest sparse weights, under a
//! growing penalty. Conjugate gradients then solve for the weights that stay.
//!
//! The penalty grows in a few jumps, each with its own inverse. A step is then one product, where an
//! eigendecomposition would serve any penalty but take two.

mod damping;
mod prior;
mod spread;

use multiversion::multiversion;
use rayon::prelude::*;
use rayon::slice::{Chunks, ChunksMut};

use super::Statistics;
use super::algebra::{dot, multiply_into, product, view, zeros};
use super::cholesky::inverse;
use super::mask::{Masks, Ranking};
use crate::matrix::Dense;
use crate::parallel;
pub(super) use damping::damping;
use prior::Prior;

/// ADMM's penalties, in units of the diagonal. At the last, independent inputs would keep exactly their largest weights.
const PENALTIES: [f32; 6] = [0.1, 0.158, 0.251, 0.398, 0.631, 1.0];
const STEPS_PER_PENALTY: usize = 8;
/// Overshooting each ridge solve by this factor saves steps.
const RELAXATION: f32 = 1.2;
const CONJUGATE_GRADIENT_STEPS: usize = 6;
/// A layer with more inputs than this keeps only [`INVERSES_WHEN_WIDE`] inverses in memory at once.
const WIDEST_FOR_ALL_INVERSES: usize = 4096;
const INVERSES_WHEN_WIDE: usize = 2;
/// The entries that one task updates.
const ENTRIES_PER_TASK: usize = 1 << 14;

/// What is minimised for each row: `½ (w - w₀) H (w - w₀)ᵀ - g (w - w₀)ᵀ`, where w is the weights over `units`.
struct Quadratic {
    /// H, which all rows share. Its diagonal is 1.
    hessian: Dense<f32>,
    /// w₀, the weights before pruning.
    old: Dense<f32>,
    /// g, the negative gradient at w₀. It is zero if the old weights give the wanted outputs.
    descent: Dense<f32>,
    /// The unit of each column's weights.
    units: Vec<f32>,
}

/// The pruned weights, or `None` if the damping is too low to factor the inputs' Gram matrix.
pub(super) fn prune(old: &Dense<f32>, statistics: &Statistics, masks: Masks, damping: f32) -> Option<Dense<f32>> {
    let mut prior = Prior::new(old, statistics, masks.span);
    if statistics.spread.is_some() {
        prior.favour_smooth_inputs();
    }
    let mut quadratic = Quadratic::new(old, statistics.aim.as_ref(), statistics, &prior, damping);
    let mut weights = quadratic.find_mask(masks, statistics.influences.as_deref())?;
    quadratic.solve_kept(&mut weights, CONJUGATE_GRADIENT_STEPS);
    if let Some(spread) = &statistics.spread {
        quadratic.restore_spread(&mut weights, statistics, spread);
    }
    scale_columns(&mut weights, &quadratic.units);
    Some(weights)
}

fn scale_columns(matrix: &mut Dense<f32>, factors: &[f32]) {
    for row in matrix.values.chunks_mut(factors.len()) {
        for (value, factor) in row.iter_mut().zip(factors) {
            *value *= factor;
        }
    }
}

fn scale_rows(matrix: &mut Dense<f32>, factors: &[f32]) {
    for (row, factor) in matrix.values.chunks_mut(matrix.cols).zip(factors) {
        for value in row {
            *value *= factor;
        }
    }
}

impl Quadratic {
    /// `old` and `aim` may have only some of the layer's rows.
    fn new(old: &Dense<f32>, aim: Option<&Dense<f32>>, statistics: &Statistics, prior: &Prior, damping: f32) -> Self {
        let mean = statistics.mean_square();
        let damped = |(column, &square): (usize, &f64)| square as f32 / mean + damping * prior.diagonal(column);
        let diagonal = statistics.squares().iter().enumerate().map(damped);
        let units: Vec<f32> = diagonal.map(|entry| entry.powf(-0.5)).collect();

        let gram_factors: Vec<f32> = units.iter().map(|unit| unit / mean.sqrt()).collect();
        let mut hessian = statistics.gram(&gram_factors);
        let per_unit: Vec<f32> = units.iter().map(|unit| unit.recip()).collect();
        let mut old = old.clone();
        scale_columns(&mut old, &per_unit);

        let mut descent = zeros(old.rows, old.cols);
        if let Some(aim) = aim {
            let aim_factors: Vec<f32> = units.iter().map(|unit| unit / mean).collect();
            descent.values.copy_from_slice(&aim.values);
            scale_columns(&mut descent, &aim_factors);
            let reached = product(view(&old), view(&hessian));
            for (descent, reached) in descent.values.iter_mut().zip(reached.values) {
                *descent -= reached;
            }
        }
        prior.add_to(&mut hessian, damping, &units);
        // The units are those in which the damped diagonal is 1, whatever rounding has made of it.
        for entry in hessian.values.iter_mut().step_by(old.cols + 1) {
            *entry = 1.0;
        }
        Self { hessian, old, descent, units }
    }

    /// Returns sparse weights whose mask is final, or `None` if the Hessian cannot be inverted.
    ///
    /// The rows compete for the weights that stay, and the error of each counts by its influence.
    fn find_mask(&mut self, masks: Masks, influences: Option<&[f32]>) -> Option<Dense<f32>> {
        let Some(influences) = influences else { return self.run_admm(masks) };
        let factors: Vec<f32> = influences.iter().map(|influence| influence.sqrt()).collect();
        let inverses: Vec<f32> = factors.iter().map(|factor| factor.recip()).collect();
        for matrix in [&mut self.old, &mut self.descent] {
            scale_rows(matrix, &factors);
        }
        let mut weights = self.run_admm(masks)?;
        for matrix in [&mut self.old, &mut self.descent, &mut weights] {
            scale_rows(matrix, &inverses);
        }
        Some(weights)
    }

    fn run_admm(&self, masks: Masks) -> Option<Dense<f32>> {
        let Dense { rows, cols, .. } = self.old;
        let mut admm = Admm {
            sparse: self.old.clone(),
            dual: self.old.clone(),
            right_side: zeros(rows, cols),
            change: zeros(rows, cols),
            penalty: PENALTIES[0],
        };
        // Much of an inverse runs on one thread, so a few are made at once where memory allows.
        let at_once = if cols <= WIDEST_FOR_ALL_INVERSES { PENALTIES.len() } else { INVERSES_WHEN_WIDE };
        for penalties in PENALTIES.chunks(at_once) {
            let inverses: Option<Vec<_>> =
                parallel::map(penalties.iter(), |&shift| inverse(&self.hessian, shift)).into_iter().collect();
            for (&penalty, inverse) in penalties.iter().zip(inverses?) {
                for _ in 0..STEPS_PER_PENALTY {
                    admm.step(self, penalty, &inverse, masks);
                }
            }
        }
        Some(admm.sparse)
    }

    /// Improves the non-zeros of each row by conjugate gradients.
    fn solve_kept(&self, weights: &mut Dense<f32>, steps: usize) {
        let kept = weights.values.clone();
        let cols = weights.cols;
        let mut change = weights.clone();
        for (change, old) in change.values.iter_mut().zip(&self.old.values) {
            *change -= old;
        }
        let mut residual = product(view(&change), view(&self.hessian));
        for ((residual, descent), &kept) in residual.values.iter_mut().zip(&self.descent.values).zip(&kept) {
            *residual = if kept == 0.0 { 0.0 } else { descent - *residual };
        }
        let mut direction = change;
        direction.values.copy_from_slice(&residual.values);
        let mut image = zeros(weights.rows, cols);
        for _ in 0..steps {
            multiply_into(&mut image, view(&direction), view(&self.hessian));
            let rows = (
                weights.values.par_chunks_mut(cols),
                residual.values.par_chunks_mut(cols),
                direction.values.par_chunks_mut(cols),
                image.values.par_chunks(cols),
                kept.par_chunks(cols),
            );
            rows.into_par_iter().for_each(|(weights, residual, direction, image, kept)| {
                descend(weights, residual, direction, image, kept);
            });
        }
    }
}

/// The state of ADMM between two steps.
struct Admm {
    /// The weights after the last projection onto the masks.
    sparse: Dense<f32>,
    /// The weights before that projection. Within a step it is the dual variable, in units of the penalty.
    dual: Dense<f32>,
    /// Room for the right-hand side of the ridge solve.
    right_side: Dense<f32>,
    /// Room for the result of the ridge solve, as a change of the old weights.
    change: Dense<f32>,
    /// The penalty of the last step.
    penalty: f32,
}

impl Admm {
    /// One ridge solve and one projection. `inverse` is that of the Hessian with `penalty` added to its diagonal.
    fn step(&mut self, quadratic: &Quadratic, penalty: f32, inverse: &Dense<f32>, masks: Masks) {
        let dual_scale = self.penalty / penalty;
        self.penalty = penalty;
        let tasks = (
            parts_mut(&mut self.right_side),
            parts_mut(&mut self.dual),
            parts(&self.sparse),
            parts(&quadratic.old),
            parts(&quadratic.descent),
        );
        tasks.into_par_iter().for_each(|(right_side, dual, sparse, old, descent)| {
            prepare_solve(right_side, dual, sparse, old, descent, penalty, dual_scale);
        });

        multiply_into(&mut self.change, view(&self.right_side), view(inverse));

        let tasks =
            (parts_mut(&mut self.sparse), parts_mut(&mut self.dual), parts(&quadratic.old), parts(&self.change));
        tasks.into_par_iter().for_each(|(sparse, dual, old, change)| prepare_projection(sparse, dual, old, change));
        masks.apply(&mut self.sparse, |value| value * value, Ranking::WholeLayer);
    }
}

/// One step of conjugate gradients for one row. `image` is the Hessian times `direction`, and `kept` is the mask.
#[multiversion(targets("x86_64+avx2"))]
fn descend(weights: &mut [f32], residual: &mut [f32], direction: &mut [f32], image: &[f32], kept: &[f32]) {
    let before = dot(residual, residual);
    let curvature = dot(direction, image);
    if before.is_normal() && curvature.is_normal() && curvature > 0.0 {
        let length = before / curvature;
        for (weight, direction) in weights.iter_mut().zip(&*direction) {
            *weight += length * direction;
        }
        for ((residual, &image), &kept) in residual.iter_mut().zip(image).zip(kept) {
            *residual -= if kept == 0.0 { 0.0 } else { length * image };
        }
        let carried = dot(residual, residual) / before;
        for (direction, residual) in direction.iter_mut().zip(&*residual) {
            *direction = residual + carried * *direction;
        }
    }
}

/// A matrix in parts for parallel tasks.
fn parts(matrix: &Dense<f32>) -> Chunks<'_, f32> {
    matrix.values.par_chunks(ENTRIES_PER_TASK)
}

fn parts_mut(matrix: &mut Dense<f32>) -> ChunksMut<'_, f32> {
    matrix.values.par_chunks_mut(ENTRIES_PER_TASK)
}

/// Leaves in `dual` what the last projection took from it, and sets up the ridge solve.
///
/// The dual is in units of the penalty, so `dual_scale` is the last penalty over this one.
#[multiversion(targets("x86_64+avx2"))]
fn prepare_solve(
    right_side: &mut [f32],
    dual: &mut [f32],
    sparse: &[f32],
    old: &[f32],
    descent: &[f32],
    penalty: f32,
    dual_scale: f32,
) {
    // Slices of one known length need no bounds checks in the loop.
    let count = right_side.len();
    let dual = &mut dual[..count];
    let sparse = &sparse[..count];
    let old = &old[..count];
    let descent = &descent[..count];
    for index in 0..count {
        dual[index] = (dual[index] - sparse[index]) * dual_scale;
        right_side[index] = descent[index] + penalty * (sparse[index] - dual[index] - old[index]);
    }
}

/// Puts the weights that are to be projected in both `sparse` and `dual`.
#[multiversion(targets("x86_64+avx2"))]
fn prepare_projection(sparse: &mut [f32], dual: &mut [f32], old: &[f32], change: &[f32]) {
    let count = sparse.len();
    let dual = &mut dual[..count];
    let old = &old[..count];
    let change = &change[..count];
    for index in 0..count {
        dual[index] += RELAXATION * (old[index] + change[index]) + (1.0 - RELAXATION) * sparse[index];
    }
    sparse.copy_from_slice(dual);
}
