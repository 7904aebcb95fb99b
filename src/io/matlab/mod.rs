//! Reads the matrices in a MAT-file of level 5, which MATLAB's `-v6` and `-v7`, Octave and SciPy write.
//!
//! After a header comes an element for each variable, perhaps compressed. `elements` walks those, and this file reads
//! the arrays in them.

mod elements;

use std::cell::Cell;

use super::BYTES_PER_ENTRY;
use super::compressed::expand;
use super::variables::{BYTES_PER_ELEMENT, SavedMatrices, Value, Variable, Variables};
use crate::error::{Context, Result, bail};
use crate::limits::{HIGHEST_RANK, Limits};
use crate::matrix::{Dtype, Entry, Matrix, gather_strided};
use elements::{ALIGNMENT, Elements};

pub(crate) const EXTENSION: &str = "mat";

const HEADER_BYTES: usize = 128;
/// The header ends with the version in two bytes, and two letters that show the byte order.
const VERSION_OFFSET: usize = 124;
/// The major version of a file that is HDF5 after its header.
const HDF5_VERSION: u8 = 2;

// The classes of arrays. The others are objects and functions.
const CELL: usize = 1;
const STRUCT: usize = 2;
const TEXT: usize = 4;
const SPARSE: usize = 5;
const DOUBLE: usize = 6;
const SINGLE: usize = 7;
/// The last class of integers, which follow `SINGLE`.
const UINT64: usize = 15;

// The parts of an array's flags.
const CLASS_MASK: usize = 0xFF;
const LOGICAL_FLAG: usize = 0x200;
const COMPLEX_FLAG: usize = 0x800;

/// The major version, and whether the file is big-endian.
fn version(file: &[u8]) -> Option<(u8, bool)> {
    match *file.get(VERSION_OFFSET..HEADER_BYTES)? {
        [0, major @ 1..=HDF5_VERSION, b'I', b'M'] => Some((major, false)),
        [major @ 1..=HDF5_VERSION, 0, b'M', b'I'] => Some((major, true)),
        _ => None,
    }
}

/// Whether a file has the header of level 5, which `-v7.3` has too.
pub(crate) fn is_mat(file: &[u8]) -> bool {
    version(file).is_some()
}

/// Whether a file starts as one of level 4 does: with five words for the type, the sizes, the imaginary part and the
/// length of the name, and then the name.
pub(crate) fn is_level_4(file: &[u8]) -> bool {
    const WORDS: usize = 5;
    /// The decimal digits of the type give the machine, 0, the precision and the storage.
    const LARGEST_TYPE: u32 = 4052;
    const LONGEST_NAME: u32 = 64;
    let Some((words, name)) = file.split_at_checked(WORDS * size_of::<u32>()) else { return false };
    let fits = |word: fn([u8; 4]) -> u32| {
        let words: Vec<u32> = words.as_chunks().0.iter().map(|&bytes| word(bytes)).collect();
        matches!(words[..], [0..=LARGEST_TYPE, _, _, 0 | 1, 2..=LONGEST_NAME])
    };
    name.first().is_some_and(u8::is_ascii_alphabetic) && (fits(u32::from_le_bytes) || fits(u32::from_be_bytes))
}

/// Reads the matrices. One alone is called `name`.
pub(crate) fn read(file: &[u8], name: &str, limits: &Limits) -> Result<SavedMatrices> {
    let Some((1, is_big_endian)) = version(file) else {
        bail!("found a MAT-file of version 7.3, which is HDF5; save it again with -v7");
    };
    let mut elements = Elements { rest: &file[HEADER_BYTES..], is_big_endian };
    let mut variables = Variables::new(limits);
    let mut expanded_bytes = 0;
    while !elements.rest.is_empty() {
        let Some(compressed) = elements.take_compressed()? else {
            read_array(&mut elements, None, 0, &mut variables)?;
            continue;
        };
        let decoder = flate2::bufread::ZlibDecoder::new(compressed);
        let expanded = expand(decoder, &Cell::new(file.len() as u64), limits).at("a compressed variable")?;
        expanded_bytes += expanded.len() as u64;
        limits.check_ratio(file.len() as u64, expanded_bytes)?;
        read_array(&mut Elements { rest: &expanded, is_big_endian }, None, 0, &mut variables)?;
    }
    variables.into_layers(name)
}

