//! Writes a nest as scalar RISC-V loops, since a core with MSE has no vector unit.
//!
//! Each value gets a *home* when it is computed, and gives that up after its last use. The home is a free register if
//! there is one, and else a slot on the stack. Values from the stack, and constants, pass through three spare
//! registers.

use std::ops::Range;

use crate::emit::model::{NestFrame, SPARE, scalar_load};
use crate::emit::riscv;
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, Register, SP, X, ZERO};
use crate::emit::riscv::{Address, Condition, Inst};
use crate::lower::loops::{BinaryOp, Nest, NestValue, Operation, Place, UnaryOp, ValueKind};

/// The float registers in which no value stays, as none does in [`SPARE`].
const SPARE_FLOATS: [F; 3] = [F(0), F(1), F(2)];
// The roles of the three spare registers of each kind.
/// Holds a mask, an address or a step on the way to a result.
const TEMPORARY: usize = 0;
/// Holds a result that lives on the stack, and before that an operand which the result may overwrite.
const RESULT: usize = 1;
/// Holds another operand.
const OPERAND: usize = 2;
/// The stack that one value takes.
const SLOT_BYTES: i64 = 8;
const STACK_ALIGNMENT: u64 = 16;

/// Where a value is kept.
#[derive(Clone, Copy)]
enum ValueHome {
    /// A constant has no place, and is made from these bits wherever it is used.
    Constant(i32),
    Integer(X),
    Float(F),
    Stack(Address),
}

/// A nest's routine under construction.
struct ScalarNestWriter<'a> {
    nest: &'a Nest,
    frame: NestFrame<'a>,
    /// For each statement, whether anything depends on it.
    is_needed: Vec<bool>,
    /// For each value, the statement after which its home is free, if there is one.
    last_uses: Vec<Option<NestValue>>,
    homes: Vec<Option<ValueHome>>,
    /// The homes that hold no value.
    free: Vec<ValueHome>,
    stack_bytes: i64,
}

/// The routine for a nest.
pub(super) fn generate(nest: &Nest) -> riscv::Function {
    let mut frame = NestFrame::new(nest);
    let mut free: Vec<ValueHome> = std::iter::from_fn(|| frame.take()).map(ValueHome::Integer).collect();
    free.extend((SPARE_FLOATS.len()..F::COUNT).map(|number| ValueHome::Float(F(number))));
    let is_needed = nest.needed();
    let order: Vec<NestValue> = (0..nest.statements.len()).filter(|&value| is_needed[value]).collect();
    let homes = vec![None; is_needed.len()];
    let mut writer =
        ScalarNestWriter { nest, frame, is_needed, last_uses: nest.last_uses(&order), homes, free, stack_bytes: 0 };

    let kept = 0..nest.first_reduced;
    let reduced = nest.first_reduced..nest.loops.len();
    for level in kept.clone() {
        writer.frame.open(level);
    }
    writer.statements(nest.head());
    for level in reduced.clone() {
        writer.frame.open(level);
    }
    writer.statements(nest.body.clone());
    for level in reduced.rev() {
        writer.frame.close(level, None);
    }
    writer.statements(nest.tail());
    for level in kept.rev() {
        writer.frame.close(level, None);
    }

    let ScalarNestWriter { mut frame, stack_bytes, .. } = writer;
    let bytes = (stack_bytes as u64).next_multiple_of(STACK_ALIGNMENT) as i64;
    if bytes == 0 {
        return frame.finish(&[]);
    }
    frame.prologue.push(Addi(SP, SP, -bytes));
    frame.finish(&[Addi(SP, SP, bytes)])
}

