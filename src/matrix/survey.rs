//! Counts and sums a matrix's values in one pass, and finds those that are not finite.

use multiversion::multiversion;

use super::{Dtype, Matrix, Real};
use crate::error::{Result, bail};
use crate::parallel;

/// The values that one task sums. It is fixed, so that the order of the sum is too.
const VALUES_PER_TASK: usize = 1 << 16;

/// What one pass over a matrix's values finds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Survey {
    pub nonzeros: usize,
    /// The sum of magnitudes, times the scale that was asked for. NaN or infinite if any value is.
    pub magnitude: f64,
}

impl Matrix {
    pub fn count_nonzeros(&self) -> usize {
        // The scale changes only the magnitude.
        self.survey(1.0).nonzeros
    }

    /// Counts the non-zeros, and sums their magnitudes times `scale`. The number of threads changes no bit.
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
        let Some(offset) = self.first_offset(|value| !dtype.round(alpha * value).is_finite()) else { return Ok(()) };
        let (row, column) = self.position(offset);
        let value = self.stored_value(offset);
        if value.is_finite() {
            bail!("row {}, column {} is {:e}, too large for {dtype}", row + 1, column + 1, alpha * value);
        }
        bail!("row {}, column {} is {value}; expected finite weights", row + 1, column + 1)
    }

    /// The offset of the first stored value that `is_wanted`.
    fn first_offset(&self, is_wanted: impl Fn(f64) -> bool) -> Option<usize> {
        match self {
            Self::F32(dense) => dense.values.iter().position(|&value| is_wanted(value.into())),
            Self::F64(dense) => dense.values.iter().position(|&value| is_wanted(value)),
            Self::Sparse(sparse) => sparse.values.iter().position(|&value| is_wanted(value)),
        }
    }

    fn stored_value(&self, offset: usize) -> f64 {
        match self {
            Self::F32(dense) => dense.values[offset].into(),
            Self::F64(dense) => dense.values[offset],
            Self::Sparse(sparse) => sparse.values[offset],
        }
    }

    /// The row and column of the stored value at `offset`.
    fn position(&self, offset: usize) -> (usize, usize) {
        match self {
            Self::Sparse(sparse) => sparse.position(offset),
            _ => (offset / self.cols(), offset % self.cols()),
        }
    }
}

fn survey<T: Real>(values: &[T], scale: f64) -> Survey {
    let parts: Vec<Survey> = parallel::map(values.chunks(VALUES_PER_TASK), |part| survey_part(part, scale));
    Survey {
        nonzeros: parts.iter().map(|part| part.nonzeros).sum(),
        magnitude: parts.iter().fold(0.0, |sum, part| sum + part.magnitude),
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn survey_part<T: Real>(values: &[T], scale: f64) -> Survey {
    /// Independent sums, which vectorise.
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
