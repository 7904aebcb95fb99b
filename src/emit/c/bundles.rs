//! Panels of three rows, with their columns in *bundles*.
//!
//! A bundle is up to three columns that between them give each row one weight. A loop over bundles therefore has the
//! same number of independent sums whatever the mask is, and loads each row of x once for the rows that share it.
//!
//! A column's *subset* is the rows that have a weight in it, one bit each. For example, a column of the subset `0b001`
//! and one of `0b110` make a bundle.

use std::cmp::Reverse;
use std::ops::Range;

use super::parts::PartStart;
use crate::emit::layer::panels;
use crate::emit::layer::panels::{Column, Panel, Subset};
use crate::matrix::Sparse;
use crate::parallel;

/// Three rows of four vectors leave room for x and the weights in 16 registers.
pub(super) const PANEL_ROWS: usize = 3;
/// A panel's rows are sorted by their number of weights, so the last row runs out first.
const LAST_ROW: usize = PANEL_ROWS - 1;
/// The subsets of each kind of bundle, in the order of `bundles.c`.
const KINDS: [&[Subset]; 8] = [
    &[0b111],
    &[0b001, 0b110],
    &[0b010, 0b101],
    &[0b100, 0b011],
    &[0b001, 0b010, 0b100],
    // The last three kinds take what the fuller rows have left once the last row has run out.
    &[0b011],
    &[0b001, 0b010],
    &[0b001],
];

/// The subset of each of a panel's runs. A *run* is the columns that fill one subset of one kind of bundle.
pub(super) fn subsets() -> Vec<Subset> {
    KINDS.concat()
}

/// The arrays of some panels, each in the order of use.
#[derive(Default)]
pub(super) struct BundledPanels {
    /// For each column in `index`, a weight for each row of its subset.
    pub values: Vec<f64>,
    /// Column numbers within the block, run after run.
    pub index: Vec<u32>,
    /// For each panel and each of [`subsets`], how many columns it has. The runs of one kind of bundle are equally
    /// long.
    pub runs: Vec<u32>,
    /// The rows of each panel, the fullest first. A short panel is filled up with the number of rows in
    /// the matrix, which names no row.
    pub rows: Vec<u32>,
}

impl BundledPanels {
    /// The panels of these `rows`, with only their entries within `columns`.
    pub fn of_block(matrix: &Sparse, rows: Range<usize>, columns: Range<usize>) -> Self {
        let of_band = |band: Range<usize>| {
            let mut part = Self::default();
            let band = rows.start + band.start..rows.start + band.end;
            for panel in panels::of_band(matrix, band, columns.clone(), PANEL_ROWS) {
                part.push(panel, matrix.rows as u32);
            }
            part
        };
        let mut whole = Self::default();
        for part in parallel::map(panels::bands(rows.len(), PANEL_ROWS), of_band) {
            whole.append(part);
        }
        whole
    }

    pub fn append(&mut self, other: Self) {
        self.values.extend(other.values);
        self.index.extend(other.index);
        self.runs.extend(other.runs);
        self.rows.extend(other.rows);
    }

    /// Where whatever is appended next would start.
    pub fn end(&self) -> PartStart {
        PartStart { value: self.values.len(), index: self.index.len(), run: self.runs.len(), row: self.rows.len() }
    }

    /// Adds a panel, with its columns in bundles. `no_row` stands for each row that a short panel lacks.
    fn push(&mut self, panel: Panel, no_row: u32) {
        let mut order: [usize; PANEL_ROWS] = std::array::from_fn(|place| place);
        let weights_in_row = |place: usize| panel.columns.iter().filter(|column| has(column.subset, place)).count();
        order.sort_by_key(|&place| Reverse(weights_in_row(place)));
        self.rows.extend(order.map(|place| panel.rows.get(place).copied().unwrap_or(no_row)));

        let mut waiting = WaitingColumns::default();
        // The columns are later popped from the end of each list, and so come out in rising order.
        for Column { number, subset, weights } in panel.columns.into_iter().rev() {
            let reordered: Subset = (0..PANEL_ROWS).map(|place| Subset::from(has(subset, order[place])) << place).sum();
            waiting[usize::from(reordered)].push((number, order.map(|place| weights[place])));
        }
        for (kind, count) in KINDS.into_iter().zip(count_bundles(&mut waiting)) {
            for &subset in kind {
                let columns = &mut waiting[usize::from(subset)];
                for (number, weights) in columns.drain(columns.len() - count..).rev() {
                    self.index.push(number);
                    self.values.extend(
                        (0..PANEL_ROWS).filter(|&place| has(subset, place)).map(|place| f64::from(weights[place])),
                    );
                }
                self.runs.push(count as u32);
            }
        }
    }
}

/// Whether the row in this place of the panel is in the subset.
fn has(subset: Subset, place: usize) -> bool {
    subset >> place & 1 == 1
}

/// For each subset, the columns that are not yet in a bundle, with their weights.
type WaitingColumns = [Vec<(u32, [f32; PANEL_ROWS])>; 1 << PANEL_ROWS];

/// How many bundles there are of each kind. A column of two rows is split in two where the bundles need that.
fn count_bundles(waiting: &mut WaitingColumns) -> [usize; KINDS.len()] {
    let mut left = waiting.each_ref().map(Vec::len);
    let mut counts = [0; KINDS.len()];
    loop {
        let has_last_row = (0..left.len()).any(|subset| has(subset as Subset, LAST_ROW) && left[subset] > 0);
        for (kind, count) in KINDS.into_iter().zip(&mut counts) {
            // A bundle without the last row would take columns that a full one still needs.
            if has_last_row == kind.iter().any(|&subset| has(subset, LAST_ROW)) {
                let most = kind.iter().map(|&subset| left[usize::from(subset)]).min().unwrap_or(0);
                for &subset in kind {
                    left[usize::from(subset)] -= most;
                }
                *count += most;
            }
        }
        if !has_last_row {
            return counts;
        }
        // The last row's remaining columns lack partners, because the other rows' weights are in columns of two rows.
        // One such column is split into two columns of one row each.
        if left[0b110] + left[0b101] > 0 {
            let candidates = if left[0b110] > 0 { [0b011, 0b101] } else { [0b011, 0b110] };
            let split = std::cmp::max_by_key(candidates[0], candidates[1], |&subset| left[subset]);
            let column = waiting[split].pop().expect("no row has fewer weights than the last");
            left[split] -= 1;
            for single in (0..PANEL_ROWS).map(|place| 1 << place).filter(|single| split & single != 0) {
                waiting[single].push(column);
                left[single] += 1;
            }
        }
    }
}
