//! Element types by their numbers in ONNX, which include some that spc does not compute with.

use std::fmt;

use super::{Dtype, Element};
use crate::error::{Result, bail};

/// An element type, by its number in ONNX's `TensorProto.DataType`. 0 is no tensor, or one of no stated type.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Declared(pub i64);

/// The numeric types that spc computes with, by their numbers.
const DTYPES: [(i64, Dtype); 12] = [
    (1, Dtype::F32),
    (2, Dtype::U8),
    (3, Dtype::I8),
    (4, Dtype::U16),
    (5, Dtype::I16),
    (6, Dtype::I32),
    (7, Dtype::I64),
    (10, Dtype::F16),
    (11, Dtype::F64),
    (12, Dtype::U32),
    (13, Dtype::U64),
    (16, Dtype::Bf16),
];

/// The types that only weights can have: spc does not compute with them. Each 4-bit integer reads as a byte.
const NARROW_DTYPES: [(i64, Dtype); 6] = [
    (17, Dtype::F8E4M3),
    (18, Dtype::F8E4M3Fnuz),
    (19, Dtype::F8E5M2),
    (20, Dtype::F8E5M2Fnuz),
    (21, Dtype::U8),
    (22, Dtype::I8),
];

impl Declared {
    pub const F32: Self = Self(1);
    pub const U8: Self = Self(2);
    pub const I64: Self = Self(7);
    pub const BOOL: Self = Self(9);
    pub const U4: Self = Self(21);
    const UNTYPED: Self = Self(0);
    const STRING: Self = Self(8);
    const COMPLEX64: Self = Self(14);
    const COMPLEX128: Self = Self(15);
    const I4: Self = Self(22);
    const F4E2M1: Self = Self(23);
    const F8E8M0: Self = Self(24);
    const U2: Self = Self(25);
    const I2: Self = Self(26);
    const F6E2M3: Self = Self(27);
    const F6E3M2: Self = Self(28);

    /// The declared type of `dtype`. One that spc does not compute with gives no type.
    pub fn of(dtype: Dtype) -> Self {
        match DTYPES.iter().find(|&&(_, listed)| listed == dtype) {
            Some(&(number, _)) => Self(number),
            None => Self::UNTYPED,
        }
    }

    pub fn of_element(element: Element) -> Self {
        if element == Element::Bool { Self::BOOL } else { Self::of(element.dtype()) }
    }

    /// The type of its elements in the store, where a bool is a byte.
    pub fn stored_dtype(self) -> Option<Dtype> {
        if self == Self::BOOL {
            return Some(Dtype::U8);
        }
        self.dtype().or_else(|| self.look_up(&NARROW_DTYPES))
    }

    /// The bits of an element in `raw_data`.
    pub fn bits(self) -> Option<usize> {
        match self {
            Self::COMPLEX64 => Some(64),
            Self::COMPLEX128 => Some(128),
            Self::U4 | Self::I4 | Self::F4E2M1 => Some(4),
            Self::F8E8M0 => Some(8),
            Self::U2 | Self::I2 => Some(2),
            Self::F6E2M3 | Self::F6E3M2 => Some(6),
            _ => self.stored_dtype().map(|dtype| 8 * dtype.size()),
        }
    }

    /// The type, if it is a number that spc computes with.
    pub fn dtype(self) -> Option<Dtype> {
        self.look_up(&DTYPES)
    }

    fn look_up(self, table: &[(i64, Dtype)]) -> Option<Dtype> {
        table.iter().find(|&&(number, _)| number == self.0).map(|&(_, dtype)| dtype)
    }

    /// The type that such elements are computed in. Fails if there is none.
    pub fn element(self) -> Result<Element> {
        match self.dtype() {
            Some(dtype) => Ok(Element::of(dtype)),
            None if self == Self::BOOL => Ok(Element::Bool),
            None => bail!("spc does not compute with {self} elements"),
        }
    }
}

impl fmt::Display for Declared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(dtype) = self.dtype() {
            return write!(f, "{dtype}");
        }
        let is_float8 = *self == Self::F8E8M0 || self.stored_dtype().is_some_and(Dtype::is_float8);
        match *self {
            Self::UNTYPED => write!(f, "untyped or non-tensor"),
            Self::STRING => write!(f, "string"),
            Self::BOOL => write!(f, "bool"),
            Self::COMPLEX64 | Self::COMPLEX128 => write!(f, "complex"),
            Self::U4 | Self::I4 | Self::F4E2M1 => write!(f, "4-bit"),
            _ if is_float8 => write!(f, "8-bit float"),
            Self(number) => write!(f, "ONNX type {number}"),
        }
    }
}
