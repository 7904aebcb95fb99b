//! Runs a plan's calls on real memory, with the routines of a [`ReferenceBackend`].

use std::collections::HashMap;

use super::backend::ReferenceBackend;
use super::nests::{Argument, FlatMemory};
use crate::graph::{Graph, Tensor, Type};
use crate::lower::loops::Failure;
use crate::lower::steps::{Access, Base, ModelPlan, PlannedStep, Pointer, Round};

/// Fills what is not written yet. As a float it is huge and finite, so unlike a NaN it survives a maximum.
const POISON: u8 = 0x7b;

pub(super) struct PlanInterpreter<'a> {
    plan: &'a ModelPlan,
    backend: &'a ReferenceBackend,
    memory: FlatMemory,
    /// Where each base starts in the memory.
    bases: HashMap<Base, usize>,
}

impl<'a> PlanInterpreter<'a> {
    pub fn new(graph: &Graph, plan: &'a ModelPlan, backend: &'a ReferenceBackend, inputs: &[Tensor]) -> Self {
        let mut interpreter = Self { plan, backend, memory: FlatMemory(Vec::new()), bases: HashMap::new() };
        interpreter.add_base(Base::Constants, &plan.constants.bytes);
        interpreter.add_base(Base::Arena, &vec![POISON; plan.arena_bytes]);
        for (index, input) in inputs.iter().enumerate() {
            interpreter.add_base(Base::Input(index), input.bytes());
        }
        for (index, output) in graph.outputs.iter().enumerate() {
            interpreter.add_base(Base::Output(index), &vec![POISON; graph.nodes[output.node].ty.bytes()]);
        }
        interpreter
    }

    fn add_base(&mut self, base: Base, bytes: &[u8]) {
        self.bases.insert(base, self.memory.0.len());
        self.memory.0.extend(bytes);
    }

    pub fn run(&mut self) -> Result<(), Failure> {
        for step in &self.plan.steps {
            self.run_step(step)?;
        }
        Ok(())
    }

    /// The parts run last to first, so that one which needs an earlier one goes wrong.
    pub fn run_step(&mut self, step: &PlannedStep) -> Result<(), Failure> {
        for part in (0..step.parts()).rev() {
            for round in step.rounds.iter().filter(|round| round.part == part) {
                self.run_round(round)?;
            }
        }
        Ok(())
    }

    fn run_round(&mut self, round: &Round) -> Result<(), Failure> {
        for iteration in 0..round.count {
            for call in &round.calls {
                let arguments: Vec<Argument> =
                    call.pointers.iter().map(|&pointer| self.argument(pointer, iteration)).collect();
                self.backend.routines[call.routine.number].run(&mut self.memory, &arguments)?;
            }
        }
        Ok(())
    }

    fn argument(&self, pointer: Pointer, iteration: usize) -> Argument {
        let (base, offset) = self.plan.address(pointer);
        let address = self.bases[&base].wrapping_add_signed(offset + iteration as isize * pointer.advance);
        Argument { address, element: self.plan.buffers[pointer.buffer].element, footprint: pointer.footprint }
    }

    pub fn output(&self, index: usize, ty: &Type) -> Tensor {
        self.tensor_from(self.bases[&Base::Output(index)], ty.clone())
    }

    /// The tensor that an access reads now.
    pub fn tensor_at(&self, access: &Access, ty: &Type) -> Tensor {
        let (base, start) = self.plan.places[access.buffer].expect("a result has a place");
        let whole = Type::new(ty.element, &[self.plan.buffers[access.buffer].count]);
        access.as_view(&ty.shape).evaluate(&self.tensor_from(self.bases[&base] + start, whole))
    }

    fn tensor_from(&self, address: usize, ty: Type) -> Tensor {
        let bytes = &self.memory.0[address..address + ty.bytes()];
        Tensor::from_bytes(ty, bytes)
    }
}
