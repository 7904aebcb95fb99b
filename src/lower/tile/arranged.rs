//! Tiles steps as a budget for the arena has arranged them: with less scratch memory, on fewer cores, or in bands.
//!
//! The pieces of a banded step are tiled one by one. They then share one buffer for their scratch memory, so that equal
//! bands have equal calls, and become one round.

use std::collections::HashMap;

use super::{StepInProgress, Tiled, Tiler, share, watch};
use crate::error::{Context, Result};
use crate::lower::steps::{
    Arranged, ArrangedStep, Backend, BandedStep, BufferId, Buffers, Home, PlannedStep, Round, RoutineCall, Step, Work,
};
use crate::matrix::Element;

/// The buffers that the pieces of a banded step use in place of their own temporary ones.
struct SharedBuffers {
    first_temporary: BufferId,
    /// The bytes that hold the scratch memory of each piece in turn.
    scratch: BufferId,
    /// The distinct tables and parts of the scratch memory so far.
    known: Vec<BufferId>,
    alignment: usize,
}

/// `inputs_to_check` says for each of the model's inputs whether a NaN in it must make the model fail.
pub(in crate::lower) fn tile_arranged(
    arranged: Arranged,
    inputs_to_check: &[bool],
    backend: &mut dyn Backend,
) -> Result<Tiled> {
    let Arranged { buffers, steps, stored_late } = arranged;
    let as_tiled = |arranged: &ArrangedStep| match arranged {
        ArrangedStep::Whole { step, cores, .. } => share::separate(step.clone(), *cores, &buffers),
        ArrangedStep::Banded { step, .. } => step.members.clone(),
    };
    let readers: Vec<Step> = steps.iter().flat_map(as_tiled).collect();
    let unchecked_inputs = watch::unchecked_inputs(&readers, &buffers, inputs_to_check);
    let mut tiler = Tiler::new(buffers, unchecked_inputs, backend);
    let mut planned = Vec::new();
    for arranged in steps {
        match arranged {
            ArrangedStep::Whole { step, cores, cache_bytes } => {
                planned.extend(tiler.whole(step, cores, cache_bytes)?);
            }
            ArrangedStep::Banded { step, cache_bytes } => planned.push(tiler.banded(&step, &cache_bytes)?),
        }
    }
    Ok(Tiled {
        buffers: tiler.buffers,
        constants: tiler.constants,
        steps: planned,
        routines: tiler.routines,
        stored_late,
    })
}

impl Tiler<'_> {
    /// Does something as if the cache had this size.
    fn assuming_cache<T>(&mut self, bytes: usize, action: impl FnOnce(&mut Self) -> T) -> T {
        let real_bytes = std::mem::replace(&mut self.machine.cache.bytes, bytes);
        let outcome = action(self);
        self.machine.cache.bytes = real_bytes;
        outcome
    }

    /// Tiles a step that is not banded. Several cores may make several steps of it.
    pub(super) fn whole(&mut self, step: Step, cores: usize, cache_bytes: usize) -> Result<Vec<PlannedStep>> {
        let mut steps = Vec::new();
        for step in share::separate(step, cores, &self.buffers) {
            let origin = step.origin.clone();
            let in_step = step.work.overwritable_in_step(self.machine.has_product_epilogue);
            let mut planned = self.assuming_cache(cache_bytes, |tiler| tiler.plan_step(step, cores)).at(origin)?;
            planned.cycles = self.cycles(&planned.rounds);
            for way in in_step {
                if planned.overwritable.iter().all(|known| known.old != way.old) {
                    planned.overwritable.push(way);
                }
            }
            steps.push(planned);
        }
        Ok(steps)
    }

    /// The rounds of one piece of a banded step.
    pub(super) fn piece(&mut self, work: &Work, cache_bytes: usize) -> Result<Vec<Round>> {
        self.assuming_cache(cache_bytes, |tiler| tiler.work(work))?;
        Ok(self.take_rounds())
    }

    /// The rounds so far. Only the inputs that are watched carry over to what comes next.
    fn take_rounds(&mut self) -> Vec<Round> {
        let next = StepInProgress { watched: self.step.watched.clone(), ..StepInProgress::default() };
        std::mem::replace(&mut self.step, next).rounds
    }

    fn banded(&mut self, step: &BandedStep, cache_bytes: &[usize]) -> Result<PlannedStep> {
        for member in &step.members {
            self.check_inputs(&member.work).at(&member.origin)?;
        }
        let mut rounds = self.take_rounds();
        let mut shared = SharedBuffers {
            first_temporary: step.first_temporary,
            scratch: self.buffers.add(Element::U8, 0, Home::Arena),
            known: Vec::new(),
            alignment: self.machine.cache.line,
        };
        for pieces in &step.iterations {
            let mut calls = Vec::new();
            for piece in pieces {
                let origin = &step.members[piece.member].origin;
                let mut of_piece = Vec::new();
                for round in self.piece(&piece.work, cache_bytes[piece.member]).at(origin)? {
                    of_piece.extend((0..round.count).flat_map(|iteration| round.iteration(iteration)));
                }
                shared.adopt(&mut of_piece, &mut self.buffers);
                calls.extend(of_piece);
            }
            if !rounds.last_mut().is_some_and(|round| round.absorb(&calls)) {
                rounds.push(Round { count: 1, part: 0, calls });
            }
        }
        self.step = StepInProgress::default();
        Ok(PlannedStep {
            origin: step.last().origin.clone(),
            description: step.description(),
            cycles: self.cycles(&rounds),
            rounds,
            results: step.last().results.clone(),
            overwritable: step.overwritable.clone(),
            banded: step.inner_origins(),
        })
    }
}

impl SharedBuffers {
    /// Makes the calls of one piece point into the shared buffers.
    fn adopt(&mut self, calls: &mut [RoutineCall], buffers: &mut Buffers) {
        let mut adopted: HashMap<BufferId, BufferId> = HashMap::new();
        let mut taken_bytes = 0;
        for pointer in calls.iter_mut().flat_map(|call| &mut call.pointers) {
            while pointer.buffer >= self.first_temporary
                && let Home::Within(outer, start) = buffers[pointer.buffer].home
            {
                pointer.buffer = outer;
                pointer.offset += (start * buffers[outer].element.size()) as isize;
            }
            if pointer.buffer >= self.first_temporary {
                let own = pointer.buffer;
                pointer.buffer = *adopted.entry(own).or_insert_with(|| self.substitute(own, &mut taken_bytes, buffers));
            }
        }
    }

    /// The shared buffer for a piece's own. The piece has `taken_bytes` of the scratch memory so far.
    fn substitute(&mut self, own: BufferId, taken_bytes: &mut usize, buffers: &mut Buffers) -> BufferId {
        let mut wanted = buffers[own].clone();
        if wanted.home == Home::Arena {
            wanted.home = Home::Within(self.scratch, *taken_bytes / wanted.element.size());
            *taken_bytes += wanted.bytes().next_multiple_of(self.alignment);
            let scratch = &mut buffers[self.scratch];
            scratch.count = scratch.count.max(*taken_bytes);
            scratch.margin = scratch.margin.max(wanted.margin);
        }
        let is_alike = |&known: &BufferId| {
            let known = &buffers[known];
            known.element == wanted.element && known.count == wanted.count && known.home == wanted.home
        };
        self.known.iter().copied().find(is_alike).unwrap_or_else(|| {
            let shared = buffers.add(wanted.element, wanted.count, wanted.home);
            self.known.push(shared);
            shared
        })
    }
}
