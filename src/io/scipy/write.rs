//! Writes sparse matrices as arrays: as SciPy's CSR, or back into the file that they came from.

use std::borrow::Cow;
use std::collections::HashSet;
use std::io::Write;

use super::{Archive, CSR, Stored, Structure, clashes};
use crate::error::Result;
use crate::io::{npy, npz, write_elements};
use crate::limits::Limits;
use crate::matrix::{Dtype, Entry, Sparse};

pub(in crate::io) struct Writer<'a, W: Write> {
    arrays: npz::NpzWriter<W>,
    /// If there is one, each of its matrices is written in turn, and its other arrays are kept.
    original: Option<&'a Archive>,
    written: usize,
    replaced: HashSet<String>,
}

impl<'a, W: Write> Writer<'a, W> {
    pub fn new(out: W, original: Option<&'a Archive>) -> Result<Self> {
        if let Some(archive) = original {
            clashes::require_none(archive)?;
        }
        Ok(Self { arrays: npz::NpzWriter::compressing(out), original, written: 0, replaced: HashSet::new() })
    }

    /// The values keep `source`, the type that they were read in, if SciPy has it and it holds them.
    pub fn append(&mut self, matrix: &Sparse, source: Option<Dtype>, limits: &Limits) -> Result<()> {
        let fresh = Stored {
            prefix: String::new(),
            spelling: &CSR,
            is_by_column: false,
            is_square_by_entry: false,
            is_padded: true,
        };
        let stored = self.original.map_or(&fresh, |archive| &archive.matrices[self.written]);
        self.written += 1;
        let name = |key: &str| format!("{}{key}", stored.prefix);
        let mut spelling = stored.spelling;
        if stored.is_padded {
            self.replaced.extend(spelling.positions.iter().map(|key| name(key)));
            spelling = if spelling.structure == Structure::Diagonals { &CSR } else { spelling };
            let out = self.start(name("format"), 0)?;
            npy::write_described_header("|S3", &[], out)?;
            out.write_all(b"csr")?;
        }
        if self.original.is_none() {
            self.array(name("shape"), Dtype::I64, &[2], &[matrix.rows as f64, matrix.cols as f64])?;
        }

        let count = matrix.nnz();
        let largest_index = count.max(matrix.rows).max(matrix.cols);
        let index_type = if largest_index <= i32::MAX as usize { Dtype::I32 } else { Dtype::I64 };
        let transposed;
        let mut matrix = matrix;
        if stored.is_by_column && spelling.structure == Structure::Compressed {
            let flip = |entry: Entry| Entry { row: entry.column, column: entry.row, ..entry };
            transposed =
                Sparse::from_entries(matrix.cols, matrix.rows, &matrix.entries().map(flip).collect::<Vec<_>>());
            matrix = &transposed;
        }
        let keys = spelling.positions;
        match spelling.structure {
            Structure::Compressed | Structure::Diagonals => {
                limits.check_memory("a pointer for each row", matrix.rows as u128 * size_of::<f64>() as u128)?;
                let mut pointers = vec![0.0];
                for row in matrix.every_row() {
                    pointers.push(pointers[pointers.len() - 1] + row.columns.len() as f64);
                }
                self.array(name(keys[0]), index_type, &[count], &matrix.columns)?;
                self.array(name(keys[1]), index_type, &[pointers.len()], &pointers)?;
            }
            Structure::Triplets => {
                self.array(name(keys[0]), index_type, &[count], &entry_rows(matrix))?;
                self.array(name(keys[1]), index_type, &[count], &matrix.columns)?;
            }
            Structure::Coordinates => return self.coordinates(stored, matrix, value_type(matrix, source)),
        }
        self.array(name(spelling.values), value_type(matrix, source), &[count], &matrix.values)
    }

    /// Writes a matrix whose rows and columns share one array, and its values.
    fn coordinates(&mut self, stored: &Stored, matrix: &Sparse, value_type: Dtype) -> Result<()> {
        let mut rows = entry_rows(matrix);
        let mut columns = matrix.columns.clone();
        let mut values = Cow::Borrowed(&matrix.values[..]);
        // Two entries would make a square array, which would be read the other way round. A third that adds 0 prevents it.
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

fn value_type(matrix: &Sparse, source: Option<Dtype>) -> Dtype {
    let wanted = match source {
        Some(dtype) if dtype.is_float() && dtype.fits_f32() => Dtype::F32,
        other => other.unwrap_or(Dtype::F64),
    };
    if matrix.values.iter().all(|&value| wanted.nearest(value) == value) { wanted } else { Dtype::F64 }
}
