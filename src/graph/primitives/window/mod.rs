//! Convolution and pooling: a window that slides over any number of axes.

use std::ops::Range;

use super::arithmetic::{Number, in_number_type, in_product_type};
use super::direct::Staging;
use super::product::Multiply;
use super::reduce::{Reduction, with_combiner};
use super::require_same_element;
use crate::error::{Result, bail};
use crate::graph::walk::for_each_row;
use crate::graph::{Tensor, Type};
use crate::matrix::{Element, MatrixView, MatrixViewMut};

/// The elements of patches that are laid out at a time. About this many fit a second-level cache.
const PATCH_ELEMENTS: usize = 1 << 17;
/// A narrower product would spend its time on loading the weights.
const FEWEST_PATCHES: usize = 192;

/// Each list has an entry for each axis after the batch and the channels.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Window {
    pub kernel: Vec<usize>,
    pub strides: Vec<usize>,
    pub dilations: Vec<usize>,
    /// The padding before and after.
    pub pads: Vec<(usize, usize)>,
}

/// Outputs of one channel that are neighbours, and for which one tap lies inside the input.
pub(super) struct Run {
    pub outputs: Range<usize>,
    first_input: usize,
}

impl Run {
    /// Updates each of its outputs with its input.
    #[inline(always)]
    pub fn update<T: Copy>(&self, outputs: &mut [T], inputs: &[T], stride: usize, combine: impl Fn(T, T) -> T) {
        let outputs = &mut outputs[self.outputs.clone()];
        let inputs = &inputs[self.first_input..];
        if stride == 1 {
            for (output, &input) in outputs.iter_mut().zip(inputs) {
                *output = combine(*output, input);
            }
        } else {
            for (index, output) in outputs.iter_mut().enumerate() {
                *output = combine(*output, inputs[index * stride]);
            }
        }
    }

    /// Adds each of its outputs to its input.
    #[inline(always)]
    pub fn add_back(&self, outputs: &[f32], inputs: &mut [f32], stride: usize) {
        let outputs = &outputs[self.outputs.clone()];
        let inputs = &mut inputs[self.first_input..];
        if stride == 1 {
            for (input, output) in inputs.iter_mut().zip(outputs) {
                *input += output;
            }
        } else {
            for (index, output) in outputs.iter().enumerate() {
                inputs[index * stride] += output;
            }
        }
    }

    pub fn counted_from(&self, first_output: usize) -> Self {
        Self { outputs: self.outputs.start - first_output..self.outputs.end - first_output, ..*self }
    }
}

impl Window {
    /// The lengths of the result, for an input with these.
    pub fn output_lengths(&self, inputs: &[usize]) -> Result<Vec<usize>> {
        let ranks = [self.kernel.len(), self.strides.len(), self.dilations.len(), self.pads.len()];
        let length = |axis: usize| {
            let (before, after) = self.pads[axis];
            let padded = inputs[axis].checked_add(before)?.checked_add(after)?;
            let reach = self.kernel[axis].checked_sub(1)?.checked_mul(self.dilations[axis])?;
            let slack = padded.checked_sub(reach)?.checked_sub(1).filter(|_| self.dilations[axis] > 0)?;
            Some(slack.checked_div(self.strides[axis])? + 1)
        };
        let has_all_axes = !inputs.is_empty() && ranks.iter().all(|&rank| rank == inputs.len());
        match has_all_axes.then(|| (0..inputs.len()).map(length).collect()).flatten() {
            Some(lengths) => Ok(lengths),
            None => {
                bail!("a kernel of {:?} with its strides and padding does not fit an input of {inputs:?}", self.kernel)
            }
        }
    }

    pub(super) fn pool_type(&self, x: &Type) -> Result<Type> {
        let [batch, channels, lengths @ ..] = &x.shape[..] else { bail!("{x} has no channels") };
        if matches!(x.element, Element::Bool | Element::U64) {
            bail!("a window does not slide over {}", x.element);
        }
        Ok(Type { element: x.element, shape: [vec![*batch, *channels], self.output_lengths(lengths)?].concat() })
    }

