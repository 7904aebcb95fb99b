//! Reads a whole Matrix Market file: cuts it into chunks of lines, parses them and joins the results.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Mutex;

use rayon::prelude::*;

use super::body::{BadLine, for_each_entry};
use super::header::{Header, Symmetry, ValueField};
use crate::error::{Error, Result, bail};
use crate::io::Bytes;
use crate::io::text::{line_end, line_number, place, to_ascii_compatible};
use crate::limits::Limits;
use crate::matrix::{Assembler, Entry, Matrix, gather_columns, gather_strided};
use crate::progress::{Progress, Stage};

/// A chunk's entries fit a core's cache. The size is fixed, so chunks do not depend on the threads.
const CHUNK_BYTES: usize = 1 << 19;

/// The memory for an entry of a sparse matrix, as it is parsed and in the matrix.
const BYTES_PER_COORDINATE: u128 = 28;
/// The memory for an element of an array, as it is parsed and in the matrix.
const BYTES_PER_ELEMENT: u128 = 2 * size_of::<f64>() as u128;

/// A matrix that was read from text, and what else its file said.
pub(crate) struct MatrixFile {
    pub matrix: Matrix,
    /// The file has positions and no values.
    pub is_pattern: bool,
    /// The name that spc left in a comment.
    pub name: Option<String>,
    /// spc's comment on the maps beside the file.
    pub maps: Option<String>,
    pub warnings: Vec<String>,
}

impl MatrixFile {
    /// A file that says nothing but its matrix.
    pub fn of(matrix: Matrix, is_pattern: bool) -> Self {
        Self { matrix, is_pattern, name: None, maps: None, warnings: Vec::new() }
    }
}

pub(crate) fn read(file: &Bytes, limits: &Limits, progress: &Progress) -> Result<MatrixFile> {
    let text = &*to_ascii_compatible(file);
    let header = Header::parse(text, limits)?;
    // A word takes at least a digit and a space, which bounds what a lying size line can claim.
    let shortest_line = 2 * header.words_per_entry();
    let plausible = header.entries.min((text.len() / shortest_line) as u64) as usize;
    let copies = if header.symmetry == Symmetry::General { 1 } else { 2 };
    let entry_bytes = if header.coordinate { BYTES_PER_COORDINATE } else { BYTES_PER_ELEMENT };
    limits.check_memory("reading it", (plausible * copies) as u128 * entry_bytes)?;

    let mut reader =
        BodyReader { file, text, header: &header, stage: progress.stage("reading", text.len()), warnings: Vec::new() };
    let matrix = if header.coordinate { reader.coordinate(plausible * copies)? } else { reader.array(plausible)? };
    let warnings = reader.warnings;
    Ok(MatrixFile {
        matrix,
        is_pattern: header.field == ValueField::Pattern,
        name: header.name,
        maps: header.maps,
        warnings,
    })
}

/// Reads the entries that follow a file's header.
struct BodyReader<'a> {
    /// The file, whose pages are released once they are parsed.
    file: &'a Bytes,
    text: &'a [u8],
    header: &'a Header,
    stage: Stage<'a>,
    warnings: Vec<String>,
}

