//! Gives each buffer its place. Buffers whose lives do not overlap share the arena, and a step may work in place.
//!
//! A buffer's *life* is the first and the last step that use it. A buffer's *lead* is how many bytes it starts before
//! the one that it overwrites, so that writing stays behind reading.
//!
//! `chains` lays the arena out in a way that suits a cache, and `packing` searches for a smaller layout.

mod chains;
mod packing;

use std::collections::BTreeSet;

use super::steps::{Base, BufferId, Buffers, Home, Life, ModelPlan, Overwrite, PlannedStep};
use super::tile::Tiled;

/// What the places in the arena are chosen for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Aim {
    Speed,
    Size,
}

/// What one step asks of the memory.
pub(super) struct StepUse {
    /// The buffers with homes of their own that the step uses, itself or through a buffer inside them.
    pub buffers: BTreeSet<BufferId>,
    /// The ways in which it can work in place, if the lives of the buffers allow them.
    pub overwrites: Vec<Overwrite>,
}

/// All that decides where buffers may lie in the arena.
struct Demand<'a> {
    buffers: &'a Buffers,
    /// The life of each used buffer that has a place of its own in the arena.
    lives: Vec<Option<Life>>,
    /// For each step, the ways in which it may work in place. Their leads are aligned.
    overwrites: Vec<Vec<Overwrite>>,
    alignment: usize,
}

/// Where each live buffer starts in the arena, and the arena's size.
struct ArenaLayout {
    starts: Vec<usize>,
    bytes: usize,
}

/// Every buffer that has a place of its own in the arena starts at a multiple of `alignment` bytes.
pub(super) fn place(tiled: Tiled, alignment: usize, aim: Aim) -> ModelPlan {
    let Tiled { buffers, mut constants, steps, routines, stored_late } = tiled;
    let uses: Vec<StepUse> = steps.iter().map(|step| StepUse::of(step, &buffers)).collect();
    let demand = Demand::new(&buffers, &uses, alignment);
    let layout = demand.lay_out(aim);
    let lives = demand.lives;

    let used: BTreeSet<BufferId> = uses.into_iter().flat_map(|of_step| of_step.buffers).collect();
    let mut places = Vec::new();
    for (id, buffer) in buffers.0.iter().enumerate() {
        places.push(match &buffer.home {
            &Home::Input(index) => Some((Base::Input(index), 0)),
            &Home::Output(index) => Some((Base::Output(index), 0)),
            Home::Constant(tensor) if used.contains(&id) => Some((Base::Constants, constants.add(tensor.bytes()))),
            Home::Arena if used.contains(&id) => Some((Base::Arena, layout.starts[id])),
            _ => None,
        });
    }
    // A buffer inside another takes its place from that one.
    for (id, buffer) in buffers.0.iter().enumerate() {
        let (root, elements) = buffers.root(id);
        places[id] = places[root].map(|(base, start)| (base, start + elements * buffer.element.size()));
    }
    ModelPlan { buffers, steps, constants, places, lives, arena_bytes: layout.bytes, routines, stored_late }
}

/// The bytes of the smallest arena that is found for steps with these uses.
pub(super) fn smallest_arena(buffers: &Buffers, uses: &[StepUse], alignment: usize) -> usize {
    Demand::new(buffers, uses, alignment).lay_out(Aim::Size).bytes
}

impl StepUse {
    fn of(step: &PlannedStep, buffers: &Buffers) -> Self {
        let roots = step.used_buffers().into_iter().map(|id| buffers.root(id).0);
        Self { buffers: roots.collect(), overwrites: step.possible_overwrites(buffers) }
    }
}

/// The life of each used buffer that has a place of its own in the arena.
pub(super) fn lives(buffers: &Buffers, uses: &[StepUse]) -> Vec<Option<Life>> {
    let mut lives: Vec<Option<Life>> = vec![None; buffers.0.len()];
    for (number, of_step) in uses.iter().enumerate() {
        for &buffer in of_step.buffers.iter().filter(|&&buffer| buffers[buffer].home == Home::Arena) {
            let (_, last) = lives[buffer].get_or_insert((number, number));
            *last = number;
        }
    }
    lives
}

impl<'a> Demand<'a> {
    fn new(buffers: &'a Buffers, uses: &[StepUse], alignment: usize) -> Self {
        let lives = lives(buffers, uses);
        let mut overwrites = Vec::new();
        for (number, of_step) in uses.iter().enumerate() {
            let is_safe = |overwrite: &&Overwrite| {
                let begins_here = lives[overwrite.new].is_some_and(|(first, _)| first == number);
                let ends_here = lives[overwrite.old].is_some_and(|(first, last)| first < number && last == number);
                begins_here && ends_here
            };
            let aligned = |way: &Overwrite| Overwrite { lead: way.lead.next_multiple_of(alignment), ..*way };
            overwrites.push(of_step.overwrites.iter().filter(is_safe).map(aligned).collect());
        }
        Self { buffers, lives, overwrites, alignment }
    }

    fn lay_out(&self, aim: Aim) -> ArenaLayout {
        let chained = chains::lay_out(self);
        let packed = if aim == Aim::Size { packing::lay_out(self) } else { None };
        packed.filter(|packed| packed.bytes < chained.bytes).unwrap_or(chained)
    }

    /// The bytes that a buffer takes of the arena.
    fn bytes(&self, buffer: BufferId) -> usize {
        self.buffers[buffer].bytes().next_multiple_of(self.alignment)
    }

    /// The bytes on either side of a buffer that must be inside the arena. They may belong to other buffers.
    fn margin(&self, buffer: BufferId) -> usize {
        self.buffers[buffer].margin.next_multiple_of(self.alignment)
    }
}
