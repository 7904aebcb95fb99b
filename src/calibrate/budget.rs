//! `--max-error`: for each layer, dense or one of two patterns, for the fewest multiply-adds within an error.
//!
//! Each layer is first pruned alone, to see how far the outputs move. If the squares of those errors are assumed
//! to add up, they predict the error of any *choice*: dense or a pattern for every layer. The choices that save most
//! for their predicted error make a ranking. The prediction is rough, since layers also repair and amplify each other's
//! errors. So a search along the ranking runs *trials*, each of which prunes and measures the whole model, and keeps
//! the sparsest choice that is within the bound.

use super::calibrator::{Calibrator, PruningRun};
use super::sensitivity::{LEAST_SQUARED_ERROR, Sensitivity};
use crate::error::{Error, Result};
use crate::matrix::Pattern;
use crate::prune::{Recipe, Sparsity};

/// How many times the whole model may be pruned.
const MOST_TRIALS: usize = 8;
/// The search ends once a trial's error is within the bound, and above this share of it.
const CLOSE_ENOUGH: f64 = 0.98;
/// The ranking is thinned to about this many choices.
const MOST_CHOICES: u64 = 512;
/// The *probes* are the batches on which each layer is tried alone. One in this many of the measured batches is a
/// probe, unless that leaves fewer than about `FEWEST_PROBES`.
const BATCHES_PER_PROBE: usize = 4;
const FEWEST_PROBES: usize = 4;

/// Returns the patterns that a search chooses among, the mildest first.
pub(crate) fn search_patterns() -> [Pattern; 2] {
    [Pattern::TWO_OF_FOUR, Pattern::one_of(4)]
}

/// What some pruning saves, and what it is predicted to cost.
#[derive(Clone, Copy, Default)]
struct Effect {
    saved_macs: u64,
    /// What choices are ranked by: the multiply-adds too, or else cycles.
    gain: u64,
    /// The sum of the outputs' squared errors.
    squared_error: f64,
}

/// Layers that share weights, and so get one pattern.
struct Family {
    layers: Vec<usize>,
    /// The effect of each of the [`search_patterns`].
    effects: Vec<Effect>,
}

impl Family {
    /// Returns the effect of a level, if there is such a level. Level 0 is dense, and the patterns follow it.
    fn effect(&self, level: u8) -> Option<Effect> {
        match level {
            0 => Some(Effect::default()),
            _ => self.effects.get(usize::from(level) - 1).copied(),
        }
    }
}

/// A level for each family: 0 for dense, or else 1 plus an index into [`search_patterns`].
#[derive(Clone, Default)]
struct PatternChoice {
    levels: Vec<u8>,
    total: Effect,
}

impl PatternChoice {
    /// Returns this choice with the family at `index` one level sparser, if there is such a level.
    fn with_sparser_family(&self, index: usize, family: &Family) -> Option<Self> {
        let old = family.effect(self.levels[index])?;
        let new = family.effect(self.levels[index] + 1)?;
        let mut levels = self.levels.clone();
        levels[index] += 1;
        let total = Effect {
            saved_macs: self.total.saved_macs + new.saved_macs - old.saved_macs,
            gain: self.total.gain + new.gain - old.gain,
            squared_error: self.total.squared_error + new.squared_error - old.squared_error,
        };
        Some(Self { levels, total })
    }

    /// Returns this choice with one more family, which is at `level`.
    fn with_next_family(&self, level: u8, effect: Effect) -> Self {
        // Any pruning counts as some error, so that the choice of all dense stays first in the ranking.
        let added_error = if level > 0 { effect.squared_error.max(LEAST_SQUARED_ERROR) } else { 0.0 };
        let total = Effect {
            saved_macs: self.total.saved_macs + effect.saved_macs,
            gain: self.total.gain + effect.gain,
            squared_error: self.total.squared_error + added_error,
        };
        Self { levels: [&self.levels[..], &[level]].concat(), total }
    }

    fn predicted_error(&self) -> f64 {
        self.total.squared_error.sqrt()
    }
}

/// What each of the [`search_patterns`] does for a family.
pub(super) struct PatternEffects<'a> {
    pub sensitivity: &'a Sensitivity,
    pub saved_macs: Vec<f64>,
    pub gains: Vec<f64>,
}

/// The best choices of patterns, from all dense up.
pub(super) struct Ranking {
    families: Vec<Family>,
    choices: Vec<PatternChoice>,
}

