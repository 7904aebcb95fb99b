//! Lays the arena out so that steps work in place where their tensors have one size, which keeps those in the cache.
//!
//! Buffers that are written over each other form a *chain*, which is placed as one block. The blocks are placed
//! greedily: the largest first, each as low as it fits beside those that are live at the same time.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::{ArenaLayout, Demand};
use crate::lower::steps::{BufferId, Life, Overwrite};

/// Where a buffer lies in its chain.
#[derive(Clone, Copy)]
struct ChainLink {
    /// The first buffer of the chain.
    head: BufferId,
    /// How many bytes before the head this buffer starts.
    lead: usize,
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

pub(super) fn lay_out(demand: &Demand<'_>) -> ArenaLayout {
    let links = chain_links(demand);
    let mut order: Vec<(BufferId, ChainBlock)> =
        blocks(demand, &links).into_iter().enumerate().filter_map(|(head, block)| Some((head, block?))).collect();
    order.sort_by_key(|(_, block)| Reverse(block.lead + block.buffer_bytes));

    // For each step, the start and the end of each block that is placed and live in it.
    let mut taken_in_step: Vec<Vec<(usize, usize)>> = vec![Vec::new(); demand.overwrites.len()];
    let mut head_starts = vec![0; links.len()];
    let mut arena_bytes = demand.alignment;
    for (head, block) in order {
        let (first, last) = block.life;
        let bytes = block.lead + block.buffer_bytes.next_multiple_of(demand.alignment);
        let taken = taken_in_step[first..=last].iter().flatten().copied().collect();
        let start = lowest_gap(&taken, block.margin, bytes);
        for taken in &mut taken_in_step[first..=last] {
            taken.push((start, start + bytes));
        }
        head_starts[head] = start + block.lead;
        arena_bytes = arena_bytes.max(start + bytes + block.margin);
    }
    ArenaLayout { starts: links.iter().map(|link| head_starts[link.head] - link.lead).collect(), bytes: arena_bytes }
}

/// Lets each step work in place in the first of its ways whose buffers have one size, and gives each buffer's link.
fn chain_links(demand: &Demand<'_>) -> Vec<ChainLink> {
    let buffers = demand.buffers;
    let is_alike = |&&Overwrite { new, old, .. }: &&Overwrite| {
        buffers[new].element.size() == buffers[old].element.size() && buffers[new].count == buffers[old].count
    };
    let mut links: Vec<ChainLink> = (0..buffers.0.len()).map(|head| ChainLink { head, lead: 0 }).collect();
    for ways in &demand.overwrites {
        if let Some(&Overwrite { new, old, lead }) = ways.iter().find(is_alike) {
            links[new] = ChainLink { head: links[old].head, lead: links[old].lead + lead };
        }
    }
    links
}

/// For each buffer that is the head of a chain in the arena, that chain's block.
fn blocks(demand: &Demand<'_>, links: &[ChainLink]) -> Vec<Option<ChainBlock>> {
    let mut blocks = vec![None; links.len()];
    for (id, buffer) in demand.buffers.0.iter().enumerate() {
        let Some((first, last)) = demand.lives[id] else { continue };
        let empty = ChainBlock { life: (first, last), lead: 0, buffer_bytes: buffer.bytes(), margin: 0 };
        let block = blocks[links[id].head].get_or_insert(empty);
        block.life = (block.life.0.min(first), block.life.1.max(last));
        block.lead = block.lead.max(links[id].lead);
        block.margin = block.margin.max(demand.margin(id));
    }
    blocks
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
