//! Judges a rounded model by how far its outputs are from those of the model before rounding.

use super::walk::RoundedModel;
use crate::calibrate::batch::Batch;
use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::closed_loop::every_frame;
use crate::calibrate::compare::Measurement;
use crate::calibrate::drop::{AccuracyDrop, Margins};
use crate::calibrate::scores::Metric;
use crate::error::{Result, bail};
use crate::io::store::Edits;

/// The error of an output, and the lost points of top-1, past which a model gets each [`Verdict`].
const HARMFUL_ERROR: f64 = 0.05;
const HARMFUL_POINTS: f64 = 1.0;
const GRAVE_ERROR: f64 = 0.15;
const GRAVE_POINTS: f64 = 2.0;
const RUINOUS_ERROR: f64 = 0.3;
const RUINOUS_POINTS: f64 = 10.0;
/// A change of 4% in perplexity counts as one point.
const POINTS_PER_NAT: f64 = 25.0;
/// Most classes that change were near ties, so only about this share of the changes is a loss.
const LOST_SHARE_OF_CHANGES: f64 = 0.25;
/// A limit of this many points allows any loss.
const ALL_POINTS: f64 = 100.0;
/// What the user can do about a model that is refused.
pub(super) const REMEDY: &str =
    "check that the samples are like real inputs, or round all the same with `spc quantize --max-drop 100`";
/// A part of a model *hurts* if its damage alone is this share of what would harm the model.
const HURTFUL_SHARE: f64 = 0.6;
/// The damage that hurts any model.
pub(super) const HURTFUL_DAMAGE: f64 = HURTFUL_SHARE * HARMFUL_ERROR;
/// A part with no damage that is a number counts as having this much.
pub(super) const GREATEST_DAMAGE: f64 = 1e6;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Verdict {
    Good,
    /// Worth a little of its work in float.
    Harmed,
    /// Worth much of its work in float, but still fit to write.
    GravelyHarmed,
    /// Not fit to write: ruined, or past `--max-drop`.
    Unfit,
}

/// Measures rounded forms of one model.
pub(super) struct Judge<'a> {
    calibrator: &'a Calibrator<'a>,
    /// The tensors of the model before rounding.
    float: &'a Edits,
    /// The samples that are not fitted, if there are any.
    pub batches: &'a [Batch],
    /// The whole recording of a streaming model.
    frames: Option<Vec<Batch>>,
    max_drop: Option<f64>,
    margins: Option<Margins>,
}

/// How a rounded model does.
pub(super) struct Judgement {
    measured: Measurement,
    pub verdict: Verdict,
    max_drop: Option<f64>,
}

impl<'a> Judge<'a> {
    pub fn new(calibrator: &'a Calibrator<'a>, float: &'a Edits, max_drop: Option<f64>) -> Result<Self> {
        let batches = if calibrator.measured().is_empty() { calibrator.fitted() } else { calibrator.measured() };
        // The end of a recording may be silence, beside which any error is large.
        let frames = every_frame(&batches[0]).filter(|_| max_drop.is_none());
        let margins = max_drop.map(|_| calibrator.margins()).transpose()?;
        Ok(Self { calibrator, float, batches, frames, max_drop, margins })
    }

    pub fn judge(&self, model: &RoundedModel) -> Result<Judgement> {
        let Self { calibrator, float, max_drop, .. } = *self;
        let quantised = calibrator.quantised(&model.rounding, &model.edits)?;
        let measured =
            calibrator.measure_rounding(&quantised, float, self.frames.as_deref().unwrap_or(self.batches))?;
        let mut measured = measured.without_searched_outputs(&calibrator.model);
        if let Some(margins) = &self.margins {
            margins.inform(&mut measured);
        }
        Ok(Judgement { verdict: verdict_on(&measured, max_drop)?, measured, max_drop })
    }
}

impl Judgement {
    /// A part of the model hurts if it has more damage than this.
    pub fn hurtful_damage(&self) -> f64 {
        HURTFUL_SHARE * harmful_error(&self.measured)
    }

    /// Says why the model is unfit in so many bits.
    pub fn complaint(&self, bits: u32) -> String {
        let mut loss = String::new();
        if let Some((name, error)) = self.measured.outputs.iter().max_by(|(_, a), (_, b)| a.total_cmp(b)) {
            loss = format!("the output `{name}` has an error of {error:.2}");
        }
        let matters = |drop: &AccuracyDrop| self.max_drop.is_some() || drop.points >= 1.0;
        if let Some(drop) = AccuracyDrop::of(&self.measured).filter(matters) {
            loss += &format!(" and it may lose {:.1} points of top-1", drop.at_most);
        }
        match self.max_drop {
            Some(limit) => format!("--max-drop is {limit}, but in {bits} bits {loss}"),
            None => format!("{bits} bits would ruin it: {loss}"),
        }
    }
}

fn verdict_on(measured: &Measurement, max_drop: Option<f64>) -> Result<Verdict> {
    match (max_drop, AccuracyDrop::of(measured)) {
        (None, _) => {}
        (Some(ALL_POINTS..), _) => return Ok(Verdict::Good),
        (Some(limit), Some(drop)) => return Ok(if drop.is_within(limit) { Verdict::Good } else { Verdict::Unfit }),
        (Some(_), None) => bail!("--max-drop needs a model that gives classes"),
    }
    let error = measured.error().unwrap_or(0.0);
    let points = sure_points(measured);
    let keeps_its_classes = lost_points(measured, 0.0).is_some_and(|points| points <= GRAVE_POINTS);
    Ok(if error > RUINOUS_ERROR || points > RUINOUS_POINTS {
        Verdict::Unfit
    } else if (error > GRAVE_ERROR && !keeps_its_classes) || points > GRAVE_POINTS {
        Verdict::GravelyHarmed
    } else if error > harmful_error(measured) {
        Verdict::Harmed
    } else {
        Verdict::Good
    })
}

/// The points that are lost: of top-1, or what stands for them in a model that has no scores for classes.
///
/// The standard error of an estimate counts `errors_off` times against it.
fn lost_points(measured: &Measurement, errors_off: f64) -> Option<f64> {
    if let Some(Metric { dense: Some(dense), pruned, .. }) = measured.metrics.perplexity {
        // A model that has lost its signal may be the less perplexed by text that it never understood.
        return Some(POINTS_PER_NAT * (pruned / dense).ln().abs());
    }
    let drop = AccuracyDrop::of(measured)?;
    let share_lost = if drop.is_of_agreement() { LOST_SHARE_OF_CHANGES } else { 1.0 };
    Some(share_lost * (drop.points - errors_off * drop.standard_error))
}

/// The points that are surely lost.
///
/// Any vector has a greatest entry. So a drop among scores that hardly moved may be that of a model with no classes,
/// and does not count.
fn sure_points(measured: &Measurement) -> f64 {
    let has_moved = measured.error().into_iter().chain(measured.leaders.blur()).any(|error| error > HARMFUL_ERROR);
    let counts = has_moved || measured.metrics.perplexity.is_some();
    lost_points(measured, 1.0).filter(|_| counts).unwrap_or(0.0)
}

/// The error that harms this model. Scores that share a large offset lose their points at a small error.
fn harmful_error(measured: &Measurement) -> f64 {
    let points = sure_points(measured);
    match measured.error() {
        Some(error) if points > HARMFUL_POINTS => HARMFUL_ERROR.min(error * HARMFUL_POINTS / points),
        _ => HARMFUL_ERROR,
    }
}
