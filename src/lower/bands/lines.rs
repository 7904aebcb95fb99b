//! Sees a buffer as planes of lines, so that an access can be told which lines it touches, and moved to a line buffer.
//!
//! A tensor has a plane for each channel if its channels come first, and one for each image if they come last.

use std::ops::Range;

use crate::lower::steps::{Access, BufferId};

/// How a buffer's planes are cut into lines.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Lines {
    /// The lines of a plane.
    pub count: usize,
    /// The elements of a line.
    pub length: usize,
}

/// A buffer that holds some neighbouring lines of each plane of a tensor.
#[derive(Clone, Copy)]
pub(super) struct LineBuffer {
    pub buffer: BufferId,
    pub lines: Lines,
    /// How many lines of each plane it has room for.
    pub capacity: usize,
    /// The line of the tensor that it starts with at present.
    pub first: usize,
}

impl Lines {
    /// The elements of a plane.
    pub fn plane(self) -> usize {
        self.count * self.length
    }

    /// The lines that an access touches. One that runs on from a plane into the next counts as touching them all.
    pub fn touched(self, access: &Access, shape: &[usize]) -> Range<usize> {
        let plane = self.plane() as isize;
        let mut lowest = access.offset % plane;
        let mut highest = lowest;
        for (&stride, &length) in access.strides.iter().zip(shape) {
            let distance = stride % plane * (length as isize - 1);
            lowest += distance.min(0);
            highest += distance.max(0);
        }
        if lowest < 0 || highest >= plane {
            return 0..self.count;
        }
        lowest as usize / self.length..highest as usize / self.length + 1
    }
}

impl LineBuffer {
    /// The elements of one of its planes.
    pub fn plane(self) -> usize {
        self.capacity * self.lines.length
    }

    /// Where an access to the whole tensor finds its elements here. The lines that it touches must be present.
    pub fn locate(self, access: &Access) -> Access {
        let whole_plane = self.lines.plane() as isize;
        let shortened = |distance: isize| distance / whole_plane * self.plane() as isize + distance % whole_plane;
        Access {
            buffer: self.buffer,
            offset: shortened(access.offset) - (self.first * self.lines.length) as isize,
            strides: access.strides.iter().copied().map(shortened).collect(),
        }
    }
}
