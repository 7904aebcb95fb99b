//! What an operation did, layer by layer: data for programs, and a table for people.
//!
//! [`analyze`] has what `inspect` and `advise` find, and [`plot`] the pictures and the HTML page.

mod accuracy;
pub(crate) mod analyze;
mod model;
pub(crate) mod plot;

use std::fmt;
use std::path::PathBuf;

use serde::Serialize;

pub use accuracy::Accuracy;
pub(crate) use accuracy::CyclesOf;
pub(crate) use model::ModelReport;

use crate::calibrate::QuantisationSummary;
use crate::error::one_line;
use crate::io::folder::Fields;
use crate::limits::human_bytes;
use crate::matrix::{LayerInfo, Pattern};
use crate::prune::Sparsity;
use crate::table::table;

/// The outcome of an operation. It serialises as `--json` prints it, and displays as a table.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The layers that were worked on.
    pub layers: Vec<LayerReport>,
    /// The layers that were not chosen, and the tensors of two or more dimensions that are no layers.
    pub skipped: Vec<Skipped>,
    /// The share of the input's weights that `skipped` holds, from 0 to 1.
    pub skipped_share: f64,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
    /// The file or folder that was written, if it was not a stream.
    #[serde(serialize_with = "lossy_path")]
    pub output: Option<PathBuf>,
    /// What pruning cost, if any layer was pruned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accuracy: Option<Accuracy>,
    /// What `--quantize` rounded, and what it kept in float.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) quantisation: Option<QuantisationSummary>,
    /// The file of rules that was read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config: Option<String>,
    /// The file of rules that holds the choice of `--max-error`, `--keep-macs` or `--max-drop`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub saved_config: Option<String>,
    /// The text that [`ModelOptions::dump`](crate::ModelOptions::dump) asked for.
    #[serde(skip)]
    pub dump: Option<String>,
    /// The steps and the sizes of a whole model.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) model: Option<ModelReport>,
}

/// One layer in a [`Report`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LayerReport {
    /// Its place among the input's layers, which `@index` selects.
    pub index: usize,
    /// NAME: the C identifier in its symbols and file names.
    pub name: String,
    /// Its name in the model.
    pub source: String,
    /// M: its outputs.
    pub rows: usize,
    /// K: its inputs.
    pub cols: usize,
    /// Its non-zeros, unless its weights were passed on unread.
    pub nnz: Option<usize>,
    /// The N:M pattern that it fits.
    pub pattern: Option<Pattern>,
    /// If it was pruned, the share of the sum of its magnitudes that is left.
    pub magnitude_kept: Option<f64>,
    /// The relative error of W x against the dense model's, on samples that were not fitted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<f64>,
    /// The error of the model's outputs if this layer alone is pruned or rounded, on a few of those samples.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub damage: Option<f64>,
    /// If its columns were reordered, the share that this won back of what N:M loses against free choice in a row.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub permutation_efficacy: Option<f64>,
    /// If its weights were rounded to a narrower float, the most that this changed any of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub largest_rounding: Option<f64>,
    /// Its size as a dense matrix.
    pub bytes_before: u64,
    /// The size of its blobs. With no blobs, what `pack --format nm` would take, or else CSR.
    pub bytes_after: u64,
    /// If it has a kernel, the size of the code, at most.
    pub code_bytes: Option<u64>,
    /// Why it was left dense.
    pub left_dense: Option<String>,
    /// The figures of its format, target or order, as the manifest has them.
    #[serde(skip_serializing_if = "Fields::is_empty")]
    pub(crate) stats: Fields,
    /// What it was pruned to.
    #[serde(skip)]
    pub(crate) pruned_to: Option<Sparsity>,
    /// The figures of `stats` in words, a line to each.
    #[serde(skip)]
    pub(crate) notes: Vec<String>,
    /// The warnings about this layer, until they are moved to [`Report::warnings`].
    #[serde(skip)]
    pub(crate) warnings: Vec<String>,
}

/// Something in the input that was not worked on.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Skipped {
    /// Its name in the model.
    pub source: String,
    /// Its shape.
    pub shape: Vec<usize>,
    /// Why it was skipped.
    pub reason: String,
}

/// Serialises a path as text, even if it is not UTF-8.
fn lossy_path<S: serde::Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_ref().map(|path| path.to_string_lossy()).serialize(serializer)
}

/// The headings of a [`Report`]'s table. A `>` aligns its column to the right.
const HEADINGS: [&str; 12] = [
    "",
    "layer",
    ">shape",
    "pattern",
    ">magnitude kept",
    ">efficacy",
    ">error",
    ">damage",
    ">dense bytes",
    ">packed bytes",
    ">code",
    "",
];

/// A share from 0 to 1, as a percentage with one decimal.
fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

