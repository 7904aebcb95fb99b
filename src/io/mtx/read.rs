//! Reads a whole Matrix Market file: cuts it into chunks of lines, parses them and joins the results.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Mutex;

use rayon::prelude::*;

use super::body::{BadLine, for_each_entry};
use super::header::{Field, Header, Symmetry};
use super::text::{line_end, line_number};
use crate::error::{Error, Result, bail};
use crate::io::Bytes;
use crate::limits::Limits;
use crate::matrix::{Assembler, Entry, Matrix, gather_columns, gather_strided};
use crate::progress::{Progress, Stage};

/// A chunk's entries fit a core's cache. The size is fixed, so chunks do not depend on the threads.
const CHUNK_BYTES: usize = 1 << 19;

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

pub(crate) fn read(file: &Bytes, limits: &Limits, progress: &Progress) -> Result<MatrixFile> {
    let text = &*super::to_ascii_compatible(file);
    let header = Header::parse(text, limits)?;
    // The shortest line that there can be bounds what a lying size line can claim.
    let words =
        usize::from(header.field != Field::Pattern) + usize::from(header.coordinate) * (2 - usize::from(header.vector));
    let plausible = header.entries.min((text.len() / (2 * words)) as u64) as usize;
    let copies = if header.symmetry == Symmetry::General { 1 } else { 2 };
    limits.check_memory("reading it", (plausible * copies) as u128 * if header.coordinate { 28 } else { 16 })?;

    let mut reader =
        Reader { file, text, header: &header, stage: progress.stage("reading", text.len()), warnings: Vec::new() };
    let matrix = if header.coordinate { reader.coordinate(plausible * copies)? } else { reader.array(plausible)? };
    let warnings = reader.warnings;
    Ok(MatrixFile {
        matrix,
        is_pattern: header.field == Field::Pattern,
        name: header.name,
        maps: header.maps,
        warnings,
    })
}

struct Reader<'a> {
    file: &'a Bytes,
    text: &'a [u8],
    header: &'a Header,
    stage: Stage<'a>,
    warnings: Vec<String>,
}

impl Reader<'_> {
    fn coordinate(&mut self, most: usize) -> Result<Matrix> {
        let mut room = bytemuck::zeroed_vec(most);
        let room = Room::new(&mut room);
        let header = self.header;
        let assembler = Assembler::new(header.rows, header.cols);
        let mirror_sign = match header.symmetry {
            Symmetry::General => None,
            Symmetry::Symmetric => Some(1.0),
            Symmetry::Skew => Some(-1.0),
        };
        let batches = self.parse_chunks(
            |entry| entry,
            |entries: &mut Vec<Entry>| {
                if let Some(sign) = mirror_sign {
                    for index in 0..entries.len() {
                        let Entry { row, column, value } = entries[index];
                        entries.extend((row != column).then_some(Entry {
                            row: column,
                            column: row,
                            value: sign * value,
                        }));
                    }
                }
                Some(assembler.batch(entries, room.take(entries.len())?))
            },
        )?;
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
        let mut first_seen = HashMap::new();
        let mut duplicates = 0;
        let mut clash = None;
        for_each_entry(self.text, self.header.body..self.text.len(), self.header, |at, Entry { row, column, .. }| {
            if clash.is_none() {
                let &mut (first_at, first_row) =
                    first_seen.entry((row.min(column), row.max(column))).or_insert((at, row));
                duplicates += usize::from(first_at != at);
                clash = (first_row != row).then_some((first_at, at, row + 1, column + 1));
            }
        })
        .map_err(|bad| self.error(bad))?;
        if let Some((first, second, row, column)) = clash {
            bail!(
                "line {} lists ({column}, {row}) and line {} lists ({row}, {column}), but the banner's symmetry \
                 makes one the mirror of the other; list one, or call the matrix `general`",
                line_number(self.text, first),
                line_number(self.text, second)
            );
        }
        Ok(duplicates)
    }

    fn array(&mut self, most: usize) -> Result<Matrix> {
        let &Header { rows, cols, symmetry, .. } = self.header;
        let mut room = vec![0.0; most];
        let room = Room::new(&mut room);
        let keep = |values: &mut Vec<f64>| {
            let part = room.take(values.len())?;
            part.copy_from_slice(values);
            Some(&*part)
        };
        let values = Parts::new(self.parse_chunks(|entry| entry.value, keep)?);
        // Columns follow one another. With a symmetry each starts at the diagonal, or just below it.
        let triangle =
            |row: usize, column: usize, size: usize| values.from(column * (2 * size - column - 1) / 2 + row)[0];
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
                Ok((items.len(), rounded, finish(items)))
            })
            .collect();
        let mut found = 0;
        let mut rounded = 0;
        let mut parts = Vec::new();
        for result in parsed {
            let (count, rounded_here, part) = result.map_err(|bad| self.error(bad))?;
            found += count as u64;
            rounded += rounded_here;
            parts.extend(part);
        }
        let Header { coordinate, symmetry, rows, entries, .. } = *self.header;
        if !coordinate && symmetry == Symmetry::Skew && found == entries + rows as u64 && found != entries {
            bail!("found {found} entries, expected {entries}: a skew-symmetric array lists no diagonal");
        }
        if found != self.header.entries {
            bail!("found {found} entries, but the size line promises {}", self.header.entries);
        }
        if rounded > 0 {
            self.warnings.push(format!("{rounded} integers past 2^53 were rounded to the nearest f64"));
        }
        Ok(parts)
    }

    fn error(&self, bad: BadLine) -> Error {
        Error::input(format!("line {}: {}", line_number(self.text, bad.at), bad.problem))
    }
}

/// One allocation that the threads cut their results from. Many small ones would each fault in small pages.
struct Room<'a, T>(Mutex<&'a mut [T]>);

impl<'a, T> Room<'a, T> {
    fn new(all: &'a mut [T]) -> Self {
        Self(Mutex::new(all))
    }

    fn take(&self, length: usize) -> Option<&'a mut [T]> {
        self.0.lock().ok()?.split_off_mut(..length)
    }
}

/// The chunks' values, read as one sequence.
struct Parts<'a> {
    parts: Vec<&'a [f64]>,
    ends: Vec<usize>,
}

impl<'a> Parts<'a> {
    fn new(parts: Vec<&'a [f64]>) -> Self {
        let ends = parts.iter().scan(0, |end, part| {
            *end += part.len();
            Some(*end)
        });
        Self { ends: ends.collect(), parts }
    }

    /// The values from `start` to the end of their part.
    fn from(&self, start: usize) -> &'a [f64] {
        let number = self.ends.partition_point(|&end| end <= start);
        &self.parts[number][start + self.parts[number].len() - self.ends[number]..]
    }

    fn copy(&self, mut start: usize, mut buffer: &mut [f64]) {
        while !buffer.is_empty() {
            let values = self.from(start);
            let (filled, rest) = buffer.split_at_mut(values.len().min(buffer.len()));
            filled.copy_from_slice(&values[..filled.len()]);
            start += filled.len();
            buffer = rest;
        }
    }
}

fn chunks(text: &[u8], mut start: usize) -> Vec<Range<usize>> {
    let mut chunks = Vec::new();
    while start < text.len() {
        let end = text.len().min(line_end(text, text.len().min(start + CHUNK_BYTES)) + 1);
        chunks.push(start..end);
        start = end;
    }
    chunks
}
