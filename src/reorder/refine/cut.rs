//! A hypergraph cut in two, improved by the moves of Fiduccia and Mattheyses.

use std::collections::BinaryHeap;

use super::hypergraph::Hypergraph;

const MOST_PASSES: usize = 4;

pub(super) struct Cut<'a> {
    graph: &'a Hypergraph,
    /// Each vertex's side, 0 or 1.
    pub sides: Vec<u8>,
    /// Each net's pins on either side.
    counts: Vec<[u32; 2]>,
    /// What moving each vertex would take off `cost`.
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

impl<'a> Cut<'a> {
    /// Side 0 should weigh `target`.
    pub fn new(graph: &'a Hypergraph, sides: Vec<u8>, target: usize, tolerance: u32) -> Self {
        let mut gains = vec![0; graph.len()];
        let mut cost = 0;
        let count = |(pins, &weight): (&[u32], &u32)| {
            let ones: u32 = pins.iter().map(|&pin| u32::from(sides[pin as usize])).sum();
            let counts = [pins.len() as u32 - ones, ones];
            cost += i64::from(weight) * i64::from(!counts.contains(&0));
            if counts[0].min(ones) < 2 {
                let gain =
                    |side: usize| weight as i32 * (i32::from(counts[side] == 1) - i32::from(counts[1 - side] == 0));
                let by_side = [gain(0), gain(1)];
                for &pin in pins {
                    gains[pin as usize] += by_side[usize::from(sides[pin as usize] & 1)];
                }
            }
            counts
        };
        let counts = graph.pins.iter().zip(&graph.net_weights).map(count).collect();
        let weight: i64 =
            graph.weights.iter().zip(&sides).map(|(&weight, &side)| i64::from(weight) * i64::from(1 - side)).sum();
        let excess = weight - target as i64;
        let tolerance = i64::from(tolerance);
        Self { graph, sides, counts, gains, cost, excess, tolerance, raised: Vec::new() }
    }

    /// Lower is better. Balance comes first.
    pub fn rank(&self) -> (i64, i64) {
        ((self.excess.abs() - self.tolerance).max(0), self.cost)
    }

    /// Balances the sides, exactly if every vertex weighs 1 and there is no tolerance, and lowers the cost.
    pub fn improve(mut self) -> Self {
        for _ in 0..MOST_PASSES {
            let (imbalance, cost) = self.rank();
            self.pass();
            if imbalance == self.rank().0 && (cost - self.cost) * 200 <= cost {
                break;
            }
        }
        self
    }

    /// Moves the best vertex again and again, each at most once, then goes back to the best cut on the way.
    fn pass(&mut self) {
        // A queue holds (gain, when it was queued, vertex). The latest goes first, so that moves stay in one place.
        let mut queued = [Vec::new(), Vec::new()];
        for (vertex, (&side, &gain)) in self.sides.iter().zip(&self.gains).enumerate() {
            queued[usize::from(side)].push(key(gain, 0, vertex as u32));
        }
        let mut queues = queued.map(BinaryHeap::from);
        let mut is_moved = vec![false; self.graph.len()];
        let mut moves = Vec::new();
        let patience = (self.graph.len() / 8).clamp(8, 64) + self.graph.len() / 256;
        let mut best = self.rank();
        let mut kept = 0;
        while moves.len() < kept + patience {
            let mut top = |side: usize| loop {
                let (gain, vertex) = unkey(*queues[side].peek()?);
                if !is_moved[vertex as usize] && gain == self.gains[vertex as usize] {
                    return Some((gain, vertex));
                }
                queues[side].pop();
                // A gain that fell is put right only when it comes to the top.
                if !is_moved[vertex as usize] && gain > self.gains[vertex as usize] {
                    queues[side].push(key(self.gains[vertex as usize], 0, vertex));
                }
            };
            let heavier = usize::from(self.excess < 0);
            let choice = if self.excess.abs() > self.tolerance { top(heavier) } else { top(0).max(top(1)) };
            let Some((_, vertex)) = choice else { break };
            is_moved[vertex as usize] = true;
            moves.push(vertex);
            self.flip(vertex);
            for &other in self.raised.iter().filter(|&&other| !is_moved[other as usize]) {
                queues[usize::from(self.sides[other as usize])].push(key(
                    self.gains[other as usize],
                    moves.len(),
                    other,
                ));
            }
            if self.rank() < best {
                best = self.rank();
                kept = moves.len();
            }
        }
        for &vertex in moves[kept..].iter().rev() {
            self.flip(vertex);
        }
    }

    fn flip(&mut self, vertex: u32) {
        let Self { graph, sides, gains, raised, .. } = self;
        let from = sides[vertex as usize];
        let gain = gains[vertex as usize];
        sides[vertex as usize] = 1 - from;
        raised.clear();
        for &net in &graph.nets[vertex] {
            let counts = &mut self.counts[net as usize];
            let left = counts[usize::from(from)] - 1;
            let joined = counts[usize::from(1 - from)];
            (counts[usize::from(from)], counts[usize::from(1 - from)]) = (left, joined + 1);
            if left > 1 && joined > 1 {
                continue;
            }
            let weight = graph.net_weights[net as usize] as i32;
            let rise = weight * (i32::from(joined == 0) + i32::from(left == 1));
            let fall = weight * (i32::from(left == 0) + i32::from(joined == 1));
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
        self.excess += i64::from(graph.weights[vertex as usize]) * (2 * i64::from(from) - 1);
    }
}

#[inline]
fn key(gain: i32, when: usize, vertex: u32) -> i128 {
    i128::from(gain) << 64 | i128::from(when as u32) << 32 | i128::from(vertex)
}

#[inline]
fn unkey(key: i128) -> (i32, u32) {
    ((key >> 64) as i32, key as u32)
}
