//! The instructions that spc emits, with operands in assembly order.

use std::fmt;

use super::registers::{F, M, RA, V, X, ZERO};
use super::{Named, Operand};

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

/// The element width and the registers in a group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct VectorType {
    pub bits: usize,
    /// LMUL, in eighths.
    eighths: usize,
    keeps_masked: bool,
    keeps_tail: bool,
}

impl VectorType {
    pub const fn new(bits: usize, lmul: usize) -> Self {
        Self { bits, eighths: 8 * lmul, keeps_masked: false, keeps_tail: false }
    }

    /// As many elements of another width, so that the vector length can stay.
    pub const fn with_bits(self, bits: usize) -> Self {
        Self { bits, eighths: self.eighths * bits / self.bits, ..self }
    }

    /// Twice as many elements of the same width.
    pub const fn doubled(self) -> Self {
        Self { eighths: 2 * self.eighths, ..self }
    }

    /// The registers of a group.
    pub const fn registers(self) -> usize {
        self.eighths.div_ceil(8)
    }

    /// The elements of a group, at this VLEN.
    pub const fn lanes(self, vlen: usize) -> usize {
        vlen * self.eighths / 8 / self.bits
    }

    /// Lanes past the vector length keep their values.
    pub const fn keeping_tail(self) -> Self {
        Self { keeps_tail: true, ..self }
    }