    pub(super) fn conv_type(&self, x: &Type, weights: &Type, groups: usize) -> Result<Type> {
        require_same_element(x, weights)?;
        let mut ty = self.pool_type(x)?;
        match &weights.shape[..] {
            [outputs, channels, kernel @ ..]
                if kernel == self.kernel
                    && channels.checked_mul(groups) == Some(x.shape[1])
                    && outputs.checked_rem(groups) == Some(0) =>
            {
                ty.shape[1] = *outputs;
                Ok(ty)
            }
            _ => bail!("the weights {weights} in {groups} groups do not suit {x}"),
        }
    }

    /// The most bytes that sliding over `x` takes besides the tensors: a padded copy of it, and the runs of all taps.
    pub fn scratch_bytes(&self, x: &Type, y: &Type) -> u128 {
        fn product(factors: impl IntoIterator<Item = usize>) -> u128 {
            factors.into_iter().fold(1, |product, factor| product.saturating_mul(factor as u128))
        }
        let padded = x.shape[2..].iter().zip(&self.pads).map(|(length, (before, after))| before + length + after);
        let copy = product(padded.chain([x.shape[0], x.shape[1], x.element.size()]));
        // A tap has a list, with a run for each line of outputs that it takes from the input.
        let lines: usize = (2..x.shape.len() - 1).map(|axis| x.shape[axis].min(y.shape[axis])).product();
        let of_tap = size_of::<Vec<Run>>().saturating_add(lines.saturating_mul(size_of::<Run>()));
        copy.saturating_add(product(self.kernel.iter().copied().chain([of_tap])))
    }

    /// The runs of each tap, in the order of the weights.
    pub(super) fn runs(&self, inputs: &[usize], outputs: &[usize]) -> Vec<Vec<Run>> {
        let mut taps = vec![vec![Run { outputs: 0..1, first_input: 0 }]];
        for axis in 0..inputs.len() {
            let is_last = axis + 1 == inputs.len();
            let stride = self.strides[axis];
            let before = self.pads[axis].0;
            let extend = |outer: &[Run], tap: usize| {
                let shift = tap * self.dilations[axis];
                let first = before.saturating_sub(shift).div_ceil(stride);
                let end = (inputs[axis] + before).saturating_sub(shift).div_ceil(stride).min(outputs[axis]);
                let length = if is_last { end.saturating_sub(first).max(1) } else { 1 };
                let mut runs = Vec::new();
                for run in outer {
                    for output in (first..end).step_by(length) {
                        let start = run.outputs.start * outputs[axis] + output;
                        let first_input = run.first_input * inputs[axis] + output * stride + shift - before;
                        runs.push(Run { outputs: start..start + length, first_input });
                    }
                }
                runs
            };
            taps = taps.iter().flat_map(|outer| (0..self.kernel[axis]).map(|tap| extend(outer, tap))).collect();
        }
        taps
    }

    fn last_stride(&self) -> usize {
        self.strides[self.strides.len() - 1]
    }

    pub(super) fn pool(&self, reduction: Reduction, x: &Tensor, ty: &Type) -> Tensor {
        in_number_type!(ty.element, pool(self, reduction, x, &ty.shape)).cast(ty.element)
    }

    /// The slopes along x. Of equal extremes, the first takes it all.
    pub(super) fn pool_slopes(&self, reduction: Reduction, [x, y, slopes]: [&Tensor; 3]) -> Tensor {
        let taps = self.runs(&x.shape()[2..], &y.shape()[2..]);
        let [plane, positions] = [x, y].map(|own| own.shape()[2..].iter().product::<usize>());
        let mut result = Tensor::zeros(x.ty.clone());
        for_each_row(result.values_mut::<f32>(), plane, positions * taps.len(), &|channel, result| {
            let x = &x.values::<f32>()[channel * plane..];
            let y = &y.values::<f32>()[channel * positions..];
            let mut left = slopes.values::<f32>()[channel * positions..][..positions].to_vec();
            for run in taps.iter().flatten() {
                if reduction == Reduction::Sum {
                    run.add_back(&left, result, self.last_stride());
                    continue;
                }
                let pairs = run.outputs.clone().zip((run.first_input..).step_by(self.last_stride()));
                for (output, input) in pairs.filter(|&(output, input)| x[input] == y[output]) {
                    result[input] += std::mem::take(&mut left[output]);
                }
            }
        });
        result
    }

