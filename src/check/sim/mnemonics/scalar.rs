//! The mnemonics of the scalar integer and float instructions, with the pseudo-instructions and macros among them.

use std::ops::RangeInclusive;

use super::{LabelValue, Labels};
use crate::check::sim::instruction::{
    BranchCondition, Comparison, Extension, FloatArithmetic, IntegerArithmetic, ParsedOp,
};
use crate::check::sim::operands::{OperandParser, TWELVE_BITS, number};
use crate::check::sim::registers::ZERO;
use crate::error::Result;

/// Parses integer arithmetic, loads, stores and jumps.
pub(super) fn parse_integer(
    mnemonic: &str,
    operands: &mut OperandParser<'_>,
    labels: &Labels,
) -> Result<Option<ParsedOp>> {
    Ok(Some(match mnemonic {
        "add" => registers(IntegerArithmetic::Add, operands)?,
        "sub" => registers(IntegerArithmetic::Subtract, operands)?,
        "mul" => registers(IntegerArithmetic::Multiply, operands)?,
        "div" => registers(IntegerArithmetic::Divide, operands)?,
        "divu" => registers(IntegerArithmetic::DivideUnsigned, operands)?,
        "remu" => registers(IntegerArithmetic::RemainderUnsigned, operands)?,
        "or" => registers(IntegerArithmetic::Or, operands)?,
        "xor" => registers(IntegerArithmetic::Xor, operands)?,
        "sll" => registers(IntegerArithmetic::ShiftLeft, operands)?,
        "sra" => registers(IntegerArithmetic::ShiftRightSigned, operands)?,
        "slt" => registers(IntegerArithmetic::IsLess, operands)?,
        "sltu" => registers(IntegerArithmetic::IsBelow, operands)?,
        "addw" => words(IntegerArithmetic::Add, operands)?,
        "subw" => words(IntegerArithmetic::Subtract, operands)?,
        "mulw" => words(IntegerArithmetic::Multiply, operands)?,
        "sllw" => words(IntegerArithmetic::ShiftLeft, operands)?,
        "xori" => immediate(IntegerArithmetic::Xor, TWELVE_BITS, operands)?,
        "sltiu" => immediate(IntegerArithmetic::IsBelow, TWELVE_BITS, operands)?,
        "and" => registers(IntegerArithmetic::And, operands)?,
        "addi" => immediate(IntegerArithmetic::Add, TWELVE_BITS, operands)?,
        "andi" => immediate(IntegerArithmetic::And, TWELVE_BITS, operands)?,
        "slli" => immediate(IntegerArithmetic::ShiftLeft, 0..=63, operands)?,
        "srli" => immediate(IntegerArithmetic::ShiftRight, 0..=63, operands)?,
        "mv" => ParsedOp::Immediate {
            op: IntegerArithmetic::Add,
            rd: operands.integer()?,
            rs1: operands.integer()?,
            value: 0,
        },
        "li" => ParsedOp::Constant { rd: operands.integer()?, value: operands.number(i64::MIN..=i64::MAX)? as u64 },
        "lla" => {
            let rd = operands.integer()?;
            let value = operands.take("a label in the read-only data", |word| data_address(word, labels))?;
            ParsedOp::Constant { rd, value }
        }
        "lb" => load(1, Extension::Sign, operands)?,
        "lbu" => load(1, Extension::Zero, operands)?,
        "lh" => load(2, Extension::Sign, operands)?,
        "lhu" => load(2, Extension::Zero, operands)?,
        "lw" => load(4, Extension::Sign, operands)?,
        "lwu" => load(4, Extension::Zero, operands)?,
        "ld" | "SPC_RESTORE" => load(8, Extension::Zero, operands)?,
        "sb" => store(1, operands)?,
        "sh" => store(2, operands)?,
        "sw" => store(4, operands)?,
        "sd" | "SPC_SAVE" => store(8, operands)?,
        "beq" => branch(BranchCondition::Equal, operands, labels)?,
        "bne" => branch(BranchCondition::NotEqual, operands, labels)?,
        "bltu" => branch(BranchCondition::Below, operands, labels)?,
        "bgeu" => branch(BranchCondition::AtLeast, operands, labels)?,
        "beqz" => branch_on_zero(BranchCondition::Equal, operands, labels)?,
        "bnez" => branch_on_zero(BranchCondition::NotEqual, operands, labels)?,
        "j" => ParsedOp::Jump { target: target(operands, labels)?, clobbers: ZERO },
        "jump" => ParsedOp::Jump { target: target(operands, labels)?, clobbers: operands.integer()? },
        "call" | "jal" => ParsedOp::Call { target: target(operands, labels)? },
        "ret" => ParsedOp::Return,
        "spc_wrong_core" => ParsedOp::WrongCore,
        _ => return Ok(None),
    }))
}

fn registers(op: IntegerArithmetic, operands: &mut OperandParser<'_>) -> Result<ParsedOp> {
    Ok(ParsedOp::Integer { op, rd: operands.integer()?, rs1: operands.integer()?, rs2: operands.integer()? })
}

fn words(op: IntegerArithmetic, operands: &mut OperandParser<'_>) -> Result<ParsedOp> {
    Ok(ParsedOp::Word { op, rd: operands.integer()?, rs1: operands.integer()?, rs2: operands.integer()? })
}

fn immediate(op: IntegerArithmetic, range: RangeInclusive<i64>, operands: &mut OperandParser<'_>) -> Result<ParsedOp> {
    Ok(ParsedOp::Immediate {
        op,
        rd: operands.integer()?,
        rs1: operands.integer()?,
        value: operands.number(range)? as i16,
    })
}

