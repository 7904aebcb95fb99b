//! Convolutions of f32 and their gradients, with no matrix of patches.
//!
//! An image is *staged*: padded, and split into one plane for each phase of the strides. Every tap is then a fixed
//! distance from every output, so whole planes are one long vector. The lanes between two lines are computed and dropped.

use pulp::{Arch, Simd, WithSimd};

use super::window::{Run, Window};
use crate::graph::walk::for_each_row;
use crate::graph::{Tensor, Type};
use crate::matrix::Element;

/// The sums that stay in registers: rows of weights, by vectors of positions or by terms.
const ROWS: usize = 4;
const WIDTH: usize = 3;
/// A kernel may run this far past the last position, whatever the vectors' length is.
const SLACK: usize = WIDTH * 16;

pub(super) struct Staging {
    groups: usize,
    /// These two are of one group.
    channels: usize,
    rows: usize,
    /// The elements of a channel of x, of a channel of y, and of a staged plane.
    image: usize,
    positions: usize,
    plane: usize,
    stride: usize,
    /// What each phase's plane holds of a channel of x.
    phases: Vec<Vec<Run>>,
    /// Where the lines of y lie in a plane.
    lines: Vec<Run>,
    /// Each tap's phase, and its distance from the output.
    taps: Vec<(usize, usize)>,
}

impl Staging {
    pub fn new(window: &Window, groups: usize, x: &[usize], y: &[usize]) -> Self {
        let inputs = &x[2..];
        let outputs = &y[2..];
        let last = x.len() - 3;
        let reach = |axis: usize| (window.kernel[axis] - 1) * window.dilations[axis];
        let mut lengths: Vec<usize> =
            (0..=last).map(|axis| outputs[axis] + reach(axis) / window.strides[axis]).collect();
        if window.strides[last] == 1 {
            // The padding after a line is that before the next.
            lengths[last] -= window.pads[last].0.min(window.pads[last].1).min(reach(last));
        }
        let counts: Vec<usize> = (0..=last).map(|axis| window.strides[axis].min(reach(axis) + 1)).collect();
        let mut taps = vec![(0, 0)];
        for axis in 0..=last {
            let shifts = (0..window.kernel[axis]).map(|tap| tap * window.dilations[axis]);
            let stride = window.strides[axis];
            let count = counts[axis];
            let length = lengths[axis];
            let along = |&(phase, distance): &(usize, usize)| {
                shifts.clone().map(move |shift| (phase * count + shift % stride, distance * length + shift / stride))
            };
            taps = taps.iter().flat_map(along).collect();
        }
        let ones = vec![1; last + 1];
        let phases = Window { kernel: counts, dilations: ones.clone(), ..window.clone() };
        let copy =
            Window { kernel: ones.clone(), strides: ones.clone(), dilations: ones, pads: vec![(0, 0); last + 1] };
        Self {
            groups,
            channels: x[1] / groups,
            rows: y[1] / groups,
            image: inputs.iter().product(),
            positions: outputs.iter().product(),
            plane: lengths.iter().product(),
            stride: window.strides[last],
            phases: phases.runs(inputs, &lengths),
            lines: copy.runs(outputs, &lengths).swap_remove(0),
            taps,
        }
    }

    /// Whether the staged planes are few and full enough to beat a matrix of patches.
    pub fn pays(window: &Window, outputs: &[usize]) -> bool {
        let staged =
            |axis: usize| outputs[axis] + (window.kernel[axis] - 1) * window.dilations[axis] / window.strides[axis];
        let positions = outputs.iter().product::<usize>() as f64;
        let plane: f64 = (0..outputs.len()).map(|axis| staged(axis) as f64).product();
        let is_compact = |axis: usize| window.dilations[axis] == 1 || window.strides[axis] == 1;
        positions >= SLACK as f64 && plane <= 2.0 * positions && (0..outputs.len()).all(is_compact)
    }

    fn terms(&self) -> usize {
        self.channels * self.taps.len()
    }

    /// From the first output to past the last, in a plane.
    fn length(&self) -> usize {
        self.lines.last().map_or(0, |line| line.outputs.end)
    }

    fn farthest(&self) -> usize {
        self.taps.iter().map(|&(_, distance)| distance).max().unwrap_or(0)
    }

    /// `unit` counts the groups of all the images.
    fn staged_x(&self, x: &[f32], unit: usize) -> Vec<f32> {
        let mut staged = vec![0.0; self.channels * self.phases.len() * self.plane + self.farthest() + SLACK];
        let channels = x[unit * self.channels * self.image..].chunks(self.image.max(1)).take(self.channels);
        let sources = channels.flat_map(|channel| self.phases.iter().map(move |runs| (channel, runs)));
        for ((channel, runs), plane) in sources.zip(staged.chunks_mut(self.plane)) {
            for run in runs {
                run.update(plane, channel, self.stride, |_, input| input);
            }
        }
        staged
    }

