//! Searches for the smallest arena. Each buffer is placed for its own life, and may overlap one that it overwrites.
//!
//! The buffers are placed one at a time, each as low as it fits. Some order of them gives the best layout there is, so
//! a seeded search moves buffers about in the order. It ends early if the arena is as small as its fullest step.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::Range;

use super::{ArenaLayout, Demand};
use crate::lower::steps::{BufferId, Life};
use crate::random::Random;

/// A model with more pairs of buffers that are live at once is not searched.
const MOST_PAIRS: usize = 1 << 20;
/// How many pairs the search looks at in all.
const EFFORT: usize = 1 << 21;
/// How many orders it tries for each buffer, at most.
const MOVES_PER_BLOCK: usize = 64;

/// A live buffer. Blocks are numbered in the order in which their lives begin.
struct Block {
    buffer: BufferId,
    life: Life,
    bytes: usize,
    margin: usize,
    clashes: Vec<Clash>,
}

/// The starts that a block cannot have, counted from the start of another block.
struct Clash {
    other: usize,
    starts: Range<isize>,
}

/// The layout that one order of the blocks gives.
struct Packing {
    order: Vec<usize>,
    starts: Vec<usize>,
    /// Where each block's margin ends.
    ends: Vec<usize>,
}

/// The smallest layout that the search finds, unless the model is too large for it.
pub(super) fn lay_out(demand: &Demand<'_>) -> Option<ArenaLayout> {
    let blocks = blocks(demand)?;
    let best = search(&blocks, fullest_step(demand, &blocks));
    let mut starts = vec![0; demand.lives.len()];
    for (block, &start) in blocks.iter().zip(&best.starts) {
        starts[block.buffer] = start;
    }
    Some(ArenaLayout { starts, bytes: best.bytes().max(demand.alignment) })
}

/// The blocks with their clashes, unless those are too many.
fn blocks(demand: &Demand<'_>) -> Option<Vec<Block>> {
    let mut blocks = Vec::new();
    for (buffer, &life) in demand.lives.iter().enumerate() {
        let Some(life) = life else { continue };
        let bytes = demand.bytes(buffer);
        blocks.push(Block { buffer, life, bytes, margin: demand.margin(buffer), clashes: Vec::new() });
    }
    blocks.sort_by_key(|block| (block.life, block.bytes));

    let leads: HashMap<(BufferId, BufferId), usize> =
        demand.overwrites.iter().flatten().map(|way| ((way.new, way.old), way.lead)).collect();
    let mut pairs = 0;
    for earlier in 0..blocks.len() {
        let (_, last) = blocks[earlier].life;
        for later in earlier + 1..blocks.partition_point(|block| block.life.0 <= last) {
            let lead = leads.get(&(blocks[later].buffer, blocks[earlier].buffer)).copied();
            for starts in clashing_starts(&blocks[later], &blocks[earlier], lead) {
                blocks[earlier].clashes.push(Clash { other: later, starts: 1 - starts.end..1 - starts.start });
                blocks[later].clashes.push(Clash { other: earlier, starts });
            }
            pairs += 1;
        }
        if pairs > MOST_PAIRS {
            return None;
        }
    }
    Some(blocks)
}

/// Where `new` cannot start, counted from the start of `old`. It has a `lead` if it may overwrite that.
fn clashing_starts(new: &Block, old: &Block, lead: Option<usize>) -> Vec<Range<isize>> {
    let from_below = |bytes: usize| 1 - bytes as isize;
    let end = old.bytes as isize;
    match lead {
        Some(0) => vec![from_below(new.bytes)..0, 1..end],
        _ => {
            let clearance = lead.map_or(new.bytes, |lead| lead.min(new.bytes));
            Vec::from_iter(Some(from_below(clearance)..end))
        }
    }
}

