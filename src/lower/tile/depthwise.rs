//! A depthwise layer: as a stencil where the target has masks, else as plain sweeps.
//!
//! A stencil's vectors run on over the ends of lines, so small images fill them too. That needs planes with the
//! output's size: the image itself at stride 1, else one copy for each phase of the stride.

use super::Tiler;
use super::integers::{Part, Sums};
use crate::emit::riscv::CACHE_LINE;
use crate::error::Result;
use crate::graph::{Reduction, Tensor, Window};
use crate::lower::steps::{
    Access, Expression, Finish, Home, Image, LayerStep, Overwrite, RoutineCall, Slide, Stencil, Sweep, Tap, Term,
};
use crate::matrix::Element;

/// Channels go in blocks whose inputs take this share of the cache.
const BLOCK_SHARE: usize = 4;
/// Fewer channels than this do not repay the loads of their masks.
const FEWEST_CHANNELS: usize = 3;

/// Along one axis, the phase that a tap reads, and how far from the output's own entry.
fn phase_and_shift(window: &Window, axis: usize, tap: usize) -> (usize, isize) {
    let distance = (tap * window.dilations[axis]) as isize - window.pads[axis].0 as isize;
    let stride = window.strides[axis] as isize;
    (distance.rem_euclid(stride) as usize, distance.div_euclid(stride))
}

impl Tiler<'_> {
    /// Says how y may take the place of x.
    pub(super) fn depthwise(&mut self, layer: &LayerStep) -> Result<Option<Overwrite>> {
        let x = layer.x.as_load().expect("fusion stores a grouped layer's input");
        let outputs = layer.output_lengths();
        let phases_fit = (0..2).all(|axis| layer.shape[2 + axis].div_ceil(layer.window.strides[axis]) <= outputs[axis]);
        if self.machine.has_masks
            && phases_fit
            && taps_of(layer).1.iter().filter(|(_, tap)| tap.is_inside.contains(&true)).count() >= 2
            && layer.outputs() == layer.groups
            && layer.positions() >= self.machine.lanes / 2
        {
            return self.stencil(layer, x);
        }
        self.slide(layer, x).map(|()| None)
    }

    fn slide(&mut self, layer: &LayerStep, x: &Access) -> Result<()> {
        let mut x = Image { access: x.clone(), shape: layer.shape.to_vec() };
        let mut weights = layer.scaled_weights();
        if layer.is_integer() {
            x.access = self.buffers.row_major(Element::I16, &x.shape);
            self.sweep(&Sweep::map(&x.shape, x.access.clone(), layer.centred()))?;
            weights = weights.cast(Element::I16);
        }
        let element = layer.weights.element();
        let weights = self.buffers.table(weights);
        let bias = self.buffers.table(Tensor::from_reals(element, &[layer.outputs()], &layer.epilogue.bias));
        let slide = Slide {
            x,
            window: layer.window.clone(),
            reduction: Reduction::Sum,
            groups: layer.groups,
            weights: Some(self.buffers.load(&weights).cast(element)),
            bias: Some(self.buffers.load(&bias)),
            finish: &|sum| layer.epilogue.bounds.apply(sum),
            y: layer.y_image(),
        };
        let sweeps = slide.sweeps(&mut self.buffers);
        self.sweeps(&sweeps)?;
        let Some(Finish { to, value }) = &layer.finish else { return Ok(()) };
        let Image { access, shape } = layer.y_image();
        let mut loaded = |leaf: &Expression| {
            Some(if leaf.term == Term::Total(0) { self.buffers.load(&access) } else { leaf.clone() })
        };
        let value = value.with_leaves(&mut loaded).expect("every leaf is replaced");
        self.sweep(&Sweep::map(&shape, to.clone(), value))
    }

    fn stencil(&mut self, layer: &LayerStep, x: &Access) -> Result<Option<Overwrite>> {
        let [batch, channels, height, width] = layer.shape;
        let positions = layer.positions();
        let plane = Access::whole(x.buffer, &[height, width]);
        let is_in_place = layer.window.strides == [1, 1]
            && layer.output_lengths() == [height, width]
            && x.strides[2..] == plane.strides
            && x.strides[1] > 0
            && self.is_in_arena(x.buffer)
            && !layer.is_integer();
        let element = if layer.is_integer() { Element::I16 } else { Element::F32 };
        let (phases, taps) = taps_of(layer);
        let per_channel = phases.len() * positions * size_of::<f32>();
        let fitting = self.machine.cache / BLOCK_SHARE / per_channel;
        let is_large = is_in_place && fitting < FEWEST_CHANNELS;
        let most = if is_large { channels } else { fitting.max(1) };
        let at_a_time = channels.div_ceil(channels.div_ceil(most));
        let source = if is_in_place {
            x.clone()
        } else {
            self.buffers.row_major(element, &[phases.len() * at_a_time * positions])
        };

        let taps = taps
            .into_iter()
            .map(|(phase, tap)| Tap { offset: tap.offset + (phase * at_a_time * positions) as isize, ..tap });
        let y_stride = if layer.is_integer() { positions } else { layer.y_stride };
        let x_stride = if is_in_place { x.strides[1] as usize } else { positions };
        let mut stencil = Stencil {
            element,
            channels,
            positions,
            x_stride,
            y_stride,
            taps: taps.collect(),
            bounds: layer.epilogue.bounds,
        };
        let reach =
            |axis: usize| (layer.window.kernel[axis] * layer.window.dilations[axis]).max(layer.window.pads[axis].0);
        let beyond = x_stride + reach(0) * layer.output_lengths()[1] + reach(1);
        self.add_margin(source.buffer, beyond * size_of::<f32>() + self.machine.overrun);
        let parameters = self.buffers.table(parameters_of(layer).cast(element));
        let [lines, columns] = layer.output_lengths();
        let finish = layer.is_integer().then(|| {
            let buffer = self.buffers.add(Element::I32, at_a_time * positions, Home::Arena);
            (Sums { buffer, group: 1, line_stride: columns, row_stride: positions }, self.finish_of(layer, true, false))
        });

        for image in 0..batch {
            for first in (0..channels).step_by(at_a_time) {
                stencil.channels = at_a_time.min(channels - first);
                let own = x.moved(0, image).moved(1, first);
                let part =
                    Part { image, outputs: first..first + stencil.channels, lines: 0..lines, columns: 0..columns };
                if !is_in_place {
                    let to = |index: usize| source.moved(0, index * at_a_time * positions);
                    let copies =
                        phases.iter().enumerate().map(|(index, &phase)| copy_of(layer, &part, phase, &to(index)));
                    self.sweeps(&copies.collect::<Vec<_>>())?;
                }
                let y = match &finish {
                    Some((sums, _)) => self.pointer(&Access::whole(sums.buffer, &[]), 0),
                    None => self.pointer(&Access::whole(layer.y, &[]), (image * channels + first) * y_stride),
                };
                let pointers = vec![
                    self.pointer(if is_in_place { &own } else { &source }, 0),
                    y,
                    self.pointer(&parameters.moved(0, first), 0),
                ];
                let routine = self.backend.stencil(&stencil, &mut self.constants);
                self.calls.push(RoutineCall { routine, pointers });
                if let Some((sums, finish)) = &finish {
                    self.finish(finish, sums, &part)?;
                }
                self.end_turn();
            }
        }
        // Each block of y goes where the previous one of x was, which is still in the cache.
        let lead = (at_a_time * layer.y_stride * size_of::<f32>()).next_multiple_of(CACHE_LINE);
        let is_alike = is_in_place && !is_large && x.offset == 0 && x.strides == layer.y_image().access.strides;
        Ok(is_alike.then_some(Overwrite { new: layer.y, old: x.buffer, lead }))
    }
}

