//! Any convolution or pooling as plain sweeps.
//!
//! The outputs are cut into regions in each of which the same taps lie inside the image. So no loop tests a bound.

use std::ops::Range;

use super::{Access, Buffers, Expression, Sweep, Total};
use crate::graph::{Binary, Reduction, Window};

/// With more regions than this, a padded copy of the image takes less code.
const MOST_REGIONS: usize = 9;
/// The taps of a window of up to 5x5 are all terms of one iteration.
const MOST_UNROLLED_TAPS: usize = 25;
/// The axes of a sweep before the spatial ones: the batch, the groups, and the outputs of a group.
const LEADING: usize = 3;

/// A tensor in memory whose shape is `[batch, channels, ...]`.
pub(crate) struct Image {
    pub access: Access,
    pub shape: Vec<usize>,
}

/// A window that slides over x, and leaves a total in y at each position.
pub(crate) struct Slide<'a> {
    pub x: Image,
    pub window: Window,
    pub reduction: Reduction,
    pub groups: usize,
    /// `[outputs, channels of a group, taps...]`. A pool has none.
    pub weights: Option<Expression>,
    /// `[outputs]`
    pub bias: Option<Expression>,
    /// Gives what is stored for a total.
    pub finish: &'a dyn Fn(Expression) -> Expression,
    pub y: Image,
}

/// Along one axis, some outputs and the taps that all of them have.
#[derive(Clone)]
struct TapSpan {
    outputs: Range<usize>,
    taps: Range<usize>,
}

impl Image {
    /// Sweeps that fill `padded` with a tensor of this value and shape, and with `filler` around it.
    pub fn pad(
        value: &Expression,
        shape: &[usize],
        pads: &[(usize, usize)],
        filler: &Expression,
        padded: &Self,
    ) -> Vec<Sweep> {
        let mut sweeps = Vec::new();
        // The borders are filled one axis at a time. Each covers only the inside of the earlier axes, so that no corner
        // is filled twice.
        let mut inside = padded.shape.clone();
        let mut corner = padded.access.clone();
        for (axis, &(before, after)) in pads.iter().enumerate() {
            for (start, length) in [(0, before), (before + shape[axis], after)] {
                inside[axis] = length;
                let border = corner.moved(axis, start);
                sweeps.push(Sweep::map(&inside, border, filler.clone()));
            }
            inside[axis] = shape[axis];
            corner = corner.moved(axis, before);
        }
        sweeps.push(Sweep::map(shape, corner, value.clone()));
        sweeps.retain(|sweep| !sweep.shape.contains(&0));
        sweeps
    }
}

