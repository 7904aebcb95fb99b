//! The routines of a model in RISC-V assembly, and the instructions that reach them and the model's constants.

use std::collections::HashMap;

use crate::emit::riscv::registers::{T, X};
use crate::emit::riscv::{Function, Inst, JUMP_REACH, Label};

/// A model's routines. They save no register, and those with equal code are one.
#[derive(Default)]
pub(in crate::emit) struct Routines {
    /// Each routine's number, by its text.
    numbers: HashMap<String, usize>,
    text: String,
    /// The offset at which each routine starts, if every instruction takes the most bytes that it can.
    starts: Vec<usize>,
    /// The offset at which the last routine ends, counted in the same way.
    end: usize,
    /// The VLEN that the routines need, if they do not work at every VLEN.
    pub only_vlen: Option<usize>,
}

impl Routines {
    /// Adds a routine unless an equal one exists, and gives its number.
    ///
    /// The routine must end with a `ret`. Its labels need only differ from each other.
    pub fn add(&mut self, routine: &Function) -> usize {
        let number = self.starts.len();
        *self.numbers.entry(routine.as_routine("")).or_insert_with(|| {
            self.text += &format!("\n    .p2align 2\n{}:\n", Self::label(number));
            self.text += &routine.as_routine(&format!("r{number}_"));
            self.starts.push(self.end);
            self.end += routine.body_bytes();
            number
        })
    }

    pub fn label(number: usize) -> Label {
        Label(format!("routine{number}"))
    }

    /// Whether one instruction in the next routine, which must be short, reaches this one.
    fn is_near(&self, number: usize) -> bool {
        self.end - self.starts[number] < JUMP_REACH / 2
    }

    /// An instruction for the next routine, which calls the one with this number.
    pub fn call(&self, number: usize) -> Inst {
        if self.is_near(number) { Inst::Jal(Self::label(number)) } else { Inst::Call(Self::label(number)) }
    }

    /// An instruction for the next routine, which jumps to the one with this number. It may overwrite `t1`.
    pub fn jump(&self, number: usize) -> Inst {
        if self.is_near(number) { Inst::Jump(Self::label(number)) } else { Inst::FarJump(Self::label(number), T[1]) }
    }

    /// Points a register at this byte of the model's constants.
    pub fn constant(register: X, offset: isize) -> Inst {
        Inst::Lla(register, Label(format!("constants{offset:+}")))
    }

    /// The text of all the routines, as one function.
    ///
    /// Each routine leaves the frame as it found it, so one local symbol and one unwind entry serve them all.
    pub(super) fn as_one_function(&self, symbol: &str) -> String {
        let start = format!("    .type {symbol}, @function\n    .p2align 2\n{symbol}:\n    .cfi_startproc\n");
        format!("{start}{}    .cfi_endproc\n    .size {symbol}, . - {symbol}\n", self.text)
    }

    /// The most bytes that all of them assemble to.
    pub(super) fn most_bytes(&self) -> usize {
        self.end
    }
}
