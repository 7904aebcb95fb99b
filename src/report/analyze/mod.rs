//! Statistics of a layer's weights, for `inspect` and `advise`.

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
    /// The layers that were not, and the tensors of two or more dimensions that are no layers.
    pub skipped: Vec<Skipped>,
    /// The share of the input's weights that those hold, from 0 to 1.
    pub skipped_share: f64,
    /// What the user should know.
    pub warnings: Vec<String>,
    /// If a pattern was required and does not hold, the first group that breaks it, or the weights that cannot be checked.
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
    /// How many of those are NaN or infinite.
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
    /// The shortest row's.
    pub min: usize,
    /// The middle row's, or of two the longer.
    pub median: usize,
    /// The mean.
    pub mean: f64,
    /// The longest row's.
    pub max: usize,
    /// How many rows have none.
    pub empty: usize,
}

pub(crate) fn facts(index: usize, layer: &Layer<Sparse>, left_dense: Option<String>) -> LayerFacts {
    let info = &layer.info;
    let matrix = &layer.matrix;
    let pattern = matrix.tightest_pattern(layer.span());
    let is_tighter = |flat: &Pattern| pattern.is_none_or(|pattern| flat.n() * pattern.m() < pattern.n() * flat.m());
    // Any mask fits some loose pattern by chance, so only one that halves the weights is worth a word.
    let is_deliberate = |flat: &Pattern| {
        2 * flat.n() <= flat.m() && 4 * matrix.nnz() * flat.m() >= 3 * matrix.rows * matrix.cols * flat.n()
    };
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
        flattened_pattern: flattened(layer)
            .and_then(|flat| flat.tightest_pattern(flat.cols))
            .filter(is_tighter)
            .filter(is_deliberate),
        row_lengths: row_lengths(matrix),
        left_dense,
    }
}

/// A Conv's weights with K in the order that they are stored in, (C, R, S), if that is another order.
pub(crate) fn flattened(layer: &Layer<Sparse>) -> Option<Sparse> {
    let conv = layer.info.conv.as_ref().filter(|conv| !conv.depthwise && !layer.has_maps())?;
    let channels = conv.channels as u32;
    let taps = (layer.matrix.cols / conv.channels) as u32;
    let moved = |entry: Entry| Entry { column: entry.column % channels * taps + entry.column / channels, ..entry };
    (taps > 1).then(|| {
        Sparse::from_entries(
            layer.matrix.rows,
            layer.matrix.cols,
            &layer.matrix.entries().map(moved).collect::<Vec<_>>(),
        )
    })
}

fn row_lengths(matrix: &Sparse) -> RowLengths {
    let mut lengths: Vec<u32> = matrix.starts.windows(2).map(|bounds| (bounds[1] - bounds[0]) as u32).collect();
    let empty = matrix.rows - lengths.len();
    let middle = (matrix.rows / 2).checked_sub(empty).filter(|&middle| middle < lengths.len());
    RowLengths {
        min: lengths.iter().min().filter(|_| empty == 0).map_or(0, |&length| length as usize),
        median: middle.map_or(0, |middle| *lengths.select_nth_unstable(middle).1 as usize),
        mean: matrix.nnz() as f64 / matrix.rows.max(1) as f64,
        max: lengths.iter().max().map_or(0, |&length| length as usize),
        empty,
    }
}

impl LayerFacts {
    fn cells(&self) -> Vec<String> {
        let RowLengths { min, median, max, .. } = self.row_lengths;
        let mut notes = vec![
            self.left_dense
                .as_ref()
                .map_or("qualifies".to_owned(), |reason| format!("left dense: {}", one_line(reason))),
        ];
        notes.extend(
            (self.non_finite > 0)
                .then(|| format!("{} NaN or infinite values, which other commands refuse", self.non_finite)),
        );
        notes.extend(
            self.flattened_pattern
                .map(|flat| format!("fits {flat} only in the flattened (C, R, S) grouping, not along C")),
        );
        vec![
            format!("@{}", self.index),
            self.name.clone(),
            format!("{} x {}", self.rows, self.cols),
            self.dtype.to_string(),
            self.nnz.to_string(),
            format!("{:.2}%", 100.0 * self.nnz as f64 / (self.rows as f64 * self.cols as f64).max(1.0)),
            self.pattern
                .map_or("none".to_owned(), |pattern| format!("{pattern} (keep {} of {})", pattern.n(), pattern.m())),
            format!("{min}/{median}/{max}"),
            notes.join("; "),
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
