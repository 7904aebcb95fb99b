//! Cuts a window of the pool into slices. Its pieces are sorted by length, so that a slice needs little padding.
//!
//! A piece that is much longer than the others gets a slice of its own, and lies along the vector.

use std::cmp::Reverse;

use crate::emit::rvv::encoding::{SliceOutputs, SliceShape, StepKind};
use crate::emit::rvv::narrow::slices::SliceTask;
use crate::emit::rvv::narrow::slices::steps::{MOST_HEIGHT, Slice, Step, width_for, widths};

/// The columns of one stack in one block.
#[derive(Clone, Copy)]
pub(super) struct Piece<'a> {
    /// The first row of the stack.
    pub row: u32,
    pub height: u8,
    /// Whether an earlier slice has started its sums.
    pub adds: bool,
    pub columns: &'a [u32],
}

/// Pieces whose outputs fit the cache together. No two have a row in common.
pub(in crate::emit::rvv::narrow::slices) struct Window<'a> {
    pub(super) task: SliceTask<'a>,
    pub(super) pieces: &'a [Piece<'a>],
}

/// What to do with the longest of the pieces that are left.
#[derive(Clone, Copy)]
enum Choice {
    /// Put it in a slice with the next ones, which then has this many.
    Share(usize),
    /// Lay a single row along the vector, or take a stack apart.
    Alone,
}

/// The steps of a row that lies along the vector.
struct LongRow<'a> {
    lanes: usize,
    /// The columns of each step that loads a run of x.
    runs: Vec<&'a [u32]>,
    gathered: Vec<u32>,
}

impl<'a> Window<'a> {
    pub fn last_row(&self) -> usize {
        self.pieces.iter().map(|piece| piece.row as usize).max().unwrap_or(0)
    }

    pub fn each_slice(&self, visit: &mut dyn FnMut(Slice)) {
        for adds in [false, true] {
            let mut unstacked = Vec::new();
            for height in (1..=MOST_HEIGHT).rev() {
                let is_wanted = |piece: &&Piece<'_>| piece.adds == adds && usize::from(piece.height) == height;
                let mut pieces: Vec<Piece<'a>> = self.pieces.iter().filter(is_wanted).copied().collect();
                if height == 1 {
                    pieces.append(&mut unstacked);
                }
                pieces.sort_by_key(|piece| Reverse(piece.columns.len()));
                let choices = self.choose(&pieces, height, adds);
                let mut next = 0;
                while next < pieces.len() {
                    match choices[next] {
                        Choice::Share(count) => visit(self.shared_slice(&mut pieces[next..next + count])),
                        Choice::Alone if height == 1 => visit(self.long_slice(pieces[next])),
                        Choice::Alone => unstacked.extend(self.rows_of(pieces[next])),
                    }
                    next += if let Choice::Share(count) = choices[next] { count } else { 1 };
                }
            }
        }
    }

