//! Judges a rounded model by how far its outputs are from those of the model before rounding.

use crate::calibrate::compare::Measurement;
use crate::calibrate::drop::AccuracyDrop;
use crate::calibrate::scores::Metric;
use crate::error::{Result, bail};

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

pub(super) fn judge(measured: &Measurement, max_drop: Option<f64>) -> Result<Verdict> {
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
pub(super) fn harmful_error(measured: &Measurement) -> f64 {
    let points = sure_points(measured);
    match measured.error() {
        Some(error) if points > HARMFUL_POINTS => HARMFUL_ERROR.min(error * HARMFUL_POINTS / points),
        _ => HARMFUL_ERROR,
    }
}
