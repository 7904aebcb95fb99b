//! Measures what an order costs a product that works on one tile of rows at a time. `spc reorder` decides by these
//! figures whether a new order is better, and reports them.

use std::collections::HashSet;

use serde::Serialize;

use crate::matrix::{Band, IndexMap, Layer, Sparse};

/// A table of all keys is used only if it has at most this many for each non-zero.
const MOST_KEYS_PER_ENTRY: usize = 4;

/// The cost of one layer in its present order.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct TileFigures {
    /// Over all tiles, the distinct rows of x that each needs, plus one for each extra stored row.
    pub row_loads: usize,
    /// The share of tile x tile blocks with no entry.
    pub empty_tiles: f64,
    pub tile_nnz: TileSizes,
}

/// How many non-zeros the tiles have.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct TileSizes {
    pub min: usize,
    pub median: usize,
    pub max: usize,
}

impl TileFigures {
    /// Measures `layer` in tiles of `tile` rows.
    pub fn of(layer: &Layer<Sparse>, tile: usize) -> Self {
        let matrix = &layer.matrix;
        let input_of = |column| IndexMap::apply(layer.col_map.as_ref(), column);
        let extra_rows = matrix.rows.saturating_sub(layer.info.rows);
        let row_loads = extra_rows + count_distinct(matrix, tile, layer.info.cols, input_of);

        let blocks_down = matrix.rows.div_ceil(tile);
        let blocks_across = matrix.cols.div_ceil(tile);
        let width = u32::try_from(tile).unwrap_or(u32::MAX);
        let used_blocks = count_distinct(matrix, tile, blocks_across, |column| column / width);
        let empty_tiles = 1.0 - used_blocks as f64 / (blocks_down as f64 * blocks_across as f64).max(1.0);

        Self { row_loads, empty_tiles, tile_nnz: TileSizes::of(matrix, tile) }
    }
}

impl TileSizes {
    fn of(matrix: &Sparse, tile: usize) -> Self {
        let tiles = matrix.rows.div_ceil(tile);
        let mut sizes: Vec<usize> = matrix.bands(tile).iter().map(Band::nnz).collect();
        if sizes.is_empty() {
            return Self { min: 0, median: 0, max: 0 };
        }
        sizes.sort_unstable();
        // The tiles with no entry are not listed, and rank first.
        let empty = tiles - sizes.len();
        let size_at = |rank: usize| if rank < empty { 0 } else { sizes[rank - empty] };
        Self { min: size_at(0), median: size_at(tiles / 2), max: size_at(tiles - 1) }
    }
}

/// Sums over the tiles how many distinct keys their columns have. Keys from `key_count` up are ignored.
fn count_distinct(matrix: &Sparse, tile_rows: usize, key_count: usize, key_of: impl Fn(u32) -> u32) -> usize {
    // A table of all keys is quicker than a set, but memory must follow the non-zeros.
    if key_count > MOST_KEYS_PER_ENTRY * matrix.nnz() {
        let mut seen = HashSet::new();
        for (id, row) in matrix.listed_rows() {
            let tile = (id / tile_rows) as u32;
            let keys = row.columns.iter().map(|&column| key_of(column));
            seen.extend(keys.filter(|&key| (key as usize) < key_count).map(|key| (tile, key)));
        }
        return seen.len();
    }
    let mut last_tiles = vec![u32::MAX; key_count];
    let mut distinct = 0;
    for (id, row) in matrix.listed_rows() {
        let tile = (id / tile_rows) as u32;
        for &column in row.columns {
            if let Some(last_tile) = last_tiles.get_mut(key_of(column) as usize) {
                distinct += usize::from(*last_tile != tile);
                *last_tile = tile;
            }
        }
    }
    distinct
}
