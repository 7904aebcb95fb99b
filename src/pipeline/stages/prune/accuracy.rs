//! Turns what calibration measured into its part of the report, which calibration cannot import.

use crate::calibrate::{AccuracyDrop, Batches, Calibrated};
use crate::report::Accuracy;

/// Fills in `unmeasured` with what calibration measured.
pub(super) fn measured(calibrated: &Calibrated, batches: &Batches, unmeasured: Accuracy) -> Accuracy {
    let measured = &calibrated.run.measured;
    let steps = calibrated.training_steps;
    Accuracy {
        error: measured.error(),
        outputs: measured.output_errors(),
        metrics: measured.metrics,
        drop: AccuracyDrop::of(measured),
        fitted_samples: Some(batches.fitted_samples),
        measured_samples: Some(batches.measured_samples),
        recovered_steps: (steps > 0).then_some(steps),
        trials: calibrated.tried.clone(),
        ..unmeasured
    }
}
