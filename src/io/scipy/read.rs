//! Reads the arrays of one sparse matrix into a layer. No index is trusted.

use super::{COMPRESSED_AXES, FORMAT, NpzArrays, SHAPE_NAMES, Spelling, StoredForm, Structure};
use crate::error::{Error, Result, bail};
use crate::io::store::StoredView;
use crate::limits::Limits;
use crate::matrix::{Dtype, Entry, Layer, LayerInfo, Matrix, Sparse};

/// The memory for an entry's value and indices as they are read, and for the entry as it is sorted and in the matrix.
const BYTES_PER_ENTRY: u128 = 84;

/// One matrix of the file, and the form to write it back in.
pub(super) struct ReadMatrix {
    pub layer: Layer,
    pub stored: StoredForm,
    pub is_pattern: bool,
    pub warnings: Vec<String>,
}

/// Reads the matrix whose arrays have this prefix and spelling.
pub(super) fn matrix(
    arrays: &NpzArrays<'_>,
    prefix: &str,
    spelling: &'static Spelling,
    limits: &Limits,
) -> Result<ReadMatrix> {
    let is_square_by_entry = arrays.get(prefix, "dense_shape").is_some();
    let stored =
        StoredForm { prefix: prefix.to_owned(), spelling, is_by_column: false, is_square_by_entry, is_padded: false };
    let mut collector =
        EntryCollector { arrays, limits, stored, shape: [0; 2], entries: Vec::new(), warnings: Vec::new() };
    collector.shape = collector.read_shape()?;
    if let Some(fill) = collector.optional("fill_value")?.into_iter().flatten().find(|&fill| fill != 0.0) {
        bail!("found the fill value {fill}, expected 0");
    }
    let data = collector.view(spelling.values)?;
    limits.check_memory("reading it", data.count() as u128 * BYTES_PER_ENTRY)?;
    let values = data.values(arrays.store);
    match spelling.structure {
        Structure::Compressed => collector.compressed(&values, &data.shape)?,
        Structure::Triplets | Structure::Coordinates => collector.listed(&values)?,
        Structure::Diagonals => collector.diagonals(&values, &data.shape)?,
    }

    let EntryCollector { stored, shape: [rows, cols], entries, mut warnings, .. } = collector;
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
    Ok(ReadMatrix { layer: Layer::new(info, Matrix::Sparse(matrix)), stored, is_pattern, warnings })
}

/// Gathers the entries of one matrix from its arrays, and notes in `stored` which form they turn out to have.
struct EntryCollector<'a> {
    arrays: &'a NpzArrays<'a>,
    limits: &'a Limits,
    stored: StoredForm,
    shape: [usize; 2],
    /// The non-zero entries so far.
    entries: Vec<Entry>,
    warnings: Vec<String>,
}

impl<'a> EntryCollector<'a> {
    /// One of the matrix's arrays, which must exist and hold numbers or bools.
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

    /// The numbers of an array that the file need not have.
    fn optional(&self, key: &str) -> Result<Option<Vec<f64>>> {
        match self.arrays.get(&self.stored.prefix, key) {
            Some(_) => Ok(Some(self.numbers(key)?)),
            None => Ok(None),
        }
    }

    /// The numbers of an array, which must be whole and not negative.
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

    /// Gathers the entries of CSR, CSC or BSR.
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
        // A line is a row of blocks, or a column in CSC. Plain CSR has blocks of 1 x 1.
        let [rows, cols] = self.shape;
        let lines = if self.stored.is_by_column { cols } else { rows / height };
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
                for (offset, &value) in values[block * height * width..][..height * width].iter().enumerate() {
                    let major = line * height + offset / width;
                    let minor = indices[block].saturating_mul(width).saturating_add(offset % width);
                    let (row, column) = if self.stored.is_by_column { (minor, major) } else { (major, minor) };
                    self.push(row, column, value)?;
                }
            }
        }
        Ok(())
    }

    /// Whether a matrix with so many `pointers` is CSC and not CSR. The file may say, or else the count may show it.
    fn points_to_columns(&mut self, pointers: usize) -> Result<bool> {
        if let Some(axes) = self.optional(COMPRESSED_AXES)? {
            return Ok(axes == [1.0]);
        }
        let [rows, cols] = self.shape;
        match self.arrays.word(&self.stored.prefix, FORMAT).as_deref() {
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

    /// Gathers entries that each have their row and column listed.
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
        for entry in 0..count {
            self.push(rows[entry], columns[entry], values[entry])?;
        }
        Ok(())
    }

    /// Splits one array of coordinates into the rows and the columns.
    ///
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

    /// Gathers the entries of DIA. Entry j of a diagonal is in column j, and what lies outside the matrix is padding.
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
