//! The element types that files store, and how to read, write and round to each.
//!
//! Values pass through f64 on their way in and out.

use half::{bf16, f16};

use super::float8::{self, Float8};
use crate::named::named_enum;

/// Adding 1.5 x 2^52 to an integer leaves it in the low bits of the f64. Unlike a cast, which saturates, that vectorises.
const INTEGER_TO_LOW_BITS: f64 = (3u64 << 51) as f64;

named_enum! {
    /// An element type. Every file that spc writes is little-endian.
    Dtype {
        /// IEEE 754 binary64.
        F64 = "f64",
        /// IEEE 754 binary32.
        F32 = "f32",
        /// IEEE 754 binary16.
        F16 = "f16",
        /// The upper half of a binary32.
        Bf16 = "bf16",
        /// Signed, 8 bits.
        I8 = "i8",
        /// Unsigned, 8 bits.
        U8 = "u8",
        /// Signed, 16 bits.
        I16 = "i16",
        /// Unsigned, 16 bits.
        U16 = "u16",
        /// Signed, 32 bits.
        I32 = "i32",
        /// Unsigned, 32 bits.
        U32 = "u32",
        /// Signed, 64 bits.
        I64 = "i64",
        /// Unsigned, 64 bits.
        U64 = "u64",
        /// An 8-bit float with 4 bits of exponent and no infinity. Only a model's weights have the 8-bit floats.
        F8E4M3 = "f8e4m3",
        /// An 8-bit float with 5 bits of exponent.
        F8E5M2 = "f8e5m2",
        /// An 8-bit float with 4 bits of exponent, no infinity and no negative zero.
        F8E4M3Fnuz = "f8e4m3fnuz",
        /// An 8-bit float with 5 bits of exponent, no infinity and no negative zero.
        F8E5M2Fnuz = "f8e5m2fnuz",
    }
}

impl Dtype {
    /// Bytes per element.
    #[inline]
    pub(crate) fn size(self) -> usize {
        match self {
            Self::I8 | Self::U8 | Self::F8E4M3 | Self::F8E5M2 | Self::F8E4M3Fnuz | Self::F8E5M2Fnuz => 1,
            Self::F16 | Self::Bf16 | Self::I16 | Self::U16 => 2,
            Self::F32 | Self::I32 | Self::U32 => 4,
            Self::F64 | Self::I64 | Self::U64 => 8,
        }
    }

    pub(crate) fn is_float(self) -> bool {
        matches!(self, Self::F64 | Self::F32 | Self::F16 | Self::Bf16) || self.is_float8()
    }

    pub(crate) fn is_float8(self) -> bool {
        self.float8().is_some()
    }

    fn is_unsigned(self) -> bool {
        matches!(self, Self::U8 | Self::U16 | Self::U32 | Self::U64)
    }

