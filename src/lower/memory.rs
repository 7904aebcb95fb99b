//! Gives each buffer its place. Buffers whose lives do not overlap share the arena, and a step may work in place.
//!
//! Buffers that are written over each other form a *chain*, which is placed as one block. The blocks are placed
//! greedily: the largest first, each as low as it fits beside those that are live at the same time.
//!
//! A buffer's *life* is the first and the last step that use it. A buffer's *lead* is how many bytes it starts before
//! the one that it overwrites, so that writing stays behind reading.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::steps::{Base, BufferId, Buffers, Home, Life, ModelPlan, Overwrite, PlannedStep};
use super::tile::Tiled;

/// Every buffer that has a place of its own in the arena starts at a multiple of `alignment` bytes.
pub(super) fn place(tiled: Tiled, alignment: usize) -> ModelPlan {
    let Tiled { buffers, mut constants, steps, routines, stored_late } = tiled;
    let mut lives = lives(&buffers, &steps);
    let links = chain_links(&buffers, &steps, &lives);
    let (starts, arena_bytes) = lay_out(blocks(&buffers, &lives, &links, alignment), steps.len(), alignment);

    let mut places = Vec::new();
    for (id, buffer) in buffers.0.iter().enumerate() {
        let is_used = lives[id].is_some();
        places.push(match &buffer.home {
            &Home::Input(index) => Some((Base::Input(index), 0)),
            &Home::Output(index) => Some((Base::Output(index), 0)),
            Home::Constant(tensor) if is_used => Some((Base::Constants, constants.add(tensor.bytes()))),
            Home::Arena if is_used => Some((Base::Arena, starts[links[id].head] - links[id].lead)),
            _ => None,
        });
    }
    // A buffer inside another takes its place from that one, and a plan keeps only the lives in the arena.
    for (id, buffer) in buffers.0.iter().enumerate() {
        let (root, elements) = buffers.root(id);
        places[id] = places[root].map(|(base, start)| (base, start + elements * buffer.element.size()));
        if buffer.home != Home::Arena {
            lives[id] = None;
        }
    }
    ModelPlan { buffers, steps, constants, places, lives, arena_bytes, routines, stored_late }
}

/// The buffers that a step's calls point into, and those that hold its results.
fn used_by(step: &PlannedStep) -> BTreeSet<BufferId> {
    let pointers = step.calls().flat_map(|call| &call.pointers).map(|pointer| pointer.buffer);
    pointers.chain(step.results.iter().map(|(_, result)| result.buffer)).collect()
}

/// The life of each used buffer that has a home of its own. A use of a buffer inside it counts too.
fn lives(buffers: &Buffers, steps: &[PlannedStep]) -> Vec<Option<Life>> {
    let mut lives: Vec<Option<Life>> = vec![None; buffers.0.len()];
    for (number, step) in steps.iter().enumerate() {
        for buffer in used_by(step) {
            let (root, _) = buffers.root(buffer);
            let (_, last) = lives[root].get_or_insert((number, number));
            *last = number;
        }
    }
    lives
}

/// Where a buffer lies in its chain.
#[derive(Clone, Copy)]
struct ChainLink {
    /// The first buffer of the chain.
    head: BufferId,
    /// How many bytes before the head this buffer starts.
    lead: usize,
}

/// Lets each step work in place in the first of its ways that is safe, and gives each buffer's link.
fn chain_links(buffers: &Buffers, steps: &[PlannedStep], lives: &[Option<Life>]) -> Vec<ChainLink> {
    let mut links: Vec<ChainLink> = (0..buffers.0.len()).map(|head| ChainLink { head, lead: 0 }).collect();
    for (number, step) in steps.iter().enumerate() {
        let used = used_by(step);
        let is_safe = |overwrite: &&Overwrite| {
            let begins_here = lives[overwrite.new].is_some_and(|(first, _)| first == number);
            let ends_here = lives[overwrite.old].is_some_and(|(_, last)| last == number);
            begins_here && ends_here && can_share_place(buffers, &used, overwrite)
        };
        if let Some(&Overwrite { new, old, lead }) = step.overwritable.iter().find(is_safe) {
            links[new] = ChainLink { head: links[old].head, lead: links[old].lead + lead };
        }
    }
    links
}

