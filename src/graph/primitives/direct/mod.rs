//! Convolutions of f32 and their gradients, with no matrix of patches.
//!
//! An image is first *staged*: padded, and split into one *plane* for each *phase* of the strides. With a stride of 2,
//! the even inputs are one phase and the odd ones another. Every tap is then a fixed distance from every output, so a
//! whole plane is one long vector. The lanes between two lines of the image are computed and dropped.
//!
//! A *row* is an output channel of a group, and a *term* is one of its input channels at one tap. A *unit* is one group
//! of one image.

mod kernels;

use pulp::Arch;

use super::window::{TapRun, Window, channel_size};
use crate::graph::walk::for_each_row;
use crate::graph::{Tensor, Type};
use crate::matrix::Element;
use kernels::{Correlations, ROWS, SLACK, StagedImage, WeightedSums};

/// Staging pays only while a plane has at most this many elements for each output. Assumed.
const MOST_PLANE_PER_OUTPUT: f64 = 2.0;

/// How the operands of one convolution are laid out in planes.
pub(super) struct ConvolutionPlanes {
    groups: usize,
    /// The input channels of one group.
    channels: usize,
    /// The output channels of one group.
    rows: usize,
    /// The elements of a channel of x.
    input_size: usize,
    /// The elements of a channel of y.
    positions: usize,
    /// The elements of a staged plane.
    plane_size: usize,
    /// The stride along the last axis.
    stride: usize,
    /// For each phase, the runs that copy a channel of x into its plane.
    phases: Vec<Vec<TapRun>>,
    /// The runs that copy a channel of y into a plane, one for each line.
    lines: Vec<TapRun>,
    taps: Vec<StagedTap>,
}

/// Where a tap reads: in which phase's plane, and how far after the output's own position.
#[derive(Clone, Copy)]
struct StagedTap {
    phase: usize,
    distance: usize,
}

/// What gives the gradient of one phase of x. It is a convolution too, of y's gradient with that phase's taps.
struct PhaseGradient {
    /// The weights from [`ConvolutionPlanes::pack_weights`], with input channels in the place of rows.
    weights: Vec<[f32; ROWS]>,
    /// Where each term starts in the staged gradient of y.
    offsets: Vec<usize>,
    /// The runs that lead from the sums back to a channel of x.
    runs: Vec<TapRun>,
}

impl ConvolutionPlanes {
    /// The layout for tensors of the shapes `x` and `y`.
    pub fn new(window: &Window, groups: usize, x: &[usize], y: &[usize]) -> Self {
        let inputs = &x[2..];
        let outputs = &y[2..];
        let axes = inputs.len();
        let lengths = plane_lengths(window, outputs);
        let phase_counts: Vec<usize> = (0..axes).map(|axis| window.strides[axis].min(window.reach(axis) + 1)).collect();
        let taps = staged_taps(window, &phase_counts, &lengths);
        // Both copies are windows themselves: the first has a tap for each phase, and the second just one tap.
        let ones = vec![1; axes];
        let split = Window { kernel: phase_counts, dilations: ones.clone(), ..window.clone() };
        let copy = Window { kernel: ones.clone(), strides: ones.clone(), dilations: ones, pads: vec![(0, 0); axes] };
        Self {
            groups,
            channels: x[1] / groups,
            rows: y[1] / groups,
            input_size: channel_size(x),
            positions: channel_size(y),
            plane_size: lengths.iter().product(),
            stride: window.last_stride(),
            phases: split.runs(inputs, &lengths),
            lines: copy.runs(outputs, &lengths).swap_remove(0),
            taps,
        }
    }

    /// Whether the staged planes are few and full enough to beat a matrix of patches.
    pub fn pays(window: &Window, outputs: &[usize]) -> bool {
        let positions = outputs.iter().product::<usize>() as f64;
        let plane_size: f64 = (0..outputs.len()).map(|axis| padded_length(window, outputs, axis) as f64).product();
        let is_compact = |axis: usize| window.dilations[axis] == 1 || window.strides[axis] == 1;
        positions >= SLACK as f64
            && plane_size <= MOST_PLANE_PER_OUTPUT * positions
            && (0..outputs.len()).all(is_compact)
    }

    fn terms(&self) -> usize {
        self.channels * self.taps.len()
    }

    fn farthest_tap(&self) -> usize {
        self.taps.iter().map(|tap| tap.distance).max().unwrap_or(0)
    }

