//! Orders the columns once the rows are in tiles, so that each tile's entries gather in few blocks.
//!
//! This has no effect on the loads, but leaves more blocks empty for an engine that can skip them.

use rayon::prelude::*;

use super::arrangement::Arrangement;

/// Stands for the tiles of an empty column, and sorts after every tile.
const NO_TILE: u32 = u32::MAX;

/// Which tiles have entries in one column, among the rows that have been seen.
#[derive(Clone, Copy)]
struct ColumnUse {
    first_tile: u32,
    last_tile: u32,
    entries_in_last: u32,
    /// The first of the tiles with the most entries.
    busiest_tile: u32,
    entries_in_busiest: u32,
}

impl ColumnUse {
    const UNUSED: Self = Self {
        first_tile: NO_TILE,
        last_tile: NO_TILE,
        entries_in_last: 0,
        busiest_tile: NO_TILE,
        entries_in_busiest: 0,
    };

    /// Counts an entry in `tile`. Tiles must come in rising order.
    fn add(&mut self, tile: u32) {
        self.entries_in_last = if self.last_tile == tile { self.entries_in_last + 1 } else { 1 };
        self.first_tile = self.first_tile.min(tile);
        self.last_tile = tile;
        if self.entries_in_last > self.entries_in_busiest {
            self.busiest_tile = tile;
            self.entries_in_busiest = self.entries_in_last;
        }
    }

    fn sort_key(&self) -> [u32; 3] {
        [self.busiest_tile, self.first_tile, self.last_tile]
    }
}

/// The columns by the tile that uses them most, then by the first and the last that use them. Empty ones come last.
pub(super) fn by_tile(arrangement: &Arrangement, tile_rows: usize) -> Vec<u32> {
    let mut uses = vec![ColumnUse::UNUSED; arrangement.cols()];
    for (row, columns) in arrangement.entries.iter().enumerate() {
        let tile = (row / tile_rows) as u32;
        for &column in columns {
            uses[column as usize].add(tile);
        }
    }
    let mut keyed: Vec<_> = uses.iter().map(ColumnUse::sort_key).zip(0..).collect();
    keyed.par_sort_unstable();
    keyed.into_iter().map(|(_, column)| column).collect()
}
