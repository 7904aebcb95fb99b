//! The instructions for a nest's operations on values.

use super::registers::Held;
use super::{Crowded, Writer};
use crate::emit::riscv::inst;
use crate::emit::riscv::registers::{V, ZERO};
use crate::lower::loops::{BinaryOp, UnaryOp, Value, ValueKind};

/// The mnemonic of a pair whose first operand is a vector, and any for one whose first operand is a scalar.
fn mnemonics(pair: BinaryOp, kind: ValueKind) -> (&'static str, Option<&'static str>) {
    let either = |mnemonic| (mnemonic, Some(mnemonic));
    match (pair, kind == ValueKind::Float) {
        (BinaryOp::Add, true) => either("vfadd"),
        (BinaryOp::Add, false) => either("vadd"),
        (BinaryOp::Sub, true) => ("vfsub", Some("vfrsub")),
        (BinaryOp::Sub, false) => ("vsub", Some("vrsub")),
        (BinaryOp::Mul, true) => either("vfmul"),
        (BinaryOp::Mul, false) => either("vmul"),
        (BinaryOp::Div, true) => ("vfdiv", Some("vfrdiv")),
        (BinaryOp::Div, false) => ("vdiv", None),
        (BinaryOp::DivUnsigned, _) => ("vdivu", None),
        (BinaryOp::Max, true) => either("vfmax"),
        (BinaryOp::Max, false) => either("vmax"),
        (BinaryOp::Min, true) => either("vfmin"),
        (BinaryOp::Min, false) => either("vmin"),
        (BinaryOp::CopySign, _) => ("vfsgnj", None),
        (BinaryOp::And, _) => either("vand"),
        (BinaryOp::Or, _) => either("vor"),
        (BinaryOp::Xor, _) => either("vxor"),
        (BinaryOp::ShiftLeft, _) => ("vsll", None),
        (BinaryOp::ShiftRight, _) => ("vsra", None),
        (BinaryOp::Equal, true) => either("vmfeq"),
        (BinaryOp::Equal, false) => either("vmseq"),
        (BinaryOp::NotEqual, true) => either("vmfne"),
        (BinaryOp::NotEqual, false) => either("vmsne"),
        (BinaryOp::Less, true) => ("vmflt", Some("vmfgt")),
        (BinaryOp::Less, false) => ("vmslt", Some("vmsgt")),
        (BinaryOp::LessOrEqual, true) => ("vmfle", Some("vmfge")),
        (BinaryOp::LessOrEqual, false) => ("vmsle", None),
    }
}

