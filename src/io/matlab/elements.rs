//! Walks the data elements of a MAT-file. Each is a tag with a type and a length, and then that many bytes.

use crate::error::{Error, Result, bail};
use crate::matrix::Dtype;

/// The type of an element that holds an array, as further elements.
const ARRAY: u32 = 14;
/// The type of an element that holds another, compressed with zlib.
const COMPRESSED: u32 = 15;

const WORD_BYTES: usize = size_of::<u32>();
/// Elements start at multiples of this many bytes, except after a compressed one.
pub(super) const ALIGNMENT: usize = 8;

/// The elements that are still to be read, of a file or of an array.
#[derive(Clone, Copy)]
pub(super) struct Elements<'a> {
    pub rest: &'a [u8],
    pub is_big_endian: bool,
}

pub(super) struct Element<'a> {
    kind: u32,
    pub data: &'a [u8],
    is_big_endian: bool,
}

impl<'a> Elements<'a> {
    /// Takes the next element, which must be there.
    pub fn take(&mut self) -> Result<Element<'a>> {
        let first = self.take_word()?;
        // An element of up to four bytes has its length in the upper half of the word with its type.
        let short_length = (first >> u16::BITS) as usize;
        let kind = first & u32::from(u16::MAX);
        let length = if short_length > 0 { short_length } else { self.take_word()? as usize };
        if short_length > WORD_BYTES {
            bail!("found a short element of {short_length} bytes, expected at most {WORD_BYTES}");
        }
        let padded = if short_length > 0 { WORD_BYTES } else { length.next_multiple_of(ALIGNMENT) };
        let data = self.take_bytes(length)?.rest;
        self.rest = self.rest.get(padded - length..).unwrap_or_default();
        Ok(Element { kind, data, is_big_endian: self.is_big_endian })
    }

    /// Takes the data of the next element if that is compressed.
    pub fn take_compressed(&mut self) -> Result<Option<&'a [u8]>> {
        let mut after = *self;
        if after.take_word()? != COMPRESSED {
            return Ok(None);
        }
        let length = after.take_word()?;
        let data = after.take_bytes(length as usize)?.rest;
        *self = after;
        Ok(Some(data))
    }

    /// Takes the tag of an array, and returns the length that it states for the array's parts.
    pub fn enter_array(&mut self) -> Result<usize> {
        match self.take_word()? {
            ARRAY => Ok(self.take_word()? as usize),
            other => bail!("found an element of type {other}, expected an array"),
        }
    }

    /// Takes the elements in the next `length` bytes.
    pub fn take_bytes(&mut self, length: usize) -> Result<Self> {
        let Some(taken) = self.rest.split_off(..length) else {
            bail!("it is cut short: found {} bytes of an element that promises {length}", self.rest.len());
        };
        Ok(Self { rest: taken, ..*self })
    }

    fn take_word(&mut self) -> Result<u32> {
        let (&word, rest) = self.rest.split_first_chunk().ok_or_else(|| Error::input("it is cut short in a tag"))?;
        self.rest = rest;
        Ok(if self.is_big_endian { u32::from_be_bytes(word) } else { u32::from_le_bytes(word) })
    }
}

impl<'a> Element<'a> {
    /// The data as numbers. MATLAB stores them in the smallest type that holds them, whatever the array's class.
    pub fn numbers(&self) -> Result<Numbers<'a>> {
        let dtype = match self.kind {
            1 => Dtype::I8,
            2 => Dtype::U8,
            3 => Dtype::I16,
            4 => Dtype::U16,
            5 => Dtype::I32,
            6 => Dtype::U32,
            7 => Dtype::F32,
            9 => Dtype::F64,
            12 => Dtype::I64,
            13 => Dtype::U64,
            other => bail!("found an element of type {other}, expected numbers"),
        };
        Ok(Numbers { dtype, data: self.data, is_big_endian: self.is_big_endian })
    }
}

/// The numbers of one element.
pub(super) struct Numbers<'a> {
    pub dtype: Dtype,
    data: &'a [u8],
    is_big_endian: bool,
}

impl Numbers<'_> {
    pub fn count(&self) -> usize {
        self.data.len() / self.dtype.size()
    }

    /// The number at an index below [`Self::count`].
    pub fn get(&self, index: usize) -> f64 {
        let size = self.dtype.size();
        let mut bytes = [0; size_of::<f64>()];
        bytes[..size].copy_from_slice(&self.data[index * size..][..size]);
        if self.is_big_endian {
            bytes[..size].reverse();
        }
        self.dtype.read(&bytes)
    }

    /// The number at `index`, which must be there and be a size or a position. `what` names the numbers.
    pub fn whole(&self, index: usize, what: &str) -> Result<usize> {
        if index >= self.count() {
            bail!("found {} {what}, expected at least {}", self.count(), index + 1);
        }
        let number = self.get(index);
        if number < 0.0 || number.fract() != 0.0 {
            bail!("found {number} among the {what}, expected whole numbers from 0");
        }
        Ok(number as usize)
    }
}
