//! The entries of a Matrix Market file.
//!
//! A quick parser takes the lines that programs write. Any line it does not like goes to a careful
//! one, which knows the rarer spellings and words the errors.

use std::ops::Range;

use super::header::{Field, Header, Symmetry};
use super::text::{line_end, real, whole, without_comment, words};
use crate::error::excerpt;
use crate::matrix::Entry;

/// Integers up to this are all exact in an f64.
const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;

/// A line that does not parse, by its offset. Lines are only counted once there is an error.
pub(super) struct BadLine {
    pub at: usize,
    pub problem: String,
}

/// Calls `accept` with the offset and the entry of each line in `range`. Array entries have no position.
///
/// Returns how many integers an f64 could not hold exactly.
#[inline(always)]
pub(super) fn for_each_entry(
    text: &[u8],
    range: Range<usize>,
    header: &Header,
    mut accept: impl FnMut(usize, Entry),
) -> Result<usize, BadLine> {
    let (text, mut at) = (&text[..range.end], range.start);
    let mut rounded = 0;
    while let Some(first) = text.get(at) {
        if first.is_ascii_whitespace() {
            at += 1;
        } else if let Some((entry, length)) = quick_entry(&text[at..], header) {
            accept(at, entry);
            at += length;
        } else {
            let end = line_end(text, at);
            let line = without_comment(&text[at..end]);
            // DOS ends a text file with this byte.
            if !matches!(line, [] | [0x1A]) {
                accept(at, careful_entry(line, header, &mut rounded).map_err(|problem| BadLine { at, problem })?);
            }
            at = end;
        }
    }
    Ok(rounded)
}

/// The entry on the line that starts `text`, and the line's length with its first ending byte.
#[inline(always)]
fn quick_entry(text: &[u8], header: &Header) -> Option<(Entry, usize)> {
    let mut entry = Entry { row: 0, column: 0, value: 1.0 };
    let mut at = 0;
    if header.coordinate {
        (entry.row, at) = quick_index(text, at, header.rows)?;
        if !header.vector {
            (entry.column, at) = quick_index(text, after_gap(text, at)?, header.cols)?;
        }
    }
    if header.field != Field::Pattern {
        if header.coordinate {
            at = after_gap(text, at)?;
        }
        let (value, length) = fast_float2::parse_partial::<f64, _>(&text[at..]).ok()?;
        let is_plain = match header.field {
            Field::Integer => value.abs() < EXACT_INTEGERS && value as i64 as f64 == value,
            _ => value.is_finite(),
        };
        (entry.value, at) = is_plain.then_some((value, at + length))?;
    }
    if header.symmetry == Symmetry::Skew && header.coordinate && entry.row == entry.column {
        return None;
    }
    loop {
        match text.get(at)? {
            b'\n' | b'\r' => return Some((entry, at + 1)),
            b' ' | b'\t' => at += 1,
            _ => return None,
        }
    }
}

#[inline(always)]
fn after_gap(text: &[u8], mut at: usize) -> Option<usize> {
    let is_blank = |at: usize| matches!(text.get(at), Some(b' ' | b'\t'));
    is_blank(at).then_some(())?;
    at += 1;
    while is_blank(at) {
        at += 1;
    }
    Some(at)
}

/// Reads up to eight digits at once, since a loop's exit would be mispredicted on most lines.
#[inline(always)]
fn quick_index(text: &[u8], at: usize, count: usize) -> Option<(u32, usize)> {
    let word = u64::from_le_bytes(*text.get(at..)?.first_chunk()?) ^ 0x3030_3030_3030_3030;
    let non_digits = (word.wrapping_add(0x7676_7676_7676_7676) | word) & 0x8080_8080_8080_8080;
    let length = non_digits.trailing_zeros() / 8;
    let digits = word.checked_shl(64 - 8 * length)?;
    let pairs = (digits.wrapping_mul(10) + (digits >> 8)) & 0x00FF_00FF_00FF_00FF;
    let fours = (pairs.wrapping_mul(100) + (pairs >> 16)) & 0x0000_FFFF_0000_FFFF;
    let mut number = (fours.wrapping_mul(10_000) + (fours >> 32)) & 0xFFFF_FFFF;
    let mut end = at + length as usize;
    if length == 8
        && let Some(digit @ b'0'..=b'9') = text.get(end)
    {
        number = number * 10 + u64::from(digit - b'0');
        end += 1;
    }
    (number.wrapping_sub(1) < count as u64).then(|| (number as u32 - 1, end))
}

#[cold]
fn careful_entry(line: &[u8], header: &Header, rounded: &mut usize) -> Result<Entry, String> {
    let columns = [
        ("row", header.coordinate),
        ("column", header.coordinate && !header.vector),
        ("value", header.field != Field::Pattern),
    ];
    let expected = columns.iter().filter(|(_, is_present)| *is_present).map(|&(name, _)| name);
    if words(line).count() != expected.clone().count() {
        return Err(format!("found {}, expected `{}`", excerpt(line), expected.collect::<Vec<_>>().join(" ")));
    }
    let mut entry = Entry { row: 0, column: 0, value: 1.0 };
    for (name, word) in expected.zip(words(line)) {
        match name {
            "row" => entry.row = careful_index(word, name, header.rows)?,
            "column" => entry.column = careful_index(word, name, header.cols)?,
            _ => entry.value = careful_value(word, header.field, rounded)?,
        }
    }
    if header.symmetry == Symmetry::Skew && header.coordinate && entry.row == entry.column && entry.value != 0.0 {
        return Err(format!("found {} on the diagonal of a skew-symmetric matrix, expected 0", entry.value));
    }
    Ok(entry)
}

fn careful_index(word: &[u8], name: &str, count: usize) -> Result<u32, String> {
    match whole(word) {
        Some(0) => Err(format!("found {name} 0, expected 1 to {count}; the file may be 0-based")),
        Some(index) if index <= count as u64 => Ok(index as u32 - 1),
        _ => Err(format!("found {name} {}, expected 1 to {count}", excerpt(word))),
    }
}

fn careful_value(word: &[u8], field: Field, rounded: &mut usize) -> Result<f64, String> {
    let value = real(word)?;
    if field == Field::Integer {
        if value.fract() != 0.0 {
            return Err(format!("found {}, expected an integer, as the banner says", excerpt(word)));
        }
        let is_plain = word.iter().all(|byte| byte.is_ascii_digit() || b"+-".contains(byte));
        let exact = std::str::from_utf8(word).ok().and_then(|word| word.parse::<i128>().ok());
        *rounded += usize::from(is_plain && exact != Some(value as i128));
    }
    Ok(value)
}
