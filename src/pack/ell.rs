//! ELLPACK with a COO remainder.
//!
//! From "SPLIM: Bridging the Gap Between Unstructured SpGEMM and Structured In-situ Computing" by Li, Chen and Mitra.
//! A line is a row or a column. `values` and `index` have `width` planes, each with a lane for every line, and plane p
//! holds the p-th non-zero of each. A short line is padded. What a long line has past the width is the remainder,
//! which goes to `coo_row`, `coo_col` and `coo_values`.

use serde::{Deserialize, Serialize};

use super::arrays::PendingArrays;
use super::counts::LengthSpread;
use super::{ANY_DTYPE, Axis, Codec, EllWidth, Encoded, LayerJob, PackOptions, Slots, within};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields};
use crate::matrix::{Dtype, Entry, Sparse};

/// The index of a lane whose line is shorter than the width.
const PAD: usize = u32::MAX as usize;

pub(super) const CODEC: Codec =
    Codec { options: &["--axis", "--width"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "ell")]
struct EllEncoding {
    axis: Axis,
    width: usize,
}

/// The width at which the planes and the remainder of `lines` take the fewest bytes.
fn smallest_width(lines: &Sparse, dtype: Dtype) -> usize {
    let lane_bytes = dtype.size() + size_of::<u32>();
    let triple_bytes = dtype.size() + 2 * size_of::<u32>();
    // A plane pays while more lines than this reach into it, since each spares a triple.
    let break_even = lines.rows * lane_bytes / triple_bytes;
    let mut lengths: Vec<usize> = lines.row_lengths().collect();
    if lengths.len() <= break_even {
        return 0;
    }
    let rank = lengths.len() - 1 - break_even;
    let (_, &mut width, _) = lengths.select_nth_unstable(rank);
    width
}

/// How many planes `rule` gives a matrix whose rows are `lines`.
fn choose_width(lines: &Sparse, rule: EllWidth, dtype: Dtype) -> Result<usize> {
    let spread = LengthSpread::of(lines.rows, lines.row_lengths());
    Ok(match rule {
        EllWidth::Paper => spread.mean_plus_deviation().min(spread.longest),
        EllWidth::Longest => spread.longest,
        EllWidth::Planes(width) => within("--width", width, 0..=PAD)?,
        EllWidth::Smallest => smallest_width(lines, dtype),
    })
}

/// The entries that `width` planes cannot hold, line by line, with the rows and columns of the original matrix.
fn remainder_entries(lines: &Sparse, axis: Axis, width: usize) -> impl Iterator<Item = Entry> {
    lines.listed_rows().flat_map(move |(line, entries)| {
        entries.entries().skip(width).map(move |(index, value)| {
            let (row, column) = axis.order(line, index);
            Entry { row: row as u32, column: column as u32, value }
        })
    })
}

fn encode(job: &LayerJob<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let axis = options.axis.unwrap_or(Axis::Rows);
    let dtype = job.value_dtype();
    let lines = &*axis.lines_of(&job.layer.matrix);
    let width = choose_width(lines, options.width.unwrap_or(EllWidth::Paper), dtype)?;
    let remainder: usize = lines.row_lengths().map(|length| length.saturating_sub(width)).sum();
    // With no lines, even a huge width must take no time.
    let planes = if lines.rows == 0 { 0 } else { width };
    let lanes = || (0..planes).flat_map(|plane| lines.every_row().map(move |line| (line, plane)));

    let shape = [width, lines.rows];
    let mut arrays = PendingArrays::new(job);
    arrays.add("values", dtype, &shape, |out| {
        for (line, plane) in lanes() {
            out.value(line.values.get(plane).copied().unwrap_or(0.0));
        }
    });
    arrays.add("index", Dtype::U32, &shape, |out| {
        for (line, plane) in lanes() {
            out.number(line.columns.get(plane).map_or(PAD, |&index| index as usize));
        }
    });
    arrays.add("coo_row", Dtype::U32, &[remainder], |out| {
        for entry in remainder_entries(lines, axis, width) {
            out.number(entry.row as usize);
        }
    });
    arrays.add("coo_col", Dtype::U32, &[remainder], |out| {
        for entry in remainder_entries(lines, axis, width) {
            out.number(entry.column as usize);
        }
    });
    arrays.add("coo_values", dtype, &[remainder], |out| {
        for entry in remainder_entries(lines, axis, width) {
            out.value(entry.value);
        }
    });
    let padding = width * lines.rows - (lines.nnz() - remainder);
    let stats = fields! { "padding": padding, "remainder": remainder };
    Ok(Encoded { padding, ..arrays.finish(Encoding::of(&EllEncoding { axis, width }), stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let EllEncoding { axis, width } = layer.encoding()?;
    let values = layer.values()?;
    let (lines, _) = axis.order(slots.rows, slots.cols);
    let index = layer.shaped("index", Dtype::U32, &[width, lines])?;
    if values.shape != index.shape {
        bail!("expected a value for each entry of `index`");
    }
    // An index must be above the one in the same lane of the plane before. No index is above a pad's, so this also
    // keeps the pads last.
    let rises = |slot: usize, position: usize| slot < lines || index.number(slot - lines) < position;
    for (slot, value) in values.iter().enumerate() {
        let line = slot % lines;
        let position = index.number(slot);
        if position == PAD && value == 0.0 {
            continue;
        }
        if !rises(slot, position) {
            bail!("the indices of lane {} do not rise", line + 1);
        }
        slots.add_line(axis, line, [(position, value)])?;
    }

    let remainder = layer.array("coo_values")?;
    layer.check_weights(values.len() + remainder.len())?;
    let rows = layer.shaped("coo_row", Dtype::U32, &[remainder.len()])?;
    let columns = layer.shaped("coo_col", Dtype::U32, &[remainder.len()])?;
    let mut previous = None;
    for (entry, value) in remainder.iter().enumerate() {
        let (line, position) = axis.order(rows.number(entry), columns.number(entry));
        slots.add_line(axis, line, [(position, value)])?;
        let is_in_order = previous.is_none_or(|previous| previous < (line, position));
        // The entry is checked as if it lay in one more plane.
        if !is_in_order || !rises(values.len() + line, position) {
            bail!("entry {} of the remainder is out of order, or belongs in a plane", entry + 1);
        }
        previous = Some((line, position));
    }
    Ok(())
}
