//! The arrays that an RVV kernel reads, each in exactly the order of use.

use rayon::prelude::*;

use super::cover::Menu;
use super::plan::Candidate;
use super::{Loop, members};
use crate::emit::layer::panels;
use crate::emit::layer::panels::{Column, Panel, TALLEST};
use crate::emit::narrowest;
use crate::emit::rvv::Task;
use crate::emit::rvv::shape::Shape;
use crate::matrix::Dtype;

pub(in crate::emit::rvv) struct Blobs {
    pub shape: Shape,
    /// K is cut into blocks this wide. Each has its own panels, one block after another.
    pub block_cols: usize,
    /// The loops that some panel runs, in the order of the code.
    pub loops: Vec<Loop>,
    /// For each column in `index`, a weight for each row of its slot's subset.
    pub values: Vec<f32>,
    /// Column numbers within the block, two for each turn of a loop.
    pub index: Vec<u32>,
    pub index_type: Dtype,
    /// For each panel and loop, how many bytes of `index` the loop consumes.
    pub runs: Vec<u32>,
    /// The rows of each panel. The last panel repeats its first row in the places that it does not fill.
    pub rows: Vec<u32>,
}

/// The arrays of one band of rows. `runs` has an entry for every loop of the menu.
#[derive(Default)]
struct Part {
    values: Vec<f32>,
    index: Vec<u32>,
    runs: Vec<u32>,
    rows: Vec<u32>,
}

impl Blobs {
    pub fn index_type(block_cols: usize) -> Dtype {
        Dtype::unsigned_for(block_cols as u32 - 1)
    }

    pub(super) fn encode(task: &Task<'_>, candidate: &Candidate, index_type: Dtype) -> Self {
        let Candidate { shape, block_cols, ref menu, .. } = *candidate;
        let matrix = task.matrix;
        let bands = panels::bands(matrix.rows, shape.height);
        let encode_part = |number: usize| {
            let first = number / bands.len() * block_cols;
            let mut part = Part::default();
            for panel in
                panels::of_band(matrix, bands[number % bands.len()].clone(), first..first + block_cols, shape.height)
            {
                part.push(task, &panel, menu, shape.height, 2 * index_type.size() as u32);
            }
            part
        };
        let parts: Vec<Part> =
            (0..matrix.cols.div_ceil(block_cols).max(1) * bands.len()).into_par_iter().map(encode_part).collect();

        let panel_runs = || parts.iter().flat_map(|part| part.runs.chunks(menu.loops.len()));
        let used: Vec<usize> =
            (0..menu.loops.len()).filter(|&index| panel_runs().any(|runs| runs[index] > 0)).collect();
        Self {
            shape,
            block_cols,
            loops: used.iter().map(|&index| menu.loops[index]).collect(),
            values: parts.iter().map(|part| &part.values[..]).collect::<Vec<_>>().concat(),
            index: parts.iter().map(|part| &part.index[..]).collect::<Vec<_>>().concat(),
            index_type,
            runs: panel_runs().flat_map(|runs| used.iter().map(|&index| runs[index])).collect(),
            rows: parts.iter().flat_map(|part| &part.rows).copied().collect(),
        }
    }

    /// Whether every panel runs the loop, so that the code need not test for it.
    pub fn always_runs(&self, index: usize) -> bool {
        self.runs.chunks(self.loops.len()).all(|runs| runs[index] > 0)
    }

    pub fn bytes(&self, task: &Task<'_>) -> usize {
        let narrow = |numbers: &[u32]| numbers.len() * narrowest(numbers).size();
        task.numbers.weights.size() * self.values.len()
            + self.index.len() * self.index_type.size()
            + narrow(&self.runs)
            + narrow(&self.rows)
    }
}

impl Part {
    fn push(&mut self, task: &Task<'_>, panel: &Panel, menu: &Menu, height: usize, bytes_per_turn: u32) {
        let rows: Vec<u32> = (0..height).map(|place| *panel.rows.get(place).unwrap_or(&panel.rows[0])).collect();
        let cover = menu.cover(&panel.columns);
        // Each subset's columns, last first, so that popping takes them in rising order.
        let mut waiting: Vec<Vec<&Column>> = vec![Vec::new(); 1 << height];
        for column in panel.columns.iter().rev() {
            waiting[usize::from(column.subset)].push(column);
        }
        for &(from, to, count) in &cover.moves {
            let moved: Vec<&Column> = waiting[usize::from(from)].drain(..count as usize).collect();
            waiting[usize::from(to)].splice(..0, moved);
        }
        for (slots, &turns) in menu.loops.iter().zip(&cover.turns) {
            self.runs.push(turns * bytes_per_turn);
            for &subset in slots.iter().cycle().take(2 * turns as usize) {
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
