//! The simulated core: the loop that runs a function, the scalar instructions, and the units that run the others.

use super::arithmetic::{extend, fused, result_bits, to_integer};
use super::counts::{ByKind, Counts, InstructionCounts, RegionBytes};
use super::instruction::{Extension, ParsedOp};
use super::memory::{Memory, MemoryRegion, POISON};
use super::mse::MseEngine;
use super::program::Assembly;
use super::registers::{FIRST_ARGUMENT, JUNK, RA, ScalarRegisters};
use super::scg::{self, ScgUnit};
use super::snitch::SnitchFpu;
use super::vector::VectorUnit;
use crate::error::{Context, Result, bail};
use crate::io::folder::{Fields, fields};

const STACK_BYTES: usize = 16 << 10;
const ARGUMENT_REGISTERS: usize = 8;
/// A `call` leaves this in ra, plus the index of the instruction after it.
const CODE_BASE: u64 = 1 << 32;

/// A core with its memory, which is set up for one call and counts what that does.
pub(super) struct SimulatedCore<'a> {
    program: &'a Assembly,
    pub registers: ScalarRegisters,
    pub memory: Memory<'a>,
    vector: VectorUnit,
    engine: Option<MseEngine>,
    /// Snitch's FPU, once the code has used it.
    snitch: Option<Box<SnitchFpu>>,
    /// SCG's unit, once the code has used it.
    scg: Option<ScgUnit>,
    /// The machine instructions that have run.
    executed: ByKind,
}

impl<'a> SimulatedCore<'a> {
    /// `tile` is the side of MSE's registers, if the core has them.
    pub fn new(program: &'a Assembly, vlen: usize, tile: Option<usize>) -> Self {
        let registers = ScalarRegisters::on_entry(MemoryRegion::Stack.base() + STACK_BYTES as u64);
        let mut memory = Memory::default();
        memory.map(MemoryRegion::Blobs, &program.data[..]);
        memory.map(MemoryRegion::Stack, vec![POISON; STACK_BYTES]);
        let vector = VectorUnit::new(vlen, program.profile.widest_element());
        let engine = tile.map(MseEngine::new);
        Self { program, registers, memory, vector, engine, snitch: None, scg: None, executed: ByKind::default() }
    }

    /// Runs a function until it returns, or has run `budget` instructions.
    pub fn call(&mut self, symbol: &str, arguments: &[u64], budget: u64) -> Result<()> {
        self.pass_arguments(arguments);
        let program = self.program;
        let on_entry = self.registers.clone();
        let mut next = program.entry(symbol)?;
        let mut line = 0;
        for _ in 0..budget {
            let Some(instruction) = program.code.get(next) else {
                bail!("{}: it runs off the end of the code", program.file)
            };
            next += 1;
            line = instruction.line;
            self.executed[instruction.kind as usize] += u64::from(instruction.expansion);
            if matches!(instruction.op, ParsedOp::Return) && !self.is_in_nested_call() {
                return self.registers.require_preserved(&on_entry).at(format_args!("{}:{line}", program.file));
            }
            if let Err(trap) = self.execute(&instruction.op, &mut next) {
                return Err(trap.at(format_args!("{}:{line}", program.file)));
            }
        }
        bail!("{}:{line}: it is still running after {budget} instructions, far more than it needs", program.file)
    }

    /// Whether ra holds what a `call` left there, so that a `ret` goes back into the program.
    #[inline(always)]
    fn is_in_nested_call(&self) -> bool {
        (CODE_BASE..2 * CODE_BASE).contains(&self.registers.get(RA))
    }

    /// The first arguments go in registers, and the others on the stack.
    fn pass_arguments(&mut self, arguments: &[u64]) {
        let (first, others) = arguments.split_at(arguments.len().min(ARGUMENT_REGISTERS));
        for (register, &value) in (FIRST_ARGUMENT..).zip(first) {
            self.registers.set(register, value);
        }
        if !others.is_empty() {
            let mut stack = vec![POISON; STACK_BYTES];
            stack.extend(bytemuck::cast_slice(others));
            self.memory.map(MemoryRegion::Stack, stack);
        }
    }

