//! Deals the rows of one panel to PEs, and splits long ones, so that all PEs have like work in each window.
//!
//! A window of n entries cannot take fewer than n / PEs cycles, and that is its target. Rows come longest first.
//! Each row goes to the PE that has least to do in the windows that the row touches. Entries that would take that PE
//! past a target, by their number or by the distance that they must keep, are left for a further *piece*: another
//! stored row, whose sums are added into the same row of the result.

use multiversion::multiversion;

use super::hardware::{PES_PER_CHANNEL, SextansHardware};
use super::panel::{PeLoad, PlacedPanel, RowPiece, WindowRun, find_runs};
use crate::matrix::{Divisor, Sparse};

/// The rows that are fetched at a time.
const ROWS_PER_FETCH: usize = 256;
/// The price of an entry on a PE that has met the window's target. It outweighs any count of entries.
const FULL_PRICE: f32 = 1e12;
/// The PEs whose costs are added up as one vector. The number of PEs is always a multiple of it.
const COST_LANES: usize = PES_PER_CHANNEL;

/// The result of dealing one panel.
pub(super) struct DealtPanel {
    pub panel: PlacedPanel,
    /// The panel had no room for as many pieces as its targets called for.
    pub lacked_room: bool,
}

/// The cycles that a window should take, and what each PE can be given within them.
#[derive(Clone, Copy)]
struct WindowTarget {
    cycles: u32,
    /// The most entries that a piece may have in the window.
    longest: u32,
    /// How many pieces of one PE may have `longest` entries.
    ties: u32,
}

impl WindowTarget {
    /// The target of a window that has `entries` entries over all PEs.
    ///
    /// By [`PeLoad::cycles`], the longest pieces take (longest - 1) distance + ties cycles. So `longest` and `ties`
    /// come from dividing the target's cycles by the distance.
    fn new(entries: u64, least_cycles: u32, hardware: SextansHardware) -> Self {
        let distance = hardware.distance as u32;
        let even_cycles = u32::try_from(entries.div_ceil(hardware.pes as u64)).unwrap_or(u32::MAX);
        let cycles = even_cycles.max(least_cycles).max(1);
        Self { cycles, longest: (cycles - 1) / distance + 1, ties: (cycles - 1) % distance + 1 }
    }
}

/// A panel that is being filled.
struct Dealer {
    pes: usize,
    rows_per_pe: usize,
    /// The target of each window.
    targets: Vec<WindowTarget>,
    /// For each window and in it each PE, what the PE has been given.
    loads: Vec<PeLoad>,
    /// For each window and in it each PE, the price of one more entry: the entries that it has, or [`FULL_PRICE`].
    prices: Vec<f32>,
    /// For each PE, the price of one more row, which evens out how many rows the PEs have.
    row_prices: Vec<f32>,
    /// What becomes [`PlacedPanel::pieces`].
    pieces: Vec<Vec<RowPiece>>,
    /// What becomes [`PlacedPanel::split_entries`].
    split_entries: Vec<u32>,
    /// How many more pieces than rows there is still room for.
    spare_rows: usize,
    lacked_room: bool,
}

