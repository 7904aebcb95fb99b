//! A layer: a named matrix W with y = W x, and what a kernel needs to know around it.
//!
//! W has M rows and K columns, which are its *logical* shape. The *stored* matrix may be permuted, padded or split, and
//! index maps then lead from it back to W.

use std::borrow::Cow;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{ChannelQuantisation, Dense, Dtype, Entry, IndexMap, Quantisation, Sparse, UNUSED};
use crate::named::named_enum;

/// The values that one task converts.
const VALUES_PER_TASK: usize = 1 << 14;

named_enum! {
    /// How a kernel's x and y lie in memory.
    Layout {
        /// x is K rows of n, and y is M rows of n.
        Kn = "kn",
        /// x is n rows of K, and y is n rows of M.
        Nk = "nk",
    }
}

/// The geometry of a convolution. K runs over the kernel's positions, with the channel fastest.
///
/// A manifest stores this struct, so a new field needs a default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Conv {
    /// Input channels that this layer reads.
    pub channels: usize,
    pub kernel: Vec<usize>,
    /// Strides, pads and dilations are empty if the source has no graph to give them.
    pub strides: Vec<usize>,
    /// Padding before each axis, then after each.
    pub pads: Vec<usize>,
    pub dilations: Vec<usize>,
    /// ONNX's attribute of this name, which may stand in for `pads`.
    pub auto_pad: String,
    /// The layer is group `group` of a Conv with `groups` of them.
    pub group: usize,
    pub groups: usize,
    /// Each output reads one channel. All groups are then one block-diagonal layer.
    pub depthwise: bool,
    /// The Conv has a bias that the graph computes, so the layer's own is missing.
    #[serde(default)]
    pub computed_bias: bool,
}

impl Conv {
    /// One group, unit strides and no padding: ONNX's defaults.
    pub fn plain(channels: usize, kernel: Vec<usize>) -> Self {
        let axes = kernel.len();
        Self {
            channels,
            kernel,
            strides: vec![1; axes],
            pads: vec![0; 2 * axes],
            dilations: vec![1; axes],
            auto_pad: "NOTSET".to_owned(),
            group: 0,
            groups: 1,
            depthwise: false,
            computed_bias: false,
        }
    }
}

/// What is known of a layer before its weights are loaded.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LayerInfo {
    /// NAME: the C identifier.
    pub name: String,
    /// The name in the model: the node's, else the tensor's.
    pub source: String,
    /// The names of the stored tensors that the layer is read from.
    pub tensors: Vec<String>,
    pub rows: usize,
    pub cols: usize,
    /// The type that the weights are stored in. A text file has none.
    pub dtype: Option<Dtype>,
    pub layout: Layout,
    pub conv: Option<Conv>,
    /// A factor of W that is not in the stored weights: Gemm's alpha.
    pub alpha: f64,
    /// The type of the layer's activations, if the model quantises them.
    pub quantised_input: Option<Dtype>,
    /// How x and y are quantised, where an ONNX model has them as constants.
    /// No file of spc's own keeps them.
    pub activation_levels: [Option<Quantisation>; 2],
    /// Why pruning leaves the layer alone unless it is forced.
    pub left_dense: Option<String>,
    /// Why pruning the layer would change something else in the model.
    pub pinned: Option<String>,
    /// The layer is a matrix on its own, and no part of a model.
    pub lone: bool,
}

impl LayerInfo {
    /// A matrix about which nothing else is known. The name is given later.
    pub fn matrix(source: &str, rows: usize, cols: usize) -> Self {
        Self {
            name: String::new(),
            source: source.to_owned(),
            tensors: Vec::new(),
            rows,
            cols,
            dtype: None,
            layout: Layout::Kn,
            conv: None,
            alpha: 1.0,
            quantised_input: None,
            activation_levels: [None; 2],
            left_dense: None,
            pinned: None,
            lone: false,
        }
    }

    pub fn is_depthwise(&self) -> bool {
        self.conv.as_ref().is_some_and(|conv| conv.depthwise)
    }

    /// How many weights the source holds if it is dense.
    pub fn dense_weights(&self) -> u64 {
        let per_row = match &self.conv {
            // A row of a depthwise layer has columns for all channels, but weights for only one.
            Some(conv) if conv.depthwise => self.cols / conv.channels,
            _ => self.cols,
        };
        self.rows as u64 * per_row as u64
    }
}

/// Weights in any of the kinds of storage.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Matrix {
    F32(Dense<f32>),
    F64(Dense<f64>),
    Sparse(Sparse),
}

impl Matrix {
    pub fn rows(&self) -> usize {
        match self {
            Self::F32(Dense { rows, .. }) | Self::F64(Dense { rows, .. }) | Self::Sparse(Sparse { rows, .. }) => *rows,
        }
    }

    pub fn cols(&self) -> usize {
        match self {
            Self::F32(Dense { cols, .. }) | Self::F64(Dense { cols, .. }) | Self::Sparse(Sparse { cols, .. }) => *cols,
        }
    }

