//! `--max-error`: for each layer, dense or one of two patterns, for the fewest multiply-adds within an error.
//!
//! Each layer is first pruned alone, to see how far the outputs move. Taking the squares of those errors to add
//! up gives the best choice for every budget. That only ranks the choices, since layers also repair and amplify
//! each other's errors. So a search along the ranking prunes in earnest and keeps the best that is within bounds.

use super::sensitivity::Sensitivity;
use super::{PruningRun, Session};
use crate::error::{Error, Result};
use crate::matrix::Pattern;
use crate::prune::{Recipe, Sparsity};

/// How many times the whole model may be pruned.
const MOST_TRIALS: usize = 8;
/// The search ends at this share of the bound.
const CLOSE_ENOUGH: f64 = 0.98;
/// The ranking is thinned to about this many choices.
const MOST_CHOICES: u64 = 512;
/// One in this many of the measured batches serves to rank by.
const BATCHES_PER_PROBE: usize = 4;

/// N of 4, mildest first.
pub(crate) fn levels() -> [Pattern; 2] {
    [Pattern::TWO_OF_FOUR, Pattern::one_of(4)]
}

/// Layers that share weights, with what each level would save and cost.
struct Candidate {
    family: Vec<usize>,
    levels: Vec<(u64, f64)>,
}

#[derive(Clone, Default)]
struct Choice {
    /// Multiply-adds.
    saved: u64,
    /// The sum of the squared errors.
    predicted: f64,
    /// For each candidate, 0 for dense or else 1 more than its place in [`levels`].
    levels: Vec<u8>,
}

impl Choice {
    /// With the candidate at `index` one level sparser, if there is one.
    fn raised(&self, index: usize, candidate: &Candidate) -> Option<Self> {
        let level = usize::from(self.levels[index]);
        let mut levels = self.levels.clone();
        let old = level.checked_sub(1).map_or((0, 0.0), |at| candidate.levels[at]);
        let new = candidate.levels.get(level)?;
        levels[index] += 1;
        Some(Self { saved: self.saved + new.0 - old.0, predicted: self.predicted + new.1 - old.1, levels })
    }
}

/// The best choices of patterns, from all dense up.
pub(super) struct Ranking {
    candidates: Vec<Candidate>,
    choices: Vec<Choice>,
}

impl Ranking {
    /// `work` gives a family's multiply-adds, and the share of those that is zero already.
    pub fn new(sensitivities: Vec<Sensitivity>, work: impl Fn(&Sensitivity) -> (f64, f64)) -> Self {
        let candidate = |own: Sensitivity| {
            let (work, zeros) = work(&own);
            let saved = levels().map(|pattern| (work * (1.0 - Sparsity::Nm(pattern).kept_share() - zeros)) as u64);
            Candidate { levels: saved.into_iter().zip(own.errors).collect(), family: own.family }
        };
        let candidates: Vec<Candidate> = sensitivities.into_iter().map(candidate).collect();
        Self { choices: rank(&candidates), candidates }
    }

    pub fn most_saved(&self) -> f64 {
        self.choices[self.choices.len() - 1].saved as f64
    }

    /// The recipes of the mildest choice that saves this many multiply-adds.
    pub fn saving(&self, needed: f64, recipes: &[Option<Recipe>]) -> Vec<Option<Recipe>> {
        let first = self.choices.partition_point(|choice| (choice.saved as f64) < needed);
        self.recipes(&self.choices[first.min(self.choices.len() - 1)], recipes)
    }

    fn recipes(&self, choice: &Choice, recipes: &[Option<Recipe>]) -> Vec<Option<Recipe>> {
        let mut recipes = recipes.to_vec();
        for (candidate, &level) in self.candidates.iter().zip(&choice.levels) {
            let sparsity = usize::from(level).checked_sub(1).map(|level| Sparsity::Nm(levels()[level]));
            for &layer in &candidate.family {
                recipes[layer] = recipes[layer].zip(sparsity).map(|(recipe, sparsity)| Recipe { sparsity, ..recipe });
            }
        }
        recipes
    }
}

