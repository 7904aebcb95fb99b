//! The element types that models compute with.
//!
//! They differ from the types that files store, [`Dtype`]: there is a bool, and no float narrower than 32 bits.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Dtype;

/// Runs `$body` with `$T` as the Rust type of an element.
macro_rules! with_rust_type {
    ($element:expr, $T:ident => $body:expr) => {
        $crate::matrix::with_rust_type!(@cases $element, $T, $body,
            F32 f32, F64 f64, Bool u8, I8 i8, U8 u8, I16 i16, U16 u16, I32 i32, U32 u32, I64 i64, U64 u64)
    };
    (@cases $element:expr, $T:ident, $body:expr, $($variant:ident $rust:ty),+) => {
        match $element {
            $($crate::matrix::Element::$variant => {
                type $T = $rust;
                $body
            })+
        }
    };
}
pub(crate) use with_rust_type;

/// What a tensor holds. A bool is a byte, 0 or 1. The 16-bit floats of a file are computed as `F32`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Element {
    F32,
    F64,
    Bool,
    I8,
    U8,
    I16,
    U16,
    I32,
    U32,
    I64,
    U64,
}

impl Element {
    /// The type in which a file's elements are computed.
    pub fn of(dtype: Dtype) -> Self {
        match dtype {
            Dtype::F32 | Dtype::F16 | Dtype::Bf16 => Self::F32,
            Dtype::F8E4M3 | Dtype::F8E5M2 | Dtype::F8E4M3Fnuz | Dtype::F8E5M2Fnuz => Self::F32,
            Dtype::F64 => Self::F64,
            Dtype::I8 => Self::I8,
            Dtype::U8 => Self::U8,
            Dtype::I16 => Self::I16,
            Dtype::U16 => Self::U16,
            Dtype::I32 => Self::I32,
            Dtype::U32 => Self::U32,
            Dtype::I64 => Self::I64,
            Dtype::U64 => Self::U64,
        }
    }

    /// The stored type that has the same bytes.
    pub fn dtype(self) -> Dtype {
        match self {
            Self::F32 => Dtype::F32,
            Self::F64 => Dtype::F64,
            Self::I8 => Dtype::I8,
            Self::U8 | Self::Bool => Dtype::U8,
            Self::I16 => Dtype::I16,
            Self::U16 => Dtype::U16,
            Self::I32 => Dtype::I32,
            Self::U32 => Dtype::U32,
            Self::I64 => Dtype::I64,
            Self::U64 => Dtype::U64,
        }
    }

    /// Bytes per element.
    pub fn size(self) -> usize {
        self.dtype().size()
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }

    pub fn is_signed_integer(self) -> bool {
        matches!(self, Self::I8 | Self::I16 | Self::I32 | Self::I64)
    }

    /// The least and the greatest value. For a float both are infinite.
    #[allow(clippy::unnecessary_cast, reason = "each cast serves every element type")]
    pub fn range(self) -> (f64, f64) {
        match self {
            Self::F32 | Self::F64 => (f64::NEG_INFINITY, f64::INFINITY),
            Self::Bool => (0.0, 1.0),
            _ => with_rust_type!(self, T => (T::MIN as f64, T::MAX as f64)),
        }
    }
}

impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Bool { "bool" } else { self.dtype().name() })
    }
}
