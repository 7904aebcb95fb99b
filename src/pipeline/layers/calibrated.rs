//! All that runs a model on its samples: the choice of amounts, the pruning, the training and the rounding.

use super::trials::Trials;
use crate::calibrate::{Batches, PruningRun, Recovery, Session, points_lost};
use crate::error::{Result, bail};
use crate::model::{Scheme, Weights};
use crate::pipeline::select::Plan;
use crate::prune::{Recipe, Sparsity};
use crate::report::Accuracy;

/// Each share that `--max-drop` tries gets one in this many of the steps of `--recover`.
const SEARCH_HASTE: usize = 8;

pub(super) struct Calibrated {
    pub pass: PruningRun,
    pub accuracy: Accuracy,
    /// The QDQ model, which takes the place of the weights.
    pub quantised: Option<Weights>,
}

struct Run<'a> {
    plan: &'a Plan,
    session: Session<'a>,
    recipes: Vec<Option<Recipe>>,
    /// For each layer, whether training may change it.
    is_trained: Vec<bool>,
    /// If there is a choice to report on.
    trials: Option<Trials<'a>>,
}

impl Run<'_> {
    fn note(&self, choice: &str, pass: &PruningRun) -> Result<()> {
        if let Some(trials) = &self.trials {
            trials.note(choice, pass)?;
        }
        Ok(())
    }

    /// With `--recover`, the trained pass and its steps.
    fn recovered(&self, pass: PruningRun, haste: usize, warnings: &mut Vec<String>) -> Result<(PruningRun, usize)> {
        let pruner = &self.plan.pruner;
        if !pruner.options.recover {
            return Ok((pass, 0));
        }
        let steps = pruner.options.recover_steps;
        let holds_back = pruner.accuracy().held_back;
        self.session.recover(pass, Recovery { steps, haste, is_trained: &self.is_trained, holds_back }, warnings)
    }

    /// The pass that the options ask for, and its steps of training.
    fn choose(&self, warnings: &mut Vec<String>) -> Result<(PruningRun, usize)> {
        let session = &self.session;
        let recipes = &self.recipes;
        let vectors = self.trials.as_ref().map_or(&[][..], |trials| &trials.vectors);
        let ladder = || session.ladder(recipes, vectors, self.plan.needs_pattern);
        let pass = match self.plan.sparsity {
            Some(Sparsity::MaxError(most)) => {
                session.prune_within(recipes, vectors, most, &|pass| self.note("tried", pass))?
            }
            Some(Sparsity::KeepMacs(kept)) => session.prune_to_share(&ladder()?, kept)?,
            Some(Sparsity::MaxDrop(points)) => return self.within_drop(points, warnings),
            _ => session.prune(recipes)?,
        };
        self.note(if self.plan.pruner.options.recover { "before training" } else { "chosen" }, &pass)?;
        let (pass, steps) = self.recovered(pass, 1, warnings)?;
        if steps > 0 {
            self.note("chosen", &pass)?;
        }
        Ok((pass, steps))
    }

    fn within_drop(&self, points: f64, warnings: &mut Vec<String>) -> Result<(PruningRun, usize)> {
        let vectors = &self.trials.as_ref().expect("a search has trials").vectors;
        let ladder = self.session.ladder(&self.recipes, vectors, self.plan.needs_pattern)?;
        let briefly = |pass: PruningRun| {
            let (pass, _) = self.recovered(pass, SEARCH_HASTE, &mut Vec::new())?;
            self.note("tried", &pass).map(|()| pass)
        };
        let (kept, mut pass) = self.session.least_share_within(&ladder, points, &briefly)?;
        let mut steps = 0;
        if self.plan.pruner.options.recover && kept < 1.0 {
            let trained = self.recovered(self.session.prune_to_share(&ladder, kept)?, 1, warnings)?;
            if points_lost(&trained.0.measured.metrics).is_some_and(|(lost, _)| lost <= points) {
                (pass, steps) = trained;
            }
        }
        match points_lost(&pass.measured.metrics) {
            Some((lost, _)) if lost > points => bail!("--max-drop is {points}, but the rules and the rounding lose {lost:.1} points alone"),
            Some((_, spread)) if spread > points => warnings.push(format!(
                "the samples fix the drop only to about {spread:.1} points, so --max-drop {points} may not hold on others; add more with --eval"
            )),
            _ => {}
        }
        self.note("chosen", &pass).map(|()| (pass, steps))
    }
}

