//! Parsed instructions. Widths are in bytes, and a jump's target is an index into the program.

use super::{scg, snitch};

/// A register's number, in whichever file the instruction implies.
pub(super) type Register = u8;

#[derive(Clone, Copy, Debug)]
pub(super) struct Instruction {
    pub op: Op,
    pub kind: Kind,
    /// How many machine instructions the assembler makes of it.
    pub expansion: u8,
    pub line: u32,
}

/// What an instruction is counted as.
#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    Scalar,
    ScalarLoad,
    ScalarStore,
    Branch,
    VectorConfig,
    VectorLoad,
    VectorStore,
    VectorMac,
    Vmadot,
    VectorOther,
    Custom,
    MatrixLoad,
    MatrixStore,
    Mmacf,
    MatrixOther,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Op {
    Integer(Integer, Register, Register, Register),
    /// The same on 32 bits, with the sign of the result extended.
    Word(Integer, Register, Register, Register),
    Immediate(Integer, Register, Register, i16),
    Constant(Register, u64),
    Load {
        rd: Register,
        at: Address,
        width: u8,
        is_signed: bool,
    },
    Store {
        rs: Register,
        at: Address,
        width: u8,
    },
    Branch(Condition, Register, Register, u32),
    Jump {
        to: u32,
        clobbers: Register,
    },
    Call(u32),
    Return,
    /// Ends the program, because the core's VLEN is not the one that it needs.
    WrongCore,
    FloatLoad {
        fd: Register,
        at: Address,
        width: u8,
    },
    FloatStore(Register, Address),
    FloatFromHalf(Register, Register),
    FloatFromBits(Register, Register),
    FloatToBits(Register, Register),
    /// These two take the integer's width.
    FloatFromInteger(Register, Register, u8),
    FloatToInteger(Register, Register, u8),
    Float(Float, Register, Register, Register),
    FloatCompare(Comparison, Register, Register, Register),
    FloatMac(Register, Register, Register, Register),
    Vector(Vector),
    Matrix(Matrix),
    Snitch(snitch::Op),
    Scg(scg::Op),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Address {
    pub base: Register,
    pub offset: i16,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Integer {
    Add,
    Subtract,
    Multiply,
    Divide,
    DivideUnsigned,
    RemainderUnsigned,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
    ShiftRightSigned,
    IsLess,
    IsBelow,
    Max,
    Min,
}

/// An operation on two floats. Those that take one ignore the second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Float {
    Add,
    Subtract,
    Multiply,
    Divide,
    Max,
    Min,
    CopySign,
    CopyOppositeSign,
    MultiplySigns,
    SquareRoot,
    EstimateReciprocal,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Comparison {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

/// How the bits of an element are read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reading {
    Unsigned,
    Signed,
    Float,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Condition {
    Equal,
    NotEqual,
    Below,
    AtLeast,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Vector {
    Configure {
        rd: Register,
        length: Length,
        vtype: VectorType,
    },
    Transfer(Transfer),
    LoadMask {
        vd: Register,
        base: Register,
    },
    StoreMask {
        vs: Register,
        base: Register,
    },
    Lanes(Lanes),
    /// Sets the bits of the lanes whose `vs2` compares so with the operand.
    Compare {
        vd: Register,
        vs2: Register,
        operand: Operand,
        comparison: Comparison,
        reading: Reading,
    },
    /// Folds the lanes of `vs2` into the first of `seed`.
    Reduce {
        op: LaneOp,
        vd: Register,
        vs2: Register,
        seed: Register,
    },
    /// From an integer register to the first lane.
    SetFirst(Register, Register),
    /// To an integer register, how many bits of a mask are set.
    CountMask(Register, Register),
    Mask(MaskLogic, Register, Register, Register),
    Tiles(TileProduct),
}

/// `smt.vmadot`, or with a mask's register and segment `smt.vmadot.sp`.
#[derive(Clone, Copy, Debug)]
pub(super) struct TileProduct {
    pub sums: Register,
    pub x: Register,
    pub weights: Register,
    pub mask: Option<(Register, u8)>,
    pub is_x_signed: bool,
    pub are_weights_signed: bool,
}

/// The vector length that is asked for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Length {
    In(Register),
    Exactly(u8),
    Longest,
    Unchanged,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct VectorType {
    pub width: u8,
    /// LMUL times 8, so that fractions are whole.
    pub eighths: u8,
    pub is_tail_agnostic: bool,
    pub is_mask_agnostic: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Transfer {
    pub is_store: bool,
    pub data: Register,
    pub base: Register,
    /// Of the data, or of the offsets if it is indexed.
    pub width: u8,
    pub stride: Stride,
    pub is_masked: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Stride {
    Unit,
    In(Register),
    Indexed(Register),
}

/// An instruction that computes each element of `vd`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lanes {
    pub op: LaneOp,
    pub vd: Register,
    pub vs2: Register,
    pub operand: Operand,
    pub is_masked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum LaneOp {
    Move,
    /// Each lane's own number.
    Number,
    Integer(Integer),
    Float(Float),
    /// These two have their operands the other way round.
    ReverseSubtract,
    ReverseFloat(Float),
    Mac,
    WideningMac,
    WideningMultiply,
    WidenHalf,
    FloatMac,
    /// Multiplies the destination, and adds `vs2`.
    FloatMadd,
    /// The operand where `v0` is set, and else `vs2`.
    Merge,
    NarrowingShift,
    /// These two take how many times wider the integer is.
    ToFloat(u8),
    ToInteger(u8),
    IndexMac,
    Extend {
        factor: u8,
        is_signed: bool,
    },
    Gather,
    SlideDown,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Operand {
    Vector(Register),
    Integer(Register),
    Float(Register),
    Immediate(i8),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum MaskLogic {
    And,
    AndNot,
    Or,
    Xor,
    Nor,
    Nand,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Matrix {
    Transfer { is_store: bool, tile: Register, base: Register, stride: Option<Register> },
    Fill(Register, Register),
    Mac(Register, Register, Register),
    Add(Register, Register, Register),
    Subtract(Register, Register, Register),
    SetMask(Register),
    ShiftMask(u16),
    Spread(Register, Register),
}

impl Op {
    pub fn kind(self) -> Kind {
        match self {
            Self::Load { .. } | Self::FloatLoad { .. } => Kind::ScalarLoad,
            Self::Store { .. } | Self::FloatStore(..) => Kind::ScalarStore,
            Self::Branch(..) | Self::Jump { .. } | Self::Call(_) | Self::Return => Kind::Branch,
            Self::Vector(Vector::Configure { .. }) => Kind::VectorConfig,
            Self::Vector(Vector::Transfer(Transfer { is_store: true, .. }) | Vector::StoreMask { .. }) => {
                Kind::VectorStore
            }
            Self::Vector(Vector::Transfer(_) | Vector::LoadMask { .. }) => Kind::VectorLoad,
            Self::Vector(Vector::Lanes(lanes)) if lanes.op.accumulates() => Kind::VectorMac,
            Self::Vector(Vector::Tiles(_)) => Kind::Vmadot,
            Self::Vector(_) => Kind::VectorOther,
            Self::Matrix(Matrix::Transfer { is_store: true, .. }) => Kind::MatrixStore,
            Self::Matrix(Matrix::Transfer { .. }) => Kind::MatrixLoad,
            Self::Matrix(Matrix::Mac(..)) => Kind::Mmacf,
            Self::Matrix(_) => Kind::MatrixOther,
            Self::Snitch(snitch::Op::Double(..) | snitch::Op::Wait(_)) => Kind::Scalar,
            Self::Snitch(_) | Self::Scg(_) => Kind::Custom,
            _ => Kind::Scalar,
        }
    }
}

impl LaneOp {
    pub fn accumulates(self) -> bool {
        matches!(self, Self::Mac | Self::WideningMac | Self::FloatMac | Self::FloatMadd | Self::IndexMac)
    }

    pub fn is_float(self) -> bool {
        use LaneOp::*;
        matches!(self, Float(_) | ReverseFloat(_) | FloatMac | FloatMadd | IndexMac | ToFloat(_) | ToInteger(_))
    }

    /// Whether its sources are extended by their signs.
    pub fn is_signed(self) -> bool {
        match self {
            Self::Integer(op) => {
                matches!(op, Integer::Divide | Integer::Max | Integer::Min | Integer::ShiftRightSigned)
            }
            Self::Extend { is_signed, .. } => is_signed,
            _ => matches!(self, Self::WideningMac | Self::WideningMultiply | Self::ToFloat(_)),
        }
    }
}
