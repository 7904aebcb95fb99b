//! `--keep-macs` and `--max-drop`: each layer's sparsity, from its sensitivity and from what its zeros gain.
//!
//! Each layer is pruned alone to a few amounts, which shows its errors. Its gain is the cycles that it saves on the
//! target, or without one its multiply-adds. [`super::curves`] then chooses shares of zeros, or [`super::budget`]
//! patterns. Either way, a choice is named by the share of the multiply-adds that it keeps.

use super::budget::{PatternEffects, Ranking, search_patterns};
use super::calibrator::Calibrator;
use super::curves::{Curve, PRICED_SHARES, PROBED_SHARES, allot};
use super::damage::drawn_evenly;
use super::request::CalibrationRequest;
use super::sensitivity::{Sensitivity, allow_for_repair};
use crate::error::{Error, Result};
use crate::prune::{Method, Recipe, Sparsity};

/// The probes of all the layers take about this many multiply-adds, if one batch does not take more.
const PROBING_WORK: f64 = 5e11;
/// The probes are samples that are measured on, unless there are fewer of those than this.
const FEWEST_PROBES: usize = 8;
/// A layer gains nothing from zeros that save less than this share of its cycles, which may be one mask's luck.
const LEAST_GAIN: f64 = 0.02;
/// `--keep-macs` must drop its multiply-adds even if few layers gain cycles from that, and must not ruin those few.
/// So it counts cycles for each of these shares of a gain in turn, and multiply-adds for the rest, until the squared
/// error is at most `TOLERATED_ERROR` times the least.
const CYCLE_WEIGHTS: [f64; 4] = [1.0, 0.8, 0.5, 0.25];
const TOLERATED_ERROR: f64 = 1.25;

/// Gives each layer its sparsity, for any share of the model's multiply-adds that is to be kept.
pub(super) struct SparsityAllocator {
    recipes: Vec<Option<Recipe>>,
    needs_pattern: bool,
    families: Vec<Family>,
    /// The multiply-adds of the dense model for one sample.
    total: f64,
    /// The multiply-adds that the rules and the zeros of the input leave, before any choice.
    left: f64,
    /// The work of one weight of each layer, summed. This much more is saved, since shares are rounded to whole
    /// weights.
    rounding: f64,
}

/// Layers that share their weights, and so get one sparsity.
struct Family {
    sensitivity: Sensitivity,
    /// The multiply-adds for one sample.
    work: f64,
    /// The share that is zero already.
    zeros: f64,
    /// The cycles that each priced amount saves, in multiply-adds at the model's mean rate. Only a target has them.
    saved_cycles: Option<Vec<f64>>,
}

/// A sparsity for each layer.
pub(super) struct Allocation {
    pub recipes: Vec<Option<Recipe>>,
    /// The share of the dense model's multiply-adds that is left.
    pub kept: f64,
    /// The sum of the layers' squared errors.
    pub predicted_error: f64,
}

/// Returns the amounts that a search tries, which are these shares unless it needs patterns.
fn amounts(shares: &[f64], needs_pattern: bool) -> Vec<Sparsity> {
    if needs_pattern {
        search_patterns().map(Sparsity::Nm).to_vec()
    } else {
        shares.iter().copied().map(Sparsity::Unstructured).collect()
    }
}

impl Family {
    fn saved_work(&self, amount: Sparsity) -> f64 {
        self.work * (1.0 - amount.kept_share() - self.zeros).max(0.0)
    }

    /// Returns the gain from each of the priced `amounts`, if cycles count for the share `cycle_weight` of it.
    fn gains(&self, amounts: &[Sparsity], cycle_weight: f64) -> Vec<f64> {
        let gain = |(index, &amount): (usize, &Sparsity)| match &self.saved_cycles {
            Some(cycles) => cycle_weight * cycles[index] + (1.0 - cycle_weight) * self.saved_work(amount),
            None => self.saved_work(amount),
        };
        amounts.iter().enumerate().map(gain).collect()
    }
}

impl SparsityAllocator {
    /// Returns the choice that keeps this share of the multiply-adds, and fails if there is none.
    pub fn keeping(&self, kept: f64) -> Result<Allocation> {
        let least_kept = self.allocate(0.0, 0.0).kept;
        if kept < least_kept {
            // The figure is rounded up, so that the user can give it as it is printed.
            return Err(Error::option(format!(
                "--keep-macs is {kept}, but the layers that may be pruned leave at least {:.3} of the work",
                (least_kept * 1e3).ceil() / 1e3
            )));
        }
        let by_work = self.allocate(kept, 0.0);
        let most_error = TOLERATED_ERROR * by_work.predicted_error;
        let mut by_cycles = CYCLE_WEIGHTS.into_iter().map(|weight| self.allocate(kept, weight));
        Ok(by_cycles.find(|choice| choice.kept <= kept && choice.predicted_error <= most_error).unwrap_or(by_work))
    }

    /// Returns a choice that has only zeros that gain. It keeps this share, or more if no further zeros gain.
    pub fn fastest(&self, kept: f64) -> Allocation {
        self.allocate(kept, 1.0)
    }

    /// Whether there are zeros to give, but none that gain.
    pub fn saves_no_cycles(&self) -> bool {
        let unpruned = self.fastest(1.0).kept;
        self.fastest(0.0).kept == unpruned && self.allocate(0.0, 0.0).kept < unpruned
    }