impl BodyReader<'_> {
    /// Reads a sparse matrix of at most `most` entries, mirror images included.
    fn coordinate(&mut self, most: usize) -> Result<Matrix> {
        let mut buffer = bytemuck::zeroed_vec(most);
        let buffer = SharedBuffer::new(&mut buffer);
        let header = self.header;
        let assembler = Assembler::new(header.rows, header.cols);
        let mirror_sign = match header.symmetry {
            Symmetry::General => None,
            Symmetry::Symmetric => Some(1.0),
            Symmetry::Skew => Some(-1.0),
        };
        let make_batch = |entries: &mut Vec<Entry>| {
            if let Some(sign) = mirror_sign {
                add_mirrors(entries, sign);
            }
            Some(assembler.batch(entries, buffer.take(entries.len())?))
        };
        let batches = self.parse_chunks(|entry| entry, make_batch)?;
        let (matrix, mut duplicates) = assembler.finish(&batches);
        if duplicates > 0 && mirror_sign.is_some() {
            duplicates = self.check_mirrored_duplicates()?;
        }
        if duplicates > 0 {
            let entries = if duplicates == 1 { "entry repeats" } else { "entries repeat" };
            self.warnings.push(format!("{duplicates} duplicate {entries} an earlier position; they were summed"));
        }
        Ok(Matrix::Sparse(matrix))
    }

    /// Counts the repeats as the file lists them, and refuses an entry that is listed with its mirror image.
    fn check_mirrored_duplicates(&self) -> Result<usize> {
        // For each pair of mirrored positions, the offset and the row of the line that first listed one.
        let mut first_seen = HashMap::new();
        let mut duplicates = 0;
        let mut clash = None;
        let note = |offset: usize, entry: Entry| {
            if clash.is_some() {
                return;
            }
            let pair = (entry.row.min(entry.column), entry.row.max(entry.column));
            let &mut (first_offset, first_row) = first_seen.entry(pair).or_insert((offset, entry.row));
            duplicates += usize::from(first_offset != offset);
            if first_row != entry.row {
                clash = Some(MirrorClash { first_offset, offset, entry });
            }
        };
        let body = self.header.body..self.text.len();
        for_each_entry(self.text, body, self.header, note).map_err(|bad| self.error(bad))?;
        if let Some(MirrorClash { first_offset, offset, entry }) = clash {
            let row = entry.row + 1;
            let column = entry.column + 1;
            bail!(
                "line {} lists ({column}, {row}) and line {} lists ({row}, {column}), but the banner's symmetry \
                 makes one the mirror of the other; list one, or call the matrix `general`",
                line_number(self.text, first_offset),
                line_number(self.text, offset)
            );
        }
        Ok(duplicates)
    }

    /// Reads a dense matrix whose file lists at most `most` values.
    fn array(&mut self, most: usize) -> Result<Matrix> {
        let &Header { rows, cols, symmetry, .. } = self.header;
        let mut buffer = vec![0.0; most];
        let buffer = SharedBuffer::new(&mut buffer);
        let keep = |values: &mut Vec<f64>| {
            let part = buffer.take(values.len())?;
            part.copy_from_slice(values);
            Some(&*part)
        };
        let values = ChunkedValues::new(self.parse_chunks(|entry| entry.value, keep)?);
        // Columns follow one another. With a symmetry each starts at the diagonal, or just below it.
        let triangle = |row: usize, column: usize, size: usize| {
            // Column c of a triangle has `size` - c entries, of which the first is in row c.
            let index = column * (2 * size - column - 1) / 2 + row;
            values.rest_of_chunk(index)[0]
        };
        Ok(Matrix::F64(match symmetry {
            Symmetry::General => {
                gather_columns(rows, cols, |column, row, buffer| values.copy(column * rows + row, buffer))
            }
            Symmetry::Symmetric => {
                gather_strided(rows, cols, |row, column| triangle(row.max(column), row.min(column), rows))
            }
            Symmetry::Skew => gather_strided(rows, cols, |row, column| match row.cmp(&column) {
                std::cmp::Ordering::Greater => triangle(row - 1, column, rows - 1),
                std::cmp::Ordering::Equal => 0.0,
                std::cmp::Ordering::Less => 0.0 - triangle(column - 1, row, rows - 1),
            }),
        }))
    }

    /// Parses each chunk into `item`s and gives them to `finish`. The earliest bad line is the error.
    ///
    /// `finish` runs out of room only if there are more entries than were promised, which is an error too.
    fn parse_chunks<T, R: Send>(
        &mut self,
        item: impl Fn(Entry) -> T + Sync,
        finish: impl Fn(&mut Vec<T>) -> Option<R> + Sync,
    ) -> Result<Vec<R>> {
        let parsed: Vec<Result<_, BadLine>> = chunks(self.text, self.header.body)
            .into_par_iter()
            .map_init(Vec::new, |items, chunk| {
                items.clear();
                let rounded =
                    for_each_entry(self.text, chunk.clone(), self.header, |_, entry| items.push(item(entry)))?;
                self.stage.advance(chunk.len());
                self.file.release(&self.text[chunk]);
                Ok(ParsedChunk { entries: items.len(), rounded, result: finish(items) })
            })
            .collect();
        let mut found = 0;
        let mut rounded = 0;
        let mut parts = Vec::new();
        for chunk in parsed {
            let chunk = chunk.map_err(|bad| self.error(bad))?;
            found += chunk.entries as u64;
            rounded += chunk.rounded;
            parts.extend(chunk.result);
        }
        let Header { coordinate, symmetry, rows, entries, .. } = *self.header;
        if !coordinate && symmetry == Symmetry::Skew && found == entries + rows as u64 && found != entries {
            bail!("found {found} entries, expected {entries}: a skew-symmetric array lists no diagonal");
        }
        if found != entries {
            bail!("found {found} entries, but the size line promises {entries}");
        }
        if rounded > 0 {
            self.warnings.push(format!("{rounded} integers past 2^53 were rounded to the nearest f64"));
        }
        Ok(parts)
    }

    fn error(&self, bad: BadLine) -> Error {
        Error::input(format!("{}: {}", place(self.text, bad.offset), bad.problem))
    }
}

