//! `--keep-macs` and `--max-drop`: each layer's share of zeros, from its sensitivity and its work.
//!
//! Each layer is pruned alone to a few shares, and a curve is laid through its errors. Taking the squares of those
//! to add up, zeros go a little at a time to the layer where they cost least for the work that they save.

use super::budget::{Ranking, levels};
use super::scores::Metrics;
use super::sensitivity::Sensitivity;
use super::{PruningRun, Session};
use crate::error::{Error, Result};
use crate::prune::{Recipe, Sparsity};

const PROBED_SHARES: [f64; 3] = [0.4, 0.65, 0.85];
/// The probes of all the layers take about this many multiply-adds, if one batch does not take more.
const PROBING_WORK: f64 = 2e11;
const GREATEST_SHARE: f64 = 0.97;
const SHARE_STEP: f64 = 0.005;
/// A share has this many parts, so that a file of rules can state it exactly.
const SHARE_PARTS: f64 = 1e4;
/// `--max-drop` halves the open shares this many times.
const HALVINGS: usize = 6;

/// The choices for every share of the work.
pub(crate) struct Ladder {
    recipes: Vec<Option<Recipe>>,
    /// The multiply-adds of the dense model for one sample, and those that are left before any choice.
    total: f64,
    left: f64,
    /// The work of one weight of each layer. A share is rounded to whole weights.
    rounding: f64,
    rungs: Rungs,
}

enum Rungs {
    Curves(Vec<Curve>),
    Patterns(Ranking),
}

struct Curve {
    sensitivity: Sensitivity,
    work: f64,
    /// The share that is zero already.
    zeros: f64,
}

impl Curve {
    /// The squared error is near a power of the odds of a zero.
    fn error(&self, share: f64) -> f64 {
        const LEAST_POWER: f64 = 1.0;
        let odds = |share: f64| (share / (1.0 - share)).ln();
        let low = usize::from(share > PROBED_SHARES[1]);
        let [from, to] =
            [low, low + 1].map(|at| (odds(PROBED_SHARES[at]), self.sensitivity.errors[at].max(1e-30).ln()));
        let power = ((to.1 - from.1) / (to.0 - from.0)).max(LEAST_POWER);
        let middle = if low == 0 { to } else { from };
        (middle.1 + power * (odds(share) - middle.0)).exp()
    }
}

/// The share of each layer that together save `needed` multiply-adds, or as many as can be.
fn allot(curves: &[Curve], mut needed: f64) -> Vec<f64> {
    let mut shares: Vec<f64> = curves.iter().map(|curve| curve.zeros).collect();
    let price = |curve: &Curve, share: f64| (curve.error(share + SHARE_STEP) - curve.error(share)) / curve.work;
    while needed > 0.0 {
        let open = (0..curves.len()).filter(|&at| shares[at] < GREATEST_SHARE && curves[at].work > 0.0);
        let prices = open.map(|at| (price(&curves[at], shares[at]), at));
        let Some((_, at)) = prices.min_by(|a, b| a.0.total_cmp(&b.0)) else { break };
        let share = shares[at] + SHARE_STEP.min(needed / curves[at].work);
        let share = ((share * SHARE_PARTS).ceil().max((shares[at] * SHARE_PARTS).round() + 1.0) / SHARE_PARTS)
            .min(GREATEST_SHARE);
        needed -= (share - shares[at]) * curves[at].work;
        shares[at] = share;
    }
    shares
}

impl Ladder {
    /// The least share of the work that can be kept.
    fn least(&self) -> f64 {
        let saved = match &self.rungs {
            Rungs::Curves(curves) => curves.iter().map(|own| own.work * (GREATEST_SHARE - own.zeros).max(0.0)).sum(),
            Rungs::Patterns(ranking) => ranking.most_saved(),
        };
        (self.left - saved) / self.total
    }

    fn recipes(&self, kept: f64) -> Vec<Option<Recipe>> {
        let needed = self.left - kept * self.total;
        let curves = match &self.rungs {
            Rungs::Curves(curves) => curves,
            Rungs::Patterns(ranking) => return ranking.saving(needed, &self.recipes),
        };
        let mut recipes = self.recipes.clone();
        for (curve, share) in curves.iter().zip(allot(curves, if needed > 0.0 { needed + self.rounding } else { 0.0 }))
        {
            for &layer in &curve.sensitivity.family {
                let recipe = recipes[layer].filter(|_| share > curve.zeros);
                recipes[layer] = recipe.map(|recipe| Recipe { sparsity: Sparsity::Unstructured(share), ..recipe });
            }
        }
        recipes
    }
}

