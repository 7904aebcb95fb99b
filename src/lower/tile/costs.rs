//! Models the cycles of each way to tile a layer, and chooses the cheapest.
//!
//! Small tiles and blocks keep x in the cache, but pay for more calls, more copied borders, and more passes over the
//! sums and the weights. The model only has to rank the tilings of one group in one image.
//!
//! The parent module defines tile, block and strip. A *row* here is one output's row of weights and of sums.

use super::staging::{StagedAxis, StagingLayout};
use super::tiling::{LayerTiling, TilingProblem};
use crate::lower::steps::{Extent, Machine};

/// The bytes of a float, of a sum, and of a word of packed bytes.
const WORD_BYTES: usize = size_of::<f32>();
/// The share of the cache that x may take. The weights and y stream through the rest.
const X_SHARE: f64 = 0.75;
/// A packed word takes this many loads of bytes.
const LOADS_PER_WORD: f64 = WORD_BYTES as f64;
/// The share of a copy of x that misses the cache at the least. It is tuned.
const LEAST_COPY_MISSES: f64 = 0.5;
/// A copy that does not stay in the cache misses when it is written, and again when it is read.
const MOST_COPY_MISSES: f64 = 2.0;

pub(super) fn cheapest(problem: &TilingProblem<'_>) -> LayerTiling {
    let priced = problem.candidates().into_iter().map(|tiling| (problem.cycles(&tiling), tiling));
    let (_, tiling) = priced.min_by(|(a, _), (b, _)| a.total_cmp(b)).expect("there is always one tiling");
    tiling
}

/// The share of some bytes that do not stay in the cache. It is 0 up to `room` bytes, and rises to 1 at 1.5 times that.
fn evicted_share(bytes: f64, room: f64) -> f64 {
    (2.0 * (bytes / room - 1.0)).clamp(0.0, 1.0)
}

/// The length of an axis's whole tiles and of its last, short one, each with how many there are. A length may be 0.
fn tile_lengths(axis: &StagedAxis) -> [(usize, usize); 2] {
    [(axis.tile, axis.output / axis.tile), (axis.output % axis.tile, 1)]
}

/// What one strip of a block reads of x.
struct StripBytes {
    read: f64,
    /// The bytes that have left the cache by the next pass over them.
    evicted: f64,
}

