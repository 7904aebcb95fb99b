//! Cuts a table's text into comments, a heading and rows of fields, whatever separates those.
//!
//! The `csv` crate is of no use here, since most tables are separated by runs of blanks.

use super::attributes::{self, Attributes};
use crate::error::{Error, ErrorKind, Result, bail, excerpt};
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
    pub attributes: Attributes<'a>,
    /// With none, each tab ends a field, and so does a run of spaces.
    separator: Option<u8>,
    /// Where the first row starts.
    body: usize,
    /// How many separators every line starts with. They indent the table, and end no cell of it.
    margin: usize,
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
        let margin = margin_of(text, start);
        let mut lines = filled_lines(text, start).map(|(offset, line)| (offset, &line[margin..]));
        let has_attributes = memchr::memchr(b'{', text).is_some();
        let attributes = if has_attributes {
            Attributes::of(filled_lines(text, start).map(|(_, line)| line))
        } else {
            Attributes::default()
        };
        let (body, line) = lines.next().unwrap_or((text.len(), b""));
        let separator = separator_of(line);
        let mut names = fields_of(line, separator);
        let mut table =
            Self { text, heading: None, first: Vec::new(), attributes, separator: bare_separator(line), body, margin };
        if !is_heading(&names) {
            table.first = table.fields(line);
            return table;
        }
        let (body, line) = lines.next().unwrap_or((text.len(), b""));
        table.body = body;
        table.separator = separator.filter(|separator| line.contains(separator)).or_else(|| bare_separator(line));
        table.first = table.fields(line);
        // R's `write.table` quotes the name of each row, and gives that column no name.
        if table.first.len() == names.len() + 1 && line.starts_with(b"\"") && !line.ends_with(b"\"") {
            names.insert(0, b"");
        }
        table.heading = Some(names);
        table
    }

    pub fn width(&self) -> usize {
        self.heading.as_ref().unwrap_or(&self.first).len()
    }

    /// How many columns come before the data: pandas and R label the rows in one that has no name.
    pub fn label_columns(&self) -> usize {
        usize::from(self.heading.as_ref().is_some_and(|names| names[0].is_empty()))
    }

    /// The comments before the heading or the first row, each with its `#` or `%`.
    pub fn comments(&self) -> impl Iterator<Item = &'a [u8]> {
        let end = filled_lines(self.text, 0).next().map_or(self.text.len(), |(offset, _)| offset);
        let lines = every_line(&self.text[..end], 0).map(|(_, line)| line.trim_ascii());
        lines.filter(|line| is_comment(line))
    }

    /// The line of each row, with its offset.
    pub fn lines(&self) -> impl Iterator<Item = (usize, &'a [u8])> + use<'a> {
        let margin = self.margin;
        filled_lines(self.text, self.body).map(move |(offset, line)| (offset, &line[margin..]))
    }

    pub fn fields(&self, line: &'a [u8]) -> Vec<&'a [u8]> {
        let mut fields = Vec::new();
        self.split_row(line, &mut fields);
        fields
    }

    /// Sets `fields` to those of a row. A weight among its attributes is the last.
    fn split_row(&self, line: &'a [u8], fields: &mut Vec<&'a [u8]>) {
        let (edge, dictionary) = attributes::split_off(line);
        split(edge, self.separator, fields);
        fields.extend(dictionary.and_then(|dictionary| self.attributes.weight(dictionary)));
    }

    /// Those of `columns`, which are in order, that have a number in some row.
    pub fn with_numbers(&self, mut columns: Vec<usize>) -> Vec<usize> {
        let mut has_number = vec![false; self.width()];
        let mut unknown = columns.len();
        let mut fields = Vec::new();
        for (_, line) in self.lines() {
            if unknown == 0 {
                break;
            }
            self.split_row(line, &mut fields);
            for &column in columns.iter().take_while(|&&column| column < fields.len()) {
                if !has_number[column] && is_number(fields[column]) {
                    has_number[column] = true;
                    unknown -= 1;
                }
            }
        }
        columns.retain(|&column| has_number[column]);
        columns
    }

    /// Calls `visit` with the offset and the fields of each row, which must all be as wide. An error names its line.
    pub fn for_each_row(&self, mut visit: impl FnMut(usize, &[&'a [u8]]) -> Result<()>) -> Result<()> {
        let width = self.width();
        let mut fields = Vec::new();
        for (offset, line) in self.lines() {
            self.split_row(line, &mut fields);
            // Under a heading, the last cells of a row may be empty.
            if self.heading.is_some() && fields.len() < width {
                fields.resize(width, b"");
            }
            let visited = if fields.len() == width { visit(offset, &fields) } else { Err(self.wrong_width(line)) };
            visited.map_err(|error| self.with_note_on_tabs(error, line).at(place(self.text, offset)))?;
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

    /// Tabs that only line columns up look like one gap, so an error says how they were read.
    fn with_note_on_tabs(&self, error: Error, line: &[u8]) -> Error {
        let has_empty_cell = line.starts_with(b"\t") || memchr::memmem::find(line.trim_ascii(), b"\t\t").is_some();
        if self.separator.is_some() || !has_empty_cell || error.kind() != ErrorKind::Input {
            return error;
        }
        Error::input(format!("{error}; each tab ends a cell, even an empty one"))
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

/// How many separators start every line from `start` on.
fn margin_of(text: &[u8], start: usize) -> usize {
    let mut least = None;
    for (_, line) in filled_lines(text, start) {
        let margin = line.iter().take_while(|byte| SEPARATORS.contains(byte)).count();
        if margin == 0 {
            return 0;
        }
        least = Some(margin.min(least.unwrap_or(margin)));
    }
    least.unwrap_or(0)
}

fn is_heading(fields: &[&[u8]]) -> bool {
    match fields {
        [] => false,
        [b"", names @ ..] if is_counting(names) => true,
        names => !names.iter().any(|name| is_like_number(name)),
    }
}

fn separator_of(line: &[u8]) -> Option<u8> {
    let (line, _) = attributes::split_off(line);
    SEPARATORS.into_iter().find(|separator| line.contains(separator))
}

/// The separator of a line of numbers. Tabs may be mixed with spaces there, and a comma after a blank is a decimal one.
fn bare_separator(line: &[u8]) -> Option<u8> {
    let separator = separator_of(line).filter(|&separator| separator != b'\t')?;
    let first = line.split(|&byte| byte == separator).next()?.trim_ascii();
    (!first.iter().any(u8::is_ascii_whitespace)).then_some(separator)
}

fn fields_of(line: &[u8], separator: Option<u8>) -> Vec<&[u8]> {
    let mut fields = Vec::new();
    split(attributes::split_off(line).0, separator, &mut fields);
    fields
}

/// Sets `fields` to those of a line, without their margins and their quotes, and without empty ones at the end.
fn split<'a>(line: &'a [u8], separator: Option<u8>, fields: &mut Vec<&'a [u8]>) {
    fields.clear();
    let ends_cell = |byte| byte == separator.unwrap_or(b'\t');
    for cell in split_outside_quotes(line, ends_cell).map(<[u8]>::trim_ascii) {
        if separator.is_some() || cell.is_empty() {
            fields.push(without_quotes(cell));
        } else {
            let words = split_outside_quotes(cell, |byte| byte.is_ascii_whitespace());
            fields.extend(words.filter(|word| !word.is_empty()).map(without_quotes));
        }
    }
    while fields.pop_if(|field| field.is_empty()).is_some() {}
}

fn split_outside_quotes(text: &[u8], is_separator: impl Fn(u8) -> bool) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    text.split(move |&byte| {
        is_quoted ^= byte == b'"';
        !is_quoted && is_separator(byte)
    })
}

fn without_quotes(field: &[u8]) -> &[u8] {
    match field {
        [b'"', inside @ .., b'"'] => inside.trim_ascii(),
        plain => plain,
    }
}
