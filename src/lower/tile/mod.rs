//! From steps to calls of a target's routines: the order of loops, and the pieces that fit the cache.

mod depthwise;
mod integers;
mod layer;
mod nests;
mod order;
mod share;
mod spill;
mod staging;
mod tiling;
mod watch;
mod weights;

use std::collections::{BTreeSet, HashMap};

use crate::emit::riscv::{CACHE_LINE, CACHE_MISS};
use crate::error::{Context, Result};
use crate::graph::NodeId;
use crate::lower::steps::{
    Access, Backend, BufferId, Buffers, Constants, Fused, Home, Machine, Overwrite, PlannedStep, Pointer, Round,
    RoutineCall, Step, Sweep, Work,
};

/// A model whose buffers have no places yet.
pub(super) struct Tiled {
    pub buffers: Buffers,
    pub constants: Constants,
    pub steps: Vec<PlannedStep>,
    pub stored_late: BTreeSet<NodeId>,
}

struct Tiler<'a> {
    backend: &'a mut dyn Backend,
    machine: Machine,
    buffers: Buffers,
    constants: Constants,
    multiplications: layer::Known,
    /// Those of the current step, and the calls that are to be its next turn.
    rounds: Vec<Round>,
    calls: Vec<RoutineCall>,
    part: usize,
    unchecked: Vec<watch::Unchecked>,
    /// The inputs that the current step checks for NaNs as it reads them.
    watched: Vec<BufferId>,
    /// The current step's buffers for parts of expressions, and how many of them are in use.
    spills: HashMap<spill::Slot, BufferId>,
    spill_depth: usize,
}

pub(super) fn tile(fused: Fused, inputs_to_check: &[bool], cores: usize, backend: &mut dyn Backend) -> Result<Tiled> {
    let mut tiler = Tiler {
        machine: backend.machine(),
        backend,
        buffers: fused.buffers,
        constants: Constants::default(),
        multiplications: layer::Known::default(),
        rounds: Vec::new(),
        calls: Vec::new(),
        part: 0,
        unchecked: Vec::new(),
        watched: Vec::new(),
        spills: HashMap::new(),
        spill_depth: 0,
    };
    let separated: Vec<Step> =
        fused.steps.into_iter().flat_map(|step| share::separate(step, cores, &tiler.buffers)).collect();
    tiler.list_unchecked(&separated, inputs_to_check);
    let mut steps = Vec::new();
    for step in separated {
        let origin = step.origin.clone();
        steps.push(tiler.step(step, cores).at(origin)?);
    }
    Ok(Tiled { buffers: tiler.buffers, constants: tiler.constants, steps, stored_late: fused.stored_late })
}

impl Tiler<'_> {
    fn step(&mut self, step: Step, cores: usize) -> Result<PlannedStep> {
        let in_place = |(new, old)| Overwrite { new, old, lead: 0 };
        let mut overwritable: Vec<Overwrite> = step.work.overwritable().into_iter().map(in_place).collect();
        if matches!(&step.work, Work::Layer(layer) if !layer.is_depthwise()) {
            // A bare product has replaced y before the addend is read.
            overwritable.retain(|_| !self.machine.has_bare_products);
        }
        self.part = 0;
        self.spills.clear();
        self.check_inputs(&step.work)?;
        match &share::parts(&step.work, cores, &mut self.buffers)[..] {
            [] | [_] => overwritable.extend(self.work(&step.work)?),
            parts => {
                for part in parts {
                    self.work(part)?;
                    self.part += 1;
                }
            }
        }
        let rounds = std::mem::take(&mut self.rounds);
        let cycles = self.cycles(&rounds);
        let description = step.work.description();
        Ok(PlannedStep { origin: step.origin, description, rounds, results: step.results, overwritable, cycles })
    }

    /// Says how else its result may take the place of what it reads, if its calls run in order.
    fn work(&mut self, work: &Work) -> Result<Option<Overwrite>> {
        let overwrite = match work {
            Work::Sweeps(sweeps) => self.sweeps(sweeps).map(|()| None),
            Work::Layer(layer) if layer.is_depthwise() => self.depthwise(layer),
            Work::Layer(layer) => self.layer(layer).map(|()| None),
        };
        self.end_turn();
        overwrite
    }

    fn sweeps(&mut self, sweeps: &[Sweep]) -> Result<()> {
        let mut rest = sweeps;
        while let [first, others @ ..] = rest {
            let pair = others.first().and_then(|second| first.with_twin(second));
            rest = &others[usize::from(pair.is_some())..];
            let sweep = pair.as_ref().unwrap_or(first);
            match self.watched_loads(sweep.reads()) {
                loads if loads.is_empty() => self.sweep(sweep)?,
                loads => self.sweep(&sweep.clone().watching(loads))?,
            }
        }
        Ok(())
    }

    /// Ends a group of calls. Groups that differ only in their addresses become a loop.
    fn end_turn(&mut self) {
        let calls = std::mem::take(&mut self.calls);
        let last = self.rounds.last_mut().filter(|round| round.part == self.part);
        if !calls.is_empty() && !last.is_some_and(|round| round.absorb(&calls)) {
            self.rounds.push(Round { count: 1, part: self.part, calls });
        }
    }

    /// `elements` past where an access starts.
    fn pointer(&self, access: &Access, elements: usize) -> Pointer {
        let size = self.buffers[access.buffer].element.size() as isize;
        Pointer { buffer: access.buffer, offset: (access.offset + elements as isize) * size, advance: 0 }
    }

    /// Whether the bytes around a buffer can be read.
    fn is_in_arena(&self, buffer: BufferId) -> bool {
        self.buffers[self.buffers.root(buffer).0].home == Home::Arena
    }

    fn add_margin(&mut self, buffer: BufferId, bytes: usize) {
        let (root, _) = self.buffers.root(buffer);
        self.buffers[root].margin = self.buffers[root].margin.max(bytes);
    }

    /// Constants always miss the cache. Other buffers do so once each, if together they crowd it.
    fn cycles(&self, rounds: &[Round]) -> f64 {
        let mut cycles = 0.0;
        let mut missed = 0;
        let mut touched = BTreeSet::new();
        for round in rounds {
            for call in &round.calls {
                cycles += round.count as f64 * call.routine.cycles;
                missed += round.count * call.routine.streamed;
                touched.extend(call.pointers.iter().map(|pointer| pointer.buffer));
            }
        }
        // A step that picks from a large table reads little of it.
        let most = (cycles as usize).saturating_mul(self.machine.lanes * size_of::<f32>() / 2);
        let bytes = |buffer: &BufferId| self.buffers[*buffer].bytes().min(most);
        let is_crowded = touched.iter().map(bytes).sum::<usize>() > self.machine.cache;
        missed += touched
            .iter()
            .filter(|&&buffer| is_crowded || self.buffers.tensor(buffer).is_some())
            .map(bytes)
            .sum::<usize>();
        cycles + CACHE_MISS * (missed / CACHE_LINE) as f64
    }
}
