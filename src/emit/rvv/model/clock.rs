//! Times a run of instructions on an in-order core, well enough to choose between ways to write one loop.

use crate::emit::riscv::{Core, Inst, Named, Operand};

/// Scalar instructions issue in pairs.
const SCALAR_CYCLES: f64 = 0.5;
const SCALAR_LOAD_LATENCY: f64 = 4.0;
const LEAST_LATENCY: f64 = 4.0;
/// For each register of a group.
const DIVISION_CYCLES: f64 = 40.0;
const REDUCTION_CYCLES: f64 = 5.0;

#[derive(Clone, Copy)]
enum Unit {
    Float,
    Integer,
    Memory,
}

pub(super) struct Clock<'a> {
    core: &'a Core,
    pub now: f64,
    free_at: [f64; 3],
    /// When each vector register has its value, and then each float register.
    ready_at: [f64; 64],
}

fn slot(operand: &Operand) -> Option<usize> {
    match operand {
        Operand::V(register) => Some(register.0),
        Operand::F(register) => Some(32 + register.0),
        _ => None,
    }
}

impl<'a> Clock<'a> {
    pub fn new(core: &'a Core) -> Self {
        Self { core, now: 0.0, free_at: [0.0; 3], ready_at: [0.0; 64] }
    }

    pub fn issue_scalars(&mut self, count: usize) {
        self.now += count as f64 * SCALAR_CYCLES;
    }

    /// `lmul` is the registers of a group under the current type.
    pub fn issue(&mut self, inst: &Inst, lmul: usize) {
        let Inst::Named(named) = inst else { return self.issue_scalars(1) };
        let Named { mnemonic, operands } = named.as_ref();
        let is_store = mnemonic.starts_with("vse") && !mnemonic.starts_with("vsext") || mnemonic.starts_with("vsse");
        let reads_first =
            is_store || mnemonic.contains("macc") || mnemonic.contains("madd") || mnemonic.contains("msub");
        let read = operands.iter().skip(usize::from(!reads_first)).filter_map(slot);
        self.now = read.map(|slot| self.ready_at[slot]).fold(self.now, f64::max);
        let mut latency = SCALAR_LOAD_LATENCY;
        if mnemonic.starts_with('v') {
            let (unit, cycles) = self.cost(mnemonic, is_store, lmul);
            self.now = self.now.max(self.free_at[unit as usize]);
            self.free_at[unit as usize] = self.now + cycles;
            latency = cycles.max(LEAST_LATENCY);
        }
        if let Some(written) = operands.first().and_then(slot).filter(|_| !is_store) {
            self.ready_at[written] = self.now + latency;
        }
        self.issue_scalars(1);
    }

    fn cost(&self, mnemonic: &str, is_store: bool, lmul: usize) -> (Unit, f64) {
        let has = |parts: &[&str]| parts.iter().any(|part| mnemonic.contains(part));
        match () {
            () if has(&["vlse", "vsse", "vluxei"]) => (Unit::Memory, self.core.scattered_access(lmul)),
            () if is_store || has(&["vle"]) => (Unit::Memory, self.core.load(lmul)),
            () if has(&[".mm"]) => (Unit::Integer, 1.0),
            () if has(&["div", "sqrt"]) => (Unit::Float, DIVISION_CYCLES * lmul as f64),
            () if has(&["red"]) => (Unit::Float, REDUCTION_CYCLES * (lmul + 2) as f64),
            () if has(&["vnsrl"]) => (Unit::Integer, 4.0 * self.core.mac(lmul)),
            () if has(&["vfmv", "vfmerge", "vmf", "cvt"]) => (Unit::Float, 2.0 * self.core.mac(lmul)),
            () if has(&["vf"]) => (Unit::Float, self.core.mac(lmul)),
            () => (Unit::Integer, self.core.shuffle(lmul)),
        }
    }

    /// Waits until every unit is free, as the next turn of a loop must.
    pub fn drain(&mut self) {
        self.now = self.free_at.into_iter().fold(self.now, f64::max);
    }
}
