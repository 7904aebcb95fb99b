//! From steps to calls of a target's routines: the order of loops, and the pieces that fit the cache.
//!
//! A step is first cut into parts for the cores (`share`). Each part is then one of four things:
//!
//! - Sweeps. Each gets an `order` of loops and becomes a nest of `statements`, which `sweeps` calls.
//! - A `layer`. It is cut as `tiling` finds cheapest, and each tile of x is copied as `staging` lays it out.
//! - A `depthwise` layer, which is a stencil or else sweeps.
//! - A `whole_layer`, if the target goes through an integer layer's positions itself.
//!
//! Calls are gathered one iteration at a time. Iterations that differ only in their addresses become one [`Round`].
//!
//! The words for a layer, y = W x:
//!
//! - A *group* is one of a grouped convolution's independent parts. x has *channels*, and y has *outputs*.
//! - A *position* is one pixel of y. A *line* is a row of pixels, whereas a *row* belongs to a matrix.
//! - A *tile* is some positions, and a *block* is some channels of a group. One call of a product takes one of each.
//! - An *extent* is a tile's size as the product sees it. A *strip* is the positions that a product sums at once.
//! - A *tap* is one position of the window.

mod arranged;
mod bytes;
mod costs;
mod depthwise;
mod in_place;
mod integers;
mod layer;
mod order;
mod packing;
mod rehearsal;
mod repeat;
mod share;
mod spill;
mod staging;
mod statements;
mod sweeps;
mod tiling;
mod watch;
mod weights;
mod whole_layer;

use std::collections::{BTreeSet, HashMap};

pub(super) use arranged::tile_arranged;
pub(super) use rehearsal::{Rehearsal, Rehearser};

use crate::error::{Context, Result};
use crate::graph::NodeId;
use crate::lower::steps::{
    Access, Backend, BufferId, Buffers, Constants, Fused, Home, Machine, Overwrite, PlannedStep, Pointer,
    PointerFootprint, Round, Routine, RoutineCall, Step, Usage, Work,
};

/// A model as calls, whose buffers have no places yet.
pub(super) struct Tiled {
    pub buffers: Buffers,
    pub constants: Constants,
    pub steps: Vec<PlannedStep>,
    /// The numbers of the routines that the backend gave.
    pub routines: BTreeSet<usize>,
    /// The stored nodes that some step does not load, since it computes them again from their own operands.
    pub stored_late: BTreeSet<NodeId>,
}

/// The state of tiling. Each file of this folder adds the methods for its own kind of work.
struct Tiler<'a> {
    backend: &'a mut dyn Backend,
    machine: Machine,
    buffers: Buffers,
    constants: Constants,
    /// The numbers of the routines that the backend has given.
    routines: BTreeSet<usize>,
    /// The routines of earlier products, by their digests. The steps of a recurrent layer repeat one product.
    multiplications: HashMap<[u8; 32], Vec<Vec<Routine>>>,
    /// The model's inputs that still have to be checked for NaNs.
    unchecked_inputs: Vec<watch::UncheckedInput>,
    step: StepInProgress,
}

/// What is known so far of the step that is being tiled.
#[derive(Default)]
struct StepInProgress {
    rounds: Vec<Round>,
    /// The calls of the iteration that has not ended yet.
    calls: Vec<RoutineCall>,
    /// The part that the calls belong to.
    part: usize,
    /// The inputs that the step checks for NaNs as it reads them.
    watched: Vec<BufferId>,
    /// The buffers that hold pieces of expressions with too many cursors for one routine. See [`spill`].
    spills: HashMap<spill::SpillSlot, BufferId>,
    /// How many of those buffers hold a piece now.
    spill_depth: usize,
}

/// `inputs_to_check` says for each of the model's inputs whether a NaN in it must make the model fail.
pub(super) fn tile(fused: Fused, inputs_to_check: &[bool], cores: usize, backend: &mut dyn Backend) -> Result<Tiled> {
    let Fused { buffers, steps, stored_late } = fused;
    let separated: Vec<Step> = steps.into_iter().flat_map(|step| share::separate(step, cores, &buffers)).collect();
    let unchecked_inputs = watch::unchecked_inputs(&separated, &buffers, inputs_to_check);
    let mut tiler = Tiler::new(buffers, unchecked_inputs, backend);
    let mut steps = Vec::new();
    for step in separated {
        let origin = step.origin.clone();
        steps.push(tiler.plan_step(step, cores).at(origin)?);
    }
    Ok(Tiled { buffers: tiler.buffers, constants: tiler.constants, steps, routines: tiler.routines, stored_late })
}

impl<'a> Tiler<'a> {
    fn new(buffers: Buffers, unchecked_inputs: Vec<watch::UncheckedInput>, backend: &'a mut dyn Backend) -> Self {
        Self {
            machine: backend.machine(),
            backend,
            unchecked_inputs,
            buffers,
            constants: Constants::default(),
            routines: BTreeSet::new(),
            multiplications: HashMap::new(),
            step: StepInProgress::default(),
        }
    }

