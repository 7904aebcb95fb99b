//! `--keep-macs` and `--max-drop`: each layer's share of zeros, from its sensitivity and its work.
//!
//! Each layer is pruned alone to a few shares, and a curve is laid through its errors. The squares of the layers'
//! errors are assumed to add up. Zeros then go, a little at a time, to the layer where they add the least error for the
//! *work* that they save. Work is counted in multiply-adds for one sample.

use super::budget::{Ranking, search_patterns};
use super::calibrator::{Calibrator, PruningRun};
use super::drop::AccuracyDrop;
use super::sensitivity::{LEAST_SQUARED_ERROR, Sensitivity};
use crate::error::{Error, Result};
use crate::prune::{Recipe, Sparsity};

/// The shares of zeros at which each layer's error is measured.
const PROBED_SHARES: [f64; 3] = [0.4, 0.65, 0.85];
/// The probes of all the layers take about this many multiply-adds, if one batch does not take more.
const PROBING_WORK: f64 = 2e11;
/// No layer gets a greater share of zeros than this.
const GREATEST_SHARE: f64 = 0.97;
/// Zeros are handed out in steps of this share of a layer.
const SHARE_STEP: f64 = 0.005;
/// A share of zeros is a multiple of one over this number, so that a file of rules can state it exactly.
const SHARE_PARTS: f64 = 1e4;
/// `--max-drop` bisects the share of the work to keep this many times.
const HALVINGS: usize = 6;

/// Gives each layer its sparsity, for any share of the model's multiply-adds that is to be kept.
pub(super) struct SparsityAllocator {
    recipes: Vec<Option<Recipe>>,
    /// The multiply-adds of the dense model for one sample.
    total: f64,
    /// The multiply-adds that the rules and the zeros of the input leave, before any choice.
    left: f64,
    /// The work of one weight of each layer, summed. This much more is saved, since shares are rounded to whole
    /// weights.
    rounding: f64,
    errors: ErrorModel,
}

/// What pruning is predicted to cost: at any share of zeros, or at each N:M pattern.
enum ErrorModel {
    Curves(Vec<ErrorCurve>),
    Patterns(Ranking),
}

/// A family's squared error as a function of its share of zeros.
struct ErrorCurve {
    sensitivity: Sensitivity,
    /// The family's multiply-adds.
    work: f64,
    /// The share that is zero already.
    zeros: f64,
}

impl ErrorCurve {
    /// Predicts the squared error, which is roughly a power of the odds `share / (1 - share)`.
    ///
    /// The logarithm of the error is therefore taken to be linear in the logarithm of the odds. The line goes through
    /// the middle one of [`PROBED_SHARES`], and its neighbour on the side of `share`.
    fn error(&self, share: f64) -> f64 {
        const LEAST_POWER: f64 = 1.0;
        const MIDDLE: usize = 1;
        let log_odds = |share: f64| (share / (1.0 - share)).ln();
        let x = |probe: usize| log_odds(PROBED_SHARES[probe]);
        let y = |probe: usize| self.sensitivity.errors[probe].max(LEAST_SQUARED_ERROR).ln();
        let low = if share > PROBED_SHARES[MIDDLE] { MIDDLE } else { MIDDLE - 1 };
        let power = ((y(low + 1) - y(low)) / (x(low + 1) - x(low))).max(LEAST_POWER);
        (y(MIDDLE) + power * (log_odds(share) - x(MIDDLE))).exp()
    }
}

/// Returns a share of zeros for each curve. Together they save `needed` multiply-adds, or else as many as they can.
fn allot(curves: &[ErrorCurve], mut needed: f64) -> Vec<f64> {
    let mut shares: Vec<f64> = curves.iter().map(|curve| curve.zeros).collect();
    // The price of one more step is the error that it adds, relative to the family's work.
    let price = |curve: &ErrorCurve, share: f64| (curve.error(share + SHARE_STEP) - curve.error(share)) / curve.work;
    while needed > 0.0 {
        let open = (0..curves.len()).filter(|&index| shares[index] < GREATEST_SHARE && curves[index].work > 0.0);
        let prices = open.map(|index| (price(&curves[index], shares[index]), index));
        let Some((_, index)) = prices.min_by(|(a, _), (b, _)| a.total_cmp(b)) else { break };
        let wanted = shares[index] + SHARE_STEP.min(needed / curves[index].work);
        // The share is rounded up to whole parts, and grows by at least one so that the loop ends.
        let parts = (wanted * SHARE_PARTS).ceil().max((shares[index] * SHARE_PARTS).round() + 1.0);
        let share = (parts / SHARE_PARTS).min(GREATEST_SHARE);
        needed -= (share - shares[index]) * curves[index].work;
        shares[index] = share;
    }
    shares
}

impl SparsityAllocator {
    /// The least share of the work that can be kept.
    fn least_kept(&self) -> f64 {
        let saved = match &self.errors {
            ErrorModel::Curves(curves) => {
                curves.iter().map(|curve| curve.work * (GREATEST_SHARE - curve.zeros).max(0.0)).sum()
            }
            ErrorModel::Patterns(ranking) => ranking.most_saved(),
        };
        (self.left - saved) / self.total
    }

