//! Refinement: searches for tiles of rows that load fewer rows of x than the traversal's do.
//!
//! Take the rows as the vertices of a hypergraph, and each column as a net that joins the rows which use it. The
//! loads are then the connectivity of the partition into tiles, which a graph partitioner's cut edges only
//! approximate. Refinement lowers that count directly:
//!
//! 1. [`bisect`] finds the tiles' rough shape. The best of its order, the traversal's and the input's goes on.
//! 2. [`hubs`] splits very long rows, and hands their pieces to tiles that load those columns anyway.
//! 3. [`anneal`] trades rows between the finished tiles, which bisection could not see when it made its first cuts.
//! 4. [`chain`] orders the rows within each tile, for kernels that take fewer rows at a time.

mod anneal;
mod bisect;
mod chain;
mod cluster;
mod cut;
mod group;
mod hubs;
mod hypergraph;
mod overlap;

use self::hypergraph::Hypergraph;
use super::arrangement::Arrangement;
use crate::matrix::Lists;
use crate::random::Random;

// The constants of the search's effort are all tuned. A matrix's size is its entries, and some more for each row.
const SIZE_PER_ROW: usize = 4;
/// The size that all attempts at a cut may cover together, and all sweeps of the annealing.
const ATTEMPT_BUDGET: usize = 400_000;
const SWEEP_BUDGET: usize = 60_000_000;
const MOST_ATTEMPTS: usize = 4;
const MOST_SWEEPS: usize = 400;
/// Above this size, bisection works on clusters of rows to save time.
const LARGEST_UNCLUSTERED: usize = 2_000_000;
/// A tile must hold at least this many such clusters.
const CLUSTERS_PER_TILE: usize = 4;
/// Rows count as long if their mean length is above this.
const LONG_ROW: usize = 24;

/// Whether refinement may split very long rows.
#[derive(Clone, Copy)]
pub(super) enum Hubs {
    Split,
    Keep,
}

/// How hard to search. Small matrices are searched for longer, and large ones in time that follows their size.
struct SearchEffort {
    /// How many times each cut of the bisection is made, to keep the best.
    attempts: usize,
    /// The most rows that bisection moves as one.
    grain: u32,
    /// How many moves annealing offers to each row.
    sweeps: usize,
}

impl SearchEffort {
    fn new(rows: &Lists, tile_rows: usize) -> Self {
        let size = (rows.items.len() + SIZE_PER_ROW * rows.len()).max(1);
        // Long rows suffer more from ragged tiles, and annealing moves few of them.
        let has_long_rows = rows.items.len() > LONG_ROW * rows.len();
        let coarsest_grain = if has_long_rows { 3 } else { 8 };
        let fewest_sweeps = if has_long_rows { 10 } else { 20 };
        let grain =
            if size > LARGEST_UNCLUSTERED { (tile_rows / CLUSTERS_PER_TILE).clamp(1, coarsest_grain) } else { 1 };
        Self {
            attempts: (ATTEMPT_BUDGET / size).clamp(1, MOST_ATTEMPTS),
            grain: grain as u32,
            sweeps: (SWEEP_BUDGET / size).clamp(fewest_sweeps, MOST_SWEEPS),
        }
    }
}

/// Reorders the rows, to no more loads than they have now or in the order `traversal`.
pub(super) fn refine(arrangement: &mut Arrangement, traversal: &[u32], tile_rows: usize, hubs: Hubs) {
    // With one row in a tile, or one tile in all, every order loads the same.
    if tile_rows > 1 && arrangement.rows() > tile_rows {
        let effort = SearchEffort::new(&arrangement.entries, tile_rows);
        search(arrangement, traversal, tile_rows, hubs, &effort);
        arrangement.order_rows(&chain::within_tiles(&arrangement.entries, tile_rows));
    }
}

