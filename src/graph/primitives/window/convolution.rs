//! Convolution: its shape rule, and the choice among the ways to evaluate it and its gradients.
//!
//! A *term* is one input channel at one tap, so each output is a sum over the terms. In general the inputs are copied
//! into a matrix of *patches*, with a row for each term and a column for each output position, and the weights multiply
//! that (im2col). The copy is spared where it can be: by a pointwise kernel, by a group with one output channel, and by
//! the direct method for f32.

use std::ops::Range;

use super::{TapRun, Window, channel_size};
use crate::error::{Result, bail};
use crate::graph::primitives::arithmetic::in_product_type;
use crate::graph::primitives::direct::ConvolutionPlanes;
use crate::graph::primitives::product::Multiply;
use crate::graph::primitives::require_same_element;
use crate::graph::walk::for_each_row;
use crate::graph::{Tensor, Type};
use crate::matrix::{Accumulate, Element, MatrixView, MatrixViewMut, Needed, multiply_tiles};

/// The elements of patches that are laid out at a time. About this many fit a second-level cache.
const PATCH_ELEMENTS: usize = 1 << 17;
/// The fewest patches in a product. A narrower one would spend its time on loading the weights.
const FEWEST_PATCHES: usize = 192;

impl Window {
    /// The type of the result of convolving `x` with `weights`.
    pub fn conv_type(&self, x: &Type, weights: &Type, groups: usize) -> Result<Type> {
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

    /// Convolves `x` with `weights` to a result of type `ty`.
    pub fn convolve(&self, x: &Tensor, weights: &Tensor, groups: usize, ty: &Type) -> Tensor {
        if weights.count() == 0 {
            return Tensor::zeros(ty.clone());
        }
        if ty.element == Element::F32 && !self.is_pointwise() && ConvolutionPlanes::pays(self, &ty.shape[2..]) {
            return ConvolutionPlanes::new(self, groups, x.shape(), &ty.shape).convolve(x, weights, &ty.shape);
        }
        in_product_type!(ty.element, convolve(self, x, weights, groups, &ty.shape)).cast(ty.element)
    }

    /// Whether each output reads only the input at its own position, so that the convolution is a product of matrices.
    fn is_pointwise(&self) -> bool {
        self.kernel.iter().chain(&self.strides).all(|&length| length == 1)
            && self.pads.iter().all(|&pads| pads == (0, 0))
    }

    /// The gradient of x, from the gradient of y. All are f32.
    pub fn conv_input_gradient(&self, groups: usize, [x, weights, y_gradient]: [&Tensor; 3]) -> Tensor {
        if !self.is_pointwise() || groups > 1 {
            let planes = ConvolutionPlanes::new(self, groups, x.shape(), y_gradient.shape());
            return planes.input_gradient(y_gradient, weights, x.shape());
        }
        let channels = x.shape()[1];
        let positions = channel_size(x.shape());
        let weights = MatrixView::row_major(weights.values(), weights.shape()[0], channels);
        let mut result = Tensor::zeros(x.ty.clone());
        for_each_row(
            result.values_mut(),
            channels * positions,
            channels * positions * weights.rows(),
            &|image, part| {
                let part = MatrixViewMut::row_major(part, channels, positions);
                f32::multiply(part, weights.transpose(), image_matrix(y_gradient, image));
            },
        );
        result
    }

    /// The gradient of the weights, from the gradient of y. All are f32.
    pub fn conv_weight_gradient(&self, groups: usize, [x, weights, y_gradient]: [&Tensor; 3]) -> Tensor {
        if !self.is_pointwise() || groups > 1 {
            let planes = ConvolutionPlanes::new(self, groups, x.shape(), y_gradient.shape());
            return planes.weight_gradient(y_gradient, x, weights.shape());
        }
        let mut result = Tensor::zeros(weights.ty.clone());
        for image in 0..x.shape()[0] {
            let sums = MatrixViewMut::row_major(result.values_mut(), weights.shape()[0], weights.shape()[1]);
            let inputs = image_matrix(x, image).transpose();
            multiply_tiles(sums, Accumulate::Add, image_matrix(y_gradient, image), inputs, Needed::All);
        }
        result
    }
}

/// One image of a tensor, with a row for each channel.
fn image_matrix(tensor: &Tensor, image: usize) -> MatrixView<'_, f32> {
    let channels = tensor.shape()[1];
    let positions = channel_size(tensor.shape());
    MatrixView::row_major(&tensor.values()[image * channels * positions..][..channels * positions], channels, positions)
}