    fn allocate(&self, kept: f64, cycle_weight: f64) -> Allocation {
        let needed = self.left - kept * self.total;
        let chosen =
            if self.needs_pattern { self.patterns(needed, cycle_weight) } else { self.shares(needed, cycle_weight) };
        let mut allocation = Allocation { recipes: self.recipes.clone(), kept: 0.0, predicted_error: 0.0 };
        let mut left = self.left;
        for (family, choice) in self.families.iter().zip(chosen) {
            for &layer in &family.sensitivity.family {
                allocation.recipes[layer] =
                    self.recipes[layer].zip(choice).map(|(recipe, (sparsity, _))| Recipe { sparsity, ..recipe });
            }
            if let Some((sparsity, error)) = choice {
                left -= family.saved_work(sparsity);
                allocation.predicted_error += error;
            }
        }
        Allocation { kept: left / self.total, ..allocation }
    }

    /// Returns the share of zeros and the squared error of each family that is pruned to save `needed` multiply-adds.
    fn shares(&self, needed: f64, cycle_weight: f64) -> Vec<Option<(Sparsity, f64)>> {
        let priced = amounts(&PRICED_SHARES, self.needs_pattern);
        let mut curves = Vec::new();
        for family @ &Family { work, zeros, .. } in &self.families {
            curves.push(Curve {
                errors: &family.sensitivity.errors,
                gains: family.gains(&priced, cycle_weight),
                work,
                zeros,
            });
        }
        let shares = allot(&curves, if needed > 0.0 { needed + self.rounding } else { 0.0 });
        let choice = |(curve, share): (&Curve<'_>, f64)| {
            (share > curve.zeros).then(|| (Sparsity::Unstructured(share), curve.added_error(share)))
        };
        curves.iter().zip(shares).map(choice).collect()
    }

    /// Returns the pattern and the squared error of each family that is pruned to save `needed` multiply-adds.
    fn patterns(&self, needed: f64, cycle_weight: f64) -> Vec<Option<(Sparsity, f64)>> {
        let patterns = search_patterns().map(Sparsity::Nm);
        let effects = self.families.iter().map(|family| PatternEffects {
            sensitivity: &family.sensitivity,
            saved_macs: patterns.map(|pattern| family.saved_work(pattern)).to_vec(),
            gains: family.gains(&patterns, cycle_weight),
        });
        let chosen = Ranking::new(effects).patterns_that_save(needed);
        let choice = |(family, pattern): (&Family, Option<usize>)| {
            pattern.map(|pattern| (patterns[pattern], family.sensitivity.errors[pattern]))
        };
        self.families.iter().zip(chosen).map(choice).collect()
    }
}

impl Calibrator<'_> {
    /// Measures and prices the layers whose recipes ask for a search.
    ///
    /// `vectors` says how many vectors each layer multiplies for one sample.
    pub(super) fn allocator(&self, request: &CalibrationRequest<'_>, vectors: &[f64]) -> Result<SparsityAllocator> {
        let &CalibrationRequest { recipes, needs_pattern, .. } = request;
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

        let probed = amounts(&PROBED_SHARES, needs_pattern);
        // Each layer is tried at each amount, and a trial runs half of the model on average.
        let sample_work = total * (probed.len() * work.len()) as f64 / 2.0;
        let samples = ((PROBING_WORK / sample_work) as usize).max(self.batches.all[0].facts.samples);
        // A layer's error looks too low on the samples that it was fitted to.
        let has_others = self.batches.measured_samples >= samples.min(FEWEST_PROBES);
        let source = if has_others { self.measured() } else { &self.batches.all };
        let probes = drawn_evenly(source, samples);
        let mut sensitivities = self.sensitivities(recipes, &probed, &probes)?;
        if recipes.iter().flatten().any(|recipe| recipe.method == Method::Refit) {
            allow_for_repair(&mut sensitivities);
        }

        let priced = amounts(&PRICED_SHARES, needs_pattern);
        let guide = request.costs.and_then(|costs| costs.guide);
        let cycles = guide.map(|guide| self.cycles_at(guide, recipes, &priced, vectors)).transpose()?;
        let mut families = Vec::new();
        for sensitivity in sensitivities {
            let layers = &sensitivity.family;
            families.push(Family {
                work: layers.iter().map(|&layer| work[layer]).sum(),
                zeros: zeros[layers[0]],
                saved_cycles: cycles.as_ref().map(|cycles| saved_cycles(cycles, layers, total)),
                sensitivity,
            });
        }
        let rounding = vectors.iter().sum();
        Ok(SparsityAllocator { recipes: recipes.to_vec(), needs_pattern, families, total, left, rounding })
    }
}

/// Returns the cycles that `layers` save at each amount, in units of which all the unpruned layers have `total`.
///
/// `cycles` has those of each layer: first unpruned, and then at each amount.
fn saved_cycles(cycles: &[Vec<f64>], layers: &[usize], total: f64) -> Vec<f64> {
    let rate = total / cycles[0].iter().sum::<f64>().max(1.0);
    let of_family = |cycles: &Vec<f64>| layers.iter().map(|&layer| cycles[layer]).sum::<f64>();
    let unpruned = of_family(&cycles[0]);
    let saved = cycles[1..].iter().map(|cycles| unpruned - of_family(cycles));
    saved.map(|saved| if saved.abs() < LEAST_GAIN * unpruned { 0.0 } else { saved * rate }).collect()
}
