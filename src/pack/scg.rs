//! SCG's sliced rows: group g of a slice holds the g-th non-zero of each of its rows, values first and then columns.

use std::borrow::Cow;
use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::arrays::{Arrays, check_pointer};
use super::{ANY_DTYPE, Axis, Codec, Encoded, Job, PackOptions, Slots, within};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Dtype, Entry, IndexMap, Layer, Row, Sparse};

/// Columns have 16 bits, so a wider matrix is cut into strips of this many, each laid out as if it were alone.
const STRIP: usize = 1 << 16;

pub(super) const CODEC: Codec =
    Codec { options: &["--lanes", "--sort-rows"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "scg")]
struct Parameters {
    #[serde(deserialize_with = "length")]
    lanes: usize,
    value_dtype: Dtype,
}

fn strips(cols: usize) -> usize {
    cols.div_ceil(STRIP).max(1)
}

/// The layer with its longest rows first, and without its empty ones.
fn sorted(layer: &Layer<Sparse>) -> Layer<Sparse> {
    let mut rows: Vec<(usize, Row<'_>)> = layer.matrix.listed_rows().collect();
    rows.sort_by_key(|(_, row)| Reverse(row.columns.len()));
    let moved = rows.iter().zip(0..).flat_map(|(&(_, entries), row)| {
        entries.entries().map(move |(column, value)| Entry { row, column: column as u32, value })
    });
    let matrix = Sparse::from_entries(rows.len(), layer.matrix.cols, &moved.collect::<Vec<_>>());
    let row_map = rows.iter().map(|&(row, _)| IndexMap::apply(layer.row_map.as_ref(), row as u32)).collect();
    Layer { row_map: Some(IndexMap(row_map)), ..layer.clone().map(|_| matrix) }
}

/// The sum of the widths of every slice in every strip.
fn count_groups(matrix: &Sparse, lanes: usize) -> usize {
    let mut widths = vec![0; strips(matrix.cols)];
    let mut touched = Vec::new();
    let mut groups = 0;
    for band in matrix.bands(lanes) {
        for run in band.rows().flat_map(|(_, row)| row.columns.chunk_by(|a, b| a ^ b < STRIP as u32)) {
            let strip = run[0] as usize / STRIP;
            touched.push(strip);
            widths[strip] = run.len().max(widths[strip]);
        }
        groups += touched.drain(..).map(|strip| std::mem::take(&mut widths[strip])).sum::<usize>();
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
            visit(&slice, slice.iter().map(|row| row.columns.len()).fold(0, usize::max));
        }
    }
}

fn encode(job: &Job<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let lanes = within("--lanes", options.lanes.unwrap_or(8), 1..=1 << 16)?;
    let dtype = job.value_dtype();
    let layer = if options.sort_rows { Cow::Owned(sorted(&job.layer)) } else { Cow::Borrowed(&job.layer) };
    let matrix = &layer.matrix;
    let groups = count_groups(matrix, lanes);
    let strips = strips(matrix.cols);
    check_pointer(groups as u128, "groups")?;

    let mut arrays = Arrays::new(job);
    arrays.add("groups", Dtype::U8, &[groups, lanes * (dtype.size() + 2)], |out| {
        for_each_slice(matrix, lanes, |rows, width| {
            let padded = || (0..lanes).map(|lane| rows.get(lane).copied().unwrap_or_default());
            for group in 0..width {
                for row in padded() {
                    out.value_as(dtype, row.values.get(group).copied().unwrap_or(0.0));
                }
                for row in padded() {
                    out.number_as(Dtype::U16, row.columns.get(group).map_or(0, |&column| column as usize % STRIP));
                }
            }
        });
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
    let encoding = Encoding::of(&Parameters { lanes, value_dtype: dtype });
    let padding = groups * lanes - matrix.nnz();
    let stats = fields! { "padding": padding, "slots": groups * lanes };
    Ok(Encoded { padding, ..job.finish_as(&layer, None, encoding, stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Parameters { lanes, value_dtype: dtype } = layer.encoding()?;
    let rows = slots.rows;
    let strips = strips(slots.cols);
    let record = lanes * (dtype.size() + 2);
    let groups = layer.records("groups", record, lanes)?;
    let slices = rows.div_ceil(lanes);
    let pointers = layer.shaped("slice_ptr", Dtype::U32, &[strips * slices + 1])?;
    let lengths = layer.shaped("row_len", Dtype::U32, &[strips * rows])?;
    for (number, range) in pointers.ranges("slice_ptr", groups.len() / record)?.enumerate() {
        let strip = number / slices;
        let top = number % slices * lanes;
        let length = |lane: usize| if top + lane < rows { lengths.number(strip * rows + top + lane) } else { 0 };
        if (0..lanes.min(rows - top)).map(length).max() != Some(range.len()) {
            bail!("slice {} is not as wide as its longest row", number + 1);
        }
        for lane in 0..if range.is_empty() { 0 } else { lanes } {
            let mut entries = range.clone().map(|group| &groups[group * record..]).map(|group| {
                let column = Dtype::U16.read(&group[lanes * dtype.size() + 2 * lane..]) as usize;
                (column, dtype.read(&group[lane * dtype.size()..]))
            });
            let weights = entries.by_ref().take(length(lane)).map(|(column, value)| (strip * STRIP + column, value));
            slots.add_line(Axis::Rows, top + lane, weights)?;
            if entries.any(|pad| pad != (0, 0.0)) {
                bail!("the padding of row {} is not zero", top + lane + 1);
            }
        }
    }
    Ok(())
}
