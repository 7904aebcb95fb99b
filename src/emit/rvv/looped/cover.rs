//! Decides how often each loop runs for one panel.
//!
//! An iteration of a loop has two *slots*, each for a column of a given subset. A column also fits a slot of any larger
//! subset, with zeros for the other rows. Moving a few columns *up* to larger subsets fills slots that would idle, and
//! removes short runs, whose branches cost more than the wasted multiply-adds. A *run* is a panel's iterations of one
//! loop.
//!
//! For example, one column of the rows {0} and three of the rows {0, 1} would take two loops and leave two slots idle.
//! With the first moved up, two iterations of one loop take them all.

use super::{Loop, subsets_by_size};
use crate::emit::layer::panels::{Column, Subset, TALLEST};

/// How many subsets the rows of the tallest panel have. No set has more loops.
const SUBSETS: usize = 1 << TALLEST;
/// The most iterations of a run whose columns may all be moved up. Moving more would cost more than its branch does.
const LONGEST_DISSOLVED: u32 = 8;
/// A gain below this share of the cost of a run may be only a rounding error. Accepting such gains could make the
/// search go round in a circle.
const LEAST_RELATIVE_GAIN: f64 = 1e-9;

/// A set of loops in which every subset of a panel's rows has its slot in exactly one.
pub(super) struct LoopSet {
    pub loops: Vec<Loop>,
    /// The cost of an iteration of each loop.
    iteration_costs: Vec<f64>,
    /// The cost of entering and leaving a loop.
    run_cost: f64,
    /// The *home* of each subset, which is where its slots are, indexed by the subset's bits.
    homes: Vec<SubsetSlots>,
}

/// Where a subset has its slots, and where else its columns fit.
#[derive(Clone, Default)]
struct SubsetSlots {
    /// The loop that has them.
    loop_index: usize,
    /// 2 if both slots of the loop are for this subset, and else 1.
    slots_per_iteration: u32,
    /// The larger subsets, smallest first, which leaves the largest free for columns that need them.
    supersets: Vec<Subset>,
    /// The larger subsets again, those with the cheapest slots first.
    cheapest: Vec<Subset>,
}

/// The iterations of each loop, and the moves that make the columns fit them.
#[derive(Clone)]
pub(super) struct Cover {
    pub iterations: [u32; SUBSETS],
    /// How many columns each subset's slots hold.
    filled: [u32; SUBSETS],
    /// The moves, in the order in which they are to be made.
    pub moves: Vec<ColumnMove>,
}

/// Takes `count` columns from the slots of one subset to those of a larger one.
#[derive(Clone, Copy)]
pub(super) struct ColumnMove {
    pub from: Subset,
    pub to: Subset,
    pub count: u32,
}

impl LoopSet {
    /// The set of these `loops`, which come in rising order of their smaller subset's size, for panels of this height.
    pub fn new(height: usize, loops: Vec<Loop>, iteration_cost: impl Fn(Loop) -> f64, run_cost: f64) -> Self {
        let iteration_costs: Vec<f64> = loops.iter().map(|&slots| iteration_cost(slots)).collect();
        let mut homes = vec![SubsetSlots::default(); 1 << height];
        for (index, slots) in loops.iter().enumerate() {
            for &subset in slots {
                let home = &mut homes[usize::from(subset)];
                home.loop_index = index;
                home.slots_per_iteration += 1;
            }
        }
        let slot_costs: Vec<f64> =
            homes.iter().map(|home| iteration_costs[home.loop_index] / f64::from(home.slots_per_iteration)).collect();
        let subsets = subsets_by_size(height);
        for &subset in &subsets {
            let home = &mut homes[usize::from(subset)];
            home.supersets =
                subsets.iter().copied().filter(|&other| other != subset && other & subset == subset).collect();
            home.cheapest.clone_from(&home.supersets);
            home.cheapest.sort_by(|&a, &b| slot_costs[usize::from(a)].total_cmp(&slot_costs[usize::from(b)]));
        }
        Self { loops, iteration_costs, run_cost, homes }
    }

    fn home(&self, subset: Subset) -> &SubsetSlots {
        &self.homes[usize::from(subset)]
    }

    /// How many slots the cover has for a subset.
    fn slots(&self, cover: &Cover, subset: Subset) -> u32 {
        cover.iterations[self.home(subset).loop_index] * self.home(subset).slots_per_iteration
    }

