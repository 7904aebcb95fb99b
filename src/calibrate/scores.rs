//! How good a model is, as reports give it.

use std::fmt;

use serde::Serialize;

/// The last words of each warning that says why the samples' labels give no top-1. `eval` finds the warning by them.
pub(crate) const NO_TOP1: &str = "no top-1";

/// One output of a model in an [`Accuracy`](crate::Accuracy).
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct OutputError {
    /// Its name in the model.
    pub name: String,
    /// The norm of its change over its norm in the dense model. For labels, the share that changed.
    pub error: f64,
}

/// The figures that apply to a model's task. Shares run from 0 to 1.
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
    /// A language model's perplexity on the samples.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub perplexity: Option<Metric>,
}

/// One of the [`Metrics`].
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Metric {
    /// The dense model's figure, if there is one to compare with.
    pub dense: Option<f64>,
    /// The figure of the model itself.
    pub pruned: f64,
    /// How far `pruned` would typically be off, for other samples of the same kind. A single sample has none.
    pub standard_error: Option<f64>,
}

/// Formats a metric's figure.
pub(crate) type Show = fn(f64) -> String;

impl Metrics {
    /// Lists the metrics that apply, each with its name and the way to print it.
    pub(crate) fn named(&self) -> impl Iterator<Item = (&'static str, Metric, Show)> {
        let percent: Show = |share| format!("{:.1}%", 100.0 * share);
        let all: [(_, _, Show); 4] = [
            ("top-1", self.top1, percent),
            ("agreement", self.agreement, percent),
            ("cosine", self.cosine, |cosine| format!("{cosine:.4}")),
            ("perplexity", self.perplexity, |perplexity| format!("{perplexity:.2}")),
        ];
        all.into_iter().filter_map(|(name, metric, show)| Some((name, metric?, show)))
    }

    /// Returns the metrics of the dense model against itself.
    pub(crate) fn of_dense(self) -> Self {
        let of_dense = |metric: Option<Metric>| {
            Some(Metric { dense: metric?.dense, pruned: metric?.dense?, standard_error: None })
        };
        Self {
            top1: of_dense(self.top1),
            agreement: of_dense(self.agreement),
            cosine: of_dense(self.cosine),
            perplexity: of_dense(self.perplexity),
        }
    }
}

/// Prints a line for each metric.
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
