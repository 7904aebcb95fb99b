//! A nest as vector loops.
//!
//! The nest is written several times: at each LMUL that has the registers for it, and with its loads moved ahead by
//! several distances. A [`Clock`] times each version as it is written, and the fastest is kept.
//!
//! This file walks the loops and the statements. [`registers`] places the values, [`memory`] loads and stores them, and
//! [`arithmetic`] computes them with the instructions that [`selection`] names.

mod arithmetic;
mod memory;
mod registers;
mod selection;

use std::ops::Range;

use super::clock::Clock;
use super::{LEAST_VLEN, TimedCode};
use crate::emit::model::{NestFrame, SPARE};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{X, ZERO};
use crate::emit::riscv::{Core, Inst, MISPREDICTION, VectorType};
use crate::error::{Error, Result};
use crate::lower::loops::{Nest, NestValue, Operation, ValueKind};
use registers::{Held, NestRegisters};

/// The numbers of statements that loads are moved ahead of, one for each version of a nest.
const LOAD_LEADS: [usize; 4] = [0, 2, 5, 12];
/// Besides moving its cursors, a loop is taken to end each iteration with this many scalar instructions.
const LOOP_SCALARS: usize = 4;

/// The failure of a version of a nest that needs more vector registers than there are.
struct OutOfRegisters;

/// Writes one version of a nest, and times it.
struct NestWriter<'a> {
    nest: &'a Nest,
    core: &'a Core,
    frame: NestFrame<'a>,
    registers: NestRegisters,
    /// The statements in the order of the code.
    order: Vec<NestValue>,
    /// For each value, the last statement in that order that needs it.
    last_uses: Vec<Option<NestValue>>,
    /// The vector type of floats and `Int`s.
    base_type: VectorType,
    /// The vector type that is set where the next instruction goes.
    current_type: VectorType,
    /// The register with the vector length, if the lanes are too many for one vector and so take a loop.
    length: Option<X>,
    /// Whether the vector length is 1, so that the strides between lanes do not matter.
    has_one_lane: bool,
    /// Whether instructions must leave the lanes past the vector length alone.
    keeps_tail: bool,
    /// Times the instructions since a loop last started or ended.
    clock: Clock<'a>,
    /// How often those instructions run.
    frequency: f64,
    /// The cycles of all the code before them.
    cycles: f64,
}

/// Writes every version of a nest, and keeps the fastest.
pub(super) fn fastest(nest: &Nest, core: &Core) -> Result<TimedCode> {
    let mut orders: Vec<Vec<NestValue>> = LOAD_LEADS.iter().map(|&lead| with_early_loads(nest, lead)).collect();
    orders.dedup();
    let widest_bits = if nest.has_longs() { 64 } else { nest.int_bits() };
    let mut versions = Vec::new();
    for lmul in [8, 4, 2, 1] {
        // The widest values fill a group, and the others have as many lanes.
        let base_type = VectorType::new(widest_bits, lmul).with_bits(nest.int_bits());
        for order in &orders {
            if let Ok(version) = NestWriter::new(nest, core, base_type, lmul, order.clone()).write() {
                versions.push(version);
            }
        }
    }
    let fastest = versions.into_iter().min_by(|a, b| a.cycles.total_cmp(&b.cycles));
    fastest.ok_or_else(|| Error::internal("a loop needs more than 32 vector registers"))
}

/// The statements, with each plain load up to `lead` places earlier. It passes no other access and leaves no loop.
fn with_early_loads(nest: &Nest, lead: usize) -> Vec<NestValue> {
    let mut order = Vec::new();
    for part in [nest.head(), nest.body.clone(), nest.tail()] {
        let mut earliest = order.len();
        for value in part {
            match nest.statements[value].operation {
                Operation::Load(place) if place.shift.is_none() => {
                    earliest = earliest.max(order.len().saturating_sub(lead));
                    order.insert(earliest, value);
                    earliest += 1;
                }
                Operation::Store(..) | Operation::Finish(..) => {
                    order.push(value);
                    earliest = order.len();
                }
                _ => order.push(value),
            }
        }
    }
    order
}

