//! A nest as vector loops. It is written at each LMUL that has the registers for it, and the fastest is kept.

mod arithmetic;
mod memory;
mod registers;

use super::LEAST_VLEN;
use super::clock::Clock;
use crate::emit::model::{Frame, SPARE};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{X, ZERO};
use crate::emit::riscv::{Core, Function, Inst, MISPREDICTION, VectorType};
use crate::error::{Error, Result};
use crate::lower::loops::{Nest, Operation, Value, ValueKind};
use registers::{Held, Registers};

/// How many statements a load may be moved ahead of.
const LEADS: [usize; 4] = [0, 2, 5, 12];

/// A way to write a nest that needs more registers than there are.
struct Crowded;

struct Writer<'a> {
    nest: &'a Nest,
    core: &'a Core,
    frame: Frame<'a>,
    registers: Registers,
    /// The statements in the order of the code, and for each value the last that needs it.
    order: Vec<Value>,
    last_uses: Vec<Option<Value>>,
    /// The type of floats and `Int`s.
    base: VectorType,
    current: VectorType,
    /// The vector length, if the lanes take a loop.
    lanes: Option<X>,
    /// The vector length is 1, so strides do not matter.
    is_single: bool,
    keeps_tail: bool,
    clock: Clock<'a>,
    /// How often the code that is being written runs, and the cycles of all that came before.
    frequency: f64,
    cycles: f64,
}

/// Its code, and its modelled cycles.
pub(super) fn fastest(nest: &Nest, core: &Core) -> Result<(Function, f64)> {
    let mut orders: Vec<Vec<Value>> = LEADS.iter().map(|&lead| with_early_loads(nest, lead)).collect();
    orders.dedup();
    let mut ways = Vec::new();
    for lmul in [8, 4, 2, 1] {
        let base =
            VectorType::new(if nest.has_longs() { 64 } else { nest.int_bits() }, lmul).with_bits(nest.int_bits());
        ways.extend(orders.iter().filter_map(|order| Writer::new(nest, core, base, lmul, order.clone()).write().ok()));
    }
    let fastest = ways.into_iter().min_by(|a, b| a.1.total_cmp(&b.1));
    fastest.ok_or_else(|| Error::input("internal error: a loop needs more than 32 vector registers"))
}

/// The statements with each plain load moved ahead, but past no other access and out of no loop.
fn with_early_loads(nest: &Nest, lead: usize) -> Vec<Value> {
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
                operation => {
                    order.push(value);
                    if matches!(operation, Operation::Store(..) | Operation::Finish(..)) {
                        earliest = order.len();
                    }
                }
            }
        }
    }
    order
}

impl<'a> Writer<'a> {
    fn new(nest: &'a Nest, core: &'a Core, base: VectorType, group: usize, order: Vec<Value>) -> Self {
        let mut frame = Frame::new(nest);
        let turns = nest.loops[nest.lanes];
        let mut lanes = None;
        if turns <= base.lanes(LEAST_VLEN) {
            frame.drop_loop(nest.lanes);
        } else {
            lanes = frame.take();
        }
        Self {
            nest,
            core,
            frame,
            registers: Registers::new(nest, group),
            last_uses: nest.last_uses(&order),
            order,
            base,
            current: base,
            lanes,
            is_single: turns == 1,
            keeps_tail: false,
            clock: Clock::new(core),
            frequency: 1.0,
            cycles: 0.0,
        }
    }

    fn write(mut self) -> Result<(Function, f64), Crowded> {
        let nest = self.nest;
        if self.lanes.is_none() && !nest.reduces_lanes() {
            self.set_full_length();
        }
        for level in 0..nest.first_reduced {
            self.open(level);
        }
        if nest.reduces_lanes() {
            self.set_full_length();
        }
        self.statements(nest.head())?;
        // The last vector may be short, and must leave the other lanes' parts of a total alone.
        self.keeps_tail = nest.reduces_lanes() && self.lanes.is_some();
        for level in nest.first_reduced..nest.loops.len() {
            self.open(level);
        }
        self.statements(nest.body.clone())?;
        for level in (nest.first_reduced..nest.loops.len()).rev() {
            self.close(level);
        }
        if std::mem::take(&mut self.keeps_tail) {
            self.set_full_length();
        }
        self.statements(nest.tail())?;
        for level in (0..nest.first_reduced).rev() {
            self.close(level);
        }
        self.account();
        let cycles = self.cycles + self.frame.prologue.len() as f64 + MISPREDICTION;
        Ok((self.frame.finish(&[]), cycles))
    }