    /// The planes of one unit of x: each phase of its first channel, then those of the next.
    fn stage_x(&self, x: &[f32], unit: usize) -> Vec<f32> {
        let plane_count = self.channels * self.phases.len();
        let mut staged = vec![0.0; plane_count * self.plane_size + self.farthest_tap() + SLACK];
        let mut planes = staged.chunks_mut(self.plane_size);
        let unit_values = &x[unit * self.channels * self.input_size..];
        for channel in unit_values.chunks(self.input_size.max(1)).take(self.channels) {
            for (runs, plane) in self.phases.iter().zip(&mut planes) {
                for run in runs {
                    run.update(plane, channel, self.stride, |_, input| input);
                }
            }
        }
        staged
    }

    /// Where each term starts in the staged x.
    fn term_offsets(&self) -> Vec<usize> {
        let mut offsets = Vec::with_capacity(self.terms());
        for channel in 0..self.channels {
            for tap in &self.taps {
                let plane = channel * self.phases.len() + tap.phase;
                offsets.push(plane * self.plane_size + tap.distance);
            }
        }
        offsets
    }

    /// Where a row starts in the staged gradient of y. There are zeros all around it.
    fn gradient_start(&self, row: usize) -> usize {
        self.farthest_tap() + row * (self.plane_size + self.farthest_tap() + SLACK)
    }

    /// One unit of the gradient of y, with a plane for each row. Planes of zeros fill the last block of rows.
    fn stage_gradient(&self, y_gradient: &[f32], unit: usize) -> Vec<f32> {
        let mut staged = vec![0.0; self.gradient_start(self.rows.next_multiple_of(ROWS))];
        let unit_values = &y_gradient[unit * self.rows * self.positions..];
        for (row, channel) in unit_values.chunks(self.positions).take(self.rows).enumerate() {
            let plane = &mut staged[self.gradient_start(row)..];
            for line in &self.lines {
                line.update(plane, channel, 1, |_, gradient| gradient);
            }
        }
        staged
    }

    /// For each group and each block of [`ROWS`] of its rows, the `weight(group, row, term)` of each term.
    fn pack_weights(&self, rows: usize, terms: usize, weight: impl Fn(usize, usize, usize) -> f32) -> Vec<[f32; ROWS]> {
        let blocks_per_group = rows.div_ceil(ROWS);
        let mut packed = vec![[0.0; ROWS]; self.groups * blocks_per_group * terms];
        for (index, block) in packed.chunks_mut(terms.max(1)).enumerate() {
            let group = index / blocks_per_group;
            let first = index % blocks_per_group * ROWS;
            for row in first..rows.min(first + ROWS) {
                for (term, weights) in block.iter_mut().enumerate() {
                    weights[row - first] = weight(group, row, term);
                }
            }
        }
        packed
    }

    /// The result y, which has this shape.
    pub fn convolve(&self, x: &Tensor, weights: &Tensor, shape: &[usize]) -> Tensor {
        let terms = self.terms();
        let offsets = self.term_offsets();
        let length = end_of_runs(&self.lines);
        let weights = weights.values::<f32>();
        let packed =
            self.pack_weights(self.rows, terms, |group, row, term| weights[(group * self.rows + row) * terms + term]);
        let mut y = Tensor::zeros(Type::new(Element::F32, shape));
        let unit_size = self.rows * self.positions;
        let block_size = ROWS * self.positions;
        for_each_row(y.values_mut::<f32>(), unit_size, unit_size * terms / ROWS, &|unit, y| {
            let x = self.stage_x(x.values(), unit);
            let first_block = unit % self.groups * self.rows.div_ceil(ROWS);
            for_each_row(y, block_size, block_size * terms / SLACK, &|block, y| {
                let weights = &packed[(first_block + block) * terms..][..terms];
                let sums = Arch::new().dispatch(WeightedSums { weights, offsets: &offsets, x: &x, length });
                for (channel, sums) in y.chunks_mut(self.positions).zip(&sums) {
                    for line in &self.lines {
                        line.add_back(sums, channel, 1);
                    }
                }
            });
        });
        y
    }

    /// The gradient of x, which has this shape, from the gradient of y.
    pub fn input_gradient(&self, y_gradient: &Tensor, weights: &Tensor, shape: &[usize]) -> Tensor {
        let phases: Vec<PhaseGradient> =
            (0..self.phases.len()).filter_map(|phase| self.phase_gradient(phase, weights.values())).collect();
        let mut result = Tensor::zeros(Type::new(Element::F32, shape));
        let unit_size = self.channels * self.input_size;
        for_each_row(result.values_mut::<f32>(), unit_size, unit_size * self.rows, &|unit, result| {
            let staged = self.stage_gradient(y_gradient.values(), unit);
            let first_block = unit % self.groups * self.channels.div_ceil(ROWS);
            for (block, result) in result.chunks_mut(ROWS * self.input_size).enumerate() {
                for PhaseGradient { weights, offsets, runs } in &phases {
                    let weights = &weights[(first_block + block) * offsets.len()..][..offsets.len()];
                    let length = end_of_runs(runs);
                    let sums = Arch::new().dispatch(WeightedSums { weights, offsets, x: &staged, length });
                    for (channel, sums) in result.chunks_mut(self.input_size).zip(&sums) {
                        for run in runs {
                            run.add_back(sums, channel, self.stride);
                        }
                    }
                }
            }
        });
        result
    }

