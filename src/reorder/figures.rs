//! What an order costs a product that works on one tile of rows at a time.

use std::collections::HashSet;

use serde::Serialize;

use crate::matrix::{Band, IndexMap, Layer, Sparse};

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
        let tiles = matrix.rows.div_ceil(tile);
        let blocks = matrix.cols.div_ceil(tile);
        let width = u32::try_from(tile).unwrap_or(u32::MAX);
        let input = |column| IndexMap::apply(layer.col_map.as_ref(), column);
        let row_loads = matrix.rows.saturating_sub(layer.info.rows) + distinct(matrix, tile, layer.info.cols, input);
        let full_blocks = distinct(matrix, tile, blocks, |column| column / width);
        let empty_tiles = 1.0 - full_blocks as f64 / (tiles as f64 * blocks as f64).max(1.0);

        let size_of_band = |band: &Band<'_>| band.rows().map(|(_, row)| row.columns.len()).sum();
        let mut sizes: Vec<usize> = matrix.bands(tile).iter().map(size_of_band).collect();
        sizes.sort_unstable();
        // The tiles with no entry are not listed, and rank first.
        let size =
            |rank: usize| rank.checked_sub(tiles - sizes.len()).and_then(|at| sizes.get(at)).map_or(0, |&size| size);
        let tile_nnz = Spread { min: size(0), median: size(tiles / 2), max: size(tiles.saturating_sub(1)) };
        Self { row_loads, empty_tiles, tile_nnz }
    }
}

/// Over all tiles, how many distinct keys below `count` the columns of each have.
fn distinct(matrix: &Sparse, tile: usize, count: usize, key: impl Fn(u32) -> u32) -> usize {
    let uses = matrix.listed_rows().flat_map(|(id, row)| row.columns.iter().map(move |&column| (id / tile, column)));
    let uses = uses.map(|(tile, column)| (tile as u32, key(column))).filter(|&(_, key)| (key as usize) < count);
    // A table of all keys is quicker, but memory must follow the non-zeros.
    if count > 4 * matrix.nnz() {
        return uses.collect::<HashSet<_>>().len();
    }
    let mut last_tiles = vec![u32::MAX; count];
    uses.fold(0, |sum, (tile, key)| sum + usize::from(std::mem::replace(&mut last_tiles[key as usize], tile) != tile))
}
