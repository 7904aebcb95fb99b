//! The losses that say how far a result is from the dense model's, with their gradients.

use crate::calibrate::batch::BatchFacts;
use crate::graph::Tensor;
use crate::prune::dot;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Loss {
    /// The square of the relative error.
    Squared,
    /// The square of the relative error after each vector's mean is subtracted, since a softmax ignores the mean.
    CentredSquared,
    /// The Kullback-Leibler divergence between the softmaxes. It suits a language model, where most of the scores are
    /// too low to matter.
    Divergence,
}

/// Subtracts the mean from each value. The infinities of a mask do not count toward the mean.
pub(in crate::calibrate) fn centre(values: &mut [f32]) {
    let unmasked = || values.iter().filter(|value| !value.is_infinite());
    let mean = unmasked().sum::<f32>() / unmasked().count().max(1) as f32;
    for value in values.iter_mut() {
        *value -= mean;
    }
}

/// A score that both models mask with an infinity is no error.
fn clear_masked(found: &mut [f32], expected: &mut [f32]) {
    for (found, expected) in found.iter_mut().zip(expected) {
        // With no branch, the loop vectorises.
        let is_masked = expected.is_infinite() & (found == expected);
        *found = if is_masked { 0.0 } else { *found };
        *expected = if is_masked { 0.0 } else { *expected };
    }
}

/// Turns scores into the logarithms of their probabilities.
fn log_softmax(scores: &mut [f32]) {
    let greatest = scores.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    let shift = greatest + scores.iter().map(|score| (score - greatest).exp()).sum::<f32>().ln();
    for score in scores.iter_mut() {
        *score -= shift;
    }
}

impl Loss {
    /// Returns the loss, and `weight` times its gradient with respect to `found`. Padding tokens do not count.
    pub fn with_gradient(self, facts: &BatchFacts, expected: &Tensor, found: &Tensor, weight: f32) -> (f64, Tensor) {
        let mut gradient = Tensor::zeros(found.ty.clone());
        let derivatives = gradient.values_mut::<f32>();
        let mut expected_vector = Vec::new();
        let mut sums = LossSums::default();
        for range in facts.unpadded(found.shape()) {
            let width = if self == Self::Squared { range.len() } else { found.shape().last().copied().unwrap_or(1) };
            for first in range.step_by(width.max(1)) {
                let vector = &mut derivatives[first..][..width];
                vector.copy_from_slice(&found.values()[first..][..width]);
                expected.values()[first..][..width].clone_into(&mut expected_vector);
                match self {
                    Self::Squared => sums.add_squared(vector, &mut expected_vector),
                    Self::CentredSquared => {
                        centre(vector);
                        centre(&mut expected_vector);
                        sums.add_squared(vector, &mut expected_vector);
                    }
                    Self::Divergence => sums.add_divergence(vector, &mut expected_vector),
                }
            }
        }
        let share = if sums.size > 0.0 { 1.0 / sums.size } else { 0.0 };
        // The derivative of a square is twice the difference.
        let factor = weight * share as f32 * if self == Self::Divergence { 1.0 } else { 2.0 };
        for derivative in derivatives {
            *derivative *= factor;
        }
        (sums.loss * share, gradient)
    }
}

/// A loss is `loss / size`. Each method adds one vector, and replaces `found` with its gradient, up to a factor
/// that [`Loss::with_gradient`] applies at the end.
#[derive(Default)]
struct LossSums {
    loss: f64,
    size: f64,
}

impl LossSums {
    fn add_squared(&mut self, found: &mut [f32], expected: &mut [f32]) {
        clear_masked(found, expected);
        for (found, expected) in found.iter_mut().zip(&*expected) {
            *found -= expected;
        }
        self.loss += f64::from(dot(found, found));
        self.size += f64::from(dot(expected, expected));
    }

    fn add_divergence(&mut self, found: &mut [f32], expected: &mut [f32]) {
        log_softmax(found);
        log_softmax(expected);
        clear_masked(found, expected);
        for (found, expected) in found.iter_mut().zip(&*expected) {
            self.loss += f64::from(expected.exp() * (expected - *found));
            *found = found.exp() - expected.exp();
        }
        self.size += 1.0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gradient_is_that_of_the_loss() {
        const NUDGE: f32 = 1e-2;
        let expected = Tensor::from_f32(&[2, 3], &[1.0, -2.0, 0.5, 0.0, 3.0, 1.0]);
        let found = Tensor::from_f32(&[2, 3], &[0.5, -1.0, 1.5, 0.3, 2.0, 1.0]);
        for kind in [Loss::Squared, Loss::CentredSquared, Loss::Divergence] {
            let loss = |found: &Tensor| kind.with_gradient(&BatchFacts::default(), &expected, found, 1.0);
            for (index, derivative) in loss(&found).1.reals().into_iter().enumerate() {
                let [above, below] = [NUDGE, -NUDGE].map(|nudge| {
                    let mut moved = found.clone();
                    moved.values_mut::<f32>()[index] += nudge;
                    loss(&moved).0
                });
                assert!(((above - below) / f64::from(2.0 * NUDGE) - derivative).abs() < 1e-3);
            }
        }
    }
}