impl Ranking {
    pub fn new<'a>(effects: impl Iterator<Item = PatternEffects<'a>>) -> Self {
        let mut families = Vec::new();
        for PatternEffects { sensitivity, saved_macs, gains } in effects {
            let effect = |(pattern, &squared_error): (usize, &f64)| Effect {
                saved_macs: saved_macs[pattern] as u64,
                gain: gains[pattern] as u64,
                squared_error,
            };
            let effects = sensitivity.errors.iter().enumerate().map(effect).collect();
            families.push(Family { layers: sensitivity.family.clone(), effects });
        }
        Self { choices: rank(&families), families }
    }

    /// Returns the mildest choice that saves this many multiply-adds, or else the sparsest.
    ///
    /// Each family that it prunes has an index into [`search_patterns`].
    pub fn patterns_that_save(&self, needed: f64) -> Vec<Option<usize>> {
        let enough = self.choices.iter().find(|choice| choice.total.saved_macs as f64 >= needed);
        let choice = enough.unwrap_or(&self.choices[self.choices.len() - 1]);
        choice.levels.iter().map(|&level| usize::from(level).checked_sub(1)).collect()
    }

    /// Returns `recipes` with the patterns of `choice` filled in.
    fn recipes(&self, choice: &PatternChoice, recipes: &[Option<Recipe>]) -> Vec<Option<Recipe>> {
        let mut recipes = recipes.to_vec();
        for (family, &level) in self.families.iter().zip(&choice.levels) {
            for &layer in &family.layers {
                recipes[layer] = match recipes[layer] {
                    Some(recipe) if level > 0 => {
                        Some(Recipe { sparsity: Sparsity::Nm(search_patterns()[usize::from(level) - 1]), ..recipe })
                    }
                    _ => None,
                };
            }
        }
        recipes
    }
}

impl Calibrator<'_> {
    /// Chooses a pattern for each layer whose recipe asks for [`Sparsity::MaxError`], and prunes.
    ///
    /// `vectors` says how many vectors each layer multiplies for one sample. `most` is the bound on the error.
    /// `on_trial` sees each run of the search.
    pub(super) fn prune_within(
        &self,
        recipes: &[Option<Recipe>],
        vectors: &[f64],
        most: f64,
        on_trial: &dyn Fn(&PruningRun) -> Result<()>,
    ) -> Result<PruningRun> {
        let measured = self.measured();
        if measured.is_empty() {
            return Err(Error::input("--max-error needs samples to measure on; supply two or more, or add --eval"));
        }
        let stride = BATCHES_PER_PROBE.min(measured.len().div_ceil(FEWEST_PROBES));
        let probes: Vec<_> = measured.iter().step_by(stride).cloned().collect();
        let sensitivities = self.sensitivities(recipes, &search_patterns().map(Sparsity::Nm), &probes)?;
        let macs_of = |&layer: &usize| self.weights.layers[layer].dense_weights() as f64 * vectors[layer];
        let ranking = Ranking::new(sensitivities.iter().map(|sensitivity| {
            // Savings are counted from the dense layer, whatever zeros it has.
            let macs: f64 = sensitivity.family.iter().map(macs_of).sum();
            let saved_macs =
                search_patterns().map(|pattern| macs * (1.0 - Sparsity::Nm(pattern).kept_share())).to_vec();
            PatternEffects { sensitivity, gains: saved_macs.clone(), saved_macs }
        }));

        let mut search = ErrorSearch {
            calibrator: self,
            ranking: &ranking,
            recipes,
            most,
            on_trial,
            trials: 0,
            best: None,
            best_error: 0.0,
        };
        let (within, beyond) = search.along_ranking()?;
        search.by_single_steps(ranking.choices[within].clone(), ranking.choices.get(beyond))?;
        let run = match search.best {
            Some(run) => run,
            None => self.prune(&ranking.recipes(&ranking.choices[0], recipes))?,
        };
        if let Some(error) = run.measured.error()
            && error > most
        {
            return Err(Error::option(format!(
                "--max-error is {most}, but the layers that rules prune, and any rounding, cost {error:.3} alone"
            )));
        }
        Ok(run)
    }
}

/// The search for the sparsest choice whose true error is at most `most`.
struct ErrorSearch<'a> {
    calibrator: &'a Calibrator<'a>,
    ranking: &'a Ranking,
    recipes: &'a [Option<Recipe>],
    most: f64,
    on_trial: &'a dyn Fn(&PruningRun) -> Result<()>,
    /// How many times the model has been pruned.
    trials: usize,
    /// The latest run that was within the bound, which is also the sparsest.
    best: Option<PruningRun>,
    best_error: f64,
}

