//! Reads a layer's input or output vectors out of the tensors that hold them.

use std::borrow::Cow;

use rayon::prelude::*;

use crate::error::{Error, Result};
use crate::matrix::{Conv, Dense};
use crate::model::Arrangement;
use crate::prune::zeros;
use crate::random::Random;

/// How many vectors are laid out as a matrix at a time.
pub(super) const CHUNK: usize = 512;

/// A tensor's shape, and its elements in row-major order.
pub(super) type Tensor<'a> = (Vec<usize>, Cow<'a, [f32]>);
/// A tensor, and a vector in it.
pub(super) type Place = (usize, usize);

pub(super) struct Reader<'a> {
    tensors: Vec<(Tensor<'a>, Unfolding)>,
    width: usize,
}

enum Unfolding {
    /// Matrices of `width` rows and this many columns, one after another. Rows are the case of one column.
    Columns(usize),
    Patches(Patches),
}

/// A Conv's geometry on images of one size.
struct Patches {
    channels: usize,
    first_channel: usize,
    /// The elements of one channel, and of one image.
    plane: usize,
    image: usize,
    axes: Vec<Axis>,
}

struct Axis {
    inputs: usize,
    outputs: usize,
    kernel: usize,
    stride: usize,
    dilation: usize,
    before: usize,
}

impl<'a> Reader<'a> {
    pub fn new(tensors: Vec<Tensor<'a>>, arrangement: &Arrangement, width: usize) -> Result<Self> {
        let with_unfolding = |tensor: Tensor<'a>| {
            let unfolding = match (arrangement, &tensor.0[..]) {
                (Arrangement::Patches(conv), shape) => Patches::new(conv, shape).map(Unfolding::Patches),
                (Arrangement::Rows, &[.., last]) | (_, &[last]) => (last == width).then_some(Unfolding::Columns(1)),
                (Arrangement::Columns, &[.., rows, columns]) => (rows == width).then_some(Unfolding::Columns(columns)),
                _ => None,
            };
            let wrong = || Error::input(format!("activations of shape {:?} do not suit its weights", tensor.0));
            let unfolding = unfolding.filter(|_| width > 0).ok_or_else(wrong)?;
            Ok((tensor, unfolding))
        };
        Ok(Self { tensors: tensors.into_iter().map(with_unfolding).collect::<Result<_>>()?, width })
    }

    /// The vectors in one tensor.
    fn count(&self, tensor: usize) -> usize {
        match &self.tensors[tensor] {
            ((_, values), Unfolding::Columns(_)) => values.len() / self.width,
            ((shape, _), Unfolding::Patches(patches)) => shape[0] * patches.positions(),
        }
    }

    pub fn total(&self) -> usize {
        (0..self.tensors.len()).map(|tensor| self.count(tensor)).sum()
    }

    /// The places that `is_wanted`, thinned at random where there are more than a fit can gain from.
    pub fn places(&self, is_wanted: impl Fn(Place) -> bool) -> Vec<Place> {
        let all = || (0..self.tensors.len()).flat_map(|tensor| (0..self.count(tensor)).map(move |at| (tensor, at)));
        let count = all().filter(|&place| is_wanted(place)).count();
        let most = (64 * self.width).max(1 << 15);
        let mut random = Random(0);
        all().filter(|&place| is_wanted(place) && random.below(count) < most).collect()
    }

    /// Whether a product with a batch of weights pairs this vector with the matrix at `batch`.
    pub fn meets(&self, (tensor, vector): Place, batch: &[(usize, usize)], arrangement: &Arrangement) -> bool {
        let [leading @ .., rows, columns] = &self.tensors[tensor].0.0[..] else { return true };
        let mut matrix = vector / if *arrangement == Arrangement::Rows { rows } else { columns };
        leading.iter().rev().zip(batch.iter().rev()).all(|(&own_length, &(index, length))| {
            let own = matrix % own_length;
            matrix /= own_length;
            own == index || own_length == 1 || length == 1
        })
    }

    pub fn has_shapes_of(&self, other: &Self) -> bool {
        self.tensors.iter().map(|((shape, _), _)| shape).eq(other.tensors.iter().map(|((shape, _), _)| shape))
    }

    /// A row for each place.
    pub fn read(&self, places: &[Place]) -> Dense<f32> {
        let mut matrix = zeros(places.len(), self.width);
        matrix.values.par_chunks_mut(self.width).zip(places).with_min_len(64).for_each(|(row, &(tensor, vector))| {
            let ((_, values), unfolding) = &self.tensors[tensor];
            match *unfolding {
                Unfolding::Columns(1) => row.copy_from_slice(&values[vector * self.width..][..self.width]),
                Unfolding::Columns(columns) => {
                    copy_strided(&values[vector / columns * columns * self.width + vector % columns..], columns, row);
                }
                Unfolding::Patches(ref patches) => patches.read(values, vector, row),
            }
        });
        matrix
    }
}

