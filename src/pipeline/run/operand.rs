//! Reads the operands of `run`, from a NumPy array or from any file with one matrix.

use std::path::{Path, PathBuf};

use crate::error::{Error, Result, bail};
use crate::io::folder::MANIFEST;
use crate::io::{Bytes, ReadOptions, npy};
use crate::limits::Limits;
use crate::matrix::{Dtype, Layout, Matrix, Sparse};
use crate::model::Weights;

/// Memory is checked for this many bytes for each element of x: a copy as f64 in each of two orders.
const BYTES_PER_ELEMENT: u128 = 16;

/// `n` vectors, as a row for each of their elements.
pub(super) struct DenseOperand {
    pub values: Vec<f64>,
    pub n: usize,
    /// Whether the array had one axis, so that the result gets one too.
    pub is_one_vector: bool,
}

impl DenseOperand {
    /// Reads vectors of `length`: the file's columns under `kn`, and its rows under `nk`.
    pub fn read(file: OperandFile, length: usize, layout: Layout, limits: &Limits) -> Result<Self> {
        let bytes = match file {
            OperandFile::Npy(bytes) => bytes,
            OperandFile::Matrix(matrix) => {
                let n = count_vectors(&[matrix.rows(), matrix.cols()], length, layout, limits)?;
                let values = matrix.into_sparse().to_dense().values;
                let values = if layout == Layout::Nk { transposed(&values, n) } else { values };
                return Ok(Self { values, n, is_one_vector: false });
            }
        };
        let array = npy::parse(&bytes)?;
        let dtype =
            array.dtype.map_err(|name| Error::input(format!("found NumPy's type {name}, expected real numbers")))?;
        let n = count_vectors(&array.dims, length, layout, limits)?;
        let element = |bytes: &[u8]| {
            let mut element = [0; size_of::<f64>()];
            element[..bytes.len()].copy_from_slice(bytes);
            if array.big_endian {
                element[..bytes.len()].reverse();
            }
            dtype.read(&element)
        };
        let values: Vec<f64> = bytes[array.data].chunks_exact(dtype.size()).take(length * n).map(element).collect();
        // The elements of one vector lie together if exactly one of the layout and NumPy's order is the transposed one.
        let is_k_fastest = (layout == Layout::Nk) != array.column_major;
        Ok(Self {
            values: if is_k_fastest { transposed(&values, n) } else { values },
            n,
            is_one_vector: array.dims.len() == 1,
        })
    }
}

/// Returns how many vectors of `length` an array of the shape `dims` holds, and checks that they fit in memory.
fn count_vectors(dims: &[usize], length: usize, layout: Layout, limits: &Limits) -> Result<usize> {
    let n = match (layout, dims) {
        (_, &[k]) if k == length => 1,
        (Layout::Kn, &[k, n]) | (Layout::Nk, &[n, k]) if k == length => n,
        (Layout::Kn, _) => bail!("found the shape {dims:?}, expected [{length}, n] or [{length}]"),
        (Layout::Nk, _) => bail!("found the shape {dims:?}, expected [n, {length}] or [{length}] for the layout nk"),
    };
    limits.check_memory("x", BYTES_PER_ELEMENT * length.max(1) as u128 * n as u128)?;
    Ok(n)
}

/// What the file or the build folder of an operand holds.
pub(super) enum OperandFile {
    Npy(Bytes),
    Matrix(Matrix),
}

impl OperandFile {
    /// Returns what `path` holds and how it was read, for a file that no option describes.
    pub fn open(path: &Path, limits: &Limits) -> Result<(Self, OperandSource)> {
        Self::open_with(path, &ReadOptions::of_side_input(limits))
    }

    /// Returns what `path` holds, and how it was read.
    pub fn open_with(path: &Path, options: &ReadOptions) -> Result<(Self, OperandSource)> {
        let mut source = OperandSource { files: vec![path.to_owned()], warnings: Vec::new() };
        let weights = if path.join(MANIFEST).is_file() {
            Weights::open(path, options)?
        } else if path.is_dir() {
            bail!("found a folder, expected a .npy file, a matrix file or a build folder");
        } else {
            let bytes = Bytes::open(path, &options.limits)?;
            if bytes.starts_with(npy::MAGIC) && options.from.is_none() {
                return Ok((Self::Npy(bytes), source));
            }
            let label = if options.from.is_some() { "as a table" } else { "as it is no .npy file" };
            Weights::of_file(bytes, path, label, options)?
        };
        source.files.extend_from_slice(&weights.inputs);
        source.warnings.extend(weights.warnings.iter().map(|warning| format!("{}: {warning}", path.display())));
        let matrix = weights.only_matrix()?;
        matrix.require_within(Dtype::F64, 1.0)?;
        Ok((Self::Matrix(matrix), source))
    }
}

/// How an operand was read.
pub(super) struct OperandSource {
    pub files: Vec<PathBuf>,
    pub warnings: Vec<String>,
}

/// The non-zeros of a matrix that must have `length` rows, rounded to `dtype`.
pub(super) fn nonzeros(x: Matrix, length: usize, dtype: Dtype) -> Result<Sparse> {
    if x.rows() != length {
        bail!("found the shape {:?}, expected [{length}, n]", [x.rows(), x.cols()]);
    }
    Ok(x.into_sparse_with(|value| dtype.round(value)))
}

/// Transposes a row-major matrix that has `rows` rows.
pub(super) fn transposed(values: &[f64], rows: usize) -> Vec<f64> {
    let source_of = |index: usize| {
        let cols = values.len() / rows;
        let row = index % rows;
        let column = index / rows;
        row * cols + column
    };
    (0..values.len()).map(|index| values[source_of(index)]).collect()
}
