//! The arrays that a looped kernel reads, each in exactly the order of use.

use std::ops::Range;

use super::cost::LoopedDesign;
use super::cover::{ColumnMove, LoopSet};
use super::{Loop, members};
use crate::emit::layer::panels;
use crate::emit::layer::panels::{Column, Panel, TALLEST};
use crate::emit::layer::shares::even_shares;
use crate::emit::narrowest;
use crate::emit::rvv::shape::PanelShape;
use crate::emit::rvv::{Array, LayerTask};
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
    /// Where each core's part of each block starts, block after block, and then where the last ends.
    part_starts: Vec<PartStart>,
}

/// How many weights, columns and panels come before one core's part of a block.
#[derive(Clone, Copy, Default)]
struct PartStart {
    values: usize,
    index: usize,
    panels: usize,
}

/// One core's part of a block as the kernel reads it: offsets in bytes, in the arrays of the same names.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct PartRecord {
    pub values: u32,
    pub index: u32,
    pub runs: u32,
    pub rows: u32,
    pub rows_end: u32,
}

/// For each core, the bands of its rows. Every part but the last fills whole panels.
fn bands_of_parts(task: &LayerTask<'_>, height: usize) -> Vec<Vec<Range<usize>>> {
    let rows = task.matrix.rows;
    let panel_work = |first: usize| (first..first + height).map(|row| task.matrix.row(row).columns.len() + 1).sum();
    let work: Vec<usize> = (0..rows).step_by(height).map(panel_work).collect();
    let bands_of = |panels: Range<usize>| {
        let first = rows.min(panels.start * height);
        let bands = panels::bands(rows.min(panels.end * height) - first, height);
        bands.into_iter().map(|band| first + band.start..first + band.end).collect()
    };
    even_shares(&work, task.cores).into_iter().map(bands_of).collect()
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
        let bands_of_parts = bands_of_parts(task, shape.height);
        let bands = bands_of_parts.concat();
        let blocks = matrix.cols.div_ceil(block_cols).max(1);
        let encode_band = |number: usize| {
            let first_column = number / bands.len() * block_cols;
            let band = bands[number % bands.len()].clone();
            let mut arrays = BandArrays::default();
            let panels_of = if design.is_filled { panels::filled } else { panels::of_band };
            for panel in panels_of(matrix, band, first_column..first_column + block_cols, shape.height) {
                arrays.push(task, &panel, loop_set, shape.height, index_type);
            }
            arrays
        };
        let encoded: Vec<BandArrays> = parallel::map(0..blocks * bands.len(), encode_band);

        let mut end = PartStart::default();
        let mut part_starts = vec![end];
        let mut later_bands = encoded.iter();
        for part in bands_of_parts.iter().cycle().take(blocks * task.cores) {
            for band in later_bands.by_ref().take(part.len()) {
                end.values += band.values.len();
                end.index += band.index.len();
                end.panels += band.rows.len() / shape.height;
            }
            part_starts.push(end);
        }

        let all_loops = &loop_set.loops;
        let panel_runs = || encoded.iter().flat_map(|band| band.runs.chunks(all_loops.len()));
        let used: Vec<usize> = (0..all_loops.len()).filter(|&index| panel_runs().any(|runs| runs[index] > 0)).collect();
        let values: Vec<&[f32]> = encoded.iter().map(|band| &band.values[..]).collect();
        let index: Vec<&[u32]> = encoded.iter().map(|band| &band.index[..]).collect();
        Self {
            shape,
            block_cols,
            loops: used.iter().map(|&index| all_loops[index]).collect(),
            values: values.concat(),
            index: index.concat(),
            index_type,
            runs: panel_runs().flat_map(|runs| used.iter().map(|&index| runs[index])).collect(),
            rows: encoded.iter().flat_map(|band| &band.rows).copied().collect(),
            part_starts,
        }
    }

    /// The array `parts`. It has a record for each block of each core's part, and then of the whole layer.
    pub(super) fn part_records(&self, task: &LayerTask<'_>, run_type: Dtype, row_type: Dtype) -> Array {
        let cores = task.cores;
        let blocks = self.part_starts.len() / cores;
        let row_offset = |start: PartStart| (start.panels * self.shape.height * row_type.size()) as u32;
        let mut records = Vec::new();
        for parts in (0..cores).map(|part| [part, part + 1]).chain([[0, cores]]) {
            for block in 0..blocks {
                let [start, end] = parts.map(|part| self.part_starts[block * cores + part]);
                records.push(PartRecord {
                    values: (start.values * task.numbers.weights.size()) as u32,
                    index: (start.index * self.index_type.size()) as u32,
                    runs: (start.panels * self.loops.len() * run_type.size()) as u32,
                    rows: row_offset(start),
                    rows_end: row_offset(end),
                });
            }
        }
        let shape = vec![cores + 1, blocks, size_of::<PartRecord>() / size_of::<u32>()];
        Array::counts("parts", Dtype::U32, shape, bytemuck::cast_slice(&records).to_vec())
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