    /// Where each term's x starts, once it is staged.
    fn offsets(&self) -> Vec<usize> {
        let of_channel = |channel: usize| {
            self.taps
                .iter()
                .map(move |&(phase, distance)| (channel * self.phases.len() + phase) * self.plane + distance)
        };
        (0..self.channels).flat_map(of_channel).collect()
    }

    /// Where a row starts in the staged slopes of y. There are zeros all around it.
    fn slope_start(&self, row: usize) -> usize {
        self.farthest() + row * (self.plane + self.farthest() + SLACK)
    }

    fn staged_slopes(&self, slopes: &[f32], unit: usize) -> Vec<f32> {
        let mut staged = vec![0.0; self.slope_start(self.rows.next_multiple_of(ROWS))];
        for (row, own) in slopes[unit * self.rows * self.positions..].chunks(self.positions).take(self.rows).enumerate()
        {
            let plane = &mut staged[self.slope_start(row)..];
            for line in &self.lines {
                line.update(plane, own, 1, |_, slope| slope);
            }
        }
        staged
    }

    /// For each group and each block of its rows, the weights of each term.
    fn packed(&self, rows: usize, terms: usize, weight: impl Fn(usize, usize, usize) -> f32) -> Vec<[f32; ROWS]> {
        let mut packed = vec![[0.0; ROWS]; self.groups * rows.div_ceil(ROWS) * terms];
        for (number, block) in packed.chunks_mut(terms.max(1)).enumerate() {
            let group = number / rows.div_ceil(ROWS);
            let first = number % rows.div_ceil(ROWS) * ROWS;
            for row in first..rows.min(first + ROWS) {
                for (term, own) in block.iter_mut().enumerate() {
                    own[row - first] = weight(group, row, term);
                }
            }
        }
        packed
    }

    pub fn convolve(&self, x: &Tensor, weights: &Tensor, shape: &[usize]) -> Tensor {
        let terms = self.terms();
        let offsets = self.offsets();
        let weights = weights.values::<f32>();
        let packed =
            self.packed(self.rows, terms, |group, row, term| weights[(group * self.rows + row) * terms + term]);
        let mut y = Tensor::zeros(Type::new(Element::F32, shape));
        let size = self.rows * self.positions;
        let block_size = ROWS * self.positions;
        for_each_row(y.values_mut::<f32>(), size, size * terms / ROWS, &|unit, y| {
            let x = self.staged_x(x.values(), unit);
            for_each_row(y, block_size, block_size * terms / SLACK, &|block, y| {
                let weights = &packed[(unit % self.groups * self.rows.div_ceil(ROWS) + block) * terms..][..terms];
                let sums = Arch::new().dispatch(Sums { weights, offsets: &offsets, x: &x, length: self.length() });
                for (y, sums) in y.chunks_mut(self.positions).zip(&sums) {
                    for line in &self.lines {
                        line.add_back(sums, y, 1);
                    }
                }
            });
        });
        y
    }

    /// The slopes of x, from those of y.
    pub fn input_slopes(&self, slopes: &Tensor, weights: &Tensor, shape: &[usize]) -> Tensor {
        let weights = weights.values::<f32>();
        let of_phase = |(phase, runs): (usize, &Vec<Run>)| {
            let first = runs.first()?.outputs.start;
            let own = || self.taps.iter().enumerate().filter(move |(_, tap)| tap.0 == phase);
            let terms = (0..self.rows).flat_map(|row| own().map(move |(tap, &(_, distance))| (row, tap, distance)));
            let (offsets, places): (Vec<usize>, Vec<usize>) = terms
                .map(|(row, tap, distance)| (self.slope_start(row) + first - distance, row * self.terms() + tap))
                .unzip();
            let weight = |group: usize, channel: usize, term: usize| {
                weights[group * self.rows * self.terms() + channel * self.taps.len() + places[term]]
            };
            let runs: Vec<Run> = runs.iter().map(|run| run.counted_from(first)).collect();
            Some((self.packed(self.channels, offsets.len(), weight), offsets, runs))
        };
        let phases: Vec<_> = self.phases.iter().enumerate().filter_map(of_phase).collect();
        let mut result = Tensor::zeros(Type::new(Element::F32, shape));
        let size = self.channels * self.image;
        for_each_row(result.values_mut::<f32>(), size, size * self.rows, &|unit, result| {
            let slopes = self.staged_slopes(slopes.values(), unit);
            for (block, result) in result.chunks_mut(ROWS * self.image).enumerate() {
                for (packed, offsets, runs) in &phases {
                    let number = unit % self.groups * self.channels.div_ceil(ROWS) + block;
                    let weights = &packed[number * offsets.len()..][..offsets.len()];
                    let length = runs.last().map_or(0, |run| run.outputs.end);
                    let sums = Arch::new().dispatch(Sums { weights, offsets, x: &slopes, length });
                    for (channel, sums) in result.chunks_mut(self.image).zip(&sums) {
                        for run in runs {
                            run.add_back(sums, channel, self.stride);
                        }
                    }
                }
            }
        });
        result
    }