fn convolve<T: Multiply>(window: &Window, x: &Tensor, weights: &Tensor, groups: usize, shape: &[usize]) -> Tensor {
    let x = x.cast(T::ELEMENT);
    let weights = weights.cast(T::ELEMENT);
    let taps = window.runs(&x.shape()[2..], &shape[2..]);
    let input_size = channel_size(x.shape());
    let positions = channel_size(shape);
    let rows = shape[1] / groups;
    let channels = weights.shape()[1];
    let terms = channels * taps.len();

    let mut result = Tensor::zeros(Type::new(T::ELEMENT, shape));
    // The index counts the groups of all the images.
    for_each_row(result.values_mut::<T>(), rows * positions, rows * positions * terms, &|index, outputs| {
        let values = &x.values::<T>()[index * channels * input_size..][..channels * input_size];
        let inputs = GroupInputs { values, input_size, taps: &taps, stride: window.last_stride() };
        let weights = &weights.values::<T>()[index % groups * rows * terms..][..rows * terms];
        if rows == 1 {
            return inputs.add_terms(weights, outputs);
        }
        let weights = MatrixView::row_major(weights, rows, terms);
        let outputs = MatrixViewMut::row_major(outputs, rows, positions);
        if window.is_pointwise() {
            T::multiply(outputs, weights, MatrixView::row_major(values, terms, positions));
        } else {
            inputs.multiply_patches(weights, outputs);
        }
    });
    result
}

/// The input channels of one group of one image, and how the window reads them.
struct GroupInputs<'a, T> {
    values: &'a [T],
    /// The elements of a channel.
    input_size: usize,
    taps: &'a [Vec<TapRun>],
    /// The stride along the last axis.
    stride: usize,
}

impl<T: Multiply> GroupInputs<'_, T> {
    /// The inputs from the start of a term's channel on, and the runs of its tap.
    fn term(&self, term: usize) -> (&[T], &[TapRun]) {
        let channel = term / self.taps.len();
        (&self.values[channel * self.input_size..], &self.taps[term % self.taps.len()])
    }

    /// Adds each term times its weight to the one output channel.
    fn add_terms(&self, weights: &[T], outputs: &mut [T]) {
        for (term, &weight) in weights.iter().enumerate() {
            let (inputs, runs) = self.term(term);
            for run in runs {
                run.update(outputs, inputs, self.stride, |sum, input| sum.plus(weight.times(input)));
            }
        }
    }

    /// Sets `outputs` to `weights` times the matrix of patches, of which a few columns exist at a time.
    fn multiply_patches(&self, weights: MatrixView<'_, T>, mut outputs: MatrixViewMut<'_, T>) {
        let terms = weights.cols();
        let positions = outputs.cols();
        let at_a_time = (PATCH_ELEMENTS / terms).max(FEWEST_PATCHES);
        for first in (0..positions).step_by(at_a_time) {
            let part = first..positions.min(first + at_a_time);
            let mut patches = vec![T::ZERO; terms * part.len()];
            for (term, row) in patches.chunks_mut(part.len()).enumerate() {
                self.copy_term(term, &part, row);
            }
            let patches = MatrixView::row_major(&patches, terms, part.len());
            T::multiply(outputs.reborrow().slice_columns(part), weights, patches);
        }
    }

    /// Sets `row` to what one term reads for the outputs in `part`. Where it reads padding, `row` stays as it is.
    fn copy_term(&self, term: usize, part: &Range<usize>, row: &mut [T]) {
        let (inputs, runs) = self.term(term);
        let first = runs.partition_point(|run| run.outputs.end <= part.start);
        for run in runs[first..].iter().take_while(|run| run.outputs.start < part.end) {
            let start = run.outputs.start.max(part.start);
            let end = run.outputs.end.min(part.end);
            let first_input = run.first_input + (start - run.outputs.start) * self.stride;
            let clipped = TapRun { outputs: start - part.start..end - part.start, first_input };
            clipped.update(row, inputs, self.stride, |_, input| input);
        }
    }
}