/// The copy of one phase of some channels, as planes with the output's size.
fn copy_of(layer: &LayerStep, part: &Part, phase: [usize; 2], to: &Access) -> Sweep {
    let strides = &layer.window.strides;
    let [lines, columns] = [0, 1].map(|axis| layer.shape[2 + axis].saturating_sub(phase[axis]).div_ceil(strides[axis]));
    let shape = [part.outputs.len(), lines, columns];
    let from = |x: &Access| {
        let steps = [x.strides[1], x.strides[2] * strides[0] as isize, x.strides[3] * strides[1] as isize];
        let corner = x.moved(0, part.image).moved(1, part.outputs.start).moved(2, phase[0]).moved(3, phase[1]);
        Access::new(x.buffer, corner.offset, &steps, &shape)
    };
    let to = Access::new(to.buffer, to.offset, &[layer.positions() as isize, part.columns.len() as isize, 1], &shape);
    Sweep::map(&shape, to, if layer.is_integer() { layer.centred() } else { layer.x.clone() }.with_accesses(from))
}

/// The phases that are read, and each tap with the number of its own.
fn taps_of(layer: &LayerStep) -> (Vec<[usize; 2]>, Vec<(usize, Tap)>) {
    let window = &layer.window;
    let [_, width] = layer.output_lengths();
    let mut phases = Vec::new();
    let mut taps = Vec::new();
    for down in 0..window.kernel[0] {
        for across in 0..window.kernel[1] {
            let reads = [phase_and_shift(window, 0, down), phase_and_shift(window, 1, across)];
            let phase = reads.map(|(phase, _)| phase);
            if !phases.contains(&phase) {
                phases.push(phase);
            }
            let is_inside = |axis: usize, output: usize| {
                let place = (output as isize + reads[axis].1) * window.strides[axis] as isize + phase[axis] as isize;
                (0..layer.shape[2 + axis] as isize).contains(&place)
            };
            let is_inside = (0..layer.positions()).map(|at| is_inside(0, at / width) && is_inside(1, at % width));
            let tap = Tap { offset: reads[0].1 * width as isize + reads[1].1, is_inside: is_inside.collect() };
            taps.push((phases.iter().position(|&own| own == phase).expect("it was just added"), tap));
        }
    }
    (phases, taps)
}

/// For each channel, its bias and then its weights.
fn parameters_of(layer: &LayerStep) -> Tensor {
    let weights = layer.scaled_weights();
    let taps = weights.count() / layer.outputs();
    let mut parameters = Vec::new();
    for (bias, own) in layer.epilogue.bias.iter().zip(weights.values::<f32>().chunks(taps)) {
        parameters.push(if layer.is_integer() { 0.0 } else { *bias as f32 });
        parameters.extend(own);
    }
    Tensor::from_f32(&[layer.outputs(), 1 + taps], &parameters)
}
