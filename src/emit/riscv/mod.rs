//! RISC-V as typed values: registers, instructions, their one text form, and what they cost on each core.

mod cpu;
mod function;
mod instruction;
mod named;
pub(crate) mod registers;

pub use cpu::Cpu;
pub(crate) use cpu::{CACHE_LINE, CACHE_MISS, CACHE_WAYS, Core, MISPREDICTION};
pub(crate) use function::{Function, JUMP_REACH, SAVE_MACROS};
pub(crate) use instruction::{Address, Condition, FloatOp, Inst, IntegerOp, Label, MaskOp, VectorType};
pub(crate) use named::{Named, Operand, inst};
