//! Joins calibration to the folders above it, which it cannot import: a target's costs go in, and a report comes out.

use crate::calibrate::{AccuracyDrop, Batches, Calibrated};
use crate::emit::{KernelOptions, Target};
use crate::error::Result;
use crate::limits::Limits;
use crate::matrix::{Dtype, Layer, Sparse};
use crate::pack::LayerJob;
use crate::report::Accuracy;

/// Returns a function that models the cycles that a layer takes for some number of vectors.
///
/// The choices of a search are always priced as f32 kernels for `rvv`, since `prune` has no target.
pub(super) fn rvv_cycles(limits: &Limits) -> Result<impl Fn(Layer<Sparse>, usize) -> Result<u64> + Sync + use<>> {
    let generator = Target::Rvv.configure(&KernelOptions::default())?;
    let limits = *limits;
    Ok(move |layer, vectors| {
        let job = LayerJob {
            layer,
            dtype: Dtype::F32,
            pattern: None,
            may_be_dense: true,
            activations: None,
            limits: &limits,
        };
        Ok(generator.estimate(&job, vectors)?[0].modelled_cycles)
    })
}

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
