//! Checks the steps that work in place: no call may read a byte of the old buffer that an earlier call has overwritten.
//!
//! What happens within one call is known only to its routine, and what a footprint with gaps touches is not certain.

use std::ops::Range;

use super::Flaw;
use crate::lower::steps::{BufferId, ModelPlan, Overwrite, PlannedStep, RoutineCall, Usage};

pub(super) fn check(plan: &ModelPlan) -> Result<(), Flaw> {
    for (number, step) in plan.steps.iter().enumerate() {
        for overwrite in step.possible_overwrites(&plan.buffers) {
            let Overwrite { new, old, .. } = overwrite;
            require!(
                stays_behind(plan, step, overwrite),
                "step {number} writes b{new} over what it still reads of b{old}"
            );
        }
    }
    Ok(())
}

fn stays_behind(plan: &ModelPlan, step: &PlannedStep, Overwrite { new, old, .. }: Overwrite) -> bool {
    // The last run of neighbouring bytes that has been written.
    let mut written = 0..0;
    for round in &step.rounds {
        for call in (0..round.count).flat_map(|iteration| round.iteration(iteration)) {
            let is_overwritten = |read: Range<isize>| read.start.max(written.start) < read.end.min(written.end);
            if certain_bytes(plan, &call, old, Usage::Read).any(is_overwritten) {
                return false;
            }
            for bytes in certain_bytes(plan, &call, new, Usage::Write) {
                let touches = bytes.start <= written.end && written.start <= bytes.end;
                written = if touches { written.start.min(bytes.start)..written.end.max(bytes.end) } else { bytes };
            }
        }
    }
    true
}

/// The runs of the arena's bytes that a call is certain to use in this way through its pointers into a buffer.
fn certain_bytes(
    plan: &ModelPlan,
    call: &RoutineCall,
    buffer: BufferId,
    usage: Usage,
) -> impl Iterator<Item = Range<isize>> {
    let size = plan.buffers[buffer].element.size() as isize;
    let into_buffer = call.pointers.iter().filter(move |pointer| pointer.buffer == buffer);
    into_buffer.filter(move |pointer| pointer.footprint.usage == usage && pointer.footprint.is_dense).map(
        move |&pointer| {
            let (_, address) = plan.address(pointer);
            address + pointer.footprint.start * size..address + pointer.footprint.end * size
        },
    )
}