impl Plan {
    /// Where `--quantize` rounds the model.
    fn scheme(&self, weights: &Weights, batches: &Batches, warnings: &mut Vec<String>) -> Result<Option<Scheme>> {
        if self.pruner.options.quantize.is_none() {
            return Ok(None);
        }
        let traced = weights.require_program()?.traced();
        let is_float =
            |index: usize| self.choices[index].is_selected && weights.layers[index].quantised_input.is_none();
        let chosen: Vec<bool> = (0..self.choices.len()).map(is_float).collect();
        let unranged = Session::new(weights, batches).unranged_layers(&traced.scheme(&chosen))?;
        let ranged: Vec<bool> = (0..chosen.len()).map(|index| chosen[index] && !unranged.contains(&index)).collect();
        let scheme = traced.scheme(&ranged);
        let left: Vec<usize> = (0..chosen.len()).filter(|&index| chosen[index] && !scheme.has_layer(index)).collect();
        let complaint = left.first().map(|&first| {
            let reason = if unranged.contains(&first) {
                "its input is the same in every sample, so its range is not known"
            } else {
                traced.stays_float(first).unwrap_or("another layer of its node is not chosen")
            };
            format!("{} of the layers stay float, such as {} ({reason})", left.len(), weights.layers[first].name)
        });
        match (scheme.products.is_empty(), complaint) {
            (false, complaint) => warnings.extend(complaint),
            (true, Some(complaint)) => bail!("{}: --quantize can round no layer: {complaint}", weights.label),
            (true, None) => warnings.push("--quantize changed nothing, since no layer is float".to_owned()),
        }
        Ok(Some(scheme).filter(|scheme| !scheme.products.is_empty()))
    }

    pub(super) fn calibrate(
        &self,
        weights: &Weights,
        batches: &Batches,
        warnings: &mut Vec<String>,
    ) -> Result<Calibrated> {
        let scheme = self.scheme(weights, batches, warnings)?;
        let is_float = |index: usize| scheme.as_ref().is_none_or(|scheme| !scheme.has_layer(index));
        let stored_as: Vec<_> =
            self.stored_as.iter().enumerate().map(|(index, own)| own.filter(|_| is_float(index))).collect();
        let mut session = Session::new(weights, batches);
        session.scheme = scheme.as_ref();
        session.stored_as = &stored_as;
        let has_choice = self.pruner.options.recover || self.search_option().is_some();
        let trials =
            has_choice.then(|| Trials::new(weights, scheme.as_ref(), session.vectors_per_sample()?)).transpose()?;
        let recipes = (0..self.choices.len()).map(|index| Some(self.pruner.recipe(self.sparsity_of(index)?))).collect();
        let run = Run { plan: self, session, recipes, is_trained: self.selected(), trials };

        let (pass, steps) = run.choose(warnings)?;
        warnings.extend(run.session.warnings(&pass));
        let accuracy = Accuracy {
            error: pass.measured.error(),
            outputs: pass.measured.output_errors(),
            metrics: pass.measured.metrics,
            fitted_samples: Some(batches.fitted_samples),
            measured_samples: Some(batches.measured_samples),
            recovered_steps: (steps > 0).then_some(steps),
            trials: run.trials.map_or(Ok(Vec::new()), |trials| trials.finish(pass.measured.metrics))?,
            ..self.pruner.accuracy()
        };
        let quantised =
            scheme.as_ref().map(|scheme| run.session.quantised(scheme, &pass.ranges, &pass.edits)).transpose()?;
        Ok(Calibrated { pass, accuracy, quantised })
    }
}
