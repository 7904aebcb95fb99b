//! Weights as whole levels, and the scales that make them real.

use super::{Dtype, IndexMap, Layer, Sparse};
use crate::error::{Result, bail};

const BYTE_BITS: u32 = 8;

/// A weight is its level times its block's scale. A blob holds the level plus its block's zero point.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Quantisation {
    /// The width of a stored weight, which is signed.
    pub bits: u32,
    pub block: Block,
    pub scales: Vec<f32>,
    /// None if they are all 0, or are not chosen yet.
    pub zero_points: Option<Vec<i16>>,
}

/// An activation is its byte less the zero point, times the scale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Levels {
    pub scale: f32,
    pub zero_point: i32,
}

/// Which weights share a scale and a zero point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Block {
    /// All those of a logical row.
    Row,
}

impl Quantisation {
    /// 8 bits, with a scale for each output.
    pub fn bytes_by_row(scales: Vec<f32>) -> Self {
        Self { bits: BYTE_BITS, block: Block::Row, scales, zero_points: None }
    }

    /// The scale of each logical row.
    pub fn row_scales(&self) -> &[f32] {
        match self.block {
            Block::Row => &self.scales,
        }
    }

    /// The same, with the zero points nearest 0 that bring each block's lowest and highest level within its bits.
    pub fn fitted_to(&self, ranges: &[(f64, f64)]) -> Result<Self> {
        let most = highest_stored(self.bits);
        let least = -most - 1.0;
        let mut zero_points = Vec::new();
        for &(lowest, highest) in ranges {
            if highest - lowest >= level_count(self.bits) {
                bail!("a row's levels run from {lowest} to {highest}, which i8 cannot hold; add --dtype f32");
            }
            zero_points.push(((most - highest).min(0.0) + (least - lowest).max(0.0)) as i16);
        }
        let is_shifted = zero_points.iter().any(|&point| point != 0);
        Ok(Self { zero_points: is_shifted.then_some(zero_points), ..self.clone() })
    }

    /// What to add to each block's stored weights to get their levels, if any block needs that.
    pub fn offsets(&self) -> Option<Vec<i16>> {
        self.zero_points.as_ref().map(|points| points.iter().map(|point| point.saturating_neg()).collect())
    }
}

fn level_count(bits: u32) -> f64 {
    f64::from(1 << bits)
}

fn highest_stored(bits: u32) -> f64 {
    level_count(bits) / 2.0 - 1.0
}

fn fit_bytes(ranges: &[(f64, f64)]) -> bool {
    ranges.iter().all(|(lowest, highest)| highest - lowest < level_count(BYTE_BITS))
}

impl Layer {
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
        let was_quantised = self.quantisation.is_some();
        let scales = self.scales().map(<[f32]>::to_vec).unwrap_or_else(|| {
            let ranges = self.output_ranges();
            let is_bytes = fit_bytes(&ranges) && self.matrix.values.iter().all(|value| value.fract() == 0.0);
            let scale = |(lowest, highest): (f64, f64)| {
                (highest.max(-lowest) / highest_stored(BYTE_BITS)).max(f32::MIN_POSITIVE.into()) as f32
            };
            ranges.into_iter().map(|range| if is_bytes { 1.0 } else { scale(range) }).collect()
        });
        let Sparse { row_ids, starts, values, .. } = &mut self.matrix;
        for (&row, bounds) in row_ids.iter().zip(starts.windows(2)) {
            let scale = scales.get(IndexMap::apply(self.row_map.as_ref(), row) as usize);
            for value in &mut values[bounds[0]..bounds[1]] {
                let level = scale.map_or(0.0, |&scale| *value / f64::from(scale));
                *value = level.round_ties_even();
                if was_quantised && !((level - *value).abs() < 1e-3 && level.abs() < level_count(BYTE_BITS)) {
                    bail!(
                        "row {} is not quantised to 8 bits with one scale, so i8 would change it; add --dtype f32",
                        row + 1
                    );
                }
            }
        }
        self.matrix.drop_zeros();
        let scales = scales.into_iter().map(|scale| (alpha * f64::from(scale)) as f32).collect();
        self.quantisation = Some(Quantisation::bytes_by_row(scales));
        Ok(self)
    }
}
