//! What there is to draw of a layer: where its weights lie, and how its format or target stores them.

use serde::Deserialize;

use super::raster::{Image, Raster};
use crate::check::decode;
use crate::emit::{BlobReader, Packed, Timetable};
use crate::error::Result;
use crate::io::folder::BuiltLayer;
use crate::matrix::{Dense, Matrix, Real, Sparse};
use crate::pack::sorpack::merge::Cell;

#[derive(Clone)]
pub(crate) struct Picture {
    pub(super) caption: String,
    pub(super) image: Image,
    /// What its stored zeros are called, if it shows any.
    pub(super) padding: Option<&'static str>,
}

impl Picture {
    fn of_weights(raster: &Raster, rows: usize, cols: usize, nnz: usize) -> Self {
        Self { caption: format!("{rows} x {cols}, {nnz} non-zeros"), image: raster.render(), padding: None }
    }
}

pub(crate) fn of_sparse(matrix: &Sparse, blocks: Option<(usize, usize)>, side: usize) -> Picture {
    let mut raster = Raster::new(matrix.rows, matrix.cols, side);
    raster.blocks = blocks;
    for entry in matrix.entries() {
        raster.add_weight(entry.row as usize, entry.column as usize);
    }
    Picture::of_weights(&raster, matrix.rows, matrix.cols, matrix.nnz())
}

pub(super) fn of_matrix(matrix: &Matrix, side: usize) -> Picture {
    fn of_dense<T: Real>(&Dense { rows, cols, ref values }: &Dense<T>, side: usize) -> Picture {
        let mut raster = Raster::new(rows, cols, side);
        let mut nnz = 0;
        for (row, values) in values.chunks(cols.max(1)).enumerate() {
            let columns = (0..cols).filter(|&column| values[column] != T::default());
            nnz += columns.map(|column| raster.add_weight(row, column)).count();
        }
        Picture::of_weights(&raster, rows, cols, nnz)
    }
    match matrix {
        Matrix::F32(dense) => of_dense(dense, side),
        Matrix::F64(dense) => of_dense(dense, side),
        Matrix::Sparse(sparse) => of_sparse(sparse, None, side),
    }
}

/// The stored matrix with its tiles, and then its packed form.
pub(crate) fn of_built_layer(layer: &BuiltLayer<'_>, side: usize) -> Result<Vec<Picture>> {
    let blocks = layer.encoding::<Blocks>().ok().and_then(Blocks::size);
    let mut pictures = vec![of_sparse(&decode(layer)?.0.matrix, blocks, side)];
    pictures.extend(match BlobReader::of(layer).packed {
        Packed::Timetable(open) => Some(of_timetable(open(layer)?.as_ref(), side)?),
        Packed::Lines(cells) => {
            let cells = cells(layer)?;
            blocks.map(|blocks| of_lines(layer, &cells, blocks, side))
        }
        Packed::Values(padding) => layer.has("values").then(|| of_values(layer, padding, side)).transpose()?,
    });
    Ok(pictures)
}

/// How an encoding of any kind names the blocks that it cuts the matrix into.
#[derive(Deserialize)]
struct Blocks {
    tile: Option<usize>,
    block: Option<(usize, usize)>,
}

impl Blocks {
    fn size(self) -> Option<(usize, usize)> {
        self.tile.map(|side| (side, side)).or(self.block).filter(|&(rows, cols)| rows > 0 && cols > 0)
    }
}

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

/// Each tile's packed rows, from its top down.
fn of_lines(layer: &BuiltLayer<'_>, cells: &[Cell], (height, width): (usize, usize), side: usize) -> Picture {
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

/// The values in the order of the file: by its rows if those are long enough to see, else wrapped into a square.
fn of_values(layer: &BuiltLayer<'_>, padding: &'static str, side: usize) -> Result<Picture> {
    let values = layer.values()?;
    let width = match values.shape[..] {
        [rows, cols] if rows.max(cols) <= 16 * rows.min(cols) => cols,
        _ => values.len().isqrt(),
    }
    .max(1);
    let mut raster = Raster::new(values.len().div_ceil(width), width, side);
    for (row, start) in (0..values.len()).step_by(width).enumerate() {
        let length = width.min(values.len() - start);
        raster.add_stored(row, 0..length);
        for at in (0..length).filter(|&at| values.get(start + at) != 0.0) {
            raster.add_weight(row, at);
        }
    }
    let caption = format!("{}, {} stored values", layer.kind(), values.len());
    Ok(Picture { caption, image: raster.render(), padding: Some(padding) })
}
