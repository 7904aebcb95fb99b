//! Parses the lines of entries in a Matrix Market file.
//!
//! A quick parser takes the lines that programs write. Any line it does not like goes to a careful
//! one, which knows the rarer spellings and words the errors.

use std::ops::Range;

use multiversion::multiversion;

use super::header::{Header, Symmetry, ValueField};
use super::quick;
use crate::error::excerpt;
use crate::io::text::{DOS_END_OF_FILE, index_from_one, line_end, real, without_comment, words};
use crate::matrix::Entry;

/// A line that does not parse, by its offset. Lines are only counted once there is an error.
pub(super) struct BadLine {
    pub offset: usize,
    pub problem: String,
}

/// Calls `accept` with the offset and the entry of each line in `range`. Array entries have no position.
///
/// Returns how many integers an f64 could not hold exactly.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt"))]
pub(super) fn for_each_entry(
    text: &[u8],
    range: Range<usize>,
    header: &Header,
    accept: impl FnMut(usize, Entry),
) -> Result<usize, BadLine> {
    if header.coordinate {
        parse_lines::<true>(text, range, header, accept)
    } else {
        parse_lines::<false>(text, range, header, accept)
    }
}

/// The loop of [`for_each_entry`], compiled once for coordinates and once for arrays.
#[inline(always)]
fn parse_lines<const COORDINATE: bool>(
    text: &[u8],
    range: Range<usize>,
    header: &Header,
    mut accept: impl FnMut(usize, Entry),
) -> Result<usize, BadLine> {
    let mut offset = range.start;
    let mut rounded = 0;
    while offset < range.end {
        if text[offset].is_ascii_whitespace() {
            offset += 1;
        } else if let Some(window) = text[offset..].first_chunk()
            && let Some((entry, length)) = quick::entry::<COORDINATE>(window, header)
        {
            accept(offset, entry);
            offset += length + 1;
        } else {
            let end = line_end(text, offset);
            let line = without_comment(&text[offset..end]);

            if !matches!(line, [] | [DOS_END_OF_FILE]) {
                let entry = careful_entry(line, header, &mut rounded).map_err(|problem| BadLine { offset, problem })?;
                accept(offset, entry);
            }
            offset = end;
        }
    }
    Ok(rounded)
}

/// Parses a line that the quick parser refused, or words its problem. `rounded` counts the integers that lose bits.
#[cold]
fn careful_entry(line: &[u8], header: &Header, rounded: &mut usize) -> Result<Entry, String> {
    let columns = [
        ("row", header.coordinate),
        ("column", header.coordinate && !header.vector),
        ("value", header.field != ValueField::Pattern),
    ];
    let expected = columns.iter().filter(|(_, is_present)| *is_present).map(|&(name, _)| name);
    if words(line).count() != expected.clone().count() {
        return Err(format!("found {}, expected `{}`", excerpt(line), expected.collect::<Vec<_>>().join(" ")));
    }
    let mut entry = Entry { row: 0, column: 0, value: 1.0 };
    for (name, word) in expected.zip(words(line)) {
        match name {
            "row" => entry.row = index_from_one(word, name, header.rows)?,
            "column" => entry.column = index_from_one(word, name, header.cols)?,
            _ => entry.value = careful_value(word, header.field, rounded)?,
        }
    }
    if header.symmetry == Symmetry::Skew && header.coordinate && entry.row == entry.column && entry.value != 0.0 {
        return Err(format!("found {} on the diagonal of a skew-symmetric matrix, expected 0", entry.value));
    }
    Ok(entry)
}

fn careful_value(word: &[u8], field: ValueField, rounded: &mut usize) -> Result<f64, String> {
    let value = real(word)?;
    if field == ValueField::Integer {
        if value.fract() != 0.0 {
            return Err(format!("found {}, expected an integer, as the banner says", excerpt(word)));
        }
        let is_plain = word.iter().all(|byte| byte.is_ascii_digit() || b"+-".contains(byte));
        let exact = std::str::from_utf8(word).ok().and_then(|word| word.parse::<i128>().ok());
        *rounded += usize::from(is_plain && exact != Some(value as i128));
    }
    Ok(value)
}
