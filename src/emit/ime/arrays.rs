//! The arrays that a layer's kernel reads. Each panel stores only the cells in which it has a weight.

use super::ImePanelShape;
use super::tiles::{Tiles, panel, part_of};
use crate::error::{Result, bail};
use crate::limits::Limits;
use crate::matrix::{Row, Sparse};

/// The memory that is allowed for each byte of the tiles, which are copied as f32 before they are written.
const MEMORY_PER_TILE_BYTE: u128 = 8;

/// A matrix as the stored cells of its panels, in the order of use.
pub(super) struct CellArrays {
    pub tiles: Tiles,
    /// For each stored cell, where in the workspace its x is. A cell repeats if its levels need more than a byte.
    pub steps: Vec<u32>,
    /// How many steps each panel has.
    pub panels: Vec<u32>,
    /// The sum of each row's weights, wrapped as an i32. The kernel subtracts it, times x's zero point, from y.
    pub sums: Vec<f64>,
}

impl CellArrays {
    pub fn new(matrix: &Sparse, shape: ImePanelShape, limits: &Limits) -> Result<Self> {
        let panels = matrix.rows.div_ceil(shape.rows());
        let cells = matrix.cols.div_ceil(shape.terms());
        let most_cells = (panels as u128 * cells as u128).min((matrix.nnz() + panels) as u128);
        limits.check_memory("its tiles", MEMORY_PER_TILE_BYTE * most_cells * shape.value_bytes() as u128)?;
        if cells * shape.x_bytes() > i32::MAX as usize {
            bail!("a strip of its {} columns would take more than 2 GiB", matrix.cols);
        }
        let row_sum = |row: usize| f64::from(matrix.row(row).values.iter().sum::<f64>() as i64 as i32);
        let sums = (0..matrix.rows).map(row_sum).collect();
        let mut arrays = Self { tiles: Tiles::default(), steps: Vec::new(), panels: Vec::new(), sums };
        for number in 0..panels {
            let rows = panel(matrix, shape, number);
            let needed = needed_cells(&rows, shape);
            arrays.panels.push(needed.len() as u32);
            for (cell, part) in needed {
                arrays.tiles.push_cell(shape, &rows, cell, part);
                arrays.steps.push((cell * shape.x_bytes()) as u32);
            }
        }
        Ok(arrays)
    }

    /// How many cells are stored in all.
    pub fn cells(&self) -> usize {
        self.steps.len()
    }
}

/// The cells that a panel must store, in order, each with the [part](part_of) of its levels that it holds.
fn needed_cells(rows: &[Row<'_>], shape: ImePanelShape) -> Vec<(usize, usize)> {
    let mut needed = Vec::new();
    for (column, level) in rows.iter().flat_map(|row| row.entries()) {
        let parts = (0..).take_while(|&part| part_of(level, part) != 0);
        needed.extend(parts.map(|part| (column / shape.terms(), part)));
    }
    needed.sort_unstable();
    needed.dedup();
    if needed.is_empty() {
        // The kernel's loop runs at least once.
        needed.push((0, 0));
    }
    needed
}
