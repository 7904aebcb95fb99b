//! Reads the four or five lines that start a Harwell-Boeing or Rutherford-Boeing file.
//!
//! They are a title, the counts of lines, the type with the sizes, the formats, and for right-hand sides one more.

use super::fortran::FortranFormat;
use crate::error::{Context, Result, bail, excerpt};
use crate::io::text::{every_line, whole, words};
use crate::limits::Limits;

/// The place of the lines of right-hand sides among the counts of lines. Rutherford-Boeing has no such count.
const RIGHT_HAND_SIDES: usize = 4;
/// The letters of a type say what the values are, the symmetry, and whether the matrix is assembled.
const TYPE_LETTERS: usize = 3;

/// All that a file says before its numbers.
pub(super) struct Header {
    pub rows: usize,
    pub cols: usize,
    /// How many entries it promises. Nothing is allocated on its word.
    pub entries: u64,
    /// The factor that gives an entry's mirror image, if the file lists one triangle.
    pub mirror_sign: Option<f64>,
    pub pointer_format: FortranFormat,
    pub index_format: FortranFormat,
    /// A pattern has no values.
    pub value_format: Option<FortranFormat>,
    pub has_right_hand_sides: bool,
    /// Where the pointers start.
    pub body: usize,
}

/// The lines from the title on. The title may be blank, so it is found from the type, two lines after it.
fn header_lines(text: &[u8]) -> Option<impl Iterator<Item = (usize, &[u8])>> {
    let blanks = every_line(text, 0).take_while(|(_, line)| line.trim_ascii().is_empty()).count();
    let has_type =
        |skipped: &usize| every_line(text, 0).nth(skipped + 2).is_some_and(|(_, line)| type_of(line).is_some());
    let title = [blanks, blanks.saturating_sub(1)].into_iter().find(has_type)?;
    Some(every_line(text, 0).skip(title))
}

/// The three letters that start the third line, such as `RUA`, in upper case.
fn type_of(line: &[u8]) -> Option<[u8; TYPE_LETTERS]> {
    let letters: [u8; TYPE_LETTERS] = words(line).next()?.try_into().ok()?;
    let letters = letters.map(|letter| letter.to_ascii_uppercase());
    matches!(letters, [b'R' | b'C' | b'P' | b'I' | b'Q', b'S' | b'U' | b'H' | b'Z' | b'R', b'A' | b'E'])
        .then_some(letters)
}

fn numbers<'a>(words: impl Iterator<Item = &'a [u8]>) -> Option<Vec<u64>> {
    words.map(whole).collect()
}

/// Whether a text starts with a title, a line of counts and a type.
pub(crate) fn is_boeing(head: &[u8]) -> bool {
    let counts = header_lines(head).and_then(|mut lines| numbers(words(lines.nth(1)?.1)));
    counts.is_some_and(|counts| counts.len() >= 3)
}

impl Header {
    pub fn parse(text: &[u8], limits: &Limits) -> Result<Self> {
        let mut lines = header_lines(text).into_iter().flatten().skip(1);
        let mut next_line = || lines.next().unwrap_or((text.len(), b""));
        let counts = numbers(words(next_line().1)).unwrap_or_default();
        let has_right_hand_sides = counts.get(RIGHT_HAND_SIDES).is_some_and(|&lines| lines > 0);

        let (_, type_line) = next_line();
        let [values, symmetry, assembly] = type_of(type_line).unwrap_or_default();
        if values == b'C' {
            bail!("found a complex matrix; spc works on real ones");
        }
        if assembly == b'E' {
            bail!("found a Harwell-Boeing matrix in elemental form; expected an assembled one, such as RUA");
        }
        let Some(&[rows, cols, entries, ..]) = numbers(words(type_line).skip(1)).as_deref() else {
            bail!("found {}, expected Harwell-Boeing's `type rows columns entries`", excerpt(type_line));
        };
        let mirror_sign = match symmetry {
            // With real values, Hermitian is symmetric.
            b'S' | b'H' => Some(1.0),
            b'Z' => Some(-1.0),
            _ => None,
        };
        if mirror_sign.is_some() && rows != cols {
            bail!("found {rows} rows and {cols} columns, but the type's symmetry needs a square matrix");
        }

        let mut formats = parenthesised(next_line().1).into_iter();
        let mut next_format = |what: &str| match formats.next() {
            Some(format) => FortranFormat::parse(format).at(what),
            None => bail!("found no format for {what} in the fourth line of its Harwell-Boeing header"),
        };
        let pointer_format = next_format("the pointers")?;
        let index_format = next_format("the rows")?;
        // The values of type Q are in another file.
        let value_format = if b"PQ".contains(&values) { None } else { Some(next_format("the values")?) };
        if has_right_hand_sides {
            next_line();
        }
        Ok(Self {
            rows: limits.check_dimension("rows", rows)?,
            cols: limits.check_dimension("columns", cols)?,
            entries,
            mirror_sign,
            pointer_format,
            index_format,
            value_format,
            has_right_hand_sides,
            body: next_line().0,
        })
    }
}

/// The parts of a line that are in parentheses, with those.
fn parenthesised(line: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    let mut depth = 0usize;
    let mut start = 0;
    for (index, &byte) in line.iter().enumerate() {
        match (byte, depth) {
            (b'(', 0) => start = index,
            (b')', 1) => parts.push(&line[start..=index]),
            _ => {}
        }
        depth = (depth + usize::from(byte == b'(')).saturating_sub(usize::from(byte == b')'));
    }
    parts
}
