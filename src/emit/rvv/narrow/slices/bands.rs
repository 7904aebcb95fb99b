//! Bands: neighbouring rows that stay together in one slice, so that their outputs are stored as a run.
//!
//! Where many of a band's rows have a weight in one column, a step loads that one input. Where many have a weight on
//! one diagonal, a step loads a run of inputs. Neither gathers or stores an offset. The band's other weights are its
//! *leftovers*. It gathers the first few of each row itself, and the pool takes the rest.

use std::ops::Range;

use super::SliceTask;
use super::stacks::Stacks;
use super::steps::{Slice, Step, width_for, widths};
use crate::emit::rvv::encoding::{SliceOutputs, SliceShape, StepKind};
use crate::matrix::Sparse;

/// A band, with the steps that need no gather.
pub(super) struct Band {
    pub rows: Range<usize>,
    /// The columns that have a step each, rising.
    columns: Vec<u32>,
    /// For each diagonal that has a step, its column in the band's first row. They rise too.
    diagonals: Vec<u32>,
    /// How many leftovers each row has.
    leftovers: Vec<u32>,
}

/// The place of a weight in its band.
#[derive(Clone, Copy)]
struct Place {
    lane: u32,
    column: u32,
}

/// Finds the columns and the diagonals that are worth a step.
pub(super) struct Finder<'a> {
    task: SliceTask<'a>,
    /// For each column, the weights of the step that would start there. All are 0 between bands.
    counts: Vec<u8>,
}

fn shape_of(task: SliceTask<'_>, rows: &Range<usize>) -> SliceShape {
    SliceShape { lanes: width_for(task.numbers, rows.len()), height: 1, outputs: SliceOutputs::Run, adds: false }
}

impl<'a> Finder<'a> {
    pub fn new(task: SliceTask<'a>) -> Self {
        Self { task, counts: vec![0; task.matrix.cols] }
    }

    pub fn bands(&mut self, rows: Range<usize>) -> Vec<Band> {
        let lanes = widths(self.task.numbers, 1)[0];
        rows.clone().step_by(lanes).map(|first| self.band(first..rows.end.min(first + lanes))).collect()
    }

    /// A weight may lie in a full column and on a full diagonal, so this tries taking either kind first.
    fn band(&mut self, rows: Range<usize>) -> Band {
        let mut places = Vec::new();
        for (row, lane) in rows.clone().zip(0..) {
            places.extend(self.task.matrix.row(row).columns.iter().map(|&column| Place { lane, column }));
        }
        let mut left = places.clone();
        let columns = self.take_steps(&rows, StepKind::Column, &mut left);
        let diagonals = self.take_steps(&rows, StepKind::Run, &mut left);
        let columns_first = Band::new(rows.clone(), columns, diagonals, &left);
        if columns_first.columns.is_empty() {
            return columns_first;
        }
        let diagonals = self.take_steps(&rows, StepKind::Run, &mut places);
        let columns = self.take_steps(&rows, StepKind::Column, &mut places);
        let diagonals_first = Band::new(rows, columns, diagonals, &places);
        let is_cheaper = diagonals_first.cost(self.task, 0) < columns_first.cost(self.task, 0);
        if is_cheaper { diagonals_first } else { columns_first }
    }

    /// Gives the first column of each step of this kind that beats gathering, and removes those steps' places.
    fn take_steps(&mut self, rows: &Range<usize>, kind: StepKind, places: &mut Vec<Place>) -> Vec<u32> {
        let prices = self.task.prices();
        let least_count = (prices.step(shape_of(self.task, rows), kind) / prices.pooled_column(1)).ceil() as u8;
        let cols = self.task.matrix.cols;
        let base_of = |place: &Place| match kind {
            StepKind::Column => Some(place.column as usize),
            // The whole run is loaded, so it must lie within x.
            _ => {
                place.column.checked_sub(place.lane).map(|base| base as usize).filter(|base| base + rows.len() <= cols)
            }
        };
        let mut bases = Vec::new();
        for base in places.iter().filter_map(base_of) {
            self.counts[base] += 1;
            if self.counts[base] == least_count {
                bases.push(base as u32);
            }
        }
        places.retain(|place| {
            let Some(base) = base_of(place) else { return true };
            let is_left = self.counts[base] < least_count;
            if is_left {
                self.counts[base] = 0;
            }
            is_left
        });
        for &base in &bases {
            self.counts[base as usize] = 0;
        }
        bases.sort_unstable();
        bases
    }
}