/// Whether an overwrite's two buffers have one size, and its step, which uses `used`, takes both only as wholes.
fn can_share_place(buffers: &Buffers, used: &BTreeSet<BufferId>, &Overwrite { new, old, .. }: &Overwrite) -> bool {
    let is_whole = |id: BufferId| {
        let has_used_part = used.iter().any(|&other| other != id && buffers.root(other).0 == id);
        buffers[id].home == Home::Arena && !has_used_part
    };
    let is_alike =
        buffers[new].element.size() == buffers[old].element.size() && buffers[new].count == buffers[old].count;
    new != old && is_alike && is_whole(new) && is_whole(old)
}

/// The piece of the arena that a chain takes.
#[derive(Clone, Copy)]
struct ChainBlock {
    life: Life,
    /// The bytes before the chain's head.
    lead: usize,
    /// The bytes of each of the chain's buffers.
    buffer_bytes: usize,
    /// The bytes on either side that must be inside the arena. They may belong to other blocks.
    margin: usize,
}

/// For each buffer that is the head of a chain in the arena, that chain's block.
fn blocks(buffers: &Buffers, lives: &[Option<Life>], links: &[ChainLink], alignment: usize) -> Vec<Option<ChainBlock>> {
    let mut blocks = vec![None; lives.len()];
    for (id, buffer) in buffers.0.iter().enumerate() {
        let (Home::Arena, Some((first, last))) = (&buffer.home, lives[id]) else { continue };
        let empty = ChainBlock { life: (first, last), lead: 0, buffer_bytes: buffer.bytes(), margin: 0 };
        let block = blocks[links[id].head].get_or_insert(empty);
        block.life = (block.life.0.min(first), block.life.1.max(last));
        block.lead = block.lead.max(links[id].lead);
        block.margin = block.margin.max(buffer.margin.next_multiple_of(alignment));
    }
    blocks
}

/// Gives where the head of each chain starts, and the bytes of the arena.
fn lay_out(blocks: Vec<Option<ChainBlock>>, step_count: usize, alignment: usize) -> (Vec<usize>, usize) {
    let mut starts = vec![0; blocks.len()];
    let mut order: Vec<(BufferId, ChainBlock)> =
        blocks.into_iter().enumerate().filter_map(|(head, block)| Some((head, block?))).collect();
    order.sort_by_key(|(_, block)| Reverse(block.lead + block.buffer_bytes));

    // For each step, the start and the end of each block that is placed and live in it.
    let mut taken_in_step: Vec<Vec<(usize, usize)>> = vec![Vec::new(); step_count];
    let mut arena_bytes = alignment;
    for (head, block) in order {
        let (first, last) = block.life;
        let bytes = block.lead + block.buffer_bytes.next_multiple_of(alignment);
        let taken = taken_in_step[first..=last].iter().flatten().copied().collect();
        let start = lowest_gap(&taken, block.margin, bytes);
        for taken in &mut taken_in_step[first..=last] {
            taken.push((start, start + bytes));
        }
        starts[head] = start + block.lead;
        arena_bytes = arena_bytes.max(start + bytes + block.margin);
    }
    (starts, arena_bytes)
}

/// The lowest start, from `least` on, at which `bytes` bytes overlap none of the taken ranges.
fn lowest_gap(taken: &BTreeSet<(usize, usize)>, least: usize, bytes: usize) -> usize {
    let mut start = least;
    for &(taken_start, taken_end) in taken {
        if taken_start >= start + bytes {
            break;
        }
        start = start.max(taken_end);
    }
    start
}
