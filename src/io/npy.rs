//! Reads and writes NumPy's `.npy` arrays.
//!
//! A file is a magic number, two bytes of version, the length of the header, the header, and the elements. The header
//! is a Python dictionary, such as `{'descr': '<f4', 'fortran_order': False, 'shape': (3, 4)}`.

use std::collections::HashMap;
use std::io::{self, Write};
use std::ops::Range;

use super::Bytes;
use super::checkpoint::NamedTensor;
use crate::error::{Result, bail, excerpt};
use crate::io::store::{Store, StoredTensor, TensorData, check_size};
use crate::matrix::Dtype;

pub(crate) const MAGIC: &[u8] = b"\x93NUMPY";

/// Where the header starts in version 1, after the magic number, the version and a length of 16 bits.
const V1_HEADER_START: usize = MAGIC.len() + 2 + size_of::<u16>();
/// Where the header starts in versions 2 and 3, whose length has 32 bits.
const V2_HEADER_START: usize = MAGIC.len() + 2 + size_of::<u32>();
/// Only types of records need a longer header, and spc reads none of those.
const LONGEST_HEADER: usize = 1 << 16;
/// The header is padded so that the elements start at a multiple of this.
const ALIGNMENT: usize = 64;
/// A shape with more elements would overflow a size in bytes.
const MOST_ELEMENTS: f64 = (1u64 << 60) as f64;
/// NumPy's name for its type of bools.
const BOOL: &str = "|b1";

/// Where an array lies in its file, and how to read it.
pub(crate) struct NpyArray {
    /// The element type, or NumPy's name for one that spc does not read.
    pub dtype: Result<Dtype, String>,
    pub big_endian: bool,
    pub column_major: bool,
    pub dims: Vec<usize>,
    pub data: Range<usize>,
}

/// Reads the header of a `.npy` file, and checks that the elements fill the rest.
pub(crate) fn parse(bytes: &[u8]) -> Result<NpyArray> {
    let (text, start) = header_text(bytes)?;
    let dims = shape_of(text)?;
    let data = start..bytes.len();
    // A plain header has one brace and one tuple, the shape. Any other bracket belongs to the type.
    let opening_brackets = text.iter().filter(|byte| b"({".contains(byte)).count();
    if text.contains(&b'[') || opening_brackets > 2 {
        let dtype = Err("of records or dates".to_owned());
        return Ok(NpyArray { dtype, big_endian: false, column_major: false, dims, data });
    }
    let Some(NpyHeader { descr, column_major }) = std::str::from_utf8(text).ok().and_then(NpyHeader::parse) else {
        bail!("the .npy header does not parse");
    };
    let dtype = dtype_of(descr).ok_or_else(|| descr.to_owned());
    if let Ok(dtype) = dtype {
        check_size(dtype, &dims, data.len())?;
    }
    Ok(NpyArray { dtype, big_endian: descr.starts_with('>'), column_major, dims, data })
}

/// What the header says besides the shape, if its type is no record.
struct NpyHeader<'a> {
    /// A byte order, a letter and a size, as in `<f4`.
    descr: &'a str,
    column_major: bool,
}

impl<'a> NpyHeader<'a> {
    /// Reads a Python dictionary whose values are strings, words or flat tuples.
    fn parse(text: &'a str) -> Option<Self> {
        let mut rest = text.trim().strip_prefix('{')?.strip_suffix('}')?.trim();
        let mut entries = HashMap::new();
        while !rest.is_empty() {
            let (key, after_key) = split_literal(rest)?;
            let (value, after_value) = split_literal(after_key.strip_prefix(':')?.trim_start())?;
            entries.insert(unquoted(key)?, value);
            rest = if after_value.is_empty() { after_value } else { after_value.strip_prefix(',')?.trim_start() };
        }
        let column_major = match *entries.get("fortran_order")? {
            "True" => true,
            "False" => false,
            _ => return None,
        };
        let descr = unquoted(entries.get("descr")?)?;
        let is_sound = entries.get("shape")?.starts_with('(') && descr.starts_with(['<', '>', '|']);
        is_sound.then_some(Self { descr, column_major })
    }
}

/// The literal that `text` starts with, and what follows it after any space.
fn split_literal(text: &str) -> Option<(&str, &str)> {
    let end = match text.chars().next()? {
        quote @ ('\'' | '"') => text[1..].find(quote)? + 2,
        '(' => text.find(')')? + 1,
        _ => text.find(',').unwrap_or(text.len()),
    };
    Some((text[..end].trim_end(), text[end..].trim_start()))
}

fn unquoted(literal: &str) -> Option<&str> {
    literal.strip_prefix(['\'', '"'])?.strip_suffix(['\'', '"'])
}

