//! Chooses each layer's amount as the options ask, and prunes and trains the model with it.

use super::calibrator::{Calibrator, PruningRun};
use super::drop::AccuracyDrop;
use super::recover::Trained;
use super::request::CalibrationRequest;
use super::shares::SparsityAllocator;
use super::tried::ChoiceLog;
use crate::error::{Result, bail};
use crate::prune::Sparsity;

/// Each share that `--max-drop` tries is trained for one in this many of the steps of `--recover`.
const SEARCH_STEP_DIVISOR: usize = 8;

/// Finds the way to prune that the request asks for, which may take several runs.
pub(super) struct Search<'a> {
    pub request: &'a CalibrationRequest<'a>,
    pub calibrator: &'a Calibrator<'a>,
    /// For each layer, how many vectors it multiplies for one sample. It is empty if there is no log.
    pub vectors: &'a [f64],
    pub log: Option<&'a ChoiceLog<'a>>,
}

impl Search<'_> {
    pub fn choose(&self, warnings: &mut Vec<String>) -> Result<Trained> {
        let calibrator = self.calibrator;
        let recipes = self.request.recipes;
        let run = match self.request.sparsity {
            Some(Sparsity::MaxError(most)) => {
                calibrator.prune_within(recipes, self.vectors, most, &|run| self.log("tried", run))?
            }
            Some(Sparsity::KeepMacs(kept)) => calibrator.prune_to_share(&self.allocator()?, kept)?,
            Some(Sparsity::MaxDrop(points)) => return self.choose_within_drop(points, warnings),
            _ => calibrator.prune(recipes)?,
        };
        self.log(if self.request.recovery.is_some() { "before training" } else { "chosen" }, &run)?;
        let trained = self.train(run, 1, warnings)?;
        if trained.steps > 0 {
            self.log("chosen", &trained.run)?;
        }
        Ok(trained)
    }

    /// Keeps the least share of the multiply-adds that loses at most `points` of accuracy.
    ///
    /// Each share that is tried is trained only briefly. The one that wins is then trained in full.
    fn choose_within_drop(&self, points: f64, warnings: &mut Vec<String>) -> Result<Trained> {
        let allocator = self.allocator()?;
        let margins = self.calibrator.margins()?;
        let train_briefly = |run: PruningRun| {
            let mut trained = self.train(run, SEARCH_STEP_DIVISOR, &mut Vec::new())?;
            margins.inform(&mut trained.run.measured);
            self.log("tried", &trained.run)?;
            Ok(trained.run)
        };
        let (kept, run) = self.calibrator.least_share_within(&allocator, points, &train_briefly)?;
        let mut best = Trained { run, steps: 0 };
        if self.request.recovery.is_some() && kept < 1.0 {
            let mut trained = self.train(self.calibrator.prune_to_share(&allocator, kept)?, 1, warnings)?;
            margins.inform(&mut trained.run.measured);
            if AccuracyDrop::of(&trained.run.measured).is_some_and(|drop| drop.is_within(points)) {
                best = trained;
            }
        }

        if let Some(AccuracyDrop { points: lost, standard_error, .. }) = AccuracyDrop::of(&best.run.measured) {
            if lost > points {
                bail!("--max-drop is {points}, but the rules and the rounding lose {lost:.1} points alone");
            }
            if standard_error > points {
                warnings.push(format!(
                    "the samples fix the drop only to about {standard_error:.1} points, so --max-drop {points} may not hold on others; add more with --eval"
                ));
            }
        }
        self.log("chosen", &best.run)?;
        Ok(best)
    }

    fn allocator(&self) -> Result<SparsityAllocator> {
        self.calibrator.allocator(self.request.recipes, self.vectors, self.request.needs_pattern)
    }

    /// Trains the weights of `run` for one in `step_divisor` of the steps, if `--recover` asks for training.
    fn train(&self, run: PruningRun, step_divisor: usize, warnings: &mut Vec<String>) -> Result<Trained> {
        match self.request.recovery {
            Some(options) => self.calibrator.recover(run, self.request.selected, options, step_divisor, warnings),
            None => Ok(Trained { run, steps: 0 }),
        }
    }

    fn log(&self, label: &'static str, run: &PruningRun) -> Result<()> {
        match self.log {
            Some(log) => log.add(label, run),
            None => Ok(()),
        }
    }
}
