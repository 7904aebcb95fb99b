//! A step of Adam, from "Adam: A Method for Stochastic Optimization" by Kingma and Ba.
//!
//! The inputs of a filter are mostly positive. So plain Adam moves all its weights the same way at once, which shifts
//! its output far more than the rate suggests. The step of a filter is therefore centred, and its bias does the shifting.
//! See "Gradient Centralization" by Yong and others.

use multiversion::multiversion;

/// Adam's β1, β2 and ε. Muon's momentum is β1 too.
pub(super) const MEAN_DECAY: f32 = 0.9;
const SQUARE_DECAY: f32 = 0.999;
const EPSILON: f32 = 1e-12;
/// Sums are taken in this many chains, which vectorise.
const LANES: usize = 8;

/// The factor of the rate after this many steps, which makes up for means that started at zero.
pub(super) fn correction(steps: i32) -> f32 {
    (1.0 - SQUARE_DECAY.powi(steps)).sqrt() / (1.0 - MEAN_DECAY.powi(steps))
}

/// A filter, or all of any other tensor, with the running means of its derivatives and of their squares.
pub(super) struct AdamRow<'a> {
    pub values: &'a mut [f32],
    pub means: &'a mut [f32],
    pub squares: &'a mut [f32],
    /// Whether zeros stay zero.
    pub is_masked: bool,
}

#[multiversion(targets("x86_64+avx2"))]
pub(super) fn descend(row: AdamRow<'_>, gradient: &[f32], rate: f32, is_centred: bool) {
    let AdamRow { values, means, squares, is_masked } = row;
    let is_fixed = |value: f32| is_masked && value == 0.0;
    for (((&value, mean), square), &derivative) in values.iter().zip(&mut *means).zip(&mut *squares).zip(gradient) {
        let derivative = if is_fixed(value) { 0.0 } else { derivative };
        *mean = MEAN_DECAY * *mean + (1.0 - MEAN_DECAY) * derivative;
        *square = SQUARE_DECAY * *square + (1.0 - SQUARE_DECAY) * derivative * derivative;
    }
    // The size of a weight's derivatives stands for that of its input, by which its step counts in the output.
    let centre = if is_centred { sum(means, |mean| mean) / (sum(squares, f32::sqrt) + EPSILON) } else { 0.0 };
    for ((value, mean), square) in values.iter_mut().zip(&*means).zip(&*squares) {
        let moved = *value - rate * (mean / (square.sqrt() + EPSILON) - centre);
        *value = if is_fixed(*value) { *value } else { moved };
    }
}

#[inline(always)]
fn sum(values: &[f32], term: impl Fn(f32) -> f32) -> f32 {
    let (groups, rest) = values.as_chunks::<LANES>();
    let mut sums = [0.0; LANES];
    for group in groups {
        for (sum, &value) in sums.iter_mut().zip(group) {
            *sum += term(value);
        }
    }
    sums.iter().sum::<f32>() + rest.iter().map(|&value| term(value)).sum::<f32>()
}