/// spc's type for one of NumPy's, such as `f32` for `<f4`.
fn dtype_of(descr: &str) -> Option<Dtype> {
    let (order_and_kind, size) = descr.split_at_checked(2)?;
    let (order, kind) = order_and_kind.split_at_checked(1)?;
    let bytes: u8 = size.parse().ok()?;
    // `|` says that the order does not matter, which holds for one byte only.
    if !["f", "i", "u"].contains(&kind) || (order == "|" && bytes > 1) {
        return None;
    }
    format!("{kind}{}", 8 * u32::from(bytes)).parse().ok()
}

/// The header's text, and where the data starts.
fn header_text(bytes: &[u8]) -> Result<(&[u8], usize)> {
    let (start, length) = match bytes.strip_prefix(MAGIC) {
        Some(&[1, _, a, b, ..]) => (V1_HEADER_START, usize::from(u16::from_le_bytes([a, b]))),
        Some(&[2 | 3, _, a, b, c, d, ..]) => (V2_HEADER_START, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => bail!("expected a .npy header of version 1, 2 or 3"),
    };
    match bytes[start..].get(..length) {
        None => bail!("the .npy header is cut short"),
        Some(_) if length > LONGEST_HEADER => {
            bail!("found a .npy header of {length} bytes, expected at most {LONGEST_HEADER}")
        }
        Some(text) => Ok((text, start + length)),
    }
}

/// Reads the shape, which is the header's last tuple, since the fields of a structured type come before it.
fn shape_of(text: &[u8]) -> Result<Vec<usize>> {
    let after_bracket = text.rsplit(|&byte| byte == b'(').next().unwrap_or_default();
    let tuple = after_bracket.split(|&byte| byte == b')').next().unwrap_or_default();
    let words = tuple.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|word| !word.is_empty());
    let dims: Option<Vec<usize>> = words.map(parse_length).collect();
    match dims {
        Some(dims) if dims.iter().map(|&dim| dim.max(1) as f64).product::<f64>() <= MOST_ELEMENTS => Ok(dims),
        _ => bail!("found the shape {} in the .npy header, which no file can hold", excerpt(tuple)),
    }
}

fn parse_length(word: &[u8]) -> Option<usize> {
    // Python 2 wrote an `L` after a long integer.
    let digits = word.strip_suffix(b"L").unwrap_or(word);
    std::str::from_utf8(digits).ok()?.parse().ok()
}

/// Adds a `.npy` file and its array to `store`.
pub(crate) fn add_file(name: &str, bytes: Bytes, store: &mut Store) -> Result<NamedTensor> {
    let NpyArray { dtype, big_endian, column_major, dims, data } = parse(&bytes)?;
    let is_bool = dtype.as_ref().is_err_and(|name| name == BOOL) && check_size(Dtype::U8, &dims, data.len()).is_ok();
    let data = TensorData::InFile { file: store.files.len(), range: data };
    store.files.push(bytes.into());
    let add = |dtype| {
        let tensor = StoredTensor { big_endian, ..StoredTensor::plain(name, dtype, data) };
        if column_major {
            store.add(tensor, dims.iter().rev().copied().collect()).reversed_axes()
        } else {
            store.add(tensor, dims.clone())
        }
    };
    let mut bools = None;
    let view = match dtype {
        Ok(dtype) => Ok(add(dtype)),
        Err(descr) => {
            if is_bool {
                bools = Some(add(Dtype::U8));
            }
            Err(format!("spc does not read NumPy's type {descr}"))
        }
    };
    Ok(NamedTensor { name: name.to_owned(), shape: dims, view, bools })
}

/// Starts a file of version 1. The elements must follow, little-endian and row-major.
pub(crate) fn write_header(dtype: Dtype, shape: &[usize], out: &mut dyn Write) -> io::Result<()> {
    write_described_header(&format!("<{}{}", &dtype.name()[..1], dtype.size()), shape, out)
}

/// Starts a file of version 1 whose type is given by NumPy's name for it, such as `|S3`.
pub(crate) fn write_described_header(descr: &str, shape: &[usize], out: &mut dyn Write) -> io::Result<()> {
    let shape: String = shape.iter().map(|dim| format!("{dim},")).collect();
    let text = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ({shape})}}");
    // The header is padded with spaces, and ends in a line feed.
    let length = (V1_HEADER_START + text.len() + 1).next_multiple_of(ALIGNMENT) - V1_HEADER_START;
    let padded = format!("{text:<0$}\n", length - 1);
    out.write_all(&[MAGIC, &[1, 0], &(length as u16).to_le_bytes(), padded.as_bytes()].concat())
}
