//! The form of kernel for very sparse matrices: the rows are summed one after another, in a *chain*.
//!
//! Rows of a graph or a mesh share too few columns to repay a panel's many short loops. But a load of x takes about as
//! long as two multiply-adds, so a second row can use it for nothing. While one row is summed, the next few in the
//! chain therefore take columns that they share with it, and only their other columns are left for their own *runs*.
//! A *step* of a run loads one row of x, for its own row and for one such *partner*.
//!
//! The chain is cut into *segments*. One whose rows share too little is not *paired*: each step then has one weight.
//!
//! [`plan`] tries each [`design`], which [`cost`] prices. [`order`] chooses each row's successor and [`runs`] its
//! columns. [`chain`] stores them so, and [`blobs`] joins the chains. [`pipeline`] writes the loops, and [`code`] the
//! rest of a layer's kernel.

mod blobs;
mod chain;
mod code;
mod columns;
mod cost;
mod design;
mod order;
mod pipeline;
mod plan;
mod runs;

pub(super) use blobs::{ChainBlobs, Segment, SegmentRecord};
pub(super) use design::{ChainedDesign, RowStrides};
pub(super) use pipeline::{ChainPipeline, HeldRow, SumTraffic};
pub(super) use runs::partner_distance;

use super::encoding::ChainsLayout;
use super::frame::StripFrame;
use super::numbers::READ_AHEAD;
use super::{Array, BlobEncoding, KernelArray, LayerTask, RvvKernel};
use crate::io::folder::fields;
use crate::matrix::Dtype;
use crate::pack::FOLLOWS_ORDER;

pub(super) fn generate(task: &LayerTask<'_>, design: &ChainedDesign) -> RvvKernel {
    let ChainedDesign { lmul, block_cols, partners, follows_order, .. } = *design;
    let blobs = ChainBlobs::encode(task, design);
    let frame = StripFrame::for_cache(task, lmul, block_cols);
    let writer = code::ChainedWriter { frame: &frame, blobs: &blobs };
    let notes = writer.notes();
    let functions = frame.functions(|f| writer.write_strip(f));

    let records: Vec<u32> = blobs.segments.iter().flat_map(|segment| blobs.record(segment).words()).collect();
    let ChainBlobs { values, index, index_type, visits, visit_type, segments, cycles, .. } = blobs;
    let nnz = task.matrix.nnz();
    let mut stats = fields! { "loads_per_mac": index.len() as f64 / nnz as f64, "padding": values.len() - nnz };
    if follows_order {
        stats.insert(FOLLOWS_ORDER.to_owned(), true.into());
    }
    let index = Array::counts("index", index_type, vec![index.len()], index);
    let visits = Array::counts("visits", visit_type, vec![visits.len(), 2], visits.into_flattened());
    let arrays = vec![
        KernelArray::overread(Array::exact_values(task.numbers.weights, values), READ_AHEAD),
        KernelArray::overread(index, ChainPipeline::COLUMNS_AHEAD),
        KernelArray::overread(visits, ChainPipeline::VISIT_NUMBERS_AHEAD),
        KernelArray::exact(Array::counts("segments", Dtype::U32, vec![segments.len(), SegmentRecord::WORDS], records)),
    ];
    RvvKernel {
        options: "--target rvv --optimize size".to_owned(),
        notes,
        arrays,
        workspace_max: frame.workspace_max(),
        functions,
        lmul,
        cycles: Some(cycles),
        encoding: BlobEncoding::Chains(ChainsLayout { block_cols, partners, lmul }),
        stats,
    }
}
