//! MSE's cycles by the constants of the simulator's model, quickly. They choose the window, and serve `advise`.

use super::rates::{CACHE_BYTES, MEMORY_BYTES_PER_CYCLE, PORT_BYTES_PER_CYCLE, UNIT_CYCLES_PER_TRANSFER};
use super::{TILES_PER_MASK, Window};
use crate::matrix::Sparse;
use crate::pack::counts::Seen;

/// The cache that a block of weights and a strip of x may take. y passes through the rest.
const ROOM: usize = CACHE_BYTES * 3 / 4;
const SMALLEST_BLOCK: usize = CACHE_BYTES / 8;

/// How many blocks of rows keep the weights in the cache while the strips of x pass.
pub(super) fn blocks(weight_bytes: usize, strip_bytes: usize) -> usize {
    weight_bytes.div_ceil(ROOM.saturating_sub(strip_bytes).max(SMALLEST_BLOCK)).max(1)
}

/// What one strip of a window's full width does, in tiles.
#[derive(Clone, Copy, Default)]
pub(super) struct Work {
    pub x_loads: usize,
    pub weight_loads: usize,
    pub stores: usize,
    pub mmacfs: usize,
}

impl Work {
    /// Adds a window that slides over so many steps.
    pub fn with(self, Window { tall, wide }: Window, steps: usize, is_sparse: bool) -> Self {
        let tiles = steps * tall;
        Self {
            x_loads: self.x_loads + steps * wide,
            weight_loads: self.weight_loads
                + if is_sparse { tiles.div_ceil(2) + tiles.div_ceil(TILES_PER_MASK) } else { tiles },
            stores: self.stores + tall * wide,
            mmacfs: self.mmacfs + tiles * wide,
        }
    }

    /// `strip_bytes` are those of x. With blocks of rows, the weights stay in the cache from strip to strip.
    pub fn cycles(self, tile: usize, strip_bytes: usize, has_blocks: bool) -> f64 {
        let bytes = |tiles: usize| tiles * tile * tile * size_of::<f32>();
        let transfers = self.x_loads + self.weight_loads + self.stores;
        let weights = bytes(self.weight_loads);
        let missed = if strip_bytes > ROOM {
            bytes(transfers)
        } else if has_blocks {
            strip_bytes * (blocks(weights, strip_bytes) - 1)
        } else {
            weights * usize::from(weights + strip_bytes > CACHE_BYTES)
        };
        let unit = self.mmacfs as f64 + UNIT_CYCLES_PER_TRANSFER * transfers as f64;
        unit.max(bytes(transfers) as f64 / PORT_BYTES_PER_CYCLE).max(missed as f64 / MEMORY_BYTES_PER_CYCLE)
    }
}

/// For n vectors under `nk`, with a window of 9 x 3 tiles.
pub(super) fn estimate(matrix: &Sparse, tile: usize, is_sparse: bool, n: usize) -> u64 {
    let window = Window { tall: 9, wide: 3.min(n.div_ceil(tile)).max(1) };
    let mut work = Work::default();
    let mut steps = Seen::below(matrix.cols.div_ceil(tile));
    for band in matrix.bands(window.tall * tile) {
        let tall = window.tall.min((matrix.rows - band.top).div_ceil(tile));
        steps.extend(band.columns().iter().map(|&column| column / tile as u32));
        work = work.with(Window { tall, ..window }, steps.take_count(), is_sparse);
    }
    work.stores = matrix.rows.div_ceil(tile) * window.wide;
    let strips = n.div_ceil(tile) as f64 / window.wide as f64;
    (strips * work.cycles(tile, window.strip_bytes(tile, matrix.cols), true)) as u64
}
