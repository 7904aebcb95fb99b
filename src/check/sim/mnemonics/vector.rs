//! The mnemonics of the vector extension.

use crate::check::sim::instruction::{
    Comparison, Float, Integer, LaneOp, Lanes, Length, MaskLogic, Operand, Reading, Stride, TileProduct, Transfer,
    Vector,
};
use crate::check::sim::operands::Operands;
use crate::error::Result;

pub(super) fn parse(mnemonic: &str, o: &mut Operands<'_>) -> Result<Option<Vector>> {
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
        ".insn" => Vector::Tiles(tile_product(o)?),
        "vlm.v" => Vector::LoadMask { vd: o.vector()?, base: o.base()? },
        "vsm.v" => Vector::StoreMask { vs: o.vector()?, base: o.base()? },
        "vmv.s.x" => Vector::SetFirst(o.vector()?, o.integer()?),
        "vcpop.m" => Vector::CountMask(o.integer()?, o.vector()?),
        "vmor.mm" => logic(MaskLogic::Or, o)?,
        "vmxor.mm" => logic(MaskLogic::Xor, o)?,
        "vmand.mm" => logic(MaskLogic::And, o)?,
        "vmandn.mm" => logic(MaskLogic::AndNot, o)?,
        "vmnor.mm" => logic(MaskLogic::Nor, o)?,
        "vmnand.mm" => logic(MaskLogic::Nand, o)?,
        _ => match transfer(mnemonic, o)? {
            Some(transfer) => Vector::Transfer(transfer),
            None => return arithmetic(mnemonic, o),
        },
    }))
}

/// Decodes the fields of the word. A sparse one keeps its mask's segment in the low bits of two registers.
fn tile_product(o: &mut Operands<'_>) -> Result<TileProduct> {
    o.one_of(&[("r 0x2b", ())])?;
    let signs = o.number(0..=3)?;
    let mask_register = o.one_of(&[("0x71", None), ("0x74", Some(0)), ("0x75", Some(1))])?;
    let sums = o.integer()?;
    let x = o.integer()?;
    let weights = o.integer()?;
    let mask = mask_register.map(|register| (register, sums % 2 + 2 * (x % 2)));
    let [sums, x] = [sums, x].map(|field| if mask.is_some() { field & !1 } else { field });
    Ok(TileProduct { sums, x, weights, mask, is_x_signed: signs & 2 != 0, are_weights_signed: signs & 1 != 0 })
}

fn transfer(mnemonic: &str, o: &mut Operands<'_>) -> Result<Option<Transfer>> {
    let (family, bits) = mnemonic.split_at(mnemonic.find(|c: char| c.is_ascii_digit()).unwrap_or(0));
    let width = match (family, bits) {
        ("vle" | "vse" | "vlse" | "vsse" | "vluxei", "8.v") => 1,
        ("vle" | "vse" | "vlse" | "vsse" | "vluxei", "16.v") => 2,
        ("vle" | "vse" | "vlse" | "vsse" | "vluxei", "32.v") => 4,
        ("vle" | "vse" | "vlse" | "vsse" | "vluxei", "64.v") => 8,
        _ => return Ok(None),
    };
    let data = o.vector()?;
    let base = o.base()?;
    let stride = match family {
        "vlse" | "vsse" => Stride::In(o.integer()?),
        "vluxei" => Stride::Indexed(o.vector()?),
        _ => Stride::Unit,
    };
    Ok(Some(Transfer { is_store: family.starts_with("vs"), data, base, width, stride, is_masked: o.mask()? }))
}

/// `form` is what follows the first dot of the mnemonic.
fn operand(form: &str, o: &mut Operands<'_>) -> Result<Operand> {
    match form {
        "vv" | "v.v" | "vvm" => o.vector().map(Operand::Vector),
        "vx" | "v.x" | "vxm" | "wx" => o.integer().map(Operand::Integer),
        "vf" | "v.f" | "vfm" => o.float().map(Operand::Float),
        "vi" => o.number(0..=31).map(|value| Operand::Immediate(value as i8)),
        "v.i" => o.number(-16..=15).map(|value| Operand::Immediate(value as i8)),
        _ => Ok(Operand::Immediate(0)),
    }
}

fn comparison(name: &str, form: &str) -> Option<(Comparison, Reading)> {
    Some(match (name, form) {
        ("vmsltu", "vx") => (Comparison::Less, Reading::Unsigned),
        ("vmsgtu", "vx") => (Comparison::Greater, Reading::Unsigned),
        ("vmseq", "vx" | "vv") => (Comparison::Equal, Reading::Signed),
        ("vmsne", "vx" | "vv") => (Comparison::NotEqual, Reading::Signed),
        ("vmslt", "vx" | "vv") => (Comparison::Less, Reading::Signed),
        ("vmsle", "vx" | "vv") => (Comparison::AtMost, Reading::Signed),
        ("vmsgt", "vx") => (Comparison::Greater, Reading::Signed),
        ("vmfeq", "vf" | "vv") => (Comparison::Equal, Reading::Float),
        ("vmfne", "vf" | "vv") => (Comparison::NotEqual, Reading::Float),
        ("vmflt", "vf" | "vv") => (Comparison::Less, Reading::Float),
        ("vmfle", "vf" | "vv") => (Comparison::AtMost, Reading::Float),
        ("vmfgt", "vf") => (Comparison::Greater, Reading::Float),
        ("vmfge", "vf") => (Comparison::AtLeast, Reading::Float),
        _ => return None,
    })
}

