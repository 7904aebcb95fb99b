//! Loops inside an iteration. A round that repeats becomes one call, so that the code does not grow with its count.

use super::Tiler;
use crate::error::Result;
use crate::lower::loops::MOST_CURSORS;
use crate::lower::steps::{Pointer, Round, RoutineCall};

impl Round {
    /// The first of each set of pointers that move together through one buffer.
    pub(crate) fn bases(&self) -> Vec<Pointer> {
        let mut bases: Vec<Pointer> = Vec::new();
        for pointer in self.calls.iter().flat_map(|call| &call.pointers) {
            if !bases.iter().any(|base| base.moves_with(pointer)) {
                bases.push(*pointer);
            }
        }
        bases
    }
}

impl Pointer {
    /// Whether the two stay the same distance apart in every iteration.
    pub(crate) fn moves_with(&self, other: &Self) -> bool {
        self.buffer == other.buffer && self.advance == other.advance
    }
}

impl Tiler<'_> {
    /// Adds the calls that `add_calls` makes for each of the items, as loops where only their addresses differ.
    pub(super) fn repeat<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut add_calls: impl FnMut(&mut Self, T) -> Result<()>,
    ) -> Result<()> {
        let mut calls = std::mem::take(&mut self.step.calls);
        let earlier_rounds = std::mem::take(&mut self.step.rounds);
        for item in items {
            add_calls(self, item)?;
            self.end_iteration();
        }
        for round in std::mem::replace(&mut self.step.rounds, earlier_rounds) {
            match self.as_one_call(&round) {
                Some(call) => calls.push(call),
                None => calls.extend((0..round.count).flat_map(|iteration| round.iteration(iteration))),
            }
        }
        self.step.calls = calls;
        Ok(())
    }

    /// The call that does all the work of a round, if the round repeats and one routine can.
    fn as_one_call(&mut self, round: &Round) -> Option<RoutineCall> {
        let mut pointers = round.bases();
        if round.count == 1 || pointers.len() > MOST_CURSORS || round.calls.iter().any(|call| call.routine.can_fail) {
            return None;
        }
        let routine = self.backend.byte_backend()?.repetition(round);
        self.routines.insert(routine.number);
        for base in &mut pointers {
            let size = self.buffers[base.buffer].element.size() as isize;
            let Pointer { offset: start, advance, .. } = *base;
            for pointer in round.calls.iter().flat_map(|call| &call.pointers) {
                if !base.moves_with(pointer) || pointer.footprint.is_empty() {
                    continue;
                }
                for iteration in 0..round.count as isize {
                    base.footprint.include(pointer.footprint, (pointer.offset + iteration * advance - start) / size);
                }
            }
            base.advance = 0;
        }
        Some(RoutineCall { routine, pointers })
    }
}