/// The points of top-1 that were lost, or else of agreement, with their standard error.
pub(crate) fn points_lost(metrics: &Metrics) -> Option<(f64, f64)> {
    let metric = metrics.top1.or(metrics.agreement)?;
    Some((100.0 * (metric.dense? - metric.pruned), 100.0 * metric.standard_error.unwrap_or(1.0)))
}

impl Session<'_> {
    /// For the layers whose recipes ask for a search. `vectors` are each layer's for one sample.
    pub fn ladder(&self, recipes: &[Option<Recipe>], vectors: &[f64], needs_pattern: bool) -> Result<Ladder> {
        let weights = self.weights;
        let work: Vec<f64> =
            weights.layers.iter().zip(vectors).map(|(info, own)| info.dense_weights() as f64 * own).collect();
        let zeros_of = |index: usize| -> Result<f64> {
            let nonzeros = weights.load(index)?.matrix.survey(1.0).nonzeros;
            Ok(1.0 - nonzeros as f64 / weights.layers[index].dense_weights().max(1) as f64)
        };
        let zeros: Vec<f64> = (0..work.len()).map(zeros_of).collect::<Result<_>>()?;
        let kept_by_rule = |index: usize| recipes[index].map_or(1.0, |recipe| recipe.sparsity.kept_share());
        let left = (0..work.len()).map(|index| work[index] * kept_by_rule(index).min(1.0 - zeros[index])).sum();
        let total: f64 = work.iter().sum();

        let amounts = if needs_pattern {
            levels().map(Sparsity::Nm).to_vec()
        } else {
            PROBED_SHARES.map(Sparsity::Unstructured).to_vec()
        };
        let batch_work = total * self.batches.all[0].facts.samples as f64 * (amounts.len() * work.len()) as f64 / 2.0;
        let count = ((PROBING_WORK / batch_work) as usize).clamp(1, self.batches.all.len());
        let sensitivities =
            self.sensitivities(recipes, &amounts, &self.batches.all[self.batches.all.len() - count..])?;
        let work_of = |own: &Sensitivity| own.family.iter().map(|&layer| work[layer]).sum::<f64>();
        let rungs = if needs_pattern {
            Rungs::Patterns(Ranking::new(sensitivities, |own| (work_of(own), zeros[own.family[0]])))
        } else {
            let curve = |own: Sensitivity| Curve { work: work_of(&own), zeros: zeros[own.family[0]], sensitivity: own };
            Rungs::Curves(sensitivities.into_iter().map(curve).collect())
        };
        Ok(Ladder { recipes: recipes.to_vec(), total, left, rounding: vectors.iter().sum(), rungs })
    }

    pub fn prune_to_share(&self, ladder: &Ladder, kept: f64) -> Result<PruningRun> {
        if kept < ladder.least() {
            return Err(Error::option(format!(
                "--keep-macs is {kept}, but the layers that may be pruned leave at least {:.3} of the work",
                (ladder.least() * 1e3).ceil() / 1e3
            )));
        }
        self.prune(&ladder.recipes(kept))
    }

    /// The least share of the work that loses at most `points`, and its pass. `finish` completes each that is tried.
    pub fn least_share_within(
        &self,
        ladder: &Ladder,
        points: f64,
        finish: &dyn Fn(PruningRun) -> Result<PruningRun>,
    ) -> Result<(f64, PruningRun)> {
        let mut failed = ladder.least();
        let mut within = 1.0;
        let mut best = None;
        for _ in 0..HALVINGS {
            let kept = failed.midpoint(within);
            let pass = finish(self.prune(&ladder.recipes(kept))?)?;
            let unmeasured = || {
                Error::input("--max-drop needs a model that gives classes, and samples to measure on; use --keep-macs")
            };
            if points_lost(&pass.measured.metrics).ok_or_else(unmeasured)?.0 <= points {
                within = kept;
                best = Some(pass);
            } else {
                failed = kept;
            }
        }
        Ok((within, best.map_or_else(|| self.prune(&ladder.recipes(1.0)), Ok)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_go_where_they_cost_least_and_save_what_is_needed() {
        let curve = |harm: f64, work: f64| {
            let errors = PROBED_SHARES.map(|share| harm * (share / (1.0 - share)).powi(2)).to_vec();
            Curve { sensitivity: Sensitivity { family: Vec::new(), errors }, work, zeros: 0.0 }
        };
        let shares = allot(&[curve(1.0, 100.0), curve(30.0, 100.0), curve(1.0, 10.0)], 105.0);
        assert!(shares[0] > shares[2] && shares[2] > shares[1], "{shares:?}");
        assert!((105.0..105.1).contains(&(100.0 * (shares[0] + shares[1]) + 10.0 * shares[2])));
    }
}