impl LayerReport {
    /// A layer that is as it came, with `value_bytes` to a weight.
    pub(crate) fn untouched(index: usize, info: &LayerInfo, value_bytes: usize) -> Self {
        let dense_bytes = info.dense_weights().saturating_mul(value_bytes as u64);
        Self {
            index,
            name: info.name.clone(),
            source: info.source.clone(),
            rows: info.rows,
            cols: info.cols,
            nnz: None,
            pattern: None,
            magnitude_kept: None,
            error: None,
            damage: None,
            permutation_efficacy: None,
            largest_rounding: None,
            bytes_before: dense_bytes,
            bytes_after: dense_bytes,
            code_bytes: None,
            left_dense: None,
            stats: Fields::new(),
            pruned_to: None,
            notes: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// What the table says of the layer's sparsity.
    fn describe_pattern(&self) -> String {
        if self.left_dense.is_some() {
            return "dense".to_owned();
        }
        if let Some(pattern) = self.pattern {
            return format!("keep {} of {}", pattern.n(), pattern.m());
        }
        let weights = (self.rows as f64 * self.cols as f64).max(1.0);
        match self.nnz.map(|nnz| 100.0 - 100.0 * nnz as f64 / weights) {
            Some(percent_zeros) if percent_zeros > 0.0 => format!("{percent_zeros:.1}% zeros"),
            _ => "dense".to_owned(),
        }
    }

    /// The layer's row of the table, in the order of [`HEADINGS`].
    fn cells(&self) -> Vec<String> {
        vec![
            format!("@{}", self.index),
            self.name.clone(),
            format!("{} x {}", self.rows, self.cols),
            self.describe_pattern(),
            self.magnitude_kept.map_or("-".to_owned(), percent),
            self.permutation_efficacy.map(percent).unwrap_or_default(),
            self.error.map(|error| format!("{error:.4}")).unwrap_or_default(),
            self.damage.map(|damage| format!("{damage:.4}")).unwrap_or_default(),
            human_bytes(self.bytes_before as f64),
            human_bytes(self.bytes_after as f64),
            self.code_bytes.map(|bytes| human_bytes(bytes as f64)).unwrap_or_default(),
            self.left_dense.as_ref().map(|reason| format!("left dense: {}", one_line(reason))).unwrap_or_default(),
        ]
    }
}

impl Report {
    /// A warning, if the layers take more room than they would dense.
    pub(crate) fn growth(&self) -> Option<String> {
        let before = self.total_bytes_before();
        let after = self.total_bytes_after();
        (after > before).then(|| {
            format!("the blobs take {}, more than the {} of the dense weights", human_bytes(after), human_bytes(before))
        })
    }

    fn total_bytes_before(&self) -> f64 {
        self.layers.iter().map(|layer| layer.bytes_before as f64).sum()
    }

    fn total_bytes_after(&self) -> f64 {
        self.layers.iter().map(|layer| layer.bytes_after as f64).sum()
    }

    /// Writes a row for each layer, and the total of several. Columns that no layer fills are left out.
    fn write_table(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows: Vec<Vec<String>> = self.layers.iter().map(LayerReport::cells).collect();
        if self.layers.len() > 1 {
            let before = human_bytes(self.total_bytes_before());
            let after = human_bytes(self.total_bytes_after());
            rows.push(["", "total", "", "", "", "", "", "", &before, &after, "", ""].map(str::to_owned).into());
        }
        let mut headings = HEADINGS.to_vec();
        for column in (1..headings.len() - 1).rev() {
            if rows.iter().all(|row| row[column].is_empty()) {
                headings.remove(column);
                for row in &mut rows {
                    row.remove(column);
                }
            }
        }
        table(&headings, &rows, f)
    }
}

impl fmt::Display for Report {
    /// The table and what was skipped. Warnings and the output's path are left to the caller.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_table(f)?;
        for layer in &self.layers {
            for note in &layer.notes {
                writeln!(f, "{}: {note}", layer.name)?;
            }
        }
        list_skipped(&self.skipped, self.skipped_share, f)?;
        if let Some(model) = &self.model {
            model.fmt(f)?;
        }
        if let Some(path) = &self.config {
            writeln!(f, "followed the rules in {}", one_line(path))?;
        }
        if let Some(quantisation) = &self.quantisation {
            quantisation.fmt(f)?;
        }
        let has_layer_errors = self.layers.iter().any(|layer| layer.error.is_some());
        if let Some(accuracy) = &self.accuracy {
            accuracy.describe(has_layer_errors, f)?;
        }
        if let Some(path) = &self.saved_config {
            writeln!(f, "wrote the choice to {}, for --config", one_line(path))?;
        }
        Ok(())
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "skipped {} {:?}: {}", one_line(&self.source), self.shape, one_line(&self.reason))
    }
}

/// Writes a line for each skipped tensor, and the share of the weights that they hold.
pub(crate) fn list_skipped(skipped: &[Skipped], share: f64, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let share = format!("{} of the weights", percent(share));
    match skipped {
        [] => Ok(()),
        [only] => writeln!(f, "{only} ({share})"),
        _ => {
            for skipped in skipped {
                writeln!(f, "{skipped}")?;
            }
            writeln!(f, "in all, {share} were skipped")
        }
    }
}
