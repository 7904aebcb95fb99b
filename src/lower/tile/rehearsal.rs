//! Tiles work only to learn what it would cost, in time and in memory. Its backend's code is never written.

use std::collections::BTreeSet;

use super::Tiler;
use crate::error::Result;
use crate::lower::steps::{
    Backend, BufferId, Buffers, Constants, Home, LayerStep, Machine, Overwrite, Round, Step, Sweep, Work,
};

/// Tiles one piece of work after another, and keeps nothing of any.
pub(in crate::lower) struct Rehearser<'a> {
    tiler: Tiler<'a>,
    /// How many of the buffers are the model's own. The others belong to one rehearsal.
    tensors: usize,
}

/// What some work was found to cost.
#[derive(Clone, Default)]
pub(in crate::lower) struct Rehearsal {
    /// The modelled cycles until its last part ends.
    pub cycles: f64,
    /// How many calls it makes.
    pub calls: usize,
    /// The model's own buffers in the arena that it uses.
    pub tensors: BTreeSet<BufferId>,
    /// The bytes of each buffer that it adds to the arena.
    pub scratch: Vec<usize>,
    pub overwritable: Vec<Overwrite>,
}

impl<'a> Rehearser<'a> {
    pub fn new(buffers: Buffers, backend: &'a mut dyn Backend) -> Self {
        Self { tensors: buffers.0.len(), tiler: Tiler::new(buffers, Vec::new(), backend) }
    }

    pub fn machine(&self) -> Machine {
        self.tiler.machine
    }

    pub fn backend(&mut self) -> &mut dyn Backend {
        self.tiler.backend
    }

    /// The buffers, to which work that is about to be rehearsed may add its own.
    pub fn buffers(&mut self) -> &mut Buffers {
        &mut self.tiler.buffers
    }

    /// Forgets the earlier rehearsals, so that the next ones do not depend on them.
    pub fn start_afresh(&mut self) {
        self.tiler.buffers.0.truncate(self.tensors);
        self.tiler.constants = Constants::default();
        self.tiler.multiplications.clear();
    }

    /// Rehearses a step that is not banded.
    pub fn whole(&mut self, step: &Step, cores: usize, cache_bytes: usize) -> Result<Rehearsal> {
        let planned = self.tiler.whole(step.clone(), cores, cache_bytes)?;
        let parts = planned.iter().map(|step| step.parts()).max().unwrap_or(1);
        let rounds: Vec<Round> = planned.iter().flat_map(|step| step.rounds.clone()).collect();
        let mut rehearsal = self.measure(&step.work, &rounds, step.results.iter().map(|(_, result)| result.buffer));
        rehearsal.cycles /= parts as f64;
        if let [only] = &planned[..] {
            rehearsal.overwritable = only.possible_overwrites(&self.tiler.buffers);
            rehearsal
                .overwritable
                .retain(|way| rehearsal.tensors.contains(&way.new) && rehearsal.tensors.contains(&way.old));
        }
        Ok(rehearsal)
    }

    /// Rehearses a piece of a banded step.
    pub fn piece(&mut self, work: &Work, cache_bytes: usize) -> Result<Rehearsal> {
        let rounds = self.tiler.piece(work, cache_bytes)?;
        Ok(self.measure(work, &rounds, []))
    }

    /// What some work costs, if it became these rounds and leaves its results in these buffers.
    fn measure(&self, work: &Work, rounds: &[Round], results: impl IntoIterator<Item = BufferId>) -> Rehearsal {
        let machine = self.tiler.machine;
        let buffers = &self.tiler.buffers;
        let mut rehearsal = Rehearsal::default();
        let mut used: BTreeSet<BufferId> = results.into_iter().map(|result| buffers.root(result).0).collect();
        for round in rounds {
            for call in &round.calls {
                let cycles = call.routine.cycles + machine.cache.misses(call.routine.streamed as f64);
                rehearsal.cycles += round.count as f64 * cycles;
                rehearsal.calls += round.count;
                used.extend(call.pointers.iter().map(|pointer| buffers.root(pointer.buffer).0));
            }
        }
        if rounds.iter().flat_map(|round| &round.calls).any(|call| call.routine.cycles == 0.0) {
            rehearsal.cycles = guessed_cycles(work, &machine);
        }
        rehearsal.cycles += rehearsal.calls as f64 * machine.costs.call;

        used.retain(|&buffer| buffers[buffer].home == Home::Arena);
        for buffer in used {
            if buffer < self.tensors {
                rehearsal.tensors.insert(buffer);
            } else {
                rehearsal.scratch.push(buffers[buffer].bytes());
            }
        }
        rehearsal
    }
}

/// The cycles of some work on a target that has no model of its routines.
fn guessed_cycles(work: &Work, machine: &Machine) -> f64 {
    match work {
        Work::Layer(layer) => guessed_layer_cycles(layer, machine),
        Work::Sweeps(sweeps) => sweeps.iter().map(|sweep| guessed_sweep_cycles(sweep, machine)).sum(),
    }
}

fn guessed_layer_cycles(layer: &LayerStep, machine: &Machine) -> f64 {
    let Machine { lanes, strip, cache, costs, .. } = *machine;
    let weights = layer.weights.stored_count();
    let multiplying = (weights * layer.positions().div_ceil(lanes)) as f64 * costs.multiply_add;
    let starting_rows = (layer.outputs() * layer.positions().div_ceil(strip)) as f64 * costs.row;
    let copying = layer.shape.iter().product::<usize>().div_ceil(lanes) as f64 * costs.copy;
    layer.batch() as f64 * (multiplying + starting_rows) + copying + cache.misses((weights * size_of::<f32>()) as f64)
}

fn guessed_sweep_cycles(sweep: &Sweep, machine: &Machine) -> f64 {
    let operations: usize = sweep.expressions().map(|expression| expression.size).sum();
    let vectors = sweep.shape.iter().product::<usize>().div_ceil(machine.lanes);
    vectors as f64 * (operations as f64 + machine.costs.sweep_vector)
}