fn copy_strided(values: &[f32], stride: usize, row: &mut [f32]) {
    for (at, entry) in row.iter_mut().enumerate() {
        *entry = values[at * stride];
    }
}

impl Patches {
    fn new(conv: &Conv, shape: &[usize]) -> Option<Self> {
        let [_, channels, sizes @ ..] = shape else { return None };
        let expected = if conv.depthwise { conv.channels } else { conv.channels * conv.groups };
        if sizes.len() != conv.kernel.len() || *channels != expected || sizes.contains(&0) {
            return None;
        }
        let axis = |(at, (&inputs, &kernel)): (usize, (&usize, &usize))| {
            let [stride, dilation] = [&conv.strides, &conv.dilations].map(|list| list.get(at).copied().unwrap_or(1));
            let reach = kernel.checked_sub(1)?.checked_mul(dilation).filter(|_| stride > 0)?;
            let same = ((inputs.div_ceil(stride) - 1) * stride).checked_add(reach + 1)?.saturating_sub(inputs);
            let (before, after) = match conv.auto_pad.as_str() {
                "VALID" => (0, 0),
                "SAME_LOWER" => (same - same / 2, same / 2),
                // With no graph to say, the usual padding is the best guess.
                mode if mode == "SAME_UPPER" || conv.pads.is_empty() => (same / 2, same - same / 2),
                _ => (conv.pads[at], conv.pads[at + sizes.len()]),
            };
            let outputs = inputs.checked_add(before)?.checked_add(after)?.checked_sub(reach + 1)? / stride + 1;
            Some(Axis { inputs, outputs, kernel, stride, dilation, before })
        };
        let axes = sizes.iter().zip(&conv.kernel).enumerate().map(axis).collect::<Option<_>>()?;
        let plane = sizes.iter().product();
        let first_channel = conv.group * conv.channels;
        Some(Self { channels: conv.channels, first_channel, plane, image: plane * channels, axes })
    }

    fn positions(&self) -> usize {
        self.axes.iter().map(|axis| axis.outputs).product()
    }

    /// Leaves padding as it is in `row`.
    fn read(&self, values: &[f32], vector: usize, row: &mut [f32]) {
        let image = &values[vector / self.positions() * self.image + self.first_channel * self.plane..];
        for (mut tap, part) in row.chunks_mut(self.channels).enumerate() {
            let mut position = vector;
            let mut step = 1;
            let offset = self.axes.iter().rev().try_fold(0, |offset, axis| {
                let padded = position % axis.outputs * axis.stride + tap % axis.kernel * axis.dilation;
                let along = padded.checked_sub(axis.before).filter(|&along| along < axis.inputs)? * step;
                position /= axis.outputs;
                tap /= axis.kernel;
                step *= axis.inputs;
                Some(offset + along)
            });
            if let Some(offset) = offset {
                copy_strided(&image[offset..], self.plane, part);
            }
        }
    }
}
