//! Copies a tile of an image so that each tap of a window reads a run of neighbouring elements.
//!
//! The copy is `[copies down, copies across, channels, lines, width]`, with zeros where the image has its padding.
//! Along each axis, taps that are a whole number of strides apart can share a copy. For a window of 3 at stride 2,
//! one copy has the even elements and serves the taps 0 and 2, and another has the odd ones and serves the tap 1.

use std::ops::Range;

use crate::lower::steps::{Access, BufferId, Expression, LayerStep, Sweep};

/// Whether the taps along an axis share copies where they can.
#[derive(Clone, Copy)]
pub(super) enum TapCopies {
    Shared,
    Separate,
}

/// Where a tap finds its elements along one axis.
#[derive(Clone, Copy)]
pub(super) struct StagedTap {
    copy: usize,
    /// How many entries into the copy the tap starts.
    shift: usize,
}

/// How one axis of a window reads a tile.
#[derive(Clone)]
pub(super) struct StagedAxis {
    /// The length of x along this axis.
    input: usize,
    /// The length of y along this axis.
    pub output: usize,
    pub stride: usize,
    padding_before: usize,
    /// The length of a whole tile along this axis, in positions of y.
    pub tile: usize,
    /// For each copy, the offset within the window of its first entry. Its later entries are a stride apart.
    pub phases: Vec<usize>,
    pub taps: Vec<StagedTap>,
}

/// Along one axis, the entries of one copy for one tile.
struct CopyEntries {
    /// How many entries the tile's outputs read.
    needed: usize,
    /// The entries that lie inside the image. The others are padding.
    inside: Range<usize>,
    /// The index in the image of the first entry that lies inside.
    first_input: isize,
}

impl StagedAxis {
    /// `axis` is 0 for the way down, and 1 for the way across.
    pub fn new(layer: &LayerStep, axis: usize, tile: usize, copies: TapCopies) -> Self {
        let window = &layer.window;
        let stride = window.strides[axis];
        let mut phases = Vec::new();
        let mut taps = Vec::new();
        for tap in 0..window.kernel[axis] {
            let distance = tap * window.dilations[axis];
            let (phase, shift) = match copies {
                TapCopies::Shared => (distance % stride, distance / stride),
                TapCopies::Separate => (distance, 0),
            };
            let copy = phases.iter().position(|&known| known == phase).unwrap_or(phases.len());
            if copy == phases.len() {
                phases.push(phase);
            }
            taps.push(StagedTap { copy, shift });
        }
        let input = layer.input_lengths()[axis];
        let output = layer.output_lengths()[axis];
        Self { input, output, stride, padding_before: window.pads[axis].0, tile, phases, taps }
    }

    /// The entries that a copy has room for.
    pub fn extent(&self) -> usize {
        self.tile + self.taps.iter().map(|tap| tap.shift).max().unwrap_or(0)
    }

    /// Each tile's range of positions along this axis. The last may be short.
    pub fn tiles(&self) -> impl Iterator<Item = Range<usize>> {
        (0..self.output).step_by(self.tile).map(|first| first..self.output.min(first + self.tile))
    }

    /// Which entries of a copy the tile at `outputs` needs, and where in the image they come from.
    fn entries(&self, copy: usize, outputs: &Range<usize>) -> CopyEntries {
        let shifts = self.taps.iter().filter(|tap| tap.copy == copy).map(|tap| tap.shift);
        let needed = outputs.len() + shifts.max().unwrap_or(0);
        // These indices count from the start of the padding.
        let origin = outputs.start * self.stride + self.phases[copy];
        let entries_before = |index: usize| index.saturating_sub(origin).div_ceil(self.stride);
        let end = entries_before(self.padding_before + self.input).min(needed);
        let start = entries_before(self.padding_before).min(end);
        let first_input = (origin + start * self.stride) as isize - self.padding_before as isize;
        CopyEntries { needed, inside: start..end, first_input }
    }
}

/// How the copy of one block of one tile lies in its buffer.
#[derive(Clone)]
pub(super) struct StagingLayout {
    pub down: StagedAxis,
    pub across: StagedAxis,
    /// The channels of a block, or its cells if x is packed.
    pub channels: usize,
}

/// Some channels of x in one image, as far as some lines and columns of y read them.
#[derive(Clone)]
pub(super) struct InputTile {
    pub image: usize,
    pub channels: Range<usize>,
    pub lines: Range<usize>,
    pub columns: Range<usize>,
}

impl StagingLayout {
    /// The elements of one channel of one copy.
    pub fn plane(&self) -> usize {
        self.down.extent() * self.across.extent()
    }

    pub fn copies(&self) -> usize {
        self.down.phases.len() * self.across.phases.len()
    }

    /// The elements of all the copies.
    pub fn elements(&self) -> usize {
        self.copies() * self.channels * self.plane()
    }

