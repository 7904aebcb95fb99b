//! Sparse matrices in `.npz` files: those of SciPy and of pydata's sparse, and those that people save array by array.

mod clashes;
mod read;
mod write;

use std::collections::{BTreeSet, HashMap, HashSet};

use super::checkpoint::NamedTensor;
use super::{Bytes, npy};
use crate::error::{Context, Result};
use crate::io::store::{ProductUse, Skip, Store};
use crate::limits::Limits;
use crate::matrix::Layer;
pub(super) use write::Writer;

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

const SHAPE_NAMES: [&str; 3] = ["shape", "size", "dense_shape"];

/// SciPy's array that names the form, such as `csr`.
const FORMAT: &str = "format";
/// The array in which pydata's sparse lists the axis that has pointers.
const COMPRESSED_AXES: &str = "compressed_axes";

/// The arrays of a file, by name.
struct Arrays<'a> {
    store: &'a Store,
    /// Each with its file in the store.
    by_name: HashMap<&'a str, (&'a NamedTensor, usize)>,
}

impl Arrays<'_> {
    fn get(&self, prefix: &str, key: &str) -> Option<&NamedTensor> {
        self.by_name.get(format!("{prefix}{key}").as_str()).map(|&(array, _)| array)
    }

    /// A short string, whether its characters take one byte or four.
    fn word(&self, prefix: &str, key: &str) -> Option<String> {
        let file = &self.store.files[self.by_name.get(format!("{prefix}{key}").as_str())?.1];
        let letters = file[npy::parse(file).ok()?.data].iter().filter(|byte| byte.is_ascii_alphanumeric());
        Some(letters.take(16).map(|&letter| char::from(letter.to_ascii_lowercase())).collect())
    }
}

/// How one matrix is stored, which is how it is written back.
struct Stored {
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

impl Stored {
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
    bytes: Bytes,
    array_names: BTreeSet<String>,
    matrices: Vec<Stored>,
}

pub(crate) struct Contents {
    pub layers: Vec<Layer>,
    pub skipped: Vec<Skip>,
    pub warnings: Vec<String>,
    pub is_pattern: bool,
    array_names: BTreeSet<String>,
    matrices: Vec<Stored>,
}

impl Contents {
    /// `store` is the one that was read.
    pub fn archive(&mut self, mut store: Store) -> Archive {
        Archive {
            bytes: store.files.swap_remove(0),
            array_names: std::mem::take(&mut self.array_names),
            matrices: std::mem::take(&mut self.matrices),
        }
    }
}

/// The sparse matrices among the arrays of a `.npz` file, if it has any. One with no prefix is called `name`.
pub(crate) fn read(store: &Store, named: &[NamedTensor], name: &str, limits: &Limits) -> Result<Option<Contents>> {
    // Each array has a file, after the archive's own.
    let by_name = named.iter().zip(1..).map(|(array, file)| (array.name.as_str(), (array, file))).collect();
    let arrays = Arrays { store, by_name };
    let found: Vec<_> =
        named.iter().filter_map(|array| recognise(&array.name, |name| arrays.by_name.contains_key(name))).collect();
    let is_checkpoint = named.iter().any(|array| array.name.ends_with(".weight") && array.shape.len() >= 2);
    if found.is_empty() || is_checkpoint {
        return Ok(None);
    }

    let mut contents = Contents {
        layers: Vec::new(),
        skipped: Vec::new(),
        warnings: Vec::new(),
        is_pattern: true,
        array_names: named.iter().map(|array| array.name.clone()).collect(),
        matrices: Vec::new(),
    };
    let mut used = HashSet::new();
    for &(prefix, spelling) in &found {
        let own_name = prefix.trim_end_matches(['_', '.', '/']);
        let matrix = read::matrix(&arrays, prefix, spelling, limits);
        let mut matrix = if own_name.is_empty() { matrix? } else { matrix.at(format_args!("matrix `{own_name}`"))? };
        let info = &mut matrix.layer.info;
        info.source = if own_name.is_empty() { name } else { own_name }.to_owned();
        info.name = info.source.clone();
        info.lone = found.len() == 1;
        contents.layers.push(matrix.layer);
        contents.warnings.append(&mut matrix.warnings);
        contents.is_pattern &= matrix.is_pattern;
        contents.matrices.push(matrix.stored);
        used.extend(spelling.positions.iter().chain([&spelling.values]).map(|key| format!("{prefix}{key}")));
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