    /// Prepares the gradient of one phase of x. `None` if that phase holds nothing but padding.
    fn phase_gradient(&self, phase: usize, weights: &[f32]) -> Option<PhaseGradient> {
        let runs = &self.phases[phase];
        let first = runs.first()?.outputs.start;
        // Here a term is a row at one of this phase's taps.
        let mut offsets = Vec::new();
        let mut weight_offsets = Vec::new();
        for row in 0..self.rows {
            for (index, tap) in self.taps.iter().enumerate() {
                if tap.phase == phase {
                    offsets.push(self.gradient_start(row) + first - tap.distance);
                    weight_offsets.push(row * self.terms() + index);
                }
            }
        }
        let weight = |group: usize, channel: usize, term: usize| {
            weights[group * self.rows * self.terms() + channel * self.taps.len() + weight_offsets[term]]
        };
        Some(PhaseGradient {
            weights: self.pack_weights(self.channels, offsets.len(), weight),
            offsets,
            runs: runs.iter().map(|run| run.counted_from(first)).collect(),
        })
    }

    /// The gradient of the weights, which have this shape, from the gradient of y.
    pub fn weight_gradient(&self, y_gradient: &Tensor, x: &Tensor, shape: &[usize]) -> Tensor {
        let terms = self.terms();
        let offsets = self.term_offsets();
        let length = end_of_runs(&self.lines);
        let image_count = x.shape()[0];
        let row_cost = terms * self.positions * image_count;
        let stage = |unit: usize| StagedImage {
            y_gradient: self.stage_gradient(y_gradient.values(), unit),
            x: self.stage_x(x.values(), unit),
        };
        let mut result = Tensor::zeros(Type::new(Element::F32, shape));
        for_each_row(result.values_mut::<f32>(), self.rows * terms, self.rows * row_cost, &|group, result| {
            let images: Vec<StagedImage> = (0..image_count).map(|image| stage(image * self.groups + group)).collect();
            for_each_row(result, ROWS * terms, ROWS * row_cost / SLACK, &|block, result| {
                let row_starts = std::array::from_fn(|row| self.gradient_start(block * ROWS + row));
                Arch::new().dispatch(Correlations { images: &images, row_starts, offsets: &offsets, length, result });
            });
        });
        result
    }
}

/// The length that a plane needs along an axis, for the last tap of the last output.
fn padded_length(window: &Window, outputs: &[usize], axis: usize) -> usize {
    outputs[axis] + window.reach(axis) / window.strides[axis]
}

/// The length of each axis of a plane.
fn plane_lengths(window: &Window, outputs: &[usize]) -> Vec<usize> {
    let mut lengths: Vec<usize> = (0..outputs.len()).map(|axis| padded_length(window, outputs, axis)).collect();
    let last = outputs.len() - 1;
    if window.strides[last] == 1 {
        // The padding after a line also serves as the padding before the next.
        let (before, after) = window.pads[last];
        lengths[last] -= before.min(after).min(window.reach(last));
    }
    lengths
}

/// Where each tap reads, in the order of the weights. Each axis has a number of phases, and a length in a plane.
fn staged_taps(window: &Window, phase_counts: &[usize], lengths: &[usize]) -> Vec<StagedTap> {
    let mut taps = vec![StagedTap { phase: 0, distance: 0 }];
    for (axis, &stride) in window.strides.iter().enumerate() {
        let mut extended = Vec::with_capacity(taps.len() * window.kernel[axis]);
        for outer in &taps {
            for tap in 0..window.kernel[axis] {
                let shift = tap * window.dilations[axis];
                extended.push(StagedTap {
                    phase: outer.phase * phase_counts[axis] + shift % stride,
                    distance: outer.distance * lengths[axis] + shift / stride,
                });
            }
        }
        taps = extended;
    }
    taps
}

/// The position just past the last output of `runs`.
fn end_of_runs(runs: &[TapRun]) -> usize {
    runs.last().map_or(0, |run| run.outputs.end)
}
