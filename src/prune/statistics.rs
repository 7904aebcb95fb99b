//! What the calibrated methods need to know of a layer's inputs, summed over samples.

use super::Method;
use super::algebra::{view, view_mut, zeros};
use super::moments::Moments;
use crate::error::{Result, bail};
use crate::limits::Limits;
use crate::matrix::{Accumulate, Dense, Needed, gather_strided, multiply_tiles};

/// An input whose squares add up to less than this counts as zero.
const NEGLIGIBLE_SQUARES: f64 = 1e-30;

/// Sums over the inputs X and the outputs Y of a layer.
///
/// X has a sample in each row, and Y the outputs that the layer should give for it.
pub(crate) struct Statistics {
    /// The moments of X. Their squares are the diagonal of `Xᵀ X`.
    pub(super) inputs: Moments,
    /// At least the lower triangle of the Gram matrix `Xᵀ X`, if the method needs it.
    lower_gram: Option<Dense<f32>>,
    /// `Yᵀ X`, unless Y is just what the layer's present weights give for X.
    pub(super) aim: Option<Dense<f32>>,
    /// How widely the outputs vary, if a refit is to keep that.
    pub(super) spread: Option<Spread>,
    /// The same sums over some of the samples, on which a fit to the others can be judged.
    pub(super) validation: Option<Box<Self>>,
    /// How much an error in each output counts, unless all count the same.
    pub influences: Option<Vec<f32>>,
}

/// The moments of a layer's outputs.
pub(super) struct Spread {
    /// Those of Y.
    pub targets: Moments,
    /// Those of what the model goes on with: Y, plus the residual if there is one.
    pub results: Moments,
}

impl Statistics {
    /// Empty sums for a layer with `cols` inputs. Fails if `method` would need too much memory for it.
    pub fn new(cols: usize, method: Method, limits: &Limits) -> Result<Self> {
        // These many matrices of the Gram matrix's size are allowed for, with the factors and inverses that come later.
        let copies = match method {
            Method::Magnitude | Method::Wanda => 0,
            Method::Sparsegpt => 5,
            Method::Refit => 9,
        };
        let gram_bytes = size_of::<f32>() as u128 * cols as u128 * cols as u128;
        limits.check_memory(&format!("--method {method}"), copies * gram_bytes)?;
        let lower_gram = (copies > 0).then(|| zeros(cols, cols));
        Ok(Self { inputs: Moments::new(cols), lower_gram, aim: None, spread: None, validation: None, influences: None })
    }

    /// Adds more rows of X, and of Y if there is one.
    pub fn add(&mut self, x: &Dense<f32>, y: Option<&Dense<f32>>) {
        self.inputs.add(x);
        if let Some(lower) = &mut self.lower_gram {
            multiply_tiles(view_mut(lower), Accumulate::Add, view(x).transpose(), view(x), Needed::LowerTriangle);
        }
        if let Some(y) = y {
            let aim = self.aim.get_or_insert_with(|| zeros(y.cols, x.cols));
            multiply_tiles(view_mut(aim), Accumulate::Add, view(y).transpose(), view(x), Needed::All);
        }
    }

    /// Adds rows of Y and of the results that they lead to, and so asks a refit to keep the variance of those.
    pub fn add_spread(&mut self, y: &Dense<f32>, results: &Dense<f32>) {
        let blank = || Spread { targets: Moments::new(y.cols), results: Moments::new(y.cols) };
        let spread = self.spread.get_or_insert_with(blank);
        spread.targets.add(y);
        spread.results.add(results);
    }

    /// Makes the samples so far those on which a refit judges its damping. The later ones must be unrelated to them.
    pub fn mark_validation(&mut self) {
        let part = Self {
            inputs: self.inputs.clone(),
            lower_gram: self.lower_gram.clone(),
            aim: self.aim.clone(),
            spread: None,
            validation: None,
            influences: None,
        };
        self.validation = Some(Box::new(part));
    }

    /// The sums over the samples that are not among those of `part`.
    pub(super) fn without(&self, part: &Self) -> Self {
        let less = |all: &Option<Dense<f32>>, part: &Option<Dense<f32>>| {
            let (all, part) = all.as_ref().zip(part.as_ref())?;
            Some(Dense { values: all.values.iter().zip(&part.values).map(|(all, part)| all - part).collect(), ..*all })
        };
        Self {
            inputs: self.inputs.without(&part.inputs),
            lower_gram: less(&self.lower_gram, &part.lower_gram),
            aim: less(&self.aim, &part.aim),
            spread: None,
            validation: None,
            influences: None,
        }
    }

    /// Fails if a sum is NaN or has overflowed.
    pub fn check(&self) -> Result<()> {
        let is_finite = self.squares().iter().all(|&sum| (sum as f32).is_finite())
            && self.aim.iter().flat_map(|aim| &aim.values).all(|sum| sum.is_finite());
        if !is_finite {
            bail!(
                "on the calibration samples its activations are NaN or overflow f32; supply samples like real inputs"
            );
        }
        Ok(())
    }

    /// Whether the layer saw nothing but zeros.
    pub fn is_blank(&self) -> bool {
        self.squares().iter().all(|&sum| sum < NEGLIGIBLE_SQUARES)
    }

    /// The root mean square of each input.
    pub fn norms(&self) -> Vec<f32> {
        self.squares().iter().map(|sum| (sum / self.inputs.count.max(1) as f64).sqrt() as f32).collect()
    }

    /// The mean of the Gram matrix's diagonal.
    pub(super) fn mean_square(&self) -> f32 {
        (self.squares().iter().sum::<f64>() / self.squares().len() as f64) as f32
    }

    /// One entry of `Xᵀ X`.
    #[inline]
    pub(super) fn gram_entry(&self, row: usize, column: usize) -> f32 {
        let lower = self.lower_gram.as_ref().expect("the statistics were gathered for this method");
        lower.values[row.max(column) * lower.cols + row.min(column)]
    }

    /// `Xᵀ X`, with entry (i, j) times `factors[i] * factors[j]`.
    pub(super) fn gram(&self, factors: &[f32]) -> Dense<f32> {
        let entry = |low: usize, high: usize| self.gram_entry(high, low) * factors[low] * factors[high];
        gather_strided(factors.len(), factors.len(), |row, column| entry(row.min(column), row.max(column)))
    }

    /// `Xᵀ X`, scaled so that the mean of its diagonal is 1.
    pub(super) fn normalised_gram(&self) -> Dense<f32> {
        self.gram(&vec![self.mean_square().powf(-0.5); self.squares().len()])
    }

    /// The sum of squares of each input.
    pub(super) fn squares(&self) -> &[f64] {
        &self.inputs.squares
    }
}
