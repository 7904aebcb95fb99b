//! Sparse matrices in `.npz` files: those of SciPy and of pydata's sparse, and those that people save array by array.
//!
//! Such a matrix is a few arrays with well-known names, such as `data`, `indices`, `indptr` and `shape`. This file
//! recognises the names. It remembers them too, so that a pruned matrix is written back in the form that it came in.

mod clashes;
mod read;
mod write;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::checkpoint::NamedTensor;
use super::{Bytes, npy};
use crate::error::{Context, Result};
use crate::io::store::{ProductUse, Skip, Store};
use crate::limits::Limits;
use crate::matrix::Layer;
pub(super) use write::SparseWriter;

/// How the positions of a matrix's entries are stored.
#[derive(Clone, Copy, PartialEq)]
enum Structure {
    /// Indices, and pointers into them: CSR, CSC or BSR.
    Compressed,
    /// An array of rows, and one of columns.
    Triplets,
    /// One array of two rows.
    Coordinates,
    /// The offset of each diagonal.
    Diagonals,
}

/// What the arrays of one matrix are called.
struct Spelling {
    structure: Structure,
    values: &'static str,
    /// The arrays that say where the values go. Indices come before pointers, and rows before columns.
    positions: &'static [&'static str],
}

impl Spelling {
    /// The names of all its arrays, without any prefix.
    fn keys(&self) -> impl Iterator<Item = &'static str> {
        self.positions.iter().copied().chain([self.values])
    }
}

const fn spelling(structure: Structure, values: &'static str, positions: &'static [&'static str]) -> Spelling {
    Spelling { structure, values, positions }
}

const CSR: Spelling = spelling(Structure::Compressed, "data", &["indices", "indptr"]);

/// Every known set of names. The first that a file has is taken.
const SPELLINGS: [Spelling; 9] = [
    // SciPy and pydata's sparse.
    CSR,
    spelling(Structure::Triplets, "data", &["row", "col"]),
    spelling(Structure::Coordinates, "data", &["coords"]),
    spelling(Structure::Diagonals, "data", &["offsets"]),
    // The attributes of PyTorch's and TensorFlow's sparse tensors.
    spelling(Structure::Compressed, "values", &["col_indices", "crow_indices"]),
    spelling(Structure::Coordinates, "values", &["indices"]),
    // By hand.
    spelling(Structure::Triplets, "data", &["rows", "cols"]),
    spelling(Structure::Triplets, "values", &["row", "col"]),
    spelling(Structure::Triplets, "values", &["rows", "cols"]),
];

/// What SciPy, PyTorch and TensorFlow call the shape.
const SHAPE_NAMES: [&str; 3] = ["shape", "size", "dense_shape"];

/// SciPy's array that names the form, such as `csr`.
const FORMAT: &str = "format";
/// The array in which pydata's sparse lists the axis that has pointers.
const COMPRESSED_AXES: &str = "compressed_axes";

/// The arrays of a file, by name.
struct NpzArrays<'a> {
    store: &'a Store,
    /// Each array, and the index of its `.npy` file in the store.
    by_name: HashMap<&'a str, (&'a NamedTensor, usize)>,
}

impl NpzArrays<'_> {
    fn get(&self, prefix: &str, key: &str) -> Option<&NamedTensor> {
        self.by_name.get(format!("{prefix}{key}").as_str()).map(|&(array, _)| array)
    }

    /// Reads an array that is one short string, in lower case, whether its characters take one byte or four.
    fn word(&self, prefix: &str, key: &str) -> Option<String> {
        const LONGEST_WORD: usize = 16;
        let &(_, file) = self.by_name.get(format!("{prefix}{key}").as_str())?;
        let bytes = &self.store.files[file];
        let letters = bytes[npy::parse(bytes).ok()?.data].iter().filter(|byte| byte.is_ascii_alphanumeric());
        Some(letters.take(LONGEST_WORD).map(|&letter| char::from(letter.to_ascii_lowercase())).collect())
    }
}

/// How one matrix is stored, which is how it is written back.
struct StoredForm {
    /// What the names of its arrays start with, as in `adj_data`.
    prefix: String,
    spelling: &'static Spelling,
    /// Its pointers are to columns, or its coordinates are a row for each entry.
    is_by_column: bool,
    /// Coordinates of shape [2, 2] could lie either way. This tells whether they are read as a row for each entry.
    is_square_by_entry: bool,
    /// It is stored in blocks or diagonals, which hold zeros too. It is written as CSR.
    is_padded: bool,
}

