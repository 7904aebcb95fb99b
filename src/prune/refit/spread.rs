//! Gives a refitted layer's outputs the variance that they have in the dense model.
//!
//! Least squares pulls whatever it cannot predict toward the mean. An activation function passes on mostly the values
//! that are far from the mean, so in a network with no norm to undo that, the signal fades from layer to layer. Each
//! row is therefore fitted again, to targets that are stretched about their mean. The bias need not change.

use super::{CONJUGATE_GRADIENT_STEPS, Quadratic};
use crate::matrix::Dense;
use crate::prune::Statistics;
use crate::prune::algebra::{dot, product, view};
use crate::prune::statistics::Spread;

/// A row that has lost more than this much of its spread has little but noise left to stretch.
const MOST_STRETCH: f64 = 2.0;

impl Quadratic {
    /// Stretches the targets of each row, and solves for its kept `weights` again.
    pub(super) fn restore_spread(&mut self, weights: &mut Dense<f32>, statistics: &Statistics, spread: &Spread) {
        let cols = weights.cols;
        let count = statistics.inputs.count as f64;
        let means: Vec<f32> =
            (0..cols).map(|column| statistics.inputs.mean(column) as f32 * self.units[column]).collect();
        let products = product(view(weights), view(&statistics.gram(&self.units)));
        for row in 0..weights.rows {
            let entries = row * cols..(row + 1) * cols;
            let kept = &mut weights.values[entries.clone()];
            let mean_square = f64::from(dot(kept, &products.values[entries.clone()])) / count;
            let variance = mean_square - f64::from(dot(kept, &means)).powi(2);
            let stretch = stretch(spread.targets.variance(row) - variance, spread.results.variance(row));

            // Stretching about zero would move the mean of the targets by this much, which is taken back.
            let shift = f64::from(stretch - 1.0) * spread.targets.mean(row);
            let pull = (shift * count / f64::from(statistics.mean_square())) as f32;
            for (descent, mean) in self.descent.values[entries.clone()].iter_mut().zip(&means) {
                *descent = stretch * *descent - pull * mean;
            }
            for weight in kept.iter_mut().chain(&mut self.old.values[entries]) {
                *weight *= stretch;
            }
        }
        self.solve_kept(weights, CONJUGATE_GRADIENT_STEPS);
    }
}

/// The factor that makes up for a `lost` part of the variance that is `wanted`.
fn stretch(lost: f64, wanted: f64) -> f32 {
    if lost > 0.0 && wanted > 0.0 { (1.0 - lost / wanted).max(MOST_STRETCH.powi(-2)).powf(-0.5) as f32 } else { 1.0 }
}
