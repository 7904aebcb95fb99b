//! Calibration of a whole model from start to end: chooses each layer's amount, prunes, trains and quantises.

use super::batches::Batches;
use super::calibrator::{Calibrator, PruningRun};
use super::recover::Trained;
use super::request::CalibrationRequest;
use super::search::Search;
use super::tried::{ChoiceLog, TriedChoice};
use crate::error::{Result, bail};
use crate::model::{QuantisationScheme, Weights};
use crate::prune::Sparsity;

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
