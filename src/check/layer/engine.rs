//! Multiplies a layer that has no kernel by a dense operand, the way that its hardware would.
//!
//! A reordered layer has index maps, which its engine knows nothing of. So the host gathers x into the stored order of
//! the columns, the engine multiplies, and the host scatter-adds the stored rows into y.

use std::borrow::Cow;

use crate::emit::{BlobReader, walked};
use crate::error::Result;
use crate::io::folder::BuiltLayer;
use crate::matrix::{Dtype, Entry};
use crate::pack::engine::{EngineOperands, EngineOutput, gather, scatter_add, sum_dtype};

/// Memory is checked for this many bytes for each element of x and y, which is three copies as f64.
const BYTES_PER_ELEMENT: u128 = 24;

/// What the engine itself took and gave, in the stored order of rows and columns.
pub(crate) struct StoredOperands<'a> {
    pub x: Cow<'a, [f64]>,
    /// What the engine adds to the product, if the host does not.
    pub initial: Option<&'a [f64]>,
    /// The engine's result, if a row map makes it differ from the caller's.
    pub y: Option<Vec<f64>>,
}

/// Returns the result in the caller's order and before any scale, and the operands as the engine had them.
pub(crate) fn multiply_as_engine<'a>(
    built: &BuiltLayer<'_>,
    operands: &EngineOperands<'a>,
) -> Result<(EngineOutput, StoredOperands<'a>)> {
    let record = built.record;
    let n = operands.n;
    let dtype = sum_dtype(record.dtype);
    let size = BYTES_PER_ELEMENT * (record.stored_rows + record.stored_cols) as u128 * n as u128;
    built.folder.limits.check_memory("x and y", size)?;
    let layer = walked(built)?;
    let x = match &layer.col_map {
        Some(map) => Cow::Owned(gather(map, operands.x, n)),
        None => Cow::Borrowed(operands.x),
    };
    // An output may have several stored rows or none, so under a map it is the host that applies beta.
    let initial = if layer.row_map.is_some() { None } else { operands.initial };
    let stored = EngineOperands { x: &x, initial, ..*operands };
    let mut outcome = match BlobReader::of(built).engine {
        Some(engine) => engine(built, &stored)?,
        None => EngineOutput {
            y: multiply_entries(&layer.matrix, record.stored_rows, &stored, dtype),
            ..EngineOutput::default()
        },
    };
    let mut stored_y = None;
    if let Some(map) = &layer.row_map {
        let mut logical: Vec<f64> = (0..record.rows * n).map(|index| operands.scaled(0.0, index).into()).collect();
        scatter_add(map, &outcome.y, &mut logical, n, dtype);
        stored_y = Some(std::mem::replace(&mut outcome.y, logical));
    }
    Ok((outcome, StoredOperands { x, initial, y: stored_y }))
}

/// Stands in for an engine with no model of its own: adds up the products in stored order, rounding to `dtype`.
fn multiply_entries(
    entries: &[Entry],
    rows: usize,
    &EngineOperands { x, n, .. }: &EngineOperands<'_>,
    dtype: Dtype,
) -> Vec<f64> {
    let mut y = vec![0.0; rows * n];
    for entry in entries {
        for (sum, x) in y[entry.row as usize * n..][..n].iter_mut().zip(&x[entry.column as usize * n..]) {
            *sum = dtype.round(*sum + dtype.round(entry.value * x));
        }
    }
    y
}
