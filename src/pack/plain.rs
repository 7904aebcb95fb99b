//! CSR, CSC and COO, as SciPy holds them.

use std::borrow::Cow;
use std::cell::LazyCell;

use serde::Serialize;

use super::arrays::{Arrays, check_pointer};
use super::{ANY_DTYPE, Axis, Codec, Encoded, IndexWidth, Job, PackOptions, Slots};
use crate::error::{Error, Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields};
use crate::matrix::Dtype;

const OPTIONS: &[&str] = &["--index-width"];

pub(super) const CSR: Codec = Codec {
    options: OPTIONS,
    dtypes: ANY_DTYPE,
    encode: |job, options, files| encode_lines(job, Kind::Csr, Axis::Rows, options, files),
    walk: |layer, slots| walk_lines(layer, Axis::Rows, slots),
    engine: None,
};

pub(super) const CSC: Codec = Codec {
    encode: |job, options, files| encode_lines(job, Kind::Csc, Axis::Columns, options, files),
    walk: |layer, slots| walk_lines(layer, Axis::Columns, slots),
    ..CSR
};

pub(super) const COO: Codec = Codec { encode: encode_triples, walk: walk_triples, ..CSR };

/// What the manifest says of the blobs.
#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Kind {
    Csr,
    Csc,
    Coo,
}

/// The type of indices that run over `length` positions.
fn index_dtype(options: &PackOptions, length: usize) -> Result<Dtype> {
    let narrowest = Dtype::unsigned_for(length.saturating_sub(1) as u32);
    let dtype = match options.index_width.unwrap_or(IndexWidth::Bits32) {
        IndexWidth::Auto => narrowest,
        IndexWidth::Bits8 => Dtype::U8,
        IndexWidth::Bits16 => Dtype::U16,
        IndexWidth::Bits32 => Dtype::U32,
        IndexWidth::Bits64 => Dtype::U64,
    };
    if dtype.size() < narrowest.size() {
        let given = 8 * dtype.size();
        let needed = 8 * narrowest.size();
        return Err(Error::option(format!(
            "--index-width {given} cannot number {length} positions; expected at least {needed}, or auto"
        )));
    }
    Ok(dtype)
}

fn encode_lines(
    job: &Job<'_>,
    kind: Kind,
    axis: Axis,
    options: &PackOptions,
    files: &mut StagedFiles<'_>,
) -> Result<Encoded> {
    let matrix = &job.layer.matrix;
    let (count, length) = axis.order(matrix.rows, matrix.cols);
    let nnz = matrix.nnz();
    let index = index_dtype(options, length)?;
    let pointer = if index == Dtype::U64 { index } else { Dtype::U32 };
    if pointer == Dtype::U32 {
        check_pointer(nnz as u128, "non-zeros")
            .map_err(|error| Error::input(format!("{error}; add --index-width 64")))?;
    }
    let lines = LazyCell::<Cow<'_, _>, _>::new(|| axis.lines_of(matrix));
    let mut arrays = Arrays::new(job);
    arrays.add("ptr", pointer, &[count + 1], |out| {
        out.number(0);
        lines.every_row().fold(0, |start, line| {
            out.number(start + line.columns.len());
            start + line.columns.len()
        });
    });
    arrays.add("index", index, &[nnz], |out| {
        for &index in &lines.columns {
            out.number(index as usize);
        }
    });
    arrays.add("values", job.value_dtype(), &[nnz], |out| {
        for &value in &lines.values {
            out.value(value);
        }
    });
    arrays.finish(Encoding::of(&kind), fields! { "padding": 0 }, files)
}

pub(crate) fn walk_lines(layer: &BuiltLayer<'_>, axis: Axis, slots: &mut Slots<'_>) -> Result<()> {
    let values = layer.values()?;
    let (count, _) = axis.order(slots.rows, slots.cols);
    let index = layer.indices("index", &[values.len()])?;
    for (line, range) in layer.indices("ptr", &[count + 1])?.ranges("ptr", values.len())?.enumerate() {
        slots.add_line(axis, line, range.map(|at| (index.number(at), values.get(at))))?;
    }
    Ok(())
}

fn encode_triples(job: &Job<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let matrix = &job.layer.matrix;
    let mut arrays = Arrays::new(job);
    let index = index_dtype(options, matrix.rows.max(matrix.cols))?;
    let shape = [matrix.nnz()];
    arrays.add("row", index, &shape, |out| {
        for entry in matrix.entries() {
            out.number(entry.row as usize);
        }
    });
    arrays.add("col", index, &shape, |out| {
        for &column in &matrix.columns {
            out.number(column as usize);
        }
    });
    arrays.add("values", job.value_dtype(), &shape, |out| {
        for &value in &matrix.values {
            out.value(value);
        }
    });
    arrays.finish(Encoding::of(&Kind::Coo), fields! { "padding": 0 }, files)
}

fn walk_triples(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let values = layer.values()?;
    let rows = layer.indices("row", &[values.len()])?;
    let columns = layer.indices("col", &[values.len()])?;
    let positions = || (0..values.len()).map(|at| (rows.number(at), columns.number(at)));
    if !positions().is_sorted_by(|a, b| a < b) {
        bail!("expected its entries in order of row, then column");
    }
    for ((row, column), value) in positions().zip(values.iter()) {
        slots.add_line(Axis::Rows, row, [(column, value)])?;
    }
    Ok(())
}
