//! The instructions that spc emits, with operands in assembly order.

use std::fmt;

use super::registers::{F, M, V, X, ZERO};

/// A label local to one file.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label(pub String);

impl From<&str> for Label {
    fn from(name: &str) -> Self {
        Self(name.to_owned())
    }
}

/// A 12-bit offset from a register.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Address(pub i64, pub X);

/// Comparisons are unsigned: they are all of counts and addresses.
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

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Inst {
    Add(X, X, X),
    Sub(X, X, X),
    Mul(X, X, X),
    Addi(X, X, i64),
    Andi(X, X, i64),
    Slli(X, X, u32),
    Srli(X, X, u32),
    Li(X, i64),
    Mv(X, X),
    /// The address of a label, relative to the program counter.
    Lla(X, Label),
    /// An unsigned load of 1, 2, 4 or 8 bytes.
    Load(usize, X, Address),
    /// A store of 4 or 8 bytes.
    Store(usize, X, Address),
    Branch(Condition, X, X, Label),
    Jump(Label),
    Ret,

    Flw(F, Address),
    Fsw(F, Address),
    Fadd(F, F, F),

    /// Sets 32-bit elements at the given LMUL.
    Vsetvli(X, X, usize),
    Vle(V, X),
    Vse(V, X),
    Vlse(V, X, X),
    Vsse(V, X, X),
    Vzero(V),
    Vfmacc(V, F, V),

    Ml(M, X),
    Mls(M, X, X),
    Mss(M, X, X),
    Mzero(M),
    Mmacf(M, M, M),
    Mmkset(M),
    Mmkshift(usize),
    Mmksp(M, M),
}

impl Inst {
    /// The size once assembled, at most. Compression can only make it less.
    pub fn most_bytes(&self) -> usize {
        match self {
            Self::Li(_, -2048..2048) => 4,
            Self::Li(_, value) if i32::try_from(*value).is_err() => 32,
            Self::Li(..) | Self::Lla(..) => 8,
            _ => 4,
        }
    }

    /// The integer register that it writes.
    pub fn destination(&self) -> Option<X> {
        match *self {
            Self::Add(rd, ..)
            | Self::Sub(rd, ..)
            | Self::Mul(rd, ..)
            | Self::Addi(rd, ..)
            | Self::Andi(rd, ..)
            | Self::Slli(rd, ..)
            | Self::Srli(rd, ..)
            | Self::Li(rd, _)
            | Self::Mv(rd, _)
            | Self::Lla(rd, _)
            | Self::Load(_, rd, _)
            | Self::Vsetvli(rd, ..) => Some(rd),
            _ => None,
        }
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, ".L{}", self.0)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}({})", self.0, self.1)
    }
}

impl fmt::Display for Inst {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = |mnemonic: &str, operands: fmt::Arguments<'_>| write!(f, "{mnemonic:<9} {operands}");
        match self {
            Self::Add(rd, a, b) => line("add", format_args!("{rd}, {a}, {b}")),
            Self::Sub(rd, a, b) => line("sub", format_args!("{rd}, {a}, {b}")),
            Self::Mul(rd, a, b) => line("mul", format_args!("{rd}, {a}, {b}")),
            Self::Addi(rd, a, value) => line("addi", format_args!("{rd}, {a}, {value}")),
            Self::Andi(rd, a, value) => line("andi", format_args!("{rd}, {a}, {value}")),
            Self::Slli(rd, a, bits) => line("slli", format_args!("{rd}, {a}, {bits}")),
            Self::Srli(rd, a, bits) => line("srli", format_args!("{rd}, {a}, {bits}")),
            Self::Li(rd, value) => line("li", format_args!("{rd}, {value}")),
            Self::Mv(rd, a) => line("mv", format_args!("{rd}, {a}")),
            Self::Lla(rd, label) => line("lla", format_args!("{rd}, {label}")),
            Self::Load(bytes, rd, at) => {
                line(["lbu", "lhu", "lwu", "ld"][bytes.ilog2() as usize], format_args!("{rd}, {at}"))
            }
            Self::Store(bytes, rs, at) => {
                line(["sb", "sh", "sw", "sd"][bytes.ilog2() as usize], format_args!("{rs}, {at}"))
            }
            Self::Branch(Condition::Equal, a, ZERO, to) => line("beqz", format_args!("{a}, {to}")),
            Self::Branch(Condition::NotEqual, a, ZERO, to) => line("bnez", format_args!("{a}, {to}")),
            Self::Branch(condition, a, b, to) => {
                line(["beq", "bne", "bltu", "bgeu"][*condition as usize], format_args!("{a}, {b}, {to}"))
            }
            Self::Jump(to) => line("j", format_args!("{to}")),
            Self::Ret => f.write_str("ret"),
            Self::Flw(fd, at) => line("flw", format_args!("{fd}, {at}")),
            Self::Fsw(fs, at) => line("fsw", format_args!("{fs}, {at}")),
            Self::Fadd(fd, a, b) => line("fadd.s", format_args!("{fd}, {a}, {b}")),
            Self::Vsetvli(rd, wanted, lmul) => line("vsetvli", format_args!("{rd}, {wanted}, e32, m{lmul}, ta, ma")),
            Self::Vle(vd, at) => line("vle32.v", format_args!("{vd}, ({at})")),
            Self::Vse(vs, at) => line("vse32.v", format_args!("{vs}, ({at})")),
            Self::Vlse(vd, at, stride) => line("vlse32.v", format_args!("{vd}, ({at}), {stride}")),
            Self::Vsse(vs, at, stride) => line("vsse32.v", format_args!("{vs}, ({at}), {stride}")),
            Self::Vzero(vd) => line("vmv.v.i", format_args!("{vd}, 0")),
            Self::Vfmacc(vd, weight, vs) => line("vfmacc.vf", format_args!("{vd}, {weight}, {vs}")),
            Self::Ml(md, at) => line("ml", format_args!("{md}, {at}")),
            Self::Mls(md, at, stride) => line("mls", format_args!("{md}, {at}, {stride}")),
            Self::Mss(ms, at, stride) => line("mss", format_args!("{ms}, {at}, {stride}")),
            Self::Mzero(md) => line("mzero", format_args!("{md}")),
            Self::Mmacf(md, a, b) => line("mmacf", format_args!("{md}, {a}, {b}")),
            Self::Mmkset(ms) => line("mmkset", format_args!("{ms}, 2, 4")),
            Self::Mmkshift(bytes) => line("mmkshift", format_args!("{bytes}")),
            Self::Mmksp(md, second) => line("mmksp", format_args!("{md}, {second}")),
        }
    }
}
