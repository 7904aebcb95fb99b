//! Convolutions of f32 and their gradients, with no matrix of patches.
//!
//! An image is first *staged*: padded, and split into one *plane* for each *phase* of the strides. With a stride of 2,
//! the even inputs are one phase and the odd ones another. Every tap is then a fixed distance from every output, so a
//! whole plane is one long vector. The lanes between two lines of the image are computed and dropped.
//!
//! A *row* is an output channel of a group, and a *term* is one of its input channels at one tap. A *unit* is one group
//! of one image.

mod kernels;
mod transpose;

use pulp::Arch;

use super::window::{TapRun, Window, channel_size};
use crate::graph::walk::{for_each_part, for_each_row};
use crate::graph::{Tensor, Type};
use crate::matrix::Element;
use kernels::{
    Correlations, MOST_LANES, MOST_TILE_ROWS, PlaneMap, Stage, TILE_WIDTH, Term, Unstage, WeightedSums, pitch,
};
use transpose::transpose;

/// Staging pays only while a plane has at most this many elements for each output. Assumed.
const MOST_PLANE_PER_OUTPUT: f64 = 3.0;
/// Small units are taken together until they have this many multiply-adds, and share their planes.
const TASK_WORK: usize = 1 << 23;
/// Rows are summed together while they have at most this many weights, which then stay in the second-level cache.
const BLOCK_WEIGHTS: usize = 1 << 15;
/// With fewer rows in a group, the gradient of its weights has vectors along the positions, and not along the rows.
const FEWEST_ROWS_IN_LANES: usize = 8;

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

/// Weighted sums of a unit's staged planes, which give some or all of each channel of a result.
///
/// One of these gives y. The gradient of x takes one for each phase, over y's gradient and with that phase's taps.
struct PlaneSums<'a> {
    /// Where the weights of each channel of the result start, among those of its group.
    starts: Vec<usize>,
    terms: Vec<Term>,
    /// From the sums to the result.
    map: PlaneMap<'a>,
}