impl Writer<'_> {
    /// `to = vector OP value`
    fn with_value(&mut self, mnemonic: &str, to: V, vector: V, value: Value) {
        let (form, operand) = self.operand(value);
        self.push(inst!(format!("{mnemonic}.v{form}"), to, vector, operand));
    }

    fn pair_into(&mut self, to: V, pair: BinaryOp, a: Value, b: Value) -> Result<(), Crowded> {
        let (mnemonic, first, second) = match mnemonics(pair, self.nest.kind(a)) {
            (_, Some(reversed)) if self.is_scalar(a) && !self.is_scalar(b) => (reversed, b, a),
            (mnemonic, _) => (mnemonic, a, b),
        };
        let vector = self.vector(first)?;
        self.with_value(mnemonic, to, vector, second);
        Ok(())
    }

    pub(super) fn combine(&mut self, value: Value, pair: BinaryOp, a: Value, b: Value) -> Result<Held, Crowded> {
        if self.nest.kind(value) != ValueKind::Mask {
            let to = self.destination(value, &[a, b])?;
            return self.pair_into(to, pair, a, b).map(|()| Held::Vector(to));
        }
        let to = self.mask_destination(value)?;
        if pair.is_comparison() {
            self.pair_into(to, pair, a, b)?;
        } else {
            let logic = mnemonics(pair, ValueKind::Mask).0.replacen('v', "vm", 1);
            self.push(inst!(format!("{logic}.mm"), to, self.mask(a), self.mask(b)));
        }
        Ok(Held::Mask(to))
    }

    pub(super) fn map(&mut self, value: Value, function: UnaryOp, a: Value) -> Result<Held, Crowded> {
        match function {
            UnaryOp::Not => {
                let to = self.mask_destination(value)?;
                self.push(inst!("vmnand.mm", to, self.mask(a), self.mask(a)));
                return Ok(Held::Mask(to));
            }
            UnaryOp::Reinterpret => return self.own_copy(value, a).map(Held::Vector),
            UnaryOp::Reciprocal => return self.reciprocal(a).map(Held::Vector),
            UnaryOp::Convert => return self.convert(value, a).map(Held::Vector),
            UnaryOp::Neg | UnaryOp::Abs | UnaryOp::Sqrt => {}
        }
        let from = self.vector(a)?;
        let to = self.destination(value, &[a])?;
        self.push(match function {
            UnaryOp::Neg => inst!("vfsgnjn.vv", to, from, from),
            UnaryOp::Abs => inst!("vfsgnjx.vv", to, from, from),
            _ => inst!("vfsqrt.v", to, from),
        });
        Ok(Held::Vector(to))
    }

    /// An estimate of seven bits, and two of Newton's steps. A division takes five times as long.
    fn reciprocal(&mut self, a: Value) -> Result<V, Crowded> {
        let x = self.vector(a)?;
        let estimate = self.registers.take_vector()?;
        let factor = self.registers.take_scratch()?;
        self.push(inst!("vfrec7.v", estimate, x));
        for _ in 0..2 {
            self.push(inst!("vfmul.vv", factor, estimate, x));
            let one = self.float_constant(1.0);
            self.push(inst!("vfrsub.vf", factor, factor, one));
            self.push(inst!("vfmacc.vv", estimate, estimate, factor));
        }
        Ok(estimate)
    }

    fn convert(&mut self, value: Value, a: Value) -> Result<V, Crowded> {
        let kinds = (self.nest.kind(a), self.nest.kind(value));
        let from = self.vector(a)?;
        // A result of another width may not overlap its operand.
        let to =
            self.destination(value, if kinds.0.bits() == kinds.1.bits() { std::slice::from_ref(&a) } else { &[] })?;
        self.use_bits(if kinds == (ValueKind::Int, ValueKind::Long) { 64 } else { 32 });
        self.push(match kinds {
            (ValueKind::Int, ValueKind::Long) => inst!("vsext.vf2", to, from),
            (ValueKind::Long, ValueKind::Int) => inst!("vnsrl.wx", to, from, ZERO),
            (ValueKind::Long, _) => inst!("vfncvt.f.x.w", to, from),
            (_, ValueKind::Long) => inst!("vfwcvt.x.f.v", to, from),
            (ValueKind::Int, _) => inst!("vfcvt.f.x.v", to, from),
            _ => inst!("vfcvt.x.f.v", to, from),
        });
        Ok(to)
    }

    /// `sum += a b`
    fn add_product(&mut self, sum: V, a: Value, b: Value) -> Result<(), Crowded> {
        let (factor, other) = if self.is_scalar(b) { (b, a) } else { (a, b) };
        let vector = self.vector(other)?;
        let (form, factor) = self.operand(factor);
        let mnemonic = if self.nest.kind(a) == ValueKind::Float { "vfmacc" } else { "vmacc" };
        self.push(inst!(format!("{mnemonic}.v{form}"), sum, factor, vector));
        Ok(())
    }

    pub(super) fn multiply_add(
        &mut self,
        value: Value,
        [a, b, c]: [Value; 3],
        must_fuse: bool,
    ) -> Result<Held, Crowded> {
        let (first, second) = if self.dying(value, a).is_some() { (a, b) } else { (b, a) };
        let to = match (self.dying(value, c), self.dying(value, first)) {
            (None, Some(to)) if !self.is_scalar(c) => {
                let addend = self.vector(c)?;
                let (form, factor) = self.operand(second);
                self.push(inst!(format!("vfmadd.v{form}"), to, factor, addend));
                to
            }
            // A product and a sum take less time than a copy and a multiply-add.
            (None, _) if !must_fuse => {
                let to = self.destination(value, &[a, b])?;
                self.pair_into(to, BinaryOp::Mul, a, b)?;
                self.with_value("vfadd", to, to, c);
                to
            }
            _ => {
                let to = self.own_copy(value, c)?;
                self.add_product(to, a, b)?;
                to
            }
        };
        Ok(Held::Vector(to))
    }

    pub(super) fn select(&mut self, value: Value, mask: Value, a: Value, b: Value) -> Result<Held, Crowded> {
        let otherwise = self.vector(b)?;
        let to = self.destination(value, &[a, b])?;
        let mask = self.mask(mask);
        if mask != V(0) {
            self.push(inst!("vmand.mm", V(0), mask, mask));
        }
        let (form, chosen) = self.operand(a);
        let mnemonic = if form == "f" { "vfmerge" } else { "vmerge" };
        self.push(inst!(format!("{mnemonic}.v{form}m"), to, otherwise, chosen, V(0)));
        Ok(Held::Vector(to))
    }

    pub(super) fn accumulate(&mut self, pair: BinaryOp, total: Value, term: Value) -> Result<(), Crowded> {
        let to = self.vector(total)?;
        self.pair_into(to, pair, total, term)
    }

    pub(super) fn accumulate_product(&mut self, total: Value, a: Value, b: Value) -> Result<(), Crowded> {
        let sum = self.vector(total)?;
        self.add_product(sum, a, b)
    }

    /// Leaves the result in the first lane.
    pub(super) fn finish_total(&mut self, value: Value, pair: BinaryOp, total: Value) -> Result<Held, Crowded> {
        let parts = self.vector(total)?;
        let mut seed = parts;
        if pair == BinaryOp::Add {
            seed = self.registers.take_scratch()?;
            self.push(inst!("vmv.s.x", seed, ZERO));
        }
        let mnemonic = match (pair, self.nest.kind(total) == ValueKind::Float) {
            (BinaryOp::Add, true) => "vfredusum.vs",
            (BinaryOp::Add, false) => "vredsum.vs",
            (BinaryOp::Max, true) => "vfredmax.vs",
            (BinaryOp::Max, false) => "vredmax.vs",
            (_, true) => "vfredmin.vs",
            (_, false) => "vredmin.vs",
        };
        let to = self.destination(value, &[total])?;
        self.push(inst!(mnemonic, to, parts, seed));
        Ok(Held::Vector(to))
    }
}
