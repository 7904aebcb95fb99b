//! An integer layer on a target with a [`ByteBackend`](crate::lower::steps::ByteBackend), which has little memory.
//!
//! A tile is one strip, with all the channels of its group. Its copy of x stays in bytes, and a 1x1 layer needs none.
//! The product takes a *chunk* of outputs at a time, so that few sums wait for the finish.

use std::ops::Range;

use super::Tiler;
use super::integers::{OutputTile, PendingSums, SumLayout};
use super::layer::greatest_common_divisor;
use super::staging::{InputTile, StagedAxis, StagingLayout, TapCopies};
use crate::error::Result;
use crate::graph::{Tensor, Type};
use crate::lower::steps::{
    Access, BufferId, ByteKernel, ByteProduct, Expression, Extent, LaneAxis, LayerStep, PlacedRow, PlacedWeight,
    Pointer, PointerFootprint, Routine, RoutineCall, Usage,
};
use crate::matrix::Element;

/// The sums of a chunk of whole strips take the cache's size divided by this.
const SUMS_SHARE: usize = 4;
/// A copy of x may take the cache's size times this.
const CACHES_OF_COPIES: usize = 2;
/// A tile does not shrink below this many positions to save memory.
const FEWEST_POSITIONS: usize = 16;
/// A vector along the outputs takes about as long as this many along the positions.
const COST_ALONG_OUTPUTS: usize = 2;

/// Where the products find x.
enum ByteSource {
    InPlace(Access),
    /// In this buffer, to which each tile is copied.
    Staged(BufferId),
}

/// What all the calls of a layer share.
struct ByteLayer<'a> {
    layer: &'a LayerStep,
    staging: StagingLayout,
    source: ByteSource,
    /// The rows of a whole chunk.
    chunk_rows: usize,
    sums: PendingSums,
    /// The buffer with the kernel's constants.
    weights: BufferId,
    /// Each size of tile, with its routine.
    routines: Vec<(usize, Routine)>,
}

/// What is added to each byte of x to make it signed.
fn sign_offset(layer: &LayerStep) -> Expression {
    Expression::integer(if layer.x.element == Element::U8 { i8::MIN.into() } else { 0 }, Element::I32)
}

/// The signed byte that stands for zero.
fn signed_zero_point(layer: &LayerStep) -> Expression {
    layer.zero_point.clone().plus(sign_offset(layer))
}

/// The copy of a tile. If it has several lines, each tap across gets a copy of its own, so that a tap reads one run.
fn staging_for(layer: &LayerStep, tile: Extent) -> StagingLayout {
    let copies_across = if tile.lines > 1 { TapCopies::Separate } else { TapCopies::Shared };
    StagingLayout {
        down: StagedAxis::new(layer, 0, tile.lines, TapCopies::Shared),
        across: StagedAxis::new(layer, 1, tile.width, copies_across),
        channels: layer.group_channels(),
    }
}

/// The copy of the largest tile of at most `lanes` positions that fits `room` bytes.
fn largest_staging(layer: &LayerStep, lanes: usize, room: usize) -> StagingLayout {
    let [height, width] = layer.output_lengths();
    let mut tile = Extent { lines: (lanes / width).clamp(1, height), width: width.min(lanes) };
    loop {
        let staging = staging_for(layer, tile);
        if staging.elements() <= room || tile.lines * tile.width <= FEWEST_POSITIONS {
            return staging;
        }
        if tile.lines > 1 {
            tile.lines = tile.lines.div_ceil(2);
        } else {
            tile.width = tile.width.div_ceil(2);
        }
    }
}

