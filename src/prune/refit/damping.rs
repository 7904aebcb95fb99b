//! Chooses how strongly a refit holds the weights to the original ones.
//!
//! How far samples can be trusted depends on more than their number: the vectors of one image say much the same. So
//! where some samples are marked for validation, a few rows are fitted to the others, and judged on those.

use super::{Prior, Quadratic, scale_columns};
use crate::matrix::{Dense, gather_strided};
use crate::prune::Statistics;
use crate::prune::algebra::{dot, product, view};
use crate::prune::mask::{Masks, Ranking};

/// The damping with as many samples as inputs, and its bounds. All are tuned.
const BASE_DAMPING: f32 = 0.35;
const LEAST_DAMPING: f32 = 0.003;
const MOST_DAMPING: f32 = 1.0;
/// The most damping that validation may choose.
const MOST_VALIDATED_DAMPING: f32 = 10.0;
/// Each damping that is tried is this many times the last, or so many times less.
const STEP: f32 = 3.0;
/// How many rows are fitted for each trial, and by how many steps of conjugate gradients.
const TRIAL_ROWS: usize = 32;
const TRIAL_STEPS: usize = 12;

/// The damping, as a share of the Gram matrix's mean diagonal.
pub(in crate::prune) fn damping(old: &Dense<f32>, statistics: &Statistics, masks: Masks) -> f32 {
    // The fewer samples there are for each weight, the more a fit must be held back.
    let inputs_per_sample = old.cols as f32 / statistics.inputs.count as f32;
    let usual = (BASE_DAMPING * inputs_per_sample.sqrt()).clamp(LEAST_DAMPING, MOST_DAMPING);
    let Some(trial) = Trial::new(old, statistics, masks) else { return usual };

    let mut best = usual;
    let mut least_error = trial.error(usual);
    for step in [STEP, STEP.recip()] {
        while (LEAST_DAMPING..=MOST_VALIDATED_DAMPING).contains(&(best * step)) {
            let error = trial.error(best * step);
            if error.is_nan() || error >= least_error {
                break;
            }
            least_error = error;
            best *= step;
        }
        if best > usual {
            break;
        }
    }
    // The final fit has more samples than the trials, against which the prior counts for less.
    best * trial.fitted.inputs.count as f32 / statistics.inputs.count as f32
}

/// A few rows of the layer, with the samples divided for fitting and judging them.
struct Trial {
    masks: Masks,
    prior: Prior,
    old: Dense<f32>,
    fitted: Statistics,
    fitted_aim: Dense<f32>,
    validation_gram: Dense<f32>,
    validation_aim: Dense<f32>,
}

impl Trial {
    fn new(old: &Dense<f32>, statistics: &Statistics, masks: Masks) -> Option<Self> {
        let validation = statistics.validation.as_deref()?;
        let fitted = statistics.without(validation);
        if fitted.is_blank() || validation.is_blank() {
            return None;
        }
        let rows = old.rows.min(TRIAL_ROWS);
        let some_rows = |all: &Dense<f32>| {
            gather_strided(rows, all.cols, |row, column| all.values[row * all.rows / rows * all.cols + column])
        };
        Some(Self {
            masks,
            prior: Prior::new(old, statistics, masks.span),
            old: some_rows(old),
            fitted_aim: some_rows(fitted.aim.as_ref()?),
            fitted,
            validation_gram: validation.gram(&vec![1.0; old.cols]),
            validation_aim: some_rows(validation.aim.as_ref()?),
        })
    }

    /// The squared error on the validation samples of a quick fit with this damping, less a constant.
    fn error(&self, damping: f32) -> f64 {
        let quadratic = Quadratic::new(&self.old, Some(&self.fitted_aim), &self.fitted, &self.prior, damping);
        let mut weights = quadratic.old.clone();
        self.masks.apply(&mut weights, |value| value * value, Ranking::WholeLayer);
        quadratic.solve_kept(&mut weights, TRIAL_STEPS);
        scale_columns(&mut weights, &quadratic.units);

        // Working with the change of the weights keeps the large part that all trials share out of the sums.
        let mut change = weights.clone();
        for ((change, sum), old) in change.values.iter_mut().zip(&mut weights.values).zip(&self.old.values) {
            *change -= old;
            *sum += old;
        }
        let mut slope = product(view(&weights), view(&self.validation_gram));
        for (slope, aim) in slope.values.iter_mut().zip(&self.validation_aim.values) {
            *slope -= 2.0 * aim;
        }
        f64::from(dot(&change.values, &slope.values))
    }
}
