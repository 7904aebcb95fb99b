//! How a layer's window slides over its bytes, as the kernels see it.

use crate::lower::steps::{Constants, WholeLayer};
use crate::matrix::Element;

/// The words of a tile's column. Each has two positions.
pub(super) const COLUMN_WORDS: usize = 8;

/// The geometry of a layer along one axis.
#[derive(Clone, Copy)]
pub(super) struct SlideAxis {
    pub length: usize,
    pub outputs: usize,
    pub kernel: usize,
    /// The entries of x by which the window moves.
    pub step: usize,
    pub dilation: usize,
    /// The entries of padding before x.
    pub pad: usize,
    /// The bytes from one entry of x to the next.
    pub stride: isize,
}

impl SlideAxis {
    /// The lines and the columns. An image with one column is taken as one with one line.
    pub fn both(task: &WholeLayer<'_>) -> [Self; 2] {
        let layer = task.layer;
        let window = &layer.window;
        let [down, across] = [0, 1].map(|axis| Self {
            length: layer.input_lengths()[axis],
            outputs: layer.output_lengths()[axis],
            kernel: window.kernel[axis],
            step: window.strides[axis],
            dilation: window.dilations[axis],
            pad: window.pads[axis].0,
            stride: task.x_strides[1 + axis],
        });
        // The order of the positions, and that of the taps, is then the same either way.
        if across.outputs == 1 && across.kernel == 1 && down.outputs > 1 { [across, down] } else { [down, across] }
    }

    /// The entries of padded x that so many neighbouring outputs reach over.
    pub fn reach(self, outputs: usize) -> usize {
        (outputs - 1) * self.step + (self.kernel - 1) * self.dilation + 1
    }

    /// The entries of padding after x that the window reads.
    pub fn overhang(self) -> usize {
        self.reach(self.outputs).saturating_sub(self.pad + self.length)
    }

    /// The outputs whose windows have no padding.
    pub fn inner_outputs(self) -> usize {
        self.outputs.saturating_sub(self.pad.div_ceil(self.step) + self.overhang().div_ceil(self.step))
    }

    pub fn reads_padding(self) -> bool {
        self.pad > 0 || self.overhang() > 0
    }
}

impl WholeLayer<'_> {
    pub(super) fn is_unsigned(&self) -> bool {
        self.layer.x.element == Element::U8
    }

    /// What staging takes off each byte, so that it has a sign.
    pub(super) fn staged_offset(&self) -> i32 {
        if self.is_unsigned() { 128 } else { 0 }
    }

    /// Gives where so many bytes that stand for 0 start among the constants. They may be part of a longer run.
    pub(super) fn padding(&self, bytes: usize, constants: &mut Constants) -> usize {
        let run = vec![self.zero_point as u8; bytes];
        memchr::memmem::find(&constants.bytes, &run).unwrap_or_else(|| constants.add(&run))
    }
}
