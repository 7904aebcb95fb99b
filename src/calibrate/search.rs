//! Chooses each layer's amount as the options ask, and prunes and trains the model with it.

use super::calibrator::{Calibrator, PruningRun};
use super::limit::{drop_of, sparsest_within};
use super::recover::Trained;
use super::request::CalibrationRequest;
use super::shares::{Allocation, SparsityAllocator};
use super::tried::ChoiceLog;
use crate::error::{Error, Result, bail};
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
            Some(Sparsity::KeepMacs(kept)) => calibrator.prune(&self.allocator()?.keeping(kept)?.recipes)?,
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
        if allocator.saves_no_cycles() {
            warnings.push("zeros would save no cycles on this target, so --max-drop adds none".to_owned());
        }
        let margins = self.calibrator.margins()?;
        let trained_for = |allocation: &Allocation, step_divisor: usize, warnings: &mut Vec<String>| {
            let mut trained = self.train(self.calibrator.prune(&allocation.recipes)?, step_divisor, warnings)?;
            margins.inform(&mut trained.run.measured);
            Ok::<_, Error>(trained)
        };
        let trial = |allocation: &Allocation| {
            let run = trained_for(allocation, SEARCH_STEP_DIVISOR, &mut Vec::new())?.run;
            self.log("tried", &run)?;
            Ok(run)
        };
        let (allocation, run) = sparsest_within(&allocator, points, &trial)?;
        let mut best = Trained { run, steps: 0 };
        if self.request.recovery.is_some() && allocation.recipes.iter().any(Option::is_some) {
            let trained = trained_for(&allocation, 1, warnings)?;
            if drop_of(&trained.run)?.is_within(points) {
                best = trained;
            }
        }

        let drop = drop_of(&best.run)?;
        if drop.points > points {
            bail!("--max-drop is {points}, but the rules and the rounding lose {:.1} points alone", drop.points);
        }
        if drop.standard_error > points || !drop.is_within(points) {
            warnings.push(format!(
                "the samples fix the drop only to about {:.1} points, so --max-drop {points} may not hold on others; add more with --eval",
                drop.standard_error
            ));
        }
        self.log("chosen", &best.run)?;
        Ok(best)
    }

    fn allocator(&self) -> Result<SparsityAllocator> {
        self.calibrator.allocator(self.request, self.vectors)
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
