//! Stacks: two or three neighbouring rows with nearly the same columns, as the unknowns of one node of a mesh have.
//!
//! A stack takes one lane, which gathers each of its inputs once for all its rows.

use std::ops::Range;

use super::SliceTask;
use super::steps::MOST_HEIGHT;

/// The cheapest way to cut some rows into stacks. A row on its own is a stack of height 1.
pub(super) struct Stacks {
    first_row: usize,
    /// For each row, the height of the stack that starts there, or 0 if the row is further down in one.
    heights: Vec<u8>,
    /// For each row, its share of what its stack is expected to cost in the pool.
    costs: Vec<f32>,
}

/// Appends the numbers that are in either of two rising lists, so that they rise too.
pub(super) fn push_union(first: &[u32], second: &[u32], union: &mut Vec<u32>) {
    let mut in_first = 0;
    let mut in_second = 0;
    while in_first < first.len() && in_second < second.len() {
        let least = first[in_first].min(second[in_second]);
        union.push(least);
        in_first += usize::from(first[in_first] == least);
        in_second += usize::from(second[in_second] == least);
    }
    union.extend(&first[in_first..]);
    union.extend(&second[in_second..]);
}

impl Stacks {
    pub fn find(task: SliceTask<'_>, rows: Range<usize>) -> Self {
        let prices = task.prices();
        let by_height = |price: &dyn Fn(usize) -> f64| -> Vec<f64> { (1..=MOST_HEIGHT).map(price).collect() };
        let column_costs = by_height(&|height| prices.pooled_column(height));
        let stack_costs = by_height(&|height| prices.pooled_stack(height, false));

        // Going up from the last row, this finds the best stack to start at each, and the cost from there to the end.
        let mut heights = vec![1; rows.len()];
        let mut to_end = vec![0.0; rows.len() + 1];
        let mut columns = Vec::new();
        let mut union = Vec::new();
        for top in (0..rows.len()).rev() {
            to_end[top] = f64::INFINITY;
            columns.clear();
            for height in 1..=MOST_HEIGHT.min(rows.len() - top) {
                let next = task.matrix.row(rows.start + top + height - 1).columns;
                union.clear();
                push_union(&columns, next, &mut union);
                let shares_none = union.len() == columns.len() + next.len();
                if height > 1 && shares_none {
                    break;
                }
                std::mem::swap(&mut columns, &mut union);
                let own_cost = stack_costs[height - 1] + columns.len() as f64 * column_costs[height - 1];
                if own_cost + to_end[top + height] < to_end[top] {
                    to_end[top] = own_cost + to_end[top + height];
                    heights[top] = height as u8;
                }
            }
        }

        let mut costs = Vec::with_capacity(rows.len());
        while costs.len() < rows.len() {
            let top = costs.len();
            let end = top + usize::from(heights[top]);
            heights[top + 1..end].fill(0);
            costs.resize(end, ((to_end[top] - to_end[end]) / (end - top) as f64) as f32);
        }
        Self { first_row: rows.start, heights, costs }
    }

    /// The height of the stack that starts at this row, or 0 if none does.
    pub fn height(&self, row: usize) -> usize {
        self.heights[row - self.first_row].into()
    }

    /// What these rows are expected to cost in the pool.
    pub fn cost(&self, rows: Range<usize>) -> f64 {
        rows.map(|row| f64::from(self.costs[row - self.first_row])).sum()
    }
}
