//! Looks for NaNs in an input, in the first step that reads it. No step is added for that.
//!
//! An input that crowds the cache is checked by the loops that load it anyway, so that it is fetched only once.
//!
//! Such an input is *watched*. Any other is *scanned*, by a loop of its own at the start of the step.

use super::Tiler;
use crate::error::Result;
use crate::lower::loops::MOST_LOOPS;
use crate::lower::steps::{Access, BufferId, Buffers, Expression, Home, Step, Sweep, Work};

/// An input that is still to be checked.
pub(super) struct UncheckedInput {
    buffer: BufferId,
    /// Only one step reads it, so an element which that step skips has no effect.
    has_one_reader: bool,
}

/// The inputs that must be checked. `inputs_to_check` has an entry for each of the model's inputs.
pub(super) fn unchecked_inputs(steps: &[Step], buffers: &Buffers, inputs_to_check: &[bool]) -> Vec<UncheckedInput> {
    let reads: Vec<Vec<BufferId>> = steps.iter().map(|step| step.work.reads()).collect();
    let mut unchecked = Vec::new();
    for (id, buffer) in buffers.0.iter().enumerate() {
        if matches!(buffer.home, Home::Input(index) if inputs_to_check[index]) {
            let has_one_reader = reads.iter().filter(|of_step| of_step.contains(&id)).count() == 1;
            unchecked.push(UncheckedInput { buffer: id, has_one_reader });
        }
    }
    unchecked
}

impl Tiler<'_> {
    /// Checks the inputs that `work` is the first to read, or leaves them to its own loops as the step's `watched`.
    pub(super) fn check_inputs(&mut self, work: &Work) -> Result<()> {
        let reads = work.reads();
        let due: Vec<UncheckedInput> =
            self.unchecked_inputs.extract_if(.., |input| reads.contains(&input.buffer)).collect();
        for UncheckedInput { buffer, has_one_reader } in due {
            let is_large = self.buffers[buffer].bytes() > self.machine.cache.bytes / 2;
            if is_large && has_one_reader && can_watch(work, buffer) {
                self.step.watched.push(buffer);
            } else {
                let shape = [self.buffers[buffer].count];
                self.scan(&shape, vec![self.buffers.load(&Access::whole(buffer, &shape))])?;
                self.end_iteration();
            }
        }
        Ok(())
    }

    /// Adds the call of a loop that does nothing but check these values, if there are any.
    pub(super) fn scan(&mut self, shape: &[usize], values: Vec<Expression>) -> Result<()> {
        if values.is_empty() {
            return Ok(());
        }
        self.sweep(&Sweep { shape: shape.to_vec(), ..Sweep::default() }.watching(values))
    }

    /// A load for each distinct one of these accesses that reads a watched input.
    pub(super) fn watched_loads<'a>(&self, accesses: impl IntoIterator<Item = &'a Access>) -> Vec<Expression> {
        let mut loads = Vec::new();
        for access in accesses.into_iter().filter(|access| self.step.watched.contains(&access.buffer)) {
            let load = self.buffers.load(access);
            if !loads.contains(&load) {
                loads.push(load);
            }
        }
        loads
    }
}

/// Whether the work reads the buffer only in maps. A layer's maps are those that copy its x.
fn can_watch(work: &Work, buffer: BufferId) -> bool {
    match work {
        Work::Layer(layer) => {
            let is_addend = layer.epilogue.addend.as_ref().is_some_and(|addend| addend.buffer == buffer);
            !layer.is_depthwise() && !layer.is_integer() && !is_addend && !layer.x.has_lookup()
        }
        Work::Sweeps(sweeps) => sweeps.iter().all(|sweep| {
            let has_lookup = sweep.expressions().any(Expression::has_lookup);
            sweep.totals.is_empty() && !has_lookup && sweep.shape.len() <= MOST_LOOPS
        }),
    }
}
