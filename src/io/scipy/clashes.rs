//! Checks that the matrices of a `.npz` file can be written back among its other arrays.
//!
//! A matrix is recognised by the names of its arrays alone, and writing may change those: diagonals become CSR, which
//! adds `indices` and `indptr`. The new names must not replace another array, nor make a second matrix with one.

use std::collections::{BTreeSet, HashSet};

use super::{Archive, COMPRESSED_AXES, FORMAT, recognise};
use crate::error::{Error, Result};

/// Fails if writing `archive` back would lose an array, or give a file that is read as other matrices.
pub(super) fn require_none(archive: &Archive) -> Result<()> {
    let names = names_after_writing(archive)?;
    let mut expected: HashSet<String> =
        archive.matrices.iter().map(|stored| stored.name(stored.spelling.values)).collect();
    for name in &names {
        let is_expected = expected.remove(name);
        let is_recognised = recognise(name, |other| names.contains(other)).is_some();
        if is_recognised != is_expected {
            return Err(clash(name, "would be taken for the values of another matrix"));
        }
    }
    Ok(())
}

/// The names of all the arrays that the output will have. Fails if two things would need the same name.
fn names_after_writing(archive: &Archive) -> Result<BTreeSet<String>> {
    let mut names = archive.array_names.clone();
    for stored in &archive.matrices {
        for key in stored.spelling.keys() {
            if !names.remove(&stored.name(key)) {
                return Err(clash(&stored.name(key), "belongs to two matrices"));
            }
        }
    }
    let mut formats = HashSet::new();
    for stored in &archive.matrices {
        for key in stored.written_spelling().keys() {
            if !names.insert(stored.name(key)) {
                return Err(clash(&stored.name(key), "would be replaced by an array of CSR"));
            }
        }
        if stored.is_padded {
            if !formats.insert(stored.name(FORMAT)) {
                return Err(clash(&stored.name(FORMAT), "belongs to two matrices"));
            }
            if names.contains(&stored.name(COMPRESSED_AXES)) {
                return Err(clash(&stored.name(COMPRESSED_AXES), "would be taken to describe the new CSR"));
            }
        }
    }
    Ok(names)
}

fn clash(array: &str, problem: &str) -> Error {
    Error::input(format!(
        "cannot write the sparse matrices back, as the array `{array}` {problem}; rename it, or choose another format with --to"
    ))
}
