//! Weights as 8-bit levels, with a scale for each output.

use super::{Dtype, IndexMap, Layer, Sparse};
use crate::error::{Result, bail};

impl Layer {
    /// Whether i8 holds these weights exactly, as the levels that they were quantised to.
    pub fn has_byte_levels(&self) -> bool {
        let fits =
            |levels: Layer<Sparse>| levels.output_ranges().iter().all(|(lowest, highest)| highest - lowest < 256.0);
        self.scales.is_some() && self.clone().rounded(Dtype::I8).is_ok_and(fits)
    }
}

impl Layer<Sparse> {
    /// The lowest and highest weight of each logical row, counting zero as one of them.
    pub fn output_ranges(&self) -> Vec<(f64, f64)> {
        let mut ranges = vec![(0.0f64, 0.0f64); self.info.rows];
        for (row, entries) in self.matrix.listed_rows() {
            if let Some(range) = ranges.get_mut(IndexMap::apply(self.row_map.as_ref(), row as u32) as usize) {
                *range = entries
                    .values
                    .iter()
                    .fold(*range, |(lowest, highest), &value| (lowest.min(value), highest.max(value)));
            }
        }
        ranges
    }

    /// Turns the weights into whole levels, and puts the rest of `alpha` times W in the scales.
    ///
    /// Quantised weights get their own levels back, and so do small integers. Any others are
    /// rounded to 127 levels on each side of zero.
    pub(super) fn into_levels(mut self, alpha: f64) -> Result<Self> {
        let was_quantised = self.scales.is_some();
        let scales = self.scales.take().unwrap_or_else(|| {
            let ranges = self.output_ranges();
            let is_bytes = ranges.iter().all(|(lowest, highest)| highest - lowest < 256.0)
                && self.matrix.values.iter().all(|value| value.fract() == 0.0);
            let scale =
                |(lowest, highest): (f64, f64)| (highest.max(-lowest) / 127.0).max(f32::MIN_POSITIVE.into()) as f32;
            ranges.into_iter().map(|range| if is_bytes { 1.0 } else { scale(range) }).collect()
        });
        let Sparse { row_ids, starts, values, .. } = &mut self.matrix;
        for (&row, bounds) in row_ids.iter().zip(starts.windows(2)) {
            let scale = scales.get(IndexMap::apply(self.row_map.as_ref(), row) as usize);
            for value in &mut values[bounds[0]..bounds[1]] {
                let level = scale.map_or(0.0, |&scale| *value / f64::from(scale));
                *value = level.round_ties_even();
                if was_quantised && !((level - *value).abs() < 1e-3 && level.abs() < 256.0) {
                    bail!(
                        "row {} is not quantised to 8 bits with one scale, so i8 would change it; add --dtype f32",
                        row + 1
                    );
                }
            }
        }
        self.matrix.drop_zeros();
        self.scales = Some(scales.into_iter().map(|scale| (alpha * f64::from(scale)) as f32).collect());
        Ok(self)
    }
}
