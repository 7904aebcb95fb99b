//! The operands of instructions other than plain registers and numbers, and their text.

use std::fmt;

use super::registers::{NamesRegister, Register, V, X};

/// A label that is local to one file. It prints with the prefix `.L`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label(pub String);

impl From<&str> for Label {
    fn from(name: &str) -> Self {
        Self(name.to_owned())
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, ".L{}", self.0)
    }
}

/// The address of a scalar load or store: an offset of 12 bits from a register.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Address(pub i64, pub X);

impl NamesRegister for Address {
    fn register(&self) -> Register {
        self.1.into()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(offset, base) = self;
        write!(f, "{offset}({base})")
    }
}

/// A vector register as an operand of `.insn`, where GNU as takes only the integer register of the same number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Numbered(pub V);

impl NamesRegister for Numbered {
    fn register(&self) -> Register {
        self.0.into()
    }
}

impl fmt::Display for Numbered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(V(number)) = self;
        write!(f, "x{number}")
    }
}

/// When a branch is taken. The comparisons are unsigned, since they are all of counts and addresses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Condition {
    Equal,
    NotEqual,
    Below,
    AtLeast,
}

impl Condition {
    pub fn inverse(self) -> Self {
        match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Below => Self::AtLeast,
            Self::AtLeast => Self::Below,
        }
    }
}

/// Prints what follows the `b` in the mnemonic of a branch.
impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Equal => "eq",
            Self::NotEqual => "ne",
            Self::Below => "ltu",
            Self::AtLeast => "geu",
        })
    }
}

/// What `vsetvli` sets: the width of an element, the registers in a group (LMUL), and what becomes of inactive lanes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct VectorType {
    pub bits: usize,
    /// LMUL in eighths of a register, since it can be a fraction.
    eighths: usize,
    keeps_masked: bool,
    keeps_tail: bool,
}

impl VectorType {
    /// A type whose inactive lanes the core may overwrite.
    pub const fn new(bits: usize, lmul: usize) -> Self {
        Self { bits, eighths: 8 * lmul, keeps_masked: false, keeps_tail: false }
    }

    /// The type with as many elements of another width, so that the vector length can stay.
    pub const fn with_bits(self, bits: usize) -> Self {
        Self { bits, eighths: self.eighths * bits / self.bits, ..self }
    }

    /// The type with twice as many elements of the same width.
    pub const fn doubled(self) -> Self {
        Self { eighths: 2 * self.eighths, ..self }
    }

    /// The type in which lanes past the vector length keep their values.
    pub const fn keeping_tail(self) -> Self {
        Self { keeps_tail: true, ..self }
    }

    /// The type in which lanes that a mask turns off keep their values.
    pub const fn undisturbed(self) -> Self {
        Self { keeps_masked: true, ..self }
    }

    /// How many registers a group takes.
    pub const fn registers(self) -> usize {
        self.eighths.div_ceil(8)
    }

    /// How many elements a group holds, when a register has `vlen` bits.
    pub const fn lanes(self, vlen: usize) -> usize {
        vlen * self.eighths / 8 / self.bits
    }
}

impl fmt::Display for VectorType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lmul = if self.eighths < 8 { format!("mf{}", 8 / self.eighths) } else { format!("m{}", self.eighths / 8) };
        let tail = if self.keeps_tail { "tu" } else { "ta" };
        let masked = if self.keeps_masked { "mu" } else { "ma" };
        write!(f, "e{}, {lmul}, {tail}, {masked}", self.bits)
    }
}
