//! A nest as scalar loops. Values that find no register go on the stack.

use std::ops::Range;

use crate::emit::model::{Frame, SPARE, scalar_load};
use crate::emit::riscv;
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, Register, SP, X, ZERO};
use crate::emit::riscv::{Address, Condition, Inst};
use crate::lower::loops::{BinaryOp, Nest, Operation, Place, UnaryOp, Value, ValueKind};

/// As [`SPARE`], for floats.
const SPARE_FLOATS: [F; 3] = [F(0), F(1), F(2)];
/// A result that lives on the stack is made in this one of the spare registers.
const RESULT: usize = 1;
const SLOT_BYTES: i64 = 8;
const STACK_ALIGNMENT: u64 = 16;

#[derive(Clone, Copy)]
enum Home {
    Constant(i32),
    Integer(X),
    Float(F),
    Stack(Address),
}

struct Writer<'a> {
    nest: &'a Nest,
    frame: Frame<'a>,
    is_needed: Vec<bool>,
    last_uses: Vec<Option<Value>>,
    homes: Vec<Option<Home>>,
    /// Those that hold no value.
    free: Vec<Home>,
    stack_bytes: i64,
}

pub(super) fn generate(nest: &Nest) -> riscv::Function {
    let mut frame = Frame::new(nest);
    let mut free: Vec<Home> = std::iter::from_fn(|| frame.take()).map(Home::Integer).collect();
    free.extend((SPARE_FLOATS.len()..F::COUNT).map(|number| Home::Float(F(number))));
    let is_needed = nest.needed();
    let order: Vec<Value> = (0..nest.statements.len()).filter(|&value| is_needed[value]).collect();
    let homes = vec![None; is_needed.len()];
    let mut writer = Writer { nest, frame, is_needed, last_uses: nest.last_uses(&order), homes, free, stack_bytes: 0 };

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

    let Writer { mut frame, stack_bytes, .. } = writer;
    let bytes = (stack_bytes as u64).next_multiple_of(STACK_ALIGNMENT) as i64;
    frame.prologue.extend((bytes > 0).then_some(Addi(SP, SP, -bytes)));
    frame.finish((bytes > 0).then_some(Addi(SP, SP, bytes)).as_slice())
}

