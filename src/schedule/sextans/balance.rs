//! Searches for a placing of rows that takes fewer cycles than the engine's own, for `--balance`.
//!
//! [`deal`] evens out the PEs' work in a panel by splitting long rows. But each piece is one more row to clear and
//! store, and each launch loads all of B again, so the shortest stream need not be the quickest product. The search
//! starts from the shortest windows, and allows longer ones, which need fewer pieces, until the total falls.

use rayon::prelude::*;

use super::SextansCycles;
use super::deal::{DealtPanel, deal};
use super::hardware::SextansHardware;
use super::panel::PlacedPanel;
use crate::matrix::Sparse;
use crate::parallel;

/// The entries that may be dealt in all attempts together, with up to [`BUDGET_PES`] PEs. More PEs cost more. Tuned.
const SEARCH_BUDGET: usize = 20_000_000;
const BUDGET_PES: usize = 64;
const FEWEST_ATTEMPTS: usize = 2;
const MOST_ATTEMPTS: usize = 24;
/// If the panels lack room for pieces, their number grows by itself divided by this, rounded up. Tuned.
const PANELS_PER_EXTRA: usize = 8;

/// The panels of a placing that takes fewer cycles in all than `plain`, if one is found.
///
/// `floor` is the stream cycles that no placing can beat.
pub(super) fn balance(
    matrix: &Sparse,
    hardware: SextansHardware,
    plain: &[PlacedPanel],
    floor: u64,
) -> Option<Vec<PlacedPanel>> {
    let to_beat = SextansCycles::bound(plain, matrix.cols, hardware).total;
    // A balanced placing stores only the rows that have entries.
    let rows = matrix.row_ids.len();
    let fewest_panels = hardware.panels(rows);
    // A launch with no rows and no stream does nothing but load B.
    let loading_b = hardware.launch_cycles(0, matrix.cols, 0);
    let reloading_b = (fewest_panels as u64 - 1) * loading_b;
    let best_possible = hardware.launch_cycles(rows, matrix.cols, floor) + reloading_b;
    if best_possible >= to_beat {
        return None;
    }

    let longest_first = rows_longest_first(matrix);
    for least_cycles in window_lengths_to_try(matrix, hardware, plain, floor) {
        let deal_into = |panels| BalancedRows::new(matrix, hardware, &longest_first, panels, least_cycles);
        let mut best = deal_into(fewest_panels);
        // Another launch loads all of B again, but makes room for more pieces.
        while best.lacked_room {
            let panels = best.panels.len();
            let roomier = deal_into(panels + panels.div_ceil(PANELS_PER_EXTRA));
            if roomier.total_cycles >= best.total_cycles {
                break;
            }
            best = roomier;
        }
        if best.total_cycles < to_beat {
            return Some(best.panels);
        }
    }
    None
}

/// The rows that have entries, as positions in `matrix.row_ids`, from the longest to the shortest.
fn rows_longest_first(matrix: &Sparse) -> Vec<u32> {
    // Plain integers sort quickest. A key's high half is the complement of the row's length, so that long rows come
    // first, and its low half is the row's position.
    let key = |(row, length): (usize, usize)| u64::from(!(length as u32)) << 32 | row as u64;
    let mut keys: Vec<u64> = matrix.row_lengths().enumerate().map(key).collect();
    keys.par_sort_unstable();
    keys.into_iter().map(|key| key as u32).collect()
}

/// For each attempt, the cycles that any window may take even if its entries would fit in fewer.
///
/// The first is 0. The others rise from the mean window of a perfect balance towards the longest window of `plain`,
/// by squares, so that most lie near the short end.
fn window_lengths_to_try(matrix: &Sparse, hardware: SextansHardware, plain: &[PlacedPanel], floor: u64) -> Vec<u32> {
    let longest = plain.iter().flat_map(|panel| &panel.shortest).copied().fold(1, u64::max) as f64;
    let windows = hardware.windows(matrix.cols) * hardware.panels(matrix.row_ids.len());
    let shortest = (floor as f64 / windows.max(1) as f64).clamp(1.0, longest);
    let affordable = SEARCH_BUDGET / matrix.nnz().max(1) / hardware.pes.div_ceil(BUDGET_PES);
    let attempts = affordable.clamp(FEWEST_ATTEMPTS, MOST_ATTEMPTS);
    let mut lengths = vec![0];
    for attempt in 1..attempts {
        let rise = (longest - shortest) * (attempt * attempt) as f64 / (attempts * attempts) as f64;
        lengths.push((shortest + rise) as u32);
    }
    lengths.dedup();
    lengths
}

/// All rows of a matrix, dealt into some number of panels.
struct BalancedRows {
    panels: Vec<PlacedPanel>,
    total_cycles: u64,
    /// Some panel had no room for as many pieces as it wanted.
    lacked_room: bool,
}

impl BalancedRows {
    /// Shares `rows` among `count` panels in rotation, and deals each panel with no target below `least_cycles`.
    fn new(matrix: &Sparse, hardware: SextansHardware, rows: &[u32], count: usize, least_cycles: u32) -> Self {
        let deal_panel = |panel: usize| {
            let panel_rows: Vec<u32> = rows.iter().copied().skip(panel).step_by(count).collect();
            deal(matrix, hardware, &panel_rows, least_cycles)
        };
        let dealt: Vec<DealtPanel> = parallel::map(0..count, deal_panel);
        let lacked_room = dealt.iter().any(|dealt| dealt.lacked_room);
        let panels: Vec<PlacedPanel> = dealt.into_iter().map(|dealt| dealt.panel).collect();
        let total_cycles = SextansCycles::bound(&panels, matrix.cols, hardware).total;
        Self { panels, total_cycles, lacked_room }
    }
}
