//! What an order costs a product that works on one tile of rows at a time.

use serde::Serialize;

use crate::matrix::{IndexMap, Layer, Sparse};

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Figures {
    /// Over all tiles, the distinct rows of x that each needs, plus one for each extra stored row.
    pub row_loads: usize,
    /// The share of tile x tile blocks with no entry.
    pub empty_tiles: f64,
    pub tile_nnz: Spread,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Spread {
    pub min: usize,
    pub median: usize,
    pub max: usize,
}

impl Figures {
    pub fn of(layer: &Layer<Sparse>, tile: usize) -> Self {
        let matrix = &layer.matrix;
        let mut sizes = vec![0; matrix.rows.div_ceil(tile)];
        // The last tile that needed each input, and that had an entry in each block of columns, counting from 1.
        let (mut inputs, mut blocks) = (vec![0; layer.info.cols], vec![0; matrix.cols.div_ceil(tile)]);
        let (mut row_loads, mut full_blocks) = (matrix.rows.saturating_sub(layer.info.rows), 0);
        let width = u32::try_from(tile).unwrap_or(u32::MAX);
        for (id, row) in matrix.listed_rows() {
            let current = (id / tile + 1) as u32;
            let is_new = |last: &mut u32| usize::from(std::mem::replace(last, current) != current);
            sizes[id / tile] += row.columns.len();
            for &column in row.columns {
                row_loads += inputs.get_mut(IndexMap::apply(layer.col_map.as_ref(), column) as usize).map_or(0, is_new);
                full_blocks += is_new(&mut blocks[(column / width) as usize]);
            }
        }
        let empty_tiles = 1.0 - full_blocks as f64 / (sizes.len() as f64 * blocks.len() as f64).max(1.0);
        sizes.sort_unstable();
        let size = |rank: usize| sizes.get(rank).copied().unwrap_or(0);
        let tile_nnz = Spread { min: size(0), median: size(sizes.len() / 2), max: size(sizes.len().saturating_sub(1)) };
        Self { row_loads, empty_tiles, tile_nnz }
    }
}
