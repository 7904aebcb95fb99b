//! Cuts a layer into tiles of positions and blocks of channels, by the modelled cycles of each way to do so.

use super::staging::{Axis, Staging};
use crate::riscv::{CACHE_LINE, CACHE_MISS, CACHE_WAYS};
use crate::steps::{Extent, Layer, Machine, Multiplication};

const FLOAT: usize = size_of::<f32>();
/// Blocks keep the groups of 2:4 whole.
const CHANNEL_STEP: usize = 4;
/// The share of the cache that x may take. The weights and y stream through the rest.
const X_SHARE: f64 = 0.75;
/// In cycles: a multiply-add for each register, the least that one takes, and copying a register.
const PRODUCT_COST: f64 = 1.2;
const LEAST_PRODUCT_COST: f64 = 2.9;
const COPY_COST: f64 = 4.4;
/// Starting and storing a row of sums, with its share of the short loops' branches.
const ROW_COST: f64 = 70.0;
const VECTOR_COST: f64 = 5.0;
const CALL_COST: f64 = 50.0;
/// About this many rows share a pass over x.
const PANEL_ROWS: f64 = 5.0;

#[derive(Clone)]
pub(super) struct Tiling {
    pub staging: Staging,
    /// The products read x where it is, and nothing is copied.
    pub is_direct: bool,
}

impl Tiling {
    /// Lines that follow each other in the copy are one long line.
    pub fn extent(&self, lines: usize, width: usize) -> Extent {
        let across = &self.staging.across;
        if width == across.output && width == across.extent() {
            Extent { lines: 1, width: lines * width }
        } else {
            Extent { lines, width }
        }
    }
}

pub(super) struct Problem<'a> {
    pub layer: &'a Layer,
    pub machine: Machine,
    /// The share of the weights that are not zero.
    pub density: f64,
    /// The elements between the rows of x, if products can read it in place.
    pub direct_stride: Option<usize>,
}

/// The lengths that cut `whole` into one, two, three and ever more parts, each a multiple of `step`.
fn part_lengths(whole: usize, step: usize) -> Vec<usize> {
    let mut lengths = Vec::new();
    let mut parts = 1;
    while lengths.last().is_none_or(|&last| last > step) {
        lengths.push(whole.div_ceil(parts).next_multiple_of(step).min(whole));
        parts += parts.div_ceil(8);
    }
    lengths.dedup();
    lengths
}

