//! Lowers `row_loads` directly.
//!
//! That count is the connectivity of a hypergraph's partition, which a graph partitioner's cut edges only
//! approximate. Multilevel bisection finds the tiles' rough shape. It cannot see what a cut does to tiles that do not
//! exist yet, so annealing then trades rows between the finished tiles.

mod anneal;
mod bisect;
mod cut;
mod group;
mod hubs;
mod hypergraph;

use self::hypergraph::Hypergraph;
use super::arrangement::Arrangement;
use super::lists::Lists;
use crate::random::Random;

/// How hard to search. Small matrices are searched for longer, and large ones in time that follows their size.
struct Effort {
    attempts: usize,
    grain: u32,
    sweeps: usize,
}

impl Effort {
    fn new(rows: &Lists, tile: usize) -> Self {
        let size = (rows.items.len() + 4 * rows.len()).max(1);
        // Long rows suffer more from ragged tiles, and annealing moves few of them.
        let (coarsest, fewest_sweeps) = if rows.items.len() > 24 * rows.len() { (3, 10) } else { (8, 20) };
        Self {
            attempts: (400_000 / size).clamp(1, 4),
            grain: if size > 2_000_000 { (tile / 4).clamp(1, coarsest) as u32 } else { 1 },
            sweeps: (60_000_000 / size).clamp(fewest_sweeps, 400),
        }
    }
}

/// Reorders the rows, to no more loads than they have now or in the order `traversal`.
pub(super) fn refine(arrangement: &mut Arrangement, traversal: &[u32], tile: usize, may_split: bool) {
    if tile > 1 && arrangement.rows() > tile {
        let effort = Effort::new(&arrangement.entries, tile);
        search(arrangement, traversal, tile, may_split, &effort);
    }
}

fn search(arrangement: &mut Arrangement, traversal: &[u32], tile: usize, may_split: bool, effort: &Effort) {
    let mut random = Random(0);
    let rows = arrangement.rows();
    let cols = arrangement.cols();
    // In the traversal's order, and with columns by first use, neighbours lie close in memory.
    let near = by_first_use(arrangement.entries.select(traversal), cols);
    let graph = Hypergraph::new(&near.transposed(cols), |_| 1, |row| row, vec![1; rows], usize::MAX);
    drop(near);
    let bisected = bisect::arrange(graph, tile, effort.grain, effort.attempts, &mut random);
    let bisected = bisected.into_iter().map(|position| traversal[position as usize]).collect();
    let orders = [(0..rows as u32).collect(), traversal.to_vec(), bisected];
    let best = orders.iter().min_by_key(|order| loads(&arrangement.entries, cols, order, tile));
    arrangement.order_rows(best.expect("there are orders"));

    let mut columns = arrangement.entries.transposed(cols);
    let as_it_is = |arrangement: &Arrangement| (0..arrangement.rows() as u32).collect::<Vec<_>>();
    let unannealed = loads(&arrangement.entries, cols, &as_it_is(arrangement), tile);
    let split = may_split.then(|| hubs::split_hubs(arrangement, &columns, tile)).flatten();
    if let Some(split) = &split {
        columns = split.entries.transposed(cols);
    }
    let start = split.as_ref().unwrap_or(arrangement);
    let mut order = as_it_is(start);
    anneal::anneal(&start.entries, &columns, &mut order, tile, effort.sweeps, &mut random);
    if loads(&start.entries, cols, &order, tile) + (start.rows() - rows) < unannealed {
        if let Some(split) = split {
            *arrangement = split;
        }
        arrangement.order_rows(&order);
    }
}

fn loads(rows: &Lists, cols: usize, order: &[u32], tile: usize) -> usize {
    let mut last_tiles = vec![u32::MAX; cols];
    let mut loads = 0;
    for (id, members) in (0..).zip(order.chunks(tile)) {
        for &column in members.iter().flat_map(|&row| &rows[row]) {
            loads += usize::from(std::mem::replace(&mut last_tiles[column as usize], id) != id);
        }
    }
    loads
}

fn by_first_use(mut rows: Lists, cols: usize) -> Lists {
    let mut names = vec![u32::MAX; cols];
    let mut count = 0;
    for column in &mut rows.items {
        let name = &mut names[*column as usize];
        if *name == u32::MAX {
            *name = count;
            count += 1;
        }
        *column = *name;
    }
    rows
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
        let squares = names.len() + 4 * 11 * SIDE as usize;
        for grain in [3, 8] {
            let mut arrangement = Arrangement::of(&matrix);
            search(&mut arrangement, &traversal, 64, true, &Effort { attempts: 1, grain, sweeps: 20 });
            assert!(loads(&arrangement.entries, names.len(), &traversal, 64) < squares);
        }
    }
}