/// Places `rows`, which are positions in `matrix.row_ids`. No window's target is below `least_cycles`.
#[multiversion(targets("x86_64+avx2"))]
pub(super) fn deal(matrix: &Sparse, hardware: SextansHardware, rows: &[u32], least_cycles: u32) -> DealtPanel {
    let pes = hardware.pes;
    let windows = hardware.windows(matrix.cols);
    let width = Divisor::new(hardware.window);
    let mut columns = Vec::new();
    let mut window_entries = vec![0u64; windows];
    for batch in rows.chunks(ROWS_PER_FETCH) {
        fetch(matrix, batch, &mut columns);
        for &column in &columns {
            window_entries[width.quotient(column) as usize] += 1;
        }
    }

    let mut dealer = Dealer {
        pes,
        rows_per_pe: hardware.rows_per_pe,
        targets: window_entries.iter().map(|&entries| WindowTarget::new(entries, least_cycles, hardware)).collect(),
        loads: vec![PeLoad::default(); windows * pes],
        prices: vec![0.0; windows * pes],
        row_prices: vec![0.0; pes],
        pieces: vec![Vec::new(); pes],
        split_entries: Vec::new(),
        spare_rows: hardware.panel_height() - rows.len(),
        lacked_room: false,
    };
    let mut pending = Vec::new();
    let mut costs = vec![0.0; pes];
    for batch in rows.chunks(ROWS_PER_FETCH) {
        let lengths = fetch(matrix, batch, &mut columns);
        let mut start = 0;
        for (&row, length) in batch.iter().zip(lengths) {
            find_runs(&columns[start..start + length], width, &mut pending);
            start += length;
            dealer.place_row(row, &mut pending, &mut costs);
        }
    }
    dealer.finish(hardware)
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

/// The entries of `run` that the next piece gets if `pieces` pieces share it evenly. The usual case skips the division.
#[inline(always)]
fn even_share(run: &WindowRun, pieces: u32) -> u32 {
    if pieces == 1 { run.length } else { run.length.div_ceil(pieces) }
}

impl Dealer {
    /// Places the row whose runs are `pending` as one piece or several, which empties `pending`.
    ///
    /// `costs` is a buffer with an element for each PE.
    #[inline(always)]
    fn place_row(&mut self, listed_row: u32, pending: &mut Vec<WindowRun>, costs: &mut [f32]) {
        let wanted = pending.iter().map(|run| self.pieces_needed(run)).fold(1, u32::max);
        // How many pieces are meant to share what is pending. More follow if the PEs cannot take their shares.
        let mut planned = (wanted as usize).min(self.spare_rows + 1) as u32;
        let lacks_room = planned < wanted;
        self.lacked_room |= lacks_room;
        let mut is_first = true;
        while !pending.is_empty() {
            let pe = self.cheapest_pe(pending, planned, costs);
            let within_target = |run: &WindowRun| even_share(run, planned).min(self.room(run.window, pe));
            // The targets give way if there is no room for more pieces, or if keeping them would place nothing.
            let is_forced = lacks_room || self.spare_rows == 0 || pending.iter().all(|run| within_target(run) == 0);
            // A row that stays in one piece needs no list of its entries in `split_entries`.
            let is_whole =
                is_first && planned == 1 && (is_forced || pending.iter().all(|run| within_target(run) == run.length));

            let first = self.split_entries.len();
            for run in pending.iter_mut() {
                // With no stored row to spare, this piece is the row's last and must take all that is left.
                let count = if self.spare_rows == 0 {
                    run.length
                } else if is_whole || is_forced {
                    even_share(run, planned)
                } else {
                    even_share(run, planned).min(self.room(run.window, pe))
                };
                if count > 0 {
                    self.add_load(run.window, pe, count);
                    if !is_whole {
                        self.split_entries.extend(run.offset..run.offset + count);
                    }
                    run.offset += count;
                    run.length -= count;
                }
            }
            self.add_piece(pe, listed_row, first);
            if is_whole {
                pending.clear();
            } else {
                pending.retain(|run| run.length > 0);
            }
            self.spare_rows -= usize::from(!pending.is_empty());
            planned = (planned - 1).max(1);
            is_first = false;
        }
    }

    /// The fewest pieces that keep `run` within its window's target. The usual case skips the division.
    #[inline(always)]
    fn pieces_needed(&self, run: &WindowRun) -> u32 {
        let longest = self.targets[run.window].longest;
        if run.length <= longest { 1 } else { run.length.div_ceil(longest) }
    }

    /// The PE on which the next piece costs least, if `pieces` pieces share `pending` evenly. Ties go to the first PE.
    #[inline(always)]
    fn cheapest_pe(&self, pending: &[WindowRun], pieces: u32, costs: &mut [f32]) -> usize {
        costs.copy_from_slice(&self.row_prices);
        for run in pending {
            let count = even_share(run, pieces) as f32;
            let (price_vectors, _) = self.prices[run.window * self.pes..][..self.pes].as_chunks::<COST_LANES>();
            let (cost_vectors, _) = costs.as_chunks_mut::<COST_LANES>();
            for (costs, &prices) in cost_vectors.iter_mut().zip(price_vectors) {
                let mut sums = *costs;
                for lane in 0..COST_LANES {
                    sums[lane] += count * prices[lane];
                }
                *costs = sums;
            }
        }
        // Floats that are not negative have the same order as their bits, and a minimum of integers vectorises.
        let least = costs.iter().map(|cost| cost.to_bits()).fold(u32::MAX, u32::min);
        costs.iter().position(|cost| cost.to_bits() == least).unwrap_or(0)
    }

    /// The most entries that a new piece can bring to a PE within the window's target.
    #[inline(always)]
    fn room(&self, window: usize, pe: usize) -> u32 {
        let target = self.targets[window];
        let load = self.loads[window * self.pes + pe];
        // Once the PE has as many pieces of the greatest length as the target allows, a new one must be shorter.
        let has_all_ties = u32::from(load.longest) >= target.longest && load.ties >= target.ties;
        let longest_piece = target.longest - u32::from(has_all_ties);
        let free_cycles = target.cycles.saturating_sub(load.entries);
        longest_piece.min(free_cycles)
    }

    /// Gives `pe` a piece's `count` entries in `window`.
    #[inline(always)]
    fn add_load(&mut self, window: usize, pe: usize, count: u32) {
        let load = &mut self.loads[window * self.pes + pe];
        load.add(count);
        let is_full = load.entries >= self.targets[window].cycles;
        self.prices[window * self.pes + pe] = if is_full { FULL_PRICE } else { load.entries as f32 };
    }

    /// Gives `pe` a stored row: the split entries from `first` on, or the whole row if there are none.
    #[inline(always)]
    fn add_piece(&mut self, pe: usize, listed_row: u32, first: usize) {
        let local_row = self.pieces[pe].len();
        let length = (self.split_entries.len() - first) as u32;
        self.pieces[pe].push(RowPiece { local_row: local_row as u32, listed_row, length, first });
        let rows = local_row + 1;
        self.row_prices[pe] = if rows == self.rows_per_pe { f32::INFINITY } else { rows as f32 };
    }

    fn finish(self, hardware: SextansHardware) -> DealtPanel {
        // The PEs take stored rows in rotation, so the panel ends with the last row that any of them uses.
        let mut height = 1;
        for (pe, pieces) in self.pieces.iter().enumerate() {
            if let Some(last) = pieces.last() {
                height = height.max(last.local_row as usize * self.pes + pe + 1);
            }
        }
        let panel = PlacedPanel::new(height, self.pieces, self.split_entries, &self.loads, hardware);
        DealtPanel { panel, lacked_room: self.lacked_room }
    }
}