    /// The element at which a copy starts.
    fn start(&self, copy_down: usize, copy_across: usize) -> usize {
        (copy_down * self.across.phases.len() + copy_across) * self.channels * self.plane()
    }

    /// Where each tap's run starts for each channel, with the channels running fastest.
    pub fn places(&self) -> Vec<usize> {
        let mut places = Vec::new();
        for down in &self.down.taps {
            for across in &self.across.taps {
                let first = self.start(down.copy, across.copy) + down.shift * self.across.extent() + across.shift;
                places.extend((0..self.channels).map(|channel| first + channel * self.plane()));
            }
        }
        places
    }

    /// Whether a copy's lines lie as the image's do, so that one run copies them all.
    pub fn copies_flat(&self, x: &Expression) -> bool {
        let width = self.across.extent();
        let is_alike = |access: &Access| access.strides[2] == width as isize * access.strides[3];
        let has_whole_lines = self.across.tile == self.across.output && width == self.across.input;
        self.down.stride == 1 && self.across.stride == 1 && has_whole_lines && x.accesses().into_iter().all(is_alike)
    }

    /// The sweeps that copy a tile of x to `buffer`, with `filler` for the padding.
    pub fn sweeps(&self, x: &Expression, filler: &Expression, tile: &InputTile, buffer: BufferId) -> Vec<Sweep> {
        let mut sweeps = Vec::new();
        let mut borders = Vec::new();
        for copy_down in 0..self.down.phases.len() {
            for copy_across in 0..self.across.phases.len() {
                let copy = TileCopy {
                    layout: self,
                    tile,
                    buffer,
                    start: self.start(copy_down, copy_across),
                    lines: self.down.entries(copy_down, &tile.lines),
                    columns: self.across.entries(copy_across, &tile.columns),
                };
                sweeps.push(copy.inside(x));
                borders.extend(copy.borders(filler));
            }
        }
        // The borders come last, since a flat copy runs over them.
        sweeps.extend(borders);
        sweeps.retain(|sweep| !sweep.shape.contains(&0));
        sweeps
    }
}

/// One of the copies of a tile. Its sweeps have the axes `[channels, lines, columns]`, and may be empty.
struct TileCopy<'a> {
    layout: &'a StagingLayout,
    tile: &'a InputTile,
    buffer: BufferId,
    /// The element of the buffer at which the copy starts.
    start: usize,
    lines: CopyEntries,
    columns: CopyEntries,
}

impl TileCopy<'_> {
    /// The shape and the access of a rectangle of the copy, in all its channels.
    fn rectangle(&self, lines: Range<usize>, columns: Range<usize>) -> ([usize; 3], Access) {
        let width = self.layout.across.extent();
        let shape = [self.tile.channels.len(), lines.len(), columns.len()];
        let offset = self.start + lines.start * width + columns.start;
        let strides = [self.layout.plane() as isize, width as isize, 1];
        (shape, Access::new(self.buffer, offset as isize, &strides, &shape))
    }

    /// The sweep that copies what lies inside the image.
    fn inside(&self, x: &Expression) -> Sweep {
        let mut lines = self.lines.inside.clone();
        let mut columns = self.columns.inside.clone();
        if self.layout.copies_flat(x) && !lines.is_empty() && !columns.is_empty() {
            // One long line runs from the first element inside to the last. It also fills the padding between lines
            // with wrong values, which the borders then overwrite.
            columns.end += (lines.len() - 1) * self.layout.across.extent();
            lines.end = lines.start + 1;
        }
        let (shape, to) = self.rectangle(lines, columns);
        Sweep::map(&shape, to, x.with_accesses(|access| self.source(access, &shape)))
    }

    /// What the sweep of this shape reads of one of the accesses of x.
    fn source(&self, x: &Access, shape: &[usize]) -> Access {
        let [_, by_channel, by_line, by_column] = x.strides[..] else { unreachable!("x is an image") };
        let channel_start = x.moved(0, self.tile.image).moved(1, self.tile.channels.start).offset;
        let offset = channel_start + self.lines.first_input * by_line + self.columns.first_input * by_column;
        let StagingLayout { down, across, .. } = self.layout;
        let strides = [by_channel, by_line * down.stride as isize, by_column * across.stride as isize];
        Access::new(x.buffer, offset, &strides, shape)
    }

    /// The sweeps that fill the padding: to the left, to the right, above and below.
    fn borders(&self, filler: &Expression) -> [Sweep; 4] {
        let Self { lines, columns, .. } = self;
        let rectangles = [
            self.rectangle(0..lines.needed, 0..columns.inside.start),
            self.rectangle(0..lines.needed, columns.inside.end..columns.needed),
            self.rectangle(0..lines.inside.start, 0..columns.needed),
            self.rectangle(lines.inside.end..lines.needed, 0..columns.needed),
        ];
        rectangles.map(|(shape, to)| Sweep::map(&shape, to, filler.uniform(shape.len())))
    }
}
