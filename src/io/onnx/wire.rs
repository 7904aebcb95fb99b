//! Reads and writes the protobuf wire format. Nothing is copied: a field is a byte range of the file.
//!
//! A message is a run of fields. Each starts with a *key*, which holds the field's number and, in its low three bits,
//! the wire type that says how long the payload is. Keys and integers are *varints*: seven bits to a byte, lowest
//! first, with the top bit set in every byte but the last.

use std::ops::Range;

use crate::error::{Error, Result};

// The wire types, as a key encodes them.
pub(super) const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
pub(super) const DELIMITED: u64 = 2;
const START_GROUP: u64 = 3;
const END_GROUP: u64 = 4;
const FIXED_32: u64 = 5;
const WIRE_TYPE_BITS: u32 = 3;

/// The bit of a varint's byte that says that another byte follows.
const CONTINUES: u8 = 0x80;
const BITS_PER_VARINT_BYTE: usize = 7;
const LONGEST_VARINT: usize = (u64::BITS as usize).div_ceil(BITS_PER_VARINT_BYTE);

/// How a field's payload is encoded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum WireType {
    /// An integer, with its value.
    Varint(u64),
    Fixed64,
    /// A string, a nested message or a packed list, after its length.
    Bytes,
    Fixed32,
    /// An obsolete kind that ONNX does not use, but an unknown field may.
    Group,
}

/// One field of a message, as byte ranges of the file.
#[derive(Clone, Debug)]
pub(crate) struct Field {
    pub number: u64,
    pub kind: WireType,
    /// The bytes of the key. A length may lie between them and the payload.
    pub tag: Range<usize>,
    pub payload: Range<usize>,
}

impl Field {
    pub fn text(&self, file: &[u8]) -> String {
        String::from_utf8_lossy(&file[self.payload.clone()]).into_owned()
    }

    /// The values of a repeated integer field, which a writer may pack or not.
    pub fn integers<'a>(&self, file: &'a [u8]) -> impl Iterator<Item = Result<i64>> + 'a {
        read_each(file, self.payload.clone(), varint).map(|value| value.map(|value| value as i64))
    }
}

fn malformed(offset: usize, what: &str) -> Error {
    Error::input(format!("the ONNX file is cut short or damaged: at byte {offset}, {what}"))
}

/// Reads the varint at `offset`, and moves `offset` past it.
fn varint(bytes: &[u8], offset: &mut usize) -> Result<u64> {
    let mut value = 0;
    for (index, &byte) in bytes[*offset..].iter().take(LONGEST_VARINT).enumerate() {
        value |= u64::from(byte & !CONTINUES) << (BITS_PER_VARINT_BYTE * index);
        if byte < CONTINUES {
            *offset += index + 1;
            return Ok(value);
        }
    }
    Err(malformed(*offset, "an integer does not end"))
}

/// The fields of the message that fills `range`. It ends after the first error.
pub(crate) fn fields(file: &[u8], range: Range<usize>) -> impl Iterator<Item = Result<Field>> {
    read_each(file, range, field)
}

/// Calls `read`, which advances the offset, until `range` is used up or there is an error.
fn read_each<T>(
    file: &[u8],
    range: Range<usize>,
    read: impl Fn(&[u8], &mut usize) -> Result<T>,
) -> impl Iterator<Item = Result<T>> {
    let bytes = &file[..range.end];
    let mut offset = range.start;
    std::iter::from_fn(move || {
        if offset >= bytes.len() {
            return None;
        }
        let item = read(bytes, &mut offset);
        if item.is_err() {
            offset = bytes.len();
        }
        Some(item)
    })
}

/// The length-delimited fields of a message, by number.
pub(crate) fn messages(file: &[u8], range: Range<usize>) -> impl Iterator<Item = Result<(u64, Range<usize>)>> {
    fields(file, range).filter_map(|field| match field {
        Ok(Field { number, kind: WireType::Bytes, payload, .. }) => Some(Ok((number, payload))),
        Ok(_) => None,
        Err(error) => Some(Err(error)),
    })
}

/// The payloads of the length-delimited fields with this number.
pub(crate) fn repeated(file: &[u8], range: Range<usize>, number: u64) -> Result<Vec<Range<usize>>> {
    let mut payloads = Vec::new();
    for message in messages(file, range) {
        let (found, payload) = message?;
        if found == number {
            payloads.push(payload);
        }
    }
    Ok(payloads)
}

/// The field that these numbers lead to, through nested messages.
pub(crate) fn descend(file: &[u8], message: Range<usize>, numbers: &[u64]) -> Option<Field> {
    let (number, rest) = numbers.split_first()?;
    let field = fields(file, message).flatten().find(|field| field.number == *number)?;
    if rest.is_empty() { Some(field) } else { descend(file, field.payload, rest) }
}

/// Reads the field at `offset`, and moves `offset` past it. A group counts as one field, with all that is in it.
fn field(message: &[u8], offset: &mut usize) -> Result<Field> {
    let mut first = None;
    let mut open_groups = 0usize;
    loop {
        let start = *offset;
        let key = varint(message, offset)?;
        let tag = start..*offset;
        let number = key >> WIRE_TYPE_BITS;
        if number == 0 {
            return Err(malformed(start, "a field has the number 0"));
        }
        let (kind, length) = match key % (1 << WIRE_TYPE_BITS) {
            VARINT => {
                let mut end = *offset;
                let value = varint(message, &mut end)?;
                (WireType::Varint(value), (end - *offset) as u64)
            }
            FIXED_64 => (WireType::Fixed64, size_of::<u64>() as u64),
            DELIMITED => (WireType::Bytes, varint(message, offset)?),
            FIXED_32 => (WireType::Fixed32, size_of::<u32>() as u64),
            START_GROUP => {
                open_groups += 1;
                (WireType::Group, 0)
            }
            END_GROUP if open_groups > 0 => {
                open_groups -= 1;
                (WireType::Group, 0)
            }
            _ => return Err(malformed(start, "a field has an unknown wire type")),
        };
        let left = message.len() - *offset;
        if length > left as u64 {
            return Err(malformed(start, &format!("a field promises {length} bytes where {left} are left")));
        }
        let first = first.get_or_insert(Field { number, kind, tag, payload: *offset..*offset });
        *offset += length as usize;
        if open_groups == 0 {
            return Ok(Field { payload: first.payload.start..*offset, ..first.clone() });
        }
    }
}

/// The key that starts a field with this number and wire type.
pub(super) fn key_of(number: u64, wire_type: u64) -> u64 {
    (number << WIRE_TYPE_BITS) | wire_type
}

pub(crate) fn push_varint(mut value: u64, out: &mut Vec<u8>) {
    while value >= u64::from(CONTINUES) {
        out.push(value as u8 | CONTINUES);
        value >>= BITS_PER_VARINT_BYTE;
    }
    out.push(value as u8);
}

/// Appends a whole length-delimited field.
pub(crate) fn push_bytes(number: u64, payload: &[u8], out: &mut Vec<u8>) {
    push_varint(key_of(number, DELIMITED), out);
    push_varint(payload.len() as u64, out);
    out.extend_from_slice(payload);
}