fn load(width: u8, extension: Extension, operands: &mut OperandParser<'_>) -> Result<ParsedOp> {
    Ok(ParsedOp::Load { rd: operands.integer()?, address: operands.address()?, width, extension })
}

fn store(width: u8, operands: &mut OperandParser<'_>) -> Result<ParsedOp> {
    Ok(ParsedOp::Store { rs: operands.integer()?, address: operands.address()?, width })
}

fn branch(condition: BranchCondition, operands: &mut OperandParser<'_>, labels: &Labels) -> Result<ParsedOp> {
    Ok(ParsedOp::Branch {
        condition,
        rs1: operands.integer()?,
        rs2: operands.integer()?,
        target: target(operands, labels)?,
    })
}

fn branch_on_zero(condition: BranchCondition, operands: &mut OperandParser<'_>, labels: &Labels) -> Result<ParsedOp> {
    Ok(ParsedOp::Branch { condition, rs1: operands.integer()?, rs2: ZERO, target: target(operands, labels)? })
}

/// Takes a label, and returns the index of the instruction that it marks.
fn target(operands: &mut OperandParser<'_>, labels: &Labels) -> Result<u32> {
    operands.take("a label in the code", |word| match labels.get(word)? {
        LabelValue::Code(index) => Some(*index),
        LabelValue::Data(_) => None,
    })
}

/// The address that `label`, `label + offset` or `label-offset` stands for.
fn data_address(word: &str, labels: &Labels) -> Option<u64> {
    let (name, offset) = match word.find(['+', '-']) {
        Some(sign) => word.split_at(sign),
        None => (word, "0"),
    };
    let LabelValue::Data(address) = labels.get(name.trim())? else { return None };
    let offset = number(offset.trim_start_matches('+').trim())?;
    Some(address.wrapping_add_signed(offset))
}

/// Parses the instructions on f32, those that load and widen an f16, and the load of an f64.
pub(super) fn parse_float(mnemonic: &str, operands: &mut OperandParser<'_>) -> Result<Option<ParsedOp>> {
    Ok(Some(match mnemonic {
        "flh" => ParsedOp::FloatLoad { fd: operands.float()?, address: operands.address()?, width: 2 },
        "flw" => ParsedOp::FloatLoad { fd: operands.float()?, address: operands.address()?, width: 4 },
        "fld" => ParsedOp::FloatLoad { fd: operands.float()?, address: operands.address()?, width: 8 },
        "fsw" => ParsedOp::FloatStore { fs: operands.float()?, address: operands.address()? },
        "fcvt.s.h" => ParsedOp::FloatFromHalf { fd: operands.float()?, fs: operands.float()? },
        "fmv.w.x" => ParsedOp::FloatFromBits { fd: operands.float()?, rs: operands.integer()? },
        "fmv.x.w" => ParsedOp::FloatToBits { rd: operands.integer()?, fs: operands.float()? },
        "fcvt.s.w" => ParsedOp::FloatFromInteger { fd: operands.float()?, rs: operands.integer()?, integer_width: 4 },
        "fcvt.s.l" => ParsedOp::FloatFromInteger { fd: operands.float()?, rs: operands.integer()?, integer_width: 8 },
        "fcvt.w.s" => ParsedOp::FloatToInteger { rd: operands.integer()?, fs: operands.float()?, integer_width: 4 },
        "fcvt.l.s" => ParsedOp::FloatToInteger { rd: operands.integer()?, fs: operands.float()?, integer_width: 8 },
        "fadd.s" => float_arithmetic(FloatArithmetic::Add, operands)?,
        "fsub.s" => float_arithmetic(FloatArithmetic::Subtract, operands)?,
        "fmul.s" => float_arithmetic(FloatArithmetic::Multiply, operands)?,
        "fdiv.s" => float_arithmetic(FloatArithmetic::Divide, operands)?,
        "fmax.s" => float_arithmetic(FloatArithmetic::Max, operands)?,
        "fmin.s" => float_arithmetic(FloatArithmetic::Min, operands)?,
        "fsgnj.s" => float_arithmetic(FloatArithmetic::CopySign, operands)?,
        "fsgnjn.s" => float_arithmetic(FloatArithmetic::CopyOppositeSign, operands)?,
        "fsgnjx.s" => float_arithmetic(FloatArithmetic::MultiplySigns, operands)?,
        "fsqrt.s" => {
            ParsedOp::Float { op: FloatArithmetic::SquareRoot, fd: operands.float()?, fs1: operands.float()?, fs2: 0 }
        }
        "feq.s" => float_comparison(Comparison::Equal, operands)?,
        "flt.s" => float_comparison(Comparison::Less, operands)?,
        "fle.s" => float_comparison(Comparison::AtMost, operands)?,
        "fmadd.s" => ParsedOp::FloatMac {
            fd: operands.float()?,
            fs1: operands.float()?,
            fs2: operands.float()?,
            fs3: operands.float()?,
        },
        _ => return Ok(None),
    }))
}

fn float_arithmetic(op: FloatArithmetic, operands: &mut OperandParser<'_>) -> Result<ParsedOp> {
    Ok(ParsedOp::Float { op, fd: operands.float()?, fs1: operands.float()?, fs2: operands.float()? })
}

fn float_comparison(comparison: Comparison, operands: &mut OperandParser<'_>) -> Result<ParsedOp> {
    Ok(ParsedOp::FloatCompare { comparison, rd: operands.integer()?, fs1: operands.float()?, fs2: operands.float()? })
}
