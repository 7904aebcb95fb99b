//! Calibration of a whole model from start to end: chooses each layer's amount, prunes, trains and quantises.

use super::batches::Batches;
use super::calibrator::{Calibrator, PruningRun};
use super::recover::{RecoveryOptions, Trained};
use super::shares::{AccuracyDrop, SparsityAllocator};
use super::tried::{ChoiceLog, LayerCycles, TriedChoice};
use crate::error::{Result, bail};
use crate::matrix::Dtype;
use crate::model::{QuantisationScheme, Weights};
use crate::prune::{Recipe, Sparsity};

/// Each share that `--max-drop` tries is trained for one in this many of the steps of `--recover`.
const SEARCH_STEP_DIVISOR: usize = 8;

/// What to do to a model. The slices have an entry for each layer.
pub(crate) struct CalibrationRequest<'a> {
    /// How to prune each layer. A search replaces the sparsity of the recipes that ask for it.
    pub recipes: &'a [Option<Recipe>],
    /// The sparsity that was asked of the whole model, which says whether to search.
    pub sparsity: Option<Sparsity>,
    /// Whether a search chooses among N:M patterns, and not among shares of zeros.
    pub needs_pattern: bool,
    /// The layers that may be trained and quantised.
    pub selected: &'a [bool],
    /// The coarser type that a build will round each layer to. It is empty if nothing is built.
    pub stored_as: &'a [Option<Dtype>],
    pub quantises: bool,
    pub recovery: Option<RecoveryOptions>,
    /// Prices the choices for the report. It has no say in which is chosen.
    pub layer_cycles: LayerCycles<'a>,
}

/// The outcome of [`calibrate`].
pub(crate) struct Calibrated {
    pub run: PruningRun,
    pub training_steps: usize,
    /// The dense model and each choice after it, if there was a search or training.
    pub tried: Vec<TriedChoice>,
    /// The QDQ model, which takes the place of the weights.
    pub quantised: Option<Weights>,
}

/// Prunes the model on its samples as `request` asks.
pub(crate) fn calibrate(
    weights: &Weights,
    batches: &Batches,
    request: &CalibrationRequest<'_>,
    warnings: &mut Vec<String>,
) -> Result<Calibrated> {
    let scheme = if request.quantises { choose_scheme(weights, batches, request.selected, warnings)? } else { None };
    let scheme = scheme.as_ref();
    // A build does not round the layers that are quantised here.
    let mut stored_as = request.stored_as.to_vec();
    for (index, dtype) in stored_as.iter_mut().enumerate() {
        if scheme.is_some_and(|scheme| scheme.has_layer(index)) {
            *dtype = None;
        }
    }
    let calibrator = Calibrator { scheme, stored_as: &stored_as, ..Calibrator::new(weights, batches) };

    let has_choices = request.recovery.is_some() || request.sparsity.and_then(Sparsity::search_option).is_some();
    let vectors = if has_choices { calibrator.vectors_per_sample()? } else { Vec::new() };
    let log = has_choices.then(|| ChoiceLog::new(weights, scheme, &vectors, request.layer_cycles));
    let search = Search { request, calibrator: &calibrator, vectors: &vectors, log: log.as_ref() };
    let Trained { run, steps } = search.choose(warnings)?;
    warnings.extend(calibrator.warnings(&run));

    let tried = match log {
        Some(log) => log.finish(run.measured.metrics)?,
        None => Vec::new(),
    };
    let quantised = match scheme {
        Some(scheme) => Some(calibrator.quantised(scheme, &run.ranges, &run.edits)?),
        None => None,
    };
    Ok(Calibrated { run, training_steps: steps, tried, quantised })
}

/// Decides where `--quantize` rounds the model. Returns `None` if no selected layer is float.
fn choose_scheme(
    weights: &Weights,
    batches: &Batches,
    selected: &[bool],
    warnings: &mut Vec<String>,
) -> Result<Option<QuantisationScheme>> {
    let traced = weights.require_runnable()?.traced();
    let layers = 0..selected.len();
    let is_wanted: Vec<bool> =
        layers.clone().map(|index| selected[index] && weights.layers[index].quantised_input.is_none()).collect();
    let unranged = Calibrator::new(weights, batches).unranged_layers(&traced.scheme(&is_wanted))?;
    let has_range: Vec<bool> = layers.clone().map(|index| is_wanted[index] && !unranged.contains(&index)).collect();
    let scheme = traced.scheme(&has_range);

    let still_float: Vec<usize> = layers.filter(|&index| is_wanted[index] && !scheme.has_layer(index)).collect();
    if let Some(&first) = still_float.first() {
        let reason = if unranged.contains(&first) {
            "its input is the same in every sample, so its range is not known"
        } else {
            traced.stays_float(first).unwrap_or("another layer of its node is not chosen")
        };
        let name = &weights.layers[first].name;
        let complaint = format!("{} of the layers stay float, such as {name} ({reason})", still_float.len());
        if scheme.products.is_empty() {
            bail!("{}: --quantize can round no layer: {complaint}", weights.label);
        }
        warnings.push(complaint);
    } else if scheme.products.is_empty() {
        warnings.push("--quantize changed nothing, since no layer is float".to_owned());
        return Ok(None);
    }
    Ok(Some(scheme))
}

/// Finds the way to prune that the request asks for, which may take several runs.
struct Search<'a> {
    request: &'a CalibrationRequest<'a>,
    calibrator: &'a Calibrator<'a>,
    /// For each layer, how many vectors it multiplies for one sample. It is empty if there is no log.
    vectors: &'a [f64],
    log: Option<&'a ChoiceLog<'a>>,
}

impl Search<'_> {
    fn choose(&self, warnings: &mut Vec<String>) -> Result<Trained> {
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
        let train_briefly = |run: PruningRun| {
            let trained = self.train(run, SEARCH_STEP_DIVISOR, &mut Vec::new())?;
            self.log("tried", &trained.run)?;
            Ok(trained.run)
        };
        let (kept, run) = self.calibrator.least_share_within(&allocator, points, &train_briefly)?;
        let mut best = Trained { run, steps: 0 };
        if self.request.recovery.is_some() && kept < 1.0 {
            let trained = self.train(self.calibrator.prune_to_share(&allocator, kept)?, 1, warnings)?;
            if AccuracyDrop::of(&trained.run.measured.metrics).is_some_and(|drop| drop.points <= points) {
                best = trained;
            }
        }

        if let Some(AccuracyDrop { points: lost, standard_error }) = AccuracyDrop::of(&best.run.measured.metrics) {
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
