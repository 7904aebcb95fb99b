//! Pruning of one layer. This file has the magnitude rule, and `recipe.rs` chooses among the methods.
//!
//! Among equal magnitudes the lower index stays.
//!
//! Only non-zeros are ever overwritten, so weights that already fit come out bit for bit.

mod algebra;
mod cholesky;
mod mask;
mod nm;
mod permute;
mod recipe;
mod refit;
mod round;
mod sparsegpt;
mod statistics;
mod unstructured;

use crate::error::{Error, Result};
use crate::matrix::{Dtype, Grouping, Layer, Matrix, Pattern, Survey};
use crate::named::named_enum;
pub(crate) use algebra::{dot, product, view, zeros};
pub(crate) use mask::{band_scores, scores};
pub(crate) use permute::{Effort, search};
pub(crate) use recipe::{Recipe, permute_columns, to_f32};
pub(crate) use round::{as_stored, largest, level_of, round_to_bytes, scale_for, top_level_of};
pub(crate) use statistics::Statistics;

named_enum! {
    /// How to choose the weights that stay. All but the first need calibration samples.
    Method {
        /// The largest.
        Magnitude = "magnitude",
        /// The largest times the norm of their input (Sun, Liu, Bair and Kolter).
        Wanda = "wanda",
        /// A sweep that makes up for each dropped weight with later ones (Frantar and Alistarh).
        Sparsegpt = "sparsegpt",
        /// The mask and the values that best give the dense model's output from the pruned model's input.
        Refit = "refit",
    }
}

/// What to prune to.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Sparsity {
    /// Keep N of every M consecutive weights of a row.
    Nm(Pattern),
    /// Make this share of each layer zero, wherever the smallest weights are. From 0 up to but not including 1.
    Unstructured(f64),
    /// Leave each layer dense or prune it to 2:4 or 1:4, for the fewest multiply-adds that keep the
    /// relative error of the outputs within this. It needs samples.
    MaxError(f64),
    /// Prune only the layers that a file of rules gives a sparsity.
    ByRules,
    /// Keep this share of the dense model's multiply-adds, and choose each layer's part. It needs samples.
    KeepMacs(f64),
    /// Keep the least such share that loses at most this many points of top-1, or of agreement without labels.
    MaxDrop(f64),
}

