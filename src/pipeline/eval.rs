//! `eval`: how good a model is on some samples, alone or against the dense model that it came from.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use super::stages::prune::TextSampling;
use crate::calibrate::{
    BoundInputs, ImageOptions, ImageSampling, Metrics, NO_TOP1, OutputError, SampleOptions, SamplePaths, Samples,
    evaluate,
};
use crate::error::{Context, Error, Result, one_line};
use crate::matrix::Element;
use crate::model::Weights;

/// How [`eval_with`] reads its samples.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EvalOptions {
    /// How they are read if they are text.
    pub text: TextSampling,
    /// How they are read if they are a folder of images.
    pub images: ImageSampling,
    /// Pairs of an output and the input that it is fed back to. The samples are then consecutive frames.
    pub states: Vec<(String, String)>,
}

/// The outcome of [`eval`]. It serialises as `--json` prints it, and displays as a list.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// The figures, under the same keys as in the report of pruning.
    pub accuracy: Scores,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
}

/// The figures of an [`Evaluation`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Scores {
    /// The largest error of any output, if there is a dense model.
    pub error: Option<f64>,
    /// The error of each output.
    pub outputs: Vec<OutputError>,
    /// How good the model is in its task's own terms.
    pub metrics: Metrics,
    /// How many samples it was measured on.
    pub measured_samples: usize,
}

/// Runs `model` on the file `samples`, a `.npz` file or text, and compares it with `dense` if that is given.
pub fn eval(model: Weights, dense: Option<Weights>, samples: &Path, text: &TextSampling) -> Result<Evaluation> {
    eval_with(model, dense, samples, &EvalOptions { text: text.clone(), ..EvalOptions::default() })
}

/// Does what [`eval`] does, with the options for every kind of samples.
pub fn eval_with(
    mut model: Weights,
    mut dense: Option<Weights>,
    samples: &Path,
    options: &EvalOptions,
) -> Result<Evaluation> {
    for weights in [&mut model].into_iter().chain(&mut dense) {
        weights.attach_network()?;
        weights.require_runnable()?;
    }
    // A model with float inputs takes the samples as they are, so that the error includes the rounding of the inputs.
    let sampled = dense.as_ref().filter(|dense| float_inputs(dense) > float_inputs(&model)).unwrap_or(&model);
    let paths = SamplePaths { calibration: None, eval: Some(samples), is_fitted: false };
    let options = SampleOptions {
        text: options.text.options(),
        images: ImageOptions { sampling: &options.images, samples: options.text.samples, only_evaluates: true },
        bound: BoundInputs::default().with_states(&options.states, sampled)?,
        dense: dense.as_ref(),
    };
    let samples = Samples::open(paths, options, sampled)?.expect("a file was named");
    let batches = samples.batches(sampled)?;
    let measured = evaluate(&model, dense.as_ref(), sampled, &batches).at(&model.label)?;
    let Metrics { top1, perplexity, .. } = measured.metrics;
    let warnings: Vec<String> = batches.warnings.into_iter().chain(measured.warning.clone()).collect();
    if dense.is_none() && top1.or(perplexity).is_none() {
        // If the samples have labels that could not be used, a warning says why, and is the better advice.
        let usual = "add --against with the dense model, or an array `labels` to the samples, or put images in a subfolder for each class";
        let reason = warnings.iter().find(|warning| warning.ends_with(NO_TOP1)).map_or(usual, String::as_str);
        return Err(Error::option(format!("there is nothing to measure: {reason}")));
    }
    let error = measured.error();
    let outputs = measured.output_errors();
    let accuracy = Scores { error, outputs, metrics: measured.metrics, measured_samples: batches.measured_samples };
    Ok(Evaluation { accuracy, warnings })
}

/// How many of a model's inputs are floats.
fn float_inputs(weights: &Weights) -> usize {
    let inputs = weights.program().into_iter().flat_map(|program| &program.network().inputs);
    inputs.filter(|port| port.declared.element().is_ok_and(Element::is_float)).count()
}

impl fmt::Display for Evaluation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scores { outputs, metrics, measured_samples, .. } = &self.accuracy;
        for output in outputs {
            writeln!(f, "output {}: error {:.4}", one_line(&output.name), output.error)?;
        }
        // Each metric prints as a whole line.
        write!(f, "{metrics}")?;
        writeln!(f, "on {measured_samples} samples; ± is one standard error")
    }
}
