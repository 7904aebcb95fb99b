//! A whole model as calls of routines, with every address settled.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Access, BufferId, Buffers, Constants, Home, Overwrite, PointerFootprint, Routine};
use crate::graph::NodeId;

/// The first and the last step that use a buffer.
pub(crate) type Life = (usize, usize);

/// All that a target needs to write a model's code, besides the routines that it has gathered.
pub(crate) struct ModelPlan {
    pub buffers: Buffers,
    pub steps: Vec<PlannedStep>,
    pub constants: Constants,
    /// Where each buffer starts, in bytes from its base, if anything uses it.
    pub places: Vec<Option<(Base, usize)>>,
    /// The life of each buffer that has a place of its own in the arena.
    pub lives: Vec<Option<Life>>,
    pub arena_bytes: usize,
    /// The numbers of the routines that the backend gave.
    pub routines: BTreeSet<usize>,
    /// The stored nodes that some step does not load, since it computes them again from their own operands.
    pub stored_late: BTreeSet<NodeId>,
}

/// A region of memory whose address is known only when the model runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Base {
    Input(usize),
    Output(usize),
    Constants,
    /// The caller's scratch memory, which holds every tensor between the inputs and the outputs.
    Arena,
}

/// A step as calls of routines.
pub(crate) struct PlannedStep {
    /// How messages name the operator that the step mostly stands for.
    pub origin: Arc<str>,
    /// What kind of work it is, and what was fused into it.
    pub description: String,
    /// The rounds of the first part, then those of the second, and so on.
    pub rounds: Vec<Round>,
    /// The nodes whose values are in memory after the step, and where.
    pub results: Vec<(NodeId, Access)>,
    /// The ways in which the step could work in place. Each is safe whichever of the others are taken.
    pub overwritable: Vec<Overwrite>,
    /// The modelled cycles, with cache misses.
    pub cycles: f64,
    /// If the step runs in bands, the origin of each result that exists only a band at a time.
    pub banded: Vec<Arc<str>>,
}

/// A loop that makes the same calls `count` times, with pointers that advance.
#[derive(Clone, Debug)]
pub(crate) struct Round {
    pub count: usize,
    /// The part of the step that the round belongs to. Different parts may run at the same time.
    pub part: usize,
    pub calls: Vec<RoutineCall>,
}

#[derive(Clone, Debug)]
pub(crate) struct RoutineCall {
    pub routine: Routine,
    pub pointers: Vec<Pointer>,
}

/// An argument of a routine.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pointer {
    pub buffer: BufferId,
    /// The bytes from the start of the buffer, in the first iteration of the round.
    pub offset: isize,
    /// The bytes that the pointer moves with each iteration.
    pub advance: isize,
    pub footprint: PointerFootprint,
}

impl ModelPlan {
    /// The base that a pointer counts from, and its bytes from there in the first iteration.
    pub fn address(&self, pointer: Pointer) -> (Base, isize) {
        let (base, start) = self.places[pointer.buffer].expect("a buffer that is used has a place");
        (base, start as isize + pointer.offset)
    }

    /// The first of the steps during which the most of the arena is in use.
    pub fn fullest_step(&self) -> Option<&PlannedStep> {
        let mut taken: Vec<Vec<(usize, usize)>> = vec![Vec::new(); self.steps.len()];
        for ((buffer, life), place) in self.buffers.0.iter().zip(&self.lives).zip(&self.places) {
            let Some((first, last)) = *life else { continue };
            let Some((_, start)) = *place else { continue };
            for in_step in &mut taken[first..=last] {
                in_step.push((start, start + buffer.bytes()));
            }
        }
        let used_bytes = taken.into_iter().map(covered_bytes);
        self.steps.iter().zip(used_bytes).rev().max_by_key(|&(_, bytes)| bytes).map(|(step, _)| step)
    }
}

/// How many bytes lie in at least one of these ranges.
fn covered_bytes(mut ranges: Vec<(usize, usize)>) -> usize {
    ranges.sort_unstable();
    let mut bytes = 0;
    let mut reached = 0;
    for (start, end) in ranges {
        bytes += end.saturating_sub(start.max(reached));
        reached = reached.max(end);
    }
    bytes
}

impl PlannedStep {
    /// How many cores can work on the step at once.
    pub fn parts(&self) -> usize {
        self.rounds.last().map_or(1, |round| round.part + 1)
    }

    pub fn calls(&self) -> impl Iterator<Item = &RoutineCall> {
        self.rounds.iter().flat_map(|round| &round.calls)
    }

    /// The buffers that the step's calls point into, and those that hold its results.
    pub fn used_buffers(&self) -> BTreeSet<BufferId> {
        let pointers = self.calls().flat_map(|call| &call.pointers).map(|pointer| pointer.buffer);
        pointers.chain(self.results.iter().map(|(_, result)| result.buffer)).collect()
    }

    /// The step's ways to work in place whose buffers have places of their own in the arena, and are used as wholes.
    pub fn possible_overwrites(&self, buffers: &Buffers) -> Vec<Overwrite> {
        let used = self.used_buffers();
        let is_taken_whole = |id: BufferId| {
            let has_used_part = used.iter().any(|&other| other != id && buffers.root(other).0 == id);
            buffers[id].home == Home::Arena && !has_used_part
        };
        let is_possible = |&Overwrite { new, old, lead }: &Overwrite| {
            let can_keep_in_step = buffers[new].element.size() == buffers[old].element.size();
            new != old && is_taken_whole(new) && is_taken_whole(old) && (lead > 0 || can_keep_in_step)
        };
        self.overwritable.iter().copied().filter(is_possible).collect()
    }
}

impl Round {
    /// The calls of one iteration.
    pub fn iteration(&self, iteration: usize) -> impl Iterator<Item = RoutineCall> {
        let moved = move |pointer: &Pointer| Pointer {
            offset: pointer.offset + iteration as isize * pointer.advance,
            advance: 0,
            ..*pointer
        };
        let moved_call =
            move |call: &RoutineCall| RoutineCall { pointers: call.pointers.iter().map(moved).collect(), ..*call };
        self.calls.iter().map(moved_call)
    }

    /// Takes `calls` as one more iteration, if they call the same routines and every pointer has moved by its usual
    /// advance. Says whether it did.
    pub fn absorb(&mut self, calls: &[RoutineCall]) -> bool {
        let mut pairs = self.calls.iter().zip(calls);
        if self.calls.len() != calls.len() || !pairs.all(|(first, next)| first.leads_to(next, self.count)) {
            return false;
        }
        for (first, next) in self.calls.iter_mut().zip(calls) {
            for (first, next) in first.pointers.iter_mut().zip(&next.pointers) {
                first.advance = (next.offset - first.offset) / self.count as isize;
            }
        }
        self.count += 1;
        true
    }
}

impl RoutineCall {
    /// Whether `next` is what this call becomes after `iterations` iterations. After only one, any advance will do,
    /// since the second iteration is what sets it.
    fn leads_to(&self, next: &Self, iterations: usize) -> bool {
        let arrives = |(first, next): (&Pointer, &Pointer)| {
            let expected = first.offset + iterations as isize * first.advance;
            first.buffer == next.buffer && (iterations == 1 || next.offset == expected)
        };
        self.routine.number == next.routine.number && self.pointers.iter().zip(&next.pointers).all(arrives)
    }
}
