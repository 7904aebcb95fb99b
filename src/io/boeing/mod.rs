//! Reads Harwell-Boeing and Rutherford-Boeing files, which hold a matrix by compressed columns as Fortran prints them.
//!
//! After the `header` come a pointer for each column, the row of each entry, and their values. Each list starts on a
//! new line, and has a format of its own that `fortran` follows.

mod fortran;
mod header;

pub(crate) use header::is_boeing;

use super::BYTES_PER_ENTRY;
use super::mtx::MatrixFile;
use super::text::{DOS_END_OF_FILE, every_line, index_from_one, place, whole};
use crate::error::{Error, Result, bail, excerpt};
use crate::limits::Limits;
use crate::matrix::{Entry, Matrix, Sparse};
use fortran::FortranFormat;
use header::Header;

/// The extensions of these files. Besides `rb` and `hb`, a file is often named after its type.
pub(crate) const EXTENSIONS: [&str; 20] = [
    "rb", "hb", "rua", "rsa", "rza", "rra", "rha", "pua", "psa", "pza", "pra", "iua", "isa", "iza", "ira", "cua",
    "csa", "cha", "rse", "pse",
];

pub(crate) fn read(text: &[u8], limits: &Limits) -> Result<MatrixFile> {
    let header = Header::parse(text, limits)?;
    // A number takes at least a byte, which bounds what a lying header can claim.
    let plausible = |count: u64| u128::from(count.min(text.len() as u64));
    let copies = if header.mirror_sign.is_some() { 2 } else { 1 };
    let pointer_bytes = plausible(header.cols as u64) * size_of::<u64>() as u128;
    limits.check_memory("reading it", plausible(header.entries) * copies * BYTES_PER_ENTRY + pointer_bytes)?;

    let is_filled = |line: &[u8]| !matches!(line.trim_ascii(), [] | [DOS_END_OF_FILE]);
    let mut body = Body { text, lines: every_line(text, header.body).filter(|(_, line)| is_filled(line)) };
    let pointers = body.read_pointers(&header)?;
    let mut entries = body.read_positions(&header, &pointers)?;
    let mut warnings = Vec::new();
    if let Some(format) = &header.value_format {
        let moved = body.read_values(format, &mut entries)?;
        if moved > 0 {
            warnings.push(format!("{moved} values have no point or no exponent, so their Fortran format scales them"));
        }
    }
    if let Some((offset, line)) = body.lines.next().filter(|_| !header.has_right_hand_sides) {
        bail!("{}: found {} after the last entry, expected the end of the file", place(text, offset), excerpt(line));
    }

    let (mut matrix, repeats) = Sparse::from_entries_counting(header.rows, header.cols, &entries);
    if repeats > 0 {
        warnings.push(format!("{repeats} of the entries repeat an earlier position; they were summed"));
    }
    if let Some(sign) = header.mirror_sign {
        matrix = mirrored(&matrix, sign)?;
    }
    Ok(MatrixFile { warnings, ..MatrixFile::of(Matrix::Sparse(matrix), header.value_format.is_none()) })
}

/// The lines after the header that are still to be read.
struct Body<'a, Lines> {
    text: &'a [u8],
    lines: Lines,
}

impl<'a, Lines: Iterator<Item = (usize, &'a [u8])>> Body<'a, Lines> {
    /// Calls `accept` with each of the next `count` fields. `what` names them, in the plural.
    fn read_list(
        &mut self,
        what: &str,
        count: u64,
        format: &FortranFormat,
        mut accept: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut fields = Vec::new();
        let mut found = 0;
        while found < count {
            let Some((offset, line)) = self.lines.next() else {
                bail!("found {found} {what}, but the header promises {count}");
            };
            let on_line = (count - found).min(format.per_line as u64);
            let split = format.split(line, on_line as usize, &mut fields);
            let accepted = split.and_then(|()| fields.iter().try_for_each(|field| accept(field)));
            accepted.map_err(|error| error.at(format_args!("{}: the {what}", place(self.text, offset))))?;
            found += on_line;
        }
        Ok(())
    }

    /// Reads where each column starts, from 1, and then where the last one ends.
    fn read_pointers(&mut self, header: &Header) -> Result<Vec<u64>> {
        let mut pointers = Vec::new();
        self.read_list("pointers", header.cols as u64 + 1, &header.pointer_format, |field| {
            let Some(pointer) = whole(field) else { bail!("found {}, expected a whole number", excerpt(field)) };
            pointers.push(pointer);
            Ok(())
        })?;
        if pointers[0] != 1 || !pointers.is_sorted() || pointers[header.cols] - 1 != header.entries {
            bail!("found pointers that do not rise from 1 to one past the {} entries that it promises", header.entries);
        }
        Ok(pointers)
    }

    /// Reads the row of each entry. Their values are 1 so far.
    fn read_positions(&mut self, header: &Header, pointers: &[u64]) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let mut column = 0;
        self.read_list("rows", header.entries, &header.index_format, |field| {
            while pointers[column + 1] - 1 <= entries.len() as u64 {
                column += 1;
            }
            let row = index_from_one(field, "row", header.rows).map_err(Error::input)?;
            entries.push(Entry { row, column: column as u32, value: 1.0 });
            Ok(())
        })?;
        Ok(entries)
    }

    /// Gives each entry its value. Returns how many of them had their point moved by the format.
    fn read_values(&mut self, format: &FortranFormat, entries: &mut [Entry]) -> Result<usize> {
        let mut next = 0;
        let mut moved = 0;
        self.read_list("values", entries.len() as u64, format, |field| {
            let (value, is_moved) = format.value(field)?;
            entries[next].value = value;
            next += 1;
            moved += usize::from(is_moved);
            Ok(())
        })?;
        Ok(moved)
    }
}

/// The whole matrix of which a file lists one `triangle`. An entry's mirror image is its value times `sign`.
fn mirrored(triangle: &Sparse, sign: f64) -> Result<Sparse> {
    let mut entries = Vec::with_capacity(2 * triangle.nnz());
    for entry @ Entry { row, column, value } in triangle.entries() {
        entries.push(entry);
        if row != column {
            entries.push(Entry { row: column, column: row, value: sign * value });
        } else if sign < 0.0 {
            bail!("found {value} on the diagonal of a skew-symmetric matrix, in row {}; expected 0", row + 1);
        }
    }
    let (matrix, clashes) = Sparse::from_entries_counting(triangle.rows, triangle.cols, &entries);
    if clashes > 0 {
        bail!(
            "found entries with their mirror images, but the type's symmetry gives those; list one triangle, or make it U"
        );
    }
    Ok(matrix)
}
