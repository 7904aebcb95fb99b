//! The product of a layer with no assembly: the host's gather, its engine, and the host's scatter-add.

use std::borrow::Cow;

use crate::emit::{BlobReader, walked};
use crate::error::Result;
use crate::io::folder::BuiltLayer;
use crate::matrix::{Dtype, Entry};
use crate::pack::engine::{EngineOperands, EngineOutput, gather, scatter_add, sum_dtype};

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
    operands: &EngineOperands<'a>,
) -> Result<(EngineOutput, Exchange<'a>)> {
    let record = built.record;
    let n = operands.n;
    let dtype = sum_dtype(record.dtype);
    let size = 24 * (record.stored_rows + record.stored_cols) as u128 * n as u128;
    built.folder.limits.check_memory("x and y", size)?;
    let layer = walked(built)?;
    let x = layer.col_map.as_ref().map_or(Cow::Borrowed(operands.x), |map| gather(map, operands.x, n).into());
    // An output may have several stored rows or none, so under a map it is the host that applies beta.
    let initial = operands.initial.filter(|_| layer.row_map.is_none());
    let stored = EngineOperands { x: &x, initial, ..*operands };
    let mut outcome = match BlobReader::of(built).engine {
        Some(engine) => engine(built, &stored)?,
        None => {
            EngineOutput { y: add_up(&layer.matrix, record.stored_rows, &stored, dtype), ..EngineOutput::default() }
        }
    };
    let y = layer.row_map.map(|map| {
        let mut logical: Vec<f64> = (0..record.rows * n).map(|at| operands.scaled(0.0, at).into()).collect();
        scatter_add(&map, &outcome.y, &mut logical, n, dtype);
        std::mem::replace(&mut outcome.y, logical)
    });
    Ok((outcome, Exchange { x, initial, y }))
}

fn add_up(entries: &[Entry], rows: usize, &EngineOperands { x, n, .. }: &EngineOperands<'_>, dtype: Dtype) -> Vec<f64> {
    let mut y = vec![0.0; rows * n];
    for entry in entries {
        for (sum, x) in y[entry.row as usize * n..][..n].iter_mut().zip(&x[entry.column as usize * n..]) {
            *sum = dtype.round(*sum + dtype.round(entry.value * x));
        }
    }
    y
}
