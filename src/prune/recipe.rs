//! One layer, pruned by any method.

use super::mask::{Masks, scores, zero_like};
use super::permute::{Effort, search};
use super::{Method, Pruned, Sparsity, Statistics, band_scores, prune, refit, sparsegpt, survey_finite};
use crate::error::{Result, bail};
use crate::limits::Limits;
use crate::matrix::{Dense, Dtype, Entry, IndexMap, Layer, Matrix, Pattern, Sparse, gather_strided};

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
        statistics.map_or(Ok(()), Statistics::check)?;
        if statistics.is_some_and(Statistics::is_blank) {
            warnings.push("its calibration inputs are all zero, so it is pruned by magnitude".to_owned());
        }
        let statistics = statistics.filter(|statistics| !statistics.is_blank() && self.method != Method::Magnitude);
        if statistics.is_none() && self.share_rows == 1 {
            return prune(layer, self.sparsity);
        }
        check_dense(&layer.matrix, limits)?;
        let (scale, before) = survey_finite(layer)?;
        let masks = Masks { sparsity: self.sparsity, span: layer.span(), share_rows: self.share_rows };
        let norms = statistics.map(Statistics::norms);
        let mut kept = scores(&layer.matrix, norms.as_deref());
        masks.apply(&mut kept, f32::abs, statistics.is_some() && self.method == Method::Wanda);
        let already_fits = kept.values.iter().filter(|&&score| score != 0.0).count() == before.nonzeros;

        let is_refitted = self.method != Method::Wanda && statistics.is_some() && !already_fits;
        if let Some(statistics) = statistics.filter(|_| is_refitted) {
            kept = self.fit(&to_f32(&layer.matrix, limits)?, statistics, masks, warnings)?;
            round_to_stored(layer, &mut kept);
        }
        zero_like(&mut layer.matrix, &kept);
        let magnitude_kept = if already_fits { 1.0 } else { layer.matrix.survey(scale).magnitude / before.magnitude };
        if is_refitted {
            let is_sparse = matches!(layer.matrix, Matrix::Sparse(_));
            layer.matrix = if is_sparse { Matrix::Sparse(kept.to_sparse(|value| value)) } else { Matrix::F32(kept) };
        }
        let nnz = survey_finite(layer)?.1.nonzeros;
        Ok(Pruned { is_refitted, ..Pruned::new(self.sparsity, before.nonzeros, nnz, magnitude_kept) })
    }

    fn fit(
        self,
        old: &Dense<f32>,
        statistics: &Statistics,
        masks: Masks,
        warnings: &mut Vec<String>,
    ) -> Result<Dense<f32>> {
        let is_refit = self.method == Method::Refit;
        let usual = if is_refit { refit::damping(statistics) } else { sparsegpt::DAMPING };
        for damping in [1.0, 10.0, 100.0, 1000.0].map(|factor| factor * usual) {
            let fitted = if is_refit { refit::prune } else { sparsegpt::prune }(old, statistics, masks, damping);
            if let Some(fitted) = fitted.filter(|fitted| fitted.values.iter().all(|value| value.is_finite())) {
                let raised =
                    format!("its inputs are nearly dependent, so the damping was raised to {:.0}%", 100.0 * damping);
                warnings.extend((damping > usual).then_some(raised));
                return Ok(fitted);
            }
        }
        bail!("--method {} overflows on these weights and samples; try --method wanda", self.method)
    }
}

fn check_dense(matrix: &Matrix, limits: &Limits) -> Result<()> {
    limits.check_memory("pruning it as a dense matrix", 40 * matrix.rows() as u128 * matrix.cols() as u128)
}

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

/// Reorders the stored columns for `pattern` under a `col_map`. Returns the efficacy, if some order helps.
pub(crate) fn permute_columns(
    layer: &mut Layer,
    pattern: Pattern,
    share_rows: usize,
    norms: Option<&[f32]>,
    limits: &Limits,
) -> Result<Option<f64>> {
    check_dense(&layer.matrix, limits)?;
    survey_finite(layer)?;
    let scores = band_scores(&scores(&layer.matrix, norms), share_rows, f32::abs);
    let Some(found) = search(&scores, pattern, Effort::THOROUGH) else { return Ok(None) };
    let order = found.order;
    let rows = layer.matrix.rows();
    let cols = layer.matrix.cols();
    let old = |row: usize, column: usize| row * cols + order[column] as usize;
    layer.matrix = match &layer.matrix {
        Matrix::F32(dense) => Matrix::F32(gather_strided(rows, cols, |row, column| dense.values[old(row, column)])),
        Matrix::F64(dense) => Matrix::F64(gather_strided(rows, cols, |row, column| dense.values[old(row, column)])),
        Matrix::Sparse(sparse) => {
            let mut new = vec![0; cols];
            for (&old, column) in order.iter().zip(0..) {
                new[old as usize] = column;
            }
            let moved = sparse.entries().map(|entry| Entry { column: new[entry.column as usize], ..entry });
            Matrix::Sparse(Sparse::from_entries(rows, cols, &moved.collect::<Vec<_>>()))
        }
    };
    layer.col_map = Some(IndexMap(order.iter().map(|&old| IndexMap::apply(layer.col_map.as_ref(), old)).collect()));
    Ok(Some(found.efficacy))
}
