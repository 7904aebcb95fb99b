//! Splits long rows, drops empty ones, and deals the pieces to PEs so that every window is level.
//!
//! A window of n entries cannot take fewer than n / PEs cycles, and that is its target. Rows come longest first.
//! Each goes to the PE that has least to do in the windows that it touches. What would take that PE past a target,
//! by its load or by the distance between a row's entries, becomes a further piece.

use multiversion::multiversion;
use rayon::prelude::*;

use super::panel::{Load, Panel, Piece, Run, find_runs};
use super::{Cycles, GROUP, SextansHardware};
use crate::matrix::{Divisor, Sparse};

/// The entries that may be dealt to 64 PEs in the search for targets that pay. More PEs cost more.
const SEARCH_BUDGET: usize = 20_000_000;
/// The rows that are fetched at a time.
const BATCH: usize = 256;
/// The price of a window that has met its target, beside the entries that it holds otherwise.
const FULL: f32 = 1e12;

/// The panels, if some placing takes fewer cycles in all than `plain`, whose stream cannot get below `floor`.
pub(super) fn balance(matrix: &Sparse, hardware: SextansHardware, plain: &[Panel], floor: u64) -> Option<Vec<Panel>> {
    let total = |panels: &[Panel]| Cycles::bound(panels, matrix.cols, hardware).total;
    let to_beat = total(plain);
    let rows = matrix.row_ids.len();
    let fewest_panels = rows.div_ceil(hardware.pes * hardware.rows_per_pe).max(1);
    let reloads = (fewest_panels as u64 - 1) * hardware.launch_cycles(0, matrix.cols, 0);
    if hardware.launch_cycles(rows, matrix.cols, floor) + reloads >= to_beat {
        return None;
    }
    let key =
        |(row, bounds): (usize, &[usize])| ((u32::MAX - (bounds[1] - bounds[0]) as u32) as u64) << 32 | row as u64;
    let mut longest_first: Vec<u64> = matrix.starts.windows(2).enumerate().map(key).collect();
    longest_first.par_sort_unstable();

    let deal_all = |count: usize, least: u32| -> (Vec<Panel>, Vec<bool>) {
        let rows_of =
            |panel| longest_first.iter().skip(panel).step_by(count).map(|&key| key as u32).collect::<Vec<_>>();
        (0..count).into_par_iter().map(|panel| deal(matrix, hardware, &rows_of(panel), least)).unzip()
    };
    let attempt = |least: u32| {
        let (mut best, mut cramped) = deal_all(fewest_panels, least);
        // Another launch loads all of B again, but makes room for more pieces.
        while cramped.contains(&true) {
            match deal_all(best.len() + best.len().div_ceil(8), least) {
                roomier if total(&roomier.0) < total(&best) => (best, cramped) = roomier,
                _ => break,
            }
        }
        Some(best).filter(|panels| total(panels) < to_beat)
    };
    // Every piece is a row to clear and store. Where short windows need too many, longer targets need fewer.
    let longest = plain.iter().flat_map(|panel| &panel.shortest).fold(1, |most, &length| length.max(most)) as f64;
    let shortest = (floor as f64 / (hardware.windows(matrix.cols) * fewest_panels).max(1) as f64).clamp(1.0, longest);
    let tries = (SEARCH_BUDGET / matrix.nnz().max(1) / hardware.pes.div_ceil(64)).clamp(2, 24);
    let mut raised: Vec<u32> = (1..tries)
        .map(|step| (shortest + (longest - shortest) * (step * step) as f64 / (tries * tries) as f64) as u32)
        .collect();
    raised.dedup();
    [0].into_iter().chain(raised).find_map(attempt)
}

#[derive(Clone, Copy)]
struct Target {
    cycles: u32,
    /// The most entries that a piece may have, and how many pieces of one PE may have that many.
    longest: u32,
    ties: u32,
}

struct Dealer {
    pes: usize,
    rows_per_pe: usize,
    targets: Vec<Target>,
    /// By window, then PE.
    loads: Vec<Load>,
    prices: Vec<f32>,
    /// By PE: the price of one more row, which keeps the rows level too.
    row_prices: Vec<f32>,
    pieces: Vec<Vec<Piece>>,
    chosen: Vec<u32>,
    /// How many more pieces than rows there is room for.
    spare: usize,
    is_cramped: bool,
}

/// Places `rows` with no window's target below `least`. Also returns whether it lacked room for pieces.
#[multiversion(targets("x86_64+avx2"))]
fn deal(matrix: &Sparse, hardware: SextansHardware, rows: &[u32], least: u32) -> (Panel, bool) {
    let pes = hardware.pes;
    let distance = hardware.distance as u32;
    let windows = hardware.windows(matrix.cols);
    let mut entries = vec![0u64; windows];
    let window = Divisor::new(hardware.window);
    let mut columns = Vec::new();
    for batch in rows.chunks(BATCH) {
        fetch(matrix, batch, &mut columns);
        for &column in &columns {
            entries[window.quotient(column) as usize] += 1;
        }
    }
    let target = |&entries: &u64| {
        let cycles = u32::try_from(entries.div_ceil(pes as u64)).unwrap_or(u32::MAX).max(least).max(1);
        Target { cycles, longest: (cycles - 1) / distance + 1, ties: (cycles - 1) % distance + 1 }
    };
    let mut dealer = Dealer {
        pes,
        rows_per_pe: hardware.rows_per_pe,
        targets: entries.iter().map(target).collect(),
        loads: vec![Load::default(); windows * pes],
        prices: vec![0.0; windows * pes],
        row_prices: vec![0.0; pes],
        pieces: vec![Vec::new(); pes],
        chosen: Vec::new(),
        spare: pes * hardware.rows_per_pe - rows.len(),
        is_cramped: false,
    };
    let mut pending = Vec::new();
    let mut costs = vec![0.0; pes];
    for batch in rows.chunks(BATCH) {
        let lengths = fetch(matrix, batch, &mut columns);
        let mut columns = &columns[..];
        for (&row, length) in batch.iter().zip(lengths) {
            find_runs(columns.split_off(..length).unwrap_or_default(), window, &mut pending);
            dealer.place_row(row, &mut pending, &mut costs);
        }
    }
    let Dealer { pieces, chosen, loads, is_cramped, .. } = dealer;
    let end_of = |(pe, pieces): (usize, &Vec<Piece>)| pieces.len().checked_sub(1).map(|last| last * pes + pe + 1);
    let height = pieces.iter().enumerate().filter_map(end_of).max().unwrap_or(1);
    (Panel::new(height, pieces, chosen, &loads, hardware), is_cramped)
}

