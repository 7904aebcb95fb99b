//! From the text of one instruction to its meaning.

use std::collections::HashMap;

use super::instruction::{
    Condition, Integer, LaneOp, Lanes, Length, MaskLogic, Matrix, Op, Operand, Stride, Transfer, Vector,
};
use super::operands::{Operands, TWELVE_BITS, number};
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
    } else if let Some(op) = vector(mnemonic, &mut operands)? {
        Op::Vector(op)
    } else if let Some(op) = matrix(mnemonic, &mut operands)? {
        Op::Matrix(op)
    } else {
        bail!("the simulator does not know the instruction {}", excerpt(mnemonic.as_bytes()));
    };
    operands.finish()?;
    let expansion = match (mnemonic, op) {
        ("lla" | "jump" | "call", _) => 2,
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
        let (name, offset) = word.split_once('+').unwrap_or((word, "0"));
        let Label::Data(address) = labels.get(name.trim())? else { return None };
        Some(address.wrapping_add_signed(number(offset.trim())?))
    };
    let registers =
        |op, o: &mut Operands<'_>| -> Result<Op> { Ok(Op::Integer(op, o.integer()?, o.integer()?, o.integer()?)) };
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
        "divu" => registers(Integer::Divide, o)?,
        "remu" => registers(Integer::Remainder, o)?,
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
        "call" => Op::Call(target(o)?),
        "ret" => Op::Return,
        "flh" => Op::FloatLoad { fd: o.float()?, at: o.address()?, width: 2 },
        "flw" => Op::FloatLoad { fd: o.float()?, at: o.address()?, width: 4 },
        "fsw" => Op::FloatStore(o.float()?, o.address()?),
        "fcvt.s.h" => Op::FloatFromHalf(o.float()?, o.float()?),
        "fmv.w.x" => Op::FloatFromBits(o.float()?, o.integer()?),
        "fadd.s" => Op::FloatAdd(o.float()?, o.float()?, o.float()?),
        "fmadd.s" => Op::FloatMac(o.float()?, o.float()?, o.float()?, o.float()?),
        "fmul.s" => Op::FloatMultiply(o.float()?, o.float()?, o.float()?),
        _ => return Ok(None),
    }))
}

fn vector(mnemonic: &str, o: &mut Operands<'_>) -> Result<Option<Vector>> {
    let logic =
        |op, o: &mut Operands<'_>| -> Result<Vector> { Ok(Vector::Mask(op, o.vector()?, o.vector()?, o.vector()?)) };
    Ok(Some(match mnemonic {
        "vsetvli" => {
            let rd = o.integer()?;
            let length = match (rd, o.integer()?) {
                (0, 0) => Length::Unchanged,
                (_, 0) => Length::Longest,
                (_, rs) => Length::In(rs),
            };
            Vector::Configure { rd, length, vtype: o.vector_type()? }
        }
        "vsetivli" => Vector::Configure {
            rd: o.integer()?,
            length: Length::Exactly(o.number(0..=31)? as u8),
            vtype: o.vector_type()?,
        },
        "vlm.v" => Vector::LoadMask { vd: o.vector()?, base: o.base()? },
        "vsm.v" => Vector::StoreMask { vs: o.vector()?, base: o.base()? },
        "vmsltu.vx" | "vmsgtu.vx" => {
            Vector::Compare { vd: o.vector()?, vs2: o.vector()?, rs: o.integer()?, is_below: mnemonic == "vmsltu.vx" }
        }
        "vmand.mm" => logic(MaskLogic::And, o)?,
        "vmandn.mm" => logic(MaskLogic::AndNot, o)?,
        "vmnor.mm" => logic(MaskLogic::Nor, o)?,
        "vmnand.mm" => logic(MaskLogic::Nand, o)?,
        _ => match transfer(mnemonic, o)? {
            Some(transfer) => Vector::Transfer(transfer),
            None => return Ok(lanes(mnemonic, o)?.map(Vector::Lanes)),
        },
    }))
}