/// An array whose flags, sizes and name have been read.
struct Array<'a> {
    name: String,
    flags: usize,
    shape: Vec<usize>,
    /// The elements that hold its contents.
    parts: Elements<'a>,
}

/// Takes an array from `elements`, and adds those of numbers in it to `variables`. One that lies in a struct or a cell
/// is given its `name`.
fn read_array(
    elements: &mut Elements<'_>,
    name: Option<String>,
    depth: usize,
    variables: &mut Variables<'_>,
) -> Result<()> {
    variables.admit(name.as_deref().unwrap_or_default(), depth)?;
    let length = elements.enter_array()?;
    // An empty field or cell has no parts at all.
    if length == 0 {
        return Ok(());
    }
    let mut ahead = *elements;
    let class = ahead.take()?.numbers()?.whole(0, "flags")? & CLASS_MASK;
    // Octave states 4 bytes too many for a short text, and so for all that holds one. Those end where their parts do.
    if matches!(class, CELL | STRUCT) || (class == TEXT && !length.is_multiple_of(ALIGNMENT)) {
        let mut array = Array::start(*elements, name)?;
        match class {
            CELL => array.read_cells(depth, variables)?,
            STRUCT => array.read_fields(depth, variables)?,
            _ => array.parts.take().map(drop)?,
        }
        *elements = array.parts;
        return Ok(());
    }
    let parts = elements.take_bytes(length)?;
    elements.take_bytes((length.next_multiple_of(ALIGNMENT) - length).min(elements.rest.len()))?;
    if (SPARSE..=UINT64).contains(&class) { Array::start(parts, name)?.read_numbers(variables) } else { Ok(()) }
}

impl<'a> Array<'a> {
    fn start(mut parts: Elements<'a>, name: Option<String>) -> Result<Self> {
        let flags = parts.take()?.numbers()?.whole(0, "flags")?;
        let sizes = parts.take()?.numbers()?;
        if !(2..=HIGHEST_RANK).contains(&sizes.count()) {
            bail!("found an array of {} dimensions, expected 2 to {HIGHEST_RANK}", sizes.count());
        }
        let shape = (0..sizes.count()).map(|axis| sizes.whole(axis, "sizes")).collect::<Result<_>>()?;
        let own_name = parts.take()?.data;
        Ok(Self { name: name.unwrap_or_else(|| String::from_utf8_lossy(own_name).into_owned()), flags, shape, parts })
    }

    fn count(&self) -> usize {
        self.shape.iter().copied().fold(1, usize::saturating_mul)
    }

    fn read_cells(&mut self, depth: usize, variables: &mut Variables<'_>) -> Result<()> {
        for number in 1..=self.count() {
            read_array(&mut self.parts, Some(format!("{}{{{number}}}", self.name)), depth + 1, variables)?;
        }
        Ok(())
    }

    /// Reads the fields of each struct in turn. Their names come first, each padded with zeros to one length.
    fn read_fields(&mut self, depth: usize, variables: &mut Variables<'_>) -> Result<()> {
        let name_length = self.parts.take()?.numbers()?.whole(0, "lengths of names")?;
        let names = self.parts.take()?.data;
        let structs = if names.is_empty() { 0 } else { self.count() };
        for number in 1..=structs {
            let subscript = if structs == 1 { String::new() } else { format!("({number})") };
            for padded in names.chunks(name_length.max(1)) {
                let field = String::from_utf8_lossy(padded.split(|&byte| byte == 0).next().unwrap_or_default());
                read_array(&mut self.parts, Some(format!("{}{subscript}.{field}", self.name)), depth + 1, variables)?;
            }
        }
        Ok(())
    }

