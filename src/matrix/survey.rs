//! Counts and sums over a matrix's values.

use multiversion::multiversion;
use rayon::prelude::*;

use super::{Dtype, Matrix, Real};
use crate::error::{Result, bail};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Survey {
    pub nonzeros: usize,
    /// The sum of magnitudes, times the scale that was asked for. NaN or infinite if any value is.
    pub magnitude: f64,
}

impl Matrix {
    /// Sums in a fixed order, so that the result is the same on any number of threads.
    pub fn survey(&self, scale: f64) -> Survey {
        match self {
            Self::F32(dense) => survey(&dense.values, scale),
            Self::F64(dense) => survey(&dense.values, scale),
            Self::Sparse(sparse) => survey(&sparse.values, scale),
        }
    }

    /// Fails on the first value that is NaN or infinite, or that would be so as `alpha` times itself in `dtype`.
    pub fn require_within(&self, dtype: Dtype, alpha: f64) -> Result<()> {
        // If even the sum of all the magnitudes fits, so does each.
        if dtype.round(self.survey(alpha.abs()).magnitude).is_finite() {
            return Ok(());
        }
        match self.find(|value| !dtype.round(alpha * value).is_finite()) {
            Some((row, column, value)) if value.is_finite() => {
                bail!("row {}, column {} is {:e}, too large for {dtype}", row + 1, column + 1, alpha * value)
            }
            Some((row, column, value)) => {
                bail!("row {}, column {} is {value}; expected finite weights", row + 1, column + 1)
            }
            None => Ok(()),
        }
    }

    /// The row, column and value of the first entry that `is_wanted`.
    fn find(&self, is_wanted: impl Fn(f64) -> bool) -> Option<(usize, usize, f64)> {
        fn first<T: Real>(values: &[T], is_wanted: impl Fn(f64) -> bool) -> Option<(usize, f64)> {
            values.iter().map(|&value| value.into()).enumerate().find(|&(_, value)| is_wanted(value))
        }
        let (offset, value) = match self {
            Self::F32(dense) => first(&dense.values, is_wanted),
            Self::F64(dense) => first(&dense.values, is_wanted),
            Self::Sparse(sparse) => first(&sparse.values, is_wanted),
        }?;
        let (row, column) = match self {
            Self::Sparse(sparse) => sparse.position(offset),
            _ => (offset / self.cols(), offset % self.cols()),
        };
        Some((row, column, value))
    }
}

fn survey<T: Real>(values: &[T], scale: f64) -> Survey {
    let parts: Vec<Survey> = values.par_chunks(1 << 16).map(|part| survey_part(part, scale)).collect();
    Survey {
        nonzeros: parts.iter().map(|part| part.nonzeros).sum(),
        magnitude: parts.iter().fold(0.0, |sum, part| sum + part.magnitude),
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn survey_part<T: Real>(values: &[T], scale: f64) -> Survey {
    const LANES: usize = 16;
    let mut sums = [0.0f64; LANES];
    let (blocks, rest) = values.as_chunks::<LANES>();
    for block in blocks {
        for (sum, &value) in sums.iter_mut().zip(block) {
            *sum += value.abs().into() * scale;
        }
    }
    for (sum, &value) in sums.iter_mut().zip(rest) {
        *sum += value.abs().into() * scale;
    }
    let nonzeros = values.iter().map(|&value| u32::from(value != T::default())).fold(0, u32::wrapping_add);
    Survey { nonzeros: nonzeros as usize, magnitude: sums.iter().sum() }
}
