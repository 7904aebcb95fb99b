//! The core: its integer and float registers, and the loop that runs a function.

use half::f16;

use super::arithmetic::{CANONICAL_NAN, extend, fused, result_bits, to_integer};
use super::counts::{ByKind, Counts, InstructionCounts, RegionBytes};
use super::instruction::{Address, Condition, Op, Register};
use super::memory::{Memory, POISON, Region};
use super::mse::Engine;
use super::mse_timing::Timing;
use super::operands::{FLOAT_NAMES, INTEGER_NAMES};
use super::program::Assembly;
use super::vector::VectorUnit;
use super::{scg, snitch};
use crate::error::{Context, Result, bail};
use crate::io::folder::fields;

const STACK_BYTES: usize = 16 << 10;
const RA: Register = 1;
const SP: Register = 2;
/// a0, and fa0.
pub(super) const FIRST_ARGUMENT: Register = 10;
const ARGUMENT_REGISTERS: usize = 8;
const RETURN_ADDRESS: u64 = 0x1_0000;
/// A `call` leaves this in ra, plus the index of the instruction after it.
const CODE: u64 = 1 << 32;
/// What a register holds if the kernel may assume nothing of it. It is no address, and as a float it is a NaN.
pub(super) const JUNK: u64 = 0xDEAD_BEEF_DEAD_BE00;

/// The integer and float registers.
#[derive(Clone)]
pub(super) struct Registers {
    integers: [u64; 32],
    floats: [u64; 32],
}

impl Registers {
    #[inline(always)]
    pub fn get(&self, register: Register) -> u64 {
        self.integers[usize::from(register & 31)]
    }

    #[inline(always)]
    pub fn set(&mut self, register: Register, value: u64) {
        self.integers[usize::from(register & 31)] = value;
        self.integers[0] = 0;
    }

    /// The bits of an f32. A narrow float is valid only if the rest of its register is ones.
    #[inline(always)]
    pub fn single(&self, register: Register) -> u32 {
        let bits = self.floats[usize::from(register & 31)];
        if bits >> 32 == u64::from(u32::MAX) { bits as u32 } else { CANONICAL_NAN }
    }

    #[inline(always)]
    pub fn set_single(&mut self, register: Register, bits: u32) {
        self.floats[usize::from(register & 31)] = u64::MAX << 32 | u64::from(bits);
    }

    #[inline(always)]
    fn address(&self, at: Address) -> u64 {
        self.get(at.base).wrapping_add_signed(at.offset.into())
    }

    fn require_preserved(&self, before: &Self) -> Result<()> {
        let integers = INTEGER_NAMES.iter().zip(self.integers.iter().zip(&before.integers));
        let floats = FLOAT_NAMES.iter().zip(self.floats.iter().zip(&before.floats));
        let is_saved = |name: &str| name.starts_with('s') || name.starts_with("fs") || matches!(name, "gp" | "tp");
        match integers.chain(floats).find(|(name, (now, before))| now != before && is_saved(name)) {
            Some((name, _)) => bail!("it returns with the callee-saved register {name} changed"),
            None if self.get(RA) != RETURN_ADDRESS => bail!("it returns with ra changed"),
            None => Ok(()),
        }
    }
}

pub(super) struct Machine<'a> {
    program: &'a Assembly,
    pub registers: Registers,
    pub memory: Memory<'a>,
    vector: VectorUnit,
    engine: Option<Engine>,
    /// These two are there from their first instruction on.
    snitch: Option<Box<snitch::Fpu>>,
    scg: Option<scg::Unit>,
    executed: ByKind,
}

impl<'a> Machine<'a> {
    /// `tile` is the side of MSE's registers, if the core has them.
    pub fn new(program: &'a Assembly, vlen: usize, tile: Option<usize>) -> Self {
        let junk = std::array::from_fn(|number| JUNK + number as u64);
        let mut registers = Registers { integers: junk, floats: junk };
        registers.set(RA, RETURN_ADDRESS);
        registers.set(SP, Region::Stack.base() + STACK_BYTES as u64);
        let mut memory = Memory::default();
        memory.map(Region::Blobs, &program.data[..]);
        memory.map(Region::Stack, vec![POISON; STACK_BYTES]);
        let vector = VectorUnit::new(vlen);
        let engine = tile.map(Engine::new);
        Self { program, registers, memory, vector, engine, snitch: None, scg: None, executed: ByKind::default() }
    }

    /// Runs a function until it returns, or has taken `budget` steps.
    pub fn call(&mut self, symbol: &str, arguments: &[u64], budget: u64) -> Result<()> {
        self.pass(arguments);
        let program = self.program;
        let before = self.registers.clone();
        let mut next = program.entry(symbol)?;
        let mut line = 0;
        for _ in 0..budget {
            let Some(instruction) = program.code.get(next) else {
                bail!("{}: it runs off the end of the code", program.file)
            };
            next += 1;
            line = instruction.line;
            self.executed[instruction.kind as usize] += u64::from(instruction.expansion);
            if matches!(instruction.op, Op::Return) && !(CODE..2 * CODE).contains(&self.registers.get(RA)) {
                return self.registers.require_preserved(&before).at(format_args!("{}:{line}", program.file));
            }
            if let Err(trap) = self.execute(&instruction.op, &mut next) {
                return Err(trap.at(format_args!("{}:{line}", program.file)));
            }
        }
        bail!("{}:{line}: it is still running after {budget} instructions, far more than it needs", program.file)
    }