/// Copies the columns of `rows`, and returns their lengths. The rows lie all over the matrix, and in these short
/// loops their cache misses overlap.
fn fetch(matrix: &Sparse, rows: &[u32], columns: &mut Vec<u32>) -> Vec<usize> {
    let rows: Vec<&[u32]> = rows.iter().map(|&row| matrix.listed_row(row as usize).columns).collect();
    columns.clear();
    for row in &rows {
        columns.extend_from_slice(row);
    }
    rows.iter().map(|row| row.len()).collect()
}

impl Dealer {
    /// Empties `pending` into one piece or several.
    #[inline(always)]
    fn place_row(&mut self, listed: u32, pending: &mut Vec<Run>, costs: &mut [f32]) {
        let needed = |run: &Run| match self.targets[run.window].longest {
            longest if run.left <= longest => 1,
            longest => run.left.div_ceil(longest),
        };
        let wanted = pending.iter().map(needed).fold(1, u32::max);
        let mut planned = (wanted as usize).min(self.spare + 1) as u32;
        self.is_cramped |= planned < wanted;
        let is_short_of_room = planned < wanted;
        let mut is_first = true;
        while !pending.is_empty() {
            let share = |run: &Run| if planned == 1 { run.left } else { run.left.div_ceil(planned) };
            let pe = self.cheapest(pending, share, costs);
            let allowed = |run: &Run| share(run).min(self.room(run.window, pe));
            let is_forced = is_short_of_room || self.spare == 0 || pending.iter().all(|run| allowed(run) == 0);
            let is_whole =
                is_first && planned == 1 && (is_forced || pending.iter().all(|run| allowed(run) == run.left));

            let first = self.chosen.len();
            for run in pending.iter_mut() {
                let count = match (self.spare, is_whole || is_forced) {
                    (0, _) => run.left,
                    (_, true) => share(run),
                    (_, false) => share(run).min(self.room(run.window, pe)),
                };
                if count > 0 {
                    self.add(run.window, pe, count);
                    if !is_whole {
                        self.chosen.extend(run.offset..run.offset + count);
                    }
                    run.offset += count;
                    run.left -= count;
                }
            }
            if is_whole {
                pending.clear();
            } else {
                pending.retain(|run| run.left > 0);
            }
            let local = self.pieces[pe].len();
            let length = (self.chosen.len() - first) as u32;
            self.pieces[pe].push(Piece { local: local as u32, listed, length, first });
            self.row_prices[pe] = if local + 1 == self.rows_per_pe { f32::INFINITY } else { (local + 1) as f32 };
            self.spare -= usize::from(!pending.is_empty());
            planned = (planned - 1).max(1);
            is_first = false;
        }
    }

    #[inline(always)]
    fn cheapest(&self, pending: &[Run], share: impl Fn(&Run) -> u32, costs: &mut [f32]) -> usize {
        costs.copy_from_slice(&self.row_prices);
        for run in pending {
            let count = share(run) as f32;
            let prices = &self.prices[run.window * self.pes..][..self.pes];
            for (costs, &prices) in costs.as_chunks_mut::<GROUP>().0.iter_mut().zip(prices.as_chunks::<GROUP>().0) {
                let mut sums = *costs;
                for lane in 0..GROUP {
                    sums[lane] += count * prices[lane];
                }
                *costs = sums;
            }
        }
        // No cost is negative, so their bits order them, and integers vectorise.
        let least = costs.iter().map(|cost| cost.to_bits()).fold(u32::MAX, u32::min);
        costs.iter().position(|cost| cost.to_bits() == least).unwrap_or(0)
    }

    /// The most entries that a new piece can bring to a PE within the window's target.
    #[inline(always)]
    fn room(&self, window: usize, pe: usize) -> u32 {
        let target = self.targets[window];
        let load = self.loads[window * self.pes + pe];
        let has_all_ties = u32::from(load.longest) >= target.longest && load.ties >= target.ties;
        (target.longest - u32::from(has_all_ties)).min(target.cycles.saturating_sub(load.entries))
    }

    #[inline(always)]
    fn add(&mut self, window: usize, pe: usize, count: u32) {
        let load = &mut self.loads[window * self.pes + pe];
        load.add(count);
        let is_full = load.entries >= self.targets[window].cycles;
        self.prices[window * self.pes + pe] = if is_full { FULL } else { load.entries as f32 };
    }
}
