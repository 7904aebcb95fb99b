//! From a build folder back to weights, and to their product. A file here decodes each kind of kernel blob.
//!
//! The decoders follow docs/formats.md and trust nothing. Each also checks the invariants of its layout.

mod c_panels;
mod c_source;
mod identity;
mod kernel;
mod kinds;
mod mse_tiles;
mod product;
mod rvv_gather;
mod rvv_groups;
mod rvv_panels;

pub(crate) use kinds::{has_engine, operand_layout, pairing};
pub(crate) use product::{Exchange, multiply_as_engine, multiply_sparse};

use crate::error::{Result, bail};
use crate::io::BuiltLayer;
use crate::matrix::{Dtype, Entry, IndexMap, Layer, Sparse, UNUSED};
use crate::pack::{Slots, Walk};

/// A layer as its folder holds it: the stored matrix with its maps, in integer levels if it has scales.
pub(crate) struct Decoded(pub Layer<Sparse>);

/// The stored weights in the order of `walk`, with their maps.
fn walked(built: &BuiltLayer<'_>, walk: Walk) -> Result<Layer<Vec<Entry>>> {
    let record = built.record;
    let row_map = built.index_map("row_map", record.stored_rows, record.rows)?;
    let col_map = built.index_map("col_map", record.stored_cols, record.cols)?;
    let offsets = built.per_output("offset")?;
    let mut slots = Slots::new(record, row_map.as_ref(), offsets.as_deref());
    walk(built, &mut slots)?;
    let entries = slots.into_entries();
    Ok(Layer { row_map, col_map, ..Layer::new(built.info(), entries) })
}

pub(crate) fn decode(built: &BuiltLayer<'_>) -> Result<Decoded> {
    let record = built.record;
    let mut layer = match kinds::reader(built.kind()) {
        Ok((walk, _)) => {
            let layer = walked(built, walk)?;
            let stored = layer.matrix.len();
            let layer = layer.map(|entries| Sparse::from_entries(record.stored_rows, record.stored_cols, &entries));
            if layer.matrix.nnz() != stored {
                bail!("it stores two weights at one position");
            }
            layer
        }
        Err(_) if built.has_kernel() => Layer::new(built.info(), identity::recover(&built.kernel()?)?),
        Err(error) => return Err(error),
    };
    if layer.matrix.nnz() > record.nnz {
        bail!("it decodes to {} non-zeros, and the manifest says {}", layer.matrix.nnz(), record.nnz);
    }
    layer.bias = built.per_output("bias")?;
    layer.scales = built.per_output("scale")?;
    if layer.scales.is_some() != (record.dtype == Dtype::I8) {
        bail!("expected a scale with weights of i8, and with no others");
    }
    if !layer.matrix.values.iter().all(|value| value.is_finite())
        || !layer.scales.iter().flatten().all(|scale| scale.is_finite())
    {
        bail!("it decodes to a weight that is not finite");
    }
    Ok(Decoded(layer))
}

/// A product in f64, as M rows of n.
pub(crate) struct Product {
    pub values: Vec<f64>,
    /// |W| |x|, which bounds the error of rounding.
    pub magnitudes: Vec<f64>,
    /// How many terms each row sums.
    pub terms: Vec<usize>,
}

impl Decoded {
    /// The product with K rows of `n`, before any scale.
    pub fn multiply(&self, x: &[f64], n: usize) -> Product {
        let Layer { info, matrix, row_map, col_map, .. } = &self.0;
        let zeros = vec![0.0; info.rows * n];
        let mut product = Product { values: zeros.clone(), magnitudes: zeros, terms: vec![0; info.rows] };
        let logical = |map: &Option<IndexMap>, stored: usize| {
            Some(IndexMap::apply(map.as_ref(), stored as u32))
                .filter(|&index| index != UNUSED)
                .map(|index| index as usize)
        };
        for (row, entries) in matrix.listed_rows().filter_map(|(row, entries)| Some((logical(row_map, row)?, entries)))
        {
            product.terms[row] += entries.columns.len();
            let (sums, magnitudes) = (&mut product.values[row * n..][..n], &mut product.magnitudes[row * n..][..n]);
            for (column, weight) in entries.entries().filter_map(|(at, weight)| Some((logical(col_map, at)?, weight))) {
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
        if let Some(scales) = &layer.scales {
            let Sparse { row_ids, starts, values, .. } = &mut layer.matrix;
            for (&row, bounds) in row_ids.iter().zip(starts.windows(2)) {
                let factor = f64::from(scales[row as usize]);
                values[bounds[0]..bounds[1]].iter_mut().for_each(|value| *value *= factor);
            }
            layer.matrix.drop_zeros();
        }
        layer
    }
}