impl ScalarNestWriter<'_> {
    fn push(&mut self, inst: Inst) {
        self.frame.code.push(inst);
    }

    fn is_float(&self, value: NestValue) -> bool {
        self.nest.kind(value) == ValueKind::Float
    }

    /// The spare register with this role, of the kind that holds `value`.
    fn spare(&self, value: NestValue, number: usize) -> Register {
        if self.is_float(value) { SPARE_FLOATS[number].into() } else { SPARE[number].into() }
    }

    /// Takes a free register for a value, or else a free slot on the stack, or else a new slot.
    fn new_home(&mut self, value: NestValue) -> ValueHome {
        let is_float = self.is_float(value);
        let is_register =
            |home: &ValueHome| matches!((home, is_float), (ValueHome::Float(_), true) | (ValueHome::Integer(_), false));
        let slot = || self.free.iter().position(|home| matches!(home, ValueHome::Stack(_)));
        match self.free.iter().position(is_register).or_else(slot) {
            Some(index) => self.free.remove(index),
            None => {
                self.stack_bytes += SLOT_BYTES;
                ValueHome::Stack(Address(self.stack_bytes - SLOT_BYTES, SP))
            }
        }
    }

    /// The register that holds a value: its home, or else the spare register with this role, which it is loaded into.
    fn read(&mut self, value: NestValue, spare: usize) -> Register {
        match (self.homes[value].expect("a value has a home until its last use"), self.is_float(value)) {
            (ValueHome::Integer(register), _) => return register.into(),
            (ValueHome::Float(register), _) => return register.into(),
            (ValueHome::Constant(0), false) => return ZERO.into(),
            (ValueHome::Constant(number), false) => self.push(Li(SPARE[spare], number.into())),
            (ValueHome::Constant(bits), true) => {
                self.frame.code.extend([Li(SPARE[spare], bits.into()), FmvWX(SPARE_FLOATS[spare], SPARE[spare])]);
            }
            (ValueHome::Stack(slot), true) => self.push(Flw(SPARE_FLOATS[spare], slot)),
            (ValueHome::Stack(slot), false) => self.push(Restore(SPARE[spare], slot)),
        }
        self.spare(value, spare)
    }

    fn read_integer(&mut self, value: NestValue, spare: usize) -> X {
        self.read(value, spare).integer()
    }

    /// Gives a value a home unless it has one, and runs `compute`, which must leave the value in the register that it
    /// is given.
    fn write(&mut self, value: NestValue, compute: impl FnOnce(&mut Self, Register)) {
        let home = self.homes[value].unwrap_or_else(|| self.new_home(value));
        self.homes[value] = Some(home);
        match home {
            ValueHome::Integer(register) => compute(self, register.into()),
            ValueHome::Float(register) => compute(self, register.into()),
            ValueHome::Stack(slot) => {
                let spare = self.spare(value, RESULT);
                compute(self, spare);
                self.push(if self.is_float(value) { Fsw(spare.float(), slot) } else { Save(spare.integer(), slot) });
            }
            ValueHome::Constant(_) => unreachable!("nothing changes a constant"),
        }
    }

    /// Writes the statements that are needed, and frees the home of each operand after its last use.
    fn statements(&mut self, values: Range<NestValue>) {
        for value in values {
            if !self.is_needed[value] {
                continue;
            }
            self.statement(value);
            for operand in self.nest.statements[value].operation.operands() {
                if self.last_uses[operand] == Some(value)
                    && let Some(home) = self.homes[operand].take()
                    && !matches!(home, ValueHome::Constant(_))
                {
                    self.free.push(home);
                }
            }
        }
    }

    fn statement(&mut self, value: NestValue) {
        match self.nest.statements[value].operation {
            Operation::Constant(bits) => self.homes[value] = Some(ValueHome::Constant(bits)),
            Operation::Load(place) => self.write(value, |writer, to| writer.load(to, place)),
            Operation::Store(place, stored) => self.store(place, stored),
            Operation::Map(function, a) => self.write(value, |writer, to| writer.map(to, function, a, value)),
            Operation::Combine(operator, a, b) => self.combine(value, operator, a, b),
            Operation::Accumulate(operator, total, term) => self.combine(total, operator, total, term),
            Operation::MultiplyAdd { operands: [a, b, c], .. } => self.multiply_add(value, a, b, c),
            Operation::AccumulateProduct(total, a, b) => self.multiply_add(total, a, b, total),
            // A sum of squares can overflow, but only a NaN makes it a NaN.
            Operation::AccumulateNan(total, x) => self.multiply_add(total, x, x, total),
            Operation::Select(mask, a, b) => {
                let mask = self.read_integer(mask, TEMPORARY);
                let a = self.read(a, RESULT);
                let b = self.read(b, OPERAND);
                self.write(value, |writer, to| writer.choose(to, NotEqual, mask, a, b));
            }
            Operation::Start(a) | Operation::Finish(_, a) => {
                let from = self.read(a, RESULT);
                self.write(value, |writer, to| writer.copy(to, from));
            }
            Operation::FailIf(mask, failure) => {
                let mask = self.read_integer(mask, TEMPORARY);
                self.frame.fail_unless_zero(mask, failure);
            }
        }
    }

    fn copy(&mut self, to: Register, from: Register) {
        match to {
            _ if to == from => {}
            Register::Float(to) => self.push(FsgnjS(to, from.float(), from.float())),
            _ => self.push(Mv(to.integer(), from.integer())),
        }
    }

    /// Sets `to` to `a` if `register` compares with zero as the condition says, and else to `b`.
    fn choose(&mut self, to: Register, condition: Condition, register: X, a: Register, b: Register) {
        self.copy(to, a);
        let chosen = self.frame.code.fresh_label("chosen");
        self.push(Branch(condition, register, ZERO, chosen.clone()));
        self.copy(to, b);
        self.frame.code.label(chosen);
    }

    fn load(&mut self, to: Register, place: Place) {
        let element = self.nest.cursors[place.cursor].element;
        let address = match place.shift {
            None => self.frame.address(place),
            Some(shift) => {
                let elements = self.read_integer(shift, OPERAND);
                self.push(Slli(SPARE[OPERAND], elements, element.size().ilog2()));
                let pointer = self.frame.pointer(place);
                self.push(Add(SPARE[TEMPORARY], pointer, SPARE[OPERAND]));
                Address(0, SPARE[TEMPORARY])
            }
        };
        self.push(scalar_load(element, to, address));
    }

    fn store(&mut self, place: Place, value: NestValue) {
        let size = self.nest.cursors[place.cursor].element.size();
        let from = self.read(value, OPERAND);
        let address = self.frame.address(place);
        self.push(match from {
            Register::Float(from) => Fsw(from, address),
            _ => match size {
                1 => Sb(from.integer(), address),
                2 => Sh(from.integer(), address),
                4 => Sw(from.integer(), address),
                _ => Sd(from.integer(), address),
            },
        });
    }

    /// Computes `value`, which is a function of `a`, into `to`.
    fn map(&mut self, to: Register, function: UnaryOp, a: NestValue, value: NestValue) {
        let from = self.read(a, OPERAND);
        let result = match (function, self.nest.kind(a), self.nest.kind(value)) {
            (UnaryOp::Neg, ..) => FsgnjnS(to.float(), from.float(), from.float()),
            (UnaryOp::Abs, ..) => FsgnjxS(to.float(), from.float(), from.float()),
            (UnaryOp::Sqrt, ..) => FsqrtS(to.float(), from.float()),
            (UnaryOp::Reciprocal, ..) => {
                self.frame.code.extend([
                    Li(SPARE[TEMPORARY], 1f32.to_bits().into()),
                    FmvWX(SPARE_FLOATS[TEMPORARY], SPARE[TEMPORARY]),
                ]);
                FdivS(to.float(), SPARE_FLOATS[TEMPORARY], from.float())
            }
            (UnaryOp::Not, ..) => Xori(to.integer(), from.integer(), 1),
            (UnaryOp::Reinterpret, ValueKind::Float, _) => FmvXW(to.integer(), from.float()),
            (UnaryOp::Reinterpret, ..) => FmvWX(to.float(), from.integer()),
            (UnaryOp::Convert, ValueKind::Float, ValueKind::Long) => FcvtLS(to.integer(), from.float()),
            (UnaryOp::Convert, ValueKind::Float, _) => FcvtWS(to.integer(), from.float()),
            (UnaryOp::Convert, ValueKind::Long, ValueKind::Float) => FcvtSL(to.float(), from.integer()),
            (UnaryOp::Convert, _, ValueKind::Float) => FcvtSW(to.float(), from.integer()),
            // An `Int` is always held with its sign extended.
            (UnaryOp::Convert, ..) => Addw(to.integer(), from.integer(), ZERO),
        };
        self.push(result);
    }

    /// Sets `value` to `a * b + c`.
    fn multiply_add(&mut self, value: NestValue, a: NestValue, b: NestValue, c: NestValue) {
        let a = self.read(a, TEMPORARY);
        let b = self.read(b, OPERAND);
        let c = self.read(c, RESULT);
        let kind = self.nest.kind(value);
        self.write(value, |writer, to| match kind {
            ValueKind::Float => writer.push(FmaddS(to.float(), a.float(), b.float(), c.float())),
            _ => {
                writer.integers(SPARE[TEMPORARY], BinaryOp::Mul, kind, a.integer(), b.integer());
                writer.integers(to.integer(), BinaryOp::Add, kind, c.integer(), SPARE[TEMPORARY]);
            }
        });
    }

    fn combine(&mut self, value: NestValue, operator: BinaryOp, a: NestValue, b: NestValue) {
        let kind = self.nest.kind(a);
        let a = self.read(a, RESULT);
        let b = self.read(b, OPERAND);
        self.write(value, |writer, to| match kind {
            ValueKind::Float => writer.floats(to, operator, a.float(), b.float()),
            _ => writer.integers(to.integer(), operator, kind, a.integer(), b.integer()),
        });
    }

    /// Applies an operator to two floats. The result of a comparison is an integer.
    fn floats(&mut self, to: Register, operator: BinaryOp, a: F, b: F) {
        self.push(match operator {
            BinaryOp::Add => FaddS(to.float(), a, b),
            BinaryOp::Sub => FsubS(to.float(), a, b),
            BinaryOp::Mul => FmulS(to.float(), a, b),
            BinaryOp::Div => FdivS(to.float(), a, b),
            BinaryOp::Max => FmaxS(to.float(), a, b),
            BinaryOp::Min => FminS(to.float(), a, b),
            BinaryOp::CopySign => FsgnjS(to.float(), a, b),
            BinaryOp::Equal | BinaryOp::NotEqual => FeqS(to.integer(), a, b),
            BinaryOp::Less => FltS(to.integer(), a, b),
            BinaryOp::LessOrEqual => FleS(to.integer(), a, b),
            _ => unreachable!("it takes integers"),
        });
        if operator == BinaryOp::NotEqual {
            self.push(Xori(to.integer(), to.integer(), 1));
        }
    }

    /// Applies an operator to two integers of this `kind`.
    fn integers(&mut self, to: X, operator: BinaryOp, kind: ValueKind, a: X, b: X) {
        let is_long = kind == ValueKind::Long;
        let flag = SPARE[TEMPORARY];
        let code = match operator {
            BinaryOp::Add => vec![if is_long { Add(to, a, b) } else { Addw(to, a, b) }],
            BinaryOp::Sub => vec![if is_long { Sub(to, a, b) } else { Subw(to, a, b) }],
            BinaryOp::Mul => vec![if is_long { Mul(to, a, b) } else { Mulw(to, a, b) }],
            BinaryOp::ShiftLeft => vec![if is_long { Sll(to, a, b) } else { Sllw(to, a, b) }],
            BinaryOp::ShiftRight => vec![Sra(to, a, b)],
            BinaryOp::Div => vec![Div(to, a, b)],
            BinaryOp::DivUnsigned => vec![Divu(to, a, b)],
            BinaryOp::And => vec![And(to, a, b)],
            BinaryOp::Or => vec![Or(to, a, b)],
            BinaryOp::Xor => vec![Xor(to, a, b)],
            BinaryOp::Less => vec![Slt(to, a, b)],
            BinaryOp::LessOrEqual => vec![Slt(flag, b, a), Xori(to, flag, 1)],
            BinaryOp::Equal => vec![Xor(flag, a, b), Sltiu(to, flag, 1)],
            BinaryOp::NotEqual => vec![Xor(flag, a, b), Sltu(to, ZERO, flag)],
            BinaryOp::Max | BinaryOp::Min => {
                self.push(Slt(flag, a, b));
                let keeps_first = if operator == BinaryOp::Max { Equal } else { NotEqual };
                return self.choose(to.into(), keeps_first, flag, a.into(), b.into());
            }
            BinaryOp::CopySign => unreachable!("it takes floats"),
            BinaryOp::MulHigh => unreachable!("only targets with products of integers get fixed-point arithmetic"),
        };
        self.frame.code.extend(code);
    }
}
