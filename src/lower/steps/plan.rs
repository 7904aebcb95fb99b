//! A whole model as calls of routines, with every address settled.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use super::{Access, BufferId, Buffers, Routine};
use crate::graph::NodeId;

pub(crate) struct ModelPlan {
    pub buffers: Buffers,
    pub steps: Vec<PlannedStep>,
    pub constants: Constants,
    /// Where each buffer starts, if anything uses it.
    pub places: Vec<Option<(Base, usize)>>,
    /// The first and the last step that use each buffer of the arena.
    pub lives: Vec<Option<(usize, usize)>>,
    pub arena_bytes: usize,
    /// As in [`Fused`](super::Fused).
    pub stored_late: BTreeSet<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Base {
    Input(usize),
    Output(usize),
    Constants,
    Arena,
}

pub(crate) struct PlannedStep {
    pub origin: Arc<str>,
    /// What kind of work it is, and what was fused into it.
    pub description: String,
    pub rounds: Vec<Round>,
    pub results: Vec<(NodeId, Access)>,
    pub overwritable: Vec<Overwrite>,
    /// Modelled, with cache misses.
    pub cycles: f64,
}

/// A buffer that a step writes, and one whose place that may take if nothing reads it later.
#[derive(Clone, Copy)]
pub(crate) struct Overwrite {
    pub new: BufferId,
    pub old: BufferId,
    /// How many bytes before the old one the new one must start. It is whole cache lines.
    pub lead: usize,
}

/// Calls that are made `count` times.
#[derive(Clone, Debug)]
pub(crate) struct Round {
    pub count: usize,
    /// The parts of a step may run at the same time.
    pub part: usize,
    pub calls: Vec<RoutineCall>,
}

#[derive(Clone, Debug)]
pub(crate) struct RoutineCall {
    pub routine: Routine,
    pub pointers: Vec<Pointer>,
}

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pointer {
    pub buffer: BufferId,
    pub offset: isize,
    /// How far it moves with each turn of its round.
    pub advance: isize,
}

impl ModelPlan {
    /// What a pointer counts from, and how many bytes.
    pub fn address(&self, pointer: Pointer) -> (Base, isize) {
        let (base, start) = self.places[pointer.buffer].expect("a buffer that is used has a place");
        (base, start as isize + pointer.offset)
    }
}

impl PlannedStep {
    pub fn parts(&self) -> usize {
        self.rounds.last().map_or(1, |round| round.part + 1)
    }

    pub fn calls(&self) -> impl Iterator<Item = &RoutineCall> {
        self.rounds.iter().flat_map(|round| &round.calls)
    }
}

impl Round {
    /// Takes `calls` as one more turn, if they differ from the last only as that did from the one before.
    pub fn absorb(&mut self, calls: &[RoutineCall]) -> bool {
        let count = self.count as isize;
        let continues = |first: &Pointer, next: &Pointer| {
            first.buffer == next.buffer && (count == 1 || next.offset == first.offset + count * first.advance)
        };
        let repeats = |(first, next): (&RoutineCall, &RoutineCall)| {
            first.routine.number == next.routine.number
                && first.pointers.iter().zip(&next.pointers).all(|(first, next)| continues(first, next))
        };
        if self.calls.len() != calls.len() || !self.calls.iter().zip(calls).all(repeats) {
            return false;
        }
        for (first, next) in self.calls.iter_mut().zip(calls) {
            for (first, next) in first.pointers.iter_mut().zip(&next.pointers) {
                first.advance = (next.offset - first.offset) / count;
            }
        }
        self.count += 1;
        true
    }
}

/// All the read-only data of a model. Equal arrays are kept once.
#[derive(Default)]
pub(crate) struct Constants {
    pub bytes: Vec<u8>,
    /// By their hashes, where arrays start.
    known: HashMap<u64, usize>,
    hasher: RandomState,
}

impl Constants {
    /// A cache line, for arrays that are long enough to gain by it.
    pub const ALIGNMENT: usize = 64;

    /// Gives where the array starts.
    pub fn add(&mut self, array: &[u8]) -> usize {
        const SHORTEST_ALIGNED: usize = 1024;
        let hash = self.hasher.hash_one(array);
        if let Some(&start) = self.known.get(&hash).filter(|&&start| self.bytes[start..].starts_with(array)) {
            return start;
        }
        let alignment = if array.len() < SHORTEST_ALIGNED { size_of::<u64>() } else { Self::ALIGNMENT };
        let start = self.bytes.len().next_multiple_of(alignment);
        self.bytes.resize(start, 0);
        self.bytes.extend_from_slice(array);
        self.known.insert(hash, start);
        start
    }
}
