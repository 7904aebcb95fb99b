//! From the text of one instruction to its meaning.

mod vector;

use std::collections::HashMap;

use super::instruction::{Comparison, Condition, Float, Integer, Matrix, Op};
use super::operands::{Operands, TWELVE_BITS, number};
use super::{scg, snitch};
use crate::error::{Result, bail, excerpt};

#[derive(Clone, Copy)]
pub(super) enum Label {
    /// The index of an instruction.
    Code(u32),
    /// An address in the read-only data.
    Data(u64),
}

pub(super) type Labels = HashMap<String, Label>;

/// The operation, and how many machine instructions it stands for.
pub(super) fn parse(mnemonic: &str, operands: &str, labels: &Labels) -> Result<(Op, u8)> {
    let mut operands = Operands::new(operands);
    let op = if let Some(op) = scalar(mnemonic, &mut operands, labels)? {
        op
    } else if let Some(op) = float(mnemonic, &mut operands)? {
        op
    } else if let Some(op) = snitch::parse(mnemonic, &mut operands)? {
        Op::Snitch(op)
    } else if let Some(op) = scg::parse(mnemonic, &mut operands)? {
        Op::Scg(op)
    } else if let Some(op) = vector::parse(mnemonic, &mut operands)? {
        Op::Vector(op)
    } else if let Some(op) = matrix(mnemonic, &mut operands)? {
        Op::Matrix(op)
    } else {
        bail!("the simulator does not know the instruction {}", excerpt(mnemonic.as_bytes()));
    };
    operands.finish()?;
    let expansion = match (mnemonic, op) {
        ("lla" | "jump" | "call" | "snitch_wait", _) => 2,
        (_, Op::Constant(_, value)) => instructions_to_load(value as i64),
        _ => 1,
    };
    Ok((op, expansion))
}

/// The length of GNU as's expansion of `li`. LLVM's is the same up to 32 bits.
pub(super) fn instructions_to_load(value: i64) -> u8 {
    let low = value << 52 >> 52;
    let high = value.wrapping_sub(low);
    match i32::try_from(value) {
        Ok(_) => 1 + u8::from(high != 0 && low != 0),
        Err(_) => instructions_to_load(high >> high.trailing_zeros()) + 1 + u8::from(low != 0),
    }
}

fn scalar(mnemonic: &str, o: &mut Operands<'_>, labels: &Labels) -> Result<Option<Op>> {
    let target = |o: &mut Operands<'_>| {
        o.take("a label in the code", |word| if let Label::Code(to) = labels.get(word)? { Some(*to) } else { None })
    };
    let data = |word: &str| {
        let (name, offset) = word.find(['+', '-']).map_or((word, "0"), |sign| word.split_at(sign));
        let Label::Data(address) = labels.get(name.trim())? else { return None };
        Some(address.wrapping_add_signed(number(offset.trim_start_matches('+').trim())?))
    };
    let registers =
        |op, o: &mut Operands<'_>| -> Result<Op> { Ok(Op::Integer(op, o.integer()?, o.integer()?, o.integer()?)) };
    let words = |op, o: &mut Operands<'_>| -> Result<Op> { Ok(Op::Word(op, o.integer()?, o.integer()?, o.integer()?)) };
    let immediate = |op, range, o: &mut Operands<'_>| -> Result<Op> {
        Ok(Op::Immediate(op, o.integer()?, o.integer()?, o.number(range)? as i16))
    };
    let load = |width, is_signed, o: &mut Operands<'_>| -> Result<Op> {
        Ok(Op::Load { rd: o.integer()?, at: o.address()?, width, is_signed })
    };
    let store =
        |width, o: &mut Operands<'_>| -> Result<Op> { Ok(Op::Store { rs: o.integer()?, at: o.address()?, width }) };
    let branch = |condition, o: &mut Operands<'_>| -> Result<Op> {
        Ok(Op::Branch(condition, o.integer()?, o.integer()?, target(o)?))
    };
    Ok(Some(match mnemonic {
        "add" => registers(Integer::Add, o)?,
        "sub" => registers(Integer::Subtract, o)?,
        "mul" => registers(Integer::Multiply, o)?,
        "div" => registers(Integer::Divide, o)?,
        "divu" => registers(Integer::DivideUnsigned, o)?,
        "remu" => registers(Integer::RemainderUnsigned, o)?,
        "or" => registers(Integer::Or, o)?,
        "xor" => registers(Integer::Xor, o)?,
        "sll" => registers(Integer::ShiftLeft, o)?,
        "sra" => registers(Integer::ShiftRightSigned, o)?,
        "slt" => registers(Integer::IsLess, o)?,
        "sltu" => registers(Integer::IsBelow, o)?,
        "addw" => words(Integer::Add, o)?,
        "subw" => words(Integer::Subtract, o)?,
        "mulw" => words(Integer::Multiply, o)?,
        "sllw" => words(Integer::ShiftLeft, o)?,
        "xori" => immediate(Integer::Xor, TWELVE_BITS, o)?,
        "sltiu" => immediate(Integer::IsBelow, TWELVE_BITS, o)?,
        "and" => registers(Integer::And, o)?,
        "addi" => immediate(Integer::Add, TWELVE_BITS, o)?,
        "andi" => immediate(Integer::And, TWELVE_BITS, o)?,
        "slli" => immediate(Integer::ShiftLeft, 0..=63, o)?,
        "srli" => immediate(Integer::ShiftRight, 0..=63, o)?,
        "mv" => Op::Immediate(Integer::Add, o.integer()?, o.integer()?, 0),
        "li" => Op::Constant(o.integer()?, o.number(i64::MIN..=i64::MAX)? as u64),
        "lla" => Op::Constant(o.integer()?, o.take("a label in the read-only data", data)?),
        "lb" => load(1, true, o)?,
        "lbu" => load(1, false, o)?,
        "lh" => load(2, true, o)?,
        "lhu" => load(2, false, o)?,
        "lw" => load(4, true, o)?,
        "lwu" => load(4, false, o)?,
        "ld" | "SPC_RESTORE" => load(8, false, o)?,
        "sb" => store(1, o)?,
        "sh" => store(2, o)?,
        "sw" => store(4, o)?,
        "sd" | "SPC_SAVE" => store(8, o)?,
        "beq" => branch(Condition::Equal, o)?,
        "bne" => branch(Condition::NotEqual, o)?,
        "bltu" => branch(Condition::Below, o)?,
        "bgeu" => branch(Condition::AtLeast, o)?,
        "beqz" => Op::Branch(Condition::Equal, o.integer()?, 0, target(o)?),
        "bnez" => Op::Branch(Condition::NotEqual, o.integer()?, 0, target(o)?),
        "j" => Op::Jump { to: target(o)?, clobbers: 0 },
        "jump" => Op::Jump { to: target(o)?, clobbers: o.integer()? },
        "call" | "jal" => Op::Call(target(o)?),
        "ret" => Op::Return,
        "spc_wrong_core" => Op::WrongCore,
        _ => return Ok(None),
    }))
}