impl<'a> NestWriter<'a> {
    fn new(nest: &'a Nest, core: &'a Core, base_type: VectorType, lmul: usize, order: Vec<NestValue>) -> Self {
        let mut frame = NestFrame::new(nest);
        let lanes = nest.loops[nest.lanes];
        let length = if lanes <= base_type.lanes(LEAST_VLEN) {
            frame.drop_loop(nest.lanes);
            None
        } else {
            frame.take()
        };
        Self {
            nest,
            core,
            frame,
            registers: NestRegisters::new(nest, lmul),
            last_uses: nest.last_uses(&order),
            order,
            base_type,
            current_type: base_type,
            length,
            has_one_lane: lanes == 1,
            keeps_tail: false,
            clock: Clock::new(core),
            frequency: 1.0,
            cycles: 0.0,
        }
    }

    fn write(mut self) -> Result<TimedCode, OutOfRegisters> {
        let nest = self.nest;
        let kept_loops = 0..nest.first_reduced;
        let reduced_loops = nest.first_reduced..nest.loops.len();
        if self.length.is_none() && !nest.reduces_lanes() {
            self.set_full_length();
        }
        for level in kept_loops.clone() {
            self.open_loop(level);
        }
        if nest.reduces_lanes() {
            self.set_full_length();
        }
        self.statements(nest.head())?;

        // The last vector may be short, and must leave the other lanes' parts of a total alone.
        self.keeps_tail = nest.reduces_lanes() && self.length.is_some();
        for level in reduced_loops.clone() {
            self.open_loop(level);
        }
        self.statements(nest.body.clone())?;
        for level in reduced_loops.rev() {
            self.close_loop(level);
        }
        if self.keeps_tail {
            self.keeps_tail = false;
            self.set_full_length();
        }

        self.statements(nest.tail())?;
        for level in kept_loops.rev() {
            self.close_loop(level);
        }
        self.count_cycles();
        let cycles = self.cycles + self.frame.prologue.len() as f64 + MISPREDICTION;
        Ok(TimedCode { code: self.frame.finish(&[]), cycles })
    }

    /// Writes the statements at these positions of the order, and frees each value after its last use.
    fn statements(&mut self, positions: Range<usize>) -> Result<(), OutOfRegisters> {
        for position in positions {
            let value = self.order[position];
            let operation = self.nest.statements[value].operation;
            // Once the lanes of the totals are combined, only the first lane has a meaning.
            let follows_totals = self.nest.reduces_lanes() && position >= self.nest.body.end;
            if follows_totals && !self.has_one_lane && !matches!(operation, Operation::Finish(..)) {
                self.has_one_lane = true;
                self.push(Vsetivli(1, self.current_type));
            }
            if let Some(held) = self.statement(value)? {
                self.registers.hold(value, held);
            }
            for operand in operation.operands() {
                if self.last_uses[operand] == Some(value) {
                    self.registers.release(operand);
                }
            }
            self.registers.release_scratch();
        }
        Ok(())
    }

    /// Writes one statement, and says where its result is, if it has one.
    fn statement(&mut self, value: NestValue) -> Result<Option<Held>, OutOfRegisters> {
        let mut result = None;
        match self.nest.statements[value].operation {
            Operation::Constant(bits) => result = Some(Held::Constant(bits)),
            Operation::Load(place) => result = Some(self.load(value, place)?),
            Operation::Map(op, a) => result = Some(self.unary(value, op, a)?),
            Operation::Combine(op, a, b) => result = Some(self.binary(value, op, a, b)?),
            Operation::MultiplyAdd { operands, must_fuse } => {
                result = Some(self.multiply_add(value, operands, must_fuse)?);
            }
            Operation::Select(mask, a, b) => result = Some(self.select(value, mask, a, b)?),
            Operation::Start(first) => result = Some(Held::Vector(self.writable_copy(value, first)?)),
            Operation::Finish(op, total) => result = Some(self.finish_total(value, op, total)?),
            Operation::Store(place, stored) => self.store(place, stored)?,
            Operation::Accumulate(op, total, term) => self.accumulate(op, total, term)?,
            Operation::AccumulateProduct(total, a, b) => self.accumulate_product(total, a, b)?,
            // A sum of squares can overflow, but only a NaN makes it a NaN.
            Operation::AccumulateNan(total, x) => self.accumulate_product(total, x, x)?,
            Operation::FailIf(mask, failure) => self.fail_if(mask, failure),
        }
        Ok(result)
    }

