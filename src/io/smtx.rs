//! `.smtx`, from the Deep Learning Matrix Collection: `rows, cols, nnz`, the row offsets, and 0-based columns.
//!
//! It holds no values, so they read as 1.

use std::io::{BufWriter, Write};

use crate::error::{Context, Error, Result, bail, excerpt};
use crate::limits::Limits;
use crate::matrix::{Entry, Sparse};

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

fn sizes(text: &[u8]) -> Option<[u64; 3]> {
    let sizes: Vec<u64> =
        lines(text).next()?.split(|&byte| byte == b',').take(4).map(number).collect::<Result<_>>().ok()?;
    sizes.try_into().ok()
}

/// Its second line has no commas, which tells it from a CSV file of three columns.
pub(super) fn is_smtx(head: &[u8]) -> bool {
    sizes(head).is_some() && lines(head).nth(1).is_none_or(|offsets| !offsets.contains(&b','))
}

pub(crate) fn read(text: &[u8], limits: &Limits) -> Result<Sparse> {
    let Some([rows, cols, nnz]) = sizes(text) else { bail!("line 1: expected `rows, cols, nnz`") };
    let rows = limits.check_dimension("rows", rows)?;
    let cols = limits.check_dimension("columns", cols)?;
    limits.check_memory("reading it", 52 * u128::from(nnz.min(text.len() as u64 / 2)))?;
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
    let row_entries = |(row, bounds): (usize, &[u64])| {
        columns[bounds[0] as usize..bounds[1] as usize].iter().map(move |&column| Entry {
            row: row as u32,
            column: column as u32,
            value: 1.0,
        })
    };
    let matrix =
        Sparse::from_entries(rows, cols, &offsets.windows(2).enumerate().flat_map(row_entries).collect::<Vec<_>>());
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
    let mut out = BufWriter::with_capacity(1 << 16, out);
    write!(out, "{}, {}, {}\n0", matrix.rows, matrix.cols, matrix.nnz())?;
    let mut offset = 0;
    for row in 0..matrix.rows {
        offset += matrix.row(row).columns.len();
        write!(out, " {offset}")?;
    }
    writeln!(out)?;
    for (at, column) in matrix.columns.iter().enumerate() {
        write!(out, "{}{column}", if at == 0 { "" } else { " " })?;
    }
    writeln!(out)?;
    Ok(out.flush()?)
}
