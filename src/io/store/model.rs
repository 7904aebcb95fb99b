//! The layers of a model, loaded one at a time from its mapped files.

use super::sharing::Sharing;
use super::{Conversion, Store, StoredView};
use crate::error::{Context, Result};
use crate::limits::Limits;
use crate::matrix::{
    Conv, Dense, Entry, Layer, LayerInfo, Layout, Matrix, Quantisation, Real, Sparse, gather_columns, gather_strided,
};

/// Layers with fewer outputs are usually a model's last, where pruning costs most and saves least.
const FEWEST_OUTPUTS: usize = 8;

/// Where a layer's weights are. The view's first axis is the rows, and the others are K.
pub(crate) struct Site {
    pub info: LayerInfo,
    pub view: StoredView,
    pub bias: Option<Vec<f32>>,
}

/// A tensor that is no layer. Those of under two dimensions are listed only if there is no other.
#[derive(Clone, Debug)]
pub(crate) struct Skip {
    pub source: String,
    pub shape: Vec<usize>,
    pub reason: String,
    pub product: ProductUse,
}

/// Whether a tensor that is no layer holds the weights of a product.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ProductUse {
    No,
    /// Its shape suggests so, and nothing else does.
    Perhaps,
    Surely,
}

impl Skip {
    pub fn of_vector(source: &str, shape: &[usize]) -> Self {
        let reason = "it has fewer than two dimensions".to_owned();
        Self { source: source.to_owned(), shape: shape.to_vec(), reason, product: ProductUse::No }
    }

    /// How many numbers it holds. A shape that a file only claims may be past any integer.
    pub fn size(&self) -> f64 {
        self.shape.iter().map(|&length| length as f64).product()
    }
}

impl Site {
    /// A generous size in memory of a layer's description.
    pub const BYTES: u128 = 2048;

    /// A layer whose weights are `view`, of shape [M, K].
    pub fn matrix(source: &str, view: StoredView, layout: Layout) -> Self {
        let mut info = LayerInfo::matrix(source, view.shape[0], view.shape[1..].iter().product());
        info.layout = layout;
        Self { info, view, bias: None }
    }

    pub fn leave_dense_if_few(&mut self, outputs: usize) {
        if outputs < FEWEST_OUTPUTS {
            self.info.left_dense.get_or_insert_with(|| format!("under {FEWEST_OUTPUTS} outputs"));
        }
    }

    /// The layers of a Conv whose weights have the shape [O, C, kernel...]: one for each group.
    ///
    /// A depthwise Conv is one block-diagonal layer, because a kernel per channel would serve nobody.
    pub fn convolution(source: &str, weights: &StoredView, geometry: Conv) -> Vec<Self> {
        let channels_last = weights.permuted([0].into_iter().chain(2..weights.rank()).chain([1]));
        if geometry.groups > 1 && geometry.channels == 1 {
            let mut site = Self::matrix(source, channels_last, Layout::Kn);
            site.info.cols *= geometry.groups;
            site.info.conv = Some(Conv { channels: geometry.groups, depthwise: true, ..geometry });
            site.info.pinned = Some("depthwise Conv: each output reads one channel, so there are no groups".to_owned());
            return vec![site];
        }
        let rows = weights.shape[0] / geometry.groups;
        let group_site = |group: usize| {
            let mut site = Self::matrix(source, channels_last.sliced(0, group * rows, rows, 1), Layout::Kn);
            site.info.conv = Some(Conv { group, ..geometry.clone() });
            if geometry.groups > 1 {
                site.info.name = format!("g{group}");
            }
            site
        };
        (0..geometry.groups).map(group_site).collect()
    }

    /// The layers of a ConvTranspose whose weights have the shape [C, O, kernel...]: one for each group.
    ///
    /// W takes a pixel's C channels to all that it adds to the image, so its rows are (O, kernel...).
    pub fn transposed_convolution(source: &str, weights: &StoredView, groups: usize) -> Option<Vec<Self>> {
        let flat = weights.reshaped(vec![weights.shape[0], weights.shape[1..].iter().product()])?;
        let channels = weights.shape[0] / groups;
        let group_site = |group: usize| {
            let mut site =
                Self::matrix(source, flat.sliced(0, group * channels, channels, 1).reversed_axes(), Layout::Kn);
            site.leave_dense_if_few(weights.shape[1]);
            if groups > 1 {
                site.info.name = format!("g{group}");
            }
            site
        };
        Some((0..groups).map(group_site).collect())
    }
}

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

    pub fn load(&self, index: usize, info: &LayerInfo, limits: &Limits) -> Result<Layer> {
        let Site { view, bias, .. } = &self.sites[index];
        let is_narrow = view.leaves().iter().all(|leaf| {
            let dtype = self.store.tensors[leaf.tensor].dtype;
            let narrows = |step: &Conversion| matches!(step, Conversion::Round(dtype) if dtype.fits_f32());
            dtype.fits_f32() || leaf.is_quantised() || leaf.steps.iter().any(|step| narrows(step))
        });
        limits.check_memory("the layer", view.count() as u128 * if is_narrow { 4 } else { 8 })?;
        let matrix = match &info.conv {
            Some(conv) if conv.depthwise => Matrix::Sparse(block_diagonal(&gather(&self.store, view), conv.channels)),
            _ if is_narrow => Matrix::F32(gather(&self.store, view)),
            _ => Matrix::F64(gather(&self.store, view)),
        };
        let scales = view.leaves().iter().all(|leaf| leaf.is_quantised()).then(|| row_scales(view)).flatten();
        let quantisation = scales.map(Quantisation::bytes_by_row);
        Ok(Layer { bias: bias.clone(), quantisation, ..Layer::new(info.clone(), matrix) })
    }
}

/// The view as a matrix: its first axis is the rows, and the others are the columns.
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
    if tensor.is_native_f32() && size_of::<T>() == 4 && leaf.steps.is_empty() {
        let (elements, _) = store.bytes(leaf.tensor).as_chunks::<4>();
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

/// The scale of each row's first weight. Whether it serves the whole row is checked where it matters.
fn row_scales(view: &StoredView) -> Option<Vec<f32>> {
    let index = (view.count() > 0).then(|| view.matrix_indexer())?;
    let scale = |row| {
        let (leaf, element) = view.resolve(index(row, 0));
        leaf.scale(element).map(|scale| scale as f32)
    };
    (0..view.shape[0]).map(scale).collect()
}

/// Spreads one row of taps per output over the `channels` inputs of a depthwise Conv.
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
