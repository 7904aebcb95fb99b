//! The points of top-1 that pruning or rounding has cost, by the best evidence that the samples give.
//!
//! Counting labels is exact only on thousands of samples, so the usual evidence is the estimate of [`super::leaders`].
//! Where a count is surer than that, or shows it to be too low, the count takes its place.

use std::fmt;

use serde::Serialize;

use super::calibrator::Calibrator;
use super::compare::{BATCHES_AT_A_TIME, Measurement, PendingOutputs, compare};
use super::leaders::{Leaders, Uncertain};
use crate::error::{Context, Result};
use crate::io::store::Edits;

/// A normal error stays below this many standard errors 19 times in 20.
const SAFE_ERRORS: f64 = 1.645;
/// A count refutes the estimate if it is higher by this many of its own standard errors.
const REFUTING_ERRORS: f64 = 2.0;
/// With this many labels, the drop that is counted on them must be within a limit too, whatever is estimated.
const MANY_LABELS: usize = 100;
/// Labels that the dense model gets less often than this may be of other classes, so they never lower the drop.
const LEAST_TRUSTED_TOP1: f64 = 0.5;
/// More fitted samples than this would tell little more of the dense model's margins.
const MOST_MARGIN_SAMPLES: usize = 512;
const POINTS_PER_SHARE: f64 = 100.0;

/// What a drop was found from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Evidence {
    /// The two models' scores for the leading classes.
    Scores,
    Labels,
    /// The classes that changed. Not every change is a loss, so this overstates the drop.
    Agreement,
}

/// The percentage points of top-1 that a model has lost against the dense one.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct AccuracyDrop {
    pub points: f64,
    pub standard_error: f64,
    /// What the drop is unlikely to pass.
    pub at_most: f64,
    from: Evidence,
}

impl AccuracyDrop {
    /// Returns `None` for a model that gives no classes, or if nothing was measured.
    pub fn of(measured: &Measurement) -> Option<Self> {
        let mut drop = Self::without_labels(measured)?;
        let labels = measured.lost_labels.samples();
        if labels == 0 {
            return Some(drop);
        }
        // A count may be off by one sample, even if no sample happened to change.
        let count = Uncertain::of(measured.lost_labels);
        let standard_error = count.standard_error.max(1.0 / labels as f64);
        let counted = Self::new(Uncertain { standard_error, ..count }, Evidence::Labels);

        let is_trusted = measured.metrics.top1.and_then(|top1| top1.dense) >= Some(LEAST_TRUSTED_TOP1);
        let is_surer = counted.standard_error < drop.standard_error;
        let is_tighter = drop.from == Evidence::Agreement && counted.at_most < drop.at_most;
        if (is_trusted && (is_surer || is_tighter)) || counted.refutes(drop) {
            drop = counted;
        }
        if labels >= MANY_LABELS {
            drop.at_most = drop.at_most.max(counted.points);
        }
        Some(drop)
    }

    fn without_labels(measured: &Measurement) -> Option<Self> {
        if let Some(estimates) = measured.leaders.estimates() {
            let [smooth, plain] = estimates.map(|estimate| Self::new(estimate, Evidence::Scores));
            return Some(if plain.refutes(smooth) { plain } else { smooth });
        }
        let agreement = measured.metrics.agreement?;
        let changed =
            Uncertain { share: 1.0 - agreement.pruned, standard_error: agreement.standard_error.unwrap_or(1.0) };
        Some(Self::new(changed, Evidence::Agreement))
    }

    fn new(drop: Uncertain, from: Evidence) -> Self {
        let points = POINTS_PER_SHARE * drop.share;
        let standard_error = POINTS_PER_SHARE * drop.standard_error;
        let margin = if from == Evidence::Agreement { 0.0 } else { SAFE_ERRORS * standard_error };
        Self { points, standard_error, at_most: (points + margin).min(POINTS_PER_SHARE), from }
    }

    fn refutes(self, estimate: Self) -> bool {
        self.points - REFUTING_ERRORS * self.standard_error > estimate.points
    }

    /// Whether it counts every class that changed.
    pub fn is_of_agreement(self) -> bool {
        self.from == Evidence::Agreement
    }

    /// Whether the drop is at most `limit` points, with a margin for its own uncertainty.
    pub fn is_within(self, limit: f64) -> bool {
        self.at_most <= limit
    }
}

/// Prints a line for the report.
impl fmt::Display for AccuracyDrop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { points, standard_error, at_most, from } = self;
        write!(f, "drop: {points:.1} ± {standard_error:.1} points of ")?;
        let source = match from {
            Evidence::Scores => "estimated from the two models' scores",
            Evidence::Labels => "counted on the labels",
            Evidence::Agreement => return writeln!(f, "agreement, since no scores for classes tell of top-1"),
        };
        writeln!(f, "top-1, {source}; unlikely to be over {at_most:.1}")
    }
}

/// The dense model's leading scores on the fitted samples, with which a drop is known about twice as well.
pub(super) struct Margins(Leaders);

impl Margins {
    /// Makes [`AccuracyDrop::of`] use these margins for `measured`.
    pub fn inform(&self, measured: &mut Measurement) {
        measured.leaders.use_margins_of(&self.0);
    }
}

impl Calibrator<'_> {
    /// Runs the dense model on the fitted samples, unless it proves to have no scores for classes.
    pub(super) fn margins(&self) -> Result<Margins> {
        let unedited = Edits::default();
        let stride = self.batches.fitted_samples.div_ceil(MOST_MARGIN_SAMPLES).max(1);
        let batches: Vec<_> = self.fitted().iter().step_by(stride).cloned().collect();
        let mut leaders = Leaders::default();
        for group in batches.chunks(BATCHES_AT_A_TIME) {
            let dense = PendingOutputs::new(self.stream(group), &unedited);
            leaders.add(&compare(None, dense, self.batches.task).at(&self.weights.label)?.leaders);
            if leaders.is_empty() {
                break;
            }
        }
        Ok(Margins(leaders))
    }
}
