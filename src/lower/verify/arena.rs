//! Checks the places of a plan's buffers: each lies inside its base, and those that are live at once do not overlap.
//!
//! The one exception is a step that works in place, in a way that it declared.

use std::collections::BTreeMap;

use super::Flaw;
use crate::lower::steps::{Base, BufferId, Home, ModelPlan};

pub(super) fn check(plan: &ModelPlan, alignment: usize) -> Result<(), Flaw> {
    for id in 0..plan.buffers.0.len() {
        check_place(plan, id, alignment)?;
    }
    check_lives(plan)?;
    check_overlaps(plan)
}

fn check_place(plan: &ModelPlan, id: BufferId, alignment: usize) -> Result<(), Flaw> {
    let Some((base, start)) = plan.places[id] else { return Ok(()) };
    let buffer = &plan.buffers[id];
    let is_right = match &buffer.home {
        &Home::Input(index) => base == Base::Input(index) && start == 0,
        &Home::Output(index) => base == Base::Output(index) && start == 0,
        Home::Constant(tensor) => {
            base == Base::Constants && plan.constants.bytes.get(start..start + buffer.bytes()) == Some(tensor.bytes())
        }
        &Home::Within(outer, elements) => {
            let offset = elements * buffer.element.size();
            plan.places[outer]
                .is_some_and(|(outer_base, outer_start)| base == outer_base && start == outer_start + offset)
        }
        Home::Arena => {
            require!(start.is_multiple_of(alignment), "b{id} is not aligned in the arena");
            let is_inside = buffer.margin <= start && start + buffer.bytes() + buffer.margin <= plan.arena_bytes;
            require!(is_inside, "b{id} or its margin leaves the arena");
            base == Base::Arena
        }
    };
    require!(is_right, "b{id} is not where its home says");
    Ok(())
}

/// A buffer of the arena must be live in every step that uses it.
fn check_lives(plan: &ModelPlan) -> Result<(), Flaw> {
    for (number, step) in plan.steps.iter().enumerate() {
        let pointed_to = step.calls().flat_map(|call| &call.pointers).map(|pointer| pointer.buffer);
        for id in pointed_to.chain(step.results.iter().map(|(_, result)| result.buffer)) {
            let (root, _) = plan.buffers.root(id);
            let is_live = plan.lives[root].is_some_and(|(first, last)| (first..=last).contains(&number));
            require!(is_live || plan.buffers[root].home != Home::Arena, "step {number} uses b{root} outside its life");
        }
    }
    Ok(())
}

/// A live buffer's bytes in the arena.
#[derive(Clone, Copy)]
struct Occupant {
    buffer: BufferId,
    start: usize,
    end: usize,
    last_step: usize,
}

/// Goes through the steps with the buffers that are live, and holds each new buffer against its neighbours.
fn check_overlaps(plan: &ModelPlan) -> Result<(), Flaw> {
    let mut born = vec![Vec::new(); plan.steps.len()];
    let mut dying = vec![Vec::new(); plan.steps.len()];
    for (buffer, life) in plan.lives.iter().enumerate() {
        let Some((first, last_step)) = *life else { continue };
        let Some((_, start)) = plan.places[buffer] else { return Err(format!("b{buffer} is live, and has no place")) };
        let end = start + plan.buffers[buffer].bytes();
        if start < end {
            born[first].push(Occupant { buffer, start, end, last_step });
            dying[last_step].push(start);
        }
    }

    // The buffers that earlier steps left live, by their starts. They do not overlap each other.
    let mut live: BTreeMap<usize, Occupant> = BTreeMap::new();
    for (number, mut newcomers) in born.into_iter().enumerate() {
        let overlap = |a: &Occupant, b: &Occupant| format!("b{} and b{} overlap in step {number}", a.buffer, b.buffer);
        newcomers.sort_unstable_by_key(|new| new.start);
        if let Some(pair) = newcomers.windows(2).find(|pair| pair[0].end > pair[1].start) {
            return Err(overlap(&pair[0], &pair[1]));
        }
        for new in &newcomers {
            let below_its_end = live.range(..new.end).rev().map(|(_, old)| old);
            let mut overlapping = below_its_end.take_while(|old| old.end > new.start);
            if let Some(old) = overlapping.find(|old| !is_declared_overwrite(plan, number, new, old)) {
                return Err(overlap(old, new));
            }
        }
        for start in &dying[number] {
            live.remove(start);
        }
        live.extend(newcomers.into_iter().filter(|new| new.last_step > number).map(|new| (new.start, new)));
    }
    Ok(())
}

/// Whether a step said that `new` may lie just there over `old`, and no later step needs `old`.
fn is_declared_overwrite(plan: &ModelPlan, step: usize, new: &Occupant, old: &Occupant) -> bool {
    let mut declared = plan.steps[step].overwritable.iter();
    old.last_step == step
        && declared.any(|way| way.new == new.buffer && way.old == old.buffer && way.allows(new.start, old.start))
}
