//! The arrays of a product of bytes, for `bytes.c`. They are dense, since a dot product takes four neighbours.

use super::MOST_LANES;
use super::product::{Arrays, BAND_ROWS};
use crate::steps::{Constants, Layer, Multiplication, Packing};

/// The rows whose sums a wide product holds at once.
pub(super) const BYTE_ROWS: usize = 4;
const TERMS: usize = size_of::<i32>();
/// A narrow product takes this many cells at a time.
const CHAINS: usize = 4;

pub(super) fn packing(layer: &Layer) -> Packing {
    let is_narrow = layer.positions() < Multiplication::FEWEST_WIDE;
    let (positions, panel_rows) = if is_narrow { (1, BAND_ROWS) } else { (MOST_LANES, BYTE_ROWS) };
    Packing { terms: TERMS, outputs: 1, positions, panel_rows, is_sparse: false }
}

/// The weights are `[panels, cells, rows of a panel, 4]`. The index has each cell's words from the start of x.
pub(super) fn arrays(task: &Multiplication<'_>, packing: Packing, block: usize, constants: &mut Constants) -> Arrays {
    let (height, width) = (packing.panel_rows, task.places.len() * TERMS);
    let cells = task.places.len().next_multiple_of(if packing.positions == 1 { CHAINS } else { 1 });
    let mut values = vec![0; task.rows().next_multiple_of(height) * cells * TERMS];
    for row in 0..task.rows() {
        for (column, level) in task.matrix.row(row).within(block * width, (block + 1) * width).entries() {
            let (cell, term) = (column % width / TERMS, column % TERMS);
            values[((row / height * cells + cell) * height + row % height) * TERMS + term] = level as i8 as u8;
        }
    }
    let mut index: Vec<u32> = task.places.iter().map(|place| place * task.unit as u32).collect();
    index.resize(cells, 0);
    vec![("cols", cells), ("values", constants.add(&values)), ("index", constants.add(bytemuck::cast_slice(&index)))]
}
