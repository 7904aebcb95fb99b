//! How far a result is from the dense model's, and the slopes of that.

use super::super::batch::Facts;
use crate::graph::Tensor;
use crate::prune::dot;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reading {
    /// The square of the relative error.
    Plain,
    /// The same less the mean of each vector, which a softmax would ignore.
    Centred,
    /// The divergence between the softmaxes. Most of a vocabulary's scores are too low to matter.
    Chances,
}

/// The mean leaves out the infinities of a mask.
fn centre(values: &mut [f32]) {
    let unmasked = || values.iter().filter(|value| !value.is_infinite());
    let mean = unmasked().sum::<f32>() / unmasked().count().max(1) as f32;
    for value in values.iter_mut() {
        *value -= mean;
    }
}

/// A score that both models mask with an infinity is no error.
fn clear_masked(found: &mut [f32], expected: &mut [f32]) {
    for (found, expected) in found.iter_mut().zip(expected) {
        if expected.is_infinite() && found == expected {
            *found = 0.0;
            *expected = 0.0;
        }
    }
}

/// Turns scores into the logarithms of their chances.
fn normalise(scores: &mut [f32]) {
    let greatest = scores.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    let shift = greatest + scores.iter().map(|score| (score - greatest).exp()).sum::<f32>().ln();
    for score in scores.iter_mut() {
        *score -= shift;
    }
}

impl Reading {
    /// The loss without the padding, and its slopes times `weight`.
    pub fn loss(self, facts: &Facts, expected: &Tensor, found: &Tensor, weight: f32) -> (f64, Tensor) {
        let mut slopes = Tensor::zeros(found.ty.clone());
        let all = slopes.values_mut::<f32>();
        let mut right = Vec::new();
        let mut loss = 0.0;
        let mut size = 0.0;
        for run in facts.unpadded(found.shape()) {
            let width = if self == Self::Plain { run.len() } else { found.shape().last().copied().unwrap_or(1) };
            for first in run.step_by(width.max(1)) {
                let own = &mut all[first..][..width];
                own.copy_from_slice(&found.values()[first..][..width]);
                expected.values()[first..][..width].clone_into(&mut right);
                if self == Self::Chances {
                    [own, &mut right].into_iter().for_each(normalise);
                    clear_masked(&mut all[first..][..width], &mut right);
                    for (own, right) in all[first..].iter_mut().zip(&right) {
                        loss += f64::from(right.exp() * (right - *own));
                        *own = own.exp() - right.exp();
                    }
                    size += 1.0;
                    continue;
                }
                if self == Self::Centred {
                    [&mut *own, &mut right].into_iter().for_each(centre);
                }
                clear_masked(own, &mut right);
                for (own, right) in own.iter_mut().zip(&right) {
                    *own -= right;
                }
                loss += f64::from(dot(own, own));
                size += f64::from(dot(&right, &right));
            }
        }
        let share = if size > 0.0 { 1.0 / size } else { 0.0 };
        let factor = weight * share as f32 * if self == Self::Chances { 1.0 } else { 2.0 };
        for slope in all.iter_mut() {
            *slope *= factor;
        }
        (loss * share, slopes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slopes_are_those_of_the_loss() {
        const NUDGE: f32 = 1e-2;
        let expected = Tensor::from_f32(&[2, 3], &[1.0, -2.0, 0.5, 0.0, 3.0, 1.0]);
        let found = Tensor::from_f32(&[2, 3], &[0.5, -1.0, 1.5, 0.3, 2.0, 1.0]);
        for reading in [Reading::Plain, Reading::Centred, Reading::Chances] {
            let loss = |found: &Tensor| reading.loss(&Facts::default(), &expected, found, 1.0);
            for (at, slope) in loss(&found).1.reals().into_iter().enumerate() {
                let [above, below] = [NUDGE, -NUDGE].map(|nudge| {
                    let mut moved = found.clone();
                    moved.values_mut::<f32>()[at] += nudge;
                    loss(&moved).0
                });
                assert!(((above - below) / f64::from(2.0 * NUDGE) - slope).abs() < 1e-3);
            }
        }
    }
}