fn transfer(mnemonic: &str, o: &mut Operands<'_>) -> Result<Option<Transfer>> {
    let (family, bits) = mnemonic.split_at(mnemonic.find(|c: char| c.is_ascii_digit()).unwrap_or(0));
    let width = match (family, bits) {
        ("vle" | "vse" | "vlse" | "vsse" | "vluxei", "8.v") => 1,
        ("vle" | "vse" | "vlse" | "vsse" | "vluxei", "16.v") => 2,
        ("vle" | "vse" | "vlse" | "vsse" | "vluxei", "32.v") => 4,
        _ => return Ok(None),
    };
    let (data, base) = (o.vector()?, o.base()?);
    let stride = match family {
        "vlse" | "vsse" => Stride::In(o.integer()?),
        "vluxei" => Stride::Indexed(o.vector()?),
        _ => Stride::Unit,
    };
    Ok(Some(Transfer { is_store: family.starts_with("vs"), data, base, width, stride, is_masked: o.mask()? }))
}

fn lanes(mnemonic: &str, o: &mut Operands<'_>) -> Result<Option<Lanes>> {
    let Some((name, form)) = mnemonic.split_once('.') else { return Ok(None) };
    let op = match (name, form) {
        ("vmv", "v.i" | "v.x") => LaneOp::Move,
        ("vadd", "vx" | "vv") => LaneOp::Add,
        ("vsub", "vx" | "vv") => LaneOp::Subtract,
        ("vid", "v") => LaneOp::Number,
        ("vmul", "vx" | "vv") => LaneOp::Multiply,
        ("vand", "vx" | "vv") => LaneOp::And,
        ("vsll", "vi") => LaneOp::ShiftLeft,
        ("vmacc", "vx" | "vv") => LaneOp::Mac,
        ("vwmacc", "vx" | "vv") => LaneOp::WideningMac,
        ("vfadd", "vf" | "vv") => LaneOp::FloatAdd,
        ("vfmul", "vf" | "vv") => LaneOp::FloatMultiply,
        ("vfmax", "vf" | "vv") => LaneOp::FloatMax,
        ("vfmin", "vf" | "vv") => LaneOp::FloatMin,
        ("vfmacc", "vf" | "vv") => LaneOp::FloatMac,
        ("vindexmac", "vx") => LaneOp::IndexMac,
        ("vsext" | "vzext", "vf2") => LaneOp::Extend { factor: 2, is_signed: name == "vsext" },
        ("vsext" | "vzext", "vf4") => LaneOp::Extend { factor: 4, is_signed: name == "vsext" },
        ("vrgather", "vi") => LaneOp::Gather,
        ("vslidedown", "vi") => LaneOp::SlideDown,
        _ => return Ok(None),
    };
    let operand = |o: &mut Operands<'_>| match form {
        "vv" => o.vector().map(Operand::Vector),
        "vx" | "v.x" => o.integer().map(Operand::Integer),
        "vf" => o.float().map(Operand::Float),
        "vi" => o.number(0..=31).map(|value| Operand::Immediate(value as i8)),
        "v.i" => o.number(-16..=15).map(|value| Operand::Immediate(value as i8)),
        _ => Ok(Operand::Immediate(0)),
    };
    let vd = o.vector()?;
    let (operand, vs2) = match op {
        LaneOp::Move | LaneOp::Number => (operand(o)?, vd),
        // The standard multiply-adds name their operands in the other order.
        LaneOp::Mac | LaneOp::WideningMac | LaneOp::FloatMac => (operand(o)?, o.vector()?),
        _ => o.vector().and_then(|vs2| Ok((operand(o)?, vs2)))?,
    };
    Ok(Some(Lanes { op, vd, vs2, operand, is_masked: op != LaneOp::Move && o.mask()? }))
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
            let (indices, _, _) = (o.matrix()?, o.number(2..=2)?, o.number(4..=4)?);
            Matrix::SetMask(indices)
        }
        "mmkshift" => Matrix::ShiftMask(o.number(0..=1023)? as u16),
        "mmksp" => Matrix::Spread(o.matrix()?, o.matrix()?),
        _ => return Ok(None),
    }))
}