/// x, if the products can read it where it is.
fn readable_in_place(layer: &LayerStep, axis: LaneAxis) -> Option<&Access> {
    let x = layer.x.as_load().filter(|_| layer.x.element == Element::I8)?;
    let window = &layer.window;
    let [height, width] = layer.input_lengths();
    let is_pointwise = layer.taps() == 1 && window.strides == [1, 1] && window.pads == [(0, 0); 2];
    let has_runs = match axis {
        LaneAxis::Positions => height == 1 && x.strides[1] > 0 && (width == 1 || x.strides[3] == 1),
        LaneAxis::Outputs => x.strides[1] == 1,
    };
    (is_pointwise && has_runs).then_some(x)
}

/// The non-zeros of each output. `places` has an entry for each tap and channel, with the channels running fastest.
fn placed_rows(layer: &LayerStep, places: &[usize]) -> Vec<PlacedRow> {
    let taps = layer.taps();
    let mut rows = Vec::new();
    for levels in layer.weights.values::<i32>().chunks(layer.terms()) {
        let mut row = PlacedRow::new();
        for (term, &level) in levels.iter().enumerate().filter(|&(_, &level)| level != 0) {
            row.push(PlacedWeight { place: places[term % taps * layer.group_channels() + term / taps], level });
        }
        row.sort_by_key(|weight| weight.place);
        rows.push(row);
    }
    rows
}

/// The distinct numbers of positions that the tiles have.
fn tile_widths(staging: &StagingLayout) -> Vec<usize> {
    let mut widths = Vec::new();
    for lines in staging.down.tiles() {
        widths.extend(staging.across.tiles().map(|columns| lines.len() * columns.len()));
    }
    widths.sort_unstable();
    widths.dedup();
    widths
}

