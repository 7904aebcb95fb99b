//! A layer's weights as the matrix that its products take.
//!
//! The graph has a group's weights as `[outputs, channels, taps]`. The matrix has a row for each output, and within a
//! block its column is `tap * channels + channel`. An *addend* in this file is one of the bytes that add up to a weight
//! too large for a single byte, and not the tensor that an epilogue adds.

use crate::graph::{Nonzero, Tensor};
use crate::lower::steps::LayerStep;
use crate::matrix::{Dtype, Element, Sparse};

/// How the weights of a group become columns: by block, then addend, then tap, then channel. N:M groups lie that way.
pub(super) struct ColumnOrder {
    /// The channels of a block.
    pub channels: usize,
    /// The columns of one addend of a block, which may end in padding.
    pub width: usize,
    /// A level that no byte holds is the sum of this many bytes, each in a column of its own.
    pub addends: usize,
}

impl LayerStep {
    /// How many signed bytes it takes to add up to any of an integer layer's levels.
    pub(super) fn bytes_per_level(&self) -> usize {
        let levels = self.weights.values::<i32>();
        let least = levels.iter().copied().fold(0, i32::min);
        let greatest = levels.iter().copied().fold(0, i32::max);
        let for_least = least.unsigned_abs().div_ceil(i8::MIN.unsigned_abs().into());
        let for_greatest = greatest.unsigned_abs().div_ceil(i8::MAX.unsigned_abs().into());
        for_least.max(for_greatest).max(1) as usize
    }

    /// The narrowest type that holds every weight.
    pub(super) fn weight_type(&self) -> Dtype {
        match self.weights.element() {
            Element::F32 => Dtype::F32,
            _ if self.bytes_per_level() == 1 => Dtype::I8,
            _ => Dtype::I16,
        }
    }

    /// The weights as f32, with a float layer's scales multiplied in.
    pub(super) fn scaled_weights(&self) -> Tensor {
        let weights = self.weights.cast(Element::F32);
        let scales = &self.epilogue.scales;
        if scales.iter().all(|&scale| scale == 1.0) {
            return weights;
        }
        let terms = self.terms();
        weights.with_nonzeros_changed(|offset, weight| weight * scales[offset / terms])
    }

    /// The bits of each output's bias.
    pub(super) fn bias_words(&self) -> Vec<u32> {
        let word = |&bias: &f64| if self.is_integer() { bias as i64 as u32 } else { (bias as f32).to_bits() };
        self.epilogue.bias.iter().map(word).collect()
    }
}

impl ColumnOrder {
    /// One of the addends of a weight. Each takes as much of what is left as a byte holds: 200 is 127 + 73.
    fn addend(&self, weight: f32, index: usize) -> f32 {
        if self.addends == 1 {
            return weight;
        }
        let held_by = |bytes: usize| weight.clamp(bytes as f32 * f32::from(i8::MIN), bytes as f32 * f32::from(i8::MAX));
        held_by(index + 1) - held_by(index)
    }

    /// The matrix of one group of a layer, which has these weights.
    pub fn matrix(&self, layer: &LayerStep, weights: &Tensor) -> Sparse {
        // A piece is one addend of one block.
        let pieces = layer.group_channels().div_ceil(self.channels) * self.addends;
        let mut matrix = Sparse {
            rows: layer.group_outputs(),
            cols: pieces * self.width,
            row_ids: Vec::new(),
            starts: vec![0],
            columns: Vec::new(),
            values: Vec::new(),
        };
        if let Some(nonzeros) = weights.nonzeros().filter(|_| layer.taps() == 1) {
            push_sparse(&mut matrix, nonzeros, layer.terms());
            return matrix;
        }
        let taps = layer.taps();
        for (row, weights) in weights.values::<f32>().chunks(layer.terms()).enumerate() {
            let start = matrix.values.len();
            for piece in 0..pieces {
                self.push_piece(&mut matrix, weights, taps, piece);
            }
            if matrix.values.len() > start {
                matrix.row_ids.push(row as u32);
                matrix.starts.push(matrix.values.len());
            }
        }
        matrix
    }

    /// Adds the non-zeros of one piece of a row, whose weights are `[channels, taps]`.
    fn push_piece(&self, matrix: &mut Sparse, weights: &[f32], taps: usize, piece: usize) {
        let first = piece / self.addends * self.channels;
        let end = (first + self.channels).min(weights.len() / taps);
        for tap in 0..taps {
            let first_column = piece * self.width + tap * self.channels;
            for channel in first..end {
                let weight = self.addend(weights[channel * taps + tap], piece % self.addends);
                if weight != 0.0 {
                    matrix.columns.push((first_column + channel - first) as u32);
                    matrix.values.push(weight.into());
                }
            }
        }
    }
}

/// Adds the non-zeros of sparse weights. They are floats, so with one tap each column is its channel.
fn push_sparse(matrix: &mut Sparse, nonzeros: &[Nonzero], channels: usize) {
    for row in nonzeros.chunk_by(|a, b| a.offset / channels == b.offset / channels) {
        matrix.columns.extend(row.iter().map(|nonzero| (nonzero.offset % channels) as u32));
        matrix.values.extend(row.iter().map(|nonzero| f64::from(nonzero.value)));
        matrix.row_ids.push((row[0].offset / channels) as u32);
        matrix.starts.push(matrix.values.len());
    }
}
