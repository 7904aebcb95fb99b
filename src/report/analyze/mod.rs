//! Statistics of a layer's weights. This file has what `inspect` reports, and its children what `advise` does.

mod advice;
mod csv;
mod dataflow;
mod features;

pub(crate) use advice::LayerAdvice;
pub use advice::{Advice, Dataflow, FormatCost, TargetCost, Unranked};
pub(crate) use dataflow::Traffic;
pub(crate) use features::{Features, Fetches, load_imbalance};

use std::fmt;

use serde::Serialize;

use crate::error::one_line;
use crate::matrix::{Dtype, Entry, Layer, Pattern, Sparse};
use crate::report::{Skipped, list_skipped};
use crate::table::table;

/// What is in a file of weights. It serialises as `--json` prints it, and displays as a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// The layers that were chosen.
    pub layers: Vec<LayerFacts>,
    /// The layers that were not chosen, and the tensors of two or more dimensions that are no layers.
    pub skipped: Vec<Skipped>,
    /// The share of the input's weights that `skipped` holds, from 0 to 1.
    pub skipped_share: f64,
    /// What the user should know.
    pub warnings: Vec<String>,
    /// If a pattern was required and does not hold, the first group that breaks it, or the weights that
    /// cannot be checked.
    pub violation: Option<String>,
}

/// One layer in an [`Inspection`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LayerFacts {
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
    /// The type that its weights are stored in. Text is read as f64.
    pub dtype: Dtype,
    /// Its non-zeros.
    pub nnz: usize,
    /// How many of its non-zeros are NaN or infinite.
    pub non_finite: usize,
    /// The tightest N:M pattern that holds.
    pub pattern: Option<Pattern>,
    /// A tighter pattern that a Conv fits only if its weights are flattened as (C, R, S), as some pruners do.
    pub flattened_pattern: Option<Pattern>,
    /// The spread of the non-zeros over its rows.
    pub row_lengths: RowLengths,
    /// Why `prune` would leave it dense. If there is no reason, it qualifies.
    pub left_dense: Option<String>,
}

/// Non-zeros per row.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct RowLengths {
    /// The length of the shortest row.
    pub min: usize,
    /// The length of the middle row, or of the longer of two.
    pub median: usize,
    /// The mean length.
    pub mean: f64,
    /// The length of the longest row.
    pub max: usize,
    /// How many rows have no non-zero.
    pub empty: usize,
}

/// Gathers what `inspect` says of the layer with this index. `left_dense` is why `prune` would pass it over.
pub(crate) fn facts(index: usize, layer: &Layer<Sparse>, left_dense: Option<String>) -> LayerFacts {
    let info = &layer.info;
    let matrix = &layer.matrix;
    let pattern = matrix.tightest_pattern(layer.span());
    LayerFacts {
        index,
        name: info.name.clone(),
        source: info.source.clone(),
        rows: info.rows,
        cols: info.cols,
        dtype: info.dtype.unwrap_or(Dtype::F64),
        nnz: matrix.nnz(),
        non_finite: matrix.values.iter().filter(|value| !value.is_finite()).count(),
        pattern,
        flattened_pattern: flattened_pattern(layer, pattern),
        row_lengths: row_lengths(matrix),
        left_dense,
    }
}

/// The pattern that a Conv seems to have been pruned to in the (C, R, S) order, if that is tighter than `pattern`.
fn flattened_pattern(layer: &Layer<Sparse>, pattern: Option<Pattern>) -> Option<Pattern> {
    let matrix = &layer.matrix;
    let flat = flattened(layer)?.tightest_pattern(matrix.cols)?;
    let is_tighter = pattern.is_none_or(|pattern| flat.n() * pattern.m() < pattern.n() * flat.m());
    // Any mask fits some loose pattern by chance. So this one must halve the weights, and be three quarters full.
    let halves_weights = 2 * flat.n() <= flat.m();
    let is_nearly_full = 4 * matrix.nnz() * flat.m() >= 3 * matrix.rows * matrix.cols * flat.n();
    (is_tighter && halves_weights && is_nearly_full).then_some(flat)
}

/// A Conv's weights with K in the order that they are stored in, (C, R, S), if that is another order.
pub(crate) fn flattened(layer: &Layer<Sparse>) -> Option<Sparse> {
    let conv = layer.info.conv.as_ref().filter(|conv| !conv.depthwise && !layer.has_maps())?;
    let channels = conv.channels as u32;
    let taps = (layer.matrix.cols / conv.channels) as u32;
    if taps <= 1 {
        return None;
    }
    let mut entries: Vec<Entry> = layer.matrix.entries().collect();
    for entry in &mut entries {
        let channel = entry.column % channels;
        let tap = entry.column / channels;
        entry.column = channel * taps + tap;
    }
    Some(Sparse::from_entries(layer.matrix.rows, layer.matrix.cols, &entries))
}

fn row_lengths(matrix: &Sparse) -> RowLengths {
    // Empty rows are not listed, since there may be billions of them. In sorted order they would come first.
    let mut lengths: Vec<u32> = matrix.starts.windows(2).map(|bounds| (bounds[1] - bounds[0]) as u32).collect();
    let empty = matrix.rows - lengths.len();
    let min = if empty > 0 { 0 } else { lengths.iter().copied().min().unwrap_or(0) };
    let max = lengths.iter().copied().max().unwrap_or(0);
    let median = match (matrix.rows / 2).checked_sub(empty) {
        Some(middle) if middle < lengths.len() => *lengths.select_nth_unstable(middle).1,
        _ => 0,
    };
    let mean = matrix.nnz() as f64 / matrix.rows.max(1) as f64;
    RowLengths { min: min as usize, median: median as usize, mean, max: max as usize, empty }
}

impl LayerFacts {
    /// Whether the layer can be pruned, and anything odd about it.
    fn notes(&self) -> String {
        let mut notes = vec![match &self.left_dense {
            Some(reason) => format!("left dense: {}", one_line(reason)),
            None => "qualifies".to_owned(),
        }];
        if self.non_finite > 0 {
            notes.push(format!("{} NaN or infinite values, which other commands refuse", self.non_finite));
        }
        if let Some(flat) = self.flattened_pattern {
            notes.push(format!("fits {flat} only in the flattened (C, R, S) grouping, not along C"));
        }
        notes.join("; ")
    }

    /// The layer's row of the table.
    fn cells(&self) -> Vec<String> {
        let RowLengths { min, median, max, .. } = self.row_lengths;
        let weights = (self.rows as f64 * self.cols as f64).max(1.0);
        let pattern = match self.pattern {
            Some(pattern) => format!("{pattern} (keep {} of {})", pattern.n(), pattern.m()),
            None => "none".to_owned(),
        };
        vec![
            format!("@{}", self.index),
            self.name.clone(),
            format!("{} x {}", self.rows, self.cols),
            self.dtype.to_string(),
            self.nnz.to_string(),
            format!("{:.2}%", 100.0 * self.nnz as f64 / weights),
            pattern,
            format!("{min}/{median}/{max}"),
            self.notes(),
        ]
    }
}

impl fmt::Display for Inspection {
    /// The table and what was skipped. Warnings and the violation are left to the caller.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let headings =
            ["", "layer", ">shape", "type", ">non-zeros", ">density", "tightest N:M", ">row min/median/max", ""];
        if self.layers.is_empty() {
            writeln!(f, "found no layer")?;
        }
        table(&headings, &self.layers.iter().map(LayerFacts::cells).collect::<Vec<_>>(), f)?;
        list_skipped(&self.skipped, self.skipped_share, f)
    }
}