    /// The slopes of the weights, from those of y.
    pub fn weight_slopes(&self, slopes: &Tensor, x: &Tensor, shape: &[usize]) -> Tensor {
        let terms = self.terms();
        let offsets = self.offsets();
        let images = x.shape()[0];
        let mut result = Tensor::zeros(Type::new(Element::F32, shape));
        let cost = terms * self.positions * images;
        for_each_row(result.values_mut::<f32>(), self.rows * terms, self.rows * cost, &|group, result| {
            let staged = |unit: usize| [self.staged_slopes(slopes.values(), unit), self.staged_x(x.values(), unit)];
            let images: Vec<[Vec<f32>; 2]> = (0..images).map(|image| staged(image * self.groups + group)).collect();
            for_each_row(result, ROWS * terms, ROWS * cost / SLACK, &|block, result| {
                let rows = std::array::from_fn(|row| self.slope_start(block * ROWS + row));
                Arch::new().dispatch(Dots { images: &images, rows, offsets: &offsets, length: self.length(), result });
            });
        });
        result
    }
}

/// For each row and position, the sum over the terms of a weight times x at that term's offset.
struct Sums<'a> {
    weights: &'a [[f32; ROWS]],
    offsets: &'a [usize],
    x: &'a [f32],
    length: usize,
}

impl WithSimd for Sums<'_> {
    type Output = [Vec<f32>; ROWS];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let step = WIDTH * S::F32_LANES;
        let mut result: Self::Output = std::array::from_fn(|_| Vec::with_capacity(self.length + step));
        for first in (0..self.length).step_by(step) {
            let x = &self.x[first..];
            let mut sums = [[simd.splat_f32s(0.0); WIDTH]; ROWS];
            for (weights, &offset) in self.weights.iter().zip(self.offsets) {
                let x: [S::f32s; WIDTH] = bytemuck::pod_read_unaligned(bytemuck::cast_slice(&x[offset..][..step]));
                for row in 0..ROWS {
                    let weight = simd.splat_f32s(weights[row]);
                    for vector in 0..WIDTH {
                        sums[row][vector] = simd.mul_add_e_f32s(weight, x[vector], sums[row][vector]);
                    }
                }
            }
            // Without this copy, the loop below would keep the sums in memory throughout the loop above.
            for (result, sums) in result.iter_mut().zip(std::hint::black_box(sums)) {
                result.extend_from_slice(bytemuck::cast_slice(&sums));
            }
        }
        result
    }
}

/// For each row and term, the sum over the images and positions of that row's slopes times that term's x.
struct Dots<'a> {
    /// The staged slopes and the staged x of each.
    images: &'a [[Vec<f32>; 2]],
    rows: [usize; ROWS],
    offsets: &'a [usize],
    length: usize,
    result: &'a mut [f32],
}

impl WithSimd for Dots<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let terms = self.offsets.len();
        let count = self.length.div_ceil(S::F32_LANES);
        for first in (0..terms).step_by(WIDTH) {
            let mut sums = [[simd.splat_f32s(0.0); WIDTH]; ROWS];
            for [slopes, x] in self.images {
                let mut rows: [&[S::f32s]; ROWS] = [&[]; ROWS];
                let mut columns: [&[S::f32s]; WIDTH] = [&[]; WIDTH];
                for (row, &start) in rows.iter_mut().zip(&self.rows) {
                    *row = &S::as_simd_f32s(&slopes[start..]).0[..count];
                }
                for (term, column) in columns.iter_mut().enumerate() {
                    *column = &S::as_simd_f32s(&x[self.offsets[(first + term).min(terms - 1)]..]).0[..count];
                }
                for at in 0..count {
                    for row in 0..ROWS {
                        for term in 0..WIDTH {
                            sums[row][term] = simd.mul_add_e_f32s(rows[row][at], columns[term][at], sums[row][term]);
                        }
                    }
                }
            }
            let mut totals = [[0.0; WIDTH]; ROWS];
            for row in 0..ROWS {
                for term in 0..WIDTH {
                    totals[row][term] = simd.reduce_sum_f32s(sums[row][term]);
                }
            }
            for (result, totals) in self.result.chunks_mut(terms).zip(totals) {
                for (result, total) in result[first..].iter_mut().zip(totals) {
                    *result = total;
                }
            }
        }
    }
}
