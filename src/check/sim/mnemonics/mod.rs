//! Parses the text of one instruction.
//!
//! Each family of instructions has a parser, which gives `None`, and takes no operand, if the mnemonic is not one of
//! its own. Only what the generators emit is known.

mod custom;
mod scalar;
mod vector;

use std::collections::HashMap;

use super::instruction::ParsedOp;
use super::operands::OperandParser;
use crate::error::{Result, bail, excerpt};

/// What a label stands for.
#[derive(Clone, Copy)]
pub(super) enum LabelValue {
    /// The index of an instruction.
    Code(u32),
    /// An address in the read-only data.
    Data(u64),
}

pub(super) type Labels = HashMap<String, LabelValue>;

/// Returns the operation, and how many machine instructions it stands for.
pub(super) fn parse(mnemonic: &str, operands: &str, labels: &Labels) -> Result<(ParsedOp, u8)> {
    let mut operands = OperandParser::new(operands);
    let op = if let Some(op) = scalar::parse_integer(mnemonic, &mut operands, labels)? {
        op
    } else if let Some(op) = scalar::parse_float(mnemonic, &mut operands)? {
        op
    } else if let Some(op) = custom::parse_snitch(mnemonic, &mut operands)? {
        ParsedOp::Snitch(op)
    } else if let Some(op) = custom::parse_scg(mnemonic, &mut operands)? {
        ParsedOp::Scg(op)
    } else if let Some(op) = vector::parse(mnemonic, &mut operands)? {
        ParsedOp::Vector(op)
    } else if let Some(op) = custom::parse_mse(mnemonic, &mut operands)? {
        ParsedOp::Mse(op)
    } else {
        bail!("the simulator does not know the instruction {}", excerpt(mnemonic.as_bytes()));
    };
    operands.finish()?;
    let expansion = match (mnemonic, op) {
        ("lla" | "jump" | "call" | "snitch_wait", _) => 2,
        (_, ParsedOp::Constant { value, .. }) => instructions_to_load(value as i64),
        _ => 1,
    };
    Ok((op, expansion))
}

/// The length of GNU as's expansion of `li`. LLVM's is the same up to 32 bits.
pub(super) fn instructions_to_load(value: i64) -> u8 {
    // An `addi` supplies the low 12 bits, with their sign.
    let low = value << 52 >> 52;
    let high = value.wrapping_sub(low);
    if i32::try_from(value).is_ok() {
        // It takes a `lui`, an `addi`, or both.
        1 + u8::from(high != 0 && low != 0)
    } else {
        // The high part is loaded without its trailing zeros, and then shifted into place.
        let high_part = instructions_to_load(high >> high.trailing_zeros());
        high_part + 1 + u8::from(low != 0)
    }
}