    /// The non-zeros of `convert` applied to each entry.
    pub fn into_sparse_with(self, convert: impl Fn(f64) -> f64 + Sync) -> Sparse {
        match self {
            Self::F32(dense) => dense.to_sparse(convert),
            Self::F64(dense) => dense.to_sparse(convert),
            Self::Sparse(mut sparse) => {
                let convert_and_find_zero = |part: &mut [f64]| {
                    for value in part.iter_mut() {
                        *value = convert(*value);
                    }
                    part.contains(&0.0)
                };
                let parts = sparse.values.par_chunks_mut(VALUES_PER_TASK);
                // `any` would stop before all parts are converted.
                let has_zeros = parts.map(convert_and_find_zero).reduce(|| false, |a, b| a | b);
                if has_zeros {
                    sparse.drop_zeros();
                }
                sparse
            }
        }
    }

    pub fn into_sparse(self) -> Sparse {
        match self {
            Self::Sparse(sparse) => sparse,
            dense => dense.into_sparse_with(|value| value),
        }
    }
}

/// A layer with its weights, in the storage `M`.
///
/// Stored column j reads input `col_map[j]`, and stored row i adds into output `row_map[i]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Layer<M = Matrix> {
    pub info: LayerInfo,
    pub matrix: M,
    pub row_map: Option<IndexMap>,
    pub col_map: Option<IndexMap>,
    /// One constant per logical row.
    pub bias: Option<Vec<f32>>,
    /// How the weights were quantised, if they were.
    pub quantisation: Option<ChannelQuantisation>,
}

impl<M> Layer<M> {
    pub fn new(info: LayerInfo, matrix: M) -> Self {
        Self { info, matrix, row_map: None, col_map: None, bias: None, quantisation: None }
    }

    /// If the weights were quantised, the step between each logical row's levels.
    pub fn scales(&self) -> Option<&[f32]> {
        self.quantisation.as_ref().map(|quantisation| &quantisation.scale[..])
    }

    pub fn has_maps(&self) -> bool {
        self.row_map.is_some() || self.col_map.is_some()
    }

    /// N:M groups start afresh every this many stored columns: at each position of a Conv's kernel.
    pub fn span(&self) -> usize {
        let span = match (&self.col_map, &self.info.conv) {
            (Some(map), _) => map.0.len(),
            (None, Some(conv)) => conv.channels,
            (None, None) => self.info.cols,
        };
        span.max(1)
    }

    /// The same layer with its weights in another storage.
    pub fn map<N>(self, convert: impl FnOnce(M) -> N) -> Layer<N> {
        let Self { info, matrix, row_map, col_map, bias, quantisation } = self;
        Layer { info, matrix: convert(matrix), row_map, col_map, bias, quantisation }
    }
}

impl Layer {
    /// The layer with its stored weights multiplied by alpha, which becomes 1.
    pub fn with_alpha_folded(mut self) -> Self {
        let alpha = std::mem::replace(&mut self.info.alpha, 1.0);
        if alpha == 1.0 {
            self
        } else {
            self.map(|matrix| Matrix::Sparse(matrix.into_sparse_with(|value| alpha * value)))
        }
    }

    /// W itself: alpha folded in and the maps undone.
    pub fn into_logical(self) -> Matrix {
        let layer = self.with_alpha_folded();
        if !layer.has_maps() {
            return layer.matrix;
        }
        let mut layer = layer.map(Matrix::into_sparse);
        layer.fold_maps();
        Matrix::Sparse(layer.matrix)
    }
}

impl Layer<Sparse> {
    /// Undoes the maps, so that the stored matrix is the logical one.
    pub fn fold_maps(&mut self) {
        if !self.has_maps() {
            return;
        }
        let row_map = self.row_map.take();
        let col_map = self.col_map.take();
        let logical = self.matrix.entries().map(|entry| Entry {
            row: IndexMap::apply(row_map.as_ref(), entry.row),
            column: IndexMap::apply(col_map.as_ref(), entry.column),
            value: entry.value,
        });
        let entries: Vec<Entry> = logical.filter(|entry| entry.row != UNUSED && entry.column != UNUSED).collect();
        self.matrix = Sparse::from_entries(self.info.rows, self.info.cols, &entries);
    }

    /// The matrix with its maps undone.
    pub fn logical(&self) -> Cow<'_, Sparse> {
        if !self.has_maps() {
            return Cow::Borrowed(&self.matrix);
        }
        let mut layer = self.clone();
        layer.fold_maps();
        Cow::Owned(layer.matrix)
    }

    /// Pads each span to a multiple of `m`, so that groups are `m` stored columns throughout a row.
    pub fn align_groups(&mut self, m: usize) {
        let span = self.span();
        let padded = span.next_multiple_of(m);
        if span >= self.matrix.cols || padded == span {
            return;
        }
        for column in &mut self.matrix.columns {
            let spans_before = *column / span as u32;
            *column += spans_before * (padded - span) as u32;
        }
        let map = IndexMap::padding(self.matrix.cols, span, padded);
        self.matrix.cols = map.0.len();
        self.col_map = Some(map);
    }
}
