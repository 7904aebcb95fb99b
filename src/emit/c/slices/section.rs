//! Chooses which rows of a section share a slice.
//!
//! Neighbouring rows stay together as a band where their steps are cheap or they are of one length. The other rows are
//! sorted by length, and the few longest of those get a slice each.

use std::cmp::Reverse;

use super::cover::{LaneWeight, StepCover};
use super::prices::SlicePrices;
use super::{Ending, NEAR_BITS};
use crate::matrix::Sparse;

/// A band is tried without this many of its longest rows, in sixteenths of its lanes.
const SIXTEENTHS_LEFT_OUT: [usize; 5] = [1, 2, 4, 8, 12];
/// Rows side by side fill windows better than one alone does, which their lengths do not show.
const LONE_ROW_PENALTY: f64 = 1.3;

/// A slice whose steps are chosen.
pub(super) struct Slice {
    pub ending: Ending,
    /// The row of each lane. A band has only its first, and a total its one.
    pub rows: Vec<u32>,
    pub weights: Vec<LaneWeight>,
    pub cover: StepCover,
    pub cycles: f64,
}

/// Makes the slices of one matrix.
struct Slicer<'a> {
    matrix: &'a Sparse,
    prices: &'a SlicePrices,
}

/// The slices of these rows, in the order in which the kernel must take them.
pub(super) fn slices(matrix: &Sparse, rows: &[u32], prices: &SlicePrices) -> Vec<Slice> {
    let slicer = Slicer { matrix, prices };
    let mut slices = Vec::new();
    let mut loose = Vec::new();
    for rows in rows.chunks(prices.lanes) {
        let are_neighbours = rows.iter().copied().eq(rows[0]..rows[0] + prices.lanes as u32);
        match are_neighbours.then(|| slicer.band(rows)).flatten() {
            Some((band, longest)) => {
                slices.push(band);
                loose.extend(rows.iter().filter(|&&row| slicer.length(row) > longest));
            }
            None => loose.extend(rows),
        }
    }
    loose.sort_by_key(|&row| Reverse(slicer.length(row)));
    slices.extend(slicer.sorted(&loose));
    slices
}

impl Slicer<'_> {
    fn length(&self, row: u32) -> usize {
        self.matrix.row(row as usize).columns.len()
    }

    fn slice(&self, ending: Ending, rows: Vec<u32>, weights: Vec<LaneWeight>) -> Slice {
        let cover = StepCover::best(&weights, self.prices);
        let cycles = cover.cycles + self.prices.ending(ending);
        Slice { ending, rows, weights, cover, cycles }
    }

    /// The weights of the rows that are no longer than `longest`, with a lane for each row.
    fn side_by_side(&self, rows: &[u32], longest: usize) -> Vec<LaneWeight> {
        let mut weights = Vec::new();
        for (&row, lane) in rows.iter().zip(0..) {
            let row = self.matrix.row(row as usize);
            if row.columns.len() <= longest {
                weights.extend(row.entries().map(|(column, value)| LaneWeight { lane, column: column as u32, value }));
            }
        }
        weights
    }

    /// The band of these rows if it pays, with the length above which a row is left out of it.
    fn band(&self, rows: &[u32]) -> Option<(Slice, usize)> {
        let Self { prices, .. } = self;
        let mut lengths: Vec<usize> = rows.iter().map(|&row| self.length(row)).collect();
        lengths.sort_unstable_by_key(|&length| Reverse(length));
        let sorted_cost =
            |length: &usize| (*length as f64 * prices.gather() + prices.ending(Ending::Near)) / prices.lanes as f64;

        let mut limits = vec![lengths[0]];
        limits.extend(SIXTEENTHS_LEFT_OUT.map(|sixteenths| lengths[(sixteenths * prices.lanes).div_ceil(16)]));
        // A band of the empty rows alone clears them with one store.
        limits.push(0);
        limits.dedup();

        let mut best = None;
        let mut least: f64 = lengths.iter().map(sorted_cost).sum();
        let mut step_price = prices.step(super::StepKind::Column);
        let mut last_cycles = f64::INFINITY;
        for longest in limits {
            let left_out: f64 = lengths.iter().filter(|&&length| length > longest).map(sorted_cost).sum();
            if left_out + longest as f64 * step_price + prices.ending(Ending::Band) >= least {
                continue;
            }
            let band = self.slice(Ending::Band, vec![rows[0]], self.side_by_side(rows, longest));
            // Leaving rows out makes no cheap steps, which spares graphs most of this search.
            if band.cover.steps.is_empty() {
                step_price = prices.gather();
            }
            let cycles = band.cycles + left_out;
            if cycles < least {
                least = cycles;
                best = Some((band, longest));
            }
            // Once leaving rows out has made a band with cheap steps slower, leaving more out rarely helps.
            if cycles > last_cycles && step_price < prices.gather() {
                break;
            }
            last_cycles = cycles;
        }
        best
    }

    /// The slices of rows whose lengths fall.
    fn sorted(&self, rows: &[u32]) -> Vec<Slice> {
        let Self { prices, .. } = self;
        // Going by lengths alone, this finds the least that the rows from each one on can cost.
        let mut least = vec![0.0; rows.len() + prices.lanes];
        let mut is_alone = vec![false; rows.len()];
        for (place, &row) in rows.iter().enumerate().rev() {
            let length = self.length(row);
            let total = length.div_ceil(prices.lanes) as f64 * prices.gather() * LONE_ROW_PENALTY
                + prices.ending(Ending::Total);
            let alone = total + least[place + 1];
            let together = length as f64 * prices.gather() + prices.ending(Ending::Near) + least[place + prices.lanes];
            is_alone[place] = alone < together;
            least[place] = alone.min(together);
        }

        let mut slices = Vec::new();
        let mut place = 0;
        while place < rows.len() {
            if is_alone[place] {
                slices.push(self.total(rows[place]));
                place += 1;
            } else {
                slices.extend(self.together_or_alone(&rows[place..rows.len().min(place + prices.lanes)]));
                place += prices.lanes;
            }
        }
        slices
    }

    /// A slice for all these rows, unless their own runs of columns make a slice for each the cheaper.
    fn together_or_alone(&self, rows: &[u32]) -> Vec<Slice> {
        let mut rows = rows.to_vec();
        rows.sort_unstable();
        let is_near = (rows[rows.len() - 1] - rows[0]) >> NEAR_BITS == 0;
        let ending = if is_near { Ending::Near } else { Ending::Far };
        let together = self.slice(ending, rows.clone(), self.side_by_side(&rows, usize::MAX));
        let least_alone = self.prices.ending(Ending::Total) + self.prices.gather();
        if together.cycles > least_alone * rows.len() as f64 {
            let alone: Vec<Slice> = rows.iter().map(|&row| self.total(row)).collect();
            if alone.iter().map(|slice| slice.cycles).sum::<f64>() < together.cycles {
                return alone;
            }
        }
        vec![together]
    }

    /// The slice of one row, whose weights are dealt to the lanes in turn.
    fn total(&self, row: u32) -> Slice {
        let entries = self.matrix.row(row as usize);
        let mut weights = Vec::with_capacity(entries.columns.len());
        for lane in 0..self.prices.lanes {
            for (column, value) in entries.entries().skip(lane).step_by(self.prices.lanes) {
                weights.push(LaneWeight { lane: lane as u8, column: column as u32, value });
            }
        }
        self.slice(Ending::Total, vec![row], weights)
    }
}
