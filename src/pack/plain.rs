//! CSR, CSC and COO, byte for byte as SciPy holds them in canonical order.
//!
//! CSR and CSC are one layout on different axes. `index` and `values` have an entry for each non-zero, line by line,
//! and `ptr` has where each line starts and then the total. COO stores a `row`, a `col` and a value for each non-zero.

use std::borrow::Cow;
use std::cell::LazyCell;

use serde::Serialize;

use super::arrays::{PendingArrays, check_pointer};
use super::{ANY_DTYPE, Axis, Codec, Encoded, IndexWidth, LayerJob, PackOptions, Slots};
use crate::error::{Error, Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields};
use crate::matrix::Dtype;

const OPTIONS: &[&str] = &["--index-width"];

pub(super) const CSR: Codec = Codec {
    options: OPTIONS,
    dtypes: ANY_DTYPE,
    encode: |job, options, files| encode_lines(job, PlainEncoding::Csr, Axis::Rows, options, files),
    walk: |layer, slots| walk_lines(layer, Axis::Rows, slots),
    engine: None,
};

pub(super) const CSC: Codec = Codec {
    encode: |job, options, files| encode_lines(job, PlainEncoding::Csc, Axis::Columns, options, files),
    walk: |layer, slots| walk_lines(layer, Axis::Columns, slots),
    ..CSR
};

pub(super) const COO: Codec = Codec { encode: encode_coo, walk: walk_coo, ..CSR };

/// What the manifest says of the blobs.
#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum PlainEncoding {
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

/// Writes CSR if `axis` is the rows, and CSC if it is the columns.
fn encode_lines(
    job: &LayerJob<'_>,
    kind: PlainEncoding,
    axis: Axis,
    options: &PackOptions,
    files: &mut StagedFiles<'_>,
) -> Result<Encoded> {
    let matrix = &job.layer.matrix;
    let (line_count, line_length) = axis.order(matrix.rows, matrix.cols);
    let nnz = matrix.nnz();
    let index = index_dtype(options, line_length)?;
    let pointer = if index == Dtype::U64 { index } else { Dtype::U32 };
    if pointer == Dtype::U32 {
        check_pointer(nnz as u128, "non-zeros")
            .map_err(|error| Error::input(format!("{error}; add --index-width 64")))?;
    }
    // Transposing for CSC is wasted if the files are only measured.
    let lines = LazyCell::<Cow<'_, _>, _>::new(|| axis.lines_of(matrix));
    let mut arrays = PendingArrays::new(job);
    arrays.add("ptr", pointer, &[line_count + 1], |out| {
        let mut end = 0;
        out.number(end);
        for line in lines.every_row() {
            end += line.columns.len();
            out.number(end);
        }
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

/// Walks the arrays of CSR if `axis` is the rows, and of CSC if it is the columns.
pub(crate) fn walk_lines(layer: &BuiltLayer<'_>, axis: Axis, slots: &mut Slots<'_>) -> Result<()> {
    let values = layer.values()?;
    let (line_count, _) = axis.order(slots.rows, slots.cols);
    let index = layer.indices("index", &[values.len()])?;
    let pointers = layer.indices("ptr", &[line_count + 1])?;
    for (line, range) in pointers.ranges("ptr", values.len())?.enumerate() {
        slots.add_line(axis, line, range.map(|slot| (index.number(slot), values.get(slot))))?;
    }
    Ok(())
}

fn encode_coo(job: &LayerJob<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let matrix = &job.layer.matrix;
    let mut arrays = PendingArrays::new(job);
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
    arrays.finish(Encoding::of(&PlainEncoding::Coo), fields! { "padding": 0 }, files)
}

fn walk_coo(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let values = layer.values()?;
    let rows = layer.indices("row", &[values.len()])?;
    let columns = layer.indices("col", &[values.len()])?;
    let positions = || (0..values.len()).map(|slot| (rows.number(slot), columns.number(slot)));
    if !positions().is_sorted_by(|a, b| a < b) {
        bail!("expected its entries in order of row, then column");
    }
    for ((row, column), value) in positions().zip(values.iter()) {
        slots.add_line(Axis::Rows, row, [(column, value)])?;
    }
    Ok(())
}
