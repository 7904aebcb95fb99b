//! Writes sparse matrices as arrays: as SciPy's CSR, or back into the file that they came from.

use std::borrow::Cow;
use std::collections::HashSet;
use std::io::Write;

use super::{Archive, CSR, FORMAT, Spelling, StoredForm, Structure, clashes};
use crate::error::Result;
use crate::io::{npy, npz, write_elements};
use crate::limits::Limits;
use crate::matrix::{Dtype, Entry, Sparse};

/// A `.npz` file that sparse matrices are being appended to.
pub(in crate::io) struct SparseWriter<'a, W: Write> {
    arrays: npz::NpzWriter<W>,
    /// The file that is being written back, if any. Its matrices are appended in turn, and its other arrays are kept.
    original: Option<&'a Archive>,
    /// How many of the original's matrices have been appended.
    written: usize,
    /// The arrays that must not be copied from the original.
    replaced: HashSet<String>,
}

impl<'a, W: Write> SparseWriter<'a, W> {
    pub fn new(out: W, original: Option<&'a Archive>) -> Result<Self> {
        if let Some(archive) = original {
            clashes::require_none(archive)?;
        }
        Ok(Self { arrays: npz::NpzWriter::compressing(out), original, written: 0, replaced: HashSet::new() })
    }

    /// Writes the next matrix. Its values keep `source`, the type that they were read in, if SciPy has it and it holds
    /// them.
    pub fn append(&mut self, matrix: &Sparse, source: Option<Dtype>, limits: &Limits) -> Result<()> {
        let dtype = value_type(matrix, source);
        let Some(archive) = self.original else { return self.new_csr(matrix, dtype, limits) };
        let stored = &archive.matrices[self.written];
        self.written += 1;
        if stored.is_padded {
            self.replaced.extend(stored.spelling.positions.iter().map(|key| stored.name(key)));
            self.csr_format(stored.name(FORMAT))?;
        }
        let spelling = stored.written_spelling();
        match spelling.structure {
            Structure::Compressed if stored.is_by_column => {
                self.compressed(&stored.prefix, spelling, &transposed(matrix), dtype, limits)
            }
            Structure::Compressed | Structure::Diagonals => {
                self.compressed(&stored.prefix, spelling, matrix, dtype, limits)
            }
            Structure::Triplets => self.triplets(stored, matrix, dtype),
            Structure::Coordinates => self.coordinates(stored, matrix, dtype),
        }
    }

    /// Writes all the arrays that `scipy.sparse.save_npz` would for a CSR matrix.
    fn new_csr(&mut self, matrix: &Sparse, value_type: Dtype, limits: &Limits) -> Result<()> {
        self.csr_format(FORMAT.to_owned())?;
        self.array("shape".to_owned(), Dtype::I64, &[2], &[matrix.rows as f64, matrix.cols as f64])?;
        self.compressed("", &CSR, matrix, value_type, limits)
    }

    /// Writes the array that tells SciPy that the matrix is CSR. Its type is a string of three bytes.
    fn csr_format(&mut self, name: String) -> Result<()> {
        let out = self.start(name, 0)?;
        npy::write_described_header("|S3", &[], out)?;
        Ok(out.write_all(b"csr")?)
    }

    /// Writes the column of each entry, a pointer to the start of each row, and the values.
    fn compressed(
        &mut self,
        prefix: &str,
        spelling: &Spelling,
        matrix: &Sparse,
        value_type: Dtype,
        limits: &Limits,
    ) -> Result<()> {
        limits.check_memory("a pointer for each row", matrix.rows as u128 * size_of::<f64>() as u128)?;
        let mut end = 0.0;
        let mut pointers = vec![end];
        for row in matrix.every_row() {
            end += row.columns.len() as f64;
            pointers.push(end);
        }
        let name = |key: &str| format!("{prefix}{key}");
        self.array(name(spelling.positions[0]), index_type(matrix), &[matrix.nnz()], &matrix.columns)?;
        self.array(name(spelling.positions[1]), index_type(matrix), &[pointers.len()], &pointers)?;
        self.array(name(spelling.values), value_type, &[matrix.nnz()], &matrix.values)
    }

