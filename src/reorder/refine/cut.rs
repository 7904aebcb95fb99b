//! A hypergraph cut in two, improved by the moves of Fiduccia and Mattheyses.
//!
//! A vertex's *gain* is the weight of the nets that would no longer be cut if it changed sides, less that of those
//! that would become cut. A pass moves the vertex with the best gain again and again, even if that gain is negative,
//! which lets it climb out of a local minimum. It then goes back to the best cut on the way.

use std::collections::BinaryHeap;

use super::hypergraph::Hypergraph;

// These constants are all tuned.
const MOST_PASSES: usize = 4;
/// Passes stop once one leaves the balance as it was, and saves no more than the cost divided by this.
const COST_PER_LEAST_SAVING: i64 = 200;

/// How many moves a pass makes past its best cut before it gives up, in a graph with so many `vertices`. Tuned.
fn patience(vertices: usize) -> usize {
    (vertices / 8).clamp(8, 64) + vertices / 256
}

/// How good a cut is. Lower is better, and balance comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CutRank {
    /// How far side 0 is from its target, beyond the tolerance.
    imbalance: i64,
    cost: i64,
}

/// A side for each vertex of a hypergraph, and the counts that price a move.
pub(super) struct Bipartition<'a> {
    graph: &'a Hypergraph,
    /// Each vertex's side, 0 or 1.
    pub sides: Vec<u8>,
    /// For each net, how many pins it has on either side.
    pin_counts: Vec<[u32; 2]>,
    /// For each vertex, what moving it would take off `cost`.
    gains: Vec<i32>,
    /// The weight of the nets with pins on both sides.
    cost: i64,
    /// How much heavier side 0 is than it should be.
    excess: i64,
    /// The excess that is as good as none.
    tolerance: i64,
    /// The vertices whose gains rose in the last move.
    raised: Vec<u32>,
}

/// A vertex in a queue of moves, packed into one integer that compares quickly.
///
/// The highest gain goes first. Among equal gains the one that was queued last does, so that moves stay in one place.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct QueuedMove(i128);

impl QueuedMove {
    /// `time` is the number of moves that the pass has made.
    #[inline]
    fn new(gain: i32, time: usize, vertex: u32) -> Self {
        Self(i128::from(gain) << 64 | i128::from(time as u32) << 32 | i128::from(vertex))
    }

    #[inline]
    fn gain(self) -> i32 {
        (self.0 >> 64) as i32
    }

    #[inline]
    fn vertex(self) -> u32 {
        self.0 as u32
    }
}

impl<'a> Bipartition<'a> {
    /// Starts from `sides`. Side 0 should weigh `target`, give or take `tolerance`.
    pub fn new(graph: &'a Hypergraph, sides: Vec<u8>, target: usize, tolerance: u32) -> Self {
        let mut pin_counts = vec![[0; 2]; graph.pins.len()];
        let mut gains = vec![0; graph.len()];
        let mut cost = 0;
        for ((pins, &weight), counts) in graph.pins.iter().zip(&graph.net_weights).zip(&mut pin_counts) {
            let on_side_1: u32 = pins.iter().map(|&pin| u32::from(sides[pin as usize])).sum();
            let on_side_0 = pins.len() as u32 - on_side_1;
            *counts = [on_side_0, on_side_1];
            let fewer = on_side_0.min(on_side_1);
            cost += i64::from(weight) * i64::from(fewer > 0);
            // With two pins on each side, no single move changes whether the net is cut.
            if fewer < 2 {
                let gain = |here: u32, across: u32| weight as i32 * (i32::from(here == 1) - i32::from(across == 0));
                let gain_by_side = [gain(on_side_0, on_side_1), gain(on_side_1, on_side_0)];
                for &pin in pins {
                    gains[pin as usize] += gain_by_side[usize::from(sides[pin as usize] & 1)];
                }
            }
        }
        let mut excess = -(target as i64);
        for (&weight, &side) in graph.weights.iter().zip(&sides) {
            excess += i64::from(weight) * i64::from(side == 0);
        }
        Self { graph, sides, pin_counts, gains, cost, excess, tolerance: i64::from(tolerance), raised: Vec::new() }
    }

    pub fn rank(&self) -> CutRank {
        CutRank { imbalance: (self.excess.abs() - self.tolerance).max(0), cost: self.cost }
    }