impl Problem<'_> {
    fn channels(&self) -> usize {
        self.layer.shape[1] / self.layer.groups
    }

    fn staging(&self, tile: [usize; 2], shares_copies: [bool; 2], channels: usize) -> Staging {
        let Layer { window, shape, .. } = self.layer;
        let outputs = self.layer.output_lengths();
        let [down, across] =
            [0, 1].map(|axis| Axis::new(window, axis, shape[2 + axis], outputs[axis], tile[axis], shares_copies[axis]));
        Staging { down, across, channels }
    }

    pub fn best(&self) -> Tiling {
        let [height, width] = self.layer.output_lengths();
        if height * width < Multiplication::FEWEST_WIDE || self.machine.has_bare_products {
            return self.patches();
        }
        let blocks = part_lengths(self.channels(), CHANNEL_STEP);
        let mut tiles: Vec<[usize; 2]> = part_lengths(height, 1).into_iter().map(|lines| [lines, width]).collect();
        if height == 1 {
            tiles.extend(part_lengths(width, self.machine.strip).into_iter().map(|part| [1, part]));
        }
        let mut candidates = Vec::new();
        for &channels in &blocks {
            for &tile in &tiles {
                for shares_across in [true, false] {
                    candidates.push(Tiling {
                        staging: self.staging(tile, [true, shares_across], channels),
                        is_direct: false,
                    });
                }
            }
            if self.direct_stride.is_some() {
                candidates
                    .push(Tiling { staging: self.staging([height, width], [true; 2], channels), is_direct: true });
            }
        }
        let costs = candidates.into_iter().map(|tiling| (self.cycles(&tiling), tiling));
        costs.min_by(|a, b| a.0.total_cmp(&b.0)).expect("there is always one tile").1
    }

    /// One block, with a copy for each tap.
    fn patches(&self) -> Tiling {
        let [height, width] = self.layer.output_lengths();
        let is_direct = self.direct_stride.is_some();
        let mut tile = [height, width];
        if !is_direct && height * width > self.machine.strip {
            tile = [(self.machine.strip / width).clamp(1, height), width.min(self.machine.strip)];
        }
        Tiling { staging: self.staging(tile, [false; 2], self.channels()), is_direct }
    }

    /// For each non-zero, along a line of this width.
    fn product_cycles(&self, width: usize) -> f64 {
        let Machine { lanes, strip, .. } = self.machine;
        let of_strip =
            |width: usize| (width.div_ceil(lanes).next_power_of_two() as f64 * PRODUCT_COST).max(LEAST_PRODUCT_COST);
        let rest = width % strip;
        (width / strip) as f64 * of_strip(strip) + if rest > 0 { of_strip(rest) } else { 0.0 }
    }

    fn cycles(&self, tiling: &Tiling) -> f64 {
        let Staging { down, across, channels } = &tiling.staging;
        let rows = (self.layer.outputs() / self.layer.groups) as f64;
        let blocks = self.channels().div_ceil(*channels) as f64;
        let nonzeros = rows * (self.channels() * down.taps.len() * across.taps.len()) as f64 * self.density;
        let misses = |bytes: f64| bytes / CACHE_LINE as f64 * CACHE_MISS;
        let room = self.machine.cache as f64 * X_SHARE;
        let (strip_bytes, spilled) = self.strip_of_x(tiling);
        let weight_bytes = nonzeros * FLOAT as f64;
        let keeps_weights = weight_bytes / blocks + strip_bytes + rows * (self.machine.strip * FLOAT) as f64 <= room;

        let mut cycles = 0.0;
        for (lines, times_down) in [(down.tile, down.output / down.tile), (down.output % down.tile, 1)] {
            for (width, times_across) in [(across.tile, across.output / across.tile), (across.output % across.tile, 1)]
            {
                if lines * width == 0 {
                    continue;
                }
                let extent = tiling.extent(lines, width);
                let strips = (extent.lines * extent.width.div_ceil(self.machine.strip)) as f64;
                let mut own = nonzeros * extent.lines as f64 * self.product_cycles(extent.width);
                own += strips * blocks * (rows * ROW_COST + rows / PANEL_ROWS * misses(spilled));
                own += (blocks - 1.0) * misses(rows * (lines * width * FLOAT) as f64);
                own += misses(weight_bytes)
                    * if keeps_weights && blocks == 1.0 {
                        0.0
                    } else if keeps_weights {
                        1.0
                    } else {
                        strips
                    };
                own += blocks * if tiling.is_direct { CALL_COST } else { self.copy_cycles(&tiling.staging, room) };
                cycles += (times_down * times_across) as f64 * own;
            }
        }
        cycles
    }

    /// The bytes of x that one strip of a block reads, and how many of those do not stay in the cache.
    fn strip_of_x(&self, tiling: &Tiling) -> (f64, f64) {
        let Staging { down, across, channels } = &tiling.staging;
        let cache = self.machine.cache;
        let strip = self.machine.strip.min(tiling.extent(down.tile, across.tile).width) * FLOAT;
        let mut room = cache as f64 * X_SHARE;
        let bytes = match self.direct_stride.filter(|_| tiling.is_direct).map(|stride| stride * FLOAT) {
            Some(stride) => {
                // Rows whose distance has a large power of two in it fall into few of the cache's sets.
                let period = 1 << stride.max(1).trailing_zeros().min((cache / CACHE_WAYS).ilog2());
                room *= (strip.next_multiple_of(CACHE_LINE) as f64 / period as f64).min(1.0);
                channels * stride.min(strip + if stride % CACHE_LINE == 0 { 0 } else { CACHE_LINE })
            }
            None => {
                let copies = down.phases.len() * across.phases.len() * channels;
                let lines = down.extent() - down.tile;
                let of_copy = (strip + lines * across.extent() * FLOAT).min((lines + 1) * strip) + CACHE_LINE;
                (copies * of_copy).min(tiling.staging.elements() * FLOAT)
            }
        } as f64;
        (bytes, bytes * (2.0 * (bytes / room - 1.0)).clamp(0.0, 1.0))
    }

    /// For one block of one tile.
    fn copy_cycles(&self, staging: &Staging, room: f64) -> f64 {
        let Staging { down, across, channels } = staging;
        let lanes = self.machine.lanes;
        let copies = (down.phases.len() * across.phases.len()) as f64;
        let is_flat = staging.copies_flat(&self.layer.x);
        let (lines, width) =
            if is_flat { (1, down.extent() * across.extent()) } else { (down.extent(), across.extent()) };
        let is_contiguous = across.stride == 1 && self.layer.x.accesses().iter().all(|own| own.strides[3].abs() <= 1);
        let per_register = if is_contiguous { COPY_COST } else { COPY_COST / 2.0 + lanes as f64 };
        let of_line = (width as f64 / lanes as f64 + 0.5) * per_register + VECTOR_COST;
        let sides = (across.taps.len() - 1) as f64 * down.phases.len() as f64;
        let mut cycles = copies * ((channels * lines) as f64 * of_line + CALL_COST) + CALL_COST;
        cycles += sides * ((channels * down.extent()) as f64 + CALL_COST);

        let bytes = (staging.elements() * FLOAT) as f64;
        let read = bytes * (across.stride as f64 / across.phases.len() as f64).min(1.0);
        // A copy that does not stay in the cache misses when it is written, and again when it is read.
        let missed = (read - bytes / across.phases.len() as f64 * down.tile as f64 / down.extent() as f64).max(0.0)
            + bytes * (0.5 + 1.5 * (2.0 * (bytes / room - 1.0)).clamp(0.0, 1.0));
        cycles + missed / CACHE_LINE as f64 * CACHE_MISS
    }
}