impl Band {
    fn new(rows: Range<usize>, columns: Vec<u32>, diagonals: Vec<u32>, left: &[Place]) -> Self {
        let mut leftovers = vec![0; rows.len()];
        for place in left {
            leftovers[place.lane as usize] += 1;
        }
        Self { rows, columns, diagonals, leftovers }
    }

    /// The cycles of its slice with this many `gathers`, and of what that leaves to the pool.
    fn cost(&self, task: SliceTask<'_>, gathers: usize) -> f64 {
        let prices = task.prices();
        let shape = shape_of(task, &self.rows);
        let pooled = self.leftovers.iter().map(|&count| (count as usize).saturating_sub(gathers));
        let pooled_rows = pooled.clone().filter(|&count| count > 0).count();
        prices.slice(shape)
            + self.columns.len() as f64 * prices.step(shape, StepKind::Column)
            + self.diagonals.len() as f64 * prices.step(shape, StepKind::Run)
            + gathers as f64 * prices.step(shape, StepKind::Near)
            + pooled.sum::<usize>() as f64 * prices.pooled_column(1)
            + pooled_rows as f64 * prices.pooled_stack(1, true)
    }

    /// How many steps of its slice should gather. It gives `None` if the rows are better off in the pool.
    pub fn gathers_in_place(&self, task: SliceTask<'_>, stacks: &Stacks, may_gather: bool) -> Option<usize> {
        let mut counts = vec![0];
        if may_gather {
            counts.extend(self.leftovers.iter().map(|&count| count as usize));
            counts.sort_unstable();
            counts.dedup();
        }
        let mut least_cost = stacks.cost(self.rows.clone());
        let mut best = None;
        for gathers in counts {
            let cost = self.cost(task, gathers);
            if cost < least_cost {
                least_cost = cost;
                best = Some(gathers);
            }
        }
        best
    }

    fn has_column(&self, column: u32) -> bool {
        self.columns.binary_search(&column).is_ok()
    }

    /// The columns of the leftovers of the row in this lane.
    pub fn leftovers<'a>(&'a self, matrix: &'a Sparse, lane: usize) -> impl Iterator<Item = u32> + 'a {
        let is_on_diagonal = move |column: u32| {
            column.checked_sub(lane as u32).is_some_and(|base| self.diagonals.binary_search(&base).is_ok())
        };
        let columns = matrix.row(self.rows.start + lane).columns.iter().copied();
        let left = columns.filter(move |&column| !self.has_column(column) && !is_on_diagonal(column));
        left.take(self.leftovers[lane] as usize)
    }

    pub fn slice(&self, task: SliceTask<'_>, gathers: usize) -> Slice {
        let mut steps = Vec::new();
        steps.extend(self.columns.iter().map(|&column| Step::new(StepKind::Column, column, |_| Some(column))));
        for &base in &self.diagonals {
            // A weight where a diagonal crosses a column belongs to the column's step.
            let column_of = |lane: usize| Some(base + lane as u32).filter(|&column| !self.has_column(column));
            steps.push(Step::new(StepKind::Run, base, column_of));
        }
        let mut left: Vec<_> = (0..self.rows.len()).map(|lane| self.leftovers(task.matrix, lane)).collect();
        for _ in 0..gathers {
            steps.push(Step::gather(task.numbers, |lane| left.get_mut(lane)?.next()));
        }
        Slice::new(task.numbers, self.rows.clone().map(|row| row as u32).collect(), 1, false, steps)
    }
}
