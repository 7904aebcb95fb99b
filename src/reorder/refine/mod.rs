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
mod random;

use rayon::prelude::*;

use self::hypergraph::Hypergraph;
use self::random::Random;
use super::arrangement::Arrangement;
use super::lists::Lists;

/// How hard to search. Small matrices are searched for longer, and large ones in time that follows their size.
struct Effort {
    attempts: usize,
    grain: u32,
    sweeps: usize,
}

impl Effort {
    fn new(rows: &Lists, tile: usize) -> Self {
        let size = (rows.items.len() + 4 * rows.len()).max(1);
        // Long rows suffer more from ragged tiles, and there are fewer of them to cluster.
        let coarsest = if rows.items.len() > 32 * rows.len() { 4 } else { 8 };
        Self {
            attempts: (400_000 / size).clamp(1, 4),
            grain: if size > 800_000 { (tile / 4).clamp(1, coarsest) as u32 } else { 1 },
            sweeps: (60_000_000 / size).clamp(20, 400),
        }
    }
}

/// Reorders the rows, to no more loads than they have now or in the order `traversal`.
pub(super) fn refine(arrangement: &mut Arrangement, traversal: &[u32], tile: usize, may_split: bool) {
    if tile == 1 || arrangement.rows() <= tile {
        return;
    }
    let (effort, mut random) = (Effort::new(&arrangement.entries, tile), Random(0));
    let (rows, cols) = (arrangement.rows(), arrangement.cols());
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
        split.into_iter().for_each(|split| *arrangement = split);
        arrangement.order_rows(&order);
    }
}

fn loads(rows: &Lists, cols: usize, order: &[u32], tile: usize) -> usize {
    let (mut last_tiles, mut loads) = (vec![u32::MAX; cols], 0);
    for (id, members) in (0..).zip(order.chunks(tile)) {
        for &column in members.iter().flat_map(|&row| &rows[row]) {
            loads += usize::from(std::mem::replace(&mut last_tiles[column as usize], id) != id);
        }
    }
    loads
}

fn by_first_use(mut rows: Lists, cols: usize) -> Lists {
    let (mut names, mut count) = (vec![u32::MAX; cols], 0);
    for column in &mut rows.items {
        let name = &mut names[*column as usize];
        if *name == u32::MAX {
            (*name, count) = (count, count + 1);
        }
        *column = *name;
    }
    rows
}

/// An order of the columns that gathers each tile's entries in few blocks. It has no effect on the loads.
///
/// Columns go by the tile that uses them most, then by the first and the last that use them. Empty ones come last.
pub(super) fn columns_by_tile(arrangement: &Arrangement, tile: usize) -> Vec<u32> {
    #[derive(Clone, Copy)]
    struct Use {
        first: u32,
        last: u32,
        in_last: u32,
        busiest: u32,
        in_busiest: u32,
    }
    let unused = Use { first: u32::MAX, last: u32::MAX, in_last: 0, busiest: u32::MAX, in_busiest: 0 };
    let mut uses = vec![unused; arrangement.cols()];
    for (row, columns) in arrangement.entries.iter().enumerate() {
        let id = (row / tile) as u32;
        for &column in columns {
            let used = &mut uses[column as usize];
            used.in_last = if used.last == id { used.in_last + 1 } else { 1 };
            (used.first, used.last) = (used.first.min(id), id);
            if used.in_last > used.in_busiest {
                (used.busiest, used.in_busiest) = (id, used.in_last);
            }
        }
    }
    let mut keys: Vec<_> = uses.iter().zip(0..).map(|(used, id)| (used.busiest, used.first, used.last, id)).collect();
    keys.par_sort_unstable();
    keys.into_iter().map(|(.., column)| column).collect()
}