    /// The format, if this is an 8-bit float.
    #[inline]
    fn float8(self) -> Option<&'static Float8> {
        match self {
            Self::F8E4M3 => Some(&float8::E4M3),
            Self::F8E5M2 => Some(&float8::E5M2),
            Self::F8E4M3Fnuz => Some(&float8::E4M3_FNUZ),
            Self::F8E5M2Fnuz => Some(&float8::E5M2_FNUZ),
            _ => None,
        }
    }

    /// Whether an `f32` holds every value of this type exactly.
    pub(crate) fn fits_f32(self) -> bool {
        self == Self::F32 || self.size() <= 2
    }

    /// The narrowest unsigned type that holds `largest`.
    pub(crate) fn unsigned_for(largest: u32) -> Self {
        match largest {
            0..=0xFF => Self::U8,
            0x100..=0xFFFF => Self::U16,
            _ => Self::U32,
        }
    }

    /// The nearest value of this float type, ties to even. Too large a value becomes infinite, or in 8 bits the largest.
    #[inline]
    pub(crate) fn round(self, value: f64) -> f64 {
        match self {
            Self::F32 => f64::from(value as f32),
            Self::F16 => f16::from_f32(round_to_odd(value)).to_f64(),
            Self::Bf16 => bf16::from_f32(round_to_odd(value)).to_f64(),
            _ => match self.float8() {
                Some(format) => format.value(format.nearest(value)),
                None => value,
            },
        }
    }

    /// The nearest value of this type, whether it is a float or an integer.
    pub(crate) fn nearest(self, value: f64) -> f64 {
        if self.is_float() {
            return self.round(value);
        }
        let levels = 2f64.powi(8 * self.size() as i32);
        let lowest = if self.is_unsigned() { 0.0 } else { -levels / 2.0 };
        value.round_ties_even().clamp(lowest, lowest + levels - 1.0)
    }

    /// The element at the start of `bytes`.
    #[inline(always)]
    pub(crate) fn read(self, bytes: &[u8]) -> f64 {
        fn first<const N: usize>(bytes: &[u8]) -> [u8; N] {
            *bytes.first_chunk().expect("the caller passes a whole element")
        }
        match self {
            Self::F64 => f64::from_le_bytes(first(bytes)),
            Self::F32 => f32::from_le_bytes(first(bytes)).into(),
            Self::F16 => f16::from_le_bytes(first(bytes)).to_f32().into(),
            Self::Bf16 => bf16::from_le_bytes(first(bytes)).to_f32().into(),
            Self::I8 => i8::from_le_bytes(first(bytes)).into(),
            Self::U8 => bytes[0].into(),
            Self::I16 => i16::from_le_bytes(first(bytes)).into(),
            Self::U16 => u16::from_le_bytes(first(bytes)).into(),
            Self::I32 => i32::from_le_bytes(first(bytes)).into(),
            Self::U32 => u32::from_le_bytes(first(bytes)).into(),
            Self::I64 => i64::from_le_bytes(first(bytes)) as f64,
            Self::U64 => u64::from_le_bytes(first(bytes)) as f64,
            Self::F8E4M3 => float8::E4M3.value(bytes[0]),
            Self::F8E5M2 => float8::E5M2.value(bytes[0]),
            Self::F8E4M3Fnuz => float8::E4M3_FNUZ.value(bytes[0]),
            Self::F8E5M2Fnuz => float8::E5M2_FNUZ.value(bytes[0]),
        }
    }

    /// Writes `value`, which this type must hold exactly, to the start of `bytes`.
    #[inline(always)]
    pub(crate) fn write(self, value: f64, bytes: &mut [u8]) {
        let bits = match self {
            Self::F64 => value.to_bits(),
            Self::F32 => (value as f32).to_bits().into(),
            Self::F16 => f16::from_f32(value as f32).to_bits().into(),
            Self::Bf16 => bf16::from_f32(value as f32).to_bits().into(),
            Self::F8E4M3 => float8::E4M3.nearest(value).into(),
            Self::F8E5M2 => float8::E5M2.nearest(value).into(),
            Self::F8E4M3Fnuz => float8::E4M3_FNUZ.nearest(value).into(),
            Self::F8E5M2Fnuz => float8::E5M2_FNUZ.nearest(value).into(),
            Self::U64 => value as u64,
            Self::I64 => value as i64 as u64,
            _ => (value + INTEGER_TO_LOW_BITS).to_bits(),
        };
        bytes[..self.size()].copy_from_slice(&bits.to_le_bytes()[..self.size()]);
    }
}

/// Narrows to `f32` so that a second rounding, to 16 bits, gives what one direct rounding would.
fn round_to_odd(value: f64) -> f32 {
    let near = value as f32;
    if f64::from(near) == value || !near.is_finite() {
        return near;
    }
    // Of the two neighbours, the one with an odd last bit can never look like a tie to the second rounding.
    let toward_zero = near.to_bits() - u32::from(f64::from(near).abs() > value.abs());
    f32::from_bits(toward_zero | 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_to_16_bits_happens_once() {
        let just_past_a_tie = 1.0 + 2f64.powi(-11) + 2f64.powi(-40);
        assert_eq!(Dtype::F16.round(just_past_a_tie), 1.0 + 2f64.powi(-10));
        assert_eq!(Dtype::F16.round(1.0 + 2f64.powi(-11)), 1.0);
        assert_eq!(Dtype::Bf16.round(-1.0 - 2f64.powi(-8) - 2f64.powi(-40)), -1.0 - 2f64.powi(-7));
        assert_eq!(Dtype::F16.round(65520.0), f64::INFINITY);
        assert_eq!(Dtype::F16.round(1e-300), 0.0);
    }

    #[test]
    fn every_type_reads_what_it_wrote() {
        for &dtype in Dtype::ALL {
            let value = if dtype.name().starts_with('u') { 200.0 } else { -96.0 };
            let mut bytes = [0; 8];
            dtype.write(value, &mut bytes);
            assert_eq!(dtype.read(&bytes), value, "{dtype}");
        }
    }
}
