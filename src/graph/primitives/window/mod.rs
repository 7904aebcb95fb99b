//! The geometry that convolution and pooling share: a window that slides over any number of axes.
//!
//! A *tap* is one position of the kernel. Evaluation goes a tap at a time, over *runs* of neighbouring outputs for
//! which that tap lies inside the input. So the inner loops never test for padding. With a kernel of 3, a padding of 1
//! and 5 inputs, the first tap has one run: outputs 1 to 4, which read inputs 0 to 3.

mod convolution;
mod pool;

use std::ops::Range;

use crate::error::{Result, bail};
use crate::graph::Type;

/// How a kernel slides over a tensor. Each list has an entry for each axis after the batch and the channels.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Window {
    pub kernel: Vec<usize>,
    pub strides: Vec<usize>,
    pub dilations: Vec<usize>,
    /// The padding before and after.
    pub pads: Vec<(usize, usize)>,
}

/// Outputs of one channel that are neighbours, and for which one tap lies inside the input.
pub(super) struct TapRun {
    pub outputs: Range<usize>,
    /// What the first output reads. The others follow at the stride of the last axis.
    pub first_input: usize,
}

impl TapRun {
    /// Combines each output of the run with the input that it reads.
    #[inline(always)]
    pub fn update<T: Copy>(&self, outputs: &mut [T], inputs: &[T], stride: usize, combine: impl Fn(T, T) -> T) {
        let outputs = &mut outputs[self.outputs.clone()];
        let inputs = &inputs[self.first_input..];
        if stride == 1 {
            for (output, &input) in outputs.iter_mut().zip(inputs) {
                *output = combine(*output, input);
            }
        } else if stride == 2
            && let Some((last, others)) = outputs.split_last_mut()
        {
            // The usual stride has a loop that vectorises. The last input may have no other after it to make a pair.
            *last = combine(*last, inputs[2 * others.len()]);
            for (output, &[input, _]) in others.iter_mut().zip(inputs.as_chunks().0) {
                *output = combine(*output, input);
            }
        } else {
            for (index, output) in outputs.iter_mut().enumerate() {
                *output = combine(*output, inputs[index * stride]);
            }
        }
    }

    /// Adds each output of the run to the input that it reads, as a gradient flows back.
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

    /// This run, for a slice of the outputs that starts at `first_output`.
    pub fn counted_from(&self, first_output: usize) -> Self {
        Self { outputs: self.outputs.start - first_output..self.outputs.end - first_output, ..*self }
    }
}

impl Window {
    /// The lengths of the result's sliding axes, for an input whose sliding axes have the lengths `inputs`.
    pub fn output_lengths(&self, inputs: &[usize]) -> Result<Vec<usize>> {
        let ranks = [self.kernel.len(), self.strides.len(), self.dilations.len(), self.pads.len()];
        let has_all_axes = !inputs.is_empty() && ranks.iter().all(|&rank| rank == inputs.len());
        if has_all_axes {
            let lengths = inputs.iter().enumerate().map(|(axis, &input)| self.output_length(axis, input));
            if let Some(lengths) = lengths.collect() {
                return Ok(lengths);
            }
        }
        bail!("a kernel of {:?} with its strides and padding does not fit an input of {inputs:?}", self.kernel)
    }

    /// The outputs along one axis. `None` if the kernel does not fit, or if a number is zero or overflows.
    fn output_length(&self, axis: usize, input: usize) -> Option<usize> {
        if self.dilations[axis] == 0 {
            return None;
        }
        let (before, after) = self.pads[axis];
        let padded = input.checked_add(before)?.checked_add(after)?;
        let reach = self.kernel[axis].checked_sub(1)?.checked_mul(self.dilations[axis])?;
        let last_start = padded.checked_sub(reach)?.checked_sub(1)?;
        Some(last_start.checked_div(self.strides[axis])? + 1)
    }

    /// The most bytes that sliding over `x` takes besides the tensors: a padded copy of it, and the runs of all taps.
    pub fn scratch_bytes(&self, x: &Type, y: &Type) -> u128 {
        fn product(factors: impl IntoIterator<Item = usize>) -> u128 {
            factors.into_iter().fold(1, |product, factor| product.saturating_mul(factor as u128))
        }
        let padded = x.shape[2..].iter().zip(&self.pads).map(|(length, (before, after))| before + length + after);
        let copy_bytes = product(padded.chain([x.shape[0], x.shape[1], x.element.size()]));
        // A tap has a list, with a run for each line of outputs that it takes from the input.
        let lines: usize = (2..x.shape.len() - 1).map(|axis| x.shape[axis].min(y.shape[axis])).product();
        let bytes_per_tap = size_of::<Vec<TapRun>>().saturating_add(lines.saturating_mul(size_of::<TapRun>()));
        let run_bytes = product(self.kernel.iter().copied().chain([bytes_per_tap]));
        copy_bytes.saturating_add(run_bytes)
    }

    /// The runs of each tap, in the order of the weights. `inputs` and `outputs` are the lengths of the sliding axes.
    pub(super) fn runs(&self, inputs: &[usize], outputs: &[usize]) -> Vec<Vec<TapRun>> {
        // With no axes there is one tap, which joins one output to one input. The axes are added from the outermost.
        let mut taps = vec![vec![TapRun { outputs: 0..1, first_input: 0 }]];
        for axis in 0..inputs.len() {
            let mut extended = Vec::with_capacity(taps.len() * self.kernel[axis]);
            for outer in &taps {
                for tap in 0..self.kernel[axis] {
                    extended.push(self.extend_runs(outer, axis, tap, inputs[axis], outputs[axis]));
                }
            }
            taps = extended;
        }
        taps
    }

    /// The runs of a tap over the axes up to `axis`, from its runs over the axes before that one.
    fn extend_runs(&self, outer: &[TapRun], axis: usize, tap: usize, inputs: usize, outputs: usize) -> Vec<TapRun> {
        let stride = self.strides[axis];
        let (before, _) = self.pads[axis];
        let shift = tap * self.dilations[axis];
        // Output i reads input `i * stride + shift - before`, which exists for i in `first..end`.
        let first = before.saturating_sub(shift).div_ceil(stride);
        let end = (inputs + before).saturating_sub(shift).div_ceil(stride).min(outputs);
        // Only along the last axis are outputs neighbours in memory.
        let is_last_axis = axis + 1 == self.kernel.len();
        let length = if is_last_axis { end.saturating_sub(first).max(1) } else { 1 };
        let mut runs = Vec::new();
        for run in outer {
            for output in (first..end).step_by(length) {
                let start = run.outputs.start * outputs + output;
                let first_input = run.first_input * inputs + output * stride + shift - before;
                runs.push(TapRun { outputs: start..start + length, first_input });
            }
        }
        runs
    }

    /// The distance from the first tap to the last along an axis.
    pub(super) fn reach(&self, axis: usize) -> usize {
        (self.kernel[axis] - 1) * self.dilations[axis]
    }

    /// The stride along the last axis, which is the one within a run.
    pub(super) fn last_stride(&self) -> usize {
        self.strides[self.strides.len() - 1]
    }
}

/// The elements of one channel of one image, in a tensor of this shape.
pub(super) fn channel_size(shape: &[usize]) -> usize {
    shape[2..].iter().product()
}
