//! SCG's sliced rows, which let a vector unit work on several rows at once, one to a lane.
//!
//! From "RISC-V ISA Extensions for Vectorized Unstructured Sparse SpMM in LLM Inference" by Xia, Fan, Xue, Qin, Ye
//! and Li, read as sliced ELLPACK. A slice is `lanes` consecutive rows, and its width is the length of the longest.
//! Group g of a slice holds the g-th non-zero of each of its rows: first their values, then their columns as u16.
//! An unused lane has zeros. `slice_ptr` has where each slice starts in `groups`, and `row_len` lets a kernel skip
//! the padding.

use std::borrow::Cow;
use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::arrays::{ElementWriter, PendingArrays, check_pointer};
use super::{ANY_DTYPE, Axis, Codec, Encoded, LayerJob, PackOptions, Slots, within};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Dtype, Entry, IndexMap, Layer, Row, Sparse};

/// Columns have 16 bits, so a wider matrix is cut into strips of this many, each laid out as if it were alone.
const STRIP: usize = 1 << 16;
const COLUMN_BYTES: usize = size_of::<u16>();
const DEFAULT_LANES: usize = 8;
const MOST_LANES: usize = 1 << 16;

pub(super) const CODEC: Codec =
    Codec { options: &["--lanes", "--sort-rows"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "scg")]
struct ScgEncoding {
    #[serde(deserialize_with = "length")]
    lanes: usize,
    value_dtype: Dtype,
}

fn group_bytes(lanes: usize, dtype: Dtype) -> usize {
    lanes * (dtype.size() + COLUMN_BYTES)
}

/// How many strips a matrix with `cols` columns is cut into.
fn strips(cols: usize) -> usize {
    cols.div_ceil(STRIP).max(1)
}

