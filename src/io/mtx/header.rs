//! Reads the start of a Matrix Market file: the banner, spc's own comments and the size line.

use crate::error::{Context, Result, bail, excerpt};
use crate::io::text::{lines, place, whole, without_comment, words};
use crate::limits::Limits;

/// Starts the comment in which spc passes a matrix's name through a pipe.
pub(super) const NAME_COMMENT: &str = "% spc name: ";
/// Starts the comment that ties a matrix to the index maps beside it.
pub(super) const MAPS_COMMENT: &str = "% spc maps: ";

/// What the values are. A pattern has none.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ValueField {
    Real,
    Integer,
    Pattern,
}

/// Whether the file lists one triangle only, and how the other follows from it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Symmetry {
    General,
    Symmetric,
    Skew,
}

/// All that a file says before its entries.
pub(super) struct Header {
    /// Entries have one index, and form one column.
    pub vector: bool,
    /// Entries list their indices. Otherwise they are an array of values, column by column.
    pub coordinate: bool,
    pub field: ValueField,
    pub symmetry: Symmetry,
    pub rows: usize,
    pub cols: usize,
    /// How many entries the size line promises. Nothing is allocated on its word.
    pub entries: u64,
    /// The text of spc's comment with the name.
    pub name: Option<String>,
    /// The text of spc's comment on the index maps.
    pub maps: Option<String>,
    /// Where the entries start.
    pub body: usize,
}

/// The words of the banner after `%%MatrixMarket`.
fn banner(line: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    let percents = line.iter().take_while(|&&byte| byte == b'%').count();
    let mut words = words(&line[percents..]);
    (percents > 0 && words.next()?.eq_ignore_ascii_case(b"MatrixMarket")).then_some(words)
}

/// The banner's line: the first that is neither blank nor another comment.
fn find_banner(text: &[u8]) -> Option<(usize, &[u8])> {
    lines(text, 0).take_while(|(_, line)| line[0] == b'%').find(|(_, line)| banner(line).is_some())
}

/// Whether `text`, without a byte-order mark, starts like a Matrix Market file.
pub(crate) fn has_banner(text: &[u8]) -> bool {
    text.trim_ascii_start().starts_with(b"%") && find_banner(text).is_some()
}

impl Header {
    pub fn parse(text: &[u8], limits: &Limits) -> Result<Self> {
        let Some((start, line)) = find_banner(text) else { bail!("expected a `%%MatrixMarket` banner") };
        let mut header = Self::from_banner(line).at(place(text, start))?;
        for (offset, line) in lines(text, start).skip(1) {
            if line[0] != b'%' {
                header.body = offset + line.len();
                header.read_size(line, limits).at(place(text, offset))?;
                return Ok(header);
            }
            header.name = spc_comment(line, NAME_COMMENT).or(header.name);
            header.maps = spc_comment(line, MAPS_COMMENT).or(header.maps);
        }
        bail!("the file ends after its banner; expected a size line")
    }

    /// How many words each entry's line has: its indices, and its value.
    pub fn words_per_entry(&self) -> usize {
        let indices = if self.vector { 1 } else { 2 };
        usize::from(self.coordinate) * indices + usize::from(self.field != ValueField::Pattern)
    }

    /// The header as far as the banner gives it. The sizes are still 0.
    fn from_banner(line: &[u8]) -> Result<Self> {
        let mut words = banner(line).into_iter().flatten();
        let vector = choose(words.next(), "object", &[("matrix", false), ("vector", true)])?;
        let coordinate = choose(words.next(), "format", &[("coordinate", true), ("array", false)])?;
        let field = words.next();
        if field.is_some_and(|word| word.eq_ignore_ascii_case(b"complex")) {
            bail!("found a complex matrix; spc works on real ones");
        }
        let fields = [
            ("real", ValueField::Real),
            ("double", ValueField::Real),
            ("float", ValueField::Real),
            ("integer", ValueField::Integer),
            ("unsigned-integer", ValueField::Integer),
            ("pattern", ValueField::Pattern),
        ];
        let field = choose(field, "field", &fields)?;
        let symmetries = [
            ("general", Symmetry::General),
            ("symmetric", Symmetry::Symmetric),
            ("skew-symmetric", Symmetry::Skew),
            // With real values, Hermitian is symmetric.
            ("hermitian", Symmetry::Symmetric),
        ];
        let symmetry = choose(words.next(), "symmetry", &symmetries)?;
        if let Some(extra) = words.next()
            && extra[0] != b'%'
        {
            bail!("found {} after the banner's five words, expected the end of the line", excerpt(extra));
        }
        if field == ValueField::Pattern && !coordinate {
            bail!("found an array of the field `pattern`; expected `coordinate`, or a field with values");
        }
        if vector && symmetry != Symmetry::General {
            bail!("found a vector with a symmetry; expected `general`");
        }
        Ok(Self { vector, coordinate, field, symmetry, rows: 0, cols: 0, entries: 0, name: None, maps: None, body: 0 })
    }

    fn read_size(&mut self, line: &[u8], limits: &Limits) -> Result<()> {
        let expected = if self.vector { 1 } else { 2 } + usize::from(self.coordinate);
        // One more word is read, so that a line with too many is refused.
        let numbers: Option<Vec<u64>> = words(without_comment(line)).take(expected + 1).map(whole).collect();
        let Some(numbers) = numbers.filter(|numbers| numbers.len() == expected) else {
            bail!(
                "found {}, expected the size line `{}{}`",
                excerpt(line),
                if self.vector { "length" } else { "rows columns" },
                if self.coordinate { " entries" } else { "" }
            );
        };
        let rows = numbers[0];
        let cols = if self.vector { 1 } else { numbers[1] };
        self.rows = limits.check_dimension("rows", rows)?;
        self.cols = limits.check_dimension("columns", cols)?;
        if self.symmetry != Symmetry::General && rows != cols {
            bail!("found {rows} rows and {cols} columns, but the banner's symmetry needs a square matrix");
        }
        self.entries = match self.symmetry {
            _ if self.coordinate => numbers[expected - 1],
            Symmetry::General => rows * cols,
            Symmetry::Symmetric => rows * (rows + 1) / 2,
            Symmetry::Skew => rows * rows.saturating_sub(1) / 2,
        };
        Ok(())
    }
}

/// The text after `prefix`, in whatever case and spacing an editor left the comment.
fn spc_comment(line: &[u8], prefix: &str) -> Option<String> {
    let mut found = words(&line[1..]);
    for expected in words(&prefix.as_bytes()[1..]) {
        if !found.next()?.eq_ignore_ascii_case(expected) {
            return None;
        }
    }
    Some(found.map(String::from_utf8_lossy).collect::<Vec<_>>().join(" "))
}

/// The value among `choices` that a word of the banner names. `what` says which of its words that is.
fn choose<T: Copy>(word: Option<&[u8]>, what: &str, choices: &[(&str, T)]) -> Result<T> {
    for &(name, value) in choices {
        if word.is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes())) {
            return Ok(value);
        }
    }
    let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
    let found = word.map_or("nothing".to_owned(), excerpt);
    bail!("found {found} as the banner's {what}, expected one of {}", names.join(", "))
}
