//! NumPy's `.npy` arrays.

use std::io::{self, Write};
use std::ops::Range;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::Bytes;
use super::checkpoint::Named;
use super::tensor::{Data, Store, Tensor, check_size};
use crate::error::{Error, Result, bail, excerpt};
use crate::matrix::Dtype;

pub(crate) const MAGIC: &[u8] = b"\x93NUMPY";

/// Where an array lies in its file, and how to read it.
pub(crate) struct Array {
    /// The element type, or NumPy's name for one that spc does not read.
    pub dtype: Result<Dtype, String>,
    pub big_endian: bool,
    pub column_major: bool,
    pub dims: Vec<usize>,
    pub data: Range<usize>,
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Array> {
    // The header's parser allocates on its word, recurses into brackets and multiplies the shape unchecked.
    let (text, start) = header_text(bytes)?;
    let (dims, data) = (shape_of(text)?, start..bytes.len());
    if text.contains(&b'[') || text.iter().filter(|byte| b"({".contains(byte)).count() > 2 {
        let dtype = Err("of records or dates".to_owned());
        return Ok(Array { dtype, big_endian: false, column_major: false, dims, data });
    }
    let header = NpyHeader::from_reader(bytes).map_err(|_| Error::input("the .npy header does not parse"))?;
    let (dtype, big_endian) = match header.dtype() {
        DType::Plain(plain) => {
            let kind = match plain.type_char() {
                TypeChar::Float => "f",
                TypeChar::Int => "i",
                TypeChar::Uint => "u",
                _ => "",
            };
            let dtype = format!("{kind}{}", plain.size_field().saturating_mul(8)).parse::<Dtype>();
            (dtype.map_err(|_| plain.to_string()), plain.endianness() == Endianness::Big)
        }
        other => (Err(other.descr()), false),
    };
    if let Ok(dtype) = dtype {
        check_size(dtype, &dims, data.len())?;
    }
    Ok(Array { dtype, big_endian, column_major: header.order() == Order::Fortran, dims, data })
}

/// The header's text, and where the data starts.
fn header_text(bytes: &[u8]) -> Result<(&[u8], usize)> {
    let (start, length) = match bytes.strip_prefix(MAGIC) {
        Some(&[1, _, a, b, ..]) => (10, usize::from(u16::from_le_bytes([a, b]))),
        Some(&[2 | 3, _, a, b, c, d, ..]) => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => bail!("expected a .npy header of version 1, 2 or 3"),
    };
    match bytes[start..].get(..length) {
        None => bail!("the .npy header is cut short"),
        Some(_) if length > 1 << 16 => bail!("found a .npy header of {length} bytes, expected at most 65536"),
        Some(text) => Ok((text, start + length)),
    }
}

/// The header's last tuple, since the fields of a structured type come before it.
fn shape_of(text: &[u8]) -> Result<Vec<usize>> {
    let tuple = text.rsplit(|&byte| byte == b'(').next().and_then(|rest| rest.split(|&byte| byte == b')').next());
    let tuple = tuple.unwrap_or_default();
    let dims = tuple.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|dim| !dim.is_empty());
    let dims: Option<Vec<usize>> = dims.map(|dim| std::str::from_utf8(dim).ok()?.parse().ok()).collect();
    let elements = |dims: &[usize]| dims.iter().map(|&dim| dim.max(1) as f64).product::<f64>();
    dims.filter(|dims| elements(dims) <= 2f64.powi(60)).ok_or_else(|| {
        Error::input(format!("found the shape {} in the .npy header, which no file can hold", excerpt(tuple)))
    })
}

/// Adds a `.npy` file and its array to `store`.
pub(super) fn add_file(name: &str, bytes: Bytes, store: &mut Store) -> Result<Named> {
    let Array { dtype, big_endian, column_major, dims, data } = parse(&bytes)?;
    let data = Data::InFile { file: store.files.len(), range: data };
    store.files.push(bytes);
    let view = dtype.map_err(|name| format!("spc does not read NumPy's type {name}")).map(|dtype| {
        let tensor = Tensor { name: name.to_owned(), dtype, big_endian, data };
        match column_major {
            true => store.add(tensor, dims.iter().rev().copied().collect()).reversed_axes(),
            false => store.add(tensor, dims.clone()),
        }
    });
    Ok(Named { name: name.to_owned(), shape: dims, view })
}

/// Starts a file of version 1. The elements must follow, little-endian and row-major.
pub(crate) fn write_header(dtype: Dtype, shape: &[usize], out: &mut dyn Write) -> io::Result<()> {
    let shape: String = shape.iter().map(|dim| format!("{dim},")).collect();
    let text =
        format!("{{'descr': '<{}{}', 'fortran_order': False, 'shape': ({shape})}}", &dtype.name()[..1], dtype.size());
    let length = (MAGIC.len() + 4 + text.len() + 1).next_multiple_of(64) - MAGIC.len() - 4;
    let padded = format!("{text:<0$}\n", length - 1);
    out.write_all(&[MAGIC, &[1, 0], &(length as u16).to_le_bytes(), padded.as_bytes()].concat())
}