impl StoredForm {
    /// The full name of one of its arrays.
    fn name(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    /// What its arrays are called in the output, where diagonals have become CSR.
    fn written_spelling(&self) -> &'static Spelling {
        if self.spelling.structure == Structure::Diagonals { &CSR } else { self.spelling }
    }
}

/// A file that holds sparse matrices, and perhaps other arrays.
pub(crate) struct Archive {
    bytes: Arc<Bytes>,
    array_names: BTreeSet<String>,
    matrices: Vec<StoredForm>,
}

/// What was read from a file of sparse matrices.
pub(crate) struct SparseContents {
    pub layers: Vec<Layer>,
    pub skipped: Vec<Skip>,
    pub warnings: Vec<String>,
    /// Every matrix holds bools, so it has positions and no values.
    pub is_pattern: bool,
    array_names: BTreeSet<String>,
    matrices: Vec<StoredForm>,
}

impl SparseContents {
    /// Takes what is needed to write the file back. `store` is the one that was read.
    pub fn archive(&mut self, mut store: Store) -> Archive {
        Archive {
            bytes: store.files.swap_remove(0),
            array_names: std::mem::take(&mut self.array_names),
            matrices: std::mem::take(&mut self.matrices),
        }
    }
}

/// The sparse matrices among the arrays of a `.npz` file, if it has any. One with no prefix is called `name`.
pub(crate) fn read(
    store: &Store,
    named: &[NamedTensor],
    name: &str,
    limits: &Limits,
) -> Result<Option<SparseContents>> {
    // Each array has a file, after the archive's own.
    let mut by_name = HashMap::new();
    for (index, array) in named.iter().enumerate() {
        by_name.insert(array.name.as_str(), (array, index + 1));
    }
    let arrays = NpzArrays { store, by_name };
    let found: Vec<_> =
        named.iter().filter_map(|array| recognise(&array.name, |name| arrays.by_name.contains_key(name))).collect();
    let is_checkpoint = named.iter().any(|array| array.name.ends_with(".weight") && array.shape.len() >= 2);
    if found.is_empty() || is_checkpoint {
        return Ok(None);
    }

    let mut contents = SparseContents {
        layers: Vec::new(),
        skipped: Vec::new(),
        warnings: Vec::new(),
        is_pattern: true,
        array_names: named.iter().map(|array| array.name.clone()).collect(),
        matrices: Vec::new(),
    };
    let mut used = HashSet::new();
    for &(prefix, spelling) in &found {
        let matrix_name = prefix.trim_end_matches(['_', '.', '/']);
        let matrix = read::matrix(&arrays, prefix, spelling, limits);
        let mut matrix =
            if matrix_name.is_empty() { matrix? } else { matrix.at(format_args!("matrix `{matrix_name}`"))? };
        let info = &mut matrix.layer.info;
        info.source = if matrix_name.is_empty() { name } else { matrix_name }.to_owned();
        info.name = info.source.clone();
        info.lone = found.len() == 1;
        contents.layers.push(matrix.layer);
        contents.warnings.append(&mut matrix.warnings);
        contents.is_pattern &= matrix.is_pattern;
        contents.matrices.push(matrix.stored);
        used.extend(spelling.keys().map(|key| format!("{prefix}{key}")));
    }
    for array in named.iter().filter(|array| array.shape.len() >= 2 && !used.contains(&array.name)) {
        let reason = "a dense array beside a sparse matrix".to_owned();
        contents.skipped.push(Skip {
            source: array.name.clone(),
            shape: array.shape.clone(),
            reason,
            product: ProductUse::No,
        });
    }
    Ok(Some(contents))
}

/// The prefix and the spelling of the matrix whose values have this name. `exists` says which arrays the file has.
fn recognise(name: &str, exists: impl Fn(&str) -> bool) -> Option<(&str, &'static Spelling)> {
    for spelling in &SPELLINGS {
        let Some(prefix) = name.strip_suffix(spelling.values) else { continue };
        let has = |key: &&str| exists(&format!("{prefix}{key}"));
        // With no shape, only pointers are proof enough. The error then says what is missing.
        let is_sparse = SHAPE_NAMES.iter().any(has) || spelling.structure == Structure::Compressed;
        if is_sparse && spelling.positions.iter().all(has) {
            return Some((prefix, spelling));
        }
    }
    None
}