    /// Returns the recipes that keep this share of the dense model's multiply-adds.
    fn recipes(&self, kept: f64) -> Vec<Option<Recipe>> {
        let needed = self.left - kept * self.total;
        let curves = match &self.errors {
            ErrorModel::Curves(curves) => curves,
            ErrorModel::Patterns(ranking) => return ranking.recipes_that_save(needed, &self.recipes),
        };
        let mut recipes = self.recipes.clone();
        let shares = allot(curves, if needed > 0.0 { needed + self.rounding } else { 0.0 });
        for (curve, share) in curves.iter().zip(shares) {
            for &layer in &curve.sensitivity.family {
                let recipe = recipes[layer].filter(|_| share > curve.zeros);
                recipes[layer] = recipe.map(|recipe| Recipe { sparsity: Sparsity::Unstructured(share), ..recipe });
            }
        }
        recipes
    }
}

impl Calibrator<'_> {
    /// Measures the layers whose recipes ask for a search.
    ///
    /// `vectors` says how many vectors each layer multiplies for one sample.
    pub(super) fn allocator(
        &self,
        recipes: &[Option<Recipe>],
        vectors: &[f64],
        needs_pattern: bool,
    ) -> Result<SparsityAllocator> {
        let weights = self.weights;
        let work: Vec<f64> =
            weights.layers.iter().zip(vectors).map(|(info, count)| info.dense_weights() as f64 * count).collect();
        let zeros_of = |index: usize| -> Result<f64> {
            let nonzeros = weights.load(index)?.matrix.count_nonzeros();
            Ok(1.0 - nonzeros as f64 / weights.layers[index].dense_weights().max(1) as f64)
        };
        let zeros: Vec<f64> = (0..work.len()).map(zeros_of).collect::<Result<_>>()?;
        let kept_by_rule = |index: usize| recipes[index].map_or(1.0, |recipe| recipe.sparsity.kept_share());
        let left = (0..work.len()).map(|index| work[index] * kept_by_rule(index).min(1.0 - zeros[index])).sum();
        let total: f64 = work.iter().sum();

        let amounts = if needs_pattern {
            search_patterns().map(Sparsity::Nm).to_vec()
        } else {
            PROBED_SHARES.map(Sparsity::Unstructured).to_vec()
        };
        // Each layer is tried at each amount, and a trial runs half of the model on average.
        let batch_work = total * self.batches.all[0].facts.samples as f64 * (amounts.len() * work.len()) as f64 / 2.0;
        let count = ((PROBING_WORK / batch_work) as usize).clamp(1, self.batches.all.len());
        let sensitivities =
            self.sensitivities(recipes, &amounts, &self.batches.all[self.batches.all.len() - count..])?;
        let work_of = |sensitivity: &Sensitivity| sensitivity.family.iter().map(|&layer| work[layer]).sum::<f64>();
        let errors = if needs_pattern {
            ErrorModel::Patterns(Ranking::new(sensitivities, |sensitivity| {
                (work_of(sensitivity), zeros[sensitivity.family[0]])
            }))
        } else {
            let curve = |sensitivity: Sensitivity| ErrorCurve {
                work: work_of(&sensitivity),
                zeros: zeros[sensitivity.family[0]],
                sensitivity,
            };
            ErrorModel::Curves(sensitivities.into_iter().map(curve).collect())
        };
        Ok(SparsityAllocator { recipes: recipes.to_vec(), total, left, rounding: vectors.iter().sum(), errors })
    }

    /// Prunes so that the share `kept` of the multiply-adds is left.
    pub(super) fn prune_to_share(&self, allocator: &SparsityAllocator, kept: f64) -> Result<PruningRun> {
        if kept < allocator.least_kept() {
            // The figure is rounded up, so that the user can give it as it is printed.
            return Err(Error::option(format!(
                "--keep-macs is {kept}, but the layers that may be pruned leave at least {:.3} of the work",
                (allocator.least_kept() * 1e3).ceil() / 1e3
            )));
        }
        self.prune(&allocator.recipes(kept))
    }

    /// Bisects for the least share of the work that loses at most `points`, and returns it with its run.
    ///
    /// `finish` completes each run that is tried, before its accuracy counts.
    pub(super) fn least_share_within(
        &self,
        allocator: &SparsityAllocator,
        points: f64,
        finish: &dyn Fn(PruningRun) -> Result<PruningRun>,
    ) -> Result<(f64, PruningRun)> {
        let mut failed = allocator.least_kept();
        let mut within = 1.0;
        let mut best = None;
        for _ in 0..HALVINGS {
            let kept = failed.midpoint(within);
            let run = finish(self.prune(&allocator.recipes(kept))?)?;
            let unmeasured = || {
                Error::input("--max-drop needs a model that gives classes, and samples to measure on; use --keep-macs")
            };
            if AccuracyDrop::of(&run.measured).ok_or_else(unmeasured)?.is_within(points) {
                within = kept;
                best = Some(run);
            } else {
                failed = kept;
            }
        }
        match best {
            Some(run) => Ok((within, run)),
            None => Ok((within, self.prune(&allocator.recipes(1.0))?)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_go_where_they_cost_least_and_save_what_is_needed() {
        let curve = |harm: f64, work: f64| {
            let errors = PROBED_SHARES.map(|share| harm * (share / (1.0 - share)).powi(2)).to_vec();
            ErrorCurve { sensitivity: Sensitivity { family: Vec::new(), errors }, work, zeros: 0.0 }
        };
        let shares = allot(&[curve(1.0, 100.0), curve(30.0, 100.0), curve(1.0, 10.0)], 105.0);
        assert!(shares[0] > shares[2] && shares[2] > shares[1], "{shares:?}");
        assert!((105.0..105.1).contains(&(100.0 * (shares[0] + shares[1]) + 10.0 * shares[2])));
    }
}
