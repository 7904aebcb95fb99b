//! Pruning by magnitude, which needs no samples and works on the layer's own storage, dense or sparse.
//!
//! Among equal magnitudes the lower index stays. Only non-zeros are ever overwritten, so weights that already fit
//! come out bit for bit.

use super::{Pruned, Sparsity, nm, unstructured};
use crate::error::Result;
use crate::matrix::{Dtype, Grouping, Layer, Matrix, Survey};

/// Zeroes the smallest weights of `layer`.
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
    Ok(Pruned { sparsity, nnz_before: before.nonzeros, nnz: after.nonzeros, magnitude_kept, is_refitted: false })
}

/// A scale at which the sum of magnitudes does not overflow, and the survey at that scale. Refuses NaN and infinity.
pub(super) fn survey_finite(layer: &Layer) -> Result<(f64, Survey)> {
    let survey = layer.matrix.survey(1.0);
    if survey.magnitude.is_finite() {
        return Ok((1.0, survey));
    }
    layer.matrix.require_within(Dtype::F64, 1.0)?;
    // A layer has fewer than 2^64 weights, and each is finite.
    let scale = 0.5f64.powi(64);
    Ok((scale, layer.matrix.survey(scale)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::matrix::{Conv, Dense, LayerInfo, Pattern};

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
            for group in expected.chunks_mut(span).flat_map(|span| span.chunks_mut(m)) {
                by_sorting(group, n);
            }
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
