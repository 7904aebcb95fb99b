//! Checks a plan's calls: their routines exist, their pointers stay inside their buffers, and parts do not collide.

use std::collections::HashMap;
use std::ops::Range;

use super::{Flaw, covers, is_writable};
use crate::lower::steps::{Base, ModelPlan, PlannedStep, Pointer, RoutineCall, Usage};

pub(super) fn check(plan: &ModelPlan) -> Result<(), Flaw> {
    let mut is_filled: Vec<bool> = plan.buffers.0.iter().map(|buffer| !is_writable(&buffer.home)).collect();
    for (number, step) in plan.steps.iter().enumerate() {
        check_step(plan, step, &mut is_filled).map_err(|flaw| format!("step {number}, for {}: {flaw}", step.origin))?;
    }
    Ok(())
}

/// `is_filled` says, for each buffer with a home of its own, whether anything was written to it.
fn check_step(plan: &ModelPlan, step: &PlannedStep, is_filled: &mut [bool]) -> Result<(), Flaw> {
    require!(step.rounds.is_sorted_by_key(|round| round.part), "its parts are out of order");
    for round in &step.rounds {
        require!(round.count > 0, "a round has no iterations");
        for call in &round.calls {
            check_call(plan, call, round.count, is_filled)?;
        }
    }
    if step.parts() > 1 {
        for touches in certain_touches(plan, step).into_values() {
            check_collisions(touches, step.parts())?;
        }
    }
    Ok(())
}

fn check_call(plan: &ModelPlan, call: &RoutineCall, iterations: usize, is_filled: &mut [bool]) -> Result<(), Flaw> {
    let routine = call.routine;
    require!(plan.routines.contains(&routine.number), "the backend gave no routine {}", routine.number);
    for pointer in &call.pointers {
        check_pointer(plan, pointer, iterations)
            .map_err(|flaw| format!("a pointer into b{} {flaw}", pointer.buffer))?;
    }
    let last_bytes = call.pointers.last().map_or(0, |last| plan.buffers[last.buffer].bytes());
    require!(routine.workspace <= last_bytes, "routine {} lacks its workspace", routine.number);

    for pointer in call.pointers.iter().filter(|pointer| !pointer.footprint.is_empty()) {
        let (root, _) = plan.buffers.root(pointer.buffer);
        match pointer.footprint.usage {
            Usage::Read => require!(is_filled[root], "b{root} is read before it is written"),
            Usage::Write => {
                require!(is_writable(&plan.buffers[root].home), "b{root} is an input or a constant, and is written");
                is_filled[root] = true;
            }
        }
    }
    Ok(())
}

fn check_pointer(plan: &ModelPlan, pointer: &Pointer, iterations: usize) -> Result<(), Flaw> {
    require!(plan.places.get(pointer.buffer).is_some_and(Option::is_some), "has no place");
    let buffer = &plan.buffers[pointer.buffer];
    let size = buffer.element.size() as isize;
    let (_, address) = plan.address(*pointer);
    require!(address % size == 0 && pointer.advance % size == 0, "is not aligned for {}", buffer.element);
    if pointer.footprint.is_empty() {
        return Ok(());
    }
    // A pointer moves evenly, so it is farthest out in the first or the last iteration.
    for iteration in [0, iterations as isize - 1] {
        let elements = pointer.footprint.around((pointer.offset + iteration * pointer.advance) / size);
        require!(
            covers(&(0..buffer.count as isize), &elements),
            "reaches {elements:?} of its {} elements",
            buffer.count
        );
    }
    Ok(())
}

/// Bytes that a part of a step is certain to use.
struct Touch {
    bytes: Range<isize>,
    part: usize,
    usage: Usage,
}

/// What a step's calls touch in the arena and in the outputs. Of a footprint with gaps, only the ends are certain.
fn certain_touches(plan: &ModelPlan, step: &PlannedStep) -> HashMap<Base, Vec<Touch>> {
    let mut touches: HashMap<Base, Vec<Touch>> = HashMap::new();
    for round in &step.rounds {
        for pointer in round.calls.iter().flat_map(|call| &call.pointers) {
            let footprint = pointer.footprint;
            let (base, address) = plan.address(*pointer);
            if footprint.is_empty() || matches!(base, Base::Input(_) | Base::Constants) {
                continue;
            }
            let size = plan.buffers[pointer.buffer].element.size() as isize;
            let touch = |bytes| Touch { bytes, part: round.part, usage: footprint.usage };
            let of_base = touches.entry(base).or_default();
            let distinct_iterations = if pointer.advance == 0 { 1 } else { round.count as isize };
            for iteration in 0..distinct_iterations {
                let start = address + iteration * pointer.advance + footprint.start * size;
                let end = address + iteration * pointer.advance + footprint.end * size;
                if footprint.is_dense {
                    of_base.push(touch(start..end));
                } else {
                    of_base.extend([touch(start..start + size), touch(end - size..end)]);
                }
            }
        }
    }
    touches
}

/// No part may write a byte that another uses. The touches share one base.
fn check_collisions(mut touches: Vec<Touch>, parts: usize) -> Result<(), Flaw> {
    touches.sort_unstable_by_key(|touch| touch.bytes.start);
    // For each part, where the touches so far end, and where the writes among them do.
    let mut used_until = vec![0; parts];
    let mut written_until = vec![0; parts];
    for Touch { bytes, part, usage } in touches {
        let conflicts_until = if usage == Usage::Write { &used_until } else { &written_until };
        if let Some(other) = (0..parts).find(|&other| other != part && conflicts_until[other] > bytes.start) {
            return Err(format!("the parts {other} and {part} collide at byte {}", bytes.start));
        }
        used_until[part] = bytes.end.max(used_until[part]);
        if usage == Usage::Write {
            written_until[part] = bytes.end.max(written_until[part]);
        }
    }
    Ok(())
}