fn search(arrangement: &mut Arrangement, traversal: &[u32], tile_rows: usize, hubs: Hubs, effort: &SearchEffort) {
    let mut random = Random(0);
    let bisected = bisected_order(arrangement, traversal, tile_rows, effort, &mut random);
    let orders = [present_order(arrangement), traversal.to_vec(), bisected];
    let best = orders.iter().min_by_key(|order| loads(arrangement, order, tile_rows)).expect("there are orders");
    arrangement.order_rows(best);
    let loads_before = loads(arrangement, &present_order(arrangement), tile_rows);

    let mut columns = arrangement.entries.transposed(arrangement.cols());
    let split = match hubs {
        Hubs::Split => hubs::split_hubs(arrangement, &columns, tile_rows),
        Hubs::Keep => None,
    };
    if let Some(split) = &split {
        columns = split.entries.transposed(split.cols());
    }
    let candidate = split.as_ref().unwrap_or(arrangement);
    let mut order = present_order(candidate);
    anneal::anneal(&candidate.entries, &columns, &mut order, tile_rows, effort.sweeps, &mut random);

    // Each extra stored row counts as a load.
    let extra_rows = candidate.rows() - arrangement.rows();
    if loads(candidate, &order, tile_rows) + extra_rows < loads_before {
        if let Some(split) = split {
            *arrangement = split;
        }
        arrangement.order_rows(&order);
    }
}

fn present_order(arrangement: &Arrangement) -> Vec<u32> {
    (0..arrangement.rows() as u32).collect()
}

/// The order of the rows that recursive bisection gives.
fn bisected_order(
    arrangement: &Arrangement,
    traversal: &[u32],
    tile_rows: usize,
    effort: &SearchEffort,
    random: &mut Random,
) -> Vec<u32> {
    // In the traversal's order, and with columns numbered by first use, neighbours lie close in memory.
    let mut rows = arrangement.entries.select(traversal);
    number_by_first_use(&mut rows, arrangement.cols());
    let graph = Hypergraph::of_columns(&rows.transposed(arrangement.cols()), rows.len());
    drop(rows);
    let positions = bisect::arrange(graph, tile_rows, effort.grain, effort.attempts, random);
    positions.into_iter().map(|position| traversal[position as usize]).collect()
}

/// Sums over the tiles how many distinct columns they use, if the rows are put in `order`.
fn loads(arrangement: &Arrangement, order: &[u32], tile_rows: usize) -> usize {
    let mut last_tiles = vec![u32::MAX; arrangement.cols()];
    let mut loads = 0;
    for (tile, members) in (0..).zip(order.chunks(tile_rows)) {
        for &row in members {
            for &column in &arrangement.entries[row] {
                let last_tile = &mut last_tiles[column as usize];
                loads += usize::from(*last_tile != tile);
                *last_tile = tile;
            }
        }
    }
    loads
}

/// Renumbers the `cols` columns in the order in which `rows` first use them.
fn number_by_first_use(rows: &mut Lists, cols: usize) {
    let mut numbers = vec![u32::MAX; cols];
    let mut count = 0;
    for column in &mut rows.items {
        let number = &mut numbers[*column as usize];
        if *number == u32::MAX {
            *number = count;
            count += 1;
        }
        *column = *number;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::{Entry, Sparse};

    /// Only matrices too large for a test are searched like this.
    #[test]
    fn a_hurried_search_tiles_a_mesh_better_than_squares_do() {
        const SIDE: u32 = 96;
        let mut names: Vec<u32> = (0..SIDE * SIDE).collect();
        let traversal = names.clone();
        Random(1).shuffle_forwards(&mut names);
        let is_near = |&(a, b): &(u32, u32)| b < SIDE * SIDE && (a % SIDE).abs_diff(b % SIDE) <= 1;
        let pairs = (0..SIDE * SIDE).flat_map(|a| [a, a + 1, a + SIDE].map(|b| (a, b))).filter(is_near);
        let entry = |(a, b): (u32, u32)| Entry { row: names[a as usize], column: names[b as usize], value: 1.0 };
        let entries: Vec<Entry> = pairs.flat_map(|(a, b)| [(a, b), (b, a)]).map(entry).collect();
        let matrix = Sparse::from_entries(names.len(), names.len(), &entries);
        // Squares of 8 x 8 load each vertex once, and those on either side of 11 borders in each direction again.
        let squares = names.len() + 4 * 11 * SIDE as usize;
        for grain in [3, 8] {
            let mut arrangement = Arrangement::of(&matrix);
            search(&mut arrangement, &traversal, 64, Hubs::Split, &SearchEffort { attempts: 1, grain, sweeps: 20 });
            assert!(loads(&arrangement, &traversal, 64) < squares);
        }
    }
}
