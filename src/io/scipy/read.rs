//! From the arrays of one sparse matrix to its entries. No index is trusted.

use super::{Arrays, SHAPE_NAMES, Spelling, Stored, Structure};
use crate::error::{Error, Result, bail};
use crate::io::store::StoredView;
use crate::limits::Limits;
use crate::matrix::{Dtype, Entry, Layer, LayerInfo, Matrix, Sparse};

/// An entry's value and indices as they are read, and the entry as it is sorted and in the matrix.
const BYTES_PER_ENTRY: u128 = 84;

pub(super) struct Read {
    pub layer: Layer,
    pub stored: Stored,
    pub is_pattern: bool,
    pub warnings: Vec<String>,
}

pub(super) fn matrix(arrays: &Arrays<'_>, prefix: &str, spelling: &'static Spelling, limits: &Limits) -> Result<Read> {
    let is_square_by_entry = arrays.get(prefix, "dense_shape").is_some();
    let stored =
        Stored { prefix: prefix.to_owned(), spelling, is_by_column: false, is_square_by_entry, is_padded: false };
    let mut reader = Reader { arrays, limits, stored, shape: [0; 2], entries: Vec::new(), warnings: Vec::new() };
    reader.shape = reader.read_shape()?;
    if let Some(fill) = reader.optional("fill_value")?.into_iter().flatten().find(|&fill| fill != 0.0) {
        bail!("found the fill value {fill}, expected 0");
    }
    let data = reader.view(spelling.values)?;
    limits.check_memory("reading it", data.count() as u128 * BYTES_PER_ENTRY)?;
    let values = data.values(arrays.store);
    match spelling.structure {
        Structure::Compressed => reader.compressed(&values, &data.shape)?,
        Structure::Triplets | Structure::Coordinates => reader.listed(&values)?,
        Structure::Diagonals => reader.diagonals(&values, &data.shape)?,
    }

    let Reader { stored, shape: [rows, cols], entries, mut warnings, .. } = reader;
    let mut matrix = Sparse::from_entries(rows, cols, &entries);
    let is_pattern = arrays.get(prefix, spelling.values).is_some_and(|array| array.bools.is_some());
    if is_pattern {
        matrix.values.fill(1.0);
    } else if matrix.nnz() < entries.len() {
        warnings.push("some entries repeat an earlier position; they were summed".to_owned());
    }
    let dtype = arrays.store.tensors[data.leaves()[0].tensor].dtype;
    // A sum of duplicates may be past the type of its terms.
    let is_held = matrix.values.iter().all(|&value| dtype.nearest(value) == value);
    let info = LayerInfo { dtype: Some(if is_held { dtype } else { Dtype::F64 }), ..LayerInfo::matrix("", rows, cols) };
    Ok(Read { layer: Layer::new(info, Matrix::Sparse(matrix)), stored, is_pattern, warnings })
}

struct Reader<'a> {
    arrays: &'a Arrays<'a>,
    limits: &'a Limits,
    stored: Stored,
    shape: [usize; 2],
    /// None of them is zero.
    entries: Vec<Entry>,
    warnings: Vec<String>,
}