fn lane_op(name: &str, form: &str) -> Option<LaneOp> {
    Some(match (name, form) {
        ("vmv", "v.i" | "v.x" | "v.v") | ("vfmv", "v.f") => LaneOp::Move,
        ("vmerge", "vvm" | "vxm") | ("vfmerge", "vfm") => LaneOp::Merge,
        ("vid", "v") => LaneOp::Number,
        ("vadd", "vx" | "vv") | ("vredsum", "vs") => LaneOp::Integer(Integer::Add),
        ("vsub", "vx" | "vv") => LaneOp::Integer(Integer::Subtract),
        ("vrsub", "vx") => LaneOp::ReverseSubtract,
        ("vmul", "vx" | "vv") => LaneOp::Integer(Integer::Multiply),
        ("vdiv", "vx" | "vv") => LaneOp::Integer(Integer::Divide),
        ("vdivu", "vx" | "vv") => LaneOp::Integer(Integer::DivideUnsigned),
        ("vmax", "vx" | "vv") | ("vredmax", "vs") => LaneOp::Integer(Integer::Max),
        ("vmin", "vx" | "vv") | ("vredmin", "vs") => LaneOp::Integer(Integer::Min),
        ("vand", "vx" | "vv") => LaneOp::Integer(Integer::And),
        ("vor", "vx" | "vv") => LaneOp::Integer(Integer::Or),
        ("vxor", "vx" | "vv") => LaneOp::Integer(Integer::Xor),
        ("vsll", "vi" | "vx" | "vv") => LaneOp::Integer(Integer::ShiftLeft),
        ("vsra", "vi" | "vx" | "vv") => LaneOp::Integer(Integer::ShiftRightSigned),
        ("vnsrl", "wx") => LaneOp::NarrowingShift,
        ("vmacc", "vx" | "vv") => LaneOp::Mac,
        ("vwmul", "vx") => LaneOp::WideningMultiply,
        ("vwmacc", "vx" | "vv") => LaneOp::WideningMac,
        ("vfadd", "vf" | "vv") | ("vfredusum", "vs") => LaneOp::Float(Float::Add),
        ("vfsub", "vf" | "vv") => LaneOp::Float(Float::Subtract),
        ("vfrsub", "vf") => LaneOp::ReverseFloat(Float::Subtract),
        ("vfmul", "vf" | "vv") => LaneOp::Float(Float::Multiply),
        ("vfdiv", "vf" | "vv") => LaneOp::Float(Float::Divide),
        ("vfrdiv", "vf") => LaneOp::ReverseFloat(Float::Divide),
        ("vfmax", "vf" | "vv") | ("vfredmax", "vs") => LaneOp::Float(Float::Max),
        ("vfmin", "vf" | "vv") | ("vfredmin", "vs") => LaneOp::Float(Float::Min),
        ("vfsgnj", "vf" | "vv") => LaneOp::Float(Float::CopySign),
        ("vfsgnjn", "vf" | "vv") => LaneOp::Float(Float::CopyOppositeSign),
        ("vfsgnjx", "vf" | "vv") => LaneOp::Float(Float::MultiplySigns),
        ("vfsqrt", "v") => LaneOp::Float(Float::SquareRoot),
        ("vfrec7", "v") => LaneOp::Float(Float::EstimateReciprocal),
        ("vfmacc", "vf" | "vv") => LaneOp::FloatMac,
        ("vfmadd", "vf" | "vv") => LaneOp::FloatMadd,
        ("vfcvt", "f.x.v") => LaneOp::ToFloat(1),
        ("vfncvt", "f.x.w") => LaneOp::ToFloat(2),
        ("vfcvt", "x.f.v") => LaneOp::ToInteger(1),
        ("vfwcvt", "x.f.v") => LaneOp::ToInteger(2),
        ("vfwcvt", "f.f.v") => LaneOp::WidenHalf,
        ("vindexmac", "vx") => LaneOp::IndexMac,
        ("vsext" | "vzext", "vf2") => LaneOp::Extend { factor: 2, is_signed: name == "vsext" },
        ("vsext" | "vzext", "vf4") => LaneOp::Extend { factor: 4, is_signed: name == "vsext" },
        ("vsext" | "vzext", "vf8") => LaneOp::Extend { factor: 8, is_signed: name == "vsext" },
        ("vrgather", "vi") => LaneOp::Gather,
        ("vslidedown", "vi") => LaneOp::SlideDown,
        _ => return None,
    })
}

fn arithmetic(mnemonic: &str, o: &mut Operands<'_>) -> Result<Option<Vector>> {
    let Some((name, form)) = mnemonic.split_once('.') else { return Ok(None) };
    if let Some((comparison, reading)) = comparison(name, form) {
        let vd = o.vector()?;
        let vs2 = o.vector()?;
        return Ok(Some(Vector::Compare { vd, vs2, operand: operand(form, o)?, comparison, reading }));
    }
    let Some(op) = lane_op(name, form) else { return Ok(None) };
    let vd = o.vector()?;
    if form == "vs" {
        return Ok(Some(Vector::Reduce { op, vd, vs2: o.vector()?, seed: o.vector()? }));
    }
    let (operand, vs2) = match op {
        LaneOp::Move | LaneOp::Number => (operand(form, o)?, vd),
        // The standard multiply-adds name their operands in the other order.
        LaneOp::Mac | LaneOp::WideningMac | LaneOp::FloatMac | LaneOp::FloatMadd => (operand(form, o)?, o.vector()?),
        _ => o.vector().and_then(|vs2| Ok((operand(form, o)?, vs2)))?,
    };
    let is_masked = match op {
        LaneOp::Move => false,
        LaneOp::Merge => o.one_of(&[("v0", false)])?,
        _ => o.mask()?,
    };
    Ok(Some(Vector::Lanes(Lanes { op, vd, vs2, operand, is_masked })))
}
