//! Rounds a layer's weights to the type that its blobs will hold: a float, or 8-bit levels with a scale for each row.

use super::quantise::BYTE_LEVELS;
use super::{ChannelQuantisation, Dtype, IndexMap, Layer, Matrix, Sparse};
use crate::error::{Result, bail};

/// How far from a level, in steps, a weight that was quantised to it may lie.
const ON_LEVEL: f64 = 1e-3;

impl Layer {
    /// The weights as a blob holds them: alpha folded in, rounded to `dtype`, zeros dropped.
    pub fn rounded(mut self, dtype: Dtype) -> Result<Layer<Sparse>> {
        let alpha = std::mem::replace(&mut self.info.alpha, 1.0);
        if dtype == Dtype::I8 {
            self.matrix.require_within(Dtype::F32, alpha)?;
            return self.map(Matrix::into_sparse).into_levels(alpha);
        }
        self.quantisation = None;
        self.matrix.require_within(dtype, alpha)?;
        Ok(self.map(|matrix| match dtype {
            // A constant type lets the usual case compile to one conversion.
            Dtype::F32 => matrix.into_sparse_with(|value| Dtype::F32.round(alpha * value)),
            _ => matrix.into_sparse_with(|value| dtype.round(alpha * value)),
        }))
    }

    /// Whether i8 holds these weights exactly, as the levels that they were quantised to.
    pub fn has_byte_levels(&self) -> bool {
        self.quantisation.is_some()
            && self.clone().rounded(Dtype::I8).is_ok_and(|levels| fit_bytes(&levels.output_ranges()))
    }
}

impl Layer<Sparse> {
    /// The lowest and highest weight of each logical row, counting zero as one of them.
    pub fn output_ranges(&self) -> Vec<(f64, f64)> {
        let mut ranges = vec![(0.0f64, 0.0f64); self.info.rows];
        for (row, entries) in self.matrix.listed_rows() {
            let output = IndexMap::apply(self.row_map.as_ref(), row as u32);
            let Some((lowest, highest)) = ranges.get_mut(output as usize) else { continue };
            for &value in entries.values {
                *lowest = lowest.min(value);
                *highest = highest.max(value);
            }
        }
        ranges
    }

    /// Turns the weights into whole levels, and puts the rest of `alpha` times W in the scales.
    ///
    /// Quantised weights get their own levels back, and so do small integers. Any others are
    /// rounded to 127 levels on each side of zero.
    fn into_levels(mut self, alpha: f64) -> Result<Self> {
        let was_quantised = self.quantisation.is_some();
        let scales = match self.scales() {
            Some(scales) => scales.to_vec(),
            None => self.choose_scales(),
        };
        let Sparse { row_ids, starts, values, .. } = &mut self.matrix;
        for (&row, bounds) in row_ids.iter().zip(starts.windows(2)) {
            let row_values = &mut values[bounds[0]..bounds[1]];
            let output = IndexMap::apply(self.row_map.as_ref(), row);
            let Some(&scale) = scales.get(output as usize) else {
                // The row stands for no output.
                row_values.fill(0.0);
                continue;
            };
            for value in row_values {
                let level = *value / f64::from(scale);
                *value = level.round_ties_even();
                let is_byte_level = (level - *value).abs() < ON_LEVEL && level.abs() < BYTE_LEVELS;
                if was_quantised && !is_byte_level {
                    bail!(
                        "row {} is not quantised to 8 bits with one scale, so i8 would change it; add --dtype f32",
                        row + 1
                    );
                }
            }
        }
        self.matrix.drop_zeros();
        let scales = scales.into_iter().map(|scale| (alpha * f64::from(scale)) as f32).collect();
        self.quantisation = Some(ChannelQuantisation::symmetric(scales));
        Ok(self)
    }

    /// A scale for each logical row of weights that were never quantised.
    fn choose_scales(&self) -> Vec<f32> {
        let ranges = self.output_ranges();
        let are_small_integers = fit_bytes(&ranges) && self.matrix.values.iter().all(|value| value.fract() == 0.0);
        if are_small_integers {
            return vec![1.0; ranges.len()];
        }
        let scale = |(lowest, highest): (f64, f64)| {
            let largest = highest.max(-lowest);
            (largest / f64::from(i8::MAX)).max(f32::MIN_POSITIVE.into()) as f32
        };
        ranges.into_iter().map(scale).collect()
    }
}

/// Whether a byte has enough levels for each range, given the right zero point.
fn fit_bytes(ranges: &[(f64, f64)]) -> bool {
    ranges.iter().all(|(lowest, highest)| highest - lowest < BYTE_LEVELS)
}
