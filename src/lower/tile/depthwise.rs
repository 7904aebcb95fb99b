//! A depthwise layer: as a stencil where the target has masks, else as a product of bytes or as plain sweeps.
//!
//! A stencil's vectors run on over the ends of lines, so small images fill them too. That needs planes with the
//! output's size: the image itself at stride 1, else one copy for each phase of the stride.
//!
//! A *plane* is one channel as a flat run of positions. A *phase* is the pixels that share their remainders by the
//! strides: stride 2 both ways has four. Within a phase, a tap is at one fixed offset from every output, and a mask
//! turns it off where it would read padding.

use super::Tiler;
use super::integers::{OutputTile, PendingSums, SumLayout, raw_sum};
use crate::error::Result;
use crate::graph::{Reduction, Tensor};
use crate::lower::steps::{
    Access, Finish, Image, LayerStep, Overwrite, Pointer, RoutineCall, Slide, Stencil, StencilTap, Sweep, Usage,
};
use crate::matrix::Element;

/// Channels go in blocks, whose inputs take at most the cache's size divided by this.
const BLOCK_SHARE: usize = 4;
/// Fewer channels than this do not repay the loads of their masks.
const FEWEST_CHANNELS: usize = 3;
/// A stencil has at least this many taps that lie inside the image somewhere.
const FEWEST_TAPS: usize = 2;

/// A layer's taps, as reads of planes that have the output's size.
struct PhasedTaps {
    /// For each phase, the line and the column of its first pixel. Its other pixels follow at the window's strides.
    phases: Vec<[usize; 2]>,
    /// For each tap, the index of the phase that it reads, and where it reads within that phase.
    taps: Vec<(usize, StencilTap)>,
}

/// What all the calls of a stencil share.
struct StencilBlocks<'a> {
    layer: &'a LayerStep,
    x: &'a Access,
    phases: Vec<[usize; 2]>,
    /// The channels of a whole block.
    channels: usize,
    /// Where a block's planes are copied to, as `[phases, channels, positions]`, unless x is read in place.
    planes: Option<Access>,
    parameters: Access,
    /// Where the stencil leaves its sums, in an integer layer.
    sums: Option<PendingSums>,
}

