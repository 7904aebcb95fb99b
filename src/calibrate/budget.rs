//! `--max-error`: for each layer, dense or one of two patterns, for the fewest multiply-adds within an error.
//!
//! Each layer is first pruned alone, to see how far the outputs move. Taking the squares of those errors to add
//! up gives the best choice for every budget. That only ranks the choices, since layers also repair and amplify
//! each other's errors. So a search along the ranking prunes in earnest and keeps the best that is within bounds.

use super::{Outcome, Pass, Session};
use crate::error::{Context, Error, Result};
use crate::matrix::Pattern;
use crate::prune::{Method, Recipe, Sparsity};
use crate::store::Edits;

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
        let (level, mut levels) = (usize::from(self.levels[index]), self.levels.clone());
        let (old, new) =
            (level.checked_sub(1).map_or((0, 0.0), |at| candidate.levels[at]), candidate.levels.get(level)?);
        levels[index] += 1;
        Some(Self { saved: self.saved + new.0 - old.0, predicted: self.predicted + new.1 - old.1, levels })
    }
}

impl Session<'_> {
    /// Chooses for each layer whose recipe asks for [`Sparsity::MaxError`], and prunes.
    pub fn prune_within(&self, recipes: &[Option<Recipe>], most: f64) -> Result<Pass> {
        if self.measured().is_empty() {
            return Err(Error::input("--max-error needs samples to measure on; supply two or more, or add --eval"));
        }
        let candidates = self.candidates(recipes)?;
        let ranking = rank(&candidates);
        let attempt = |choice: &Choice| {
            let mut recipes = recipes.to_vec();
            for (candidate, &level) in candidates.iter().zip(&choice.levels) {
                let sparsity = usize::from(level).checked_sub(1).map(|level| Sparsity::Nm(levels()[level]));
                for &layer in &candidate.family {
                    recipes[layer] =
                        recipes[layer].zip(sparsity).map(|(recipe, sparsity)| Recipe { sparsity, ..recipe });
                }
            }
            self.prune(&recipes)
        };
        let (mut trials, mut best) = (0, None);
        let mut try_choice = |choice: &Choice, trials: &mut usize| -> Result<f64> {
            let pass = attempt(choice)?;
            if let Some(name) = self.unmeasured(&pass).first() {
                return Err(Error::input(format!(
                    "--max-error cannot measure the output `{name}`, which is no tensor of numbers; use --nm"
                )));
            }
            let error =
                pass.error().ok_or_else(|| Error::input("--max-error needs an output of numbers to measure"))?;
            *trials += 1;
            if error <= most {
                best = Some(pass);
            }
            Ok(error)
        };
        // The choices strictly between these two are open, and `ratio` is the true error over the predicted one.
        let (mut within, mut beyond, mut ratio, mut reached) = (0, ranking.len(), 1.0, 0.0);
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
        let (mut chosen, mut steps) = (ranking[within].clone(), Vec::from_iter(0..candidates.len()));
        while is_open(trials, reached) {
            let step =
                |(at, &candidate): (usize, &usize)| Some((at, chosen.raised(candidate, &candidates[candidate])?));
            let mildest =
                steps.iter().enumerate().filter_map(step).min_by(|a, b| a.1.predicted.total_cmp(&b.1.predicted));
            let Some((at, next)) = mildest else { break };
            let has_failed = ranking.get(beyond).is_some_and(|failed| failed.levels == next.levels);
            let error = if has_failed { f64::INFINITY } else { try_choice(&next, &mut trials)? };
            if error <= most {
                (chosen, reached) = (next, error)
            } else {
                steps.remove(at);
            }
        }
        let pass = best.map_or_else(|| attempt(&ranking[0]), Ok)?;
        match pass.error().filter(|&error| error > most) {
            Some(error) => Err(Error::option(format!(
                "--max-error is {most}, but the layers that rules prune cost {error:.3} alone"
            ))),
            None => Ok(pass),
        }
    }

    fn candidates(&self, recipes: &[Option<Recipe>]) -> Result<Vec<Candidate>> {
        let (weights, unedited, outputs) = (self.weights, Edits::default(), self.course.outputs());
        let is_open = |&(index, recipe): &(usize, Recipe)| {
            matches!(recipe.sparsity, Sparsity::MaxError(_))
                && self.family(index).into_iter().find(|&member| recipes[member].is_some()) == Some(index)
        };
        let mut open: Vec<_> = recipes
            .iter()
            .enumerate()
            .filter_map(|(index, recipe)| Some((index, (*recipe)?)))
            .filter(is_open)
            .collect();
        open.sort_by_key(|&(index, _)| self.course.traced.operator_of(index));
        let probes: Vec<_> =
            self.measured().iter().step_by(BATCHES_PER_PROBE.min(self.measured().len().div_ceil(4))).cloned().collect();
        let (mut fitted, mut probe, mut expected) =
            (self.stream(self.fitted()), self.stream(&probes), self.stream(&probes));
        expected.advance(&outputs, &unedited).at(&weights.label)?;

        let (stage, mut candidates) = (weights.options.progress.stage("ranking", open.len()), Vec::new());
        for (index, recipe) in open {
            let (family, info) = (self.family(index), &weights.layers[index]);
            // With nothing before it to repair, a refit ranks as the much faster sweep does.
            let method = if recipe.method == Method::Refit { Method::Sparsegpt } else { recipe.method };
            let (mut vectors, mut statistics) = (probes.len(), None);
            let mut start = self.stream(&probes);
            if let Ok(tap) = self.course.traced.tap(index) {
                probe.advance(&[tap.input], &unedited).at(&weights.label)?;
                let batch: usize = tap.batch.iter().map(|&(_, length)| length).product();
                vectors = self.inputs(index, &tap, &probe.batches).at(weights.place(index))?.total().div_ceil(batch);
                start = probe.clone();
                if self.is_alone(index) && method != Method::Magnitude {
                    fitted.advance(&[tap.input], &unedited).at(&weights.label)?;
                    let sums = statistics.insert(self.blank_statistics(index, method)?);
                    self.gather(index, &tap, &fitted.batches, None, sums).at(weights.place(index))?;
                }
            }
            if !self.is_alone(index) {
                statistics = self.dense_statistics(&family, method, &mut Vec::new())?;
            }
            let level = |pattern: Pattern| {
                let (edits, recipe) = (Edits::default(), Recipe { sparsity: Sparsity::Nm(pattern), method, ..recipe });
                for &member in &family {
                    self.prune_layer(member, recipe, statistics.as_ref(), &edits, &mut Outcome::default())?;
                }
                let mut found = start.clone();
                found.advance(&outputs, &edits).at(&weights.label)?;
                let errors = self.output_errors(&expected.batches, &found.batches);
                let dropped = info.dense_weights() * (pattern.m() - pattern.n()) as u64 / pattern.m() as u64;
                let squared = errors.iter().map(|(_, error)| error.min(1e6).powi(2)).sum();
                Ok((dropped * (vectors * family.len()) as u64, squared))
            };
            let levels = levels().into_iter().map(level).collect::<Result<_>>()?;
            candidates.push(Candidate { family, levels });
            stage.advance(1);
        }
        Ok(candidates)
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