    /// Runs one instruction. `next` is the index of the one after it, which a jump changes.
    #[inline(always)]
    fn execute(&mut self, op: &ParsedOp, next: &mut usize) -> Result<()> {
        let Self { registers, memory, .. } = self;
        match *op {
            ParsedOp::Integer { op, rd, rs1, rs2 } => {
                registers.set(rd, op.apply(registers.get(rs1), registers.get(rs2)));
            }
            ParsedOp::Word { op, rd, rs1, rs2 } => {
                let word = op.apply_narrow(4, registers.get(rs1), registers.get(rs2));
                registers.set(rd, extend(word, 4, Extension::Sign));
            }
            ParsedOp::Immediate { op, rd, rs1, value } => {
                registers.set(rd, op.apply(registers.get(rs1), i64::from(value) as u64));
            }
            ParsedOp::Constant { rd, value } => registers.set(rd, value),
            ParsedOp::Load { rd, address, width, extension } => {
                let value = memory.load_number(registers.address(address), width)?;
                registers.set(rd, extend(value, width, extension));
            }
            ParsedOp::Store { rs, address, width } => {
                memory.store(registers.address(address), &registers.get(rs).to_le_bytes()[..width.into()])?;
            }
            ParsedOp::Branch { condition, rs1, rs2, target } => {
                if condition.holds(registers.get(rs1), registers.get(rs2)) {
                    *next = target as usize;
                }
            }
            ParsedOp::Call { target } => {
                registers.set(RA, CODE_BASE + *next as u64);
                *next = target as usize;
            }
            ParsedOp::Return => *next = (registers.get(RA) - CODE_BASE) as usize,
            ParsedOp::WrongCore => bail!("it needs a core of another VLEN"),
            ParsedOp::Jump { target, clobbers } => {
                registers.set(clobbers, JUNK);
                *next = target as usize;
            }
            ParsedOp::FloatLoad { fd, address, width } => {
                let bits = memory.load_number(registers.address(address), width)?;
                registers.set_narrow_float(fd, bits, width);
            }
            ParsedOp::FloatStore { fs, address } => {
                memory.store(registers.address(address), &(registers.float_bits(fs) as u32).to_le_bytes())?;
            }
            ParsedOp::FloatFromHalf { fd, fs } => registers.set_single(fd, result_bits(registers.half(fs).to_f32())),
            ParsedOp::FloatFromBits { fd, rs } => registers.set_single(fd, registers.get(rs) as u32),
            ParsedOp::FloatToBits { rd, fs } => registers.set(rd, extend(registers.float_bits(fs), 4, Extension::Sign)),
            ParsedOp::FloatFromInteger { fd, rs, integer_width } => {
                let integer = extend(registers.get(rs), integer_width, Extension::Sign) as i64;
                registers.set_single(fd, (integer as f32).to_bits());
            }
            ParsedOp::FloatToInteger { rd, fs, integer_width } => {
                registers.set(rd, to_integer(registers.single(fs), integer_width));
            }
            ParsedOp::Float { op, fd, fs1, fs2 } => {
                registers.set_single(fd, op.apply(registers.single(fs1), registers.single(fs2)));
            }
            ParsedOp::FloatCompare { comparison, rd, fs1, fs2 } => {
                let left = f32::from_bits(registers.single(fs1));
                let right = f32::from_bits(registers.single(fs2));
                registers.set(rd, comparison.holds(left, right).into());
            }
            ParsedOp::FloatMac { fd, fs1, fs2, fs3 } => {
                registers.set_single(fd, fused(registers.single(fs3), registers.single(fs1), registers.single(fs2)));
            }
            ParsedOp::Vector(ref op) => self.vector.execute(op, registers, memory)?,
            ParsedOp::Mse(op) => {
                let Some(engine) = &mut self.engine else {
                    bail!("found an MSE instruction, but the target has no matrix engine")
                };
                // Time is modelled only in the calls whose caches are.
                if memory.cache.is_some() {
                    engine.advance_clock(self.executed.iter().sum(), memory);
                }
                engine.execute(op, registers, memory)?;
            }
            ParsedOp::Snitch(op) => {
                self.snitch.get_or_insert_default().execute(op, self.executed.iter().sum(), registers, memory)?;
            }
            ParsedOp::Scg(op) => self.scg.get_or_insert_default().execute(op, registers, memory)?,
        }
        Ok(())
    }

    /// What the core has done so far.
    pub fn counts(&self) -> Counts {
        let instructions = InstructionCounts::new(&self.executed);
        let (modelled_cycles, stats) = self.modelled_time(&instructions).unzip();
        let matrix_lanes = self.engine.as_ref().map_or(0, |engine| engine.mac_lanes);
        Counts {
            instructions,
            modelled_cycles,
            stats: stats.unwrap_or_default(),
            mac_lanes: self.vector.mac_lanes + matrix_lanes,
            bytes_loaded: RegionBytes::new(&self.memory.loaded),
            bytes_stored: RegionBytes::new(&self.memory.stored),
            cache: self.memory.cache.as_ref().map(|cache| cache.counts.clone()).unwrap_or_default(),
        }
    }

    /// The cycles by the model of the custom unit that the code used, if any, and that model's other figures.
    fn modelled_time(&self, instructions: &InstructionCounts) -> Option<(u64, Fields)> {
        let InstructionCounts { total, custom, mmacf, .. } = *instructions;
        if let Some(MseEngine { timing: Some(timing), .. }) = &self.engine {
            let cycles = timing.cycles(total);
            Some((cycles, fields! { "share_of_peak": mmacf as f64 / cycles as f64 }))
        } else if let Some(fpu) = &self.snitch {
            let cycles = fpu.cycles(total);
            let busy_share = fpu.operations as f64 / cycles as f64;
            Some((cycles, fields! { "fpu_use": busy_share, "moved_bytes": fpu.moved_bytes }))
        } else if let Some(unit) = &self.scg {
            let per_term = custom as f64 / unit.terms.max(1) as f64;
            Some((scg::cycles(total, custom), fields! { "terms": unit.terms, "custom_per_term": per_term }))
        } else {
            None
        }
    }
}
