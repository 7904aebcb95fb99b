//! The default form of kernel: a panel's columns are sorted by subset, and the code has a short loop for each subset.
//!
//! An index gives the columns, so the code stays small whatever the layer. All panels share the loops, and each says
//! how long its *run* of each loop is.
//!
//! [`plan`] tries designs, which [`cost`] prices. [`cover`] fits a panel's columns to the loops, and [`blobs`] stores
//! them so. [`pipeline`] writes the loops, and [`code`] the rest of a layer's kernel.

mod blobs;
mod code;
mod cost;
mod cover;
mod pipeline;
mod plan;

pub(super) use blobs::PanelBlobs;
pub(super) use pipeline::{INDEX, Pipeline, RUNS, VALUES};
pub(super) use plan::{ChosenBlobs, LoopedDesigns, blobs_for_model};

use super::encoding::PanelsLayout;
use super::frame::StripFrame;
use super::numbers::READ_AHEAD;
use super::shape::PanelShape;
use super::{Array, BlobEncoding, KernelArray, LayerTask, RvvKernel};
use crate::emit::layer::panels::Subset;
use crate::emit::narrowest;
use crate::io::folder::fields;

/// The subsets of a loop. It takes two columns at a time, so that one row of x can load while the other is in use.
type Loop = [Subset; 2];

/// How many weights an iteration of a loop multiplies.
pub(super) fn loop_weights([first, second]: Loop) -> usize {
    (first.count_ones() + second.count_ones()) as usize
}

/// The rows of a panel that are in `subset`, rising.
fn members(subset: Subset) -> impl Iterator<Item = usize> {
    (0..Subset::BITS as usize).filter(move |row| subset >> row & 1 == 1)
}

/// Every subset of a panel's rows but the empty one, the smallest first.
fn subsets_by_size(height: usize) -> Vec<Subset> {
    let mut subsets: Vec<Subset> = (1..1usize << height).map(|subset| subset as Subset).collect();
    subsets.sort_by_key(|subset| subset.count_ones());
    subsets
}

pub(super) fn generate(task: &LayerTask<'_>, designs: &LoopedDesigns) -> RvvKernel {
    let ChosenBlobs { blobs, cycles, .. } = designs.blobs(task);
    let PanelShape { lmul, height } = blobs.shape;
    let frame = StripFrame::for_cache(task, lmul, blobs.block_cols);
    let run_type = narrowest(&blobs.runs);
    let row_type = narrowest(&blobs.rows);
    let writer = code::LoopedWriter { frame: &frame, blobs: &blobs, run_type, row_type };
    let notes = writer.notes();
    let functions = frame.functions(|f| writer.write_strip(f));

    let parts = (task.cores > 1).then(|| blobs.part_records(task, run_type, row_type));
    let PanelBlobs { block_cols, loops, values, index, index_type, runs, rows, .. } = blobs;
    let panels = rows.len() / height;
    let nnz = task.matrix.nnz();
    let stats = fields! { "loads_per_mac": index.len() as f64 / nnz.max(1) as f64, "padding": values.len() - nnz };
    let mut arrays = vec![
        KernelArray::overread(Array::values(task.numbers.weights, values), READ_AHEAD),
        KernelArray::overread(Array::counts("index", index_type, vec![index.len()], index), Pipeline::COLUMNS_AHEAD),
        KernelArray::exact(Array::counts("runs", run_type, vec![panels, loops.len()], runs)),
        KernelArray::exact(Array::counts("rows", row_type, vec![panels, height], rows)),
    ];
    arrays.extend(parts.map(KernelArray::exact));
    RvvKernel {
        options: "--target rvv --optimize size".to_owned(),
        notes,
        arrays,
        workspace_max: frame.workspace_max(),
        functions,
        lmul,
        cycles: Some(cycles),
        encoding: BlobEncoding::Panels(PanelsLayout { panel_rows: height, block_cols, lmul, loops }),
        stats,
    }
}
