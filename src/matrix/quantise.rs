//! Describes quantised values: whole *levels*, and the scales and zero points that make them real.

use crate::error::{Result, bail};

pub(super) const BYTE_BITS: u32 = 8;

/// How a layer's weights are quantised.
///
/// A weight is its level times its block's scale. A blob holds the level plus its block's zero point.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Quantisation {
    /// The width of a stored weight, which is signed.
    pub bits: u32,
    pub block: Block,
    /// The scale of each block.
    pub scales: Vec<f32>,
    /// The zero point of each block. `None` if they are all 0, or are not chosen yet.
    pub zero_points: Option<Vec<i16>>,
}

/// How an activation is quantised: it is its byte less the zero point, times the scale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Levels {
    pub scale: f32,
    pub zero_point: i32,
}

/// Which weights share a scale and a zero point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Block {
    /// All weights of a logical row.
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

    /// This quantisation with the zero points nearest 0 that bring each block's levels within its bits.
    ///
    /// `ranges` has the lowest and the highest level of each block.
    pub fn fitted_to(&self, ranges: &[(f64, f64)]) -> Result<Self> {
        let most = highest_stored(self.bits);
        let least = -most - 1.0;
        let mut zero_points = Vec::new();
        for &(lowest, highest) in ranges {
            if highest - lowest >= level_count(self.bits) {
                bail!("a row's levels run from {lowest} to {highest}, which i8 cannot hold; add --dtype f32");
            }
            let shift_down = (most - highest).min(0.0);
            let shift_up = (least - lowest).max(0.0);
            zero_points.push((shift_down + shift_up) as i16);
        }
        let is_shifted = zero_points.iter().any(|&point| point != 0);
        Ok(Self { zero_points: is_shifted.then_some(zero_points), ..self.clone() })
    }

    /// What to add to each block's stored weights to get their levels, if any block needs that.
    pub fn offsets(&self) -> Option<Vec<i16>> {
        self.zero_points.as_ref().map(|points| points.iter().map(|point| point.saturating_neg()).collect())
    }
}

/// How many levels this many bits tell apart.
pub(super) fn level_count(bits: u32) -> f64 {
    f64::from(1 << bits)
}

/// The largest signed integer of this many bits.
pub(super) fn highest_stored(bits: u32) -> f64 {
    level_count(bits) / 2.0 - 1.0
}