/// What one thread made of one chunk.
struct ParsedChunk<R> {
    entries: usize,
    /// How many of its integers an f64 could not hold.
    rounded: usize,
    /// It is missing if there was no room for it.
    result: Option<R>,
}

/// An `entry` at `offset`, whose mirror image was listed at `first_offset`.
struct MirrorClash {
    first_offset: usize,
    offset: usize,
    entry: Entry,
}

/// Appends the mirror image of each entry that is off the diagonal, with its value times `sign`.
fn add_mirrors(entries: &mut Vec<Entry>, sign: f64) {
    for index in 0..entries.len() {
        let Entry { row, column, value } = entries[index];
        if row != column {
            entries.push(Entry { row: column, column: row, value: sign * value });
        }
    }
}

/// One allocation that the threads cut their results from. Many small ones would each fault in small pages.
struct SharedBuffer<'a, T>(Mutex<&'a mut [T]>);

impl<'a, T> SharedBuffer<'a, T> {
    fn new(all: &'a mut [T]) -> Self {
        Self(Mutex::new(all))
    }

    /// Cuts off `length` elements for the caller alone, if so many are left.
    fn take(&self, length: usize) -> Option<&'a mut [T]> {
        self.0.lock().ok()?.split_off_mut(..length)
    }
}

/// The chunks' values, read as one sequence.
struct ChunkedValues<'a> {
    parts: Vec<&'a [f64]>,
    /// Where each part ends in the whole sequence.
    ends: Vec<usize>,
}

impl<'a> ChunkedValues<'a> {
    fn new(parts: Vec<&'a [f64]>) -> Self {
        let mut ends = Vec::with_capacity(parts.len());
        let mut end = 0;
        for part in &parts {
            end += part.len();
            ends.push(end);
        }
        Self { parts, ends }
    }

    /// The values from `start` to the end of their part.
    fn rest_of_chunk(&self, start: usize) -> &'a [f64] {
        let number = self.ends.partition_point(|&end| end <= start);
        &self.parts[number][start + self.parts[number].len() - self.ends[number]..]
    }

    /// Fills `buffer` with the values from `start` on.
    fn copy(&self, mut start: usize, mut buffer: &mut [f64]) {
        while !buffer.is_empty() {
            let values = self.rest_of_chunk(start);
            let (filled, rest) = buffer.split_at_mut(values.len().min(buffer.len()));
            filled.copy_from_slice(&values[..filled.len()]);
            start += filled.len();
            buffer = rest;
        }
    }
}

/// Cuts the text from `start` on into ranges of whole lines, of about [`CHUNK_BYTES`] each.
fn chunks(text: &[u8], mut start: usize) -> Vec<Range<usize>> {
    let mut chunks = Vec::new();
    while start < text.len() {
        let cut = text.len().min(start + CHUNK_BYTES);
        let end = text.len().min(line_end(text, cut) + 1);
        chunks.push(start..end);
        start = end;
    }
    chunks
}