    fn statements(&mut self, places: std::ops::Range<usize>) -> Result<(), Crowded> {
        for place in places {
            let value = self.order[place];
            let operation = self.nest.statements[value].operation;
            let follows_totals = self.nest.reduces_lanes() && place >= self.nest.body.end;
            if follows_totals && !self.is_single && !matches!(operation, Operation::Finish(..)) {
                self.is_single = true;
                self.push(Vsetivli(1, self.current));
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

    fn statement(&mut self, value: Value) -> Result<Option<Held>, Crowded> {
        Ok(Some(match self.nest.statements[value].operation {
            Operation::Constant(bits) => Held::Constant(bits),
            Operation::Load(place) => self.load(value, place)?,
            Operation::Map(function, a) => self.map(value, function, a)?,
            Operation::Combine(pair, a, b) => self.combine(value, pair, a, b)?,
            Operation::MultiplyAdd { operands, must_fuse } => self.multiply_add(value, operands, must_fuse)?,
            Operation::Select(mask, a, b) => self.select(value, mask, a, b)?,
            Operation::Start(first) => Held::Vector(self.own_copy(value, first)?),
            Operation::Finish(pair, total) => self.finish_total(value, pair, total)?,
            Operation::Store(place, stored) => return self.store(place, stored).map(|()| None),
            Operation::Accumulate(pair, total, term) => return self.accumulate(pair, total, term).map(|()| None),
            Operation::AccumulateProduct(total, a, b) => return self.accumulate_product(total, a, b).map(|()| None),
            // A sum of squares can overflow, but only a NaN makes it a NaN.
            Operation::AccumulateNan(total, x) => return self.accumulate_product(total, x, x).map(|()| None),
            Operation::FailIf(mask, failure) => return self.fail_if(mask, failure).map(|()| None),
        }))
    }

    fn push(&mut self, inst: Inst) {
        self.clock.issue(&inst, self.current.registers());
        self.frame.code.push(inst);
    }

    fn bits(&self, kind: ValueKind) -> usize {
        if kind == ValueKind::Long { kind.bits() } else { self.base.bits }
    }

    fn wanted_type(&self, bits: usize) -> VectorType {
        let kind = self.base.with_bits(bits);
        if self.keeps_tail { kind.keeping_tail() } else { kind }
    }

    /// Changes the width of the elements, and keeps their number.
    fn use_bits(&mut self, bits: usize) {
        let wanted = self.wanted_type(bits);
        if std::mem::replace(&mut self.current, wanted) != wanted {
            self.push(Vsetvli(ZERO, ZERO, wanted));
        }
    }

    /// The length of the lanes' first vector, which no later one exceeds.
    fn set_full_length(&mut self) {
        let turns = self.nest.loops[self.nest.lanes];
        let held = self.frame.constant(turns as i64, SPARE[0]);
        self.current = self.base;
        self.push(Vsetvli(ZERO, held, self.base));
    }

    fn passes(&self, level: usize) -> f64 {
        let per_pass = if level == self.nest.lanes { self.base.lanes(self.core.vlen) } else { 1 };
        self.nest.loops[level].div_ceil(per_pass) as f64
    }

    fn account(&mut self) {
        self.clock.drain();
        self.cycles += self.frequency * self.clock.now;
        self.clock = Clock::new(self.core);
    }

    /// Whether this loop runs under a vector length that is set outside it. It then starts and ends with the base type.
    fn inherits_type(&self, level: usize) -> bool {
        let is_reduced = level >= self.nest.first_reduced;
        let is_set =
            if self.nest.reduces_lanes() { is_reduced } else { self.lanes.is_none() || level > self.nest.lanes };
        is_set && !self.keeps_tail && self.frame.counter(level).is_some()
    }

    fn open(&mut self, level: usize) {
        if self.inherits_type(level) {
            self.use_bits(self.base.bits);
        }
        self.account();
        self.frequency *= self.passes(level);
        self.frame.open(level);
        if let Some((lanes, left)) = self.lanes.zip(self.frame.counter(level)).filter(|_| level == self.nest.lanes) {
            self.current = self.wanted_type(self.base.bits);
            self.push(Vsetvli(lanes, left, self.current));
        }
    }

    fn close(&mut self, level: usize) {
        if self.inherits_type(level) {
            self.use_bits(self.base.bits);
        }
        self.frame.close(level, self.lanes.filter(|_| level == self.nest.lanes));
        if self.frame.counter(level).is_some() {
            self.clock.issue_scalars(self.nest.cursors.len() + 4);
        }
        self.account();
        self.frequency /= self.passes(level);
        if self.passes(level) > 1.0 {
            self.cycles += self.frequency * MISPREDICTION;
        }
    }
}