impl Sparsity {
    pub(crate) fn check(self) -> Result<()> {
        match self {
            Self::Unstructured(share) if !(0.0..1.0).contains(&share) => Err(Error::option(format!(
                "--sparsity is {share}; expected the share of zeros, at least 0 and below 1, such as 0.9"
            ))),
            Self::MaxError(error) if !(error > 0.0 && error.is_finite()) => {
                Err(Error::option(format!("--max-error is {error}; expected a relative error above 0, such as 0.1")))
            }
            Self::KeepMacs(share) if !(share > 0.0 && share <= 1.0) => Err(Error::option(format!(
                "--keep-macs is {share}; expected a share above 0 and at most 1, such as 0.5"
            ))),
            Self::MaxDrop(points) if !(0.0..=100.0).contains(&points) => {
                Err(Error::option(format!("--max-drop is {points}; expected points from 0 to 100, such as 1")))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn pattern(self) -> Option<Pattern> {
        match self {
            Self::Nm(pattern) => Some(pattern),
            _ => None,
        }
    }

    pub(crate) fn share(self) -> Option<f64> {
        if let Self::Unstructured(share) = self { Some(share) } else { None }
    }

    /// The option and its value, if each layer's amount is still to be chosen.
    pub(crate) fn search_option(self) -> Option<(&'static str, f64)> {
        match self {
            Self::MaxError(error) => Some(("--max-error", error)),
            Self::KeepMacs(share) => Some(("--keep-macs", share)),
            Self::MaxDrop(points) => Some(("--max-drop", points)),
            Self::Nm(_) | Self::Unstructured(_) | Self::ByRules => None,
        }
    }

    /// The share of a layer's weights that it is known to keep.
    pub(crate) fn kept_share(self) -> f64 {
        self.pattern().map_or(1.0 - self.share().unwrap_or(0.0), |pattern| pattern.n() as f64 / pattern.m() as f64)
    }

    /// How many of these weights stay, where there is no pattern.
    fn kept_of(self, weights: u64) -> usize {
        ((1.0 - self.share().unwrap_or(0.0)) * weights as f64).round() as usize
    }

    /// The word for it in a file's name: `2of4` or `sparse90`.
    pub(crate) fn tag(self) -> String {
        match self {
            Self::Nm(pattern) => format!("{}of{}", pattern.n(), pattern.m()),
            Self::Unstructured(share) => format!("sparse{}", (share * 1e8).round() / 1e6),
            _ => "pruned".to_owned(),
        }
    }
}

/// What pruning did to a layer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pruned {
    pub sparsity: Sparsity,
    pub nnz_before: usize,
    pub nnz: usize,
    /// The share of the sum of magnitudes that is left.
    pub magnitude_kept: f64,
    /// Whether the weights that stay have new values.
    pub is_refitted: bool,
}

impl Pruned {
    fn new(sparsity: Sparsity, nnz_before: usize, nnz: usize, magnitude_kept: f64) -> Self {
        Self { sparsity, nnz_before, nnz, magnitude_kept, is_refitted: false }
    }

    pub fn changes_weights(self) -> bool {
        self.is_refitted || self.nnz < self.nnz_before
    }
}

pub(crate) fn prune(layer: &mut Layer, sparsity: Sparsity) -> Result<Pruned> {
    let (scale, before) = survey_finite(layer)?;
    let span = layer.span();
    match sparsity {
        Sparsity::Nm(pattern) => match &mut layer.matrix {
            Matrix::F32(dense) => nm::prune_dense(&mut dense.values, span, pattern),
            Matrix::F64(dense) => nm::prune_dense(&mut dense.values, span, pattern),
            Matrix::Sparse(sparse) => nm::prune_sparse(sparse, Grouping { span, m: pattern.m() }, pattern.n()),
        },
        _ => {
            let keep = sparsity.kept_of(layer.info.dense_weights());
            match &mut layer.matrix {
                _ if keep >= before.nonzeros => {}
                Matrix::F32(dense) => unstructured::keep_largest(&mut dense.values, keep),
                Matrix::F64(dense) => unstructured::keep_largest(&mut dense.values, keep),
                Matrix::Sparse(sparse) => unstructured::keep_largest(&mut sparse.values, keep),
            }
        }
    }
    if let Matrix::Sparse(sparse) = &mut layer.matrix {
        sparse.drop_zeros();
    }
    let after = layer.matrix.survey(scale);
    let magnitude_kept = if after.nonzeros == before.nonzeros { 1.0 } else { after.magnitude / before.magnitude };
    Ok(Pruned::new(sparsity, before.nonzeros, after.nonzeros, magnitude_kept))
}

/// Surveys at a scale where the sum does not overflow, and refuses NaN and infinity.
fn survey_finite(layer: &Layer) -> Result<(f64, Survey)> {
    let survey = layer.matrix.survey(1.0);
    if survey.magnitude.is_finite() {
        return Ok((1.0, survey));
    }
    layer.matrix.require_within(Dtype::F64, 1.0)?;
    let scale = 0.5f64.powi(64);
    Ok((scale, layer.matrix.survey(scale)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::matrix::{Conv, Dense, LayerInfo};

    /// Zeroes all but the `keep` largest by a stable sort, the plainest statement of the rule.
    fn by_sorting(values: &mut [f64], keep: usize) {
        let mut order: Vec<usize> = (0..values.len()).collect();
        order.sort_by(|&a, &b| values[b].abs().total_cmp(&values[a].abs()));
        for &index in order.iter().skip(keep) {
            values[index] = 0.0;
        }
    }

    /// Prunes the same weights in each kind of storage.
    fn pruned_each_way(dense: &Dense<f64>, span: usize, sparsity: Sparsity) -> [Vec<f64>; 3] {
        let mut info = LayerInfo::matrix("w", dense.rows, dense.cols);
        info.conv = Some(Conv::plain(span, vec![dense.cols / span]));
        let sparse = dense.to_sparse(|value| value);
        [Matrix::F32(sparse.to_dense()), Matrix::F64(dense.clone()), Matrix::Sparse(sparse)].map(|matrix| {
            let mut layer = Layer::new(info.clone(), matrix);
            prune(&mut layer, sparsity).unwrap();
            layer.matrix.into_sparse().to_dense().values
        })
    }

    fn weights() -> impl Strategy<Value = (Dense<f64>, usize)> {
        (1usize..6, 1usize..4, prop_oneof![1usize..70, Just(288)]).prop_flat_map(|(rows, spans, span)| {
            let cols = spans * span;
            prop::collection::vec((-6i8..7).prop_map(f64::from), rows * cols)
                .prop_map(move |values| (Dense { rows, cols, values }, span))
        })
    }

    proptest! {
        #![proptest_config(crate::seeded(400))]

        #[test]
        fn nm_keeps_the_largest_of_each_group((dense, span) in weights(), m in 1usize..=32, n in 0usize..32) {
            let n = 1 + n % m;
            let mut expected = dense.values.clone();
            expected.chunks_mut(span).flat_map(|span| span.chunks_mut(m)).for_each(|group| by_sorting(group, n));
            for pruned in pruned_each_way(&dense, span, Sparsity::Nm(Pattern::new(n, m).unwrap())) {
                prop_assert_eq!(&pruned, &expected);
            }
        }

        #[test]
        fn unstructured_keeps_the_largest_of_the_layer((dense, span) in weights(), share in 0.0..1.0f64) {
            let mut expected = dense.values.clone();
            by_sorting(&mut expected, ((1.0 - share) * dense.values.len() as f64).round() as usize);
            for pruned in pruned_each_way(&dense, span, Sparsity::Unstructured(share)) {
                prop_assert_eq!(&pruned, &expected);
            }
        }
    }

    #[test]
    fn huge_weights_still_give_a_share_and_negative_zero_stays() {
        let dense = Dense { rows: 1, cols: 4, values: vec![1e308, -0.0, -1e308, 1e308] };
        let mut layer = Layer::new(LayerInfo::matrix("w", 1, 4), Matrix::F64(dense));
        let pruned = prune(&mut layer, Sparsity::Nm(Pattern::TWO_OF_FOUR)).unwrap();
        assert!((pruned.magnitude_kept - 2.0 / 3.0).abs() < 1e-12);
        let Matrix::F64(dense) = layer.matrix else { unreachable!() };
        assert_eq!(bytemuck::cast_slice::<f64, u64>(&dense.values), [1e308, -0.0, -1e308, 0.0].map(f64::to_bits));
    }
}
