//! Prunes one layer by any method.
//!
//! Every method starts from a mask of the weights with the highest scores. Magnitude and Wanda stop there. SparseGPT
//! and refit then choose a mask and new values of their own, unless the layer fits its sparsity already.

use super::magnitude::{prune, survey_finite};
use super::mask::{Masks, Ranking, scores, zero_like};
use super::{Method, Pruned, Sparsity, Statistics, refit, sparsegpt};
use crate::error::{Result, bail};
use crate::limits::Limits;
use crate::matrix::{Dense, Dtype, Layer, Matrix};

/// The multiples of a method's usual damping that are tried, until one gives finite weights.
const DAMPING_FACTORS: [f32; 4] = [1.0, 10.0, 100.0, 1000.0];
/// The memory that is assumed for each weight of a layer: ten copies in f32.
const BYTES_PER_WEIGHT: u128 = 40;

/// What to prune a layer to, and how.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Recipe {
    pub sparsity: Sparsity,
    pub method: Method,
    /// This many neighbouring rows have one mask.
    pub share_rows: usize,
}

impl Recipe {
    /// Prunes `layer`. With no `statistics` the method is magnitude.
    ///
    /// `round_to_stored` takes refitted weights to the nearest values that the layer's file can hold.
    pub fn apply(
        self,
        layer: &mut Layer,
        statistics: Option<&Statistics>,
        round_to_stored: impl Fn(&Layer, &mut Dense<f32>),
        limits: &Limits,
        warnings: &mut Vec<String>,
    ) -> Result<Pruned> {
        let statistics = self.usable_statistics(statistics, warnings)?;
        if statistics.is_none() && self.share_rows == 1 {
            return prune(layer, self.sparsity);
        }
        check_dense(&layer.matrix, limits)?;
        let (scale, before) = survey_finite(layer)?;
        let method = if statistics.is_some() { self.method } else { Method::Magnitude };
        let masks = Masks { sparsity: self.sparsity, span: layer.span(), share_rows: self.share_rows };
        let norms = statistics.map(Statistics::norms);
        let mut kept = scores(&layer.matrix, norms.as_deref());
        let ranking = if method == Method::Wanda { Ranking::EachRow } else { Ranking::WholeLayer };
        masks.apply(&mut kept, f32::abs, ranking);
        let already_fits = kept.values.iter().filter(|&&score| score != 0.0).count() == before.nonzeros;

        let is_refitted = matches!(method, Method::Sparsegpt | Method::Refit) && !already_fits;
        if is_refitted && let Some(statistics) = statistics {
            kept = self.fit(&to_f32(&layer.matrix, limits)?, statistics, masks, warnings)?;
            round_to_stored(layer, &mut kept);
        }
        // The share of magnitude is that of the old values under the new mask.
        zero_like(&mut layer.matrix, &kept);
        let magnitude_kept = if already_fits { 1.0 } else { layer.matrix.survey(scale).magnitude / before.magnitude };
        if is_refitted {
            layer.matrix = match layer.matrix {
                Matrix::Sparse(_) => Matrix::Sparse(kept.to_sparse(|value| value)),
                Matrix::F32(_) | Matrix::F64(_) => Matrix::F32(kept),
            };
        }
        let (_, after) = survey_finite(layer)?;
        Ok(Pruned {
            sparsity: self.sparsity,
            nnz_before: before.nonzeros,
            nnz: after.nonzeros,
            magnitude_kept,
            is_refitted,
        })
    }

    /// The statistics, unless the method needs none or they tell nothing.
    fn usable_statistics<'a>(
        self,
        statistics: Option<&'a Statistics>,
        warnings: &mut Vec<String>,
    ) -> Result<Option<&'a Statistics>> {
        let Some(statistics) = statistics else { return Ok(None) };
        statistics.check()?;
        if statistics.is_blank() {
            warnings.push("its calibration inputs are all zero, so it is pruned by magnitude".to_owned());
            return Ok(None);
        }
        Ok((self.method != Method::Magnitude).then_some(statistics))
    }

    /// The new weights from SparseGPT or refit, with the least damping that works.
    fn fit(
        self,
        old: &Dense<f32>,
        statistics: &Statistics,
        masks: Masks,
        warnings: &mut Vec<String>,
    ) -> Result<Dense<f32>> {
        let is_refit = self.method == Method::Refit;
        let usual_damping = if is_refit { refit::damping(old, statistics, masks) } else { sparsegpt::DAMPING };
        let run_method = if is_refit { refit::prune } else { sparsegpt::prune };
        for factor in DAMPING_FACTORS {
            let damping = factor * usual_damping;
            let Some(fitted) = run_method(old, statistics, masks, damping) else { continue };
            if !fitted.values.iter().all(|value| value.is_finite()) {
                continue;
            }
            if damping > usual_damping {
                let percent = 100.0 * damping;
                warnings.push(format!("its inputs are nearly dependent, so the damping was raised to {percent:.0}%"));
            }
            return Ok(fitted);
        }
        bail!("--method {} overflows on these weights and samples; try --method wanda", self.method)
    }
}

/// Fails if the dense copies of `matrix` that pruning makes would pass the limit on memory.
pub(super) fn check_dense(matrix: &Matrix, limits: &Limits) -> Result<()> {
    let weights = matrix.rows() as u128 * matrix.cols() as u128;
    limits.check_memory("pruning it as a dense matrix", BYTES_PER_WEIGHT * weights)
}

/// A dense f32 copy of `matrix`. Fails if that is too large, or if a weight does not fit.
pub(crate) fn to_f32(matrix: &Matrix, limits: &Limits) -> Result<Dense<f32>> {
    check_dense(matrix, limits)?;
    matrix.require_within(Dtype::F32, 1.0)?;
    Ok(match matrix {
        Matrix::F32(dense) => dense.clone(),
        Matrix::F64(Dense { rows, cols, values }) => {
            Dense { rows: *rows, cols: *cols, values: values.iter().map(|&value| value as f32).collect() }
        }
        Matrix::Sparse(sparse) => sparse.to_dense(),
    })
}
