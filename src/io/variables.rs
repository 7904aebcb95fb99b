//! Chooses the layers among the variables that MATLAB or Octave saved.
//!
//! A workspace holds scalars, vectors and text beside its matrices, and SuiteSparse puts each matrix in a struct.

use super::store::{ProductUse, Skip};
use crate::error::{Result, bail};
use crate::limits::Limits;
use crate::matrix::{Dtype, Entry, Layer, LayerInfo, Matrix, Sparse};

/// Where the files of the SuiteSparse Matrix Collection have their matrix.
const SUITESPARSE_MATRIX: &str = "Problem.A";
/// How deep structs and cells may lie in each other.
const DEEPEST_NESTING: usize = 32;
/// The memory that a variable takes besides its name and its values, as it is read and as a layer.
const BYTES_PER_VARIABLE: u128 = 1024;
/// The memory that an element of a dense matrix takes as it is read, and in the matrix.
pub(super) const BYTES_PER_ELEMENT: u128 = 2 * size_of::<f64>() as u128;

/// An array of numbers.
pub(super) struct Variable {
    /// Its name, after those of the structs around it, as in `Problem.A`.
    pub name: String,
    pub shape: Vec<usize>,
    pub value: Value,
}

pub(super) enum Value {
    Real {
        matrix: Matrix,
        /// The type of its elements, if the file stores floats.
        dtype: Option<Dtype>,
        is_logical: bool,
    },
    Complex,
    /// It has more than two dimensions.
    Tensor,
}

/// The variables of a file, as far as it has been read.
pub(super) struct Variables<'a> {
    pub limits: &'a Limits,
    warnings: Vec<String>,
    found: Vec<Variable>,
    /// The memory that all of them take.
    bytes: u128,
}

/// What a file of variables holds.
pub(crate) struct SavedMatrices {
    pub layers: Vec<Layer>,
    pub skipped: Vec<Skip>,
    pub warnings: Vec<String>,
    /// Whether all its matrices are logical.
    pub is_pattern: bool,
}

impl<'a> Variables<'a> {
    pub fn new(limits: &'a Limits) -> Self {
        Self { limits, warnings: Vec::new(), found: Vec::new(), bytes: 0 }
    }

    /// Fails if so many more `bytes` would not fit beside the variables so far.
    pub fn reserve(&mut self, bytes: u128) -> Result<()> {
        self.bytes = self.bytes.saturating_add(bytes);
        self.limits.check_memory("reading it", self.bytes)
    }

    /// Checks the limits for a variable of any class, which lies in `depth` structs and cells.
    pub fn admit(&mut self, name: &str, depth: usize) -> Result<()> {
        if depth > DEEPEST_NESTING {
            bail!("found structs or cells that nest more than {DEEPEST_NESTING} deep");
        }
        self.reserve(BYTES_PER_VARIABLE + name.len() as u128)
    }

    /// The sparse matrix of the variable `name`.
    pub fn assemble(&mut self, name: &str, rows: usize, cols: usize, entries: &[Entry]) -> Matrix {
        let (matrix, repeats) = Sparse::from_entries_counting(rows, cols, entries);
        if repeats > 0 {
            self.warnings.push(format!("{repeats} entries of `{name}` repeat an earlier position; they were summed"));
        }
        Matrix::Sparse(matrix)
    }

    pub fn push(&mut self, variable: Variable) {
        self.found.push(variable);
    }

    /// Makes layers of the matrices, or of the vectors if there are none. One alone takes the `file_name`.
    pub fn into_layers(self, file_name: &str) -> Result<SavedMatrices> {
        let Self { mut found, warnings, .. } = self;
        if found.iter().any(|variable| variable.name == SUITESPARSE_MATRIX) {
            found.retain(|variable| variable.name == SUITESPARSE_MATRIX);
        }
        found.retain(|variable| !variable.shape.contains(&0));
        let long_sides = |variable: &Variable| variable.shape.iter().filter(|&&size| size > 1).count().min(2);
        let most_long_sides = found.iter().map(long_sides).max().unwrap_or(0);
        found.retain(|variable| long_sides(variable) == most_long_sides);

        let is_lone = found.len() == 1;
        let mut saved = SavedMatrices { layers: Vec::new(), skipped: Vec::new(), warnings, is_pattern: true };
        for Variable { name, shape, value } in found {
            let (reason, product) = match value {
                Value::Real { matrix, dtype, is_logical } => {
                    let name = if is_lone { file_name.to_owned() } else { name };
                    let plain = LayerInfo::matrix(&name, matrix.rows(), matrix.cols());
                    saved.layers.push(Layer::new(LayerInfo { name, dtype, lone: is_lone, ..plain }, matrix));
                    saved.is_pattern &= is_logical;
                    continue;
                }
                Value::Complex => ("it is complex, and spc works on real matrices", ProductUse::Surely),
                Value::Tensor => ("it has more than two dimensions", ProductUse::Perhaps),
            };
            saved.skipped.push(Skip { source: name, shape, reason: reason.to_owned(), product });
        }
        match (&saved.layers[..], &saved.skipped[..]) {
            ([], [Skip { source, reason, .. }, ..]) => bail!("cannot use the variable `{source}`: {reason}"),
            ([], []) => bail!("found no matrix of numbers among its variables"),
            _ => Ok(saved),
        }
    }
}