impl Slide<'_> {
    /// A sweep for each region. They read a padded copy of x if the regions are too many, or if one has no taps.
    pub fn sweeps(mut self, buffers: &mut Buffers) -> Vec<Sweep> {
        let mut sweeps = Vec::new();
        let mut regions = self.regions();
        if regions.len() > MOST_REGIONS || regions.iter().flatten().any(|span| span.taps.is_empty()) {
            sweeps = self.pad_image(buffers);
            regions = self.regions();
        }
        for region in regions {
            sweeps.push(self.sweep(&region, buffers));
        }
        sweeps
    }

    /// Replaces x by a copy that holds its padding, and gives the sweeps that make the copy.
    fn pad_image(&mut self, buffers: &mut Buffers) -> Vec<Sweep> {
        let value = buffers.load(&self.x.access);
        let pads = [&[(0, 0); 2], &self.window.pads[..]].concat();
        let shape: Vec<usize> = self.x.shape.iter().zip(&pads).map(|(length, pads)| pads.0 + length + pads.1).collect();
        let padded = Image { access: buffers.row_major(value.element, &shape), shape };
        let filler = Expression::first_of(&self.reduction.identity(value.element));
        let sweeps = Image::pad(&value, &self.x.shape, &pads, &filler, &padded);
        self.x = padded;
        self.window.pads.fill((0, 0));
        sweeps
    }

    /// Cuts the outputs of one spatial axis wherever the taps inside the image change.
    fn spans(&self, axis: usize) -> Vec<TapSpan> {
        let Window { kernel, strides, dilations, pads } = &self.window;
        let mut spans: Vec<TapSpan> = Vec::new();
        for output in 0..self.y.shape[2 + axis] {
            let taps_before = |index: usize| index.saturating_sub(output * strides[axis]).div_ceil(dilations[axis]);
            let end = taps_before(pads[axis].0 + self.x.shape[2 + axis]).min(kernel[axis]);
            let taps = taps_before(pads[axis].0).min(end)..end;
            match spans.last_mut() {
                Some(span) if span.taps == taps => span.outputs.end += 1,
                _ => spans.push(TapSpan { outputs: output..output + 1, taps }),
            }
        }
        spans
    }

    /// Every combination of a span of each axis. The list stops once it is longer than [`MOST_REGIONS`].
    fn regions(&self) -> Vec<Vec<TapSpan>> {
        let mut regions = vec![Vec::new()];
        for axis in 0..self.window.kernel.len() {
            let spans = self.spans(axis);
            let mut extended = Vec::new();
            for region in &regions {
                for span in spans.iter().take(MOST_REGIONS + 1) {
                    extended.push([&region[..], std::slice::from_ref(span)].concat());
                }
            }
            extended.truncate(MOST_REGIONS + 1);
            regions = extended;
        }
        regions
    }

    /// The sweep of one region. Its axes are the leading ones, the positions, the channels of a group, and the taps.
    fn sweep(&self, region: &[TapSpan], buffers: &Buffers) -> Sweep {
        let axes = region.len();
        let channels = self.x.shape[1] / self.groups;
        let group_outputs = self.y.shape[1] / self.groups;
        let mut shape = vec![self.x.shape[0], self.groups, group_outputs];
        shape.extend(region.iter().map(|span| span.outputs.len()));
        shape.push(channels);
        shape.extend(region.iter().map(|span| span.taps.len()));
        let channel_axis = LEADING + axes;
        let by_output = |access: &Access| parameter_access(access, region, &shape);

        let mut term = buffers.load(&self.input_access(region, &shape));
        if let Some(weights) = &self.weights {
            term = Expression::binary(Binary::Mul, term.cast(weights.element), weights.with_accesses(by_output));
        }
        let mut total = Total::of(self.reduction, term);
        if let Some(bias) = &self.bias {
            total.start = bias.with_accesses(by_output);
        }
        let reduced: Vec<usize> = (channel_axis..shape.len()).collect();
        let mut sweep = Sweep::reduction(&shape, &reduced, total, self.output_access(region, &shape));
        sweep.results[0].1 = (self.finish)(sweep.results[0].1.clone());
        for axis in (channel_axis + 1..shape.len()).rev() {
            if sweep.totals[0].terms.len() * shape[axis] <= MOST_UNROLLED_TAPS {
                sweep = sweep.unrolled(axis, shape[axis]);
            }
        }
        sweep
    }

    /// x, over the axes of a region's sweep, which has this shape.
    fn input_access(&self, region: &[TapSpan], shape: &[usize]) -> Access {
        let x = &self.x.access;
        let axes = region.len();
        let mut strides = vec![0; shape.len()];
        // Axis 0 is the batch and axis 1 the groups. All the outputs of a group, on axis 2, read the same elements.
        strides[0] = x.strides[0];
        strides[1] = x.strides[1] * shape[LEADING + axes] as isize;
        strides[LEADING + axes] = x.strides[1];
        let mut offset = x.offset;
        for (axis, span) in region.iter().enumerate() {
            let stride = self.window.strides[axis];
            let dilation = self.window.dilations[axis];
            let first = span.outputs.start * stride + span.taps.start * dilation - self.window.pads[axis].0;
            offset += first as isize * x.strides[2 + axis];
            strides[LEADING + axis] = stride as isize * x.strides[2 + axis];
            strides[LEADING + axes + 1 + axis] = dilation as isize * x.strides[2 + axis];
        }
        Access::new(x.buffer, offset, &strides, shape)
    }

    /// y, over the axes of a region's sweep, which has this shape.
    fn output_access(&self, region: &[TapSpan], shape: &[usize]) -> Access {
        let whole = &self.y.access.strides;
        let mut strides = vec![whole[0], whole[1] * shape[2] as isize];
        strides.extend(&whole[1..]);
        strides.resize(shape.len(), 0);
        let offset = region.iter().zip(&whole[2..]).map(|(span, stride)| span.outputs.start as isize * stride).sum();
        Access::new(self.y.access.buffer, offset, &strides, shape)
    }
}

/// The bias or the weights, over the axes of a region's sweep, which has this shape.
fn parameter_access(parameter: &Access, region: &[TapSpan], shape: &[usize]) -> Access {
    let group_outputs = shape[2];
    let channel_axis = LEADING + region.len();
    let mut strides = vec![0; shape.len()];
    strides[1] = parameter.strides[0] * group_outputs as isize;
    strides[2] = parameter.strides[0];
    let mut offset = parameter.offset;
    // The bias has no axes but the outputs.
    if let [_, channel_stride, tap_strides @ ..] = &parameter.strides[..] {
        strides[channel_axis] = *channel_stride;
        for (axis, &stride) in tap_strides.iter().enumerate() {
            strides[channel_axis + 1 + axis] = stride;
            offset += region[axis].taps.start as isize * stride;
        }
    }
    Access::new(parameter.buffer, offset, &strides, shape)
}