    /// Adds an instruction to the code, and times it.
    fn push(&mut self, inst: Inst) {
        self.clock.issue(&inst, self.current_type.registers());
        self.frame.code.push(inst);
    }

    /// The width of the elements that hold values of a kind.
    fn bits(&self, kind: ValueKind) -> usize {
        if kind == ValueKind::Long { kind.bits() } else { self.base_type.bits }
    }

    /// The vector type for elements of this width, with as many lanes as any other in the nest.
    fn type_with_bits(&self, bits: usize) -> VectorType {
        let vector_type = self.base_type.with_bits(bits);
        if self.keeps_tail { vector_type.keeping_tail() } else { vector_type }
    }

    /// Changes the width of the elements if need be, and keeps their number.
    fn use_bits(&mut self, bits: usize) {
        let wanted = self.type_with_bits(bits);
        if self.current_type != wanted {
            self.current_type = wanted;
            self.push(Vsetvli(ZERO, ZERO, wanted));
        }
    }

    /// How many iterations the loop over the lanes would have, if each took one lane.
    fn lane_count(&self) -> i64 {
        self.nest.loops[self.nest.lanes] as i64
    }

    /// Sets the length of the lanes' first vector, which no later one exceeds.
    fn set_full_length(&mut self) {
        let lanes = self.frame.constant(self.lane_count(), SPARE[0]);
        self.current_type = self.base_type;
        self.push(Vsetvli(ZERO, lanes, self.base_type));
    }

    /// How many iterations a loop has in the code, on the core that it is tuned for.
    fn iterations(&self, level: usize) -> f64 {
        let step = if level == self.nest.lanes { self.base_type.lanes(self.core.vlen) } else { 1 };
        self.nest.loops[level].div_ceil(step) as f64
    }

    /// Adds the time on the clock to the total, as often as its instructions run, and restarts the clock.
    fn count_cycles(&mut self) {
        self.clock.drain();
        self.cycles += self.frequency * self.clock.now;
        self.clock = Clock::new(self.core);
    }

    /// Whether this loop runs under a vector length that is set outside it. It then starts and ends with the base type.
    fn inherits_type(&self, level: usize) -> bool {
        let is_set_outside = if self.nest.reduces_lanes() {
            level >= self.nest.first_reduced
        } else {
            self.length.is_none() || level > self.nest.lanes
        };
        is_set_outside && !self.keeps_tail && self.frame.counter(level).is_some()
    }

    /// The register with the vector length, if this loop steps by that and not by 1.
    fn step_register(&self, level: usize) -> Option<X> {
        if level == self.nest.lanes { self.length } else { None }
    }

    fn open_loop(&mut self, level: usize) {
        if self.inherits_type(level) {
            self.use_bits(self.base_type.bits);
        }
        self.count_cycles();
        self.frequency *= self.iterations(level);
        self.frame.open(level);
        if let Some(length) = self.step_register(level)
            && let Some(lanes_left) = self.frame.counter(level)
        {
            self.current_type = self.type_with_bits(self.base_type.bits);
            self.push(Vsetvli(length, lanes_left, self.current_type));
        }
    }

    fn close_loop(&mut self, level: usize) {
        if self.inherits_type(level) {
            self.use_bits(self.base_type.bits);
        }
        self.frame.close(level, self.step_register(level));
        if self.frame.counter(level).is_some() {
            self.clock.issue_scalars(self.nest.cursors.len() + LOOP_SCALARS);
        }
        self.count_cycles();
        self.frequency /= self.iterations(level);
        // The branch is mispredicted each time that the loop ends.
        if self.iterations(level) > 1.0 {
            self.cycles += self.frequency * MISPREDICTION;
        }
    }
}