    /// Finds a cheap cover of a panel's columns. It starts with each column in its own subset's slots, and improves on
    /// that.
    pub fn cover(&self, columns: &[Column]) -> Cover {
        let mut cover = Cover { iterations: [0; SUBSETS], filled: [0; SUBSETS], moves: Vec::new() };
        for column in columns {
            cover.filled[usize::from(column.subset)] += 1;
        }
        for (iterations, slots) in cover.iterations.iter_mut().zip(&self.loops) {
            let needed =
                slots.map(|subset| cover.filled[usize::from(subset)].div_ceil(self.home(subset).slots_per_iteration));
            *iterations = needed[0].max(needed[1]);
        }
        // Columns only move up, so a pass from the small subsets' loops to the large ones' finds nearly every gain.
        for index in 0..self.loops.len() {
            // Each success lowers the cost, so this ends.
            while self.try_shortening(&mut cover, index) {}
        }
        cover
    }

    /// Tries to remove a loop's whole run, and else one or two of its iterations. It says whether any of those paid.
    fn try_shortening(&self, cover: &mut Cover, index: usize) -> bool {
        let whole_run = cover.iterations[index];
        if whole_run <= LONGEST_DISSOLVED && self.shorten(cover, index, whole_run) {
            return true;
        }
        self.shorten(cover, index, 1) || self.shorten(cover, index, 2)
    }

    fn free_slots(&self, cover: &Cover, subset: Subset) -> u32 {
        self.slots(cover, subset).saturating_sub(cover.filled[usize::from(subset)])
    }

    /// The cheapest slots for a subset's columns in another loop that runs already.
    fn cheapest_running(&self, cover: &Cover, subset: Subset) -> Option<&SubsetSlots> {
        let home = self.home(subset);
        let runs_elsewhere =
            |other: Subset| self.home(other).loop_index != home.loop_index && self.slots(cover, other) > 0;
        home.cheapest.iter().find(|&&other| runs_elsewhere(other)).map(|&other| self.home(other))
    }

    /// Takes `fewer` iterations from a loop, if the columns that this evicts find cheaper slots, and says whether it
    /// did.
    fn shorten(&self, cover: &mut Cover, index: usize, fewer: u32) -> bool {
        if fewer == 0 || fewer > cover.iterations[index] {
            return false;
        }
        let moves_before = cover.moves.len();
        let mut lengthened = Vec::new();
        cover.iterations[index] -= fewer;
        let saved_run = if cover.iterations[index] == 0 { self.run_cost } else { 0.0 };
        let mut gain = f64::from(fewer) * self.iteration_costs[index] + saved_run;
        for subset in self.loops[index] {
            let mut evicted = cover.filled[usize::from(subset)].saturating_sub(self.slots(cover, subset));
            while evicted > 0 && gain > 0.0 {
                let supersets = &self.home(subset).supersets;
                if let Some(&to) = supersets.iter().find(|&&other| self.free_slots(cover, other) > 0) {
                    // An idle slot takes a column for nothing.
                    let count = self.free_slots(cover, to).min(evicted);
                    cover.shift(subset, to, count);
                    cover.moves.push(ColumnMove { from: subset, to, count });
                    evicted -= count;
                } else if let Some(other) = self.cheapest_running(cover, subset) {
                    // Another loop runs for longer, which makes idle slots.
                    let more = evicted.div_ceil(other.slots_per_iteration);
                    cover.iterations[other.loop_index] += more;
                    lengthened.push((other.loop_index, more));
                    gain -= f64::from(more) * self.iteration_costs[other.loop_index];
                } else {
                    gain = 0.0;
                }
            }
        }
        if gain > LEAST_RELATIVE_GAIN * self.run_cost {
            return true;
        }
        // It did not pay, so every change is undone.
        cover.iterations[index] += fewer;
        for (other_index, more) in lengthened {
            cover.iterations[other_index] -= more;
        }
        for ColumnMove { from, to, count } in cover.moves.split_off(moves_before).into_iter().rev() {
            cover.shift(to, from, count);
        }
        false
    }
}

impl Cover {
    /// Counts `count` columns as filling the slots of `to`, and no longer those of `from`.
    fn shift(&mut self, from: Subset, to: Subset, count: u32) {
        self.filled[usize::from(from)] -= count;
        self.filled[usize::from(to)] += count;
    }
}
