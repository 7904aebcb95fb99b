//! The product of a layer with no assembly: the host's gather, its engine, and the host's scatter-add.

use std::borrow::Cow;
use std::collections::BTreeMap;

use crate::emit::{Reader, walked};
use crate::error::Result;
use crate::folder::{BuiltLayer, Fields};
use crate::matrix::{Dtype, Entry, IndexMap, Sparse, UNUSED};
use crate::pack::engine::{Operands, Outcome, gather, gather_transposed, scatter_add, sum_dtype};
use crate::pack::sorpack::merge::Pairing;

/// What the engine itself took and gave, in the stored order of rows and columns.
pub(super) struct Exchange<'a> {
    pub x: Cow<'a, [f64]>,
    pub initial: Option<&'a [f64]>,
    /// None if it is the logical result.
    pub y: Option<Vec<f64>>,
}

/// The result for logical operands, before any scale.
pub(super) fn multiply_as_engine<'a>(
    built: &BuiltLayer<'_>,
    operands: &Operands<'a>,
) -> Result<(Outcome, Exchange<'a>)> {
    let (record, n) = (built.record, operands.n);
    let dtype = sum_dtype(record.dtype);
    let size = 24 * (record.stored_rows + record.stored_cols) as u128 * n as u128;
    built.folder.limits.check_memory("x and y", size)?;
    let layer = walked(built)?;
    let x = layer.col_map.as_ref().map_or(Cow::Borrowed(operands.x), |map| gather(map, operands.x, n).into());
    // An output may have several stored rows or none, so under a map it is the host that applies beta.
    let initial = operands.initial.filter(|_| layer.row_map.is_none());
    let stored = Operands { x: &x, initial, ..*operands };
    let mut outcome = match Reader::of(built).engine {
        Some(engine) => engine(built, &stored)?,
        None => Outcome { y: add_up(&layer.matrix, record.stored_rows, &stored, dtype), ..Outcome::default() },
    };
    let y = layer.row_map.map(|map| {
        let mut logical: Vec<f64> = (0..record.rows * n).map(|at| operands.scaled(0.0, at).into()).collect();
        scatter_add(&map, &outcome.y, &mut logical, n, dtype);
        std::mem::replace(&mut outcome.y, logical)
    });
    Ok((outcome, Exchange { x, initial, y }))
}

/// The same for a sparse x of K rows, in memory that follows the non-zeros. Returns y, and what the engine counted.
pub(super) fn multiply_sparse(built: &BuiltLayer<'_>, pairing: Pairing, x: &Sparse) -> Result<(Sparse, Fields)> {
    let (record, limits) = (built.record, &built.folder.limits);
    let (dtype, layer) = (sum_dtype(record.dtype), walked(built)?);
    let source = |entry: &Entry| x.row(IndexMap::apply(layer.col_map.as_ref(), entry.column) as usize).columns.len();
    let products: u128 = layer.matrix.iter().map(|entry| source(entry) as u128).sum();
    limits.check_memory("y", 64 * products.min(record.stored_rows as u128 * x.cols as u128))?;

    let add = |sums: &mut BTreeMap<(u32, u32), f64>, at, term: f64| {
        let sum = sums.entry(at).or_default();
        *sum = dtype.round(*sum + term);
    };
    let pair = pairing(built, &gather_transposed(layer.col_map.as_ref(), x, record.stored_cols))?;
    let mut sums = BTreeMap::new();
    let stats = pair.multiply(dtype, |row, column, merged| add(&mut sums, (row, column), merged));
    if let Some(map) = &layer.row_map {
        for ((row, column), sum) in std::mem::take(&mut sums) {
            if map.0[row as usize] != UNUSED {
                add(&mut sums, (map.0[row as usize], column), sum);
            }
        }
    }
    let entries: Vec<Entry> = sums.into_iter().map(|((row, column), value)| Entry { row, column, value }).collect();
    Ok((Sparse::from_entries(record.rows, x.cols, &entries), stats))
}

fn add_up(entries: &[Entry], rows: usize, &Operands { x, n, .. }: &Operands<'_>, dtype: Dtype) -> Vec<f64> {
    let mut y = vec![0.0; rows * n];
    for entry in entries {
        for (sum, x) in y[entry.row as usize * n..][..n].iter_mut().zip(&x[entry.column as usize * n..]) {
            *sum = dtype.round(*sum + dtype.round(entry.value * x));
        }
    }
    y
}
