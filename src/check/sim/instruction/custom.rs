//! The instructions of the three custom units: MSE's matrix engine, Snitch's FPU with its streams, and SCG's unit.

use super::Register;

/// An instruction of the MSE matrix engine. `md`, `ms` and `tile` are matrix registers.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) enum MseOp {
    /// Loads or stores a tile. Its rows lie side by side, unless a register gives the bytes between their starts.
    Transfer {
        is_store: bool,
        tile: Register,
        base: Register,
        stride: Option<Register>,
    },
    /// Copies the low word of an integer register to every element.
    Fill {
        md: Register,
        rs: Register,
    },
    /// Adds `ms1` times the transpose of `ms2` to `md`.
    Mac {
        md: Register,
        ms1: Register,
        ms2: Register,
    },
    Add {
        md: Register,
        ms1: Register,
        ms2: Register,
    },
    Subtract {
        md: Register,
        ms1: Register,
        ms2: Register,
    },
    /// Makes the mask from a tile of two-bit indices, two for each group of four.
    SetMask {
        ms: Register,
    },
    /// Drops the first bytes of the mask.
    ShiftMask {
        bytes: u16,
    },
    /// Spreads the values of `first` over both tiles, to the positions that the mask sets.
    Spread {
        first: Register,
        second: Register,
    },
}

/// An instruction of Snitch's FPU or of its streams.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) enum SnitchOp {
    /// Writes `rs` to a configuration register of a stream.
    Configure { rs: Register, register: u8, stream: u8 },
    /// Reads a stream's status register.
    Status { rd: Register, stream: u8 },
    /// Turns on or off the use of the first three float registers as streams.
    Redirect { is_on: bool },
    /// `frep.o`: runs the next operation once, and then as often again as the register says.
    Repeat { more_passes: Register, rotation: Rotation },
    /// Arithmetic on f64. The registers are `rd`, `rs1`, `rs2` and `rs3`, in the order of a [`Rotation`]'s mask.
    Compute { op: DoubleOp, registers: [Register; 4] },
    /// The core waits for the FPU, and clobbers `spare`.
    Wait { spare: Register },
    /// A DMA transfer, as `snitch.inc` describes it.
    Move,
}

/// How a repeated operation's registers change: each one that `mask` marks moves on by one in each pass.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) struct Rotation {
    /// The passes after which the registers are the first ones again.
    pub period: u8,
    pub mask: u8,
}

/// An operation on f64.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::check::sim) enum DoubleOp {
    Add,
    Multiply,
    MultiplyAdd,
}

/// An instruction of SCG's unit. Operands are in the order of `scg.inc`. Slots and addresses are in integer registers.
#[derive(Clone, Copy, Debug)]
pub(in crate::check::sim) enum ScgOp {
    /// Loads a record's eight weights and eight columns.
    LoadRecord {
        values: usize,
        columns: usize,
        address: Register,
    },
    /// Copies one lane to an integer register.
    Extract {
        rd: Register,
        source: usize,
        lane: usize,
    },
    Load {
        vd: usize,
        address: Register,
    },
    /// Multiplies `vector` by one lane of `scalars`.
    Multiply {
        vd: usize,
        scalars: usize,
        vector: usize,
        lane: usize,
    },
    /// Puts a vector in a slot.
    Park {
        source: usize,
        slot: Register,
    },
    /// Adds two slots into a third.
    Merge {
        sum: Register,
        first: Register,
        second: Register,
    },
    Store {
        address: Register,
        slot: Register,
    },
}

impl ScgOp {
    /// The 16-bit elements in each of the unit's registers and slots.
    pub const LANES: usize = 8;
}

impl SnitchOp {
    pub const STREAMS: usize = 3;
}