    /// The first arguments go in registers, and the others on the stack.
    fn pass(&mut self, arguments: &[u64]) {
        let (first, others) = arguments.split_at(arguments.len().min(ARGUMENT_REGISTERS));
        for (register, &value) in (FIRST_ARGUMENT..).zip(first) {
            self.registers.set(register, value);
        }
        if !others.is_empty() {
            let mut stack = vec![POISON; STACK_BYTES];
            stack.extend(bytemuck::cast_slice(others));
            self.memory.map(Region::Stack, stack);
        }
    }

    #[inline(always)]
    fn execute(&mut self, op: &Op, next: &mut usize) -> Result<()> {
        let Self { registers: r, memory, .. } = self;
        let float = |r: &Registers, register| f32::from_bits(r.single(register));
        match *op {
            Op::Integer(op, rd, a, b) => r.set(rd, op.apply(r.get(a), r.get(b))),
            Op::Word(op, rd, a, b) => r.set(rd, extend(op.apply_at(4, r.get(a), r.get(b)), 4, true)),
            Op::Immediate(op, rd, a, value) => r.set(rd, op.apply(r.get(a), i64::from(value) as u64)),
            Op::Constant(rd, value) => r.set(rd, value),
            Op::Load { rd, at, width, is_signed } => {
                r.set(rd, extend(memory.load_number(r.address(at), width)?, width, is_signed));
            }
            Op::Store { rs, at, width } => memory.store(r.address(at), &r.get(rs).to_le_bytes()[..width.into()])?,
            Op::Branch(condition, a, b, to) if condition.holds(r.get(a), r.get(b)) => *next = to as usize,
            Op::Branch(..) => {}
            Op::Call(to) => r.set(RA, CODE + std::mem::replace(next, to as usize) as u64),
            Op::Return => *next = (r.get(RA) - CODE) as usize,
            Op::WrongCore => bail!("it needs a core of another VLEN"),
            Op::Jump { to, clobbers } => {
                r.set(clobbers, JUNK);
                *next = to as usize;
            }
            Op::FloatLoad { fd, at, width } => {
                r.floats[usize::from(fd)] = u64::MAX << (8 * width) | memory.load_number(r.address(at), width)?;
            }
            Op::FloatStore(fs, at) => memory.store(r.address(at), &(r.floats[usize::from(fs)] as u32).to_le_bytes())?,
            Op::FloatFromHalf(fd, fs) => {
                let bits = r.floats[usize::from(fs)];
                let half = if bits >> 16 == u64::MAX >> 16 { f16::from_bits(bits as u16) } else { f16::NAN };
                r.set_single(fd, result_bits(half.to_f32()));
            }
            Op::FloatFromBits(fd, rs) => r.set_single(fd, r.get(rs) as u32),
            Op::FloatToBits(rd, fs) => r.set(rd, extend(r.floats[usize::from(fs)], 4, true)),
            Op::FloatFromInteger(fd, rs, width) => {
                r.set_single(fd, (extend(r.get(rs), width, true) as i64 as f32).to_bits());
            }
            Op::FloatToInteger(rd, fs, width) => r.set(rd, to_integer(r.single(fs), width)),
            Op::Float(op, fd, a, b) => r.set_single(fd, op.apply(r.single(a), r.single(b))),
            Op::FloatCompare(comparison, rd, a, b) => r.set(rd, comparison.holds(float(r, a), float(r, b)).into()),
            Op::FloatMac(fd, a, b, sum) => r.set_single(fd, fused(r.single(sum), r.single(a), r.single(b))),
            Op::Vector(ref op) => self.vector.execute(op, r, memory)?,
            Op::Matrix(op) => match &mut self.engine {
                Some(engine) => {
                    if memory.cache.is_some() {
                        let timing = engine.timing.get_or_insert_with(|| Timing::new(memory.extents()));
                        timing.issue(self.executed.iter().sum());
                    }
                    engine.execute(op, r, memory)?;
                }
                None => bail!("found an MSE instruction, but the target has no matrix engine"),
            },
            Op::Snitch(op) => self.snitch.get_or_insert_default().execute(op, self.executed.iter().sum(), r, memory)?,
            Op::Scg(op) => self.scg.get_or_insert_default().execute(op, r, memory)?,
        }
        Ok(())
    }

    pub fn counts(&self) -> Counts {
        let instructions = InstructionCounts::new(&self.executed);
        let InstructionCounts { total, custom, .. } = instructions;
        let (cycles, stats) = match (&self.engine, &self.snitch, &self.scg) {
            (Some(Engine { timing: Some(timing), .. }), ..) => {
                let cycles = timing.cycles(total);
                (Some(cycles), fields! { "share_of_peak": instructions.mmacf as f64 / cycles as f64 })
            }
            (_, Some(fpu), _) => {
                let cycles = fpu.cycles(total);
                let busy = fpu.operations as f64 / cycles as f64;
                (Some(cycles), fields! { "fpu_use": busy, "moved_bytes": fpu.moved_bytes })
            }
            (.., Some(unit)) => {
                let each = custom as f64 / unit.terms.max(1) as f64;
                (Some(scg::cycles(total, custom)), fields! { "terms": unit.terms, "custom_per_term": each })
            }
            _ => Default::default(),
        };
        Counts {
            instructions,
            modelled_cycles: cycles,
            stats,
            mac_lanes: self.vector.mac_lanes + self.engine.as_ref().map_or(0, |engine| engine.mac_lanes),
            bytes_loaded: RegionBytes::new(&self.memory.loaded),
            bytes_stored: RegionBytes::new(&self.memory.stored),
            cache: self.memory.cache.as_ref().map(|cache| cache.counts.clone()).unwrap_or_default(),
        }
    }
}

impl Condition {
    #[inline(always)]
    fn holds(self, a: u64, b: u64) -> bool {
        match self {
            Self::Equal => a == b,
            Self::NotEqual => a != b,
            Self::Below => a < b,
            Self::AtLeast => a >= b,
        }
    }
}