    fn read_numbers(mut self, variables: &mut Variables<'_>) -> Result<()> {
        // MATLAB keeps the insides of its objects in a last variable with no name.
        if self.name.is_empty() {
            return Ok(());
        }
        let value = match self.shape[..] {
            _ if self.flags & COMPLEX_FLAG != 0 => Value::Complex,
            [rows, cols] => self.read_real(rows, cols, variables).at(format_args!("variable `{}`", self.name))?,
            _ => Value::Tensor,
        };
        variables.push(Variable { name: self.name, shape: self.shape, value });
        Ok(())
    }

    fn read_real(&mut self, rows: usize, cols: usize, variables: &mut Variables<'_>) -> Result<Value> {
        variables.limits.check_dimension("rows", rows as u64)?;
        variables.limits.check_dimension("columns", cols as u64)?;
        let class = self.flags & CLASS_MASK;
        let is_logical = self.flags & LOGICAL_FLAG != 0;
        // Octave gives a sparse logical matrix the class of a dense one, which would have one part.
        let mut ahead = self.parts;
        ahead.take()?;
        let matrix = if class == SPARSE || (is_logical && !ahead.rest.is_empty()) {
            self.read_sparse(rows, cols, is_logical, variables)?
        } else {
            self.read_dense(rows, cols, class == SINGLE, variables)?
        };
        let dtype = match class {
            SINGLE => Some(Dtype::F32),
            DOUBLE | SPARSE if !is_logical => Some(Dtype::F64),
            _ => None,
        };
        Ok(Value::Real { matrix, dtype, is_logical })
    }

    /// Reads every element, column by column.
    fn read_dense(&mut self, rows: usize, cols: usize, is_f32: bool, variables: &mut Variables<'_>) -> Result<Matrix> {
        let values = self.parts.take()?.numbers()?;
        if values.count() as u128 != rows as u128 * cols as u128 {
            bail!("found {} values, but it promises {rows} x {cols}", values.count());
        }
        variables.reserve(values.count() as u128 * BYTES_PER_ELEMENT)?;
        let value = |row: usize, column: usize| values.get(column * rows + row);
        Ok(if is_f32 {
            Matrix::F32(gather_strided(rows, cols, |row, column| value(row, column) as f32))
        } else {
            Matrix::F64(gather_strided(rows, cols, value))
        })
    }

    /// Reads the row of each entry, where each column starts, and the values. The first and last may have room to spare.
    fn read_sparse(
        &mut self,
        rows: usize,
        cols: usize,
        is_logical: bool,
        variables: &mut Variables<'_>,
    ) -> Result<Matrix> {
        let row_of = self.parts.take()?.numbers()?;
        let starts = self.parts.take()?.numbers()?;
        let values = self.parts.take()?.numbers()?;
        // MATLAB tags the bytes of a logical matrix as doubles, and stores only those that are true.
        let is_all_true = is_logical && values.dtype == Dtype::F64;
        let count = starts.whole(cols, "starts of columns")?;
        let stored = if is_all_true { row_of.count() } else { row_of.count().min(values.count()) };
        if count > stored {
            bail!("found {stored} entries, but its last column promises {count}");
        }
        variables.reserve(count as u128 * BYTES_PER_ENTRY)?;
        let mut entries = Vec::with_capacity(count);
        for column in 0..cols {
            let start = starts.whole(column, "starts of columns")?;
            let end = starts.whole(column + 1, "starts of columns")?;
            if start != entries.len() || !(start..=count).contains(&end) {
                bail!("found starts of columns that do not rise from 0 to {count}");
            }
            for index in start..end {
                let row = row_of.whole(index, "rows")?;
                if row >= rows {
                    bail!("found an entry in row {}, expected 1 to {rows}", row.saturating_add(1));
                }
                let value = if is_all_true { 1.0 } else { values.get(index) };
                entries.push(Entry { row: row as u32, column: column as u32, value });
            }
        }
        Ok(variables.assemble(&self.name, rows, cols, &entries))
    }
}
