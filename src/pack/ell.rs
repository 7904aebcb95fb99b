//! ELLPACK with a COO remainder, as SPLIM reads it: plane p holds the p-th non-zero of every row, or of every column.

use serde::{Deserialize, Serialize};

use super::arrays::Arrays;
use super::counts::Spread;
use super::{ANY_DTYPE, Axis, Codec, EllWidth, Encoded, Job, PackOptions, Slots, within};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields};
use crate::matrix::{Dtype, Sparse};

/// The index of a lane whose line is shorter than the width.
const PAD: usize = u32::MAX as usize;

pub(super) const CODEC: Codec =
    Codec { options: &["--axis", "--width"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "ell")]
struct Parameters {
    axis: Axis,
    width: usize,
}

fn choose_width(lines: &Sparse, rule: EllWidth, dtype: Dtype) -> Result<usize> {
    let spread = Spread::of(lines.rows, lines.row_lengths());
    Ok(match rule {
        EllWidth::Paper => spread.mean_plus_deviation().min(spread.longest),
        EllWidth::Longest => spread.longest,
        EllWidth::Planes(width) => within("--width", width, 0..=PAD)?,
        EllWidth::Smallest => {
            // A plane pays while more lines than this reach into it, since each spares a triple.
            let break_even = lines.rows * (dtype.size() + 4) / (dtype.size() + 8);
            let mut lengths: Vec<usize> = lines.row_lengths().collect();
            lengths.len().checked_sub(break_even + 1).map_or(0, |rank| *lengths.select_nth_unstable(rank).1)
        }
    })
}

fn encode(job: &Job<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let axis = options.axis.unwrap_or(Axis::Rows);
    let dtype = job.value_dtype();
    let lines = &*axis.lines_of(&job.layer.matrix);
    let width = choose_width(lines, options.width.unwrap_or(EllWidth::Paper), dtype)?;
    let remainder: usize = lines.row_lengths().map(|length| length.saturating_sub(width)).sum();
    let planes = || 0..if lines.rows == 0 { 0 } else { width };
    let lanes = || planes().flat_map(|plane| lines.every_row().map(move |line| (line, plane)));
    let triples = || {
        lines.listed_rows().flat_map(|(line, entries)| {
            entries.entries().skip(width).map(move |(index, value)| (axis.order(line, index), value))
        })
    };

    let shape = [width, lines.rows];
    let mut arrays = Arrays::new(job);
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
        for ((row, _), _) in triples() {
            out.number(row);
        }
    });
    arrays.add("coo_col", Dtype::U32, &[remainder], |out| {
        for ((_, column), _) in triples() {
            out.number(column);
        }
    });
    arrays.add("coo_values", dtype, &[remainder], |out| {
        for (_, value) in triples() {
            out.value(value);
        }
    });
    let padding = width * lines.rows - (lines.nnz() - remainder);
    let stats = fields! { "padding": padding, "remainder": remainder };
    Ok(Encoded { padding, ..arrays.finish(Encoding::of(&Parameters { axis, width }), stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Parameters { axis, width } = layer.encoding()?;
    let values = layer.values()?;
    let (lines, _) = axis.order(slots.rows, slots.cols);
    let index = layer.shaped("index", Dtype::U32, &[width, lines])?;
    if values.shape != index.shape {
        bail!("expected a value for each entry of `index`");
    }
    // Pads come last in a line, and no index is larger than theirs.
    let follows = |at: usize, next: usize| at.checked_sub(lines).is_none_or(|before| index.number(before) < next);
    for (at, value) in values.iter().enumerate() {
        match index.number(at) {
            PAD if value == 0.0 => {}
            position if follows(at, position) => slots.add_line(axis, at % lines, [(position, value)])?,
            _ => bail!("the indices of lane {} do not rise", at % lines + 1),
        }
    }

    let rest = layer.array("coo_values")?;
    layer.check_weights(values.len() + rest.len())?;
    let rows = layer.shaped("coo_row", Dtype::U32, &[rest.len()])?;
    let columns = layer.shaped("coo_col", Dtype::U32, &[rest.len()])?;
    let mut previous = None;
    for (at, value) in rest.iter().enumerate() {
        let (line, position) = axis.order(rows.number(at), columns.number(at));
        slots.add_line(axis, line, [(position, value)])?;
        if previous.replace((line, position)) >= Some((line, position)) || !follows(values.len() + line, position) {
            bail!("entry {} of the remainder is out of order, or belongs in a plane", at + 1);
        }
    }
    Ok(())
}
