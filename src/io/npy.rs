//! NumPy's `.npy` arrays.

use std::io::{self, Write};
use std::ops::Range;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::Bytes;
use super::checkpoint::Named;
use super::tensor::{Data, Store, Tensor, check_size};
use crate::error::{Error, Result, bail};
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
    check_header_text(bytes)?;
    let mut rest = bytes;
    let header = NpyHeader::from_reader(&mut rest).map_err(|_| Error::input("the .npy header does not parse"))?;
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
    let dims: Vec<usize> = header.shape().iter().map(|&dim| dim as usize).collect();
    if let Ok(dtype) = dtype {
        check_size(dtype, &dims, rest.len())?;
    }
    let data = bytes.len() - rest.len()..bytes.len();
    Ok(Array { dtype, big_endian, column_major: header.order() == Order::Fortran, dims, data })
}

/// The header's parser allocates on its word, recurses into brackets and multiplies the shape unchecked.
fn check_header_text(bytes: &[u8]) -> Result<()> {
    let (start, length) = match bytes.strip_prefix(MAGIC) {
        Some(&[1, _, a, b, ..]) => (10, usize::from(u16::from_le_bytes([a, b]))),
        Some(&[2 | 3, _, a, b, c, d, ..]) => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => bail!("expected a .npy header of version 1, 2 or 3"),
    };
    let Some(text) = bytes[start..].get(..length) else { bail!("the .npy header is cut short") };
    if length > 1 << 16 || text.iter().filter(|byte| b"([{".contains(byte)).count() > 2 {
        bail!("found a structured .npy array, expected plain numbers");
    }
    let shape = text.split(|&byte| byte == b'(').nth(1).unwrap_or_default();
    let shape = shape.split(|&byte| byte == b')').next().unwrap_or_default();
    let mut elements = 1.0;
    for dim in shape.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|dim| !dim.is_empty()) {
        let is_plain = dim.iter().all(u8::is_ascii_digit);
        elements *= fast_float2::parse::<f64, _>(dim).ok().filter(|_| is_plain).map_or(f64::NAN, |dim| dim.max(1.0));
    }
    if elements.is_nan() || elements > 2f64.powi(60) || text.contains(&b'[') {
        bail!("found the shape ({}) in the .npy header, which no file can hold", String::from_utf8_lossy(shape));
    }
    Ok(())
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
