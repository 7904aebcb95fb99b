//! Cuts a layer into tiles of positions and blocks of channels, by the modelled cycles of each way to do so.

use super::staging::{Axis, Staging};
use crate::emit::riscv::{CACHE_LINE, CACHE_MISS, CACHE_WAYS, Core};
use crate::lower::steps::{CellLayout, Extent, LayerStep, Machine, Multiplication};

const FLOAT: usize = size_of::<f32>();
/// Blocks keep the groups of 2:4 whole.
const CHANNEL_STEP: usize = 4;
/// The share of the cache that x may take. The weights and y stream through the rest.
const X_SHARE: f64 = 0.75;
/// In cycles: a multiply-add for each register, the least that one takes, and copying a register.
const PRODUCT_COST: f64 = 1.2;
const LEAST_PRODUCT_COST: f64 = 2.9;
const COPY_COST: f64 = 4.4;
/// For a cell of x and one output, and for packing a register of words.
const PACKED_COST: f64 = 0.11;
const PACKING_COST: f64 = 14.0;
/// Finishing a register of integer sums, and starting a vector of them.
const FINISH_COST: f64 = 10.0;
const FINISH_OVERHEAD: f64 = 20.0;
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

    pub fn extents(&self) -> Vec<Extent> {
        let mut extents = Vec::new();
        for lines in self.staging.down.tiles() {
            for columns in self.staging.across.tiles() {
                let extent = self.extent(lines.len(), columns.len());
                if !extents.contains(&extent) {
                    extents.push(extent);
                }
            }
        }
        extents
    }
}

pub(super) struct Problem<'a> {
    pub layer: &'a LayerStep,
    pub packing: Option<CellLayout>,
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
    /// Those of a group, or its cells if x is packed.
    fn channels(&self) -> usize {
        (self.layer.shape[1] / self.layer.groups).div_ceil(self.packing.unwrap_or(CellLayout::NONE).terms)
    }

    /// The bytes of an element of x as the products read it. Its weights take about as many.
    fn x_bytes(&self) -> usize {
        self.packing.map_or(if self.layer.is_integer() { size_of::<i16>() } else { FLOAT }, |packing| packing.terms)
    }

    fn staging(&self, tile: [usize; 2], shares_copies: [bool; 2], channels: usize) -> Staging {
        let LayerStep { window, shape, .. } = self.layer;
        let outputs = self.layer.output_lengths();
        let [down, across] =
            [0, 1].map(|axis| Axis::new(window, axis, shape[2 + axis], outputs[axis], tile[axis], shares_copies[axis]));
        Staging { down, across, channels }
    }

    pub fn best(&self) -> Tiling {
        let [height, width] = self.layer.output_lengths();
        let spans_taps = self.packing.is_some_and(|packing| packing.words_of_tap(self.layer).is_some());
        if height * width < Multiplication::FEWEST_WIDE || self.machine.has_bare_products || spans_taps {
            return self.patches();
        }
        let blocks = part_lengths(self.channels(), if self.packing.is_some() { 2 } else { CHANNEL_STEP });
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
        if let Some(CellLayout { positions, .. }) = self.packing {
            return width.next_multiple_of(positions) as f64 * PACKED_COST;
        }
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
        let weight_bytes = nonzeros * self.x_bytes() as f64;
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
                own += self.sums_cycles(tiling, [lines, width], blocks);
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

    /// What a tile's sums cost outside the products.
    fn sums_cycles(&self, tiling: &Tiling, [lines, width]: [usize; 2], blocks: f64) -> f64 {
        let rows = (self.layer.outputs() / self.layer.groups) as f64;
        let bytes = rows * (lines * width * FLOAT) as f64;
        if !self.layer.is_integer() {
            return (blocks - 1.0) * Core::misses(bytes);
        }
        let staged = (tiling.staging.elements() * self.x_bytes()) as f64;
        let spilled = (2.0 * ((bytes + staged) / (self.machine.cache as f64 * X_SHARE) - 1.0)).clamp(0.0, 1.0);
        let registers = (lines * width).div_ceil(self.machine.lanes);
        let vectors = registers.div_ceil(2 * self.machine.strip / self.machine.lanes);
        let finishing = rows * (registers as f64 * FINISH_COST + vectors as f64 * FINISH_OVERHEAD);
        finishing + CALL_COST + (blocks + 1.0) * spilled * Core::misses(bytes)
    }

    /// The bytes of x that one strip of a block reads, and how many of those do not stay in the cache.
    fn strip_of_x(&self, tiling: &Tiling) -> (f64, f64) {
        let Staging { down, across, channels } = &tiling.staging;
        let cache = self.machine.cache;
        let strip = self.machine.strip.min(tiling.extent(down.tile, across.tile).width) * self.x_bytes();
        let mut room = cache as f64 * X_SHARE;
        let bytes = match self.direct_stride.filter(|_| tiling.is_direct).map(|stride| stride * FLOAT) {
            Some(stride) => {
                // Rows whose distance has a large power of two in it fall into few of the cache's sets.
                let period = 1 << stride.max(1).trailing_zeros().min((cache / CACHE_WAYS).ilog2());
                room *= (strip.next_multiple_of(CACHE_LINE) as f64 / period as f64).min(1.0);
                channels * stride.min(strip + if stride % CACHE_LINE == 0 { 0 } else { CACHE_LINE })
            }
            // Each panel of a packed product passes over the whole tile.
            None if self.packing.is_some() => tiling.staging.elements() * self.x_bytes(),
            None => {
                let copies = down.phases.len() * across.phases.len() * channels;
                let lines = down.extent() - down.tile;
                let of_copy = (strip + lines * across.extent() * self.x_bytes()).min((lines + 1) * strip) + CACHE_LINE;
                (copies * of_copy).min(tiling.staging.elements() * self.x_bytes())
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
        let words = self.packing.map(|packing| (packing.terms / FLOAT) as f64);
        let per_register =
            words.map_or(per_register, |words| words * (PACKING_COST + 4.0 * (per_register - COPY_COST)));
        let of_line =
            (width as f64 / lanes as f64 + 0.5) * per_register + VECTOR_COST * words.map_or(1.0, |words| 4.0 * words);
        let sides = (across.taps.len() - 1) as f64 * down.phases.len() as f64;
        let mut cycles = copies * ((channels * lines) as f64 * of_line + CALL_COST) + CALL_COST;
        cycles += sides * ((channels * down.extent()) as f64 + CALL_COST);

        let bytes = (staging.elements() * self.x_bytes()) as f64;
        let read = bytes * (across.stride as f64 / across.phases.len() as f64).min(1.0);
        // A copy that does not stay in the cache misses when it is written, and again when it is read.
        let missed = (read - bytes / across.phases.len() as f64 * down.tile as f64 / down.extent() as f64).max(0.0)
            + bytes * (0.5 + 1.5 * (2.0 * (bytes / room - 1.0)).clamp(0.0, 1.0));
        cycles + missed / CACHE_LINE as f64 * CACHE_MISS
    }
}
