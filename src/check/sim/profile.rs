//! Which instructions the simulated core has.
//!
//! The simulator's registers always have 64 bits. Code for RV32 must mean the same on both, so it may use no instruction
//! or constant that only RV64 has.

use super::instruction::{LaneType, ParsedOp, VectorOp};
use crate::error::{Result, bail};

/// The instructions that exist only on RV64.
const ONLY_RV64: [&str; 7] = ["ld", "sd", "lwu", "addw", "subw", "mulw", "sllw"];

/// A set of instructions.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Profile {
    /// Every instruction that the simulator knows.
    Full,
    /// RV32IMC with Zve32x, which has no floats.
    Zve32x,
}

impl Profile {
    /// ELEN, in bytes: the widest element of a vector.
    pub(super) fn widest_element(self) -> u8 {
        match self {
            Self::Full => 8,
            Self::Zve32x => 4,
        }
    }

    /// Fails if the profile lacks an instruction. The widths of a vector's elements are checked as it runs.
    pub(super) fn require(self, mnemonic: &str, op: ParsedOp) -> Result<()> {
        if self == Self::Zve32x && (ONLY_RV64.contains(&mnemonic) || !is_embedded(mnemonic, op)) {
            bail!("rv32imc_zve32x lacks this `{mnemonic}`");
        }
        Ok(())
    }
}

fn is_embedded(mnemonic: &str, op: ParsedOp) -> bool {
    match op {
        ParsedOp::Constant { value, .. } => mnemonic != "li" || i32::try_from(value as i64).is_ok(),
        ParsedOp::Immediate { value, .. } => !matches!(mnemonic, "slli" | "srli") || value < i32::BITS as i16,
        ParsedOp::Vector(VectorOp::Lanes(lanes)) => !lanes.op.is_float() && !mnemonic.starts_with("vf"),
        ParsedOp::Vector(VectorOp::Compare(comparison)) => comparison.lane_type != LaneType::Float,
        ParsedOp::Vector(VectorOp::Reduce(reduction)) => !reduction.op.is_float(),
        ParsedOp::Vector(op) => !matches!(op, VectorOp::Tiles(_)),
        ParsedOp::Integer { .. }
        | ParsedOp::Load { .. }
        | ParsedOp::Store { .. }
        | ParsedOp::Branch { .. }
        | ParsedOp::Jump { .. }
        | ParsedOp::Call { .. }
        | ParsedOp::Return => true,
        _ => false,
    }
}
