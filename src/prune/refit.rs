//! The sparse weights that best give an aim from the inputs seen.
//!
//! For each row this minimises `|y - X w|² + damping |w - w₀|²`, in units that give the quadratic a unit
//! diagonal. ADMM finds the mask: it alternates a ridge solve with the nearest sparse weights, under a
//! growing penalty. Conjugate gradients then solve for the weights that stay.
//!
//! The penalty grows in a few jumps, each with its own inverse. A step is then one product, where an
//! eigendecomposition would serve any penalty but take two.

use multiversion::multiversion;
use rayon::prelude::*;
use rayon::slice::{Chunks, ChunksMut};

use super::Statistics;
use super::algebra::{dot, multiply_into, product, view, zeros};
use super::cholesky::inverse;
use super::mask::Masks;
use crate::matrix::Dense;

/// In units of the diagonal. At 1, the last, independent inputs would keep exactly their largest weights.
const PENALTIES: [f32; 6] = [0.1, 0.158, 0.251, 0.398, 0.631, 1.0];
const STEPS_PER_PENALTY: usize = 8;
/// Overshooting each ridge solve a little saves steps.
const RELAXATION: f32 = 1.2;
const GRADIENT_STEPS: usize = 6;
/// Wider layers keep only two inverses in memory at once.
const WIDEST_FOR_ALL_INVERSES: usize = 4096;

/// As a share of the mean diagonal. The fewer samples there are for each weight, the more a fit must be held back.
pub(super) fn damping(statistics: &Statistics) -> f32 {
    (0.35 * (statistics.squares().len() as f32 / statistics.samples as f32).sqrt()).clamp(0.003, 1.0)
}

/// `½ (w - w₀) H (w - w₀)ᵀ - pull (w - w₀)ᵀ` for each row, where w is the weights over `units`.
struct Quadratic {
    hessian: Dense<f32>,
    old: Dense<f32>,
    pull: Dense<f32>,
    units: Vec<f32>,
}

