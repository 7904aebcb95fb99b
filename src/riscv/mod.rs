//! RISC-V as typed values: registers, instructions, their one text form, and what they cost on each core.

mod cpu;
mod function;
mod instruction;
pub(crate) mod registers;

pub use cpu::Cpu;
pub(crate) use cpu::{Core, MISPREDICTION};
pub(crate) use function::{Function, SAVE_MACROS};
pub(crate) use instruction::{Address, Condition, FloatOp, Inst, IntegerOp, Label, MaskOp, VectorType};
