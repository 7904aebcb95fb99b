//! Recursive multilevel bisection of the rows into tiles of exactly the same size.
//!
//! The hypergraph is cut in two at a border between tiles, and each half is cut again until it is one tile. A cut net
//! goes on in both halves, so the cuts add up to the loads beyond one for each column.
//!
//! One cut is *multilevel*: vertices are joined into clusters again and again until few are left, that small graph is
//! cut, and the cut is improved on each finer graph on the way back.

use super::cluster::Clusters;
use super::cut::Bipartition;
use super::hypergraph::{ALL_PINS, DROPPED, Hypergraph};
use crate::matrix::Lists;
use crate::random::Random;

// These constants are all tuned.
/// Coarsening stops at this many vertices.
const COARSEST: usize = 40;
/// The coarsest cut is the best of this many, each grown from another vertex.
const SEEDS: usize = 2;
/// A coarser graph keeps at most this percentage of the pins. In a graph with no locality, clusters share few nets,
/// and every level would otherwise be as large as the first.
const PERCENT_OF_PINS_KEPT: usize = 40;
/// A graph with so few pins keeps all its nets.
const FEW_PINS: usize = 2000;
/// Clustering is given up once it leaves this percentage of the vertices.
const STALLED_PERCENT: usize = 90;
/// A cluster is so light that a side holds at least this many.
const CLUSTERS_PER_SIDE: usize = 6;
/// A coarse cut may miss its target by at most the target divided by this.
const TARGET_PER_TOLERANCE: usize = 16;
/// The finest cut may miss its target by the grain divided by this.
const GRAIN_PER_TOLERANCE: u32 = 4;
/// How many pins of each net are read for the clusters that are never opened again, which are worth a longer search.
const PINS_PER_NET: usize = 8;

/// An order of the vertices, which each weigh 1, whose runs of `tile_rows` share many nets.
///
/// Each cut is the best of `attempts`. Vertices are first joined for good into clusters of up to `grain`, which
/// saves that factor in time, and leaves ragged tiles for the annealing to smooth.
pub(super) fn arrange(
    mut graph: Hypergraph,
    tile_rows: usize,
    grain: u32,
    attempts: usize,
    random: &mut Random,
) -> Vec<u32> {
    let rows = graph.len();
    let mut cluster_of: Vec<u32> = (0..rows as u32).collect();
    // Clusters are joined until they have two thirds of the grain on average.
    while graph.len() * grain as usize > rows * 3 / 2 {
        let clusters = Clusters::find(&graph, grain, PINS_PER_NET, random);
        if clusters.count * 100 > graph.len() * STALLED_PERCENT {
            break;
        }
        graph = graph.relabelled(&clusters.labels, clusters.count, ALL_PINS);
        for cluster in &mut cluster_of {
            *cluster = clusters.labels[*cluster as usize];
        }
    }
    let mut cluster_order: Vec<u32> = (0..graph.len() as u32).collect();
    let bisection = Bisection { tile_rows, tolerance: grain / GRAIN_PER_TOLERANCE, attempts };
    bisection.sort(graph, &mut cluster_order, 0, random.fork());
    let cluster_members = Lists::by_label(&cluster_of, cluster_order.len());
    cluster_members.select(&cluster_order).items
}

/// What every level of the recursion needs.
struct Bisection {
    tile_rows: usize,
    /// The rows by which a cut may miss a tile's border.
    tolerance: u32,
    attempts: usize,
}

