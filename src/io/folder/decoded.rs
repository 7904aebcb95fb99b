//! The weights that a layer's blobs decode to, and their product in f64, against which a kernel's results are judged.

use super::BuiltLayer;
use crate::error::{Result, bail};
use crate::matrix::{ChannelQuantisation, IndexMap, Layer, Sparse, UNUSED};

/// A layer as its folder holds it: the stored matrix with its maps, in integer levels if it has scales.
pub(crate) struct Decoded(pub Layer<Sparse>);

/// A product in f64, as M rows of n.
pub(crate) struct ReferenceProduct {
    pub values: Vec<f64>,
    /// |W| |x|, which bounds the error of rounding.
    pub magnitudes: Vec<f64>,
    /// How many terms each row sums.
    pub terms: Vec<usize>,
}

impl Decoded {
    /// Adds the bias and the scales of `built` to its decoded weights, and checks what every kind must keep to.
    pub fn new(built: &BuiltLayer<'_>, mut layer: Layer<Sparse>) -> Result<Self> {
        let record = built.record;
        if layer.matrix.nnz() > record.nnz {
            bail!("it decodes to {} non-zeros, and the manifest says {}", layer.matrix.nnz(), record.nnz);
        }
        layer.bias = built.per_output("bias")?;
        layer.quantisation = built.per_output("scale")?.map(ChannelQuantisation::symmetric);
        if layer.quantisation.is_some() != record.is_quantised() {
            bail!("expected a scale with weights of i8, and with no others");
        }
        let weights_are_finite = layer.matrix.values.iter().all(|value| value.is_finite());
        let scales_are_finite = layer.scales().unwrap_or_default().iter().all(|scale| scale.is_finite());
        if !weights_are_finite || !scales_are_finite {
            bail!("it decodes to a weight that is not finite");
        }
        Ok(Self(layer))
    }

    /// The product with an `x` of K rows and `n` columns, before any scale.
    pub fn multiply(&self, x: &[f64], n: usize) -> ReferenceProduct {
        let Layer { info, matrix, row_map, col_map, .. } = &self.0;
        let zeros = vec![0.0; info.rows * n];
        let mut product = ReferenceProduct { values: zeros.clone(), magnitudes: zeros, terms: vec![0; info.rows] };
        for (stored_row, entries) in matrix.listed_rows() {
            let Some(row) = logical_index(row_map.as_ref(), stored_row) else { continue };
            product.terms[row] += entries.columns.len();
            let sums = &mut product.values[row * n..][..n];
            let magnitudes = &mut product.magnitudes[row * n..][..n];
            for (stored_column, weight) in entries.entries() {
                let Some(column) = logical_index(col_map.as_ref(), stored_column) else { continue };
                for ((sum, magnitude), x) in sums.iter_mut().zip(&mut *magnitudes).zip(&x[column * n..][..n]) {
                    *sum += weight * x;
                    *magnitude += (weight * x).abs();
                }
            }
        }
        product
    }

    /// W itself: the maps undone and the scales applied.
    pub fn into_weights(self) -> Layer<Sparse> {
        let Self(mut layer) = self;
        layer.fold_maps();
        if let Some(quantisation) = &layer.quantisation {
            let Sparse { row_ids, starts, values, .. } = &mut layer.matrix;
            for (&row, bounds) in row_ids.iter().zip(starts.windows(2)) {
                let factor = f64::from(quantisation.scale[row as usize]);
                for value in &mut values[bounds[0]..bounds[1]] {
                    *value *= factor;
                }
            }
            layer.matrix.drop_zeros();
        }
        layer
    }
}

/// The row or column of W that a stored one stands for, unless it is padding.
#[inline]
fn logical_index(map: Option<&IndexMap>, stored: usize) -> Option<usize> {
    let index = IndexMap::apply(map, stored as u32);
    (index != UNUSED).then_some(index as usize)
}