    /// Balances the sides, exactly if every vertex weighs 1 and there is no tolerance, and lowers the cost.
    pub fn improve(mut self) -> Self {
        for _ in 0..MOST_PASSES {
            let before = self.rank();
            self.pass();
            let after = self.rank();
            let saving = before.cost - after.cost;
            if after.imbalance == before.imbalance && saving * COST_PER_LEAST_SAVING <= before.cost {
                break;
            }
        }
        self
    }

    /// Moves the best vertex again and again, each at most once, then goes back to the best cut on the way.
    fn pass(&mut self) {
        let mut by_side = [Vec::new(), Vec::new()];
        for (vertex, (&side, &gain)) in self.sides.iter().zip(&self.gains).enumerate() {
            by_side[usize::from(side)].push(QueuedMove::new(gain, 0, vertex as u32));
        }
        let mut queues = by_side.map(BinaryHeap::from);
        let mut is_moved = vec![false; self.graph.len()];
        let mut moves = Vec::new();
        let patience = patience(self.graph.len());
        let mut best_rank = self.rank();
        let mut moves_to_best = 0;
        while moves.len() < moves_to_best + patience {
            let mut best_of = |side: usize| self.best_move(&mut queues[side], &is_moved);
            let heavier_side = usize::from(self.excess < 0);
            let is_balanced = self.excess.abs() <= self.tolerance;
            let choice = if is_balanced { best_of(0).max(best_of(1)) } else { best_of(heavier_side) };
            let Some((_, vertex)) = choice else { break };
            is_moved[vertex as usize] = true;
            moves.push(vertex);
            self.flip(vertex);
            for &other in &self.raised {
                if !is_moved[other as usize] {
                    let queue = &mut queues[usize::from(self.sides[other as usize])];
                    queue.push(QueuedMove::new(self.gains[other as usize], moves.len(), other));
                }
            }
            if self.rank() < best_rank {
                best_rank = self.rank();
                moves_to_best = moves.len();
            }
        }
        for &vertex in moves[moves_to_best..].iter().rev() {
            self.flip(vertex);
        }
    }

    /// The gain and the number of the best vertex in `queue` that has not moved. Stale items above it are dropped.
    ///
    /// A vertex is queued anew whenever its gain rises. A gain that fell is put right only here, at the top.
    #[inline]
    fn best_move(&self, queue: &mut BinaryHeap<QueuedMove>, is_moved: &[bool]) -> Option<(i32, u32)> {
        loop {
            let queued = *queue.peek()?;
            let vertex = queued.vertex();
            let may_move = !is_moved[vertex as usize];
            let gain = self.gains[vertex as usize];
            if may_move && queued.gain() == gain {
                return Some((gain, vertex));
            }
            queue.pop();
            if may_move && queued.gain() > gain {
                queue.push(QueuedMove::new(gain, 0, vertex));
            }
        }
    }

    /// Moves `vertex` to the other side, and updates the gains of the vertices that share nets with it.
    fn flip(&mut self, vertex: u32) {
        let Self { graph, sides, gains, raised, .. } = self;
        let from = sides[vertex as usize];
        let to = 1 - from;
        let gain = gains[vertex as usize];
        sides[vertex as usize] = to;
        raised.clear();
        for &net in &graph.nets[vertex] {
            // These two count the net's other pins: those that the vertex leaves, and those that it joins.
            let counts = &mut self.pin_counts[net as usize];
            let left_behind = counts[usize::from(from)] - 1;
            let joined = counts[usize::from(to)];
            counts[usize::from(from)] = left_behind;
            counts[usize::from(to)] = joined + 1;
            if left_behind > 1 && joined > 1 {
                continue;
            }
            let weight = graph.net_weights[net as usize] as i32;
            // A pin that is left behind gains if the net has just become cut, and again if it alone keeps it cut.
            let rise = weight * (i32::from(joined == 0) + i32::from(left_behind == 1));
            // A pin that is joined loses if the net has just become whole, and again if it alone had kept it cut.
            let fall = weight * (i32::from(left_behind == 0) + i32::from(joined == 1));
            for &pin in &graph.pins[net] {
                if sides[pin as usize] != from {
                    gains[pin as usize] -= fall;
                } else if rise > 0 {
                    gains[pin as usize] += rise;
                    raised.push(pin);
                }
            }
        }
        gains[vertex as usize] = -gain;
        self.cost -= i64::from(gain);
        let weight = i64::from(graph.weights[vertex as usize]);
        self.excess += if to == 0 { weight } else { -weight };
    }
}
