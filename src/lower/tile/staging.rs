//! Copies a tile of an image so that each tap of a window reads a run of neighbouring elements.
//!
//! The copy is `[copies down, copies across, channels, lines, width]`, with zeros where the image has its padding.
//! Along each axis, taps that are a whole number of strides apart can share a copy.

use std::ops::Range;

use crate::graph::Window;
use crate::lower::steps::{Access, BufferId, Expression, Sweep};

/// How one axis of a window reads a tile.
#[derive(Clone)]
pub(super) struct Axis {
    pub input: usize,
    pub output: usize,
    pub stride: usize,
    before: usize,
    /// The outputs of a tile.
    pub tile: usize,
    /// Where each copy starts, from the first element of the window.
    pub phases: Vec<usize>,
    /// For each tap, its copy and how many entries into that it starts.
    pub taps: Vec<(usize, usize)>,
}

impl Axis {
    pub fn new(window: &Window, axis: usize, input: usize, output: usize, tile: usize, shares_copies: bool) -> Self {
        let stride = window.strides[axis];
        let mut phases = Vec::new();
        let mut taps = Vec::new();
        for distance in (0..window.kernel[axis]).map(|tap| tap * window.dilations[axis]) {
            let (phase, shift) = if shares_copies { (distance % stride, distance / stride) } else { (distance, 0) };
            if !phases.contains(&phase) {
                phases.push(phase);
            }
            taps.push((phases.iter().position(|&own| own == phase).expect("it was just added"), shift));
        }
        Self { input, output, stride, before: window.pads[axis].0, tile, phases, taps }
    }

    /// The entries of a copy.
    pub fn extent(&self) -> usize {
        self.tile + self.taps.iter().map(|&(_, shift)| shift).max().unwrap_or(0)
    }

    /// The first output of each tile, and how many it has.
    pub fn tiles(&self) -> impl Iterator<Item = Range<usize>> {
        (0..self.output).step_by(self.tile).map(|first| first..self.output.min(first + self.tile))
    }

    /// The entries of a copy that these outputs read.
    fn needed(&self, copy: usize, outputs: &Range<usize>) -> usize {
        outputs.len() + self.taps.iter().filter(|tap| tap.0 == copy).map(|tap| tap.1).max().unwrap_or(0)
    }

    /// Which of those lie inside the image, and the place there of entry 0.
    fn inside(&self, copy: usize, outputs: &Range<usize>) -> (Range<usize>, isize) {
        let origin = outputs.start * self.stride + self.phases[copy];
        let entries_before = |place: usize| place.saturating_sub(origin).div_ceil(self.stride);
        let end = entries_before(self.before + self.input).min(self.needed(copy, outputs));
        (entries_before(self.before).min(end)..end, origin as isize - self.before as isize)
    }
}

#[derive(Clone)]
pub(super) struct Staging {
    pub down: Axis,
    pub across: Axis,
    /// The channels of a block.
    pub channels: usize,
}

/// A part of a layer's input.
#[derive(Clone)]
pub(super) struct Tile {
    pub image: usize,
    pub channels: Range<usize>,
    pub lines: Range<usize>,
    pub columns: Range<usize>,
}

impl Staging {
    pub fn plane(&self) -> usize {
        self.down.extent() * self.across.extent()
    }

    pub fn elements(&self) -> usize {
        self.down.phases.len() * self.across.phases.len() * self.channels * self.plane()
    }

    fn start(&self, copy_down: usize, copy_across: usize) -> usize {
        (copy_down * self.across.phases.len() + copy_across) * self.channels * self.plane()
    }

    /// Where each tap's run starts for each channel, with the channels running fastest.
    pub fn places(&self) -> Vec<usize> {
        let mut places = Vec::new();
        for &(copy_down, lines) in &self.down.taps {
            for &(copy_across, columns) in &self.across.taps {
                let first = self.start(copy_down, copy_across) + lines * self.across.extent() + columns;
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

    /// `x` is `[batch, channels, height, width]`.
    pub fn sweeps(&self, x: &Expression, filler: &Expression, tile: &Tile, buffer: BufferId) -> Vec<Sweep> {
        let width = self.across.extent();
        let mut sweeps = Vec::new();
        let mut sides = Vec::new();
        for copy_down in 0..self.down.phases.len() {
            for copy_across in 0..self.across.phases.len() {
                let (lines, top) = self.down.inside(copy_down, &tile.lines);
                let (columns, left) = self.across.inside(copy_across, &tile.columns);
                let start = self.start(copy_down, copy_across);
                let part = |lines: Range<usize>, columns: Range<usize>| {
                    let shape = [tile.channels.len(), lines.len(), columns.len()];
                    let offset = (start + lines.start * width + columns.start) as isize;
                    (shape, Access::new(buffer, offset, &[self.plane() as isize, width as isize, 1], &shape))
                };
                let (shape, to) = if self.copies_flat(x) && !lines.is_empty() && !columns.is_empty() {
                    part(lines.start..lines.start + 1, columns.start..(lines.len() - 1) * width + columns.end)
                } else {
                    part(lines.clone(), columns.clone())
                };
                let line = top + (lines.start * self.down.stride) as isize;
                let column = left + (columns.start * self.across.stride) as isize;
                let from = x.with_accesses(|access| {
                    let corner = [tile.image as isize, tile.channels.start as isize, line, column];
                    let offset: isize = corner.iter().zip(&access.strides).map(|(index, stride)| index * stride).sum();
                    let steps = [1, self.down.stride as isize, self.across.stride as isize];
                    let strides = [0, 1, 2].map(|axis| steps[axis] * access.strides[1 + axis]);
                    Access::new(access.buffer, access.offset + offset, &strides, &shape)
                });
                sweeps.push(Sweep::map(&shape, to, from));

                let all_lines = self.down.needed(copy_down, &tile.lines);
                let all_columns = self.across.needed(copy_across, &tile.columns);
                for (shape, to) in [
                    part(0..all_lines, 0..columns.start),
                    part(0..all_lines, columns.end..all_columns),
                    part(0..lines.start, 0..all_columns),
                    part(lines.end..all_lines, 0..all_columns),
                ] {
                    sides.push(Sweep::map(&shape, to, filler.uniform(shape.len())));
                }
            }
        }
        // The sides come after the copies, which may have run over them.
        sweeps.extend(sides);
        sweeps.retain(|sweep| !sweep.shape.contains(&0));
        sweeps
    }
}
