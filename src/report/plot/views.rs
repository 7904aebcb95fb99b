//! What there is to draw of a layer: where its weights lie, and how its format or target stores them.

use serde::Deserialize;

use super::raster::{Bitmap, Raster};
use crate::check::decode;
use crate::emit::{BlobReader, Packed, Timetable};
use crate::error::Result;
use crate::io::folder::BuiltLayer;
use crate::matrix::{Dense, Matrix, Real, Sparse};
use crate::pack::systolic::merge::PackedEntry;

/// An array of values is drawn in its own shape only if no side is more than this many times the other.
const MOST_ELONGATION: usize = 16;

/// One picture of a layer, with a line that says what it shows.
#[derive(Clone)]
pub(crate) struct Picture {
    pub(super) caption: String,
    pub(super) image: Bitmap,
    /// What its stored zeros are called, if it shows any.
    pub(super) padding: Option<&'static str>,
}

impl Picture {
    fn of_weights(raster: &Raster, rows: usize, cols: usize, nnz: usize) -> Self {
        Self { caption: format!("{rows} x {cols}, {nnz} non-zeros"), image: raster.render(), padding: None }
    }
}

/// Draws where the non-zeros lie, within `side` pixels. If `blocks` gives a height and a width, those are outlined.
pub(crate) fn of_sparse(matrix: &Sparse, blocks: Option<(usize, usize)>, side: usize) -> Picture {
    let mut raster = Raster::new(matrix.rows, matrix.cols, side);
    raster.blocks = blocks;
    for entry in matrix.entries() {
        raster.add_weight(entry.row as usize, entry.column as usize);
    }
    Picture::of_weights(&raster, matrix.rows, matrix.cols, matrix.nnz())
}

/// Draws where the non-zeros of a matrix in any storage lie, within `side` pixels.
pub(super) fn of_matrix(matrix: &Matrix, side: usize) -> Picture {
    match matrix {
        Matrix::F32(dense) => of_dense(dense, side),
        Matrix::F64(dense) => of_dense(dense, side),
        Matrix::Sparse(sparse) => of_sparse(sparse, None, side),
    }
}

fn of_dense<T: Real>(matrix: &Dense<T>, side: usize) -> Picture {
    let mut raster = Raster::new(matrix.rows, matrix.cols, side);
    let mut nnz = 0;
    for (row, values) in matrix.values.chunks(matrix.cols.max(1)).enumerate() {
        for (column, value) in values.iter().enumerate() {
            if *value != T::default() {
                raster.add_weight(row, column);
                nnz += 1;
            }
        }
    }
    Picture::of_weights(&raster, matrix.rows, matrix.cols, nnz)
}

/// Draws the stored matrix with its tiles, and then its packed form if there is one to show.
pub(crate) fn of_built_layer(layer: &BuiltLayer<'_>, side: usize) -> Result<Vec<Picture>> {
    let blocks = layer.encoding::<EncodedBlocks>().ok().and_then(EncodedBlocks::size);
    let mut pictures = vec![of_sparse(&decode(layer)?.0.matrix, blocks, side)];
    match BlobReader::of(layer).packed {
        Packed::Timetable(open) => pictures.push(of_timetable(open(layer)?.as_ref(), side)?),
        Packed::Lines(read_cells) => {
            let cells = read_cells(layer)?;
            if let Some(blocks) = blocks {
                pictures.push(of_lines(layer, &cells, blocks, side));
            }
        }
        Packed::Values(padding) => {
            if layer.has("values") {
                pictures.push(of_values(layer, padding, side)?);
            }
        }
    }
    Ok(pictures)
}

/// How an encoding of any kind names the blocks that it cuts the matrix into.
#[derive(Deserialize)]
struct EncodedBlocks {
    tile: Option<usize>,
    block: Option<(usize, usize)>,
}

impl EncodedBlocks {
    /// The rows and columns of a block, if the encoding has blocks.
    fn size(self) -> Option<(usize, usize)> {
        let (rows, cols) = match self.tile {
            Some(side) => (side, side),
            None => self.block?,
        };
        (rows > 0 && cols > 0).then_some((rows, cols))
    }
}

/// Draws a schedule, with a row for each PE and a column for each cycle.
fn of_timetable(timetable: &dyn Timetable, side: usize) -> Result<Picture> {
    let pes = timetable.pes();
    let cycles = timetable.cycles();
    let mut raster = Raster::stretched(pes, cycles, side);
    for pe in 0..pes {
        raster.add_stored(pe, 0..cycles);
    }
    timetable.for_each_busy_slot(&mut |pe, cycle| raster.add_weight(pe, cycle))?;
    Ok(Picture { caption: format!("{pes} PEs x {cycles} cycles"), image: raster.render(), padding: Some("bubble") })
}

/// Draws each tile's packed rows, from the tile's top down. A cell's `line` counts the packed rows of all the tiles.
fn of_lines(layer: &BuiltLayer<'_>, cells: &[PackedEntry], (height, width): (usize, usize), side: usize) -> Picture {
    let cols = layer.record.stored_cols;
    let mut raster = Raster::new(layer.record.stored_rows, cols, side);
    raster.blocks = Some((height, width));
    let corner = |row: u32, column: u32| (row as usize / height * height, column as usize / width * width);
    let mut first_line = 0;
    for tile in cells.chunk_by(|a, b| corner(a.entry.row, a.entry.column) == corner(b.entry.row, b.entry.column)) {
        let (top, left) = corner(tile[0].entry.row, tile[0].entry.column);
        let end = tile.iter().map(|cell| cell.line + 1).fold(first_line, usize::max);
        for line in 0..end - first_line {
            raster.add_stored(top + line, left..cols.min(left + width));
        }
        for cell in tile {
            raster.add_weight(top + cell.line - first_line, cell.entry.column as usize);
        }
        first_line = end;
    }
    let caption = format!("{}, {first_line} packed rows", layer.kind());
    Picture { caption, image: raster.render(), padding: Some("hole") }
}

/// Draws the values in the order of the file: by its rows if those are long enough to see, else wrapped into a square.
fn of_values(layer: &BuiltLayer<'_>, padding: &'static str, side: usize) -> Result<Picture> {
    let values = layer.values()?;
    let width = match values.shape[..] {
        [rows, cols] if rows.max(cols) <= MOST_ELONGATION * rows.min(cols) => cols,
        _ => values.len().isqrt(),
    };
    let width = width.max(1);
    let mut raster = Raster::new(values.len().div_ceil(width), width, side);
    for (row, start) in (0..values.len()).step_by(width).enumerate() {
        let length = width.min(values.len() - start);
        raster.add_stored(row, 0..length);
        for column in (0..length).filter(|&column| values.get(start + column) != 0.0) {
            raster.add_weight(row, column);
        }
    }
    let caption = format!("{}, {} stored values", layer.kind(), values.len());
    Ok(Picture { caption, image: raster.render(), padding: Some(padding) })
}