    /// Lanes that a mask turns off keep their values.
    pub const fn undisturbed(self) -> Self {
        Self { keeps_masked: true, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FloatOp {
    Add,
    Mul,
    Max,
    Min,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum IntegerOp {
    Add,
    Sub,
    Mul,
    And,
    /// These two are unsigned, and write a mask.
    IsBelow,
    IsAbove,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum MaskOp {
    And,
    AndNot,
    Nand,
    Nor,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Inst {
    Add(X, X, X),
    Sub(X, X, X),
    Mul(X, X, X),
    Divu(X, X, X),
    Remu(X, X, X),
    And(X, X, X),
    Addi(X, X, i64),
    Andi(X, X, i64),
    Slli(X, X, u32),
    Srli(X, X, u32),
    Li(X, i64),
    Mv(X, X),
    /// The address of a label, relative to the program counter.
    Lla(X, Label),
    /// An unsigned load of 1 or 2 bytes. Of 4 it is `lw`, which RV32 has too, so numbers stay below 2^31.
    Load(usize, X, Address),
    LoadSigned(usize, X, Address),
    StoreWord(X, Address),
    Branch(Condition, X, X, Label),
    Jump(Label),
    Call(Label),
    Ret,

    Flw(F, Address),
    Fsw(F, Address),
    Fadd(F, F, F),
    Fmul(F, F, F),
    Fmadd(F, F, F, F),
    FmvWX(F, X),
    Flh(F, Address),
    FcvtSH(F, F),

    Vsetvli(X, X, VectorType),
    Vsetivli(usize, VectorType),
    /// These four take the width of an element in bits. A gather's offsets have 32.
    Vle(usize, V, X),
    Vse(usize, V, X),
    Vlse(usize, V, X, X),
    Vsse(usize, V, X, X),
    Vluxei(V, X, V),
    Vlm(V, X),
    Vsm(V, X),
    Vzero(V),
    Vsplat(V, X),
    Vid(V),
    Vfmacc(V, F, V),
    VfmaccVv(V, V, V),
    Vmacc(V, X, V),
    Vwmacc(V, X, V),
    Vf(FloatOp, V, V, F),
    VfaddVv(V, V, V),
    Vx(IntegerOp, V, V, X),
    Vsll(V, V, u32),
    /// These two take how many times wider the result is.
    Vsext(usize, V, V),
    Vzext(usize, V, V),
    Vmask(MaskOp, V, V, V),
    Vrgather(V, V, usize),
    Vslidedown(V, V, usize),
    Vindexmac(V, V, X),
    /// A vector instruction under the mask in `v0`.
    Masked(Box<Inst>),

    Ml(M, X),
    Mls(M, X, X),
    Mss(M, X, X),
    Mzero(M),
    Mmacf(M, M, M),
    Mmkset(M),
    Mmkshift(usize),
    Mmksp(M, M),

    Named(Box<Named>),
}

impl Inst {
    pub fn masked_if(self, is_masked: bool) -> Self {
        if is_masked { Self::Masked(Box::new(self)) } else { self }
    }

    /// The size once assembled, at most. Compression can only make it less.
    pub fn most_bytes(&self) -> usize {
        match self {
            Self::Li(_, -2048..2048) => 4,
            Self::Li(_, value) if i32::try_from(*value).is_err() => 32,
            Self::Li(..) | Self::Lla(..) | Self::Call(_) => 8,
            Self::Named(named) if ["li", "jump"].contains(&named.mnemonic.as_str()) => 8,
            _ => 4,
        }
    }

    /// The integer register that it writes.
    pub fn destination(&self) -> Option<X> {
        match *self {
            Self::Add(rd, ..)
            | Self::Sub(rd, ..)
            | Self::Mul(rd, ..)
            | Self::Divu(rd, ..)
            | Self::Remu(rd, ..)
            | Self::And(rd, ..)
            | Self::LoadSigned(_, rd, _)
            | Self::Addi(rd, ..)
            | Self::Andi(rd, ..)
            | Self::Slli(rd, ..)
            | Self::Srli(rd, ..)
            | Self::Li(rd, _)
            | Self::Mv(rd, _)
            | Self::Lla(rd, _)
            | Self::Load(_, rd, _)
            | Self::Vsetvli(rd, ..) => Some(rd),
            Self::Call(_) => Some(RA),
            Self::Named(ref named) => match named.operands.first() {
                Some(&Operand::X(rd)) if !named.is_store() => Some(rd),
                _ => None,
            },
            _ => None,
        }
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, ".L{}", self.0)
    }
}

impl fmt::Display for VectorType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lmul = if self.eighths < 8 { format!("mf{}", 8 / self.eighths) } else { format!("m{}", self.eighths / 8) };
        let tail = if self.keeps_tail { "tu" } else { "ta" };
        write!(f, "e{}, {lmul}, {tail}, {}", self.bits, if self.keeps_masked { "mu" } else { "ma" })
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
            Self::Divu(rd, a, b) => line("divu", format_args!("{rd}, {a}, {b}")),
            Self::Remu(rd, a, b) => line("remu", format_args!("{rd}, {a}, {b}")),
            Self::Addi(rd, a, value) => line("addi", format_args!("{rd}, {a}, {value}")),
            Self::Andi(rd, a, value) => line("andi", format_args!("{rd}, {a}, {value}")),
            Self::Slli(rd, a, bits) => line("slli", format_args!("{rd}, {a}, {bits}")),
            Self::Srli(rd, a, bits) => line("srli", format_args!("{rd}, {a}, {bits}")),
            Self::Li(rd, value) => line("li", format_args!("{rd}, {value}")),
            Self::Mv(rd, a) => line("mv", format_args!("{rd}, {a}")),
            Self::Lla(rd, label) => line("lla", format_args!("{rd}, {label}")),
            Self::And(rd, a, b) => line("and", format_args!("{rd}, {a}, {b}")),
            Self::Load(bytes, rd, at) => line(["lbu", "lhu", "lw"][bytes.ilog2() as usize], format_args!("{rd}, {at}")),
            Self::LoadSigned(bytes, rd, at) => line(["lb", "lh"][bytes.ilog2() as usize], format_args!("{rd}, {at}")),
            Self::StoreWord(rs, at) => line("sw", format_args!("{rs}, {at}")),
            Self::Branch(Condition::Equal, a, ZERO, to) => line("beqz", format_args!("{a}, {to}")),
            Self::Branch(Condition::NotEqual, a, ZERO, to) => line("bnez", format_args!("{a}, {to}")),
            Self::Branch(condition, a, b, to) => {
                line(["beq", "bne", "bltu", "bgeu"][*condition as usize], format_args!("{a}, {b}, {to}"))
            }
            Self::Jump(to) => line("j", format_args!("{to}")),
            Self::Call(to) => line("call", format_args!("{to}")),
            Self::Ret => f.write_str("ret"),
            Self::Named(named) => named.fmt(f),
            Self::Flw(fd, at) => line("flw", format_args!("{fd}, {at}")),
            Self::Fsw(fs, at) => line("fsw", format_args!("{fs}, {at}")),
            Self::Fadd(fd, a, b) => line("fadd.s", format_args!("{fd}, {a}, {b}")),
            Self::Fmul(fd, a, b) => line("fmul.s", format_args!("{fd}, {a}, {b}")),
            Self::Fmadd(fd, a, b, sum) => line("fmadd.s", format_args!("{fd}, {a}, {b}, {sum}")),
            Self::FmvWX(fd, bits) => line("fmv.w.x", format_args!("{fd}, {bits}")),
            Self::Flh(fd, at) => line("flh", format_args!("{fd}, {at}")),
            Self::FcvtSH(fd, half) => line("fcvt.s.h", format_args!("{fd}, {half}")),
            Self::Vsetvli(rd, wanted, kind) => line("vsetvli", format_args!("{rd}, {wanted}, {kind}")),
            Self::Vsetivli(wanted, kind) => line("vsetivli", format_args!("zero, {wanted}, {kind}")),
            Self::Vle(bits, vd, at) => line(&format!("vle{bits}.v"), format_args!("{vd}, ({at})")),
            Self::Vse(bits, vs, at) => line(&format!("vse{bits}.v"), format_args!("{vs}, ({at})")),
            Self::Vlse(bits, vd, at, stride) => line(&format!("vlse{bits}.v"), format_args!("{vd}, ({at}), {stride}")),
            Self::Vluxei(vd, at, offsets) => line("vluxei32.v", format_args!("{vd}, ({at}), {offsets}")),
            Self::Vlm(vd, at) => line("vlm.v", format_args!("{vd}, ({at})")),
            Self::Vsm(vs, at) => line("vsm.v", format_args!("{vs}, ({at})")),
            Self::Vsplat(vd, a) => line("vmv.v.x", format_args!("{vd}, {a}")),
            Self::Vid(vd) => line("vid.v", format_args!("{vd}")),
            Self::Masked(inst) => write!(f, "{inst}, v0.t"),
            Self::VfmaccVv(vd, a, b) => line("vfmacc.vv", format_args!("{vd}, {a}, {b}")),
            Self::Vmacc(vd, a, vs) => line("vmacc.vx", format_args!("{vd}, {a}, {vs}")),
            Self::Vwmacc(vd, a, vs) => line("vwmacc.vx", format_args!("{vd}, {a}, {vs}")),
            Self::Vf(op, vd, vs, a) => {
                line(["vfadd.vf", "vfmul.vf", "vfmax.vf", "vfmin.vf"][*op as usize], format_args!("{vd}, {vs}, {a}"))
            }
            Self::VfaddVv(vd, a, b) => line("vfadd.vv", format_args!("{vd}, {a}, {b}")),
            Self::Vx(op, vd, vs, a) => line(
                ["vadd.vx", "vsub.vx", "vmul.vx", "vand.vx", "vmsltu.vx", "vmsgtu.vx"][*op as usize],
                format_args!("{vd}, {vs}, {a}"),
            ),
            Self::Vsll(vd, vs, bits) => line("vsll.vi", format_args!("{vd}, {vs}, {bits}")),
            Self::Vsext(factor, vd, vs) => line(&format!("vsext.vf{factor}"), format_args!("{vd}, {vs}")),
            Self::Vzext(factor, vd, vs) => line(&format!("vzext.vf{factor}"), format_args!("{vd}, {vs}")),
            Self::Vmask(op, vd, a, b) => {
                line(["vmand.mm", "vmandn.mm", "vmnand.mm", "vmnor.mm"][*op as usize], format_args!("{vd}, {a}, {b}"))
            }
            Self::Vrgather(vd, vs, lane) => line("vrgather.vi", format_args!("{vd}, {vs}, {lane}")),
            Self::Vslidedown(vd, vs, lanes) => line("vslidedown.vi", format_args!("{vd}, {vs}, {lanes}")),
            Self::Vindexmac(vd, vs, register) => line("vindexmac.vx", format_args!("{vd}, {vs}, {register}")),
            Self::Vsse(bits, vs, at, stride) => line(&format!("vsse{bits}.v"), format_args!("{vs}, ({at}), {stride}")),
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
