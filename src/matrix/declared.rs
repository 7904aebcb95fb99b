//! Element types by their numbers in ONNX, which include some that spc does not compute with.

use std::fmt;

use super::{Dtype, Element};
use crate::error::{Result, bail};

/// An element type, by its number in ONNX's `TensorProto.DataType`. 0 is no tensor, or one of no stated type.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Declared(pub i64);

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

/// The types that weights can have besides, though spc does not compute with them. Each 4-bit integer reads as a byte.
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

    pub fn of(dtype: Dtype) -> Self {
        Self(DTYPES.iter().find(|&&(_, own)| own == dtype).map_or(0, |&(number, _)| number))
    }

    pub fn of_element(element: Element) -> Self {
        if element == Element::Bool { Self::BOOL } else { Self::of(element.dtype()) }
    }

    /// The type of its elements in the store, where a bool is a byte.
    pub fn stored_dtype(self) -> Option<Dtype> {
        let narrow = NARROW_DTYPES.iter().find(|&&(number, _)| number == self.0).map(|&(_, dtype)| dtype);
        self.dtype().or(narrow).or((self == Self::BOOL).then_some(Dtype::U8))
    }

    /// The bits of an element in `raw_data`.
    pub fn bits(self) -> Option<usize> {
        match self.0 {
            14 => Some(64),
            15 => Some(128),
            21..=23 => Some(4),
            24 => Some(8),
            25 | 26 => Some(2),
            27 | 28 => Some(6),
            _ => self.stored_dtype().map(|dtype| 8 * dtype.size()),
        }
    }

    /// The type, if it is a number that spc computes with.
    pub fn dtype(self) -> Option<Dtype> {
        DTYPES.iter().find(|&&(number, _)| number == self.0).map(|&(_, dtype)| dtype)
    }

    /// The type that it is computed in.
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
        match (self.dtype(), self.0) {
            (Some(dtype), _) => write!(f, "{dtype}"),
            (_, 0) => write!(f, "untyped or non-tensor"),
            (_, 8) => write!(f, "string"),
            (_, 9) => write!(f, "bool"),
            (_, 14 | 15) => write!(f, "complex"),
            (_, 17..=20 | 24) => write!(f, "8-bit float"),
            (_, 21..=23) => write!(f, "4-bit"),
            (_, other) => write!(f, "ONNX type {other}"),
        }
    }
}
