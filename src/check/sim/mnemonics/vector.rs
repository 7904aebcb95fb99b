//! The mnemonics of the vector extension, with `vindexmac` and SpacemiT's matrix instructions.
//!
//! An arithmetic mnemonic is a name and a suffix, such as `vadd` and `vx`. The name says what is computed, and the
//! suffix what kind of operand follows.

use crate::check::sim::instruction::{
    Comparison, Extension, FloatArithmetic, IntegerArithmetic, LaneInstruction, LaneOp, LaneType, MaskLogic,
    RequestedLength, Stride, TileMask, TileProduct, VectorComparison, VectorOp, VectorOperand, VectorReduction,
    VectorTransfer,
};
use crate::check::sim::operands::OperandParser;
use crate::check::sim::registers::ZERO;
use crate::error::Result;

pub(super) fn parse(mnemonic: &str, operands: &mut OperandParser<'_>) -> Result<Option<VectorOp>> {
    Ok(Some(match mnemonic {
        "vsetvli" => {
            let rd = operands.integer()?;
            let length = match (rd, operands.integer()?) {
                (ZERO, ZERO) => RequestedLength::Unchanged,
                (_, ZERO) => RequestedLength::Longest,
                (_, rs) => RequestedLength::In(rs),
            };
            VectorOp::Configure { rd, length, vtype: operands.vector_type()? }
        }
        "vsetivli" => VectorOp::Configure {
            rd: operands.integer()?,
            length: RequestedLength::Exactly(operands.number(0..=31)? as u8),
            vtype: operands.vector_type()?,
        },
        ".insn" => VectorOp::Tiles(tile_product(operands)?),
        "vlm.v" => VectorOp::LoadMask { vd: operands.vector()?, base: operands.base()? },
        "vsm.v" => VectorOp::StoreMask { vs: operands.vector()?, base: operands.base()? },
        "vmv.s.x" => VectorOp::SetFirst { vd: operands.vector()?, rs: operands.integer()? },
        "vcpop.m" => VectorOp::CountMask { rd: operands.integer()?, vs: operands.vector()? },
        "vmor.mm" => combine_masks(MaskLogic::Or, operands)?,
        "vmxor.mm" => combine_masks(MaskLogic::Xor, operands)?,
        "vmand.mm" => combine_masks(MaskLogic::And, operands)?,
        "vmandn.mm" => combine_masks(MaskLogic::AndNot, operands)?,
        "vmnor.mm" => combine_masks(MaskLogic::Nor, operands)?,
        "vmnand.mm" => combine_masks(MaskLogic::Nand, operands)?,
        _ => match transfer(mnemonic, operands)? {
            Some(transfer) => VectorOp::Transfer(transfer),
            None => return arithmetic(mnemonic, operands),
        },
    }))
}

fn combine_masks(logic: MaskLogic, operands: &mut OperandParser<'_>) -> Result<VectorOp> {
    Ok(VectorOp::CombineMasks { logic, vd: operands.vector()?, vs2: operands.vector()?, vs1: operands.vector()? })
}

/// Decodes `smt.vmadot` from the fields of an `.insn`, where vector registers are written as integer ones.
fn tile_product(operands: &mut OperandParser<'_>) -> Result<TileProduct> {
    operands.keyword("r 0x2b")?;
    let signs = operands.number(0..=3)?;
    let x_extension = if signs & 2 == 0 { Extension::Zero } else { Extension::Sign };
    let weight_extension = if signs & 1 == 0 { Extension::Zero } else { Extension::Sign };
    let mask_register = operands.one_of(&[("0x71", None), ("0x74", Some(0)), ("0x75", Some(1))])?;
    let mut sums = operands.integer()?;
    let mut x = operands.integer()?;
    let weights = operands.integer()?;
    let mut mask = None;
    if let Some(register) = mask_register {
        // The sums and x are even pairs, so the sparse form keeps its mask's segment in their lowest bits.
        mask = Some(TileMask { register, segment: sums % 2 + 2 * (x % 2) });
        sums &= !1;
        x &= !1;
    }
    Ok(TileProduct { sums, x, weights, mask, x_extension, weight_extension })
}

/// Parses a load or store, whose mnemonic is a family and a width, such as `vle` and `32.v`.
fn transfer(mnemonic: &str, operands: &mut OperandParser<'_>) -> Result<Option<VectorTransfer>> {
    let (family, bits) = mnemonic.split_at(mnemonic.find(|c: char| c.is_ascii_digit()).unwrap_or(0));
    if !matches!(family, "vle" | "vse" | "vlse" | "vsse" | "vluxei" | "vsuxei") {
        return Ok(None);
    }
    let width = match bits {
        "8.v" => 1,
        "16.v" => 2,
        "32.v" => 4,
        "64.v" => 8,
        _ => return Ok(None),
    };
    let data = operands.vector()?;
    let base = operands.base()?;
    let stride = match family {
        "vlse" | "vsse" => Stride::In(operands.integer()?),
        "vluxei" | "vsuxei" => Stride::Indexed(operands.vector()?),
        _ => Stride::Unit,
    };
    Ok(Some(VectorTransfer {
        is_store: family.starts_with("vs"),
        data,
        base,
        width,
        stride,
        is_masked: operands.mask()?,
    }))
}

