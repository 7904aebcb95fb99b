//! `run` with a sparse operand: the host's gather, the format's engine and the host's scatter-add, with nothing held dense.

use std::borrow::Cow;

use rayon::prelude::*;

use crate::emit::{Reader, walked};
use crate::error::Result;
use crate::folder::{BuiltLayer, Fields};
use crate::matrix::{Entry, IndexMap, Layer, LayerInfo, Sparse};
use crate::pack::Format;
use crate::pack::engine::{gather_transposed, sum_dtype};
use crate::pack::sorpack::merge::Pairing;
use crate::products;

/// What the engine took and gave, in the stored order of A's columns and rows, and before any scale.
pub(super) struct SparseProduct<'a> {
    pub b: Cow<'a, Sparse>,
    pub c: Sparse,
    pub stats: Fields,
    row_map: Option<IndexMap>,
}

impl<'a> SparseProduct<'a> {
    pub fn of(built: &BuiltLayer<'_>, format: Format, b: &'a Sparse) -> Result<Self> {
        let (record, Layer { matrix: entries, row_map, col_map, .. }) = (built.record, walked(built)?);
        let gathered = |map| gather_transposed(Some(map), b, record.stored_cols).transposed();
        let b = col_map.as_ref().map_or(Cow::Borrowed(b), |map| Cow::Owned(gathered(map)));
        let (mut c, stats) = match Reader::of(built).pairing {
            Some(pairing) => {
                drop(entries);
                by_pairs(built, pairing, &b)?
            }
            None => {
                let a = Sparse::from_entries(record.stored_rows, record.stored_cols, &entries);
                let c = products::multiply(built, format, entries, &b)?;
                let stats = products::count(built, format, [&a, &b, &c])?;
                (c, stats)
            }
        };
        c.drop_zeros();
        Ok(Self { b, c, stats, row_map })
    }

    /// C in the caller's order, with the scales applied.
    pub fn into_logical(self, built: &BuiltLayer<'_>) -> Result<Sparse> {
        let info = LayerInfo::matrix("", built.record.rows, self.c.cols);
        let mut layer = Layer { row_map: self.row_map, ..Layer::new(info, self.c) };
        layer.fold_maps();
        let (mut c, dtype, scales) = (layer.matrix, sum_dtype(built.record.dtype), built.per_output("scale")?);
        for (&row, bounds) in c.row_ids.iter().zip(c.starts.windows(2)) {
            let scale = scales.as_ref().map_or(1.0, |scales| f64::from(scales[row as usize]));
            c.values[bounds[0]..bounds[1]].iter_mut().for_each(|value| *value = dtype.round(*value * scale));
        }
        c.drop_zeros();
        Ok(c)
    }
}

/// For an engine that packs B too, and gives sums in no order of rows.
fn by_pairs(built: &BuiltLayer<'_>, pairing: Pairing, b: &Sparse) -> Result<(Sparse, Fields)> {
    const FIRST_ROOM: usize = 1 << 22;
    let (dtype, limits) = (sum_dtype(built.record.dtype), &built.folder.limits);
    // The sort is stable, so each sum takes its terms in the order that they came.
    let add_up = |sums: &mut Vec<Entry>| {
        sums.par_sort_by_key(|entry| (entry.row, entry.column));
        sums.dedup_by(|later, first| {
            let is_same = (later.row, later.column) == (first.row, first.column);
            first.value = if is_same { dtype.round(first.value + later.value) } else { first.value };
            is_same
        });
    };
    let (mut sums, mut room, mut outcome) = (Vec::new(), FIRST_ROOM, Ok(()));
    let stats = pairing(built, &b.transposed())?.multiply(dtype, |row, column, value| {
        if sums.len() == room && outcome.is_ok() {
            add_up(&mut sums);
            room = room.max(2 * sums.len());
            outcome = limits.check_memory("the product's non-zeros", (2 * size_of::<Entry>() * sums.len()) as u128);
        }
        sums.extend(outcome.is_ok().then_some(Entry { row, column, value }));
    });
    outcome?;
    add_up(&mut sums);
    Ok((Sparse::from_entries(built.record.stored_rows, b.cols, &sums), stats))
}
