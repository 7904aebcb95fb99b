//! What pruning and rounding cost, and what they bought.

use std::fmt;

use serde::Serialize;

use crate::calibrate::{Metrics, OutputError};
use crate::error::one_line;
use crate::limits::human_bytes;
use crate::prune::Method;
use crate::table::table;

/// What pruning cost, on samples that were not fitted. Each layer's own error is in its [`LayerReport`](super::LayerReport).
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Accuracy {
    /// How the layers were pruned.
    pub method: Method,
    /// The largest error of any output, if the model was run.
    pub error: Option<f64>,
    /// The error of each output.
    pub outputs: Vec<OutputError>,
    /// How good the model is in its task's own terms.
    pub metrics: Metrics,
    /// How many samples the model was fitted to.
    pub fitted_samples: Option<usize>,
    /// How many others it was measured on.
    pub measured_samples: Option<usize>,
    /// Whether those were held back from the calibration file.
    pub held_back: bool,
    /// The steps of training that the weights have had.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) recovered_steps: Option<usize>,
    /// The dense model, and then each choice that was tried.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) trials: Vec<PruningChoice>,
}

/// One way to prune a model. Its costs are those of the layers alone, for one sample.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct PruningChoice {
    pub choice: String,
    /// As a share of the dense model's.
    pub macs: f64,
    /// As f32 kernels on RVV.
    pub modelled_cycles: u64,
    /// The non-zeros, and one bit for each weight of a layer that has zeros.
    pub bytes: u64,
    pub error: Option<f64>,
    pub metrics: Metrics,
}

impl Accuracy {
    pub(crate) fn unchecked(method: Method) -> Self {
        Self {
            method,
            error: None,
            outputs: Vec::new(),
            metrics: Metrics::default(),
            fitted_samples: None,
            measured_samples: None,
            held_back: false,
            recovered_steps: None,
            trials: Vec::new(),
        }
    }

    fn describe_trials(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let metrics: Vec<String> = self.metrics.named().map(|(name, ..)| format!(">{name}")).collect();
        let mut headings = vec!["choice", ">multiply-adds", ">modelled cycles", ">weights", ">error"];
        headings.extend(metrics.iter().map(String::as_str));
        let row = |trial: &PruningChoice| {
            let mut row =
                vec![trial.choice.clone(), format!("{:.1}%", 100.0 * trial.macs), trial.modelled_cycles.to_string()];
            row.extend([
                human_bytes(trial.bytes as f64),
                trial.error.map_or("-".to_owned(), |error| format!("{error:.4}")),
            ]);
            row.extend(trial.metrics.named().map(|(_, metric, show)| show(metric.pruned)));
            row.resize(headings.len(), String::new());
            row
        };
        table(&headings, &self.trials.iter().map(row).collect::<Vec<_>>(), f)
    }

    pub(super) fn describe(&self, has_layer_errors: bool, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe_trials(f)?;
        let source = if self.held_back { "held back from the calibration" } else { "that were not fitted" };
        let trained = self.recovered_steps.map(|steps| format!(" and {steps} steps of training")).unwrap_or_default();
        for OutputError { name, error } in &self.outputs {
            let name = one_line(name);
            let count = self.measured_samples.unwrap_or(0);
            writeln!(f, "output {name}: error {error:.4} by {}{trained}, on {count} samples {source}", self.method)?;
        }
        match (self.outputs.is_empty(), has_layer_errors) {
            (false, _) => write!(f, "{}", self.metrics),
            (true, true) => writeln!(f, "each error is of that layer alone, by {}, on samples {source}", self.method),
            (true, false) if self.held_back => {
                writeln!(f, "accuracy was not checked: no sample is left over; add --eval")
            }
            (true, false) => writeln!(f, "accuracy was not checked; add --calibration to prune better and measure it"),
        }
    }
}
