//! The layers of a model, which are loaded one at a time from its mapped files, so that only one need be in memory.

use super::sharing::Sharing;
use super::{Conversion, Leaf, Site, Skip, Store, StoredView};
use crate::error::{Context, Result};
use crate::limits::Limits;
use crate::matrix::{
    ChannelQuantisation, Dense, Entry, Layer, LayerInfo, Matrix, Real, Sparse, gather_columns, gather_strided,
};

/// A model's tensors, and the layers that were found among them.
pub(crate) struct StoredModel {
    pub store: Store,
    /// Until the layers are named, each `info.name` holds what tells it from others of its source.
    pub sites: Vec<Site>,
    pub skipped: Vec<Skip>,
    /// What was assumed in finding the layers.
    pub warnings: Vec<String>,
    /// For each layer, the first of the layers that it shares weights with.
    pub families: Vec<usize>,
}

impl StoredModel {
    /// Checks the sizes of the layers, completes their descriptions, and pins those that cannot be pruned together.
    pub fn new(store: Store, mut sites: Vec<Site>, skipped: Vec<Skip>, limits: &Limits) -> Result<Self> {
        for site in &mut sites {
            limits.check_dimension("rows", site.info.rows as u64).at(&site.info.source)?;
            limits.check_dimension("columns", site.info.cols as u64).at(&site.info.source)?;
            let tensors: Vec<_> = site.view.tensors().into_iter().map(|tensor| &store.tensors[tensor]).collect();
            site.info.tensors = tensors.iter().map(|tensor| tensor.name.clone()).collect();
            site.info.dtype = tensors.iter().map(|tensor| tensor.dtype).max_by_key(|dtype| dtype.size());
            if !site.info.lone {
                site.leave_dense_if_few(site.info.rows);
            }
        }
        let Sharing { families, conflicts } = Sharing::of(&store, &sites, limits)?;
        for (site, conflict) in sites.iter_mut().zip(conflicts) {
            if conflict {
                site.info.pinned.get_or_insert_with(|| {
                    "its weights are shared, and their uses disagree on the axis or the scale".to_owned()
                });
            }
        }
        Ok(Self { store, sites, skipped, warnings: Vec::new(), families })
    }

    /// Reads the weights of the layer at `index`, whose final description is `info`.
    pub fn load(&self, index: usize, info: &LayerInfo, limits: &Limits) -> Result<Layer> {
        let Site { view, bias, .. } = &self.sites[index];
        let is_narrow = view.leaves().iter().all(|leaf| fits_f32(leaf, &self.store));
        let element_size = if is_narrow { size_of::<f32>() } else { size_of::<f64>() };
        limits.check_memory("the layer", view.count() as u128 * element_size as u128)?;
        let matrix = match &info.conv {
            Some(conv) if conv.depthwise => Matrix::Sparse(block_diagonal(&gather(&self.store, view), conv.channels)),
            _ if is_narrow => Matrix::F32(gather(&self.store, view)),
            _ => Matrix::F64(gather(&self.store, view)),
        };
        let quantisation = row_scales(view).map(ChannelQuantisation::symmetric);
        Ok(Layer { bias: bias.clone(), quantisation, ..Layer::new(info.clone(), matrix) })
    }
}

/// Whether f32 is wide enough for a leaf's real values.
fn fits_f32(leaf: &Leaf, store: &Store) -> bool {
    let is_narrowed = leaf.steps.iter().any(|step| matches!(**step, Conversion::Round(dtype) if dtype.fits_f32()));
    store.tensors[leaf.tensor].dtype.fits_f32() || leaf.is_quantised() || is_narrowed
}

/// Reads a view as a matrix: its first axis is the rows, and the others are the columns.
pub(crate) fn gather<T: Real>(store: &Store, view: &StoredView) -> Dense<T> {
    let rows = view.shape[0];
    let cols = view.shape[1..].iter().product();
    if rows == 0 || cols == 0 {
        return Dense { rows, cols, values: Vec::new() };
    }
    let index = view.matrix_indexer();
    let Some(leaf) = view.leaf() else {
        return gather_strided(rows, cols, |row, column| {
            let (leaf, element) = view.resolve(index(row, column));
            T::from_f64(leaf.reader(store)(element))
        });
    };
    let tensor = &store.tensors[leaf.tensor];
    // The usual case needs no conversion, so the bytes are copied.
    if tensor.is_native_f32() && size_of::<T>() == size_of::<f32>() && leaf.steps.is_empty() {
        let (elements, _) = store.bytes(leaf.tensor).as_chunks::<{ size_of::<f32>() }>();
        if view.is_column_major() {
            return gather_columns(rows, cols, |column, row, buffer| {
                let elements = &elements[index(row, column)..][..buffer.len()];
                bytemuck::cast_slice_mut(buffer).copy_from_slice(elements);
            });
        }
        return gather_strided(rows, cols, |row, column| bytemuck::cast(elements[index(row, column)]));
    }
    let read = leaf.reader(store);
    gather_strided(rows, cols, |row, column| T::from_f64(read(index(row, column))))
}

/// The scale of each row's first weight, if all are quantised. Whether it serves the whole row is checked where it
/// matters.
fn row_scales(view: &StoredView) -> Option<Vec<f32>> {
    if view.count() == 0 || !view.leaves().iter().all(|leaf| leaf.is_quantised()) {
        return None;
    }
    let index = view.matrix_indexer();
    let scale = |row| {
        let (leaf, element) = view.resolve(index(row, 0));
        leaf.scale(element).map(|scale| scale as f32)
    };
    (0..view.shape[0]).map(scale).collect()
}

/// The matrix of a depthwise Conv with `channels` inputs. `taps` has each output's filter as a row.
///
/// An output reads one channel, and its weight for a tap goes to column `tap * channels + channel`.
fn block_diagonal(taps: &Dense<f64>, channels: usize) -> Sparse {
    let outputs_per_channel = taps.rows / channels;
    let entry = |(offset, &value): (usize, &f64)| {
        let row = offset / taps.cols;
        let tap = offset % taps.cols;
        Entry { row: row as u32, column: (tap * channels + row / outputs_per_channel) as u32, value }
    };
    let entries: Vec<Entry> = taps.values.iter().enumerate().map(entry).collect();
    Sparse::from_entries(taps.rows, taps.cols * channels, &entries)
}