impl Session<'_> {
    /// Chooses for each layer whose recipe asks for [`Sparsity::MaxError`], and prunes. `note` sees each trial.
    pub fn prune_within(
        &self,
        recipes: &[Option<Recipe>],
        vectors: &[f64],
        most: f64,
        note: &dyn Fn(&PruningRun) -> Result<()>,
    ) -> Result<PruningRun> {
        if self.measured().is_empty() {
            return Err(Error::input("--max-error needs samples to measure on; supply two or more, or add --eval"));
        }
        let probes: Vec<_> =
            self.measured().iter().step_by(BATCHES_PER_PROBE.min(self.measured().len().div_ceil(4))).cloned().collect();
        let work = |layer: &usize| self.weights.layers[*layer].dense_weights() as f64 * vectors[*layer];
        let sensitivities = self.sensitivities(recipes, &levels().map(Sparsity::Nm), &probes)?;
        let all = Ranking::new(sensitivities, |own| (own.family.iter().map(work).sum(), 0.0));
        let Ranking { candidates, choices: ranking } = &all;
        let attempt = |choice: &Choice| self.prune(&all.recipes(choice, recipes));
        let mut trials = 0;
        let mut best = None;
        let mut try_choice = |choice: &Choice, trials: &mut usize| -> Result<f64> {
            let pass = attempt(choice)?;
            if let Some(name) = self.unmeasured(&pass).first() {
                return Err(Error::input(format!(
                    "--max-error cannot measure the output `{name}`, which is no tensor of numbers; use --nm"
                )));
            }
            note(&pass)?;
            let error = pass
                .measured
                .error()
                .ok_or_else(|| Error::input("--max-error needs an output of numbers to measure"))?;
            *trials += 1;
            if error <= most {
                best = Some(pass);
            }
            Ok(error)
        };
        // The choices strictly between these two are open, and `ratio` is the true error over the predicted one.
        let mut within = 0;
        let mut beyond = ranking.len();
        let mut ratio = 1.0;
        let mut reached = 0.0;
        let is_open = |trials: usize, reached: f64| trials < MOST_TRIALS && reached <= CLOSE_ENOUGH * most;
        while within + 1 < beyond && is_open(trials, reached) {
            let guess = ranking.partition_point(|choice| ratio * choice.predicted.sqrt() <= most).saturating_sub(1);
            // Guesses may creep up on the answer, so the last few trials halve what is open.
            let next =
                if trials < MOST_TRIALS / 2 { guess.clamp(within + 1, beyond - 1) } else { within.midpoint(beyond) };
            let error = try_choice(&ranking[next], &mut trials)?;
            ratio = error / ranking[next].predicted.sqrt();
            if error <= most { (within, reached) = (next, error) } else { beyond = next }
        }
        // The ranking may have wronged a layer, so any trials that are left go to single steps, the mildest first.
        let mut chosen = ranking[within].clone();
        let mut steps = Vec::from_iter(0..candidates.len());
        while is_open(trials, reached) {
            let step =
                |(at, &candidate): (usize, &usize)| Some((at, chosen.raised(candidate, &candidates[candidate])?));
            let mildest =
                steps.iter().enumerate().filter_map(step).min_by(|a, b| a.1.predicted.total_cmp(&b.1.predicted));
            let Some((at, next)) = mildest else { break };
            let has_failed = ranking.get(beyond).is_some_and(|failed| failed.levels == next.levels);
            let error = if has_failed { f64::INFINITY } else { try_choice(&next, &mut trials)? };
            if error <= most {
                (chosen, reached) = (next, error);
            } else {
                steps.remove(at);
            }
        }
        let pass = best.map_or_else(|| attempt(&ranking[0]), Ok)?;
        match pass.measured.error().filter(|&error| error > most) {
            Some(error) => Err(Error::option(format!(
                "--max-error is {most}, but the layers that rules prune, and any rounding, cost {error:.3} alone"
            ))),
            None => Ok(pass),
        }
    }
}

/// The choices that no other beats on both counts, from all dense up.
fn rank(candidates: &[Candidate]) -> Vec<Choice> {
    let mut ranking = vec![Choice::default()];
    for candidate in candidates {
        let levels = || [(0, 0.0)].into_iter().chain(candidate.levels.iter().copied()).zip(0..);
        let extend = |choice: &Choice, ((saved, squared), level): ((u64, f64), u8)| Choice {
            saved: choice.saved + saved,
            // No error is quite zero, so that all dense stays first.
            predicted: choice.predicted + if level > 0 { squared.max(1e-30) } else { 0.0 },
            levels: [&choice.levels[..], &[level]].concat(),
        };
        let mut all: Vec<Choice> =
            ranking.iter().flat_map(|choice| levels().map(move |level| extend(choice, level))).collect();
        all.sort_by(|a, b| a.predicted.total_cmp(&b.predicted).then(b.saved.cmp(&a.saved)));
        let most = all.iter().map(|choice| choice.saved).max().unwrap_or(0);
        ranking.clear();
        for choice in all {
            let is_better = |last: &Choice| {
                choice.saved > last.saved + most / MOST_CHOICES || (choice.saved == most && last.saved < most)
            };
            if ranking.last().is_none_or(is_better) {
                ranking.push(choice);
            }
        }
    }
    ranking
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ranking_has_the_least_error_for_each_saving() {
        let candidate = |levels: [(u64, f64); 2]| Candidate { family: Vec::new(), levels: levels.into() };
        let ranking = rank(&[candidate([(2, 1.0), (3, 9.0)]), candidate([(20, 4.0), (30, 6.0)])]);
        let levels: Vec<&[u8]> = ranking.iter().map(|choice| &choice.levels[..]).collect();
        assert_eq!(levels, [[0, 0], [1, 0], [0, 1], [1, 1], [0, 2], [1, 2], [2, 2]]);
    }
}
