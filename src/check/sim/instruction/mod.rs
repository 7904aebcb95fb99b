//! Instructions as the parser leaves them and the core runs them.
//!
//! Operands have the specification's names: `rd` and `fd` are integer and float destinations, and `rs1` or `fs1` a
//! source. Widths are in bytes, and a jump's target is an index into the program.

mod custom;
mod vector;

pub(super) use custom::{DoubleOp, MseOp, Rotation, ScgOp, SnitchOp};
pub(super) use vector::{
    LaneInstruction, LaneOp, LaneType, MaskLogic, RequestedLength, Stride, TileMask, TileProduct, VectorComparison,
    VectorOp, VectorOperand, VectorReduction, VectorTransfer, Vtype,
};

/// A register's number, in whichever file the instruction implies.
pub(super) type Register = u8;

/// One line of code, which may be a pseudo-instruction.
#[derive(Clone, Copy, Debug)]
pub(super) struct ParsedInstruction {
    pub op: ParsedOp,
    pub kind: InstructionKind,
    /// How many machine instructions the assembler makes of it.
    pub expansion: u8,
    /// Its line in the file, for messages.
    pub line: u32,
}

/// What an instruction is counted as.
#[derive(Clone, Copy, Debug)]
pub(super) enum InstructionKind {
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

/// What an instruction does, with its operands.
#[derive(Clone, Copy, Debug)]
pub(super) enum ParsedOp {
    Integer {
        op: IntegerArithmetic,
        rd: Register,
        rs1: Register,
        rs2: Register,
    },
    /// An integer operation on 32 bits, with the sign of the result extended.
    Word {
        op: IntegerArithmetic,
        rd: Register,
        rs1: Register,
        rs2: Register,
    },
    Immediate {
        op: IntegerArithmetic,
        rd: Register,
        rs1: Register,
        value: i16,
    },
    /// `li` or `lla`.
    Constant {
        rd: Register,
        value: u64,
    },
    Load {
        rd: Register,
        address: OffsetAddress,
        width: u8,
        extension: Extension,
    },
    Store {
        rs: Register,
        address: OffsetAddress,
        width: u8,
    },
    Branch {
        condition: BranchCondition,
        rs1: Register,
        rs2: Register,
        target: u32,
    },
    /// A far jump builds its address in the register that it `clobbers`. A near one names `zero`.
    Jump {
        target: u32,
        clobbers: Register,
    },
    Call {
        target: u32,
    },
    Return,
    /// Ends the program, because the core's VLEN is not the one that it needs.
    WrongCore,
    FloatLoad {
        fd: Register,
        address: OffsetAddress,
        width: u8,
    },
    FloatStore {
        fs: Register,
        address: OffsetAddress,
    },
    FloatFromHalf {
        fd: Register,
        fs: Register,
    },
    FloatFromBits {
        fd: Register,
        rs: Register,
    },
    FloatToBits {
        rd: Register,
        fs: Register,
    },
    FloatFromInteger {
        fd: Register,
        rs: Register,
        integer_width: u8,
    },
    FloatToInteger {
        rd: Register,
        fs: Register,
        integer_width: u8,
    },
    Float {
        op: FloatArithmetic,
        fd: Register,
        fs1: Register,
        fs2: Register,
    },
    FloatCompare {
        comparison: Comparison,
        rd: Register,
        fs1: Register,
        fs2: Register,
    },
    /// `fs1 * fs2 + fs3`, rounded once.
    FloatMac {
        fd: Register,
        fs1: Register,
        fs2: Register,
        fs3: Register,
    },
    Vector(VectorOp),
    Mse(MseOp),
    Snitch(SnitchOp),
    Scg(ScgOp),
}

/// What fills the upper bits when a narrow integer is widened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Extension {
    Zero,
    Sign,
}

/// An address as it is written in `offset(base)`.
#[derive(Clone, Copy, Debug)]
pub(super) struct OffsetAddress {
    pub base: Register,
    pub offset: i16,
}

/// An operation on two integers, in scalar registers or in the lanes of vectors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum IntegerArithmetic {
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
    /// Compares signed numbers, and gives 0 or 1.
    IsLess,
    /// Compares unsigned numbers, and gives 0 or 1.
    IsBelow,
    Max,
    Min,
}

/// An operation on two floats. Those that take one ignore the second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum FloatArithmetic {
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

/// A comparison of floats, or of the lanes of vectors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Comparison {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

/// When a branch is taken. Its registers are compared as unsigned numbers.
#[derive(Clone, Copy, Debug)]
pub(super) enum BranchCondition {
    Equal,
    NotEqual,
    Below,
    AtLeast,
}

impl ParsedOp {
    pub fn kind(self) -> InstructionKind {
        match self {
            Self::Load { .. } | Self::FloatLoad { .. } => InstructionKind::ScalarLoad,
            Self::Store { .. } | Self::FloatStore { .. } => InstructionKind::ScalarStore,
            Self::Branch { .. } | Self::Jump { .. } | Self::Call { .. } | Self::Return => InstructionKind::Branch,
            Self::Vector(VectorOp::Configure { .. }) => InstructionKind::VectorConfig,
            Self::Vector(VectorOp::Transfer(VectorTransfer { is_store: true, .. }) | VectorOp::StoreMask { .. }) => {
                InstructionKind::VectorStore
            }
            Self::Vector(VectorOp::Transfer(_) | VectorOp::LoadMask { .. }) => InstructionKind::VectorLoad,
            Self::Vector(VectorOp::Lanes(lanes)) if lanes.op.accumulates() => InstructionKind::VectorMac,
            Self::Vector(VectorOp::Tiles(_)) => InstructionKind::Vmadot,
            Self::Vector(_) => InstructionKind::VectorOther,
            Self::Mse(MseOp::Transfer { is_store: true, .. }) => InstructionKind::MatrixStore,
            Self::Mse(MseOp::Transfer { .. }) => InstructionKind::MatrixLoad,
            Self::Mse(MseOp::Mac { .. }) => InstructionKind::Mmacf,
            Self::Mse(_) => InstructionKind::MatrixOther,
            Self::Snitch(SnitchOp::Compute { .. } | SnitchOp::Wait { .. }) => InstructionKind::Scalar,
            Self::Snitch(_) | Self::Scg(_) => InstructionKind::Custom,
            _ => InstructionKind::Scalar,
        }
    }
}
