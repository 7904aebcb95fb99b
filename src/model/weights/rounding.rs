//! Rounds new weights for a layer that has no stored tensor behind it, so that they can be written in its own type.

use crate::matrix::{Dense, Dtype, IndexMap, Layer};

/// Moves each of `values`, which are new weights for `layer`, to the nearest that its type or its levels can hold.
pub(super) fn round_like(layer: &Layer, values: &mut Dense<f32>) {
    let dtype = layer.info.dtype.unwrap_or(Dtype::F32);
    if dtype.is_float() && layer.quantisation.is_none() {
        for value in &mut values.values {
            *value = dtype.round((*value).into()) as f32;
        }
        return;
    }
    // The zero point is gone, so the levels known to exist are those between a row's old extremes.
    let old = layer.matrix.clone().into_sparse();
    for (row, values) in values.values.chunks_mut(values.cols.max(1)).enumerate() {
        let output = IndexMap::apply(layer.row_map.as_ref(), row as u32) as usize;
        let scale = layer.scales().and_then(|scales| scales.get(output));
        let step = f64::from(scale.copied().unwrap_or(1.0));
        let lowest = old.row(row).values.iter().copied().fold(0.0, f64::min);
        let highest = old.row(row).values.iter().copied().fold(0.0, f64::max);
        for value in values {
            let nearest = (f64::from(*value) / step).round_ties_even() * step;
            *value = nearest.max(lowest).min(highest) as f32;
        }
    }
}