    fn plan_step(&mut self, step: Step, cores: usize) -> Result<PlannedStep> {
        let mut overwritable = match step.work {
            // A separate sweep adds the addend after the product has filled y, so y cannot take the addend's place.
            Work::Layer(_) if !self.machine.has_product_epilogue => Vec::new(),
            _ => step.work.overwritable(),
        };
        self.check_inputs(&step.work)?;
        let parts = share::parts(&step.work, cores, &mut self.buffers);
        if parts.len() < 2 {
            overwritable.extend(self.work(&step.work)?);
        } else {
            for part in &parts {
                self.work(part)?;
                self.step.part += 1;
            }
        }
        let rounds = std::mem::take(&mut self.step).rounds;
        let cycles = self.cycles(&rounds);
        let description = step.work.description();
        Ok(PlannedStep {
            origin: step.origin,
            description,
            rounds,
            results: step.results,
            overwritable,
            cycles,
            banded: Vec::new(),
        })
    }

    /// Adds the calls of some work. For a layer it may also give ways for the result to overwrite an operand. Those are
    /// safe only if the calls run in order, so a step that is cut into parts ignores them.
    fn work(&mut self, work: &Work) -> Result<Vec<Overwrite>> {
        let mut overwrites = Vec::new();
        match work {
            Work::Layer(layer) if self.takes_whole(layer) => overwrites = self.whole_layer(layer)?,
            Work::Sweeps(sweeps) => self.sweeps(sweeps)?,
            Work::Layer(layer) if layer.is_depthwise() => overwrites.extend(self.depthwise(layer)?),
            Work::Layer(layer) => self.layer(layer)?,
        }
        self.end_iteration();
        Ok(overwrites)
    }

    /// Ends an iteration. If its calls differ from the last round's only in their addresses, that round repeats once
    /// more.
    fn end_iteration(&mut self) {
        let calls = std::mem::take(&mut self.step.calls);
        if calls.is_empty() {
            return;
        }
        let part = self.step.part;
        let is_absorbed = self.step.rounds.last_mut().is_some_and(|round| round.part == part && round.absorb(&calls));
        if !is_absorbed {
            self.step.rounds.push(Round { count: 1, part, calls });
        }
    }

    /// A pointer to where an access starts.
    fn pointer(&self, access: &Access, footprint: PointerFootprint) -> Pointer {
        let size = self.buffers[access.buffer].element.size() as isize;
        Pointer { buffer: access.buffer, offset: access.offset * size, advance: 0, footprint }
    }

    /// A pointer through which a routine uses a tensor of this shape.
    fn tensor_pointer(&self, access: &Access, shape: &[usize], usage: Usage) -> Pointer {
        self.pointer(access, PointerFootprint::strided(usage, &access.strides, shape))
    }

    /// A pointer through which a routine may use all of a buffer.
    fn buffer_pointer(&self, buffer: BufferId, usage: Usage) -> Pointer {
        Pointer { buffer, offset: 0, advance: 0, footprint: PointerFootprint::run(usage, self.buffers[buffer].count) }
    }

    /// Only in the arena can the bytes around a buffer be read.
    fn is_in_arena(&self, buffer: BufferId) -> bool {
        let (root, _) = self.buffers.root(buffer);
        self.buffers[root].home == Home::Arena
    }

    /// Makes at least `bytes` bytes before and after a buffer readable.
    fn add_margin(&mut self, buffer: BufferId, bytes: usize) {
        let (root, _) = self.buffers.root(buffer);
        self.buffers[root].margin = self.buffers[root].margin.max(bytes);
    }

    /// The modelled cycles of a step.
    ///
    /// Constants always miss the cache. The other buffers miss it once each, if together they do not fit it.
    fn cycles(&self, rounds: &[Round]) -> f64 {
        let mut cycles = 0.0;
        let mut missed_bytes = 0;
        let mut touched = BTreeSet::new();
        for round in rounds {
            for call in &round.calls {
                cycles += round.count as f64 * call.routine.cycles;
                missed_bytes += round.count * call.routine.streamed;
                touched.extend(call.pointers.iter().map(|pointer| pointer.buffer));
            }
        }
        // A step that picks from a large table reads little of it: at most half a register in a cycle.
        let most_bytes = (cycles as usize).saturating_mul(self.machine.lanes * size_of::<f32>() / 2);
        let used_bytes = |buffer: BufferId| self.buffers[buffer].bytes().min(most_bytes);
        let cache = self.machine.cache;
        let is_crowded = touched.iter().copied().map(used_bytes).sum::<usize>() > cache.bytes;
        for buffer in touched {
            if is_crowded || self.buffers.tensor(buffer).is_some() {
                missed_bytes += used_bytes(buffer);
            }
        }
        cycles + cache.miss_cycles * (missed_bytes / cache.line) as f64
    }
}
