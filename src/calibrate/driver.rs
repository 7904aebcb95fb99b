//! Calibration of a whole model from start to end: chooses each layer's amount, prunes, trains and quantises.

use super::batches::Batches;
use super::calibrator::{Calibrator, PruningRun};
use super::quantise::{QuantisationSummary, QuantisingOptions, candidate_scheme};
use super::recover::Trained;
use super::request::CalibrationRequest;
use super::rounding::Quantising;
use super::search::Search;
use super::tried::{ChoiceLog, TriedChoice};
use crate::error::Result;
use crate::model::Weights;

/// The outcome of [`calibrate`].
pub(crate) struct Calibrated {
    pub run: PruningRun,
    pub training_steps: usize,
    /// The dense model and each choice after it, if the request prices them.
    pub tried: Vec<TriedChoice>,
    /// The QDQ model, which takes the place of the weights.
    pub quantised: Option<Weights>,
    pub quantisation: Option<QuantisationSummary>,
}

/// Prunes the model on its samples as `request` asks.
pub(crate) fn calibrate(
    weights: &Weights,
    batches: &Batches,
    request: &CalibrationRequest<'_>,
    warnings: &mut Vec<String>,
) -> Result<Calibrated> {
    let mut quantising = None;
    if let Some(options) = request.quantising
        && let Some(candidates) = candidate_scheme(weights, batches, request.selected, options, warnings)?
    {
        let QuantisingOptions { max_drop, keeps_graph, is_integers_only, .. } = options;
        quantising = Some(Quantising { candidates, max_drop, may_equalise: keeps_graph, is_integers_only });
    }
    let quantising = quantising.as_ref();
    let calibrator = Calibrator { quantising, stored_as: request.stored_as, ..Calibrator::new(weights, batches) };

    let vectors = if request.costs.is_some() { calibrator.vectors_per_sample()? } else { Vec::new() };
    let log = request.costs.map(|costs| ChoiceLog::new(&calibrator, &vectors, costs.reported));
    let search = Search { request, calibrator: &calibrator, vectors: &vectors, log: log.as_ref() };
    let Trained { mut run, steps } = search.choose(warnings)?;
    calibrator.note_damages(&mut run)?;
    warnings.extend(calibrator.warnings(&run));

    let tried = match log {
        Some(log) => log.finish(run.measured.metrics)?,
        None => Vec::new(),
    };
    let rounding = run.rounding.as_deref();
    let quantised = rounding.map(|rounding| calibrator.quantised(rounding, &run.edits)).transpose()?;
    let quantisation = rounding.map(|rounding| calibrator.summarise(rounding)).transpose()?;
    warnings.extend(rounding.and_then(|rounding| calibrator.unranged_warning(rounding)));
    Ok(Calibrated { run, training_steps: steps, tried, quantised, quantisation })
}