    /// For each of the pieces, whose lengths fall, the best choice if those before it are already in slices.
    fn choose(&self, pieces: &[Piece<'a>], height: usize, adds: bool) -> Vec<Choice> {
        let prices = self.task.prices();
        let shape_with = |&lanes: &usize| SliceShape { lanes, height, outputs: SliceOutputs::Near, adds };
        let priced = |shape: SliceShape| (shape.lanes, prices.slice(shape), prices.step(shape, StepKind::Near));
        let shapes: Vec<_> = widths(self.task.numbers, height).iter().map(shape_with).map(priced).collect();
        let least_alone = if height == 1 { prices.slice(self.long_shape(1, adds)) } else { 0.0 };

        let mut choices = vec![Choice::Alone; pieces.len()];
        let mut to_end = vec![0.0; pieces.len() + 1];
        for (first, piece) in pieces.iter().enumerate().rev() {
            to_end[first] = f64::INFINITY;
            for &(lanes, slice_cost, step_cost) in &shapes {
                let count = lanes.min(pieces.len() - first);
                let cost = slice_cost + piece.columns.len() as f64 * step_cost + to_end[first + count];
                if cost < to_end[first] {
                    to_end[first] = cost;
                    choices[first] = Choice::Share(count);
                }
            }
            if least_alone + to_end[first + 1] < to_end[first] {
                let cost = self.cost_alone(*piece) + to_end[first + 1];
                if cost < to_end[first] {
                    to_end[first] = cost;
                    choices[first] = Choice::Alone;
                }
            }
        }
        choices
    }

    fn cost_alone(&self, piece: Piece<'a>) -> f64 {
        let prices = self.task.prices();
        if piece.height > 1 {
            let cost =
                |row: Piece<'_>| prices.pooled_stack(1, row.adds) + row.columns.len() as f64 * prices.pooled_column(1);
            return self.rows_of(piece).map(cost).sum();
        }
        let LongRow { lanes, runs, gathered } = self.long_row(piece.columns);
        let shape = self.long_shape(lanes, piece.adds);
        prices.slice(shape)
            + runs.len() as f64 * prices.step(shape, StepKind::Run)
            + gathered.len().div_ceil(lanes) as f64 * prices.step(shape, StepKind::Near)
    }

    /// A piece for each row of a stack, but none for a row that has nothing to add.
    fn rows_of(&self, stack: Piece<'a>) -> impl Iterator<Item = Piece<'a>> + use<'a> {
        let matrix = self.task.matrix;
        let first = stack.columns[0] as usize;
        let end = stack.columns[stack.columns.len() - 1] as usize + 1;
        let columns_of = move |row: u32| matrix.row(row as usize).within(first, end).columns;
        let rows = stack.row..stack.row + u32::from(stack.height);
        let pieces = rows.map(move |row| Piece { row, height: 1, adds: stack.adds, columns: columns_of(row) });
        pieces.filter(|piece| !piece.adds || !piece.columns.is_empty())
    }

    /// The slice with a lane for each of the pieces, of which the first is the longest.
    fn shared_slice(&self, pieces: &mut [Piece<'a>]) -> Slice {
        let Piece { height, adds, columns: longest, .. } = pieces[0];
        pieces.sort_unstable_by_key(|piece| piece.row);
        let numbers = self.task.numbers;
        let step = |number: usize| Step::gather(numbers, |lane| pieces.get(lane)?.columns.get(number).copied());
        let steps = (0..longest.len()).map(step).collect();
        Slice::new(numbers, pieces.iter().map(|piece| piece.row).collect(), height.into(), adds, steps)
    }

    fn long_shape(&self, lanes: usize, adds: bool) -> SliceShape {
        SliceShape { lanes: width_for(self.task.numbers, lanes), height: 1, outputs: SliceOutputs::One, adds }
    }

    /// Finds the stretches of a row that are so full that loading all their inputs beats gathering some.
    fn long_row(&self, columns: &'a [u32]) -> LongRow<'a> {
        let numbers = self.task.numbers;
        let cols = self.task.matrix.cols;
        let lanes = width_for(numbers, columns.len().min(widths(numbers, 1)[0])).min(cols);
        let shape = self.long_shape(lanes, false);
        let prices = self.task.prices();
        let share_of_gather = prices.step(shape, StepKind::Run) / prices.step(shape, StepKind::Near);
        let least_count = (share_of_gather * lanes as f64).ceil() as usize;

        let mut row = LongRow { lanes, runs: Vec::new(), gathered: Vec::new() };
        let mut left = columns;
        while let [first, others @ ..] = left {
            let is_in_run = |column: &u32| ((column - first) as usize) < lanes;
            if left.get(least_count - 1).is_some_and(is_in_run) {
                let count = left.partition_point(is_in_run);
                row.runs.push(&left[..count]);
                left = &left[count..];
            } else {
                row.gathered.push(*first);
                left = others;
            }
        }
        row
    }

    fn long_slice(&self, piece: Piece<'a>) -> Slice {
        let numbers = self.task.numbers;
        let LongRow { lanes, runs, gathered } = self.long_row(piece.columns);
        let mut steps = Vec::new();
        for run in runs {
            // A run that would pass the end of x starts earlier.
            let base = run[0].min((self.task.matrix.cols - lanes) as u32);
            let column_of = |lane: usize| Some(base + lane as u32).filter(|column| run.binary_search(column).is_ok());
            steps.push(Step::new(StepKind::Run, base, column_of));
        }
        steps.extend(gathered.chunks(lanes).map(|columns| Step::gather(numbers, |lane| columns.get(lane).copied())));
        Slice::new(numbers, vec![piece.row; lanes], 1, piece.adds, steps)
    }
}
