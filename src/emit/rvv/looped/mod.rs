//! The default form: a panel's columns are sorted by subset, and the code has a short loop for each.
//!
//! An index blob gives the columns, so the code stays small whatever the layer.

mod blobs;
mod code;
mod cover;
mod pipeline;
mod plan;

pub(super) use blobs::Blobs;
pub(super) use pipeline::{INDEX, Pipeline, RUNS, VALUES};
pub(super) use plan::{blobs_for_blocks, estimate};

use super::encoding::Panels;
use super::frame::Frame;
use super::numbers::READ_AHEAD;
use super::shape::Shape;
use super::{Array, Form, Kind, Task};
use crate::emit::layer::panels::Subset;
use crate::emit::narrowest;
use crate::io::folder::fields;

/// A loop takes two columns at a time, so that one row of x can load while the other is in use.
type Loop = [Subset; 2];

/// The panel rows in `subset`, rising.
fn members(subset: Subset) -> impl Iterator<Item = usize> {
    (0..Subset::BITS as usize).filter(move |row| subset >> row & 1 == 1)
}

pub(super) fn generate(task: &Task<'_>) -> Form {
    let (blobs, cycles) = plan::best_blobs(task);
    let Shape { lmul, height } = blobs.shape;
    let panels = blobs.rows.len() / blobs.shape.height;
    let nnz = task.matrix.nnz();
    let frame = Frame { task, lmul, block_cols: blobs.block_cols };
    let run_type = narrowest(&blobs.runs);
    let row_type = narrowest(&blobs.rows);
    let generator = code::Generator { frame: &frame, blobs: &blobs, run_type, row_type };
    Form {
        options: "--target rvv --optimize size".to_owned(),
        notes: generator.notes(),
        workspace_max: frame.workspace_max(),
        functions: frame.functions(|f| generator.strip(f)),
        lmul,
        cycles: Some(cycles),
        kind: Kind::Panels(Panels {
            panel_rows: height,
            block_cols: blobs.block_cols,
            lmul,
            loops: blobs.loops.clone(),
        }),
        stats: fields! { "loads_per_mac": blobs.index.len() as f64 / nnz.max(1) as f64, "padding": blobs.values.len() - nnz },
        arrays: vec![
            (Array::values(task.numbers.weights, blobs.values), READ_AHEAD),
            (Array::counts("index", blobs.index_type, vec![blobs.index.len()], blobs.index), Pipeline::COLUMNS_AHEAD),
            (Array::counts("runs", run_type, vec![panels, blobs.loops.len()], blobs.runs), 0),
            (Array::counts("rows", row_type, vec![panels, height], blobs.rows), 0),
        ],
    }
}
