//! SorPack: in each square tile, the non-zeros of every column slide together into the fewest slots.
//!
//! From "HIRAC: A Hierarchical Accelerator with Sorting-based Packing for SpGEMMs in DNN Applications" by Shabani,
//! Singh, Youhana and Guo. Entries never change column. Each carries its row within the tile as a label, and a place
//! with no entry is a *hole*. A tile's *width* is its number of slots, which is the height of its fullest column.
//!
//! ```text
//! row 0:  a . . b
//! row 1:  . . . .     slot 0:  c d e b     labels:  2  2  2  0
//! row 2:  c d e .     slot 1:  a . . .              0 -1 -1 -1
//! ```
//!
//! Here the fullest row slid first, as in the paper, which keeps more of a row in one slot. `values` and `labels` have
//! a row for each slot of each tile, `widths` has each tile's width, and a directory says where the tiles lie.

mod layout;
mod tile;

use super::systolic::merge;

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::engine::gather_transposed;
use super::systolic::directory::read_directory;
use super::{ANY_DTYPE, Codec, Encoded, LayerJob, PackOptions, Slots, TileOrder, within};
use crate::error::{Context, Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Dtype, Entry, Layer, Sparse};
use layout::SorpackLayout;
use merge::{PackedEntry, PackedOperands};

/// The side that the paper found best.
const DEFAULT_TILE: usize = 4;
const LARGEST_TILE: usize = 1 << 20;
/// The label of a hole, whose value is 0.
const HOLE: f64 = -1.0;
/// What comes before the names of the weights' arrays, and before those of the activations.
const WEIGHTS_PREFIX: &str = "";
const ACTIVATIONS_PREFIX: &str = "x_";
/// The memory that a reader is assumed to take for each entry.
const BYTES_PER_ENTRY: u128 = 64;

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
struct SorpackEncoding {
    /// The side of a tile.
    #[serde(deserialize_with = "length")]
    tile: usize,
    order: TileOrder,
    /// How many vectors the activations have, if they are packed too.
    #[serde(skip_serializing_if = "Option::is_none")]
    x_cols: Option<u32>,
}

fn encode(job: &LayerJob<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let side = within("--tile", options.tile.unwrap_or(DEFAULT_TILE), 1..=LARGEST_TILE)?;
    let order = options.order.unwrap_or(TileOrder::Paper);
    let layout = SorpackLayout::new(&job.layer.matrix, side, order)?;
    layout.write(job, WEIGHTS_PREFIX, job.value_dtype(), files)?;

    let tiles = layout.tiles();
    let slots = layout.places();
    let padding = slots - job.layer.matrix.nnz();
    let condensing_factor = layout.condensing_factor();
    let mut encoding = SorpackEncoding { tile: side, order, x_cols: None };
    let mut stats =
        fields! { "tiles": tiles, "slots": slots, "padding": padding, "condensing_factor": condensing_factor };
    let mut notes = vec![format!("{slots} slots in {tiles} tiles, condensing factor {condensing_factor:.3}")];

    if let Some(path) = &options.activations
        && let Some(x) = job.activations
    {
        let dtype = if job.dtype.is_float() { job.dtype } else { Dtype::F32 };
        let x = stored_activations(path, x, job, dtype)?;
        let x_layout = SorpackLayout::new(&x, side, order)?;
        x_layout.write(job, ACTIVATIONS_PREFIX, dtype, files)?;
        encoding.x_cols = Some(x.rows as u32);

        let merges = PackedOperands::new(layout.cells(), x_layout.cells(), side).count_merges();
        let x_slots = x_layout.places();
        stats.extend(fields! { "x_slots": x_slots, "x_condensing_factor": x_layout.condensing_factor() });
        stats.extend(merges.stats());
        notes.push(format!(
            "the activations take {x_slots} slots, and {:.1}% of products merge",
            100.0 * merges.share()
        ));
    }
    Ok(Encoded { notes, padding, ..job.finish(Encoding::of(&encoding), stats, files)? })
}

/// The activations, transposed and in the layer's stored order of K. `path` names them in messages.
fn stored_activations(path: &Path, x: &Layer, job: &LayerJob<'_>, dtype: Dtype) -> Result<Sparse> {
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

/// Checks the arrays that have `prefix`, and visits their entries line by line. The operand has `rows` rows.
fn read_lines(
    layer: &BuiltLayer<'_>,
    prefix: &str,
    rows: usize,
    mut visit: impl FnMut(PackedEntry) -> Result<()>,
) -> Result<()> {
    let SorpackEncoding { tile: side, order, .. } = layer.encoding()?;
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
    let entries = labels.iter().filter(|&label| label >= 0.0).count();
    layer.folder.limits.check_memory("its weights", BYTES_PER_ENTRY * entries as u128)?;

    let mut first_line = 0;
    // For each column of the tile, its entries in the slots so far.
    let mut heights = Vec::new();
    for ((top, left), width) in corners.into_iter().zip(widths.numbers()) {
        heights.clear();
        heights.resize(side, 0);
        for slot in 0..width {
            let line = first_line + slot;
            for (position, height) in heights.iter_mut().enumerate() {
                let label = labels.get(line * side + position);
                let value = values.get(line * side + position);
                if label == HOLE && value == 0.0 {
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
                visit(PackedEntry { line, entry: Entry { row: row as u32, column: column as u32, value } })?;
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
    // Packed activations hold no weights, and are only checked.
    if layer.has("x_values") {
        let Some(x_cols) = layer.encoding::<SorpackEncoding>()?.x_cols else {
            bail!("the manifest has no `x_cols` in its encoding");
        };
        read_lines(layer, ACTIVATIONS_PREFIX, x_cols as usize, |_| Ok(())).at("its activations")?;
    }
    read_lines(layer, WEIGHTS_PREFIX, slots.rows, |PackedEntry { entry, .. }| {
        slots.add_weight(entry.row as usize, entry.column as usize, entry.value)
    })
}

/// The layer's weights with their lines, tile by tile.
pub(crate) fn cells(layer: &BuiltLayer<'_>) -> Result<Vec<PackedEntry>> {
    let mut cells = Vec::new();
    read_lines(layer, WEIGHTS_PREFIX, layer.record.stored_rows, |cell| {
        cells.push(cell);
        Ok(())
    })?;
    Ok(cells)
}

/// Packs the transposed operand `x` as the layer was packed, and pairs the two.
pub(crate) fn pair(layer: &BuiltLayer<'_>, x: &Sparse) -> Result<PackedOperands> {
    let SorpackEncoding { tile: side, order, .. } = layer.encoding()?;
    let w_cells = cells(layer)?;
    let x_cells = SorpackLayout::new(x, side, order)?.cells();
    Ok(PackedOperands::new(w_cells, x_cells, side))
}