fn float(mnemonic: &str, o: &mut Operands<'_>) -> Result<Option<Op>> {
    let pair = |op, o: &mut Operands<'_>| -> Result<Op> { Ok(Op::Float(op, o.float()?, o.float()?, o.float()?)) };
    let compare = |comparison, o: &mut Operands<'_>| -> Result<Op> {
        Ok(Op::FloatCompare(comparison, o.integer()?, o.float()?, o.float()?))
    };
    Ok(Some(match mnemonic {
        "flh" => Op::FloatLoad { fd: o.float()?, at: o.address()?, width: 2 },
        "flw" => Op::FloatLoad { fd: o.float()?, at: o.address()?, width: 4 },
        "fsw" => Op::FloatStore(o.float()?, o.address()?),
        "fcvt.s.h" => Op::FloatFromHalf(o.float()?, o.float()?),
        "fmv.w.x" => Op::FloatFromBits(o.float()?, o.integer()?),
        "fmv.x.w" => Op::FloatToBits(o.integer()?, o.float()?),
        "fcvt.s.w" => Op::FloatFromInteger(o.float()?, o.integer()?, 4),
        "fcvt.s.l" => Op::FloatFromInteger(o.float()?, o.integer()?, 8),
        "fcvt.w.s" => Op::FloatToInteger(o.integer()?, o.float()?, 4),
        "fcvt.l.s" => Op::FloatToInteger(o.integer()?, o.float()?, 8),
        "fadd.s" => pair(Float::Add, o)?,
        "fsub.s" => pair(Float::Subtract, o)?,
        "fmul.s" => pair(Float::Multiply, o)?,
        "fdiv.s" => pair(Float::Divide, o)?,
        "fmax.s" => pair(Float::Max, o)?,
        "fmin.s" => pair(Float::Min, o)?,
        "fsgnj.s" => pair(Float::CopySign, o)?,
        "fsgnjn.s" => pair(Float::CopyOppositeSign, o)?,
        "fsgnjx.s" => pair(Float::MultiplySigns, o)?,
        "fsqrt.s" => Op::Float(Float::SquareRoot, o.float()?, o.float()?, 0),
        "feq.s" => compare(Comparison::Equal, o)?,
        "flt.s" => compare(Comparison::Less, o)?,
        "fle.s" => compare(Comparison::AtMost, o)?,
        "fmadd.s" => Op::FloatMac(o.float()?, o.float()?, o.float()?, o.float()?),
        _ => return Ok(None),
    }))
}

fn matrix(mnemonic: &str, o: &mut Operands<'_>) -> Result<Option<Matrix>> {
    Ok(Some(match mnemonic {
        "ml" | "ms" | "mls" | "mss" => Matrix::Transfer {
            is_store: mnemonic.starts_with("ms"),
            tile: o.matrix()?,
            base: o.integer()?,
            stride: matches!(mnemonic, "mls" | "mss").then(|| o.integer()).transpose()?,
        },
        "mmvxmu" => Matrix::Fill(o.matrix()?, o.integer()?),
        "mzero" => Matrix::Fill(o.matrix()?, 0),
        "mmacf" => Matrix::Mac(o.matrix()?, o.matrix()?, o.matrix()?),
        "maddf" => Matrix::Add(o.matrix()?, o.matrix()?, o.matrix()?),
        "msubf" => Matrix::Subtract(o.matrix()?, o.matrix()?, o.matrix()?),
        "mmkset" => {
            let indices = o.matrix()?;
            let _ = o.number(2..=2)?;
            let _ = o.number(4..=4)?;
            Matrix::SetMask(indices)
        }
        "mmkshift" => Matrix::ShiftMask(o.number(0..=1023)? as u16),
        "mmksp" => Matrix::Spread(o.matrix()?, o.matrix()?),
        _ => return Ok(None),
    }))
}
