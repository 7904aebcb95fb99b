//! Times a run of instructions on an in-order core, well enough to choose between ways to write one loop.
//!
//! An instruction issues once its vector and float operands are ready and its unit is free. The table of instructions
//! says which those are, and how long the unit then stays busy. Integer registers are taken to be always ready.

use crate::emit::riscv::registers::{F, Register, V};
use crate::emit::riscv::{Core, Inst, VectorUnit};

/// Instructions issue in pairs.
const ISSUE_CYCLES: f64 = 0.5;
/// No result is ready sooner than this after its instruction issues.
const LEAST_LATENCY: f64 = 4.0;

/// The state of a core as it issues instructions. All times are cycles since the start.
pub(super) struct Clock<'a> {
    core: &'a Core,
    /// When the next instruction can issue at the earliest.
    pub now: f64,
    unit_free_at: [f64; VectorUnit::COUNT],
    /// When each register has its value, indexed by [`tracked_index`].
    ready_at: [f64; V::COUNT + F::COUNT],
}

/// Numbers the registers whose results are waited for: the vector registers, and then the float ones.
fn tracked_index(register: Register) -> Option<usize> {
    match register {
        Register::Vector(V(number)) => Some(number),
        Register::Float(F(number)) => Some(V::COUNT + number),
        Register::Integer(_) | Register::Matrix(_) => None,
    }
}

impl<'a> Clock<'a> {
    pub fn new(core: &'a Core) -> Self {
        Self { core, now: 0.0, unit_free_at: [0.0; VectorUnit::COUNT], ready_at: [0.0; V::COUNT + F::COUNT] }
    }

    /// Counts scalar instructions that wait for nothing.
    pub fn issue_scalars(&mut self, count: usize) {
        self.now += count as f64 * ISSUE_CYCLES;
    }

    /// Counts an instruction that runs while a register group has `lmul` registers.
    pub fn issue(&mut self, inst: &Inst, lmul: usize) {
        for operand in inst.reads().filter_map(tracked_index) {
            self.now = self.now.max(self.ready_at[operand]);
        }
        let class = inst.cost_class();
        let busy_cycles = class.busy_cycles(self.core, lmul);
        if let Some(unit) = class.unit() {
            let free_at = &mut self.unit_free_at[unit as usize];
            self.now = self.now.max(*free_at);
            *free_at = self.now + busy_cycles;
        }
        for result in inst.writes().filter_map(tracked_index) {
            self.ready_at[result] = self.now + busy_cycles.max(LEAST_LATENCY);
        }
        self.now += ISSUE_CYCLES;
    }

    /// Waits until every unit is free, as the next iteration of a loop must.
    pub fn drain(&mut self) {
        self.now = self.unit_free_at.into_iter().fold(self.now, f64::max);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::emit::riscv::Inst::*;
    use crate::emit::riscv::registers::A;
    use crate::emit::riscv::{Address, Cpu};

    /// The cycles on the X60 at LMUL 4, where a load takes 8 and a float sum 4.
    fn cycles(insts: &[Inst]) -> f64 {
        let mut clock = Clock::new(&Cpu::SpacemitX60.cores()[0]);
        for inst in insts {
            clock.issue(inst, 4);
        }
        clock.drain();
        clock.now
    }

    #[test]
    fn scalars_issue_in_pairs() {
        assert_eq!(cycles(&vec![Addi(A[0], A[0], 1); 4]), 2.0);
    }

    #[test]
    fn units_overlap_but_each_takes_one_instruction_at_a_time() {
        assert_eq!(cycles(&[Vle(32, V(4), A[0]), VfaddVv(V(8), V(8), V(8))]), 8.0);
        assert_eq!(cycles(&[Vle(32, V(4), A[0]), Vle(32, V(8), A[1])]), 16.0);
    }

    #[test]
    fn an_instruction_waits_only_for_what_it_reads() {
        let after_load = |inst: Inst| cycles(&[Vle(32, V(4), A[0]), inst]);
        assert_eq!(after_load(VfaddVv(V(8), V(4), V(8))), 12.0);
        assert_eq!(after_load(VfmaccVv(V(4), V(8), V(8))), 12.0);
        assert_eq!(after_load(VfaddVv(V(4), V(8), V(8))), 8.0);
        assert_eq!(cycles(&[Flw(F(1), Address(0, A[0])), VfaddVf(V(4), V(4), F(1))]), 8.0);
    }

    #[test]
    fn divisions_and_reductions_are_slow() {
        assert_eq!(cycles(&[VfdivVv(V(4), V(4), V(8))]), 160.0);
        assert_eq!(cycles(&[VfredusumVs(V(4), V(4), V(8))]), 30.0);
    }
}
