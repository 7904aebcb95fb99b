//! A quick estimate of MSE's cycles, from the rates that the simulator uses. It chooses the window, and serves
//! `advise`.
//!
//! A strip takes as long as the slowest of three things: the matrix unit, the port to the cache, and the memory.

use super::rates::{CACHE_BYTES, MEMORY_BYTES_PER_CYCLE, PORT_BYTES_PER_CYCLE, UNIT_CYCLES_PER_TRANSFER};
use super::{RegisterWindow, TILES_PER_MASK};
use crate::matrix::Sparse;
use crate::pack::counts::Seen;

/// The cache that a block of weights and a strip of x may take. y passes through the rest.
const ROOM: usize = CACHE_BYTES * 3 / 4;
/// A block of weights is given this much, however large the strip of x is.
const SMALLEST_BLOCK: usize = CACHE_BYTES / 8;

/// The window that [`estimate`] assumes.
const USUAL_WINDOW: RegisterWindow = RegisterWindow { tall: 9, wide: 3 };

/// How many blocks of rows keep the weights in the cache while the strips of x pass.
pub(super) fn blocks(weight_bytes: usize, strip_bytes: usize) -> usize {
    weight_bytes.div_ceil(ROOM.saturating_sub(strip_bytes).max(SMALLEST_BLOCK)).max(1)
}

/// What one strip of a window's full width does, in tiles.
#[derive(Clone, Copy, Default)]
pub(super) struct StripWork {
    pub x_loads: usize,
    pub weight_loads: usize,
    pub stores: usize,
    pub mmacfs: usize,
}

impl StripWork {
    /// Adds a window that slides over this number of `steps`.
    pub fn add_window(&mut self, RegisterWindow { tall, wide }: RegisterWindow, steps: usize, is_sparse: bool) {
        let tiles = steps * tall;
        self.x_loads += steps * wide;
        // Sparse tiles come two to a load, and their indices take loads of their own.
        self.weight_loads += if is_sparse { tiles.div_ceil(2) + tiles.div_ceil(TILES_PER_MASK) } else { tiles };
        self.stores += tall * wide;
        self.mmacfs += tiles * wide;
    }

    /// The cycles of the strip, whose x has `strip_bytes`. With blocks of rows, the weights stay in the cache from
    /// strip to strip.
    pub fn cycles(self, tile: usize, strip_bytes: usize, has_blocks: bool) -> f64 {
        let bytes = |tiles: usize| tiles * tile * tile * size_of::<f32>();
        let transfers = self.x_loads + self.weight_loads + self.stores;
        let weights = bytes(self.weight_loads);
        let missed_bytes = if strip_bytes > ROOM {
            bytes(transfers)
        } else if has_blocks {
            strip_bytes * (blocks(weights, strip_bytes) - 1)
        } else if weights + strip_bytes > CACHE_BYTES {
            weights
        } else {
            0
        };
        let unit_cycles = self.mmacfs as f64 + UNIT_CYCLES_PER_TRANSFER * transfers as f64;
        let port_cycles = bytes(transfers) as f64 / PORT_BYTES_PER_CYCLE;
        let memory_cycles = missed_bytes as f64 / MEMORY_BYTES_PER_CYCLE;
        unit_cycles.max(port_cycles).max(memory_cycles)
    }
}

/// The cycles of a product with n vectors under `nk`, with the usual window.
pub(super) fn estimate(matrix: &Sparse, tile: usize, is_sparse: bool, n: usize) -> u64 {
    let window = RegisterWindow { wide: n.div_ceil(tile).clamp(1, USUAL_WINDOW.wide), ..USUAL_WINDOW };
    let mut work = StripWork::default();
    let mut steps = Seen::below(matrix.cols.div_ceil(tile));
    for band in matrix.bands(window.tall * tile) {
        let tall = window.tall.min((matrix.rows - band.top).div_ceil(tile));
        steps.extend(band.columns().iter().map(|&column| column / tile as u32));
        work.add_window(RegisterWindow { tall, ..window }, steps.take_count(), is_sparse);
    }
    work.stores = matrix.rows.div_ceil(tile) * window.wide;
    let strips = n.div_ceil(tile) as f64 / window.wide as f64;
    (strips * work.cycles(tile, window.strip_bytes(tile, matrix.cols), true)) as u64
}
