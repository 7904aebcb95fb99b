//! SorPack: in each tile, rows are sorted and their entries slide together. Positions along K never move.

pub(super) mod directory;
mod layout;
pub(crate) mod merge;
mod slots;

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::engine::gather_transposed;
use super::{ANY_DTYPE, Codec, Encoded, Job, PackOptions, Slots, TileOrder};
use crate::error::{Context, Error, Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Dtype, Entry, Layer, Sparse};
use directory::read_directory;
use layout::Layout;
use merge::{Cell, Pair};

pub(super) const CODEC: Codec = Codec {
    options: &["--tile", "--order", "--activations"],
    dtypes: ANY_DTYPE,
    encode,
    walk,
    engine: Some(|layer, operands| merge::multiply(pair, layer, operands)),
};

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "sorpack")]
struct Parameters {
    #[serde(deserialize_with = "length")]
    tile: usize,
    order: TileOrder,
    /// The vectors of the activations, if those are packed too.
    #[serde(skip_serializing_if = "Option::is_none")]
    x_cols: Option<u32>,
}

const LARGEST_TILE: usize = 1 << 20;

fn encode(job: &Job<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let side = options.tile.unwrap_or(4);
    let order = options.order.unwrap_or(TileOrder::Paper);
    if !(1..=LARGEST_TILE).contains(&side) {
        return Err(Error::option(format!("--tile is {side}; expected 1 to {LARGEST_TILE}")));
    }
    let layout = Layout::new(&job.layer.matrix, side, order)?;
    let nnz = job.layer.matrix.nnz();
    layout.write(job, "", job.value_dtype(), files)?;

    let slots = layout.lines() * side;
    let condensing_factor = nnz as f64 / slots.max(1) as f64;
    let mut parameters = Parameters { tile: side, order, x_cols: None };
    let mut stats = fields! { "tiles": layout.tiles(), "slots": slots, "padding": slots - nnz, "condensing_factor": condensing_factor };
    let mut notes =
        vec![format!("{slots} slots in {} tiles, condensing factor {condensing_factor:.3}", layout.tiles())];
    if let Some((path, x)) = options.activations.as_ref().zip(job.activations) {
        let dtype = if job.dtype.is_float() { job.dtype } else { Dtype::F32 };
        let x = stored_activations(path, x, job, dtype)?;
        let streamed = Layout::new(&x, side, order)?;
        streamed.write(job, "x_", dtype, files)?;
        let merges = Pair::new(layout.cells(), streamed.cells(), side).count_merges();
        let slots = streamed.lines() * side;
        parameters.x_cols = Some(x.rows as u32);
        stats.extend(fields! { "x_slots": slots, "x_condensing_factor": x.nnz() as f64 / slots.max(1) as f64 });
        stats.extend(merges.stats());
        notes.push(format!("the activations take {slots} slots, and {:.1}% of products merge", 100.0 * merges.share()));
    }
    Ok(Encoded { notes, padding: slots - nnz, ..job.finish(Encoding::of(&parameters), stats, files)? })
}

/// The activations, transposed and in the layer's stored order of K. `path` names them in messages.
fn stored_activations(path: &Path, x: &Layer, job: &Job<'_>, dtype: Dtype) -> Result<Sparse> {
    let Layer { info, col_map, matrix, .. } = &job.layer;
    let mut x = x.clone().rounded(dtype).at(path.display())?;
    x.fold_maps();
    if x.matrix.rows != info.cols {
        bail!(
            "{}: found {} rows of activations, expected one for each of {} inputs",
            path.display(),
            x.matrix.rows,
            info.cols
        );
    }
    Ok(gather_transposed(col_map.as_ref(), &x.matrix, matrix.cols))
}

/// Visits the entries of the operand of `rows` rows whose arrays have `prefix`, line by line.
fn read_lines(
    layer: &BuiltLayer<'_>,
    prefix: &str,
    rows: usize,
    mut visit: impl FnMut(Cell) -> Result<()>,
) -> Result<()> {
    let Parameters { tile: side, order, .. } = layer.encoding()?;
    let cols = layer.record.stored_cols;
    let corners = read_directory(layer, prefix, (side, side), (rows, cols))?;
    let widths = layer.unsigned(&format!("{prefix}widths"))?;
    let labels = layer.array(&format!("{prefix}labels"))?;
    let values = layer.array(&format!("{prefix}values"))?;
    let shape = [widths.numbers().sum(), side];
    if side > LARGEST_TILE
        || widths.len() != corners.len()
        || labels.shape != shape
        || values.shape != shape
        || labels.dtype.is_float()
    {
        bail!("expected a width for each of {} tiles, and {side} labels and values for each slot", corners.len());
    }
    layer
        .folder
        .limits
        .check_memory("its weights", 64 * labels.iter().filter(|&label| label >= 0.0).count() as u128)?;
    let mut first_line = 0;
    let mut heights = Vec::new();
    for ((top, left), width) in corners.into_iter().zip(widths.numbers()) {
        heights.clear();
        heights.resize(side, 0);
        for (slot, line) in (first_line..first_line + width).enumerate() {
            for (position, height) in heights.iter_mut().enumerate() {
                let label = labels.get(line * side + position);
                let value = values.get(line * side + position);
                if label == -1.0 && value == 0.0 {
                    continue;
                }
                let row = top + (label as usize).min(side);
                let column = left + position;
                if label < 0.0 || row >= rows.min(top + side) || column >= cols {
                    bail!("the tile at row {}, column {} holds {value} under the label {label}", top + 1, left + 1);
                }
                if *height < slot && order != TileOrder::Aligned {
                    bail!("the tile at row {}, column {} has an entry behind a hole", top + 1, left + 1);
                }
                *height += 1;
                visit(Cell { line, entry: Entry { row: row as u32, column: column as u32, value } })?;
            }
        }
        if width == 0 || !heights.contains(&width) {
            bail!("the tile at row {}, column {} is not as wide as its fullest column", top + 1, left + 1);
        }
        first_line += width;
    }
    Ok(())
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    if layer.has("x_values") {
        let Some(x_cols) = layer.encoding::<Parameters>()?.x_cols else {
            bail!("the manifest has no `x_cols` in its encoding");
        };
        read_lines(layer, "x_", x_cols as usize, |_| Ok(())).at("its activations")?;
    }
    read_lines(layer, "", slots.rows, |Cell { entry, .. }| {
        slots.add_weight(entry.row as usize, entry.column as usize, entry.value)
    })
}

/// The weights, tile by tile.
pub(crate) fn cells(layer: &BuiltLayer<'_>) -> Result<Vec<Cell>> {
    let mut cells = Vec::new();
    read_lines(layer, "", layer.record.stored_rows, |cell| {
        cells.push(cell);
        Ok(())
    })?;
    Ok(cells)
}

pub(crate) fn pair(layer: &BuiltLayer<'_>, x: &Sparse) -> Result<Pair> {
    let Parameters { tile: side, order, .. } = layer.encoding()?;
    Ok(Pair::new(cells(layer)?, Layout::new(x, side, order)?.cells(), side))
}
