//! Reads a layer's input or output vectors out of the tensors that hold them.
//!
//! For a MatMul those are a tensor's rows or columns. For a Conv an input vector is the patch of the image under the
//! kernel at one position, so that the Conv is a product too (im2col).

use std::borrow::Cow;

use rayon::prelude::*;

use crate::error::{Error, Result};
use crate::matrix::{Conv, Dense};
use crate::model::VectorArrangement;
use crate::prune::zeros;
use crate::random::Random;

/// How many vectors are laid out as a matrix at a time.
pub(super) const CHUNK: usize = 512;

/// A fit gains nothing, it is assumed, from more than this many vectors for each of their elements.
pub(super) const VECTORS_PER_ELEMENT: usize = 64;
/// Vectors are never thinned to fewer than about this many.
const FEWEST_THINNED: usize = 1 << 15;
/// Thinning has a fixed seed, so that every run keeps the same vectors.
const THINNING_SEED: u64 = 0;
/// A thread is given at least this many vectors to copy.
const FEWEST_PER_TASK: usize = 64;

/// A tensor of real numbers, in row-major order.
pub(super) struct RealTensor<'a> {
    pub shape: Vec<usize>,
    pub values: Cow<'a, [f32]>,
}

/// The index of a tensor, and the index of a vector in it.
pub(super) type VectorPlace = (usize, usize);

/// The vectors of some tensors, each `width` long.
pub(super) struct VectorReader<'a> {
    tensors: Vec<(RealTensor<'a>, Unfolding)>,
    width: usize,
}

/// How the vectors lie in a tensor.
enum Unfolding {
    /// Matrices of `width` rows and this many columns, one after another. Rows are the case of one column.
    Columns(usize),
    Patches(Patches),
}

/// A Conv's geometry on images of one size.
struct Patches {
    /// How many channels the layer reads. Each group of a grouped Conv reads its own, from `first_channel` on.
    channels: usize,
    first_channel: usize,
    /// The elements of one channel.
    plane: usize,
    /// The elements of one image.
    image: usize,
    axes: Vec<PatchAxis>,
}

/// The geometry along one spatial axis.
struct PatchAxis {
    inputs: usize,
    outputs: usize,
    kernel: usize,
    stride: usize,
    dilation: usize,
    /// The padding before the first input.
    before: usize,
}

impl PatchAxis {
    /// Returns `None` if the kernel does not fit in `inputs` with their padding.
    fn new(conv: &Conv, axis: usize, inputs: usize) -> Option<Self> {
        let kernel = conv.kernel[axis];
        let stride = conv.strides.get(axis).copied().unwrap_or(1);
        let dilation = conv.dilations.get(axis).copied().unwrap_or(1);
        if stride == 0 {
            return None;
        }
        // A dilated kernel covers this many inputs, from its first tap to its last.
        let span = kernel.checked_sub(1)?.checked_mul(dilation)? + 1;
        // This much padding gives an output for every `stride` inputs.
        let same = ((inputs.div_ceil(stride) - 1) * stride).checked_add(span)?.saturating_sub(inputs);
        let (before, after) = match conv.auto_pad.as_str() {
            "VALID" => (0, 0),
            "SAME_LOWER" => (same - same / 2, same / 2),
            // With no graph to say, the usual padding is the best guess.
            mode if mode == "SAME_UPPER" || conv.pads.is_empty() => (same / 2, same - same / 2),
            _ => (conv.pads[axis], conv.pads[axis + conv.kernel.len()]),
        };
        let outputs = inputs.checked_add(before)?.checked_add(after)?.checked_sub(span)? / stride + 1;
        Some(Self { inputs, outputs, kernel, stride, dilation, before })
    }
}

