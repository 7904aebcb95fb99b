//! Calls a whole model in the simulator, as a C program would. Models that were compiled to C share the interface.

use std::ops::Range;

use super::cache::DataCaches;
use super::machine::SimulatedCore;
use super::memory::{MemoryRegion, POISON};
use super::registers::FIRST_ARGUMENT;
use super::{Assembly, Counts};
use crate::error::Result;

/// All that a call of a model reads and writes, but its constants.
#[derive(Clone)]
pub(crate) struct ModelMemory {
    pub inputs: Vec<Vec<u8>>,
    pub outputs: Vec<Vec<u8>>,
    pub arena: Vec<u8>,
}

impl ModelMemory {
    /// Fills the outputs and the arena, which the model is to write, with NaNs.
    pub fn new(inputs: Vec<Vec<u8>>, output_bytes: impl Iterator<Item = usize>, arena_bytes: usize) -> Self {
        let outputs = output_bytes.map(|bytes| vec![POISON; bytes]).collect();
        Self { inputs, outputs, arena: vec![POISON; arena_bytes] }
    }
}

/// A way to run a model's code.
pub(crate) trait Executor: Send {
    /// Runs these steps, or else the whole model. Returns its status.
    fn execute(&mut self, memory: &mut ModelMemory, steps: Option<Range<usize>>) -> Result<i32>;

    /// What the last call did, if that was counted.
    fn counts(&self) -> Option<Counts> {
        None
    }
}

/// A model's assembly, and the core that it is to run on.
pub(crate) struct SimulatedModel<'a> {
    pub program: &'a Assembly,
    /// The model's NAME: its symbols start with `spc_NAME`.
    pub name: &'a str,
    pub vlen: usize,
    /// The side of MSE's registers, if that is the target.
    pub tile: Option<usize>,
    /// The most instructions that a call may take.
    pub budget: u64,
    /// Whether to count cache misses, and to model MSE's time.
    pub models_cache: bool,
    /// What the last call did.
    pub counts: Option<Counts>,
}

impl Executor for SimulatedModel<'_> {
    fn execute(&mut self, memory: &mut ModelMemory, steps: Option<Range<usize>>) -> Result<i32> {
        let mut core = SimulatedCore::new(self.program, self.vlen, self.tile);
        let inputs = core.memory.map_apart(MemoryRegion::X, &memory.inputs);
        let outputs = core.memory.map_apart(MemoryRegion::Y, &memory.outputs);
        core.memory.map(MemoryRegion::Workspace, std::mem::take(&mut memory.arena));
        core.memory.cache = self.models_cache.then(DataCaches::new);

        let mut arguments: Vec<u64> = inputs.iter().map(|part| MemoryRegion::X.base() + part.start as u64).collect();
        arguments.extend(outputs.iter().map(|part| MemoryRegion::Y.base() + part.start as u64));
        let mut symbol = format!("spc_{}", self.name);
        match steps {
            None => arguments.push(MemoryRegion::Workspace.base()),
            Some(Range { start, end }) => {
                // This entry takes the tensors' addresses in two arrays, and not one by one.
                core.memory.map(MemoryRegion::Pointers, bytemuck::cast_slice(&arguments).to_vec());
                let input_array = MemoryRegion::Pointers.base();
                let output_array = input_array + (inputs.len() * size_of::<u64>()) as u64;
                arguments = vec![input_array, output_array, MemoryRegion::Workspace.base(), start as u64, end as u64];
                symbol += "_steps";
            }
        }
        core.call(&symbol, &arguments, self.budget)?;

        self.counts = Some(core.counts());
        memory.arena = core.memory.unmap(MemoryRegion::Workspace);
        for (output, part) in memory.outputs.iter_mut().zip(outputs) {
            output.copy_from_slice(&core.memory.contents(MemoryRegion::Y)[part]);
        }
        Ok(core.registers.get(FIRST_ARGUMENT) as i32)
    }

    fn counts(&self) -> Option<Counts> {
        self.counts.clone()
    }
}