impl<'a> Reader<'a> {
    fn view(&self, key: &str) -> Result<&'a StoredView> {
        let array =
            self.arrays.get(&self.stored.prefix, key).ok_or_else(|| Error::input(format!("`{key}` is missing")))?;
        match (array.numbers(), &array.view) {
            (Some(view), _) | (None, Ok(view)) => Ok(view),
            (None, Err(reason)) => bail!("`{key}`: {reason}"),
        }
    }

    fn numbers(&self, key: &str) -> Result<Vec<f64>> {
        let view = self.view(key)?;
        self.limits.check_memory("reading it", view.count() as u128 * 2 * size_of::<f64>() as u128)?;
        Ok(view.values(self.arrays.store))
    }

    fn optional(&self, key: &str) -> Result<Option<Vec<f64>>> {
        self.arrays.get(&self.stored.prefix, key).map(|_| self.numbers(key)).transpose()
    }

    /// Whole numbers from 0.
    fn indices(&self, key: &str) -> Result<Vec<usize>> {
        let index = |number: f64| match number {
            0.0.. if number.fract() == 0.0 => Ok(number as usize),
            _ => bail!("found {number} in `{key}`, expected whole numbers from 0"),
        };
        self.numbers(key)?.into_iter().map(index).collect()
    }

    fn read_shape(&self) -> Result<[usize; 2]> {
        let key = SHAPE_NAMES.into_iter().find(|key| self.arrays.get(&self.stored.prefix, key).is_some());
        let lengths = self.indices(key.unwrap_or(SHAPE_NAMES[0]))?;
        let [rows, cols] = lengths[..] else {
            bail!("found a sparse array of {} dimensions, expected 2", lengths.len());
        };
        Ok([self.limits.check_dimension("rows", rows as u64)?, self.limits.check_dimension("columns", cols as u64)?])
    }

    fn push(&mut self, row: usize, column: usize, value: f64) -> Result<()> {
        let [rows, cols] = self.shape;
        if row >= rows || column >= cols {
            bail!("found an entry at ({row}, {column}), counting from 0, outside the shape ({rows}, {cols})");
        }
        if value != 0.0 {
            self.entries.push(Entry { row: row as u32, column: column as u32, value });
        }
        Ok(())
    }

    fn compressed(&mut self, values: &[f64], data_shape: &[usize]) -> Result<()> {
        let index_key = self.stored.spelling.positions[0];
        let pointer_key = self.stored.spelling.positions[1];
        let indices = self.indices(index_key)?;
        let pointers = self.indices(pointer_key)?;
        let (count, height, width) = match *data_shape {
            [count] => (count, 1, 1),
            [count, height, width] if height * width > 0 => (count, height, width),
            _ => bail!("found values of shape {data_shape:?}, expected a list of numbers or of blocks"),
        };
        self.stored.is_padded = data_shape.len() > 1;
        self.stored.is_by_column = !self.stored.is_padded && self.points_to_columns(pointers.len())?;
        let lines = self.shape[usize::from(self.stored.is_by_column)] / height;
        if pointers.len() != lines + 1 || indices.len() != count {
            bail!(
                "found {} entries in `{pointer_key}` and {} in `{index_key}`, expected {} and {count}",
                pointers.len(),
                indices.len(),
                lines + 1
            );
        }
        // SciPy allows spare room after the last entry.
        if pointers[0] != 0 || pointers[lines] > count || !pointers.is_sorted() {
            bail!("found pointers in `{pointer_key}` that do not rise from 0 to at most {count}");
        }
        for (line, bounds) in pointers.windows(2).enumerate() {
            for block in bounds[0]..bounds[1] {
                for (at, &value) in values[block * height * width..][..height * width].iter().enumerate() {
                    let major = line * height + at / width;
                    let minor = indices[block].saturating_mul(width).saturating_add(at % width);
                    let (row, column) = if self.stored.is_by_column { (minor, major) } else { (major, minor) };
                    self.push(row, column, value)?;
                }
            }
        }
        Ok(())
    }

    fn points_to_columns(&mut self, pointers: usize) -> Result<bool> {
        if let Some(axes) = self.optional("compressed_axes")? {
            return Ok(axes == [1.0]);
        }
        let [rows, cols] = self.shape;
        match self.arrays.word(&self.stored.prefix, "format").as_deref() {
            Some("csr") => Ok(false),
            Some("csc") => Ok(true),
            Some(other) => bail!("found the format `{other}` beside pointers, expected csr, csc or bsr"),
            None if rows != cols => Ok(pointers == cols + 1),
            None => {
                if self.stored.spelling.positions.contains(&"indptr") {
                    self.warnings.push("no `format` says whether it is CSR or CSC; it is read as CSR".to_owned());
                }
                Ok(false)
            }
        }
    }

    fn listed(&mut self, values: &[f64]) -> Result<()> {
        let keys = self.stored.spelling.positions;
        let count = values.len();
        let [rows, columns] = match *keys {
            [rows, columns] => [self.indices(rows)?, self.indices(columns)?],
            _ => self.coordinates(keys[0], count)?,
        };
        if rows.len() != count || columns.len() != count {
            bail!("found {} rows and {} columns for {count} values", rows.len(), columns.len());
        }
        for at in 0..count {
            self.push(rows[at], columns[at], values[at])?;
        }
        Ok(())
    }

    /// TensorFlow, which calls the shape `dense_shape`, has a row for each entry. The others have one for each axis.
    fn coordinates(&mut self, key: &str, count: usize) -> Result<[Vec<usize>; 2]> {
        let shape = &self.view(key)?.shape;
        let all = self.indices(key)?;
        self.stored.is_by_column = *shape == [count, 2] && (count != 2 || self.stored.is_square_by_entry);
        if self.stored.is_by_column {
            return Ok([0, 1].map(|axis| all.iter().skip(axis).step_by(2).copied().collect()));
        }
        if *shape != [2, count] {
            bail!("found `{key}` of shape {shape:?}, expected [2, {count}]");
        }
        Ok([all[..count].to_vec(), all[count..].to_vec()])
    }

    /// Entry j of a diagonal is in column j. What lies outside the matrix is padding.
    fn diagonals(&mut self, values: &[f64], data_shape: &[usize]) -> Result<()> {
        let offsets = self.numbers(self.stored.spelling.positions[0])?;
        let fits = data_shape.len() == 2 && data_shape[0] == offsets.len();
        if !fits || offsets.iter().any(|offset| offset.fract() != 0.0) {
            bail!(
                "found diagonals of shape {data_shape:?}, expected a row for each of {} whole offsets",
                offsets.len()
            );
        }
        self.stored.is_padded = true;
        for (diagonal, offset) in values.chunks(data_shape[1].max(1)).zip(offsets) {
            for (column, &value) in diagonal.iter().enumerate().take(self.shape[1]) {
                let row = column as f64 - offset;
                if (0.0..self.shape[0] as f64).contains(&row) {
                    self.push(row as usize, column, value)?;
                }
            }
        }
        Ok(())
    }
}
