//! A layer's weights as the matrix that its products take.

use crate::graph::Tensor;
use crate::lower::steps::LayerStep;
use crate::matrix::{Dtype, Element, Sparse};

/// How the channels of a group become columns: by block, then part, then tap, then channel. N:M groups lie that way.
pub(super) struct Columns {
    /// The channels of a block.
    pub channels: usize,
    /// The columns of one part of a block, which may end in padding.
    pub width: usize,
    /// A level that no byte holds is the sum of this many.
    pub parts: usize,
}

impl LayerStep {
    fn level_range(&self) -> (i32, i32) {
        self.weights.values::<i32>().iter().fold((0, 0), |(least, most), &level| (least.min(level), most.max(level)))
    }

    /// How many bytes it takes to add up to any of its levels.
    pub(super) fn byte_parts(&self) -> usize {
        let (least, most) = self.level_range();
        let parts = least
            .unsigned_abs()
            .div_ceil(i8::MIN.unsigned_abs().into())
            .max(most.unsigned_abs().div_ceil(i8::MAX as u32));
        parts.max(1) as usize
    }

    pub(super) fn weight_type(&self) -> Dtype {
        match self.weights.element() {
            Element::F32 => Dtype::F32,
            _ if self.byte_parts() == 1 => Dtype::I8,
            _ => Dtype::I16,
        }
    }

    /// With a float layer's scales multiplied in.
    pub(super) fn scaled_weights(&self) -> Tensor {
        let mut weights = self.weights.cast(Element::F32);
        let terms = weights.count() / self.outputs();
        if self.epilogue.scales.iter().any(|&scale| scale != 1.0) {
            for (own, scale) in weights.values_mut::<f32>().chunks_mut(terms).zip(&self.epilogue.scales) {
                for weight in own.iter_mut() {
                    *weight *= scale;
                }
            }
        }
        weights
    }

    /// The bits of each output's bias.
    pub(super) fn bias_words(&self) -> Vec<u32> {
        let word = |&bias: &f64| if self.is_integer() { bias as i64 as u32 } else { (bias as f32).to_bits() };
        self.epilogue.bias.iter().map(word).collect()
    }
}

impl Columns {
    fn part_of(&self, weight: f32, part: usize) -> f32 {
        if self.parts == 1 {
            return weight;
        }
        let held = |parts: usize| weight.clamp(parts as f32 * f32::from(i8::MIN), parts as f32 * f32::from(i8::MAX));
        held(part + 1) - held(part)
    }

    /// `weights` are those of one group of the layer.
    pub fn matrix(&self, layer: &LayerStep, weights: &[f32]) -> Sparse {
        let channels = layer.shape[1] / layer.groups;
        let taps = layer.window.kernel[0] * layer.window.kernel[1];
        let rows = layer.outputs() / layer.groups;
        let pieces = channels.div_ceil(self.channels) * self.parts;
        let cols = pieces * self.width;
        let mut matrix =
            Sparse { rows, cols, row_ids: Vec::new(), starts: vec![0], columns: Vec::new(), values: Vec::new() };
        for (row, weights) in weights.chunks(channels * taps).enumerate() {
            for piece in 0..pieces {
                let first = piece / self.parts * self.channels;
                for tap in 0..taps {
                    for channel in first..channels.min(first + self.channels) {
                        let weight = self.part_of(weights[channel * taps + tap], piece % self.parts);
                        if weight != 0.0 {
                            matrix.columns.push((piece * self.width + tap * self.channels + channel - first) as u32);
                            matrix.values.push(weight.into());
                        }
                    }
                }
            }
            if matrix.starts.last() != Some(&matrix.values.len()) {
                matrix.row_ids.push(row as u32);
                matrix.starts.push(matrix.values.len());
            }
        }
        matrix
    }
}
