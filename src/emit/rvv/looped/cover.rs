//! Decides how often each loop runs for one panel.
//!
//! A loop's turn has two *slots*, each for a column of a given subset. A column also fits a slot of
//! any larger subset, with zeros for the other rows. Moving a few columns up like that fills slots
//! that would idle, and removes short runs, whose branches cost more than the wasted multiply-adds.

use super::Loop;
use crate::emit::layer::panels::{Column, Subset, TALLEST};

const SUBSETS: usize = 1 << TALLEST;
/// Moving a longer run's columns up would cost more than its branch does.
const LONGEST_DISSOLVED: u32 = 8;

/// A set of loops in which every subset of a panel's rows has its slot in exactly one.
pub(super) struct Menu {
    pub loops: Vec<Loop>,
    /// The cost of a turn of each loop.
    turn_costs: Vec<f64>,
    /// The cost of entering and leaving a loop.
    run_cost: f64,
    /// By subset.
    homes: Vec<Home>,
}

/// Where a subset has its slots, and where else its columns fit.
#[derive(Clone, Default)]
struct Home {
    index: usize,
    slots_per_turn: u32,
    /// The larger subsets, smallest first, which leaves the largest free for columns that need them.
    supersets: Vec<Subset>,
    /// The same, those with the cheapest slots first.
    cheapest: Vec<Subset>,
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
        let turn_costs: Vec<f64> = loops.iter().map(|&slots| turn_cost(slots)).collect();
        let mut homes = vec![Home::default(); 1 << height];
        for (index, subset) in loops.iter().enumerate().flat_map(|(index, slots)| slots.map(|subset| (index, subset))) {
            let home = &mut homes[usize::from(subset)];
            home.index = index;
            home.slots_per_turn += 1;
        }
        let slot_costs: Vec<f64> =
            homes.iter().map(|home| turn_costs[home.index] / f64::from(home.slots_per_turn)).collect();
        let mut subsets: Vec<Subset> = (1..1usize << height).map(|subset| subset as Subset).collect();
        subsets.sort_by_key(|subset| subset.count_ones());
        for &subset in &subsets {
            let home = &mut homes[usize::from(subset)];
            home.supersets =
                subsets.iter().copied().filter(|&other| other != subset && other & subset == subset).collect();
            home.cheapest.clone_from(&home.supersets);
            home.cheapest.sort_by(|&a, &b| slot_costs[usize::from(a)].total_cmp(&slot_costs[usize::from(b)]));
        }
        Self { loops, turn_costs, run_cost, homes }
    }

    fn home(&self, subset: Subset) -> &Home {
        &self.homes[usize::from(subset)]
    }

    fn slots(&self, cover: &Cover, subset: Subset) -> u32 {
        cover.turns[self.home(subset).index] * self.home(subset).slots_per_turn
    }

    pub fn cost(&self, cover: &Cover) -> f64 {
        let runs = cover.turns.iter().zip(&self.turn_costs).filter(|&(&turns, _)| turns > 0);
        runs.map(|(&turns, cost)| self.run_cost + f64::from(turns) * cost).sum()
    }

    pub fn cover(&self, columns: &[Column]) -> Cover {
        let mut cover = Cover { turns: [0; SUBSETS], filled: [0; SUBSETS], moves: Vec::new() };
        for column in columns {
            cover.filled[usize::from(column.subset)] += 1;
        }
        for (turns, slots) in cover.turns.iter_mut().zip(&self.loops) {
            let needed =
                slots.map(|subset| cover.filled[usize::from(subset)].div_ceil(self.home(subset).slots_per_turn));
            *turns = needed[0].max(needed[1]);
        }
        // Columns only move up, so a pass from the lightest loop to the heaviest finds nearly all there is.
        for index in 0..self.loops.len() {
            // Each success lowers the cost, so this ends.
            loop {
                let whole_run = Some(cover.turns[index]).filter(|&turns| turns <= LONGEST_DISSOLVED);
                if !whole_run.into_iter().chain([1, 2]).any(|fewer| self.shorten(&mut cover, index, fewer)) {
                    break;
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
        let moves_before = cover.moves.len();
        let mut added = Vec::new();
        cover.turns[index] -= fewer;
        let mut gain =
            f64::from(fewer) * self.turn_costs[index] + if cover.turns[index] == 0 { self.run_cost } else { 0.0 };
        for subset in self.loops[index] {
            let mut evicted = cover.filled[usize::from(subset)].saturating_sub(self.slots(cover, subset));
            while evicted > 0 && gain > 0.0 {
                let larger = &self.home(subset).supersets;
                let free = |&other: &Subset| self.slots(cover, other).saturating_sub(cover.filled[usize::from(other)]);
                if let Some(&other) = larger.iter().find(|other| free(other) > 0) {
                    let count = free(&other).min(evicted);
                    cover.shift(subset, other, count);
                    cover.moves.push((subset, other, count));
                    evicted -= count;
                    continue;
                }
                let is_running = |&&other: &&Subset| self.home(other).index != index && self.slots(cover, other) > 0;
                let Some(other) = self.home(subset).cheapest.iter().find(is_running).map(|&other| self.home(other))
                else {
                    gain = 0.0;
                    break;
                };
                let home = other.index;
                let turns = evicted.div_ceil(other.slots_per_turn);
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
        for (home, turns) in added {
            cover.turns[home] -= turns;
        }
        for (from, to, count) in cover.moves.split_off(moves_before).into_iter().rev() {
            cover.shift(to, from, count);
        }
        false
    }
}

impl Cover {
    fn shift(&mut self, from: Subset, to: Subset, count: u32) {
        self.filled[usize::from(from)] -= count;
        self.filled[usize::from(to)] += count;
    }
}
