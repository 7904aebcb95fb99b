//! RISC-V assembly as typed values, for every target that emits it.
//!
//! | File | What it holds |
//! |---|---|
//! | [`registers`], [`operands`] | What an instruction can name |
//! | [`opcodes`] | The table of instructions: each one's mnemonic, operands and cost class |
//! | [`table`] | The macro that turns that table into the type [`Inst`] |
//! | [`instruction`] | An instruction's text and size, and the choice of a load by its width |
//! | [`cost`], [`cpu`] | The cost classes, and what they take on each core |
//! | [`function`] | A list of instructions and labels, with its prologue and epilogue |

mod cost;
mod cpu;
mod function;
mod instruction;
mod opcodes;
mod operands;
pub(crate) mod registers;
mod table;

pub(crate) use cost::VectorUnit;
pub use cpu::Cpu;
pub(crate) use cpu::{CACHE_LINE, CACHE_MISS, CACHE_WAYS, Core, EMBEDDED_MARCH, LEAST_VLEN, MISPREDICTION};
pub(crate) use function::{Function, JUMP_REACH, SAVE_MACROS};
pub(crate) use instruction::{IMMEDIATES, load_signed, load_unsigned};
pub(crate) use opcodes::Inst;
pub(crate) use operands::{Address, Condition, Label, Numbered, VectorType};
