//! A sweep as calls: its loops are ordered, it becomes a nest, and the backend's routine for that is called.

use super::order::{self, LoopOrder, SweepLoop};
use super::{Tiler, statements};
use crate::error::{Result, bail};
use crate::lower::loops::{MOST_CURSORS, MOST_LOOPS, Nest, Operation};
use crate::lower::steps::{Access, PointerFootprint, Routine, RoutineCall, Sweep, Usage};
use crate::lower::verify;

/// How many short sums across lanes grow at once, so that each hides the others' waits.
const JAMMED_TOTALS: usize = 4;
/// The nodes of the largest term that counts as short. It is tuned.
const LARGEST_JAMMED_TERM: usize = 5;

impl Tiler<'_> {
    /// Adds the calls of sweeps that run in order. They check the watched inputs that they load.
    pub(super) fn sweeps(&mut self, sweeps: &[Sweep]) -> Result<()> {
        let mut rest = sweeps.iter().peekable();
        while let Some(first) = rest.next() {
            let twins = rest.peek().and_then(|second| first.with_twin(second));
            if twins.is_some() {
                rest.next();
            }
            let sweep = twins.as_ref().unwrap_or(first);
            let watched = self.watched_loads(sweep.reads());
            if watched.is_empty() {
                self.sweep(sweep)?;
            } else {
                self.sweep(&sweep.clone().watching(watched))?;
            }
        }
        Ok(())
    }

    /// Adds the calls of one sweep.
    pub(super) fn sweep(&mut self, sweep: &Sweep) -> Result<()> {
        if sweep.shape.contains(&0) {
            return Ok(());
        }
        let mut order = order::choose(sweep, &self.machine);
        if let Some(axis) = self.axis_to_jam(sweep, &order) {
            return self.sweeps(&sweep.jammed(axis, JAMMED_TOTALS));
        }
        let outer_loops = take_outer_loops(&mut order)?;
        let (nest, starts) = statements::nest_of(sweep, &order, &self.buffers);
        if nest.cursors.len() > MOST_CURSORS {
            return self.sweep_in_pieces(sweep);
        }
        verify::nest(&nest)?;
        let routine = self.backend.nest(&nest)?;
        self.routines.insert(routine.number);

        let footprints = footprints(&nest);
        if outer_loops.is_empty() {
            self.call_nest(routine, &starts, &footprints);
            return Ok(());
        }
        for iteration in 0..outer_loops.iter().map(|outer| outer.count).product() {
            let moved: Vec<Access> = starts.iter().map(|start| moved_to(start, &outer_loops, iteration)).collect();
            self.call_nest(routine, &moved, &footprints);
            self.end_iteration();
        }
        Ok(())
    }

    fn call_nest(&mut self, routine: Routine, starts: &[Access], footprints: &[PointerFootprint]) {
        let pointers = starts.iter().zip(footprints).map(|(start, &footprint)| self.pointer(start, footprint));
        self.step.calls.push(RoutineCall { routine, pointers: pointers.collect() });
    }

    /// The kept axis along which several totals should grow at once, if the sweep is one short sum across lanes.
    fn axis_to_jam(&self, sweep: &Sweep, order: &LoopOrder) -> Option<usize> {
        let [total] = &sweep.totals[..] else { return None };
        let is_short = total.terms.iter().map(|term| term.size).sum::<usize>() <= LARGEST_JAMMED_TERM;
        let reduces_lanes = self.machine.lanes > 1 && order.loops[order.lanes].is_reduced;
        if !is_short || !reduces_lanes || !sweep.stores.is_empty() {
            return None;
        }
        let innermost_kept = order.loops.iter().rfind(|level| !level.is_reduced)?;
        innermost_kept.axis.filter(|&axis| sweep.shape[axis].is_multiple_of(JAMMED_TOTALS))
    }
}

/// Removes the loops that a routine has no registers for. They are its caller's.
fn take_outer_loops(order: &mut LoopOrder) -> Result<Vec<SweepLoop>> {
    let mut outer_loops = Vec::new();
    while order.loops.len() > MOST_LOOPS {
        let can_leave = |&index: &usize| index != order.lanes && !order.loops[index].is_reduced;
        let Some(index) = (0..order.loops.len()).find(can_leave) else {
            bail!("compiled code reduces at most {} separate axes at once", MOST_LOOPS - 1)
        };
        outer_loops.push(order.loops.remove(index));
        if index < order.lanes {
            order.lanes -= 1;
        }
    }
    Ok(outer_loops)
}

/// Where an access starts in one iteration of some nested loops, counted with the innermost running fastest.
fn moved_to(start: &Access, loops: &[SweepLoop], mut iteration: usize) -> Access {
    let mut moved = start.clone();
    for level in loops.iter().rev() {
        moved.offset += (iteration % level.count) as isize * level.stride(start);
        iteration /= level.count;
    }
    moved
}

/// What a nest uses through each of its cursors. A lookup counts as if its shift were 0.
pub(super) fn footprints(nest: &Nest) -> Vec<PointerFootprint> {
    let mut footprints = vec![PointerFootprint::run(Usage::Read, 0); nest.cursors.len()];
    for (statement, is_needed) in nest.statements.iter().zip(nest.needed()) {
        let (place, usage) = match statement.operation {
            Operation::Load(place) if is_needed => (place, Usage::Read),
            Operation::Store(place, _) => (place, Usage::Write),
            _ => continue,
        };
        let of_place = PointerFootprint::strided(usage, &nest.cursors[place.cursor].strides, &nest.loops);
        footprints[place.cursor].include(of_place, place.offset);
    }
    footprints
}