impl PlaneSums<'_> {
    /// The room that [`Self::compute`] needs for its sums.
    fn room(&self) -> usize {
        self.starts.len() * self.map.pitch
    }

    fn compute(&self, weights: &[f32], staged: &[f32], sums: &mut [f32], channels: &mut [f32]) {
        let Self { starts, terms, map } = self;
        let length = end_of_runs(map.runs);
        let block_rows = (BLOCK_WEIGHTS / terms.len().max(1)).max(1).next_multiple_of(MOST_TILE_ROWS);
        for_each_part(&mut sums[..self.room()], block_rows * map.pitch, &|first, sums| {
            let row_starts = &starts[first / map.pitch..][..sums.len() / map.pitch];
            let block =
                WeightedSums { factors: weights, row_starts, vectors: staged, terms, length, sums, adds: false };
            Arch::new().dispatch(block);
        });
        Arch::new().dispatch(Unstage { map: *map, planes: sums, channels });
    }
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
        positions >= MOST_LANES as f64
            && plane_size <= MOST_PLANE_PER_OUTPUT * positions
            && (0..outputs.len()).all(is_compact)
    }

    fn terms(&self) -> usize {
        self.channels * self.taps.len()
    }

    fn farthest_tap(&self) -> usize {
        self.taps.iter().map(|tap| tap.distance).max().unwrap_or(0)
    }

    /// The elements of a unit of x, once it is staged.
    fn staged_x_size(&self) -> usize {
        self.channels * self.phases.len() * self.plane_size + self.farthest_tap() + MOST_LANES
    }

    /// Fills in the planes of one unit of x: each phase of its first channel, then those of the next.
    fn stage_x(&self, x: &Tensor, unit: usize, staged: &mut [f32]) {
        let channels = part(x.values(), unit, self.channels * self.input_size);
        let pitch = self.phases.len() * self.plane_size;
        for (phase, runs) in self.phases.iter().enumerate() {
            let map = PlaneMap { runs, stride: self.stride, channel_size: self.input_size, pitch };
            Arch::new().dispatch(Stage { map, channels, planes: &mut staged[phase * self.plane_size..] });
        }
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

    /// How the channels of y lie in planes that are `pitch` apart.
    fn y_map(&self, pitch: usize) -> PlaneMap<'_> {
        PlaneMap { runs: &self.lines, stride: 1, channel_size: self.positions, pitch }
    }

    /// Where a row starts in the staged gradient of y. There are zeros all around it.
    fn gradient_start(&self, row: usize) -> usize {
        self.farthest_tap() + row * self.gradient_pitch()
    }

    fn gradient_pitch(&self) -> usize {
        self.plane_size + self.farthest_tap() + MOST_LANES
    }

    /// Fills in the planes of one unit of the gradient of y.
    fn stage_gradient(&self, y_gradient: &Tensor, unit: usize, staged: &mut [f32]) {
        let channels = part(y_gradient.values(), unit, self.rows * self.positions);
        let planes = &mut staged[self.gradient_start(0)..];
        Arch::new().dispatch(Stage { map: self.y_map(self.gradient_pitch()), channels, planes });
    }

    /// How many of the units or groups that each have these multiply-adds make one task.
    fn per_task(work: usize) -> usize {
        (TASK_WORK / work.max(1)).max(1)
    }

    /// A result of this shape. For each unit, `stage` fills in `staged_size` elements, from which `all_sums` give it.
    fn sum_planes(
        &self,
        shape: &[usize],
        weights: &Tensor,
        all_sums: &[PlaneSums<'_>],
        staged_size: usize,
        stage: &(dyn Fn(usize, &mut [f32]) + Sync),
    ) -> Tensor {
        let mut result = Tensor::zeros(Type::new(Element::F32, shape));
        let unit_size = shape[1] / self.groups * channel_size(shape);
        let group_weights = self.rows * self.terms();
        let task_size = unit_size * Self::per_task(group_weights * self.positions);
        for_each_part(result.values_mut::<f32>(), task_size, &|first, units| {
            let mut staged = vec![0.0; staged_size];
            let mut sums = vec![0.0; all_sums.iter().map(PlaneSums::room).max().unwrap_or(0)];
            for (unit, channels) in (first / unit_size..).zip(units.chunks_mut(unit_size)) {
                stage(unit, &mut staged);
                let weights = part(weights.values(), unit % self.groups, group_weights);
                for plane_sums in all_sums {
                    plane_sums.compute(weights, &staged, &mut sums, channels);
                }
            }
        });
        result
    }

    /// The result y, which has this shape.
    pub fn convolve(&self, x: &Tensor, weights: &Tensor, shape: &[usize]) -> Tensor {
        let sums = PlaneSums {
            starts: (0..self.rows).map(|row| row * self.terms()).collect(),
            terms: self
                .term_offsets()
                .into_iter()
                .enumerate()
                .map(|(factor, vector)| Term { factor, vector })
                .collect(),
            map: self.y_map(pitch(end_of_runs(&self.lines))),
        };
        self.sum_planes(shape, weights, &[sums], self.staged_x_size(), &|unit, staged| self.stage_x(x, unit, staged))
    }

    /// The gradient of x, which has this shape, from the gradient of y.
    pub fn input_gradient(&self, y_gradient: &Tensor, weights: &Tensor, shape: &[usize]) -> Tensor {
        // The sums of a phase start at its first input, after any padding.
        let first_of = |runs: &[TapRun]| runs.first().map_or(0, |run| run.outputs.start);
        let from_first = |runs: &Vec<TapRun>| runs.iter().map(|run| run.counted_from(first_of(runs))).collect();
        let phase_runs: Vec<Vec<TapRun>> = self.phases.iter().map(from_first).collect();
        let mut all_sums = Vec::new();
        for (phase, runs) in phase_runs.iter().enumerate().filter(|(_, runs)| !runs.is_empty()) {
            let pitch = pitch(end_of_runs(runs));
            all_sums.push(PlaneSums {
                starts: (0..self.channels).map(|channel| channel * self.taps.len()).collect(),
                terms: self.gradient_terms(phase, first_of(&self.phases[phase])),
                map: PlaneMap { runs, stride: self.stride, channel_size: self.input_size, pitch },
            });
        }
        let stage = |unit: usize, staged: &mut [f32]| self.stage_gradient(y_gradient, unit, staged);
        self.sum_planes(shape, weights, &all_sums, self.gradient_start(self.rows), &stage)
    }

    /// A term for each row at each tap of one phase, for the gradient of that phase's plane from `first` on.
    fn gradient_terms(&self, phase: usize, first: usize) -> Vec<Term> {
        let mut terms = Vec::new();
        for row in 0..self.rows {
            let start = self.gradient_start(row) + first;
            for (index, tap) in self.taps.iter().enumerate().filter(|(_, tap)| tap.phase == phase) {
                terms.push(Term { factor: row * self.terms() + index, vector: start - tap.distance });
            }
        }
        terms
    }

    /// The gradient of the weights, which have this shape, from the gradient of y.
    pub fn weight_gradient(&self, y_gradient: &Tensor, x: &Tensor, shape: &[usize]) -> Tensor {
        let mut result = Tensor::zeros(Type::new(Element::F32, shape));
        if self.rows < FEWEST_ROWS_IN_LANES {
            self.correlate_along_positions(y_gradient, x, result.values_mut());
        } else {
            self.correlate_along_rows(y_gradient, x, result.values_mut());
        }
        result
    }

    /// Finds each entry of the weights' gradient as a dot product of two planes.
    fn correlate_along_positions(&self, y_gradient: &Tensor, x: &Tensor, result: &mut [f32]) {
        let offsets = &self.term_offsets();
        let length = pitch(end_of_runs(&self.lines));
        let images = x.shape()[0];
        let group_size = self.rows * self.terms();
        for_each_part(result, group_size * Self::per_task(group_size * self.positions * images), &|first, groups| {
            let mut staged_x = vec![0.0; self.staged_x_size()];
            let mut staged_gradient = vec![0.0; self.gradient_start(self.rows)];
            for image in 0..images {
                for (group, result) in (first / group_size..).zip(groups.chunks_mut(group_size)) {
                    self.stage_x(x, image * self.groups + group, &mut staged_x);
                    self.stage_gradient(y_gradient, image * self.groups + group, &mut staged_gradient);
                    for (row, sums) in result.chunks_mut(offsets.len()).enumerate() {
                        let plane = &staged_gradient[self.gradient_start(row)..][..length];
                        Arch::new().dispatch(Correlations { plane, x: &staged_x, offsets, sums });
                    }
                }
            }
        });
    }

    /// Finds the transpose of the weights' gradient, as sums over the positions of x times a vector of y's gradient.
    fn correlate_along_rows(&self, y_gradient: &Tensor, x: &Tensor, result: &mut [f32]) {
        const BLOCK_ROWS: usize = TILE_WIDTH * MOST_LANES;
        let offsets = &self.term_offsets();
        let group_size = self.rows * offsets.len();
        for_each_row(result, group_size, group_size * self.positions, &|group, result| {
            let units = (0..x.shape()[0]).map(|image| image * self.groups + group);
            let mut staged_x = vec![0.0; units.len() * self.staged_x_size()];
            for (unit, staged) in units.clone().zip(staged_x.chunks_mut(self.staged_x_size())) {
                self.stage_x(x, unit, staged);
            }
            for_each_part(result, BLOCK_ROWS * offsets.len(), &|first, block| {
                let length = block.len() / offsets.len();
                let pitch = pitch(length);
                let places = self.lines.iter().flat_map(|line| line.outputs.clone()).enumerate();
                let terms: &Vec<Term> = &places.map(|(index, factor)| Term { factor, vector: index * pitch }).collect();
                let vectors = &mut vec![0.0; self.positions * pitch];
                let sums = &mut vec![0.0; offsets.len() * pitch];
                for (unit, factors) in units.clone().zip(staged_x.chunks(self.staged_x_size())) {
                    let first_row = unit * self.rows + first / offsets.len();
                    let rows = &y_gradient.values()[first_row * self.positions..];
                    transpose(rows, self.positions, vectors, pitch, [length, self.positions]);
                    let image = WeightedSums { factors, row_starts: offsets, vectors, terms, length, sums, adds: true };
                    Arch::new().dispatch(image);
                }
                transpose(sums, pitch, block, offsets.len(), [offsets.len(), length]);
            });
        });
    }
}

/// The part with this index, of those of one size that make up `values`.
fn part(values: &[f32], index: usize, size: usize) -> &[f32] {
    &values[index * size..][..size]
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
