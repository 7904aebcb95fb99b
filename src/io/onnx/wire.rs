//! The protobuf wire format, as byte ranges of the file.

use std::ops::Range;

use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum WireType {
    Varint(u64),
    Fixed64,
    Bytes,
    Fixed32,
    /// An obsolete kind that ONNX does not use, but an unknown field may.
    Group,
}

#[derive(Clone, Debug)]
pub(crate) struct Field {
    pub number: u64,
    pub kind: WireType,
    /// Where the tag starts, and where it ends. A length may lie between that and the payload.
    pub tag: Range<usize>,
    pub payload: Range<usize>,
}

impl Field {
    pub fn text(&self, file: &[u8]) -> String {
        String::from_utf8_lossy(&file[self.payload.clone()]).into_owned()
    }

    /// The values of a repeated integer field, which a writer may pack or not.
    pub fn integers<'a>(&self, file: &'a [u8]) -> impl Iterator<Item = Result<i64>> + 'a {
        let file = &file[..self.payload.end];
        let mut at = self.payload.start;
        std::iter::from_fn(move || {
            (at < file.len()).then(|| varint(file, &mut at).map(|value| value as i64).inspect_err(|_| at = file.len()))
        })
    }
}

fn malformed(at: usize, what: &str) -> Error {
    Error::input(format!("the ONNX file is cut short or damaged: at byte {at}, {what}"))
}

fn varint(bytes: &[u8], at: &mut usize) -> Result<u64> {
    let mut value = 0;
    for (index, &byte) in bytes[*at..].iter().take(10).enumerate() {
        value |= u64::from(byte & 0x7F) << (7 * index);
        if byte < 0x80 {
            *at += index + 1;
            return Ok(value);
        }
    }
    Err(malformed(*at, "an integer does not end"))
}

/// The fields of the message that fills `range`. It ends after the first error.
pub(crate) fn fields(file: &[u8], range: Range<usize>) -> impl Iterator<Item = Result<Field>> {
    let message = &file[..range.end];
    let mut at = range.start;
    std::iter::from_fn(move || {
        (at < message.len()).then(|| field(message, &mut at).inspect_err(|_| at = message.len()))
    })
}

/// The length-delimited fields of a message, by number.
pub(crate) fn messages(file: &[u8], range: Range<usize>) -> impl Iterator<Item = Result<(u64, Range<usize>)>> {
    let is_delimited = |field: &Result<Field>| !field.as_ref().is_ok_and(|field| field.kind != WireType::Bytes);
    fields(file, range).filter(is_delimited).map(|field| field.map(|field| (field.number, field.payload)))
}

/// The payloads of the length-delimited fields with this number.
pub(crate) fn repeated(file: &[u8], range: Range<usize>, number: u64) -> Result<Vec<Range<usize>>> {
    let wanted = messages(file, range).filter(|field| !matches!(field, Ok((other, _)) if *other != number));
    wanted.map(|field| field.map(|(_, payload)| payload)).collect()
}

/// The field that these numbers lead to, through nested messages.
pub(crate) fn descend(file: &[u8], message: Range<usize>, numbers: &[u64]) -> Option<Field> {
    let (number, rest) = numbers.split_first()?;
    let field = fields(file, message).flatten().find(|field| field.number == *number)?;
    if rest.is_empty() { Some(field) } else { descend(file, field.payload, rest) }
}

fn field(message: &[u8], at: &mut usize) -> Result<Field> {
    let mut first = None;
    let mut open_groups = 0usize;
    loop {
        let start = *at;
        let key = varint(message, at)?;
        let tag = start..*at;
        let (kind, length) = match key & 7 {
            _ if key >> 3 == 0 => return Err(malformed(start, "a field has the number 0")),
            0 => (
                WireType::Varint(varint(message, &mut at.clone())?),
                message[*at..].iter().take_while(|&&byte| byte >= 0x80).count() as u64 + 1,
            ),
            1 => (WireType::Fixed64, 8),
            2 => (WireType::Bytes, varint(message, at)?),
            5 => (WireType::Fixed32, 4),
            3 => {
                open_groups += 1;
                (WireType::Group, 0)
            }
            4 if open_groups > 0 => {
                open_groups -= 1;
                (WireType::Group, 0)
            }
            _ => return Err(malformed(start, "a field has an unknown wire type")),
        };
        let left = message.len() - *at;
        if length > left as u64 {
            return Err(malformed(start, &format!("a field promises {length} bytes where {left} are left")));
        }
        let first = first.get_or_insert(Field { number: key >> 3, kind, tag, payload: *at..*at });
        *at += length as usize;
        if open_groups == 0 {
            return Ok(Field { payload: first.payload.start..*at, ..first.clone() });
        }
    }
}

pub(crate) fn push_varint(mut value: u64, out: &mut Vec<u8>) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub(crate) fn push_bytes(number: u64, payload: &[u8], out: &mut Vec<u8>) {
    push_varint(number << 3 | 2, out);
    push_varint(payload.len() as u64, out);
    out.extend_from_slice(payload);
}