impl TilingProblem<'_> {
    /// The bytes of an element of x as the products read it. A weight for it takes about as many.
    fn x_bytes(&self) -> usize {
        match self.packing {
            Some(packing) => packing.terms,
            None if self.layer.is_integer() => size_of::<i16>(),
            None => WORD_BYTES,
        }
    }

    /// The bytes of the copy of one block of a tile.
    fn staged_bytes(&self, staging: &StagingLayout) -> usize {
        staging.elements() * self.x_bytes()
    }

    /// The bytes of the cache that x may take.
    fn cache_room(&self) -> f64 {
        self.machine.cache.bytes as f64 * X_SHARE
    }

    fn rows(&self) -> f64 {
        self.layer.group_outputs() as f64
    }

    fn blocks(&self, tiling: &LayerTiling) -> f64 {
        self.channels().div_ceil(tiling.staging.channels) as f64
    }

    fn cycles(&self, tiling: &LayerTiling) -> f64 {
        let mut cycles = 0.0;
        for (lines, times_down) in tile_lengths(&tiling.staging.down) {
            for (width, times_across) in tile_lengths(&tiling.staging.across) {
                if lines > 0 && width > 0 {
                    cycles += (times_down * times_across) as f64 * self.tile_cycles(tiling, Extent { lines, width });
                }
            }
        }
        cycles
    }

    /// The cycles of one tile, with all its blocks.
    fn tile_cycles(&self, tiling: &LayerTiling, tile: Extent) -> f64 {
        let Machine { strip, cache, costs, .. } = self.machine;
        let rows = self.rows();
        let blocks = self.blocks(tiling);
        let extent = tiling.extent(tile.lines, tile.width);
        let strips = (extent.lines * extent.width.div_ceil(strip)) as f64;
        let nonzeros = rows * (self.channels() * self.layer.taps()) as f64 * self.density;
        let x = self.strip_of_x(tiling);

        let multiplying = nonzeros * extent.lines as f64 * self.multiply_add_cycles(extent.width);
        // Very sparse rows read only a part of x between them, so it takes more of them to make a pass.
        let passes_over_x = (rows / costs.rows_per_pass).min(rows * self.density);
        let starting_rows = strips * blocks * (rows * costs.row + passes_over_x * cache.misses(x.evicted));

        let weight_bytes = nonzeros * self.x_bytes() as f64;
        let y_bytes = rows * (strip * WORD_BYTES) as f64;
        let block_stays = weight_bytes / blocks + x.read + y_bytes <= self.cache_room();
        // How often this tile fetches the weights: for every strip, unless a block's data fit the cache together.
        let weight_fetches = if !block_stays {
            strips
        } else if blocks == 1.0 {
            // The only block is still there from the tile before.
            0.0
        } else {
            1.0
        };
        let fetching_weights = cache.misses(weight_bytes) * weight_fetches;

        let per_block = if tiling.is_direct() { costs.call } else { self.copy_cycles(&tiling.staging) };
        multiplying + starting_rows + self.sums_cycles(tiling, tile) + fetching_weights + blocks * per_block
    }

    /// The cycles that one weight takes along a line of this width.
    fn multiply_add_cycles(&self, width: usize) -> f64 {
        let Machine { lanes, strip, costs, .. } = self.machine;
        if let Some(packing) = self.packing {
            return width.next_multiple_of(packing.positions) as f64 * costs.packed_multiply_add;
        }
        let strip_cycles = |width: usize| {
            let registers = width.div_ceil(lanes).next_power_of_two();
            (registers as f64 * costs.multiply_add).max(costs.least_multiply_add)
        };
        let rest = width % strip;
        let short_strip = if rest > 0 { strip_cycles(rest) } else { 0.0 };
        (width / strip) as f64 * strip_cycles(strip) + short_strip
    }

    /// What a tile's sums cost outside the products.
    fn sums_cycles(&self, tiling: &LayerTiling, tile: Extent) -> f64 {
        let Machine { lanes, strip, cache, costs, .. } = self.machine;
        let positions = tile.lines * tile.width;
        let blocks = self.blocks(tiling);
        let bytes = self.rows() * (positions * WORD_BYTES) as f64;
        if !self.layer.is_integer() {
            // Each block after the first fetches y again.
            return (blocks - 1.0) * cache.misses(bytes);
        }
        let registers = positions.div_ceil(lanes);
        let vectors = registers.div_ceil(2 * strip / lanes);
        let finishing = self.rows() * (registers as f64 * costs.finish + vectors as f64 * costs.finish_vector);
        // Integer sums wait in a buffer, over which each block passes, and then the finish.
        let evicted = evicted_share(bytes + self.staged_bytes(&tiling.staging) as f64, self.cache_room());
        finishing + costs.call + (blocks + 1.0) * evicted * cache.misses(bytes)
    }

    /// The bytes of x that a product reads for one strip of one block, and how many of them the cache loses.
    fn strip_of_x(&self, tiling: &LayerTiling) -> StripBytes {
        let StagingLayout { down, across, channels } = &tiling.staging;
        let cache = self.machine.cache;
        let strip_bytes = self.machine.strip.min(tiling.extent(down.tile, across.tile).width) * self.x_bytes();
        let mut room = self.cache_room();
        let read = if let Some(stride) = tiling.direct_stride {
            let stride_bytes = stride * WORD_BYTES;
            // Rows whose distance has a large power of two in it fall into few of the cache's sets.
            let period = 1 << stride_bytes.max(1).trailing_zeros().min((cache.bytes / cache.ways).ilog2());
            room *= (strip_bytes.next_multiple_of(cache.line) as f64 / period as f64).min(1.0);
            let misalignment = if stride_bytes.is_multiple_of(cache.line) { 0 } else { cache.line };
            channels * stride_bytes.min(strip_bytes + misalignment)
        } else if self.packing.is_some() {
            // Each panel of a packed product passes over the whole tile.
            self.staged_bytes(&tiling.staging)
        } else {
            // The taps of a plane read one strip on each of some lines, and those strips may overlap.
            let further_lines = down.extent() - down.tile;
            let overlapping = strip_bytes + further_lines * across.extent() * self.x_bytes();
            let apart = (further_lines + 1) * strip_bytes;
            let planes = tiling.staging.copies() * channels;
            (planes * (overlapping.min(apart) + cache.line)).min(self.staged_bytes(&tiling.staging))
        };
        let read = read as f64;
        StripBytes { read, evicted: read * evicted_share(read, room) }
    }

    /// The cycles that it takes to copy one block of one tile.
    fn copy_cycles(&self, staging: &StagingLayout) -> f64 {
        let StagingLayout { down, across, channels } = staging;
        let call = self.machine.costs.call;
        let run = if staging.copies_flat(&self.layer.x) {
            Extent { lines: 1, width: staging.plane() }
        } else {
            Extent { lines: down.extent(), width: across.extent() }
        };
        let per_copy = (channels * run.lines) as f64 * self.line_copy_cycles(across, run.width) + call;
        let copying = staging.copies() as f64 * per_copy + call;

        // About one column of padding is filled for each tap but the middle one, an element at a time.
        let borders = (across.taps.len() - 1) as f64 * down.phases.len() as f64;
        let padding = borders * ((channels * down.extent()) as f64 + call);
        copying + padding + self.machine.cache.misses(self.copy_missed_bytes(staging))
    }

    /// The cycles that it takes to copy one line of this width.
    fn line_copy_cycles(&self, across: &StagedAxis, width: usize) -> f64 {
        let Machine { lanes, costs, .. } = self.machine;
        let has_runs = self.layer.x.accesses().iter().all(|access| access.strides[3].abs() <= 1);
        // Half of a copy is its load, which takes a cycle for each lane if it is strided.
        let mut per_register =
            if across.stride == 1 && has_runs { costs.copy } else { costs.copy / 2.0 + lanes as f64 };
        let mut loads = 1.0;
        if let Some(packing) = self.packing {
            let words = (packing.terms / WORD_BYTES) as f64;
            per_register = words * (costs.pack + LOADS_PER_WORD * (per_register - costs.copy));
            loads = LOADS_PER_WORD * words;
        }
        // On average, half of the last register is idle.
        let registers = width as f64 / lanes as f64 + 0.5;
        registers * per_register + costs.copy_line * loads
    }

    /// The bytes that miss the cache when one block of one tile is copied.
    fn copy_missed_bytes(&self, staging: &StagingLayout) -> f64 {
        let StagingLayout { down, across, .. } = staging;
        let bytes = self.staged_bytes(staging) as f64;
        let copies_across = across.phases.len() as f64;
        // Every tiling reads the tile's own lines once, so only what is read beyond those counts.
        let read = bytes * (across.stride as f64 / copies_across).min(1.0);
        let unavoidable = bytes / copies_across * down.tile as f64 / down.extent() as f64;
        let evicted = evicted_share(bytes, self.cache_room());
        let misses_of_copy = LEAST_COPY_MISSES + (MOST_COPY_MISSES - LEAST_COPY_MISSES) * evicted;
        (read - unavoidable).max(0.0) + bytes * misses_of_copy
    }
}
