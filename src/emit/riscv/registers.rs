//! The four register files. Each has its own type, so an operand cannot come from the wrong one.

use std::fmt;

/// An integer register.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct X(u8);

/// A caller-saved floating-point register: `ft0` to `ft7`, `fa0` to `fa7`, then `ft8` to `ft11`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct F(pub usize);

/// A vector register, or the first of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct V(pub usize);

/// An MSE matrix register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct M(pub usize);

/// The ABI's names of the integer registers, by number.
pub(crate) const X_NAMES: [&str; 32] = [
    "zero", "ra", "sp", "gp", "tp", "t0", "t1", "t2", "s0", "s1", "a0", "a1", "a2", "a3", "a4", "a5", "a6", "a7", "s2",
    "s3", "s4", "s5", "s6", "s7", "s8", "s9", "s10", "s11", "t3", "t4", "t5", "t6",
];

pub(crate) const ZERO: X = X(0);
pub(crate) const RA: X = X(1);
pub(crate) const SP: X = X(2);
/// The registers of arguments and results.
pub(crate) const A: [X; 8] = [X(10), X(11), X(12), X(13), X(14), X(15), X(16), X(17)];
/// The temporaries, which a function need not save.
pub(crate) const T: [X; 7] = [X(5), X(6), X(7), X(28), X(29), X(30), X(31)];
/// The callee-saved registers. `s0` is last, so that it mostly stays the caller's frame pointer.
pub(crate) const S: [X; 12] = [X(9), X(18), X(19), X(20), X(21), X(22), X(23), X(24), X(25), X(26), X(27), X(8)];
/// The first registers of float arguments.
pub(crate) const FA: [F; 3] = [F(8), F(9), F(10)];
/// The only register whose mask a vector instruction can run under.
pub(crate) const MASK: V = V(0);

impl F {
    pub const COUNT: usize = 20;
}

impl V {
    pub const COUNT: usize = 32;
}

/// A register of any file, for code that learns only as it runs which file a value is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Register {
    Integer(X),
    Float(F),
    Vector(V),
    Matrix(M),
}

impl Register {
    /// The integer register that the caller knows it to be.
    pub fn integer(self) -> X {
        let Self::Integer(register) = self else { unreachable!("{self:?} is no integer register") };
        register
    }

    /// The float register that the caller knows it to be.
    pub fn float(self) -> F {
        let Self::Float(register) = self else { unreachable!("{self:?} is no float register") };
        register
    }
}

/// An operand that is a register, or that has one in it.
pub(super) trait NamesRegister {
    fn register(&self) -> Register;
}

macro_rules! register_files {
    ($($variant:ident($file:ty)),+) => {$(
        impl From<$file> for Register {
            fn from(register: $file) -> Self {
                Self::$variant(register)
            }
        }

        impl NamesRegister for $file {
            fn register(&self) -> Register {
                Register::$variant(*self)
            }
        }
    )+};
}
register_files!(Integer(X), Float(F), Vector(V), Matrix(M));

impl fmt::Display for X {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(X_NAMES[usize::from(self.0)])
    }
}

impl fmt::Display for F {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            8..16 => write!(f, "fa{}", self.0 - 8),
            16.. => write!(f, "ft{}", self.0 - 8),
            number => write!(f, "ft{number}"),
        }
    }
}

impl fmt::Display for V {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "v{}", self.0)
    }
}

impl fmt::Display for M {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "m{}", self.0)
    }
}