    pub(super) fn convolve(&self, x: &Tensor, weights: &Tensor, groups: usize, ty: &Type) -> Tensor {
        if weights.count() == 0 {
            return Tensor::zeros(ty.clone());
        }
        let has_rows_and_taps = weights.shape()[0] > groups && self.kernel.iter().any(|&length| length > 1);
        if ty.element == Element::F32 && has_rows_and_taps && Staging::pays(self, &ty.shape[2..]) {
            return Staging::new(self, groups, x.shape(), &ty.shape).convolve(x, weights, &ty.shape);
        }
        in_product_type!(ty.element, convolve(self, x, weights, groups, &ty.shape)).cast(ty.element)
    }
}

fn pool<T: Number>(window: &Window, reduction: Reduction, x: &Tensor, shape: &[usize]) -> Tensor {
    let identity = reduction.identity(x.element()).cast(T::ELEMENT).values::<T>()[0];
    let x = x.cast(T::ELEMENT);
    let taps = window.runs(&x.shape()[2..], &shape[2..]);
    let [plane, positions] = [x.shape(), shape].map(|shape| shape[2..].iter().product::<usize>());
    let mut result = Tensor::zeros(Type::new(T::ELEMENT, shape));
    for_each_row(result.values_mut::<T>(), positions, positions * taps.len(), &|channel, outputs| {
        let inputs = &x.values::<T>()[channel * plane..];
        outputs.fill(identity);
        for run in taps.iter().flatten() {
            with_combiner!(reduction, T, combine => run.update(outputs, inputs, window.last_stride(), combine));
        }
    });
    result
}

fn convolve<T: Multiply>(window: &Window, x: &Tensor, weights: &Tensor, groups: usize, shape: &[usize]) -> Tensor {
    let [x, weights] = [x, weights].map(|operand| operand.cast(T::ELEMENT));
    let taps = window.runs(&x.shape()[2..], &shape[2..]);
    let [plane, positions] = [x.shape(), shape].map(|shape| shape[2..].iter().product::<usize>());
    let rows = shape[1] / groups;
    let channels = weights.shape()[1];
    let terms = channels * taps.len();
    let is_pointwise = taps.len() == 1 && plane == positions && window.pads.iter().all(|&pads| pads == (0, 0));

    let mut result = Tensor::zeros(Type::new(T::ELEMENT, shape));
    for_each_row(result.values_mut::<T>(), rows * positions, rows * positions * terms, &|group, outputs| {
        let inputs = &x.values::<T>()[group * channels * plane..][..channels * plane];
        let weights = &weights.values::<T>()[group % groups * rows * terms..][..rows * terms];
        if rows == 1 {
            for (term, &weight) in weights.iter().enumerate() {
                let inputs = &inputs[term / taps.len() * plane..];
                for run in &taps[term % taps.len()] {
                    run.update(outputs, inputs, window.last_stride(), |sum, input| sum.plus(weight.times(input)));
                }
            }
            return;
        }
        let weights = MatrixView::row_major(weights, rows, terms);
        let mut outputs = MatrixViewMut::row_major(outputs, rows, positions);
        if is_pointwise {
            return T::multiply(outputs, weights, MatrixView::row_major(inputs, terms, positions));
        }
        let at_a_time = (PATCH_ELEMENTS / terms).max(FEWEST_PATCHES);
        for first in (0..positions).step_by(at_a_time) {
            let part = first..positions.min(first + at_a_time);
            let mut patches = vec![T::ZERO; terms * part.len()];
            for (term, row) in patches.chunks_mut(part.len()).enumerate() {
                let inputs = &inputs[term / taps.len() * plane..];
                copy_tap(inputs, &taps[term % taps.len()], window.last_stride(), &part, row);
            }
            let patches = MatrixView::row_major(&patches, terms, part.len());
            T::multiply(outputs.reborrow().slice_columns(part), weights, patches);
        }
    });
    result
}

/// Sets `row` to what one tap reads for the outputs in `part`.
fn copy_tap<T: Copy>(inputs: &[T], runs: &[Run], stride: usize, part: &Range<usize>, row: &mut [T]) {
    let first = runs.partition_point(|run| run.outputs.end <= part.start);
    for run in runs[first..].iter().take_while(|run| run.outputs.start < part.end) {
        let start = run.outputs.start.max(part.start);
        let outputs = start - part.start..run.outputs.end.min(part.end) - part.start;
        let first_input = run.first_input + (start - run.outputs.start) * stride;
        Run { outputs, first_input }.update(row, inputs, stride, |_, input| input);
    }
}