impl Tiler<'_> {
    /// Adds the calls of a depthwise layer, and says how y may take the place of x.
    pub(super) fn depthwise(&mut self, layer: &LayerStep) -> Result<Option<Overwrite>> {
        let x = layer.x.as_load().expect("fusion stores a grouped layer's input");
        if let Some(taps) = self.stencil_taps(layer)
            && self.can_afford_stencil(layer, &taps)
        {
            return self.stencil(layer, x, taps);
        }
        if !self.byte_layer(layer)? {
            self.slide(layer, x)?;
        }
        Ok(None)
    }

    /// A target with products of bytes has only stencils of integers, and little room for a channel's planes and sums.
    fn can_afford_stencil(&mut self, layer: &LayerStep, taps: &PhasedTaps) -> bool {
        let bytes = layer.positions() * (taps.phases.len() * size_of::<i16>() + size_of::<i32>());
        self.backend.byte_backend().is_none() || (layer.is_integer() && bytes <= self.room_for_copies())
    }

    /// A layer's taps, if it can be a stencil and fills at least half a vector.
    fn stencil_taps(&self, layer: &LayerStep) -> Option<PhasedTaps> {
        // A phase is stored in a plane of the output's size, so it must be no larger.
        let phase_fits = |axis: usize| {
            layer.input_lengths()[axis].div_ceil(layer.window.strides[axis]) <= layer.output_lengths()[axis]
        };
        let suits = self.machine.has_masks
            && (0..2).all(phase_fits)
            && layer.group_outputs() == 1
            && layer.positions() >= self.machine.lanes / 2;
        if !suits {
            return None;
        }
        let phased = PhasedTaps::of(layer);
        let used_taps = phased.taps.iter().filter(|(_, tap)| tap.is_inside.contains(&true)).count();
        (used_taps >= FEWEST_TAPS).then_some(phased)
    }

    /// Adds the calls of a depthwise layer as plain sweeps.
    fn slide(&mut self, layer: &LayerStep, x: &Access) -> Result<()> {
        let mut x = Image { access: x.clone(), shape: layer.shape.to_vec() };
        if layer.is_integer() {
            x.access = self.buffers.row_major(layer.staged_element(), &x.shape);
            self.sweep(&Sweep::map(&x.shape, x.access.clone(), layer.staged_value()))?;
        }
        let sum_element = layer.weights.element();
        let weights = self.buffers.table(layer.scaled_weights().cast(layer.staged_element()));
        let bias = self.buffers.table(Tensor::from_reals(sum_element, &[layer.outputs()], &layer.epilogue.bias));
        let slide = Slide {
            x,
            window: layer.window.clone(),
            reduction: Reduction::Sum,
            groups: layer.groups,
            weights: Some(self.buffers.load(&weights).cast(sum_element)),
            bias: Some(self.buffers.load(&bias)),
            finish: &|sum| layer.epilogue.bounds.apply(sum),
            y: layer.y_image(),
        };
        let sweeps = slide.sweeps(&mut self.buffers);
        self.sweeps(&sweeps)?;
        if let Some(Finish { to, value }) = &layer.finish {
            let y = layer.y_image();
            let value = value.replacing(&raw_sum(), &self.buffers.load(&y.access));
            self.sweep(&Sweep::map(&y.shape, to.clone(), value))?;
        }
        Ok(())
    }

    /// Whether the channels of x are already the planes that a stencil reads, with readable memory around them.
    fn can_read_in_place(&self, layer: &LayerStep, x: &Access) -> bool {
        let plane = Access::whole(x.buffer, &layer.input_lengths());
        !layer.is_integer()
            && layer.window.strides == [1, 1]
            && layer.output_lengths() == layer.input_lengths()
            && x.strides[2..] == plane.strides
            && x.strides[1] > 0
            && self.is_in_arena(x.buffer)
    }

    /// Adds the calls of a depthwise layer as a stencil, and says how y may take the place of x.
    fn stencil(&mut self, layer: &LayerStep, x: &Access, phased: PhasedTaps) -> Result<Option<Overwrite>> {
        let PhasedTaps { phases, taps } = phased;
        let positions = layer.positions();
        let element = layer.staged_element();
        let has_bytes = self.backend.byte_backend().is_some() && layer.bytes_per_level() == 1;
        let parameter = if has_bytes { Element::I8 } else { element };
        let reads_in_place = self.can_read_in_place(layer, x);

        let fitting_channels = self.machine.cache.bytes / BLOCK_SHARE / (phases.len() * positions * size_of::<f32>());
        let is_one_block = reads_in_place && fitting_channels < FEWEST_CHANNELS;
        let block_count = if is_one_block { 1 } else { layer.channels().div_ceil(fitting_channels.max(1)) };
        let channels = layer.channels().div_ceil(block_count);

        let phase_stride = channels * positions;
        let in_its_phase = |(phase, tap): (usize, StencilTap)| StencilTap {
            offset: tap.offset + (phase * phase_stride) as isize,
            ..tap
        };
        let mut stencil = Stencil {
            element,
            parameter,
            channels,
            positions,
            x_stride: if reads_in_place { x.strides[1] as usize } else { positions },
            y_stride: if layer.is_integer() { positions } else { layer.y_stride },
            taps: taps.into_iter().map(in_its_phase).collect(),
            bounds: layer.epilogue.bounds,
        };

        let planes = (!reads_in_place).then(|| self.buffers.row_major(element, &[phases.len() * phase_stride]));
        let margin = elements_read_beyond(layer, &stencil) * size_of::<f32>() + self.machine.overrun;
        self.add_margin(planes.as_ref().unwrap_or(x).buffer, margin);
        let parameters = self.buffers.table(parameters_of(layer).cast(parameter));
        let [_, width] = layer.output_lengths();
        let layout = SumLayout { rows: channels, interleaved: 1, line_stride: width, row_stride: positions };
        let sums = layer.is_integer().then(|| self.stencil_sums(layer, layout));
        self.stencil_blocks(&StencilBlocks { layer, x, phases, channels, planes, parameters, sums }, &mut stencil)?;

        // Each block of y can go where the previous one of x was, which is still in the cache.
        let lead = (channels * layer.y_stride * size_of::<f32>()).next_multiple_of(self.machine.cache.line);
        let lies_as_y = x.offset == 0 && x.strides == layer.y_image().access.strides;
        let can_overwrite = reads_in_place && !is_one_block && lies_as_y;
        Ok(can_overwrite.then_some(Overwrite { new: layer.y, old: x.buffer, lead }))
    }

    /// Adds an iteration for each block of each image.
    fn stencil_blocks(&mut self, blocks: &StencilBlocks<'_>, stencil: &mut Stencil) -> Result<()> {
        let layer = blocks.layer;
        let [height, width] = layer.output_lengths();
        let y = layer.y_image().access;
        for image in 0..layer.batch() {
            for first in (0..layer.channels()).step_by(blocks.channels) {
                stencil.channels = blocks.channels.min(layer.channels() - first);
                let outputs = first..first + stencil.channels;
                let tile = OutputTile { image, outputs, lines: 0..height, columns: 0..width };
                let x_pointer = self.stage_planes(blocks, &tile)?;
                let y_pointer = match &blocks.sums {
                    Some(sums) => self.buffer_pointer(sums.buffer, Usage::Write),
                    None => self.tensor_pointer(&tile.corner_of(&y), &tile.shape(), Usage::Write),
                };
                let parameter_shape = [stencil.channels, 1 + layer.taps()];
                let parameters = self.tensor_pointer(&blocks.parameters.moved(0, first), &parameter_shape, Usage::Read);

                let routine = self.backend.stencil(stencil, &mut self.constants);
                self.routines.insert(routine.number);
                self.step.calls.push(RoutineCall { routine, pointers: vec![x_pointer, y_pointer, parameters] });
                if let Some(sums) = &blocks.sums {
                    self.finish_sums(sums, &tile)?;
                }
                self.end_iteration();
            }
        }
        Ok(())
    }

    /// Adds the calls that copy one block's planes, if any are needed, and gives where the stencil finds them.
    fn stage_planes(&mut self, blocks: &StencilBlocks<'_>, tile: &OutputTile) -> Result<Pointer> {
        let Some(planes) = &blocks.planes else {
            return Ok(self.tensor_pointer(&tile.corner_of(blocks.x), &tile.shape(), Usage::Read));
        };
        let phase_stride = blocks.channels * blocks.layer.positions();
        let mut copies = Vec::new();
        for (index, &phase) in blocks.phases.iter().enumerate() {
            copies.push(phase_copy(blocks.layer, tile, phase, &planes.moved(0, index * phase_stride)));
        }
        self.sweeps(&copies)?;
        Ok(self.buffer_pointer(planes.buffer, Usage::Read))
    }
}