impl<'a> VectorReader<'a> {
    pub fn new(tensors: Vec<RealTensor<'a>>, arrangement: &VectorArrangement, width: usize) -> Result<Self> {
        let with_unfolding = |tensor: RealTensor<'a>| {
            let unfolding = match (arrangement, &tensor.shape[..]) {
                (VectorArrangement::Patches(conv), shape) => Patches::new(conv, shape).map(Unfolding::Patches),
                (VectorArrangement::Rows, &[.., last]) | (_, &[last]) => {
                    (last == width).then_some(Unfolding::Columns(1))
                }
                (VectorArrangement::Columns, &[.., rows, columns]) => {
                    (rows == width).then_some(Unfolding::Columns(columns))
                }
                _ => None,
            };
            let wrong = || Error::input(format!("activations of shape {:?} do not suit its weights", tensor.shape));
            let unfolding = unfolding.filter(|_| width > 0).ok_or_else(wrong)?;
            Ok((tensor, unfolding))
        };
        Ok(Self { tensors: tensors.into_iter().map(with_unfolding).collect::<Result<_>>()?, width })
    }

    /// The vectors in one tensor.
    fn count(&self, tensor: usize) -> usize {
        match &self.tensors[tensor] {
            (RealTensor { values, .. }, Unfolding::Columns(_)) => values.len() / self.width,
            (RealTensor { shape, .. }, Unfolding::Patches(patches)) => shape[0] * patches.positions(),
        }
    }

    pub fn total(&self) -> usize {
        (0..self.tensors.len()).map(|tensor| self.count(tensor)).sum()
    }

    /// Returns the places for which `is_wanted` holds, thinned at random where there are more than a fit can gain from.
    pub fn places(&self, is_wanted: impl Fn(VectorPlace) -> bool) -> Vec<VectorPlace> {
        let all =
            || (0..self.tensors.len()).flat_map(|tensor| (0..self.count(tensor)).map(move |index| (tensor, index)));
        let count = all().filter(|&place| is_wanted(place)).count();
        let most = (VECTORS_PER_ELEMENT * self.width).max(FEWEST_THINNED);
        let mut random = Random(THINNING_SEED);
        all().filter(|&place| is_wanted(place) && random.below(count) < most).collect()
    }

    /// Whether a MatMul with a stack of weight matrices multiplies this vector by the matrix that `batch` picks.
    ///
    /// For each leading axis of the weights, `batch` has that matrix's index and the axis's length. An axis of length 1
    /// is broadcast.
    pub fn is_multiplied_by(
        &self,
        (tensor, vector): VectorPlace,
        batch: &[(usize, usize)],
        arrangement: &VectorArrangement,
    ) -> bool {
        let (RealTensor { shape, .. }, _) = &self.tensors[tensor];
        let [leading @ .., rows, columns] = &shape[..] else { return true };
        // This counts the input's matrices in row-major order. It is split into an index for each axis, last axis
        // first.
        let mut matrix = vector / if *arrangement == VectorArrangement::Rows { rows } else { columns };
        leading.iter().rev().zip(batch.iter().rev()).all(|(&tensor_length, &(index, length))| {
            let position = matrix % tensor_length;
            matrix /= tensor_length;
            position == index || tensor_length == 1 || length == 1
        })
    }

    pub fn has_shapes_of(&self, other: &Self) -> bool {
        self.tensors.iter().map(|(tensor, _)| &tensor.shape).eq(other.tensors.iter().map(|(tensor, _)| &tensor.shape))
    }

    /// Returns a matrix with a row for the vector at each place.
    pub fn read(&self, places: &[VectorPlace]) -> Dense<f32> {
        let mut matrix = zeros(places.len(), self.width);
        let rows = matrix.values.par_chunks_mut(self.width);
        rows.zip(places).with_min_len(FEWEST_PER_TASK).for_each(|(row, &(tensor, vector))| {
            let (RealTensor { values, .. }, unfolding) = &self.tensors[tensor];
            match *unfolding {
                Unfolding::Columns(1) => row.copy_from_slice(&values[vector * self.width..][..self.width]),
                Unfolding::Columns(columns) => {
                    let matrix_start = vector / columns * columns * self.width;
                    copy_strided(&values[matrix_start + vector % columns..], columns, row);
                }
                Unfolding::Patches(ref patches) => patches.read(values, vector, row),
            }
        });
        matrix
    }
}

fn copy_strided(values: &[f32], stride: usize, row: &mut [f32]) {
    for (index, entry) in row.iter_mut().enumerate() {
        *entry = values[index * stride];
    }
}

impl Patches {
    /// Returns `None` if the Conv cannot take images of this shape.
    fn new(conv: &Conv, shape: &[usize]) -> Option<Self> {
        let [_, channels, sizes @ ..] = shape else { return None };
        let expected = if conv.depthwise { conv.channels } else { conv.channels * conv.groups };
        if sizes.len() != conv.kernel.len() || *channels != expected || sizes.contains(&0) {
            return None;
        }
        let axes = (0..sizes.len()).map(|axis| PatchAxis::new(conv, axis, sizes[axis])).collect::<Option<_>>()?;
        let plane = sizes.iter().product();
        let first_channel = conv.group * conv.channels;
        Some(Self { channels: conv.channels, first_channel, plane, image: plane * channels, axes })
    }

    /// How many patches one image has: one for each position of the output.
    fn positions(&self) -> usize {
        self.axes.iter().map(|axis| axis.outputs).product()
    }

    /// Copies one patch to `row`, as the channels of each tap of the kernel in turn. Padding is left as it is.
    fn read(&self, values: &[f32], vector: usize, row: &mut [f32]) {
        let image = &values[vector / self.positions() * self.image + self.first_channel * self.plane..];
        for (tap, channels) in row.chunks_mut(self.channels).enumerate() {
            if let Some(offset) = self.offset(vector, tap) {
                copy_strided(&image[offset..], self.plane, channels);
            }
        }
    }

    /// Returns where in a channel a tap of the kernel reads for the output at `position`, unless that is padding.
    fn offset(&self, mut position: usize, mut tap: usize) -> Option<usize> {
        let mut offset = 0;
        let mut stride = 1;
        for axis in self.axes.iter().rev() {
            let padded = position % axis.outputs * axis.stride + tap % axis.kernel * axis.dilation;
            let along = padded.checked_sub(axis.before).filter(|&along| along < axis.inputs)?;
            offset += along * stride;
            position /= axis.outputs;
            tap /= axis.kernel;
            stride *= axis.inputs;
        }
        Some(offset)
    }
}
