//! Makes one chain of some rows: puts them in order, cuts them into segments, and divides their columns into runs.

use std::cmp::Reverse;

use super::columns::LocalColumns;
use super::order::{Link, arrange};
use super::runs::{OpenRuns, RowPlace, Run};
use crate::matrix::Row;

/// Whether to pair is decided for this many rows at a time, which makes the cost of starting a segment negligible.
const DECIDED_ROWS: usize = 256;

/// Rows that are summed in turn, with their weights in the order of use.
#[derive(Default)]
pub(super) struct Chain {
    pub segments: Vec<ChainSegment>,
    pub visits: Vec<Visit>,
    /// The column of each step.
    pub columns: Vec<u32>,
    /// For each step, the weight of the row whose run it is. In a paired segment, its partner's follows.
    pub values: Vec<f64>,
}

#[derive(Clone, Copy)]
pub(super) struct ChainSegment {
    pub rows: usize,
    pub is_paired: bool,
}

/// A row's turn in a chain.
#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub row: u32,
    /// The length of its run.
    pub steps: u32,
}

/// What a chain is made for.
#[derive(Clone, Copy)]
pub(super) struct ChainGoal {
    /// How many of the rows that follow a run can share its steps.
    pub partners: usize,
    /// How many rows of x and y the cache holds, unless all of x stays there.
    pub cached_rows: Option<usize>,
    /// How many times as long a step takes with two weights as with one.
    pub pairing_cost: f64,
}

/// Cuts a chain into segments, which are paired where that saves enough steps.
fn segments(links: &[Link], rows: &[Row<'_>], pairing_cost: f64) -> Vec<ChainSegment> {
    let mut segments: Vec<ChainSegment> = Vec::new();
    for links in links.chunks(DECIDED_ROWS) {
        let nonzeros: usize = links.iter().map(|link| rows[link.row].columns.len()).sum();
        let steps: usize = links.iter().map(|link| link.steps).sum();
        let is_paired = pairing_cost * steps as f64 <= nonzeros as f64;
        match segments.last_mut() {
            Some(last) if last.is_paired == is_paired => last.rows += links.len(),
            _ => segments.push(ChainSegment { rows: links.len(), is_paired }),
        }
    }
    segments
}

/// Turns runs into a chain's arrays.
struct ChainWriter<'a> {
    ids: &'a [u32],
    rows: &'a [Row<'a>],
    /// For each column, how many runs there were when it was last loaded.
    loaded_at: Vec<usize>,
    chain: Chain,
}

impl ChainWriter<'_> {
    fn push(&mut self, mut run: Run, partners: usize) {
        let weight = |RowPlace { row, place }| self.rows[row].values[place];
        self.chain.visits.push(Visit { row: self.ids[run.row], steps: run.steps.len() as u32 });
        // The most recently used columns come first, before the misses of the others can push them out of the cache.
        run.steps.sort_by_key(|step| Reverse(self.loaded_at[step.column as usize]));
        for step in run.in_order_of_code(partners) {
            self.loaded_at[step.column as usize] = self.chain.visits.len();
            self.chain.columns.push(self.rows[run.row].columns[step.place]);
            self.chain.values.push(weight(RowPlace { row: run.row, place: step.place }));
            if partners > 0 {
                self.chain.values.push(step.partner.map_or(0.0, |(_, shared)| weight(shared)));
            }
        }
    }
}

impl Chain {
    /// Chains `rows`, whose numbers in the matrix are `ids`.
    pub fn new(ids: &[u32], rows: &[Row<'_>], goal: ChainGoal) -> Self {
        let columns = LocalColumns::new(rows);
        let links = arrange(&columns, goal.partners, goal.cached_rows);
        let segments = segments(&links, rows, goal.pairing_cost);
        let mut writer = ChainWriter { ids, rows, loaded_at: vec![0; columns.count], chain: Self::default() };
        let mut runs = OpenRuns::new(&columns, 0);
        let mut links = links.iter();
        for segment in &segments {
            runs.partners = if segment.is_paired { goal.partners } else { 0 };
            for link in links.by_ref().take(segment.rows) {
                runs.push(link.row);
                if let Some(run) = runs.close_finished() {
                    writer.push(run, runs.partners);
                }
            }
            while let Some(run) = runs.close() {
                writer.push(run, runs.partners);
            }
        }
        Self { segments, ..writer.chain }
    }

    /// Each segment with its visits.
    pub fn segment_visits(&self) -> impl Iterator<Item = (ChainSegment, &[Visit])> {
        let mut rest = &self.visits[..];
        self.segments.iter().map(move |&segment| (segment, rest.split_off(..segment.rows).expect("each has a visit")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three rows, of which each shares one column with the next.
    fn chain(pairing_cost: f64) -> Chain {
        let rows = [
            Row { columns: &[0, 1], values: &[1.0, 2.0] },
            Row { columns: &[1, 2], values: &[3.0, 4.0] },
            Row { columns: &[2], values: &[5.0] },
        ];
        Chain::new(&[7, 8, 9], &rows, ChainGoal { partners: 1, cached_rows: None, pairing_cost })
    }

    #[test]
    fn a_row_takes_its_shared_columns_from_the_run_before_it() {
        let chain = chain(1.0);
        assert!(chain.visits.iter().map(|visit| (visit.row, visit.steps)).eq([(7, 2), (8, 1), (9, 0)]));
        assert_eq!(chain.columns, [1, 0, 2]);
        assert_eq!(chain.values, [2.0, 3.0, 1.0, 0.0, 4.0, 5.0]);
    }

    #[test]
    fn rows_are_not_paired_if_that_costs_more_than_it_saves() {
        let chain = chain(2.0);
        assert_eq!(chain.columns, [0, 1, 1, 2, 2]);
        assert_eq!(chain.values, [1.0, 2.0, 3.0, 4.0, 5.0]);
    }
}
