//! Calls a whole model as a C program would.

use std::ops::Range;

use super::cache::Cache;
use super::memory::{POISON, Region};
use super::scalar::{FIRST_ARGUMENT, Machine};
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
    /// What the model is to write starts as NaNs.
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

pub(crate) struct SimulatedModel<'a> {
    pub program: &'a Assembly,
    /// Its symbols start with `spc_` and this.
    pub name: &'a str,
    pub vlen: usize,
    /// The side of MSE's registers, if that is the target.
    pub tile: Option<usize>,
    /// The most instructions that a call may take.
    pub budget: u64,
    pub models_cache: bool,
    pub counts: Option<Counts>,
}

impl Executor for SimulatedModel<'_> {
    fn execute(&mut self, memory: &mut ModelMemory, steps: Option<Range<usize>>) -> Result<i32> {
        let mut machine = Machine::new(self.program, self.vlen, self.tile);
        let inputs = machine.memory.map_apart(Region::X, &memory.inputs);
        let outputs = machine.memory.map_apart(Region::Y, &memory.outputs);
        machine.memory.map(Region::Workspace, std::mem::take(&mut memory.arena));
        machine.memory.cache = self.models_cache.then(Cache::new);

        let mut arguments: Vec<u64> = inputs.iter().map(|part| Region::X.base() + part.start as u64).collect();
        arguments.extend(outputs.iter().map(|part| Region::Y.base() + part.start as u64));
        let mut symbol = format!("spc_{}", self.name);
        match steps {
            None => arguments.push(Region::Workspace.base()),
            Some(Range { start, end }) => {
                machine.memory.map(Region::Pointers, bytemuck::cast_slice(&arguments).to_vec());
                let table = Region::Pointers.base();
                let of_outputs = table + (inputs.len() * size_of::<u64>()) as u64;
                arguments = vec![table, of_outputs, Region::Workspace.base(), start as u64, end as u64];
                symbol += "_steps";
            }
        }
        machine.call(&symbol, &arguments, self.budget)?;

        self.counts = Some(machine.counts());
        memory.arena = machine.memory.unmap(Region::Workspace);
        for (output, part) in memory.outputs.iter_mut().zip(outputs) {
            output.copy_from_slice(&machine.memory.contents(Region::Y)[part]);
        }
        Ok(machine.registers.get(FIRST_ARGUMENT) as i32)
    }

    fn counts(&self) -> Option<Counts> {
        self.counts.clone()
    }
}
