//! Multiplies a packed layer A by a sparse matrix B, the way that its engine would and with nothing held dense.
//!
//! As for a dense operand, the host gathers B into A's stored order, and scatter-adds the rows of the result C.

use std::borrow::Cow;

use rayon::prelude::*;

use crate::check::products::{self, SparseMatrices};
use crate::emit::{BlobReader, walked};
use crate::error::Result;
use crate::io::folder::{BuiltLayer, Fields};
use crate::matrix::{Dtype, Entry, IndexMap, Layer, Sparse, UNUSED};
use crate::pack::Format;
use crate::pack::engine::{gather_transposed, sum_dtype};
use crate::pack::systolic::merge::Pairing;

/// What the engine took and gave, in the stored order of A's columns and rows, and before any scale.
pub(crate) struct SparseProduct<'a> {
    pub b: Cow<'a, Sparse>,
    pub c: Sparse,
    /// What the model of the engine counted.
    pub stats: Fields,
    row_map: Option<IndexMap>,
}

impl<'a> SparseProduct<'a> {
    pub fn of(built: &BuiltLayer<'_>, format: Format, b: &'a Sparse) -> Result<Self> {
        let record = built.record;
        let Layer { matrix: entries, row_map, col_map, .. } = walked(built)?;
        let b = match &col_map {
            Some(map) => Cow::Owned(gather_transposed(Some(map), b, record.stored_cols).transposed()),
            None => Cow::Borrowed(b),
        };
        let (mut c, stats) = match BlobReader::of(built).pairing {
            Some(pairing) => {
                drop(entries);
                multiply_by_pairs(built, pairing, &b)?
            }
            None => {
                let a = Sparse::from_entries(record.stored_rows, record.stored_cols, &entries);
                let c = products::multiply(built, format, entries, &b)?;
                let stats = products::count(built, format, SparseMatrices { a: &a, b: &b, c: &c })?;
                (c, stats)
            }
        };
        c.drop_zeros();
        Ok(Self { b, c, stats, row_map })
    }

    /// C in the caller's order, with the scales applied.
    pub fn into_logical(self, built: &BuiltLayer<'_>) -> Result<Sparse> {
        let mut c = self.c;
        let dtype = sum_dtype(built.record.dtype);
        let scales = built.per_output("scale")?;
        if let Some(map) = &self.row_map {
            let moved = c.entries().map(|entry| Entry { row: map.0[entry.row as usize], ..entry });
            let mut sums = moved.filter(|entry| entry.row != UNUSED).collect();
            merge_duplicates(&mut sums, dtype);
            c = Sparse::from_entries(built.record.rows, c.cols, &sums);
        }
        for (&row, bounds) in c.row_ids.iter().zip(c.starts.windows(2)) {
            let scale = scales.as_ref().map_or(1.0, |scales| f64::from(scales[row as usize]));
            for value in &mut c.values[bounds[0]..bounds[1]] {
                *value = dtype.round(*value * scale);
            }
        }
        c.drop_zeros();
        Ok(c)
    }
}

/// Leaves one entry at each position. The sort is stable, so a sum takes its terms in the order that they came.
fn merge_duplicates(sums: &mut Vec<Entry>, dtype: Dtype) {
    sums.par_sort_by_key(|entry| (entry.row, entry.column));
    sums.dedup_by(|later, first| {
        let is_same = (later.row, later.column) == (first.row, first.column);
        if is_same {
            first.value = dtype.round(first.value + later.value);
        }
        is_same
    });
}

/// Multiplies on an engine that packs B too, and that gives partial sums in no order of rows.
///
/// The sums are merged whenever their list has doubled, so that memory follows the size of C and not the work.
fn multiply_by_pairs(built: &BuiltLayer<'_>, pairing: Pairing, b: &Sparse) -> Result<(Sparse, Fields)> {
    /// How many partial sums are collected before they are first merged.
    const FIRST_MERGE: usize = 1 << 22;
    let dtype = sum_dtype(built.record.dtype);
    let limits = &built.folder.limits;
    let mut sums = Vec::new();
    let mut merge_at = FIRST_MERGE;
    let mut outcome = Ok(());
    let stats = pairing(built, &b.transposed())?.multiply(dtype, |row, column, value| {
        if sums.len() == merge_at && outcome.is_ok() {
            merge_duplicates(&mut sums, dtype);
            merge_at = merge_at.max(2 * sums.len());
            outcome = limits.check_memory("the product's non-zeros", (2 * size_of::<Entry>() * sums.len()) as u128);
        }
        if outcome.is_ok() {
            sums.push(Entry { row, column, value });
        }
    });
    outcome?;
    merge_duplicates(&mut sums, dtype);
    Ok((Sparse::from_entries(built.record.stored_rows, b.cols, &sums), stats))
}
