//! Writes slices as the arrays that `slices.c` reads. docs/c.md describes them.

use super::cover::GATHERED;
use super::section::Slice;
use super::{Ending, MOST_LANES, NEAR_BITS, RUN_WORDS, StepKind, WINDOW_BITS};
use crate::emit::c::parts::PartStart;

/// The arrays of some slices, each in the order of use.
#[derive(Default)]
pub(in crate::emit::c) struct SliceArrays {
    /// For each step, a weight for each lane.
    pub values: Vec<f64>,
    /// For each slice, the words that name its steps' columns, and then those that name its rows.
    pub index: Vec<u32>,
    /// A *run* is slices that follow each other, with the same ending and as many steps of each kind.
    pub runs: Vec<u32>,
}

/// A step with all its lanes. A lane with no weight has a zero, in a column that the step loads anyway.
#[derive(Clone, Copy)]
struct FullStep {
    kind: StepKind,
    start: u32,
    columns: [u32; MOST_LANES],
    values: [f64; MOST_LANES],
}

impl SliceArrays {
    pub(super) fn of(slices: &[Slice], lanes: usize) -> Self {
        let mut shaped: Vec<([u32; RUN_WORDS - 1], &Slice, Vec<FullStep>)> = Vec::new();
        for slice in slices {
            let steps = full_steps(slice);
            let mut shape = [0; RUN_WORDS - 1];
            shape[0] = slice.ending as u32;
            for step in &steps {
                shape[1 + step.kind as usize] += 1;
            }
            shaped.push((shape, slice, steps));
        }
        // Loops of the same lengths are easy to predict. Bands come first, before the slices that replace their sums.
        shaped.sort_by_key(|&(shape, ..)| shape);

        let mut arrays = Self::default();
        for run in shaped.chunk_by(|a, b| a.0 == b.0) {
            arrays.runs.push(run.len() as u32);
            arrays.runs.extend(run[0].0);
            for (_, slice, steps) in run {
                for step in steps {
                    arrays.push_step(step, lanes);
                }
                arrays.push_rows(slice, lanes);
            }
        }
        arrays
    }

    pub(super) fn append(&mut self, other: Self) {
        self.values.extend(other.values);
        self.index.extend(other.index);
        self.runs.extend(other.runs);
    }

    /// Where whatever is appended next would start.
    pub(super) fn end(&self) -> PartStart {
        PartStart { value: self.values.len(), index: self.index.len(), run: self.runs.len(), row: 0 }
    }

    /// How many steps there are of this kind.
    pub fn steps(&self, kind: StepKind) -> usize {
        self.runs.chunks(RUN_WORDS).map(|run| run[0] as usize * run[2 + kind as usize] as usize).sum()
    }

    fn push_step(&mut self, step: &FullStep, lanes: usize) {
        self.values.extend(&step.values[..lanes]);
        let columns = &step.columns[..lanes];
        match step.kind {
            StepKind::Diagonal | StepKind::Column => self.index.push(step.start),
            StepKind::Window => self.push_offsets(step.start, columns, WINDOW_BITS),
            StepKind::Near => self.push_offsets(step.start, columns, NEAR_BITS),
            StepKind::Far => self.index.extend(columns),
        }
    }

    fn push_rows(&mut self, slice: &Slice, lanes: usize) {
        let first = slice.rows[0];
        // The lanes are stored from the last to the first, so those with no row can repeat the first.
        let mut rows = slice.rows.clone();
        rows.resize(lanes, first);
        match slice.ending {
            Ending::Band | Ending::Total => self.index.push(first),
            Ending::Near => self.push_offsets(first, &rows, NEAR_BITS),
            Ending::Far => self.index.extend(rows),
        }
    }

    /// Adds `start`, and then each number's offset from it in so many `bits`. A word is filled from its lowest bits.
    fn push_offsets(&mut self, start: u32, numbers: &[u32], bits: usize) {
        self.index.push(start);
        for numbers in numbers.chunks(u32::BITS as usize / bits) {
            self.index.push(numbers.iter().enumerate().map(|(place, number)| (number - start) << (bits * place)).sum());
        }
    }
}

/// The steps of a slice, in the order of their kinds.
fn full_steps(slice: &Slice) -> Vec<FullStep> {
    let Slice { cover, weights, .. } = slice;
    let blank = |kind, start| FullStep { kind, start, columns: [start; MOST_LANES], values: [0.0; MOST_LANES] };
    let mut steps: Vec<FullStep> = cover.steps.iter().map(|step| blank(step.kind, step.start)).collect();
    steps.resize(steps.len() + cover.gathers, blank(StepKind::Near, u32::MAX));

    let mut next_gather = [cover.steps.len(); MOST_LANES];
    for (weight, &place) in weights.iter().zip(&cover.step_of) {
        let lane = usize::from(weight.lane);
        let step = if place == GATHERED {
            next_gather[lane] += 1;
            &mut steps[next_gather[lane] - 1]
        } else {
            &mut steps[place as usize]
        };
        step.columns[lane] = weight.column;
        step.values[lane] = weight.value;
    }

    for step in &mut steps[cover.steps.len()..] {
        step.start = step.columns.into_iter().min().expect("a step has lanes");
        for column in step.columns.iter_mut().filter(|column| **column == u32::MAX) {
            *column = step.start;
        }
        if step.columns.iter().any(|column| (column - step.start) >> NEAR_BITS != 0) {
            step.kind = StepKind::Far;
        }
    }
    steps.sort_by_key(|step| step.kind);
    steps
}
