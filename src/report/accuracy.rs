//! What pruning and rounding cost, and what they bought.

use std::fmt;

use serde::Serialize;

use super::table;
use crate::error::one_line;
use crate::limits::human_bytes;
use crate::prune::Method;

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
    pub(crate) trials: Vec<Trial>,
}

/// One output of a model in an [`Accuracy`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct OutputError {
    /// Its name in the model.
    pub name: String,
    /// The norm of its change over its norm in the dense model. For labels, the share that changed.
    pub error: f64,
}

/// Those figures that apply to a model's task. Shares run from 0 to 1.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Metrics {
    /// The share of the samples that get their label.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub top1: Option<Metric>,
    /// The share of the samples, or of the tokens, that get the dense model's class.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agreement: Option<Metric>,
    /// The mean cosine between a sample's output and the dense model's. An encoder's is averaged over its tokens first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cosine: Option<Metric>,
    /// That of a language model on the samples.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub perplexity: Option<Metric>,
}

/// One of the [`Metrics`].
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Metric {
    /// That of the dense model, if there is one to compare with.
    pub dense: Option<f64>,
    /// That of the model itself.
    pub pruned: f64,
    /// How far `pruned` would typically be off, for other samples of the same kind. It takes two samples.
    pub standard_error: Option<f64>,
}

/// One way to prune a model. Its costs are those of the layers alone, for one sample.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Trial {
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

type Show = fn(f64) -> String;

impl Metrics {
    fn named(&self) -> impl Iterator<Item = (&'static str, Metric, Show)> {
        let percent: Show = |share| format!("{:.1}%", 100.0 * share);
        let all: [(_, _, Show); 4] = [
            ("top-1", self.top1, percent),
            ("agreement", self.agreement, percent),
            ("cosine", self.cosine, |cosine| format!("{cosine:.4}")),
            ("perplexity", self.perplexity, |perplexity| format!("{perplexity:.2}")),
        ];
        all.into_iter().filter_map(|(name, metric, show)| Some((name, metric?, show)))
    }

    /// Those of the dense model against itself.
    pub(crate) fn of_dense(self) -> Self {
        let own = |metric: Option<Metric>| {
            Some(Metric { dense: metric?.dense, pruned: metric?.dense?, standard_error: None })
        };
        Self {
            top1: own(self.top1),
            agreement: own(self.agreement),
            cosine: own(self.cosine),
            perplexity: own(self.perplexity),
        }
    }
}

/// A line for each.
impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, Metric { dense, pruned, standard_error }, show) in self.named() {
            let spread = standard_error.map(|error| format!(" ± {}", show(error))).unwrap_or_default();
            let is_relative = matches!(name, "agreement" | "cosine");
            let before = dense.map(|dense| {
                if is_relative { " with the dense model".to_owned() } else { format!(", dense {}", show(dense)) }
            });
            writeln!(f, "{name}: {}{spread}{}", show(pruned), before.unwrap_or_default())?;
        }
        Ok(())
    }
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
        let row = |trial: &Trial| {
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
            let (name, count) = (one_line(name), self.measured_samples.unwrap_or(0));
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