impl Writer<'_> {
    fn push(&mut self, inst: Inst) {
        self.frame.code.push(inst);
    }

    fn is_float(&self, value: Value) -> bool {
        self.nest.kind(value) == ValueKind::Float
    }

    fn spare(&self, value: Value, number: usize) -> Register {
        if self.is_float(value) { SPARE_FLOATS[number].into() } else { SPARE[number].into() }
    }

    fn new_home(&mut self, value: Value) -> Home {
        let is_float = self.is_float(value);
        let is_register = |home: &Home| matches!((home, is_float), (Home::Float(_), true) | (Home::Integer(_), false));
        let slot = || self.free.iter().position(|home| matches!(home, Home::Stack(_)));
        match self.free.iter().position(is_register).or_else(slot) {
            Some(index) => self.free.remove(index),
            None => {
                self.stack_bytes += SLOT_BYTES;
                Home::Stack(Address(self.stack_bytes - SLOT_BYTES, SP))
            }
        }
    }

    /// The register that holds a value: its own, or else this one of the spare registers.
    fn read(&mut self, value: Value, spare: usize) -> Register {
        match (self.homes[value].expect("a value has a home until its last use"), self.is_float(value)) {
            (Home::Integer(register), _) => return register.into(),
            (Home::Float(register), _) => return register.into(),
            (Home::Constant(0), false) => return ZERO.into(),
            (Home::Constant(number), false) => self.push(Li(SPARE[spare], number.into())),
            (Home::Constant(bits), true) => {
                self.frame.code.extend([Li(SPARE[spare], bits.into()), FmvWX(SPARE_FLOATS[spare], SPARE[spare])]);
            }
            (Home::Stack(slot), true) => self.push(Flw(SPARE_FLOATS[spare], slot)),
            (Home::Stack(slot), false) => self.push(Restore(SPARE[spare], slot)),
        }
        self.spare(value, spare)
    }

    fn read_integer(&mut self, value: Value, spare: usize) -> X {
        self.read(value, spare).integer()
    }

    /// `compute` is to leave the value in the register that it is given.
    fn write(&mut self, value: Value, compute: impl FnOnce(&mut Self, Register)) {
        let home = self.homes[value].unwrap_or_else(|| self.new_home(value));
        self.homes[value] = Some(home);
        match home {
            Home::Integer(register) => compute(self, register.into()),
            Home::Float(register) => compute(self, register.into()),
            Home::Stack(slot) => {
                let spare = self.spare(value, RESULT);
                compute(self, spare);
                self.push(if self.is_float(value) { Fsw(spare.float(), slot) } else { Save(spare.integer(), slot) });
            }
            Home::Constant(_) => unreachable!("nothing changes a constant"),
        }
    }

    fn statements(&mut self, values: Range<Value>) {
        for value in values {
            if !self.is_needed[value] {
                continue;
            }
            self.statement(value);
            for operand in self.nest.statements[value].operation.operands() {
                if self.last_uses[operand] == Some(value) {
                    self.free.extend(self.homes[operand].take().filter(|home| !matches!(home, Home::Constant(_))));
                }
            }
        }
    }

    fn statement(&mut self, value: Value) {
        match self.nest.statements[value].operation {
            Operation::Constant(bits) => self.homes[value] = Some(Home::Constant(bits)),
            Operation::Load(place) => self.write(value, |writer, to| writer.load(to, place)),
            Operation::Store(place, stored) => self.store(place, stored),
            Operation::Map(function, a) => self.write(value, |writer, to| writer.map(to, function, a, value)),
            Operation::Combine(pair, a, b) => self.combine(value, pair, a, b),
            Operation::Accumulate(pair, total, term) => self.combine(total, pair, total, term),
            Operation::MultiplyAdd { operands: [a, b, c], .. } => self.multiply_add(value, [a, b, c]),
            Operation::AccumulateProduct(total, a, b) => self.multiply_add(total, [a, b, total]),
            // A sum of squares can overflow, but only a NaN makes it a NaN.
            Operation::AccumulateNan(total, x) => self.multiply_add(total, [x, x, total]),
            Operation::Select(mask, a, b) => {
                let mask = self.read_integer(mask, 0);
                let a = self.read(a, RESULT);
                let b = self.read(b, 2);
                self.write(value, |writer, to| writer.choose(to, (NotEqual, mask), a, b));
            }
            Operation::Start(a) | Operation::Finish(_, a) => {
                let from = self.read(a, RESULT);
                self.write(value, |writer, to| writer.copy(to, from));
            }
            Operation::FailIf(mask, failure) => {
                let mask = self.read_integer(mask, 0);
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

    /// `a` if the register compares so with zero, and else `b`.
    fn choose(&mut self, to: Register, (condition, register): (Condition, X), a: Register, b: Register) {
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
                let elements = self.read_integer(shift, 2);
                self.push(Slli(SPARE[2], elements, element.size().ilog2()));
                let pointer = self.frame.pointer(place);
                self.push(Add(SPARE[0], pointer, SPARE[2]));
                Address(0, SPARE[0])
            }
        };
        self.push(scalar_load(element, to, address));
    }

    fn store(&mut self, place: Place, value: Value) {
        let size = self.nest.cursors[place.cursor].element.size();
        let from = self.read(value, 2);
        let address = self.frame.address(place);
        self.push(match from {
            Register::Float(from) => Fsw(from, address),
            _ => [Sb, Sh, Sw, Sd][size.ilog2() as usize](from.integer(), address),
        });
    }

    fn map(&mut self, to: Register, function: UnaryOp, a: Value, value: Value) {
        let from = self.read(a, 2);
        let result = match (function, self.nest.kind(a), self.nest.kind(value)) {
            (UnaryOp::Neg, ..) => FsgnjnS(to.float(), from.float(), from.float()),
            (UnaryOp::Abs, ..) => FsgnjxS(to.float(), from.float(), from.float()),
            (UnaryOp::Sqrt, ..) => FsqrtS(to.float(), from.float()),
            (UnaryOp::Reciprocal, ..) => {
                self.frame.code.extend([Li(SPARE[0], 1f32.to_bits().into()), FmvWX(SPARE_FLOATS[0], SPARE[0])]);
                FdivS(to.float(), SPARE_FLOATS[0], from.float())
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

    fn multiply_add(&mut self, value: Value, [a, b, c]: [Value; 3]) {
        let a = self.read(a, 0);
        let b = self.read(b, 2);
        let c = self.read(c, RESULT);
        let kind = self.nest.kind(value);
        self.write(value, |writer, to| match kind {
            ValueKind::Float => writer.push(FmaddS(to.float(), a.float(), b.float(), c.float())),
            _ => {
                writer.integers(SPARE[0], BinaryOp::Mul, kind, a.integer(), b.integer());
                writer.integers(to.integer(), BinaryOp::Add, kind, c.integer(), SPARE[0]);
            }
        });
    }

    fn combine(&mut self, value: Value, pair: BinaryOp, a: Value, b: Value) {
        let kind = self.nest.kind(a);
        let a = self.read(a, RESULT);
        let b = self.read(b, 2);
        self.write(value, |writer, to| match kind {
            ValueKind::Float => writer.floats(to, pair, a.float(), b.float()),
            _ => writer.integers(to.integer(), pair, kind, a.integer(), b.integer()),
        });
    }

    fn floats(&mut self, to: Register, pair: BinaryOp, a: F, b: F) {
        self.push(match pair {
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
        if pair == BinaryOp::NotEqual {
            self.push(Xori(to.integer(), to.integer(), 1));
        }
    }

    fn integers(&mut self, to: X, pair: BinaryOp, kind: ValueKind, a: X, b: X) {
        let is_long = kind == ValueKind::Long;
        let flag = SPARE[0];
        let code = match pair {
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
                let keeps_first = if pair == BinaryOp::Max { Equal } else { NotEqual };
                return self.choose(to.into(), (keeps_first, flag), a.into(), b.into());
            }
            BinaryOp::CopySign => unreachable!("it takes floats"),
        };
        self.frame.code.extend(code);
    }
}
