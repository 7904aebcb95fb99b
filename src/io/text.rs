//! Splits text into lines, words and numbers, in the forms that people and old programs write them.

use std::borrow::Cow;

use crate::error::excerpt;

/// DOS ends a text file with this byte.
pub(crate) const DOS_END_OF_FILE: u8 = 0x1A;

/// Drops a byte-order mark, and narrows UTF-16, which PowerShell's `>` writes.
pub(crate) fn to_ascii_compatible(bytes: &[u8]) -> Cow<'_, [u8]> {
    let narrow = |units: &[u8], unit: fn([u8; 2]) -> u16| {
        // Only comments and labels may hold anything but ASCII, and their text is not kept.
        Cow::Owned(units.as_chunks().0.iter().map(|&pair| u8::try_from(unit(pair)).unwrap_or(b'?')).collect())
    };
    match bytes {
        // These are the byte-order marks of UTF-8, and of UTF-16 in each order.
        [0xEF, 0xBB, 0xBF, rest @ ..] => Cow::Borrowed(rest),
        [0xFF, 0xFE, rest @ ..] => narrow(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => narrow(rest, u16::from_be_bytes),
        // UTF-16 with no mark shows in the zeros around the banner's `%`.
        [b'%', 0, ..] => narrow(bytes, u16::from_le_bytes),
        [0, b'%', 0, b'%', ..] => narrow(bytes, u16::from_be_bytes),
        _ => Cow::Borrowed(bytes),
    }
}

/// Where the line that holds `offset` ends: at an LF, a CR or the end of the text.
pub(crate) fn line_end(text: &[u8], offset: usize) -> usize {
    memchr::memchr2(b'\n', b'\r', &text[offset..]).map_or(text.len(), |length| offset + length)
}

/// The lines from `start` on that are not blank, each with its offset and without its margins.
pub(crate) fn lines(text: &[u8], start: usize) -> impl Iterator<Item = (usize, &[u8])> {
    let mut offset = start;
    std::iter::from_fn(move || {
        offset += text[offset..].iter().position(|byte| !byte.is_ascii_whitespace())?;
        let start = offset;
        offset = line_end(text, offset);
        Some((start, text[start..offset].trim_ascii_end()))
    })
}

/// Every line from `start` on, blank or not, each with its offset and with its margins.
pub(crate) fn every_line(text: &[u8], start: usize) -> impl Iterator<Item = (usize, &[u8])> {
    let mut offset = start;
    std::iter::from_fn(move || {
        let start = Some(offset).filter(|&start| start < text.len())?;
        let end = line_end(text, start);
        offset = end + if text[end..].starts_with(b"\r\n") { 2 } else { 1 };
        Some((start, &text[start..end]))
    })
}

/// How a message names the line that holds `offset`.
pub(crate) fn place(text: &[u8], offset: usize) -> String {
    format!("line {}", line_number(text, offset))
}

/// The number, from 1, of the line that holds `offset`. A CRLF is one line end.
pub(crate) fn line_number(text: &[u8], offset: usize) -> usize {
    let ends = memchr::memchr2_iter(b'\n', b'\r', &text[..offset]);
    1 + ends.filter(|&end| text[end] == b'\n' || text.get(end + 1) != Some(&b'\n')).count()
}

pub(crate) fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

pub(crate) fn without_comment(line: &[u8]) -> &[u8] {
    &line[..memchr::memchr(b'%', line).unwrap_or(line.len())]
}

/// Parses all of `word` as a number, or words the problem. Fortran's `1.5D+02` is 150.
pub(crate) fn real(word: &[u8]) -> Result<f64, String> {
    let parsed = fast_float2::parse::<f64, _>(word).or_else(|_| {
        let with_e: Vec<u8> =
            word.iter().map(|&byte| if byte.eq_ignore_ascii_case(&b'd') { b'e' } else { byte }).collect();
        fast_float2::parse(with_e)
    });
    match parsed {
        Ok(value) if value.is_infinite() && word.iter().any(u8::is_ascii_digit) => {
            Err(format!("{} is too large for f64", excerpt(word)))
        }
        Ok(value) => Ok(value),
        Err(_) if word.contains(&b',') => {
            Err(format!("found {}, expected a number with a decimal point and no comma", excerpt(word)))
        }
        Err(_) => Err(format!("found {}, expected a number", excerpt(word))),
    }
}

/// Parses a count or an index. R writes 100000 as `1e+05`.
pub(crate) fn whole(word: &[u8]) -> Option<u64> {
    if let Ok(exact) = std::str::from_utf8(word).ok()?.parse() {
        return Some(exact);
    }
    let value = real(word).ok()?;
    (value >= 0.0 && value.fract() == 0.0).then_some(value as u64)
}

/// Parses an index from 1 to `count`, and returns it counted from 0.
pub(crate) fn index_from_one(word: &[u8], name: &str, count: usize) -> Result<u32, String> {
    match whole(word) {
        Some(0) => Err(format!("found {name} 0, expected 1 to {count}; the file may be 0-based")),
        Some(index) if index <= count as u64 => Ok(index as u32 - 1),
        _ => Err(format!("found {name} {}, expected 1 to {count}", excerpt(word))),
    }
}