/// The layer with its longest rows first, and without its empty ones.
fn longest_rows_first(layer: &Layer<Sparse>) -> Layer<Sparse> {
    let mut rows: Vec<(usize, Row<'_>)> = layer.matrix.listed_rows().collect();
    rows.sort_by_key(|(_, row)| Reverse(row.columns.len()));
    let mut entries = Vec::with_capacity(layer.matrix.nnz());
    for (rank, (_, row)) in rows.iter().enumerate() {
        entries.extend(row.entries().map(|(column, value)| Entry { row: rank as u32, column: column as u32, value }));
    }
    let matrix = Sparse::from_entries(rows.len(), layer.matrix.cols, &entries);
    let row_map = rows.iter().map(|&(row, _)| IndexMap::apply(layer.row_map.as_ref(), row as u32)).collect();
    Layer { row_map: Some(IndexMap(row_map)), ..layer.clone().map(|_| matrix) }
}

/// The sum of the widths of every slice in every strip.
fn count_groups(matrix: &Sparse, lanes: usize) -> usize {
    let is_same_strip = |&a: &u32, &b: &u32| a as usize / STRIP == b as usize / STRIP;
    let mut widths = vec![0; strips(matrix.cols)];
    // Only the strips that a slice touches are summed and cleared, so that time follows the non-zeros.
    let mut touched = Vec::new();
    let mut groups = 0;
    for slice in matrix.bands(lanes) {
        for (_, row) in slice.rows() {
            for run in row.columns.chunk_by(is_same_strip) {
                let strip = run[0] as usize / STRIP;
                touched.push(strip);
                widths[strip] = run.len().max(widths[strip]);
            }
        }
        for strip in touched.drain(..) {
            groups += std::mem::take(&mut widths[strip]);
        }
    }
    groups
}

/// Calls `visit(rows, width)` for each slice of each strip. The last slice may have fewer rows than lanes.
fn for_each_slice(matrix: &Sparse, lanes: usize, mut visit: impl FnMut(&[Row<'_>], usize)) {
    let mut slice = Vec::new();
    for first in (0..strips(matrix.cols)).map(|strip| strip * STRIP) {
        let mut rows = matrix.every_row().map(|row| row.within(first, first + STRIP));
        for _ in 0..matrix.rows.div_ceil(lanes) {
            slice.clear();
            slice.extend(rows.by_ref().take(lanes));
            let width = slice.iter().map(|row| row.columns.len()).fold(0, usize::max);
            visit(&slice, width);
        }
    }
}

/// Writes the `width` groups of a slice.
fn write_slice(rows: &[Row<'_>], width: usize, lanes: usize, dtype: Dtype, out: &mut ElementWriter<'_>) {
    let row_in = |lane: usize| rows.get(lane).copied().unwrap_or_default();
    for group in 0..width {
        for lane in 0..lanes {
            out.value_as(dtype, row_in(lane).values.get(group).copied().unwrap_or(0.0));
        }
        for lane in 0..lanes {
            let column = row_in(lane).columns.get(group).copied().unwrap_or(0);
            out.number_as(Dtype::U16, column as usize % STRIP);
        }
    }
}

fn encode(job: &LayerJob<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let lanes = within("--lanes", options.lanes.unwrap_or(DEFAULT_LANES), 1..=MOST_LANES)?;
    let dtype = job.value_dtype();
    let layer = if options.sort_rows { Cow::Owned(longest_rows_first(&job.layer)) } else { Cow::Borrowed(&job.layer) };
    let matrix = &layer.matrix;
    let groups = count_groups(matrix, lanes);
    let strips = strips(matrix.cols);
    check_pointer(groups as u128, "groups")?;

    let mut arrays = PendingArrays::new(job);
    arrays.add("groups", Dtype::U8, &[groups, group_bytes(lanes, dtype)], |out| {
        for_each_slice(matrix, lanes, |rows, width| write_slice(rows, width, lanes, dtype, out));
    });
    arrays.add("slice_ptr", Dtype::U32, &[strips * matrix.rows.div_ceil(lanes) + 1], |out| {
        let mut start = 0;
        for_each_slice(matrix, lanes, |_, width| {
            out.number(start);
            start += width;
        });
        out.number(start);
    });
    arrays.add("row_len", Dtype::U32, &[strips * matrix.rows], |out| {
        for_each_slice(matrix, lanes, |rows, _| {
            for row in rows {
                out.number(row.columns.len());
            }
        });
    });
    arrays.write(files)?;
    let encoding = Encoding::of(&ScgEncoding { lanes, value_dtype: dtype });
    let padding = groups * lanes - matrix.nnz();
    let stats = fields! { "padding": padding, "slots": groups * lanes };
    Ok(Encoded { padding, ..job.finish_as(&layer, None, encoding, stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let ScgEncoding { lanes, value_dtype: dtype } = layer.encoding()?;
    let rows = slots.rows;
    let strips = strips(slots.cols);
    let record = group_bytes(lanes, dtype);
    let groups = layer.records("groups", record, lanes)?;
    let slices = rows.div_ceil(lanes);
    let pointers = layer.shaped("slice_ptr", Dtype::U32, &[strips * slices + 1])?;
    let lengths = layer.shaped("row_len", Dtype::U32, &[strips * rows])?;
    let entry = |group: usize, lane: usize| {
        let (values, columns) = groups[group * record..].split_at(lanes * dtype.size());
        let column = Dtype::U16.read(&columns[lane * COLUMN_BYTES..]) as usize;
        (column, dtype.read(&values[lane * dtype.size()..]))
    };
    for (slice, slice_groups) in pointers.ranges("slice_ptr", groups.len() / record)?.enumerate() {
        let strip = slice / slices;
        let top = slice % slices * lanes;
        let length = |lane: usize| if top + lane < rows { lengths.number(strip * rows + top + lane) } else { 0 };
        let longest = (0..lanes.min(rows - top)).map(length).max();
        if longest != Some(slice_groups.len()) {
            bail!("slice {} is not as wide as its longest row", slice + 1);
        }
        if slice_groups.is_empty() {
            continue;
        }
        for lane in 0..lanes {
            let mut entries = slice_groups.clone().map(|group| entry(group, lane));
            let weights = entries.by_ref().take(length(lane)).map(|(column, value)| (strip * STRIP + column, value));
            slots.add_line(Axis::Rows, top + lane, weights)?;
            if entries.any(|pad| pad != (0, 0.0)) {
                bail!("the padding of row {} is not zero", top + lane + 1);
            }
        }
    }
    Ok(())
}
