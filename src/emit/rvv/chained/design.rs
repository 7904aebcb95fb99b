//! The choices that make a chained kernel, and how they cut a layer into chains.
//!
//! A design cuts the layer into *stretches*: some rows of one core's part, within one block. Each becomes a chain
//! without regard to the others, so they can be made in parallel, and a few can stand for all.

use std::ops::Range;

use super::chain::{Chain, ChainGoal};
use crate::emit::layer::shares::even_shares;
use crate::emit::rvv::yardstick::MiddleCycles;
use crate::emit::rvv::{LayerTask, RvvEpilogue};
use crate::matrix::{Dtype, Layout, Row};

/// A row's end takes about as long as this many non-zeros do.
const ROW_WORK: usize = 2;
/// A stretch ends once it has this much work, in non-zeros.
const STRETCH_WORK: usize = 1 << 17;

/// The bytes between the rows of x, and of y, as far as they can be foreseen. None stands for rows with no gaps.
#[derive(Clone, Copy)]
pub(in crate::emit::rvv) struct RowStrides {
    pub x: Option<usize>,
    pub y: Option<usize>,
}

/// The choices that make a chained kernel, and what it is estimated to cost.
#[derive(Clone, Copy)]
pub(in crate::emit::rvv) struct ChainedDesign {
    pub lmul: usize,
    pub block_cols: usize,
    /// How many of the rows that follow a run can share its steps.
    pub partners: usize,
    /// The type of the index, whose entries stand for the columns of a block.
    pub index_type: Dtype,
    /// Whether the rows start from [`LayerTask::order`], and not from their own.
    pub follows_order: bool,
    pub strides: RowStrides,
    /// The cycles, as [`LayerTask::cycles`] counts them.
    pub cycles: f64,
    /// What its chains would take if every access hit the cache.
    pub hit_cycles: f64,
    pub middle: MiddleCycles,
    pub blob_bytes: f64,
}

/// Some rows of one part, within one block.
pub(super) struct Stretch {
    pub first_column: usize,
    pub part: usize,
    /// The places of its rows in the design's order.
    places: Range<usize>,
    /// Its non-zeros, and a few more for each row.
    pub work: usize,
}

impl ChainedDesign {
    fn row_at(&self, task: &LayerTask<'_>, place: usize) -> usize {
        task.order.filter(|_| self.follows_order).map_or(place, |order| order[place] as usize)
    }

    /// A row's entries in a block, unless the block can leave the row out.
    ///
    /// The first block starts every sum, and the last may have to finish them all.
    fn visited<'a>(&self, task: &LayerTask<'a>, row: usize, first_column: usize) -> Option<Row<'a>> {
        let end = first_column + self.block_cols;
        let entries = task.matrix.row(row).within(first_column, end);
        let must_finish = task.epilogue != RvvEpilogue::None || task.layout == Layout::Nk;
        let takes_every_row = first_column == 0 || (must_finish && end >= task.matrix.cols);
        (takes_every_row || !entries.columns.is_empty()).then_some(entries)
    }

    /// The stretches, block after block and part after part.
    pub(super) fn stretches(&self, task: &LayerTask<'_>) -> Vec<Stretch> {
        let matrix = task.matrix;
        let blocks = matrix.cols.div_ceil(self.block_cols);
        let row_work = |place: usize| matrix.row(self.row_at(task, place)).columns.len() + blocks * ROW_WORK;
        let parts = even_shares(&(0..matrix.rows).map(row_work).collect::<Vec<_>>(), task.cores);
        let mut stretches = Vec::new();
        for first_column in (0..matrix.cols).step_by(self.block_cols) {
            for (part, places) in parts.iter().enumerate() {
                let mut start = places.start;
                let mut work = 0;
                for place in places.clone() {
                    let entries = self.visited(task, self.row_at(task, place), first_column);
                    work += entries.map_or(0, |entries| entries.columns.len() + ROW_WORK);
                    if work >= STRETCH_WORK || (work > 0 && place + 1 == places.end) {
                        stretches.push(Stretch { first_column, part, places: start..place + 1, work });
                        start = place + 1;
                        work = 0;
                    }
                }
            }
        }
        stretches
    }

    pub(super) fn chain(&self, task: &LayerTask<'_>, stretch: &Stretch, goal: ChainGoal) -> Chain {
        let mut ids = Vec::new();
        let mut rows = Vec::new();
        for row in stretch.places.clone().map(|place| self.row_at(task, place)) {
            if let Some(entries) = self.visited(task, row, stretch.first_column) {
                ids.push(row as u32);
                rows.push(entries);
            }
        }
        Chain::new(&ids, &rows, goal)
    }
}
