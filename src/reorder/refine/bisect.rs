//! Recursive multilevel bisection into tiles of exactly the same size.
//!
//! A cut net goes on in both halves, so the cuts add up to the loads beyond one for each column.

use super::cut::Cut;
use super::hypergraph::{Hypergraph, NONE};
use crate::random::Random;
use crate::reorder::lists::Lists;

/// Coarsening stops at this many vertices.
const COARSEST: usize = 40;
/// The coarsest cut is the best of this many, each grown from another vertex.
const SEEDS: usize = 2;
/// A graph this small keeps all its nets.
const FEW_PINS: usize = 2000;
/// Clusters that are never opened again are worth a longer search.
const PINS_PER_NET: usize = 8;

/// An order of the vertices, which each weigh 1, whose runs of `tile` share many nets.
///
/// Each cut is the best of `attempts`. Vertices are first joined for good into clusters of up to `grain`, which
/// saves that factor in time, and leaves ragged tiles for the annealing to smooth.
pub(super) fn arrange(
    mut graph: Hypergraph,
    tile: usize,
    grain: u32,
    attempts: usize,
    random: &mut Random,
) -> Vec<u32> {
    let mut cluster_of: Vec<u32> = (0..graph.len() as u32).collect();
    while graph.len() * grain as usize > cluster_of.len() * 3 / 2 {
        let (labels, count) = graph.clusters(grain, PINS_PER_NET, random);
        if count * 10 > graph.len() * 9 {
            break;
        }
        graph = graph.relabelled(&labels, count, usize::MAX);
        for cluster in &mut cluster_of {
            *cluster = labels[*cluster as usize];
        }
    }
    let mut order: Vec<u32> = (0..graph.len() as u32).collect();
    Bisection { tile, tolerance: grain / 4, attempts }.descend(graph, &mut order, 0, random.fork());
    Lists::by_label(&cluster_of, order.len()).select(&order).items
}

struct Bisection {
    tile: usize,
    tolerance: u32,
    attempts: usize,
}

impl Bisection {
    /// Sorts `ids`, which name `graph`'s vertices and have `start` rows before them.
    fn descend(&self, graph: Hypergraph, ids: &mut [u32], start: usize, mut random: Random) {
        let weight: usize = graph.weights.iter().map(|&weight| weight as usize).sum();
        // Aiming at a tile's true border keeps the errors of inexact cuts from adding up.
        let first = (start + self.tile / 2) / self.tile;
        let tiles =
            (start + weight - (self.tolerance as usize * 4).min(weight)).div_ceil(self.tile).saturating_sub(first);
        if tiles < 2 || graph.net_weights.is_empty() {
            return;
        }
        let target = (first + tiles / 2) * self.tile - start;
        let cuts = (0..self.attempts).map(|_| bisect(&graph, target, self.tolerance, &mut random));
        let sides = cuts.min_by_key(Cut::rank).expect("there is an attempt").sides;
        if sides.iter().all(|&side| side == sides[0]) {
            return;
        }

        let before = ids.to_vec();
        let (left, right) = ids.split_at_mut(sides.iter().filter(|&&side| side == 0).count());
        let half = |side: u8, ids: &mut [u32], tiles: usize| {
            let mut labels = vec![NONE; sides.len()];
            for (label, vertex) in (0..sides.len()).filter(|&vertex| sides[vertex] == side).enumerate() {
                (labels[vertex], ids[label]) = (label as u32, before[vertex]);
            }
            (tiles > 1).then(|| graph.relabelled(&labels, ids.len(), usize::MAX))
        };
        let halves = rayon::join(|| half(0, left, tiles / 2), || half(1, right, tiles.div_ceil(2)));
        let left_weights = graph.weights.iter().zip(&sides).filter(|(_, side)| **side == 0);
        let middle = start + left_weights.map(|(&weight, _)| weight as usize).sum::<usize>();
        drop((graph, sides, before));
        let other = random.fork();
        rayon::join(
            || halves.0.map(|half| self.descend(half, left, start, random)),
            || halves.1.map(|half| self.descend(half, right, middle, other)),
        );
    }
}

/// A cut whose side 0 weighs `target`, give or take `tolerance`.
fn bisect<'a>(graph: &'a Hypergraph, target: usize, tolerance: u32, random: &mut Random) -> Cut<'a> {
    if graph.len() > COARSEST {
        let heaviest = (target / 6).max(2) as u32;
        let (labels, count) = graph.clusters(heaviest, 0, random);
        if count * 10 < graph.len() * 9 {
            // In a graph with no locality, clusters share few nets, and every level would be as large as the first.
            let coarse = graph.relabelled(&labels, count, (graph.pins.items.len() * 2 / 5).max(FEW_PINS));
            let slack = coarse.weights.iter().copied().max().unwrap_or(0).min((target / 16) as u32).max(1);
            let sides = bisect(&coarse, target, slack, random).sides;
            drop(coarse);
            let sides = labels.iter().map(|&label| sides[label as usize]).collect();
            return Cut::new(graph, sides, target, tolerance).improve();
        }
    }
    // Balancing grows side 0 from one vertex, by the best gain at each step.
    let grow = |_| {
        let mut sides = vec![1; graph.len()];
        sides[random.below(graph.len())] = 0;
        Cut::new(graph, sides, target, tolerance).improve()
    };
    (0..SEEDS).map(grow).min_by_key(Cut::rank).expect("there is an attempt")
}
