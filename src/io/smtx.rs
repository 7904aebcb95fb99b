//! Reads and writes `.smtx`, the text format of the Deep Learning Matrix Collection.
//!
//! It has three lines: `rows, cols, nnz`, the row offsets, and the 0-based columns. It holds no values, so they read as
//! 1.

use std::io::{BufWriter, Write};

use super::WRITE_BUFFER_BYTES;
use crate::error::{Context, Error, Result, bail, excerpt};
use crate::limits::Limits;
use crate::matrix::{Entry, Sparse};

/// The memory that an entry takes as it is read, as it is sorted, and in the matrix.
const BYTES_PER_ENTRY: u128 = 52;

/// The lines that are not blank, without their margins.
fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii).filter(|line| !line.is_empty())
}

fn number(word: &[u8]) -> Result<u64> {
    let parsed = std::str::from_utf8(word).ok().and_then(|word| word.trim().parse().ok());
    parsed.ok_or_else(|| Error::input(format!("found {}, expected a whole number", excerpt(word))))
}

fn numbers(line: Option<&[u8]>) -> Result<Vec<u64>> {
    line.unwrap_or_default().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(number).collect()
}

/// The three numbers of the first line.
struct SizeLine {
    rows: u64,
    cols: u64,
    nnz: u64,
}

fn size_line(text: &[u8]) -> Option<SizeLine> {
    let mut words = lines(text).next()?.split(|&byte| byte == b',');
    let mut next_number = || number(words.next()?).ok();
    let sizes = SizeLine { rows: next_number()?, cols: next_number()?, nnz: next_number()? };
    words.next().is_none().then_some(sizes)
}

/// Whether a file starts like `.smtx`. The second line has no commas, which tells it from a CSV file of three columns.
pub(super) fn is_smtx(head: &[u8]) -> bool {
    size_line(head).is_some() && lines(head).nth(1).is_none_or(|offsets| !offsets.contains(&b','))
}

pub(crate) fn read(text: &[u8], limits: &Limits) -> Result<Sparse> {
    let Some(SizeLine { rows, cols, nnz }) = size_line(text) else { bail!("line 1: expected `rows, cols, nnz`") };
    let rows = limits.check_dimension("rows", rows)?;
    let cols = limits.check_dimension("columns", cols)?;
    // An entry takes at least a digit and a space, which bounds what a lying first line can claim.
    let plausible = nnz.min(text.len() as u64 / 2);
    limits.check_memory("reading it", BYTES_PER_ENTRY * u128::from(plausible))?;
    let mut lines = lines(text).skip(1);
    let offsets = numbers(lines.next()).at("the row offsets")?;
    let columns = numbers(lines.next()).at("the columns")?;
    if let Some(extra) = lines.next() {
        bail!("found {} after the columns, expected the end of the file", excerpt(extra));
    }
    if offsets.len() != rows + 1 || columns.len() as u64 != nnz {
        bail!(
            "found {} row offsets and {} columns, but the first line promises {} and {nnz}",
            offsets.len(),
            columns.len(),
            rows + 1
        );
    }
    if offsets[0] != 0 || offsets[rows] != nnz || !offsets.is_sorted() {
        bail!("found row offsets that do not rise from 0 to {nnz}");
    }
    if let Some(column) = columns.iter().find(|&&column| column >= cols as u64) {
        bail!("found column {column}, expected one below {cols}");
    }
    let mut entries = Vec::with_capacity(columns.len());
    for (row, bounds) in offsets.windows(2).enumerate() {
        for &column in &columns[bounds[0] as usize..bounds[1] as usize] {
            entries.push(Entry { row: row as u32, column: column as u32, value: 1.0 });
        }
    }
    // Repeated entries are summed, so a value other than 1 shows one.
    let matrix = Sparse::from_entries(rows, cols, &entries);
    if let Some(Entry { row, column, .. }) = matrix.entries().find(|entry| entry.value != 1.0) {
        bail!("found column {column} twice in row {row}, counting from 0");
    }
    Ok(matrix)
}

pub(super) fn write(matrix: &Sparse, out: &mut dyn Write) -> Result<()> {
    if matrix.values.iter().any(|&value| value != 1.0) {
        return Err(Error::option(
            "a .smtx file holds no values, and this matrix has some besides 1; write .mtx instead",
        ));
    }
    let mut out = BufWriter::with_capacity(WRITE_BUFFER_BYTES, out);
    write!(out, "{}, {}, {}\n0", matrix.rows, matrix.cols, matrix.nnz())?;
    let mut offset = 0;
    for row in 0..matrix.rows {
        offset += matrix.row(row).columns.len();
        write!(out, " {offset}")?;
    }
    writeln!(out)?;
    for (index, column) in matrix.columns.iter().enumerate() {
        write!(out, "{}{column}", if index == 0 { "" } else { " " })?;
    }
    writeln!(out)?;
    Ok(out.flush()?)
}