/// The most bytes that the buffers of one step take, if they overlap as far as they can.
fn fullest_step(demand: &Demand<'_>, blocks: &[Block]) -> usize {
    let mut live_bytes = vec![0; demand.overwrites.len()];
    for block in blocks {
        for bytes in &mut live_bytes[block.life.0..=block.life.1] {
            *bytes += block.bytes;
        }
    }
    let mut fullest = 0;
    for (bytes, ways) in live_bytes.into_iter().zip(&demand.overwrites) {
        let shared = ways.iter().map(|way| way.shared_bytes(demand.bytes(way.new), demand.bytes(way.old))).max();
        fullest = fullest.max(bytes - shared.unwrap_or(0));
    }
    fullest
}

/// The best packing that is found. The search ends early with one of `goal` bytes.
fn search(blocks: &[Block], goal: usize) -> Packing {
    let mut by_size: Vec<usize> = (0..blocks.len()).collect();
    by_size.sort_by_key(|&block| Reverse(blocks[block].bytes));
    // A result lies below what it overwrites, so the last one goes first. Scratch memory then fills the gaps.
    let mut backwards: Vec<usize> = (0..blocks.len()).rev().collect();
    backwards.sort_by_key(|&block| blocks[block].life.0 == blocks[block].life.1);
    let first_tries = [by_size, backwards].map(|order| Packing::new(blocks, order));
    let mut best = first_tries.into_iter().min_by_key(|packing| packing.score(goal)).expect("there are two");

    let cost_of_try: usize = blocks.iter().map(|block| 1 + block.clashes.len()).sum();
    let mut random = Random(0);
    for _ in 0..(EFFORT / cost_of_try.max(1)).min(MOVES_PER_BLOCK * blocks.len()) {
        let Some(order) = best.changed_order(blocks, goal, &mut random) else { break };
        let changed = Packing::new(blocks, order);
        // Taking a change that is no better lets the search cross a plain.
        if changed.score(goal) <= best.score(goal) {
            best = changed;
        }
    }
    best
}

impl Packing {
    fn new(blocks: &[Block], order: Vec<usize>) -> Self {
        let mut starts: Vec<Option<isize>> = vec![None; blocks.len()];
        let mut taken: Vec<(isize, isize)> = Vec::new();
        for &block in &order {
            taken.clear();
            for clash in &blocks[block].clashes {
                if let Some(origin) = starts[clash.other] {
                    taken.push((origin + clash.starts.start, origin + clash.starts.end));
                }
            }
            taken.sort_unstable();
            let past = |start: isize, &(from, to): &(isize, isize)| if from <= start { start.max(to) } else { start };
            starts[block] = Some(taken.iter().fold(blocks[block].margin as isize, past));
        }
        let starts: Vec<usize> = starts.into_iter().flatten().map(|start| start as usize).collect();
        let ends = blocks.iter().zip(&starts).map(|(block, start)| start + block.bytes + block.margin).collect();
        Self { order, starts, ends }
    }

    fn bytes(&self) -> usize {
        self.ends.iter().copied().max().unwrap_or(0)
    }

    /// Lower is better. Of two arenas of one size, the better has less that reaches past the goal.
    fn score(&self, goal: usize) -> (usize, usize) {
        (self.bytes(), self.ends.iter().map(|end| end.saturating_sub(goal)).sum())
    }

    /// The order with one block moved: one that reaches past the goal, or one near that. `None` if the goal is met.
    fn changed_order(&self, blocks: &[Block], goal: usize, random: &mut Random) -> Option<Vec<usize>> {
        let too_high: Vec<usize> = (0..blocks.len()).filter(|&block| self.ends[block] > goal).collect();
        let mut moved = *too_high.get(random.below(too_high.len()))?;
        while random.below(2) == 0 {
            let clashes = &blocks[moved].clashes;
            moved = clashes.get(random.below(clashes.len())).map_or(moved, |clash| clash.other);
        }
        let mut order: Vec<usize> = self.order.iter().copied().filter(|&block| block != moved).collect();
        order.insert(random.below(blocks.len()), moved);
        Some(order)
    }
}
