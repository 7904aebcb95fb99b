//! What a model of an engine is given and returns, and the host's gather and scatter-add around it.

use crate::error::Result;
use crate::io::folder::{BuiltLayer, Fields};
use crate::matrix::{Dtype, Entry, IndexMap, Sparse, UNUSED};

/// Computes a layer's product from its blobs the way that its hardware would, in stored rows and columns.
///
/// Their walk has already checked them.
pub(crate) type Engine = fn(&BuiltLayer<'_>, &EngineOperands<'_>) -> Result<EngineOutput>;

/// The operands of `alpha` W x + `beta` `initial`. Only the streaming engines take more than `x` and `n`.
#[derive(Clone, Copy)]
pub(crate) struct EngineOperands<'a> {
    /// K rows of `n`.
    pub x: &'a [f64],
    pub n: usize,
    pub alpha: f32,
    pub beta: f32,
    /// M rows of `n`, or none for zeros.
    pub initial: Option<&'a [f64]>,
    /// The adder's cycles, if they are not the distance that was scheduled for.
    pub latency: Option<usize>,
}

impl<'a> EngineOperands<'a> {
    pub fn plain(x: &'a [f64], n: usize) -> Self {
        Self { x, n, alpha: 1.0, beta: 0.0, initial: None, latency: None }
    }

    /// The output at `at`, whose products add up to `sum`.
    pub fn scaled(&self, sum: f32, at: usize) -> f32 {
        self.alpha * sum + self.beta * self.initial.map_or(0.0, |initial| initial[at] as f32)
    }
}

#[derive(Default)]
pub(crate) struct EngineOutput {
    /// M rows of n.
    pub y: Vec<f64>,
    /// What the engine counted.
    pub stats: Fields,
    /// Why the hardware would give a wrong result, as `y` then does.
    pub fault: Option<String>,
}

/// The type that an engine sums weights of `dtype` in.
pub(crate) fn sum_dtype(dtype: Dtype) -> Dtype {
    if dtype == Dtype::F64 { Dtype::F64 } else { Dtype::F32 }
}

/// The rows of `logical` that `map` names, and zeros for unused ones.
pub(crate) fn gather(map: &IndexMap, logical: &[f64], n: usize) -> Vec<f64> {
    let mut stored = vec![0.0; map.0.len() * n];
    for (row, &source) in stored.chunks_mut(n.max(1)).zip(&map.0).filter(|&(_, &source)| source != UNUSED) {
        row.copy_from_slice(&logical[source as usize * n..][..n]);
    }
    stored
}

/// The same for a sparse x, transposed so that its `stored` rows run along the columns as W's K does.
pub(crate) fn gather_transposed(map: Option<&IndexMap>, x: &Sparse, stored: usize) -> Sparse {
    let turned = |column: u32, (row, value): (usize, f64)| Entry { row: row as u32, column, value };
    let entries: Vec<Entry> = match map {
        // An unused place names a row past the last, which is empty.
        Some(map) => (map.0.iter().zip(0..))
            .flat_map(|(&source, column)| x.row(source as usize).entries().map(move |entry| turned(column, entry)))
            .collect(),
        None => x.entries().map(|entry| turned(entry.row, (entry.column as usize, entry.value))).collect(),
    };
    Sparse::from_entries(x.cols, stored, &entries)
}

/// Adds each row of `stored` into the row of `logical` that `map` names, rounding to `dtype`.
pub(crate) fn scatter_add(map: &IndexMap, stored: &[f64], logical: &mut [f64], n: usize, dtype: Dtype) {
    for (row, &target) in stored.chunks(n.max(1)).zip(&map.0).filter(|&(_, &target)| target != UNUSED) {
        for (sum, term) in logical[target as usize * n..][..n].iter_mut().zip(row) {
            *sum = dtype.round(*sum + term);
        }
    }
}
