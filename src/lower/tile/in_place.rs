//! Finds how the result of a whole layer may take the place of its operands.
//!
//! The layer's routine goes through the positions in strips. That order decides how far before an operand the result
//! must start, so that writing stays behind reading.

use crate::lower::steps::{
    Access, BufferId, Buffers, LayerRoutine, LayerStep, Overwrite, PointerFootprint, StripOrder, Sweep, Usage,
};

// These are the axes of a finish whose lines and columns have become one axis.
pub(super) const IMAGES: usize = 0;
pub(super) const OUTPUTS: usize = 1;
pub(super) const POSITIONS: usize = 2;

/// A layer's routine, with what it reads and writes.
pub(super) struct StripWalk<'a> {
    pub layer: &'a LayerStep,
    pub x: &'a Access,
    /// The finish, as a map over the images, the outputs and the positions.
    pub finish: &'a Sweep,
    pub made: LayerRoutine,
    pub buffers: &'a Buffers,
}

impl StripWalk<'_> {
    /// The ways to overwrite x, and the operands of the finish. A layer on several images has none.
    pub fn overwrites(&self) -> Vec<Overwrite> {
        if self.layer.batch() > 1 {
            return Vec::new();
        }
        let mut overwrites = self.finish.overwritable();
        overwrites.retain(|way| way.old != self.x.buffer && self.element_bytes(way.old) == self.element_bytes(way.new));
        overwrites.push(Overwrite { new: self.to().buffer, old: self.x.buffer, lead: self.lead_over_x() });
        overwrites
    }

    fn to(&self) -> &Access {
        let (to, _) = &self.finish.stores[0];
        to
    }

    fn element_bytes(&self, buffer: BufferId) -> usize {
        self.buffers[buffer].element.size()
    }

    fn lead_over_x(&self) -> usize {
        let by_finish: Vec<&Access> = self.finish.reads().filter(|read| read.buffer == self.x.buffer).collect();
        if by_finish.is_empty() && self.keeps_channels_in_place() {
            return 0;
        }
        let shape = &self.finish.shape;
        let strips = StripEnds::new(self.to(), self.element_bytes(self.to().buffer), shape, self.made.strip);
        let skipped = usize::from(self.made.order == StripOrder::AllFirst);
        let behind_windows = strips.lead(&first_window_reads(self.layer, self.x), skipped);
        by_finish.iter().map(|read| strips.lead(&first_reads(read, shape), 0)).fold(behind_windows, usize::max)
    }

    /// Whether the routine takes a depthwise layer a whole channel at a time, and each channel's results fall on bytes
    /// of that same channel if the result and x start together.
    fn keeps_channels_in_place(&self) -> bool {
        let layer = self.layer;
        let has_channels_last = |access: &Access| {
            let mut between_pixels = access.strides[POSITIONS..].iter().chain([&access.offset]);
            access.strides[OUTPUTS] == 1 && between_pixels.all(|distance| distance % layer.channels() as isize == 0)
        };
        let is_by_channel = layer.is_depthwise() && layer.group_outputs() == 1 && self.made.strip >= layer.positions();
        is_by_channel
            && self.element_bytes(self.to().buffer) == 1
            && has_channels_last(self.x)
            && has_channels_last(self.to())
    }
}

/// For each strip of positions, the byte of the result's buffer before which all of its results lie.
struct StripEnds {
    ends: Vec<isize>,
    strip: usize,
}

impl StripEnds {
    fn new(to: &Access, element_bytes: usize, shape: &[usize], strip: usize) -> Self {
        let end = |first: usize| {
            let lengths = [1, shape[OUTPUTS], strip.min(shape[POSITIONS] - first)];
            let footprint = PointerFootprint::strided(Usage::Write, &to.strides, &lengths);
            footprint.around(to.moved(POSITIONS, first).offset).end * element_bytes as isize
        };
        Self { ends: (0..shape[POSITIONS]).step_by(strip).map(end).collect(), strip }
    }

    /// The least lead at which no strip overwrites a byte that is read `skipped` or more strips after it. `first_reads`
    /// has the lowest byte that each position reads.
    fn lead(&self, first_reads: &[isize], skipped: usize) -> usize {
        let mut lowest_later = isize::MAX;
        let mut lead = 1;
        for (reads, &end) in first_reads.chunks(self.strip).skip(skipped).zip(&self.ends).rev() {
            lowest_later = reads.iter().copied().fold(lowest_later, isize::min);
            lead = lead.max(end.saturating_sub(lowest_later));
        }
        lead as usize
    }
}

/// For each position, the lowest byte that a finish reads through an access to bytes.
fn first_reads(read: &Access, shape: &[usize]) -> Vec<isize> {
    let outputs = PointerFootprint::strided(Usage::Read, &read.strides, &[1, shape[OUTPUTS], 1]);
    (0..shape[POSITIONS]).map(|position| outputs.around(read.moved(POSITIONS, position).offset).start).collect()
}

/// For each position of a layer, a byte of x's buffer below which its window reads nothing.
fn first_window_reads(layer: &LayerStep, x: &Access) -> Vec<isize> {
    let window = &layer.window;
    let lowest_along = |axis: usize, output: usize| {
        let last = layer.input_lengths()[axis] - 1;
        let inside = |tap: usize| {
            (output * window.strides[axis] + tap * window.dilations[axis]).saturating_sub(window.pads[axis].0).min(last)
        };
        let [first, end] = [0, window.kernel[axis] - 1].map(|tap| inside(tap) as isize * x.strides[2 + axis]);
        first.min(end)
    };
    let start = PointerFootprint::strided(Usage::Read, &x.strides, &[1, layer.channels(), 1, 1]).around(x.offset).start;
    let [height, width] = layer.output_lengths();
    let mut reads = Vec::new();
    for line in 0..height {
        reads.extend((0..width).map(|column| start + lowest_along(0, line) + lowest_along(1, column)));
    }
    reads
}