impl ErrorSearch<'_> {
    fn goes_on(&self) -> bool {
        self.trials < MOST_TRIALS && self.best_error <= CLOSE_ENOUGH * self.most
    }

    /// Prunes the whole model by `choice`, and returns its error.
    fn try_choice(&mut self, choice: &PatternChoice) -> Result<f64> {
        let run = self.calibrator.prune(&self.ranking.recipes(choice, self.recipes))?;
        if let Some(name) = self.calibrator.unmeasured(&run).first() {
            return Err(Error::input(format!(
                "--max-error cannot measure the output `{name}`, which is no tensor of numbers; use --nm"
            )));
        }
        (self.on_trial)(&run)?;
        let Some(error) = run.measured.error() else {
            return Err(Error::input("--max-error needs an output of numbers to measure"));
        };
        self.trials += 1;
        if error <= self.most {
            self.best = Some(run);
            self.best_error = error;
        }
        Ok(error)
    }

    /// Narrows the ranking down. Returns the last choice known to be within the bound, and the first known to be beyond.
    fn along_ranking(&mut self) -> Result<(usize, usize)> {
        let choices = &self.ranking.choices;
        let mut within = 0;
        let mut beyond = choices.len();
        // This is the true error over the predicted one, at the latest trial.
        let mut ratio = 1.0;
        while within + 1 < beyond && self.goes_on() {
            let guess =
                choices.partition_point(|choice| ratio * choice.predicted_error() <= self.most).saturating_sub(1);
            // Guesses may creep up on the answer, so the last few trials halve the range that is left.
            let next = if self.trials < MOST_TRIALS / 2 {
                guess.clamp(within + 1, beyond - 1)
            } else {
                within.midpoint(beyond)
            };
            let error = self.try_choice(&choices[next])?;
            ratio = error / choices[next].predicted_error();
            if error <= self.most { within = next } else { beyond = next }
        }
        Ok((within, beyond))
    }

    /// Spends the trials that are left on making one family at a time sparser, since the ranking may have overrated
    /// a family's error.
    ///
    /// `failed` is a choice that is known to be beyond the bound.
    fn by_single_steps(&mut self, mut chosen: PatternChoice, failed: Option<&PatternChoice>) -> Result<()> {
        let families = &self.ranking.families;
        // A family stays open until making it sparser has failed.
        let mut open: Vec<usize> = (0..families.len()).collect();
        while self.goes_on() {
            let steps =
                open.iter().filter_map(|&index| Some((index, chosen.with_sparser_family(index, &families[index])?)));
            let mildest = steps.min_by(|(_, a), (_, b)| a.total.squared_error.total_cmp(&b.total.squared_error));
            let Some((index, next)) = mildest else { break };
            let has_failed = failed.is_some_and(|failed| failed.levels == next.levels);
            if !has_failed && self.try_choice(&next)? <= self.most {
                chosen = next;
            } else {
                open.retain(|&other| other != index);
            }
        }
        Ok(())
    }
}

/// Returns the Pareto front of saving against error, from all dense up. It is built by adding one family at a time.
fn rank(families: &[Family]) -> Vec<PatternChoice> {
    let mut front = vec![PatternChoice::default()];
    for family in families {
        let mut extended = Vec::new();
        for choice in &front {
            extended.extend((0..).map_while(|level| Some(choice.with_next_family(level, family.effect(level)?))));
        }
        extended.sort_by(|a, b| {
            let by_error = a.total.squared_error.total_cmp(&b.total.squared_error);
            by_error.then(b.total.gain.cmp(&a.total.gain))
        });

        // A choice stays if it saves clearly more than the one before it, or if it is the first to save the most.
        let most = extended.iter().map(|choice| choice.total.gain).max().unwrap_or(0);
        front.clear();
        for choice in extended {
            let saved = choice.total.gain;
            let is_better = |before: u64| saved > before + most / MOST_CHOICES || (saved == most && before < most);
            if front.last().is_none_or(|last| is_better(last.total.gain)) {
                front.push(choice);
            }
        }
    }
    front
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ranking_has_the_least_error_for_each_saving() {
        let effect = |(saved_macs, squared_error)| Effect { saved_macs, gain: saved_macs, squared_error };
        let family = |effects: [(u64, f64); 2]| Family { layers: Vec::new(), effects: effects.map(effect).into() };
        let ranking = rank(&[family([(2, 1.0), (3, 9.0)]), family([(20, 4.0), (30, 6.0)])]);
        let levels: Vec<&[u8]> = ranking.iter().map(|choice| &choice.levels[..]).collect();
        assert_eq!(levels, [[0, 0], [1, 0], [0, 1], [1, 1], [0, 2], [1, 2], [2, 2]]);
    }
}
