//! Cuts a table's text into comments, a heading and rows of fields, whatever separates those.
//!
//! The `csv` crate is of no use here, since most tables are separated by runs of blanks.

use crate::error::{Error, Result, bail, excerpt};
use crate::io::text::{DOS_END_OF_FILE, every_line, place, real, whole};

/// What may separate fields, besides blanks. Numbers between semicolons may have commas, so those come first.
const SEPARATORS: [u8; 3] = [b';', b',', b'\t'];

/// What a spreadsheet puts in a cell that it cannot compute. A row that starts so is no comment.
const SPREADSHEET_ERRORS: [&str; 7] = ["#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"];
/// How many lines of titles may come before the numbers of something that is meant as a table.
const MOST_TITLES: usize = 3;

/// A text with a row on each line.
#[derive(Clone)]
pub(super) struct Table<'a> {
    pub text: &'a [u8],
    /// The names of the columns, if the first line has them.
    pub heading: Option<Vec<&'a [u8]>>,
    /// The fields of the first row.
    pub first: Vec<&'a [u8]>,
    /// With none, runs of blanks separate the fields.
    separator: Option<u8>,
    /// Where the first row starts.
    body: usize,
}

impl<'a> Table<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self::starting_at(text, 0)
    }

    /// The table of the comments and the first lines, which takes little memory however long a line is.
    pub fn head_of(text: &'a [u8]) -> Self {
        const HEAD_BYTES: usize = 1 << 16;
        let start = filled_lines(text, 0).next().map_or(0, |(offset, _)| offset);
        Self::new(&text[..text.len().min(start + HEAD_BYTES)])
    }

    /// The table of the lines from `start` on.
    pub fn starting_at(text: &'a [u8], start: usize) -> Self {
        let mut lines = filled_lines(text, start);
        let (offset, line) = lines.next().unwrap_or((text.len(), b""));
        let separator = separator_of(line);
        let mut names = fields_of(line, separator);
        if !is_heading(&names) {
            let separator = bare_separator(line);
            return Self { text, heading: None, first: fields_of(line, separator), separator, body: offset };
        }
        let (body, line) = lines.next().unwrap_or((text.len(), b""));
        let separator = separator.filter(|separator| line.contains(separator)).or_else(|| bare_separator(line));
        let first = fields_of(line, separator);
        // R's `write.table` quotes the name of each row, and gives that column no name.
        if first.len() == names.len() + 1 && line.starts_with(b"\"") && !line.ends_with(b"\"") {
            names.insert(0, b"");
        }
        Self { text, heading: Some(names), first, separator, body }
    }

    pub fn width(&self) -> usize {
        self.heading.as_ref().unwrap_or(&self.first).len()
    }

    /// How many columns come before the data: pandas and R label the rows in one that has no name.
    pub fn label_columns(&self) -> usize {
        usize::from(self.heading.as_ref().is_some_and(|names| names[0].is_empty()))
    }

    /// The comments before the first row, each with its `#` or `%`.
    pub fn comments(&self) -> impl Iterator<Item = &'a [u8]> {
        let lines = every_line(&self.text[..self.body], 0).map(|(_, line)| line.trim_ascii());
        lines.filter(|line| is_comment(line))
    }

    /// The line of each row, with its offset.
    pub fn lines(&self) -> impl Iterator<Item = (usize, &'a [u8])> + use<'a> {
        filled_lines(self.text, self.body)
    }

    pub fn fields(&self, line: &'a [u8]) -> Vec<&'a [u8]> {
        fields_of(line, self.separator)
    }

    /// Calls `visit` with the offset and the fields of each row, which must all be as wide. An error names its line.
    pub fn for_each_row(&self, mut visit: impl FnMut(usize, &[&'a [u8]]) -> Result<()>) -> Result<()> {
        let width = self.width();
        let mut fields = Vec::new();
        for (offset, line) in self.lines() {
            split(line, self.separator, &mut fields);
            // Under a heading, the last cells of a row may be empty.
            if self.heading.is_some() && fields.len() < width {
                fields.resize(width, b"");
            }
            let visited = if fields.len() == width { visit(offset, &fields) } else { Err(self.wrong_width(line)) };
            visited.map_err(|error| error.at(place(self.text, offset)))?;
        }
        Ok(())
    }

    /// Whether one of the first lines is mostly numbers, or starts with two.
    pub fn has_numbers(&self) -> bool {
        self.lines().take(MOST_TITLES).any(|(_, line)| {
            let fields = fields_of(line, bare_separator(line));
            let numbers = fields.iter().filter(|field| is_like_number(field)).count();
            2 * numbers > fields.len() || matches!(fields[..], [row, column, ..] if is_number(row) && is_number(column))
        })
    }

    /// Fails if the first line is neither a row nor the names of the columns.
    pub fn refuse_title(&self) -> Result<()> {
        let is_title = self.heading.as_ref().is_some_and(|names| names.len() == 1 && self.first.len() > 1);
        match filled_lines(self.text, 0).next() {
            Some((offset, line)) if is_title => {
                let found = excerpt(line.trim_ascii());
                bail!("{}: found {found} above the table; remove it, or start it with `#`", place(self.text, offset))
            }
            _ => Ok(()),
        }
    }

    pub fn is_rectangular(&self) -> bool {
        self.for_each_row(|_, _| Ok(())).is_ok()
    }

    fn wrong_width(&self, line: &[u8]) -> Error {
        let model = if self.heading.is_some() { "heading" } else { "first row" };
        let found = excerpt(line.trim_ascii());
        Error::input(format!("found {found}, expected {} columns, as the {model} has", self.width()))
    }
}

pub(super) fn is_number(field: &[u8]) -> bool {
    real(field).is_ok()
}

/// Whether a field is meant as a number, though it may be none that can be read.
fn is_like_number(field: &[u8]) -> bool {
    matches!(field, [b'0'..=b'9', ..] | [b'+' | b'-' | b'.', b'0'..=b'9' | b'.', ..]) || is_number(field)
}

/// Whether the fields are 0, 1, 2 and so on, which is what pandas calls columns that have no names.
pub(super) fn is_counting(fields: &[&[u8]]) -> bool {
    fields.iter().zip(0..).all(|(field, number)| whole(field) == Some(number))
}

/// The names in a comment, if it were a heading.
pub(super) fn names_in(comment: &[u8]) -> Vec<&[u8]> {
    let line = comment[1..].trim_ascii();
    fields_of(line, separator_of(line))
}

fn is_comment(line: &[u8]) -> bool {
    matches!(line, [b'#' | b'%', ..]) && !SPREADSHEET_ERRORS.iter().any(|error| line.starts_with(error.as_bytes()))
}

/// The lines that hold a field. Excel writes an empty row as its separators, and may name them in a line `sep=;`.
fn filled_lines(text: &[u8], start: usize) -> impl Iterator<Item = (usize, &[u8])> {
    let is_filler = |byte: &u8| byte.is_ascii_whitespace() || SEPARATORS.contains(byte) || *byte == DOS_END_OF_FILE;
    every_line(text, start).filter(move |(_, line)| {
        !line.iter().all(is_filler) && !is_comment(line.trim_ascii_start()) && !line.starts_with(b"sep=")
    })
}

fn is_heading(fields: &[&[u8]]) -> bool {
    match fields {
        [] => false,
        [b"", names @ ..] if is_counting(names) => true,
        names => !names.iter().any(|name| is_like_number(name)),
    }
}

fn separator_of(line: &[u8]) -> Option<u8> {
    let (line, _) = without_attributes(line);
    SEPARATORS.into_iter().find(|separator| line.contains(separator))
}

/// The separator of a line of numbers. Tabs count as blanks there, and a comma after a blank is a decimal one.
fn bare_separator(line: &[u8]) -> Option<u8> {
    let separator = separator_of(line).filter(|&separator| separator != b'\t')?;
    let first = line.split(|&byte| byte == separator).next()?.trim_ascii();
    (!first.iter().any(u8::is_ascii_whitespace)).then_some(separator)
}

fn fields_of(line: &[u8], separator: Option<u8>) -> Vec<&[u8]> {
    let mut fields = Vec::new();
    split(line, separator, &mut fields);
    fields
}

/// Sets `fields` to those of a line, without their margins and their quotes, and without empty ones at the end.
fn split<'a>(line: &'a [u8], separator: Option<u8>, fields: &mut Vec<&'a [u8]>) {
    let (line, weight) = without_attributes(line);
    let mut is_quoted = false;
    let ends_field = |&byte: &u8| {
        is_quoted ^= byte == b'"';
        !is_quoted && separator.map_or(byte.is_ascii_whitespace(), |separator| byte == separator)
    };
    fields.clear();
    for field in line.split(ends_field) {
        match field.trim_ascii() {
            [] if separator.is_none() => {}
            [b'"', inside @ .., b'"'] => fields.push(inside.trim_ascii()),
            plain => fields.push(plain),
        }
    }
    while fields.pop_if(|field| field.is_empty()).is_some() {}
    fields.extend(weight);
}

/// NetworkX ends an edge with its attributes, as in `{'weight': 2}`. Returns the line before them, and that weight.
fn without_attributes(line: &[u8]) -> (&[u8], Option<&[u8]>) {
    const WEIGHT_KEY: &[u8] = b"'weight':";
    let start = if line.trim_ascii_end().ends_with(b"}") { memchr::memchr(b'{', line) } else { None };
    let Some(start) = start else { return (line, None) };
    let (edge, attributes) = line.split_at(start);
    let after_key = memchr::memmem::find(attributes, WEIGHT_KEY).map(|key| &attributes[key + WEIGHT_KEY.len()..]);
    let weight = after_key.and_then(|rest| rest.split(|byte| b",}".contains(byte)).next());
    (edge, weight.map(<[u8]>::trim_ascii))
}