/// `None` if the damping is too low to factor the inputs' Gram matrix.
pub(super) fn prune(old: &Dense<f32>, statistics: &Statistics, masks: Masks, damping: f32) -> Option<Dense<f32>> {
    let quadratic = Quadratic::new(old, statistics, damping);
    let mut weights = quadratic.find_mask(masks)?;
    quadratic.solve_kept(&mut weights);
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

impl Quadratic {
    fn new(old: &Dense<f32>, statistics: &Statistics, damping: f32) -> Self {
        let mean = statistics.mean_square();
        // Each input is damped by a compromise between its own size and the mean.
        let damped = |square: f32| square + damping * square.max(0.01).sqrt();
        let diagonal = statistics.squares().iter().map(|&square| damped(square as f32 / mean));
        let units: Vec<f32> = diagonal.map(|entry| entry.powf(-0.5)).collect();
        let mut hessian = statistics.gram(&units.iter().map(|unit| unit / mean.sqrt()).collect::<Vec<_>>());
        let mut old = old.clone();
        scale_columns(&mut old, &units.iter().map(|unit| unit.recip()).collect::<Vec<_>>());
        let mut pull = zeros(old.rows, old.cols);
        if let Some(aim) = &statistics.aim {
            pull.values.copy_from_slice(&aim.values);
            scale_columns(&mut pull, &units.iter().map(|unit| unit / mean).collect::<Vec<_>>());
            let reached = product(view(&old), view(&hessian));
            for (pull, reached) in pull.values.iter_mut().zip(reached.values) {
                *pull -= reached;
            }
        }
        for entry in hessian.values.iter_mut().step_by(old.cols + 1) {
            *entry = 1.0;
        }
        Self { hessian, old, pull, units }
    }

    fn find_mask(&self, masks: Masks) -> Option<Dense<f32>> {
        let rows = self.old.rows;
        let cols = self.old.cols;
        let mut sparse = self.old.clone();
        let mut dual = self.old.clone();
        let mut force = zeros(rows, cols);
        let mut change = zeros(rows, cols);
        let mut previous = PENALTIES[0];
        // An inverse takes one thread, so a few are made at once where memory allows.
        for penalties in PENALTIES.chunks(if cols <= WIDEST_FOR_ALL_INVERSES { PENALTIES.len() } else { 2 }) {
            let inverses: Option<Vec<_>> = penalties.par_iter().map(|&shift| inverse(&self.hessian, shift)).collect();
            for (&penalty, inverse) in penalties.iter().zip(inverses?) {
                for _ in 0..STEPS_PER_PENALTY {
                    let jump = std::mem::replace(&mut previous, penalty) / penalty;
                    let rows =
                        (runs_mut(&mut force), runs_mut(&mut dual), runs(&sparse), runs(&self.old), runs(&self.pull));
                    rows.into_par_iter().for_each(|(force, dual, sparse, old, pull)| {
                        exert(force, dual, [sparse, old, pull], penalty, jump);
                    });
                    multiply_into(&mut change, view(&force), view(&inverse));
                    let rows = (runs_mut(&mut sparse), runs_mut(&mut dual), runs(&self.old), runs(&change));
                    rows.into_par_iter().for_each(|(sparse, dual, old, change)| advance(sparse, dual, old, change));
                    masks.apply(&mut sparse, |value| value * value, false);
                }
            }
        }
        Some(sparse)
    }

    /// Conjugate gradients on the non-zeros of each row.
    fn solve_kept(&self, weights: &mut Dense<f32>) {
        let kept = weights.values.clone();
        let cols = weights.cols;
        let mut direction = weights.clone();
        let mut image = zeros(weights.rows, cols);
        for (change, old) in direction.values.iter_mut().zip(&self.old.values) {
            *change -= old;
        }
        let mut residual = product(view(&direction), view(&self.hessian));
        for ((residual, pull), &kept) in residual.values.iter_mut().zip(&self.pull.values).zip(&kept) {
            *residual = if kept == 0.0 { 0.0 } else { pull - *residual };
        }
        direction.values.copy_from_slice(&residual.values);
        for _ in 0..GRADIENT_STEPS {
            multiply_into(&mut image, view(&direction), view(&self.hessian));
            let [weights, residual, direction] =
                [&mut *weights, &mut residual, &mut direction].map(|matrix| matrix.values.par_chunks_mut(cols));
            (weights, residual, direction, image.values.par_chunks(cols), kept.par_chunks(cols))
                .into_par_iter()
                .for_each(|(weights, residual, direction, image, kept)| {
                    descend(weights, residual, direction, image, kept);
                });
        }
    }
}

/// One step of conjugate gradients. `image` is the Hessian times `direction`.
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

/// The entries that one task updates.
const RUN: usize = 1 << 14;

fn runs(matrix: &Dense<f32>) -> Chunks<'_, f32> {
    matrix.values.par_chunks(RUN)
}

fn runs_mut(matrix: &mut Dense<f32>) -> ChunksMut<'_, f32> {
    matrix.values.par_chunks_mut(RUN)
}

/// Leaves in `dual` what the last projection took from it, and sets up the ridge solve.
///
/// The dual is in units of the penalty, which has just changed by 1 / `jump`.
#[multiversion(targets("x86_64+avx2"))]
fn exert(force: &mut [f32], dual: &mut [f32], [sparse, old, pull]: [&[f32]; 3], penalty: f32, jump: f32) {
    let count = force.len();
    let dual = &mut dual[..count];
    let sparse = &sparse[..count];
    let old = &old[..count];
    let pull = &pull[..count];
    for at in 0..count {
        dual[at] = (dual[at] - sparse[at]) * jump;
        force[at] = pull[at] + penalty * (sparse[at] - dual[at] - old[at]);
    }
}

/// Puts the weights that are to be projected in both `sparse` and `dual`.
#[multiversion(targets("x86_64+avx2"))]
fn advance(sparse: &mut [f32], dual: &mut [f32], old: &[f32], change: &[f32]) {
    let count = sparse.len();
    let dual = &mut dual[..count];
    let old = &old[..count];
    let change = &change[..count];
    for at in 0..count {
        dual[at] += RELAXATION * (old[at] + change[at]) + (1.0 - RELAXATION) * sparse[at];
    }
    sparse.copy_from_slice(dual);
}
