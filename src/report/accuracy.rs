//! The part of a report that says how much accuracy pruning and rounding cost, and what each choice would save.

use std::fmt;

use serde::Serialize;

use super::percent;
use crate::calibrate::{AccuracyDrop, Metrics, OutputError, TriedChoice};
use crate::emit::Target;
use crate::emit::riscv::Cpu;
use crate::error::one_line;
use crate::limits::human_bytes;
use crate::prune::Method;
use crate::table::table;

/// What pruning cost, on samples that were not fitted.
///
/// Each layer's own error is in its [`LayerReport`](super::LayerReport).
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
    /// The points of top-1 that a classifier has lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) drop: Option<AccuracyDrop>,
    /// How many samples the model was fitted to.
    pub fitted_samples: Option<usize>,
    /// How many other samples the model was measured on.
    pub measured_samples: Option<usize>,
    /// Whether the measured samples were held back from the calibration file.
    pub held_back: bool,
    /// The steps of training that the weights have had.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) recovered_steps: Option<usize>,
    /// The dense model, and then each choice that was tried.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) trials: Vec<TriedChoice>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cycles_of: Option<CyclesOf>,
}

/// The code whose cycles the trials have.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct CyclesOf {
    pub target: Target,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<Cpu>,
    /// Whether the code is the whole model's, and not a kernel for each layer.
    pub whole_model: bool,
}

/// Prints a line for the report.
impl fmt::Display for CyclesOf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let code = if self.whole_model { "the whole model" } else { "the layers' kernels alone" };
        let cpu = self.cpu.map(|cpu| format!(" --cpu {cpu}")).unwrap_or_default();
        writeln!(f, "the cycles are those of {code}, for --target {}{cpu}", self.target)
    }
}

/// Returns a choice's row of the table of trials.
fn cells_of(choice: &TriedChoice) -> Vec<String> {
    let mut cells = vec![
        choice.label.to_owned(),
        percent(choice.macs),
        choice.modelled_cycles.to_string(),
        human_bytes(choice.bytes as f64),
        choice.error.map_or("-".to_owned(), |error| format!("{error:.4}")),
    ];
    cells.extend(choice.metrics.named().map(|(_, metric, show)| show(metric.pruned)));
    cells.extend(choice.drop.map(|drop| format!("{:.1} ± {:.1}", drop.points, drop.standard_error)));
    cells
}

impl Accuracy {
    /// The accuracy of a model that was pruned by `method`, and not measured.
    pub(crate) fn unmeasured(method: Method) -> Self {
        Self {
            method,
            error: None,
            outputs: Vec::new(),
            metrics: Metrics::default(),
            drop: None,
            fitted_samples: None,
            measured_samples: None,
            held_back: false,
            recovered_steps: None,
            trials: Vec::new(),
            cycles_of: None,
        }
    }

    fn describe_trials(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A heading that starts with `>` aligns its column to the right.
        let metrics: Vec<String> = self.metrics.named().map(|(name, ..)| format!(">{name}")).collect();
        let mut headings = vec!["choice", ">multiply-adds", ">modelled cycles", ">weights", ">error"];
        headings.extend(metrics.iter().map(String::as_str));
        headings.extend(self.drop.map(|_| ">drop"));
        let mut rows: Vec<Vec<String>> = self.trials.iter().map(cells_of).collect();
        for row in &mut rows {
            row.resize(headings.len(), String::new());
        }
        table(&headings, &rows, f)?;
        self.cycles_of.map_or(Ok(()), |cycles_of| write!(f, "{cycles_of}"))
    }

    /// Writes the choices that were tried, and then the errors, or why there are none.
    pub(super) fn describe(&self, has_layer_errors: bool, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe_trials(f)?;
        let source = if self.held_back { "held back from the calibration" } else { "that were not fitted" };
        let trained = self.recovered_steps.map(|steps| format!(" and {steps} steps of training")).unwrap_or_default();
        for OutputError { name, error } in &self.outputs {
            let name = one_line(name);
            let count = self.measured_samples.unwrap_or(0);
            writeln!(f, "output {name}: error {error:.4} by {}{trained}, on {count} samples {source}", self.method)?;
        }
        if !self.outputs.is_empty() {
            write!(f, "{}", self.metrics)?;
            self.drop.map_or(Ok(()), |drop| write!(f, "{drop}"))
        } else if has_layer_errors {
            writeln!(f, "each error is of that layer alone, by {}, on samples {source}", self.method)
        } else if self.held_back {
            writeln!(f, "accuracy was not checked: no sample is left over; add --eval")
        } else {
            writeln!(f, "accuracy was not checked; add --calibration to prune better and measure it")
        }
    }
}
