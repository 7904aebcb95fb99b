//! The instructions of the vector unit. `vd` is a destination, and `vs2` the source that is always a vector.

use super::{Comparison, Extension, FloatArithmetic, IntegerArithmetic, Register};

/// What a vector instruction does, with its operands.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) enum VectorOp {
    /// `vsetvli` or `vsetivli`.
    Configure {
        rd: Register,
        length: RequestedLength,
        vtype: Vtype,
    },
    Transfer(VectorTransfer),
    LoadMask {
        vd: Register,
        base: Register,
    },
    StoreMask {
        vs: Register,
        base: Register,
    },
    Lanes(LaneInstruction),
    Compare(VectorComparison),
    Reduce(VectorReduction),
    /// Copies an integer register to the first lane.
    SetFirst {
        vd: Register,
        rs: Register,
    },
    /// Counts the bits of a mask that are set.
    CountMask {
        rd: Register,
        vs: Register,
    },
    CombineMasks {
        logic: MaskLogic,
        vd: Register,
        vs2: Register,
        vs1: Register,
    },
    Tiles(TileProduct),
}

/// Sets a bit of the mask `vd` for each lane in which the comparison of `vs2` with the operand holds.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) struct VectorComparison {
    pub vd: Register,
    pub vs2: Register,
    pub operand: VectorOperand,
    pub comparison: Comparison,
    pub lane_type: LaneType,
}

/// How a comparison reads the bits of a lane.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::check::sim) enum LaneType {
    Unsigned,
    Signed,
    Float,
}

/// Folds the lanes of `vs2` onto the first lane of `seed`, and puts the result in the first lane of `vd`.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) struct VectorReduction {
    pub op: LaneOp,
    pub vd: Register,
    pub vs2: Register,
    pub seed: Register,
}

/// Where `smt.vmadot.sp` finds the positions of its 2:4 weights.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) struct TileMask {
    pub register: Register,
    /// Which quarter of the register holds them.
    pub segment: u8,
}

/// `smt.vmadot`, or with a mask `smt.vmadot.sp`: adds the product of two tiles of bytes to a pair of registers.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) struct TileProduct {
    pub sums: Register,
    pub x: Register,
    pub weights: Register,
    pub mask: Option<TileMask>,
    pub x_extension: Extension,
    pub weight_extension: Extension,
}

/// The vector length that is asked for.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) enum RequestedLength {
    In(Register),
    Exactly(u8),
    Longest,
    Unchanged,
}

/// The `vtype` register: the width of an element (SEW), the registers to a vector (LMUL), and the two policies.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) struct Vtype {
    pub width: u8,
    /// LMUL times 8, so that fractions are whole.
    pub eighths: u8,
    pub is_tail_agnostic: bool,
    pub is_mask_agnostic: bool,
}

/// A vector load or store.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) struct VectorTransfer {
    pub is_store: bool,
    /// The register that is loaded or stored.
    pub data: Register,
    pub base: Register,
    /// The width of an element, or of an offset if the access is indexed.
    pub width: u8,
    pub stride: Stride,
    pub is_masked: bool,
}

/// Where the elements of a load or store lie, from its base on.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) enum Stride {
    /// Side by side.
    Unit,
    /// As many bytes apart as this integer register says.
    In(Register),
    /// At the byte offsets in this vector.
    Indexed(Register),
}

/// An instruction that computes each element of `vd`.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) struct LaneInstruction {
    pub op: LaneOp,
    pub vd: Register,
    pub vs2: Register,
    pub operand: VectorOperand,
    pub is_masked: bool,
}

/// What is computed in each lane, from `vs2`, the operand, and perhaps the destination's old value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::check::sim) enum LaneOp {
    /// Copies the operand.
    Move,
    /// Gives each lane its index.
    Index,
    Integer(IntegerArithmetic),
    Float(FloatArithmetic),
    /// Subtracts `vs2` from the operand.
    ReverseSubtract,
    /// A float operation with the operand on the left and `vs2` on the right.
    ReverseFloat(FloatArithmetic),
    /// Adds the product of the sources to the destination.
    Mac,
    WideningMac,
    WideningMultiply,
    /// Adds the operand to `vs2`, whose elements are twice as wide.
    WideningAdd,
    /// The upper half of a signed product.
    MultiplyHigh,
    /// Converts f16 to f32.
    WidenHalf,
    FloatMac,
    /// Multiplies the destination by the operand, and adds `vs2`.
    FloatMadd,
    /// Takes the operand where `v0` is set, and else `vs2`.
    Merge,
    NarrowingShift,
    /// Converts to f32 from an integer that is so many times as wide.
    ToFloat(u8),
    /// Converts from f32 to an integer that is so many times as wide.
    ToInteger(u8),
    /// `vindexmac`: adds the first lane of `vs2` times the vector whose number is in the operand.
    IndexMac,
    /// Widens integers by `factor`.
    Extend {
        factor: u8,
        extension: Extension,
    },
    /// Copies to each lane the lane of `vs2` that the operand names.
    Gather,
    SlideDown,
}

/// The source beside `vs2`, which a mnemonic's suffix chooses: `.vv`, `.vx`, `.vf` or `.vi`.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) enum VectorOperand {
    Vector(Register),
    Integer(Register),
    Float(Register),
    Immediate(i8),
}

/// A bitwise operation on two masks.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) enum MaskLogic {
    And,
    AndNot,
    Or,
    Xor,
    Nor,
    Nand,
}

impl LaneOp {
    /// Whether this is a multiply-add, which reads its destination.
    pub fn accumulates(self) -> bool {
        matches!(self, Self::Mac | Self::WideningMac | Self::FloatMac | Self::FloatMadd | Self::IndexMac)
    }

    pub fn is_float(self) -> bool {
        use LaneOp::*;
        matches!(self, Float(_) | ReverseFloat(_) | FloatMac | FloatMadd | IndexMac | ToFloat(_) | ToInteger(_))
    }

    /// How the sources are widened to 64 bits.
    pub fn extension(self) -> Extension {
        match self {
            Self::Integer(
                IntegerArithmetic::Divide
                | IntegerArithmetic::Max
                | IntegerArithmetic::Min
                | IntegerArithmetic::ShiftRightSigned,
            )
            | Self::WideningMac
            | Self::WideningMultiply
            | Self::WideningAdd
            | Self::MultiplyHigh
            | Self::ToFloat(_) => Extension::Sign,
            Self::Extend { extension, .. } => extension,
            _ => Extension::Zero,
        }
    }
}