/// How far outside its planes a stencil may read: one more channel, and the farthest tap.
fn elements_read_beyond(layer: &LayerStep, stencil: &Stencil) -> usize {
    let window = &layer.window;
    let reach = |axis: usize| (window.kernel[axis] * window.dilations[axis]).max(window.pads[axis].0);
    let [_, width] = layer.output_lengths();
    stencil.x_stride + reach(0) * width + reach(1)
}

/// The sweep that copies one phase of a tile's channels, as planes with the output's size.
fn phase_copy(layer: &LayerStep, tile: &OutputTile, phase: [usize; 2], to: &Access) -> Sweep {
    let strides = &layer.window.strides;
    let length = |axis: usize| layer.input_lengths()[axis].saturating_sub(phase[axis]).div_ceil(strides[axis]);
    let shape = [tile.outputs.len(), length(0), length(1)];
    let of_phase = |x: &Access| {
        let corner = tile.corner_of(x).moved(2, phase[0]).moved(3, phase[1]);
        let steps = [x.strides[1], x.strides[2] * strides[0] as isize, x.strides[3] * strides[1] as isize];
        Access::new(x.buffer, corner.offset, &steps, &shape)
    };
    let to = Access::new(to.buffer, to.offset, &[layer.positions() as isize, tile.columns.len() as isize, 1], &shape);
    Sweep::map(&shape, to, layer.staged_value().with_accesses(of_phase))
}

/// Where a tap reads along one axis.
struct AxisTap {
    phase: usize,
    /// How many entries of the phase lie between an output's own and the one that the tap reads.
    shift: isize,
    /// For each output along the axis, whether the tap lies inside the image.
    is_inside: Vec<bool>,
}

/// The taps of a layer's window along one axis.
fn axis_taps(layer: &LayerStep, axis: usize) -> Vec<AxisTap> {
    let window = &layer.window;
    let stride = window.strides[axis] as isize;
    let image = 0..layer.input_lengths()[axis] as isize;
    let outputs = 0..layer.output_lengths()[axis] as isize;
    let mut taps = Vec::new();
    for tap in 0..window.kernel[axis] {
        let distance = (tap * window.dilations[axis]) as isize - window.pads[axis].0 as isize;
        taps.push(AxisTap {
            phase: distance.rem_euclid(stride) as usize,
            shift: distance.div_euclid(stride),
            is_inside: outputs.clone().map(|output| image.contains(&(output * stride + distance))).collect(),
        });
    }
    taps
}

impl PhasedTaps {
    fn of(layer: &LayerStep) -> Self {
        let [_, width] = layer.output_lengths();
        let taps_across = axis_taps(layer, 1);
        let mut phases = Vec::new();
        let mut taps = Vec::new();
        for down in axis_taps(layer, 0) {
            for across in &taps_across {
                let phase = [down.phase, across.phase];
                let index = phases.iter().position(|&known| known == phase).unwrap_or(phases.len());
                if index == phases.len() {
                    phases.push(phase);
                }
                let mut is_inside = Vec::new();
                for &has_line in &down.is_inside {
                    is_inside.extend(across.is_inside.iter().map(|&has_column| has_line && has_column));
                }
                taps.push((index, StencilTap { offset: down.shift * width as isize + across.shift, is_inside }));
            }
        }
        Self { phases, taps }
    }
}

/// For each channel, its bias and then its weights. An integer layer's bias is left to its finish.
fn parameters_of(layer: &LayerStep) -> Tensor {
    let weights = layer.scaled_weights();
    let mut parameters = Vec::new();
    for (&bias, row) in layer.epilogue.bias.iter().zip(weights.values::<f32>().chunks(layer.taps())) {
        parameters.push(if layer.is_integer() { 0.0 } else { bias as f32 });
        parameters.extend(row);
    }
    Tensor::from_f32(&[layer.outputs(), 1 + layer.taps()], &parameters)
}