impl Bisection {
    /// Sorts `ids`, which name the vertices of `graph`, into tiles. `start` rows come before them in the whole order.
    fn sort(&self, graph: Hypergraph, ids: &mut [u32], start: usize, mut random: Random) {
        let weight: usize = graph.weights.iter().map(|&weight| weight as usize).sum();
        // Earlier cuts may have missed, so the start is rounded to a border, and a small overhang is no further tile.
        let first_tile = (start + self.tile_rows / 2) / self.tile_rows;
        let overhang = (self.tolerance * GRAIN_PER_TOLERANCE) as usize;
        let end_tile = (start + weight.saturating_sub(overhang)).div_ceil(self.tile_rows);
        let tiles = end_tile.saturating_sub(first_tile);
        if tiles < 2 || graph.net_weights.is_empty() {
            return;
        }
        // Aiming at a tile's true border keeps the errors of inexact cuts from adding up.
        let left_tiles = tiles / 2;
        let target = (first_tile + left_tiles) * self.tile_rows - start;
        let cuts = (0..self.attempts).map(|_| multilevel_cut(&graph, target, self.tolerance, &mut random));
        let sides = cuts.min_by_key(Bipartition::rank).expect("there is an attempt").sides;
        if sides.iter().all(|&side| side == sides[0]) {
            return;
        }

        let left_vertices = || (0..sides.len()).filter(|&vertex| sides[vertex] == 0);
        let left_weight: usize = left_vertices().map(|vertex| graph.weights[vertex] as usize).sum();
        let old_ids = ids.to_vec();
        let (left_ids, right_ids) = ids.split_at_mut(left_vertices().count());
        // Moves one side's ids into place, and returns its graph if that has to be cut again.
        let extract = |side: u8, side_ids: &mut [u32], side_tiles: usize| {
            let mut labels = vec![DROPPED; sides.len()];
            for (label, vertex) in (0..sides.len()).filter(|&vertex| sides[vertex] == side).enumerate() {
                labels[vertex] = label as u32;
                side_ids[label] = old_ids[vertex];
            }
            if side_tiles > 1 { Some(graph.relabelled(&labels, side_ids.len(), ALL_PINS)) } else { None }
        };
        let (left, right) =
            rayon::join(|| extract(0, left_ids, left_tiles), || extract(1, right_ids, tiles - left_tiles));
        // Freeing these before the recursion keeps only one level in memory.
        drop((graph, sides, old_ids));

        let right_random = random.fork();
        let sort_half = |half: Option<Hypergraph>, ids: &mut [u32], start: usize, random: Random| {
            if let Some(half) = half {
                self.sort(half, ids, start, random);
            }
        };
        rayon::join(
            || sort_half(left, left_ids, start, random),
            || sort_half(right, right_ids, start + left_weight, right_random),
        );
    }
}

/// A cut whose side 0 weighs `target`, give or take `tolerance`.
fn multilevel_cut<'a>(graph: &'a Hypergraph, target: usize, tolerance: u32, random: &mut Random) -> Bipartition<'a> {
    if let Some(sides) = sides_from_coarser_graph(graph, target, random) {
        return Bipartition::new(graph, sides, target, tolerance).improve();
    }
    // Side 0 starts as one vertex. Improving the balance then grows it, by the best gain at each step.
    let grow_from_seed = |_| {
        let mut sides = vec![1; graph.len()];
        sides[random.below(graph.len())] = 0;
        Bipartition::new(graph, sides, target, tolerance).improve()
    };
    (0..SEEDS).map(grow_from_seed).min_by_key(Bipartition::rank).expect("there is a seed")
}

/// Cuts a coarser graph, and gives each vertex the side of its cluster. None if `graph` is small or will not shrink.
fn sides_from_coarser_graph(graph: &Hypergraph, target: usize, random: &mut Random) -> Option<Vec<u8>> {
    if graph.len() <= COARSEST {
        return None;
    }
    let heaviest = (target / CLUSTERS_PER_SIDE).max(2) as u32;
    let clusters = Clusters::find(graph, heaviest, 0, random);
    if clusters.count * 100 >= graph.len() * STALLED_PERCENT {
        return None;
    }
    let most_pins = (graph.pins.items.len() * PERCENT_OF_PINS_KEPT / 100).max(FEW_PINS);
    let coarse = graph.relabelled(&clusters.labels, clusters.count, most_pins);
    // Heavy vertices cannot be balanced exactly. The finer graphs make up for that.
    let heaviest_vertex = coarse.weights.iter().copied().max().unwrap_or(0);
    let tolerance = heaviest_vertex.min((target / TARGET_PER_TOLERANCE) as u32).max(1);
    let coarse_sides = multilevel_cut(&coarse, target, tolerance, random).sides;
    Some(clusters.labels.iter().map(|&cluster| coarse_sides[cluster as usize]).collect())
}