/// Takes the operand that a mnemonic's suffix calls for. An instruction that has none gets a 0, which it ignores.
fn operand(suffix: &str, operands: &mut OperandParser<'_>) -> Result<VectorOperand> {
    match suffix {
        "vv" | "v.v" | "vvm" | "wv" => operands.vector().map(VectorOperand::Vector),
        "vx" | "v.x" | "vxm" | "wx" => operands.integer().map(VectorOperand::Integer),
        "vf" | "v.f" | "vfm" => operands.float().map(VectorOperand::Float),
        "vi" => operands.number(0..=31).map(|value| VectorOperand::Immediate(value as i8)),
        "v.i" => operands.number(-16..=15).map(|value| VectorOperand::Immediate(value as i8)),
        _ => Ok(VectorOperand::Immediate(0)),
    }
}

fn comparison(name: &str, suffix: &str) -> Option<(Comparison, LaneType)> {
    Some(match (name, suffix) {
        ("vmsltu", "vx") => (Comparison::Less, LaneType::Unsigned),
        ("vmsgtu", "vx") => (Comparison::Greater, LaneType::Unsigned),
        ("vmseq", "vx" | "vv") => (Comparison::Equal, LaneType::Signed),
        ("vmsne", "vx" | "vv") => (Comparison::NotEqual, LaneType::Signed),
        ("vmslt", "vx" | "vv") => (Comparison::Less, LaneType::Signed),
        ("vmsle", "vx" | "vv") => (Comparison::AtMost, LaneType::Signed),
        ("vmsgt", "vx") => (Comparison::Greater, LaneType::Signed),
        ("vmfeq", "vf" | "vv") => (Comparison::Equal, LaneType::Float),
        ("vmfne", "vf" | "vv") => (Comparison::NotEqual, LaneType::Float),
        ("vmflt", "vf" | "vv") => (Comparison::Less, LaneType::Float),
        ("vmfle", "vf" | "vv") => (Comparison::AtMost, LaneType::Float),
        ("vmfgt", "vf") => (Comparison::Greater, LaneType::Float),
        ("vmfge", "vf") => (Comparison::AtLeast, LaneType::Float),
        _ => return None,
    })
}

