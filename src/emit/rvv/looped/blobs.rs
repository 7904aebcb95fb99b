//! The arrays that a looped kernel reads, each in exactly the order of use.

use super::cost::LoopedDesign;
use super::cover::{ColumnMove, LoopSet};
use super::{Loop, members};
use crate::emit::layer::panels;
use crate::emit::layer::panels::{Column, Panel, TALLEST};
use crate::emit::narrowest;
use crate::emit::rvv::LayerTask;
use crate::emit::rvv::shape::PanelShape;
use crate::matrix::Dtype;
use crate::parallel;

/// A layer's weights, arranged in panels for a set of loops.
pub(in crate::emit::rvv) struct PanelBlobs {
    pub shape: PanelShape,
    /// The columns are cut into blocks this wide. Each has its own panels, one block after another.
    pub block_cols: usize,
    /// The loops that some panel runs, in the order of the code.
    pub loops: Vec<Loop>,
    /// For each column in `index`, a weight for each row of its slot's subset.
    pub values: Vec<f32>,
    /// Column numbers within the block, two for each iteration of a loop.
    pub index: Vec<u32>,
    pub index_type: Dtype,
    /// For each panel and loop, how many bytes of `index` the loop consumes.
    pub runs: Vec<u32>,
    /// The rows of each panel. The last panel repeats its first row in the places that it does not fill.
    pub rows: Vec<u32>,
}

/// The arrays of one band of rows in one block. `runs` has an entry for every loop of the set, used or not.
#[derive(Default)]
struct BandArrays {
    values: Vec<f32>,
    index: Vec<u32>,
    runs: Vec<u32>,
    rows: Vec<u32>,
}

impl PanelBlobs {
    /// Encodes the bands of every block in parallel, and leaves out the loops that no panel runs.
    pub(super) fn encode(task: &LayerTask<'_>, design: &LoopedDesign, index_type: Dtype) -> Self {
        let LoopedDesign { shape, block_cols, ref loop_set, .. } = *design;
        let matrix = task.matrix;
        let bands = panels::bands(matrix.rows, shape.height);
        let blocks = matrix.cols.div_ceil(block_cols).max(1);
        let encode_band = |number: usize| {
            let first_column = number / bands.len() * block_cols;
            let band = bands[number % bands.len()].clone();
            let mut arrays = BandArrays::default();
            for panel in panels::of_band(matrix, band, first_column..first_column + block_cols, shape.height) {
                arrays.push(task, &panel, loop_set, shape.height, index_type);
            }
            arrays
        };
        let parts: Vec<BandArrays> = parallel::map(0..blocks * bands.len(), encode_band);

        let all_loops = &loop_set.loops;
        let panel_runs = || parts.iter().flat_map(|part| part.runs.chunks(all_loops.len()));
        let used: Vec<usize> = (0..all_loops.len()).filter(|&index| panel_runs().any(|runs| runs[index] > 0)).collect();
        let values: Vec<&[f32]> = parts.iter().map(|part| &part.values[..]).collect();
        let index: Vec<&[u32]> = parts.iter().map(|part| &part.index[..]).collect();
        Self {
            shape,
            block_cols,
            loops: used.iter().map(|&index| all_loops[index]).collect(),
            values: values.concat(),
            index: index.concat(),
            index_type,
            runs: panel_runs().flat_map(|runs| used.iter().map(|&index| runs[index])).collect(),
            rows: parts.iter().flat_map(|part| &part.rows).copied().collect(),
        }
    }

    /// Whether every panel runs the loop, so that the code need not test for it.
    pub fn always_runs(&self, index: usize) -> bool {
        self.runs.chunks(self.loops.len()).all(|runs| runs[index] > 0)
    }

    /// The bytes of all four arrays, as they are stored.
    pub fn bytes(&self, task: &LayerTask<'_>) -> usize {
        let narrowest_bytes = |numbers: &[u32]| numbers.len() * narrowest(numbers).size();
        task.numbers.weights.size() * self.values.len()
            + self.index.len() * self.index_type.size()
            + narrowest_bytes(&self.runs)
            + narrowest_bytes(&self.rows)
    }
}

impl BandArrays {
    /// Adds a panel, with its columns in the order in which the loops take them.
    fn push(&mut self, task: &LayerTask<'_>, panel: &Panel, loop_set: &LoopSet, height: usize, index_type: Dtype) {
        let rows: Vec<u32> = (0..height).map(|place| *panel.rows.get(place).unwrap_or(&panel.rows[0])).collect();
        let cover = loop_set.cover(&panel.columns);
        // Each subset's columns, last first, so that popping takes them in rising order.
        let mut waiting: Vec<Vec<&Column>> = vec![Vec::new(); 1 << height];
        for column in panel.columns.iter().rev() {
            waiting[usize::from(column.subset)].push(column);
        }
        for &ColumnMove { from, to, count } in &cover.moves {
            let moved: Vec<&Column> = waiting[usize::from(from)].drain(..count as usize).collect();
            waiting[usize::from(to)].splice(..0, moved);
        }
        for (slots, &iterations) in loop_set.loops.iter().zip(&cover.iterations) {
            let columns = slots.len() * iterations as usize;
            self.runs.push((columns * index_type.size()) as u32);
            for &subset in slots.iter().cycle().take(columns) {
                // An idle slot multiplies zeros into a row of x that the panel reads anyway.
                let idle = Column { weights: [0.0; TALLEST], ..panel.columns[0] };
                let column = waiting[usize::from(subset)].pop().unwrap_or(&idle);
                self.index.push(column.number);
                self.values
                    .extend(members(subset).map(|place| task.stored(rows[place] as usize, column.weights[place])));
            }
        }
        assert!(waiting.iter().all(Vec::is_empty), "the cover has a slot for every column");
        self.rows.extend(rows);
    }
}
