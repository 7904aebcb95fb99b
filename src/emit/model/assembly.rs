//! The text of a model's `.S` file: its routines, the functions that call them, and its constants.

use std::collections::HashMap;

use super::{Code, ModelCode, driver};
use crate::emit::layer::source::{END_OF_FILE, INCLUDE_BLOB, START_OF_CODE, include_blob};
use crate::emit::riscv::registers::{T, X};
use crate::emit::riscv::{Function, Inst, JUMP_REACH, Label, SAVE_MACROS};
use crate::error::Result;
use crate::io::folder::{GENERATED, StagedFiles};

const WORD_MACRO: &str = "#define SPC_WORD (__riscv_xlen / 8)\n";
/// Pipelined loops read a little past their last constant.
const READ_AHEAD: usize = 1024;

/// A model's routines. They save no register, and those with equal code are one.
#[derive(Default)]
pub(in crate::emit) struct Routines {
    numbers: HashMap<String, usize>,
    text: String,
    /// Where each starts and where the last ends, if every instruction takes the most that it can.
    starts: Vec<usize>,
    end: usize,
    /// The one VLEN at which they are right, if they are not at any.
    pub only_vlen: Option<usize>,
}

impl Routines {
    /// Gives the number of a routine, whose body has its own `ret`. Its labels need only differ from each other.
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

    pub fn call(&self, number: usize) -> Inst {
        if self.is_near(number) { Inst::Jal(Self::label(number)) } else { Inst::Call(Self::label(number)) }
    }

    /// It may overwrite `t1`.
    pub fn jump(&self, number: usize) -> Inst {
        if self.is_near(number) { Inst::Jump(Self::label(number)) } else { Inst::FarJump(Self::label(number), T[1]) }
    }

    /// Points a register at this byte of the model's constants.
    pub fn constant(register: X, offset: isize) -> Inst {
        Inst::Lla(register, Label(format!("constants{offset:+}")))
    }

    /// Each routine leaves the frame as it found it, so one local symbol and one unwind entry serve them all.
    fn as_one_function(&self, symbol: &str) -> String {
        let start = format!("    .type {symbol}, @function\n    .p2align 2\n{symbol}:\n    .cfi_startproc\n");
        format!("{start}{}    .cfi_endproc\n    .size {symbol}, . - {symbol}\n", self.text)
    }

    /// `preamble` goes before any code.
    pub fn write(
        &self,
        model: &ModelCode<'_>,
        march: &'static str,
        preamble: &str,
        files: &mut StagedFiles<'_>,
    ) -> Result<Code> {
        let name = &model.record.name;
        let functions = driver::functions(model, self.only_vlen);
        let mut text =
            format!("// {GENERATED}. Do not edit.\n//\n// spc_{name}: a whole model, declared in {name}.h\n");
        text += &format!(
            "// Its steps call the routines, which save no register.\n\n{SAVE_MACROS}{WORD_MACRO}{preamble}\n"
        );
        text += START_OF_CODE;
        text += &self.as_one_function(&format!("spc_{name}_routines"));
        text.extend(functions.iter().map(|function| format!("\n{function}")));
        text += &format!("\n{INCLUDE_BLOB}    .p2align 6\n.Lconstants:\n");
        text += &include_blob(&model.constants_file(), &files.records);
        text += &format!("    .fill {READ_AHEAD}, 1, 0x00 // read ahead, never used\n{END_OF_FILE}");
        let source = format!("{name}.S");
        files.text(source.clone(), &text)?;
        let bytes = self.end + functions.iter().map(Function::most_bytes).sum::<usize>();
        Ok(Code { source, march: Some(march), more: &[], bytes: Some(bytes) })
    }
}
