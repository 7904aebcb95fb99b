//! Where a Conv's windows lie in an image whose size is known only at run time.

use crate::matrix::{Conv, Dtype, LayerInfo};

/// No pad, stride or window is larger, which keeps every coordinate within 32 bits.
const LARGEST: usize = 1 << 20;
/// The channels, the outputs and the taps of all the groups together are each fewer than this.
const COUNT_LIMIT: usize = 1 << 30;

/// How much padding lies before the image along one axis.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum PadBefore {
    Fixed(usize),
    /// Half of what the image's size calls for, plus this many before halving: ONNX's `SAME_UPPER` and `SAME_LOWER`.
    Half(usize),
}

/// How the windows lie along the image's height or its width.
#[derive(Clone, Copy)]
pub(crate) struct Axis {
    /// The taps of a window.
    pub kernel: usize,
    pub stride: usize,
    pub dilation: usize,
    pub before: PadBefore,
    /// The most padding before and after together. The number of outputs is as if it were always this.
    pub padding: usize,
}

/// The windows and the channels of a Conv of one or two axes.
#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    /// A 1-D Conv's kernel is one row high.
    pub down: Axis,
    pub across: Axis,
    /// The input and output channels of this layer.
    pub channels: usize,
    pub outputs: usize,
    /// The image has this many such layers side by side, and this one is number `group`.
    pub groups: usize,
    pub group: usize,
}

impl Axis {
    /// The height of a 1-D Conv.
    const UNIT: Self = Self { kernel: 1, stride: 1, dilation: 1, before: PadBefore::Fixed(0), padding: 0 };

    /// One of the Conv's axes, unless its attributes are missing or out of range.
    fn new(conv: &Conv, axis: usize) -> Option<Self> {
        let within = |values: &[usize], index: usize, least: usize| {
            let value = *values.get(index)?;
            (least..=LARGEST).contains(&value).then_some(value)
        };
        let kernel = within(&conv.kernel, axis, 1)?;
        let stride = within(&conv.strides, axis, 1)?;
        let dilation = within(&conv.dilations, axis, 1)?;
        let reach = (kernel - 1).checked_mul(dilation).filter(|&reach| reach < LARGEST)?;
        // The padding of `SAME_UPPER` and `SAME_LOWER` depends on the image's size only if there is a stride.
        let same = |extra: usize| {
            if stride == 1 || reach == 0 {
                (PadBefore::Fixed((reach + extra) / 2), reach)
            } else {
                (PadBefore::Half(extra), reach)
            }
        };
        let (before, padding) = match conv.auto_pad.as_str() {
            "NOTSET" => {
                let before = within(&conv.pads, axis, 0)?;
                (PadBefore::Fixed(before), before + within(&conv.pads, conv.kernel.len() + axis, 0)?)
            }
            "VALID" => (PadBefore::Fixed(0), 0),
            "SAME_UPPER" => same(0),
            "SAME_LOWER" => same(1),
            _ => return None,
        };
        Some(Self { kernel, stride, dilation, before, padding })
    }

    /// How far a window's last tap is from its first.
    pub fn reach(self) -> usize {
        (self.kernel - 1) * self.dilation
    }

    /// What is added to the image's size, before the division by the stride that gives the number of outputs.
    pub(super) fn growth(self) -> i64 {
        (self.padding + self.stride) as i64 - (self.reach() + 1) as i64
    }

    /// How many windows an image of this size has.
    pub fn outputs(self, size: usize) -> usize {
        (size + self.padding + self.stride).saturating_sub(self.reach() + 1) / self.stride
    }

    /// The input that `tap` of `output` reads, unless that is padding.
    pub fn input(self, size: usize, output: usize, tap: usize) -> Option<usize> {
        let before = match self.before {
            PadBefore::Fixed(before) => before,
            PadBefore::Half(extra) => {
                // The last window starts this far from the last input, and the rest of it is padding.
                let inside = size.checked_sub(1)? % self.stride;
                (self.reach().saturating_sub(inside) + extra) / 2
            }
        };
        (output * self.stride + tap * self.dilation).checked_sub(before).filter(|&input| input < size)
    }
}

impl Geometry {
    /// `None` for a layer that is no Conv. The error says why a Conv gets no entry for whole images.
    pub fn of(info: &LayerInfo) -> Option<Result<Self, &'static str>> {
        info.conv.as_ref().map(|conv| Self::new(conv, info.rows))
    }

    /// The same, for a kernel whose weights or whose x have this type.
    pub(super) fn for_kernel(info: &LayerInfo, dtype: Dtype) -> Option<Result<Self, &'static str>> {
        let geometry = Self::of(info)?;
        Some(if dtype == Dtype::F64 { Err("an f64 kernel has only the product") } else { geometry })
    }

    fn new(conv: &Conv, outputs: usize) -> Result<Self, &'static str> {
        if conv.strides.is_empty() {
            return Err("the source does not say how it strides or pads");
        }
        if conv.computed_bias {
            return Err("the model computes its bias; fold that into a constant first");
        }
        let axis = |number| Axis::new(conv, number).ok_or("its strides, pads or dilations are out of range");
        let (down, across) = match conv.kernel.len() {
            1 => (Axis::UNIT, axis(0)?),
            2 => (axis(0)?, axis(1)?),
            _ => return Err("its images have more than two axes"),
        };
        let (groups, group) = if conv.depthwise { (1, 0) } else { (conv.groups, conv.group) };
        let counts = [conv.channels, outputs, down.kernel.saturating_mul(across.kernel)];
        let is_in_range = |count: usize| (1..COUNT_LIMIT).contains(&count.saturating_mul(groups));
        if group >= groups || !counts.into_iter().all(is_in_range) {
            return Err("its channels or groups are out of range");
        }
        Ok(Self { down, across, channels: conv.channels, outputs, groups, group })
    }

    /// How many outputs read each channel of a depthwise Conv.
    pub(super) fn multiplier(&self) -> usize {
        self.outputs / self.channels
    }

    /// The positions in a window.
    pub fn taps(&self) -> usize {
        self.down.kernel * self.across.kernel
    }

    /// K: the length of a patch.
    pub fn cols(&self) -> usize {
        self.taps() * self.channels
    }

    pub fn is_padded(&self) -> bool {
        self.down.padding + self.across.padding > 0
    }

    /// Whether the image is already the matrix of its patches.
    pub fn is_pointwise(&self) -> bool {
        self.taps() == 1 && !self.is_padded() && self.down.stride == 1 && self.across.stride == 1
    }
}
