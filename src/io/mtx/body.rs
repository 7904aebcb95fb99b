//! The entries of a Matrix Market file.
//!
//! A quick parser takes the lines that programs write. Any line it does not like goes to a careful
//! one, which knows the rarer spellings and words the errors.

use std::ops::Range;

use multiversion::multiversion;

use super::header::{Field, Header, Symmetry};
use super::quick;
use super::text::{line_end, real, whole, without_comment, words};
use crate::error::excerpt;
use crate::matrix::Entry;

/// A line that does not parse, by its offset. Lines are only counted once there is an error.
pub(super) struct BadLine {
    pub at: usize,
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

#[inline(always)]
fn parse_lines<const COORDINATE: bool>(
    text: &[u8],
    range: Range<usize>,
    header: &Header,
    mut accept: impl FnMut(usize, Entry),
) -> Result<usize, BadLine> {
    let mut at = range.start;
    let mut rounded = 0;
    while at < range.end {
        if text[at].is_ascii_whitespace() {
            at += 1;
        } else if let Some(window) = text[at..].first_chunk()
            && let Some((entry, length)) = quick::entry::<COORDINATE>(window, header)
        {
            accept(at, entry);
            at += length + 1;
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