impl Tiler<'_> {
    /// The most bytes that a layer's copies should take. A budget for the arena asks for less by assuming less cache.
    pub(super) fn room_for_copies(&self) -> usize {
        CACHES_OF_COPIES * self.machine.cache.bytes
    }

    /// Adds the calls of a layer, and says so, if it is one for the backend's products of bytes.
    pub(super) fn byte_layer(&mut self, layer: &LayerStep) -> Result<bool> {
        let Some(tiled) = self.prepare_byte_layer(layer) else { return Ok(false) };
        for image in 0..layer.batch() {
            for lines in tiled.staging.down.tiles() {
                self.repeat(tiled.staging.across.tiles(), |tiler, columns| {
                    tiler.repeat(0..layer.groups, |tiler, group| {
                        let outputs = group * layer.group_outputs()..(group + 1) * layer.group_outputs();
                        let tile = OutputTile { image, outputs, lines: lines.clone(), columns: columns.clone() };
                        tiler.byte_tile(&tiled, group, &tile)
                    })
                })?;
                self.end_iteration();
            }
        }
        Ok(true)
    }

    /// Chooses a layer's tiles, and gets its buffers and its routines.
    fn prepare_byte_layer<'a>(&mut self, layer: &'a LayerStep) -> Option<ByteLayer<'a>> {
        let backend = self.backend.byte_backend().filter(|_| layer.is_integer())?;
        let strip = backend.most_lanes(LaneAxis::Positions);
        let panel = backend.most_lanes(LaneAxis::Outputs);
        let outputs = layer.group_outputs();
        let is_narrow = COST_ALONG_OUTPUTS * layer.positions() * outputs.div_ceil(panel) < outputs;
        let axis = if is_narrow { LaneAxis::Outputs } else { LaneAxis::Positions };
        let in_place = readable_in_place(layer, axis);
        let room = if in_place.is_some() { usize::MAX } else { self.room_for_copies() };
        let most_positions = if is_narrow { 1 } else { strip };
        let staging = largest_staging(layer, most_positions, room);

        let (source, places) = match in_place {
            Some(x) => {
                let places = (0..staging.channels).map(|channel| channel * x.strides[1] as usize);
                (ByteSource::InPlace(x.clone()), places.collect())
            }
            None => {
                let copy = self.buffers.row_major(Element::I8, &[staging.elements()]);
                (ByteSource::Staged(copy.buffer), staging.places())
            }
        };
        let positions = staging.down.tile * staging.across.tile;
        // A chunk does not depend on the tile, so that all the bands of a layer can share their constants.
        let fitting_rows = self.machine.cache.bytes / SUMS_SHARE / size_of::<i32>() / most_positions;
        let chunk_rows = fitting_rows.clamp(1, outputs.min(ByteProduct::MOST_ROWS));
        let layout = SumLayout { rows: chunk_rows, interleaved: 1, line_stride: 0, row_stride: positions };
        let sums = self.offset_sums(layer, layout, signed_zero_point(layer));

        let rows = placed_rows(layer, &places);
        let widths = tile_widths(&staging);
        let task = ByteProduct {
            axis,
            chunks: rows.chunks(outputs).flat_map(|group| group.chunks(chunk_rows)).collect(),
            last_place: places.iter().copied().fold(0, usize::max),
            unit: places.iter().copied().fold(0, greatest_common_divisor).max(1),
            periods: if in_place.is_some() { &[] } else { &[staging.across.extent(), staging.plane()] },
            widths: &widths,
        };
        let ByteKernel { constants, routines } = self.backend.byte_backend()?.product(&task);
        self.routines.extend(routines.iter().map(|routine| routine.number));
        let weights = self.buffers.table(Tensor::from_bytes(Type::new(Element::U8, &[constants.len()]), &constants));
        let routines = widths.into_iter().zip(routines).collect();
        Some(ByteLayer { layer, staging, source, chunk_rows, sums, weights: weights.buffer, routines })
    }

    /// Adds the calls of one tile of one group.
    fn byte_tile(&mut self, tiled: &ByteLayer<'_>, group: usize, tile: &OutputTile) -> Result<()> {
        let x = self.stage_bytes(tiled, group, tile)?;
        let width = tile.lines.len() * tile.columns.len();
        let &(_, routine) = tiled.routines.iter().find(|&&(listed, _)| listed == width).expect("every width is listed");
        let mut sums = tiled.sums.clone();
        sums.layout.line_stride = tile.columns.len();
        sums.layout.row_stride = width;

        let Range { start, end } = tile.outputs;
        let first_chunk = group * tile.outputs.len().div_ceil(tiled.chunk_rows);
        self.repeat((first_chunk..).zip((start..end).step_by(tiled.chunk_rows)), |tiler, (chunk, first)| {
            let entry = Pointer {
                buffer: tiled.weights,
                offset: (chunk * ByteKernel::ENTRY_BYTES) as isize,
                advance: 0,
                footprint: PointerFootprint::run(Usage::Read, ByteKernel::ENTRY_BYTES),
            };
            let pointers = vec![x, tiler.buffer_pointer(sums.buffer, Usage::Write), entry];
            tiler.step.calls.push(RoutineCall { routine, pointers });
            let outputs = first..end.min(first + tiled.chunk_rows);
            tiler.finish_sums(&sums, &OutputTile { outputs, ..tile.clone() })
        })
    }

    /// Adds the calls that copy a tile's bytes, if any are needed, and gives where the product finds them.
    fn stage_bytes(&mut self, tiled: &ByteLayer<'_>, group: usize, tile: &OutputTile) -> Result<Pointer> {
        let layer = tiled.layer;
        let channels = group * layer.group_channels()..(group + 1) * layer.group_channels();
        match tiled.source {
            ByteSource::InPlace(ref x) => {
                let part = OutputTile { outputs: channels, ..tile.clone() };
                Ok(self.tensor_pointer(&part.corner_of(x), &part.shape(), Usage::Read))
            }
            ByteSource::Staged(buffer) => {
                let OutputTile { image, lines, columns, .. } = tile.clone();
                let x = layer.x.clone().cast(Element::I32).plus(sign_offset(layer));
                let input = InputTile { image, channels, lines, columns };
                self.sweeps(&tiled.staging.sweeps(&x, &signed_zero_point(layer), &input, buffer))?;
                Ok(self.buffer_pointer(buffer, Usage::Read))
            }
        }
    }
}