    /// Writes an array of rows, one of columns, and the values.
    fn triplets(&mut self, stored: &StoredForm, matrix: &Sparse, value_type: Dtype) -> Result<()> {
        let spelling = stored.spelling;
        let shape = [matrix.nnz()];
        self.array(stored.name(spelling.positions[0]), index_type(matrix), &shape, &entry_rows(matrix))?;
        self.array(stored.name(spelling.positions[1]), index_type(matrix), &shape, &matrix.columns)?;
        self.array(stored.name(spelling.values), value_type, &shape, &matrix.values)
    }

    /// Writes a matrix whose rows and columns share one array, and its values.
    fn coordinates(&mut self, stored: &StoredForm, matrix: &Sparse, value_type: Dtype) -> Result<()> {
        let mut rows = entry_rows(matrix);
        let mut columns = matrix.columns.clone();
        let mut values = Cow::Borrowed(&matrix.values[..]);
        // Two entries would make a square array, which would be read the other way round. A third that adds 0 prevents
        // it.
        if values.len() == 2 && stored.is_by_column != stored.is_square_by_entry {
            rows.push(rows[1]);
            columns.push(columns[1]);
            values.to_mut().push(0.0);
        }
        let count = values.len();
        let name = stored.name(stored.spelling.positions[0]);
        if stored.is_by_column {
            let pairs: Vec<u32> = rows.into_iter().zip(columns).flat_map(|(row, column)| [row, column]).collect();
            self.array(name, Dtype::I64, &[count, 2], &pairs)?;
        } else {
            self.array(name, Dtype::I64, &[2, count], &[rows, columns].concat())?;
        }
        self.array(stored.name(stored.spelling.values), value_type, &[count], &values)
    }

    /// Starts an array of about `size` bytes, which replaces any of that name in the original.
    fn start(&mut self, name: String, size: usize) -> Result<&mut dyn Write> {
        let out = self.arrays.start(&name, size as u64)?;
        self.replaced.insert(name);
        Ok(out)
    }

    fn array<T: Copy + Into<f64>>(&mut self, name: String, dtype: Dtype, shape: &[usize], values: &[T]) -> Result<()> {
        let out = self.start(name, values.len() * dtype.size())?;
        npy::write_header(dtype, shape, out)?;
        Ok(write_elements(dtype, values, out)?)
    }

    pub fn finish(mut self) -> Result<W> {
        if let Some(archive) = self.original {
            self.arrays.copy_others(&archive.bytes, &self.replaced)?;
        }
        Ok(self.arrays.finish()?)
    }
}

/// The row of each entry, in order.
fn entry_rows(matrix: &Sparse) -> Vec<u32> {
    matrix.entries().map(|entry| entry.row).collect()
}

fn transposed(matrix: &Sparse) -> Sparse {
    let flip = |entry: Entry| Entry { row: entry.column, column: entry.row, ..entry };
    let entries: Vec<Entry> = matrix.entries().map(flip).collect();
    Sparse::from_entries(matrix.cols, matrix.rows, &entries)
}

/// Like SciPy, uses indices of 32 bits where they are enough.
fn index_type(matrix: &Sparse) -> Dtype {
    let largest = matrix.nnz().max(matrix.rows).max(matrix.cols);
    if largest <= i32::MAX as usize { Dtype::I32 } else { Dtype::I64 }
}

/// The type to write the values in: `source`, widened to one that SciPy has, or f64 if that does not hold them.
fn value_type(matrix: &Sparse, source: Option<Dtype>) -> Dtype {
    let wanted = match source {
        Some(dtype) if dtype.is_float() && dtype.fits_f32() => Dtype::F32,
        other => other.unwrap_or(Dtype::F64),
    };
    if matrix.values.iter().all(|&value| wanted.nearest(value) == value) { wanted } else { Dtype::F64 }
}
