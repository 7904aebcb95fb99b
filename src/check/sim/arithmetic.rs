//! What the scalar and the vector instructions compute, on the bits of their operands.

use super::instruction::{BranchCondition, Comparison, Extension, FloatArithmetic, IntegerArithmetic};

/// The bits that RISC-V gives every NaN that it computes.
pub(super) const CANONICAL_NAN: u32 = 0x7FC0_0000;
const SIGN: u32 = 1 << 31;

/// The bits of a computed float, with any NaN made the canonical one.
#[inline(always)]
pub(super) fn result_bits(value: f32) -> u32 {
    if value.is_nan() { CANONICAL_NAN } else { value.to_bits() }
}

/// `sum + a * b` on the bits of three floats, rounded once.
#[inline(always)]
pub(super) fn fused(sum: u32, a: u32, b: u32) -> u32 {
    result_bits(f32::from_bits(a).mul_add(f32::from_bits(b), f32::from_bits(sum)))
}

/// The bits of a computed f64, with any NaN made the canonical one.
#[inline(always)]
pub(super) fn double_bits(value: f64) -> u64 {
    const CANONICAL_DOUBLE_NAN: u64 = 0x7FF8 << 48;
    if value.is_nan() { CANONICAL_DOUBLE_NAN } else { value.to_bits() }
}

/// Widens the low `width` bytes of `value` to 64 bits.
#[inline(always)]
pub(super) fn extend(value: u64, width: u8, extension: Extension) -> u64 {
    let spare_bits = 64 - 8 * u32::from(width);
    match extension {
        Extension::Sign => ((value << spare_bits) as i64 >> spare_bits) as u64,
        Extension::Zero => value << spare_bits >> spare_bits,
    }
}

/// Rounds an f32 to the nearest integer of `width` bytes. A NaN becomes the largest.
#[inline(always)]
pub(super) fn to_integer(bits: u32, width: u8) -> u64 {
    let value = f32::from_bits(bits);
    let whole = if value.is_nan() { f32::INFINITY } else { value.round_ties_even() };
    if width == 4 { whole as i32 as u64 } else { whole as i64 as u64 }
}

impl IntegerArithmetic {
    /// Computes on 64 bits. Division by zero does not trap, but gives what RISC-V defines.
    #[inline(always)]
    pub fn apply(self, a: u64, b: u64) -> u64 {
        let signed_a = a as i64;
        let signed_b = b as i64;
        match self {
            Self::Add => a.wrapping_add(b),
            Self::Subtract => a.wrapping_sub(b),
            Self::Multiply => a.wrapping_mul(b),
            Self::Divide if b == 0 => u64::MAX,
            Self::Divide => signed_a.wrapping_div(signed_b) as u64,
            Self::DivideUnsigned => a.checked_div(b).unwrap_or(u64::MAX),
            Self::RemainderUnsigned => a.checked_rem(b).unwrap_or(a),
            Self::And => a & b,
            Self::Or => a | b,
            Self::Xor => a ^ b,
            Self::ShiftLeft => a << (b & 63),
            Self::ShiftRight => a >> (b & 63),
            Self::ShiftRightSigned => (signed_a >> (b & 63)) as u64,
            Self::IsLess => (signed_a < signed_b).into(),
            Self::IsBelow => (a < b).into(),
            Self::Max => signed_a.max(signed_b) as u64,
            Self::Min => signed_a.min(signed_b) as u64,
        }
    }

    /// Computes on operands of `width` bytes, whose shifts take fewer bits of their count. The caller cuts the result.
    #[inline(always)]
    pub fn apply_narrow(self, width: u8, a: u64, b: u64) -> u64 {
        let is_shift = matches!(self, Self::ShiftLeft | Self::ShiftRight | Self::ShiftRightSigned);
        let largest_shift = 8 * u64::from(width) - 1;
        self.apply(a, if is_shift { b & largest_shift } else { b })
    }
}

impl FloatArithmetic {
    #[inline(always)]
    pub fn apply(self, a: u32, b: u32) -> u32 {
        let x = f32::from_bits(a);
        let y = f32::from_bits(b);
        match self {
            Self::Add => result_bits(x + y),
            Self::Subtract => result_bits(x - y),
            Self::Multiply => result_bits(x * y),
            Self::Divide => result_bits(x / y),
            // Equal operands may be zeros of both signs, and RISC-V orders those.
            Self::Max if x == y => a & b,
            Self::Min if x == y => a | b,
            Self::Max => result_bits(x.max(y)),
            Self::Min => result_bits(x.min(y)),
            Self::CopySign => (a & !SIGN) | (b & SIGN),
            Self::CopyOppositeSign => (a & !SIGN) | (!b & SIGN),
            Self::MultiplySigns => a ^ (b & SIGN),
            Self::SquareRoot => result_bits(x.sqrt()),
            Self::EstimateReciprocal => estimate_reciprocal(x),
        }
    }
}

/// `vfrec7`. Its table has the reciprocal of the middle of each of 128 intervals, rounded to 7 bits.
fn estimate_reciprocal(x: f32) -> u32 {
    /// The lowest of the 7 leading bits of an f64's fraction.
    const STEP: u64 = 1 << (52 - 7);
    if x == 0.0 || !x.is_finite() {
        return result_bits(1.0 / x);
    }
    let middle = f64::from_bits(f64::from(x).to_bits() / STEP * STEP + STEP / 2);
    let rounded = ((1.0 / middle).to_bits() + STEP / 2) / STEP * STEP;
    result_bits(f64::from_bits(rounded) as f32)
}

impl Comparison {
    #[inline(always)]
    pub fn holds<T: PartialOrd>(self, a: T, b: T) -> bool {
        match self {
            Self::Equal => a == b,
            Self::NotEqual => a != b,
            Self::Less => a < b,
            Self::AtMost => a <= b,
            Self::Greater => a > b,
            Self::AtLeast => a >= b,
        }
    }
}

impl BranchCondition {
    #[inline(always)]
    pub fn holds(self, a: u64, b: u64) -> bool {
        match self {
            Self::Equal => a == b,
            Self::NotEqual => a != b,
            Self::Below => a < b,
            Self::AtLeast => a >= b,
        }
    }
}
