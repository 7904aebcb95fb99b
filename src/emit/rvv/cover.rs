//! Decides how often each loop runs for one panel.
//!
//! A loop's turn has two *slots*, each for a column of a given subset. A column also fits a slot of
//! any larger subset, with zeros for the other rows. Moving a few columns up like that fills slots
//! that would idle, and removes short runs, whose branches cost more than the wasted multiply-adds.

use super::panels::Column;
use super::{Loop, Shape, Subset};

const SUBSETS: usize = 1 << Shape::TALLEST;

/// A set of loops in which every subset of a panel's rows has its slot in exactly one.
pub(super) struct Menu {
    pub loops: Vec<Loop>,
    /// The cost of a turn of each loop.
    turn_costs: Vec<f64>,
    /// The cost of entering and leaving a loop.
    run_cost: f64,
    /// By subset: its loop, and the larger subsets, smallest first.
    homes: Vec<usize>,
    supersets: Vec<Vec<Subset>>,
}

/// The turns of each loop, and the moves that make the columns fit them.
#[derive(Clone)]
pub(super) struct Cover {
    pub turns: [u32; SUBSETS],
    /// The columns that each subset's slots hold.
    filled: [u32; SUBSETS],
    /// In order: this many columns go from the first subset's slots to the second's.
    pub moves: Vec<(Subset, Subset, u32)>,
}

impl Menu {
    /// `loops` come lightest first.
    pub fn new(height: usize, loops: Vec<Loop>, turn_cost: impl Fn(Loop) -> f64, run_cost: f64) -> Self {
        let mut homes = vec![0; 1 << height];
        loops
            .iter()
            .enumerate()
            .for_each(|(index, slots)| slots.iter().for_each(|&subset| homes[usize::from(subset)] = index));
        let subsets = || (0..1usize << height).map(|subset| subset as Subset);
        let larger_than = |subset: Subset| {
            let mut larger: Vec<Subset> =
                subsets().filter(|&other| other != subset && other & subset == subset).collect();
            larger.sort_by_key(|other| other.count_ones());
            larger
        };
        let turn_costs = loops.iter().map(|&slots| turn_cost(slots)).collect();
        Self { loops, turn_costs, run_cost, homes, supersets: subsets().map(larger_than).collect() }
    }

    fn slots_per_turn(&self, subset: Subset) -> u32 {
        let [first, second] = self.loops[self.homes[usize::from(subset)]];
        1 + u32::from(first == second)
    }

    fn slots(&self, cover: &Cover, subset: Subset) -> u32 {
        cover.turns[self.homes[usize::from(subset)]] * self.slots_per_turn(subset)
    }

    pub fn cost(&self, cover: &Cover) -> f64 {
        let runs = cover.turns.iter().zip(&self.turn_costs).filter(|&(&turns, _)| turns > 0);
        runs.map(|(&turns, cost)| self.run_cost + f64::from(turns) * cost).sum()
    }

    pub fn cover(&self, columns: &[Column]) -> Cover {
        let mut cover = Cover { turns: [0; SUBSETS], filled: [0; SUBSETS], moves: Vec::new() };
        columns.iter().for_each(|column| cover.filled[usize::from(column.subset)] += 1);
        for (turns, slots) in cover.turns.iter_mut().zip(&self.loops) {
            let needed = slots.map(|subset| cover.filled[usize::from(subset)].div_ceil(self.slots_per_turn(subset)));
            *turns = needed[0].max(needed[1]);
        }
        // Each success lowers the cost, so this ends.
        let mut improved = true;
        while std::mem::take(&mut improved) {
            for index in 0..self.loops.len() {
                while [cover.turns[index], 1, 2].into_iter().any(|fewer| self.shorten(&mut cover, index, fewer)) {
                    improved = true;
                }
            }
        }
        cover
    }

    /// Takes `fewer` turns from a loop, if the columns that this evicts find cheaper slots.
    fn shorten(&self, cover: &mut Cover, index: usize, fewer: u32) -> bool {
        if fewer == 0 || fewer > cover.turns[index] {
            return false;
        }
        let (moves_before, mut added) = (cover.moves.len(), Vec::new());
        cover.turns[index] -= fewer;
        let mut gain =
            f64::from(fewer) * self.turn_costs[index] + if cover.turns[index] == 0 { self.run_cost } else { 0.0 };
        for subset in self.loops[index] {
            let mut evicted = cover.filled[usize::from(subset)].saturating_sub(self.slots(cover, subset));
            while evicted > 0 && gain > 0.0 {
                let larger = &self.supersets[usize::from(subset)];
                let free = |&other: &Subset| self.slots(cover, other).saturating_sub(cover.filled[usize::from(other)]);
                if let Some(&other) = larger.iter().find(|other| free(other) > 0) {
                    let count = free(&other).min(evicted);
                    cover.shift(subset, other, count);
                    cover.moves.push((subset, other, count));
                    evicted -= count;
                    continue;
                }
                let running = larger
                    .iter()
                    .filter(|&&other| self.homes[usize::from(other)] != index && self.slots(cover, other) > 0);
                let cost_per_slot = |other: Subset| {
                    self.turn_costs[self.homes[usize::from(other)]] / f64::from(self.slots_per_turn(other))
                };
                let Some(&other) = running.min_by(|&&a, &&b| cost_per_slot(a).total_cmp(&cost_per_slot(b))) else {
                    gain = 0.0;
                    break;
                };
                let (home, turns) = (self.homes[usize::from(other)], evicted.div_ceil(self.slots_per_turn(other)));
                cover.turns[home] += turns;
                added.push((home, turns));
                gain -= f64::from(turns) * self.turn_costs[home];
            }
        }
        // A gain within rounding could be undone by the next step, for ever.
        if gain > 1e-9 * self.run_cost {
            return true;
        }
        cover.turns[index] += fewer;
        added.into_iter().for_each(|(home, turns)| cover.turns[home] -= turns);
        cover
            .moves
            .split_off(moves_before)
            .into_iter()
            .rev()
            .for_each(|(from, to, count)| cover.shift(to, from, count));
        false
    }
}

impl Cover {
    fn shift(&mut self, from: Subset, to: Subset, count: u32) {
        self.filled[usize::from(from)] -= count;
        self.filled[usize::from(to)] += count;
    }
}