/// What an arithmetic instruction computes in each lane, or what a reduction folds with.
fn lane_op(name: &str, suffix: &str) -> Option<LaneOp> {
    let extension = if name == "vsext" { Extension::Sign } else { Extension::Zero };
    Some(match (name, suffix) {
        ("vmv", "v.i" | "v.x" | "v.v") | ("vfmv", "v.f") => LaneOp::Move,
        ("vmerge", "vvm" | "vxm") | ("vfmerge", "vfm") => LaneOp::Merge,
        ("vid", "v") => LaneOp::Index,
        ("vadd", "vx" | "vv") | ("vredsum", "vs") => LaneOp::Integer(IntegerArithmetic::Add),
        ("vsub", "vx" | "vv") => LaneOp::Integer(IntegerArithmetic::Subtract),
        ("vrsub", "vx") => LaneOp::ReverseSubtract,
        ("vmul", "vx" | "vv") => LaneOp::Integer(IntegerArithmetic::Multiply),
        ("vmulh", "vx" | "vv") => LaneOp::MultiplyHigh,
        ("vdiv", "vx" | "vv") => LaneOp::Integer(IntegerArithmetic::Divide),
        ("vdivu", "vx" | "vv") => LaneOp::Integer(IntegerArithmetic::DivideUnsigned),
        ("vmax", "vx" | "vv") | ("vredmax", "vs") => LaneOp::Integer(IntegerArithmetic::Max),
        ("vmin", "vx" | "vv") | ("vredmin", "vs") => LaneOp::Integer(IntegerArithmetic::Min),
        ("vand", "vx" | "vv") => LaneOp::Integer(IntegerArithmetic::And),
        ("vor", "vx" | "vv") => LaneOp::Integer(IntegerArithmetic::Or),
        ("vxor", "vx" | "vv") => LaneOp::Integer(IntegerArithmetic::Xor),
        ("vsll", "vi" | "vx" | "vv") => LaneOp::Integer(IntegerArithmetic::ShiftLeft),
        ("vsrl", "vi") => LaneOp::Integer(IntegerArithmetic::ShiftRight),
        ("vsra", "vi" | "vx" | "vv") => LaneOp::Integer(IntegerArithmetic::ShiftRightSigned),
        ("vnsrl", "wx") => LaneOp::NarrowingShift,
        ("vmacc", "vx" | "vv") => LaneOp::Mac,
        ("vwmul", "vx" | "vv") => LaneOp::WideningMultiply,
        ("vwadd", "wv") => LaneOp::WideningAdd,
        ("vwmacc", "vx" | "vv") => LaneOp::WideningMac,
        ("vfadd", "vf" | "vv") | ("vfredusum", "vs") => LaneOp::Float(FloatArithmetic::Add),
        ("vfsub", "vf" | "vv") => LaneOp::Float(FloatArithmetic::Subtract),
        ("vfrsub", "vf") => LaneOp::ReverseFloat(FloatArithmetic::Subtract),
        ("vfmul", "vf" | "vv") => LaneOp::Float(FloatArithmetic::Multiply),
        ("vfdiv", "vf" | "vv") => LaneOp::Float(FloatArithmetic::Divide),
        ("vfrdiv", "vf") => LaneOp::ReverseFloat(FloatArithmetic::Divide),
        ("vfmax", "vf" | "vv") | ("vfredmax", "vs") => LaneOp::Float(FloatArithmetic::Max),
        ("vfmin", "vf" | "vv") | ("vfredmin", "vs") => LaneOp::Float(FloatArithmetic::Min),
        ("vfsgnj", "vf" | "vv") => LaneOp::Float(FloatArithmetic::CopySign),
        ("vfsgnjn", "vf" | "vv") => LaneOp::Float(FloatArithmetic::CopyOppositeSign),
        ("vfsgnjx", "vf" | "vv") => LaneOp::Float(FloatArithmetic::MultiplySigns),
        ("vfsqrt", "v") => LaneOp::Float(FloatArithmetic::SquareRoot),
        ("vfrec7", "v") => LaneOp::Float(FloatArithmetic::EstimateReciprocal),
        ("vfmacc", "vf" | "vv") => LaneOp::FloatMac,
        ("vfmadd", "vf" | "vv") => LaneOp::FloatMadd,
        ("vfcvt", "f.x.v") => LaneOp::ToFloat(1),
        ("vfncvt", "f.x.w") => LaneOp::ToFloat(2),
        ("vfcvt", "x.f.v") => LaneOp::ToInteger(1),
        ("vfwcvt", "x.f.v") => LaneOp::ToInteger(2),
        ("vfwcvt", "f.f.v") => LaneOp::WidenHalf,
        ("vindexmac", "vx") => LaneOp::IndexMac,
        ("vsext" | "vzext", "vf2") => LaneOp::Extend { factor: 2, extension },
        ("vsext" | "vzext", "vf4") => LaneOp::Extend { factor: 4, extension },
        ("vsext" | "vzext", "vf8") => LaneOp::Extend { factor: 8, extension },
        ("vrgather", "vi" | "vv") => LaneOp::Gather,
        ("vslidedown", "vi") => LaneOp::SlideDown,
        _ => return None,
    })
}

/// Parses a comparison, a reduction, or an instruction that computes each lane.
fn arithmetic(mnemonic: &str, operands: &mut OperandParser<'_>) -> Result<Option<VectorOp>> {
    let Some((name, suffix)) = mnemonic.split_once('.') else { return Ok(None) };
    if let Some((comparison, lane_type)) = comparison(name, suffix) {
        let vd = operands.vector()?;
        let vs2 = operands.vector()?;
        let operand = operand(suffix, operands)?;
        return Ok(Some(VectorOp::Compare(VectorComparison { vd, vs2, operand, comparison, lane_type })));
    }
    let Some(op) = lane_op(name, suffix) else { return Ok(None) };
    let vd = operands.vector()?;
    if suffix == "vs" {
        let reduction = VectorReduction { op, vd, vs2: operands.vector()?, seed: operands.vector()? };
        return Ok(Some(VectorOp::Reduce(reduction)));
    }
    let (operand, vs2) = match op {
        // These have no `vs2`, so the destination stands in for it.
        LaneOp::Move | LaneOp::Index => (operand(suffix, operands)?, vd),
        // The standard multiply-adds name their operands in the other order.
        LaneOp::Mac | LaneOp::WideningMac | LaneOp::FloatMac | LaneOp::FloatMadd => {
            (operand(suffix, operands)?, operands.vector()?)
        }
        _ => {
            let vs2 = operands.vector()?;
            (operand(suffix, operands)?, vs2)
        }
    };
    let is_masked = match op {
        LaneOp::Move => false,
        LaneOp::Merge => {
            // A merge chooses by `v0`, but writes every lane.
            operands.keyword("v0")?;
            false
        }
        _ => operands.mask()?,
    };
    Ok(Some(VectorOp::Lanes(LaneInstruction { op, vd, vs2, operand, is_masked })))
}
