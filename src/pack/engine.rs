//! The interface of an engine's model, which computes a layer's product the way that some hardware would.
//!
//! An engine sees only stored rows and columns. If the layer has index maps, the host gathers x before the engine
//! runs and scatters y afterwards. Those two steps are here too.

use crate::error::Result;
use crate::io::folder::{BuiltLayer, Fields};
use crate::matrix::{Dtype, Entry, IndexMap, Sparse, UNUSED};

/// Computes a layer's product from its blobs the way that its hardware would, in stored rows and columns.
///
/// The format's walk has already checked the blobs.
pub(crate) type Engine = fn(&BuiltLayer<'_>, &EngineOperands<'_>) -> Result<EngineOutput>;

/// The operands of `alpha` W x + `beta` `initial`. Only the streaming engines take more than `x` and `n`.
#[derive(Clone, Copy)]
pub(crate) struct EngineOperands<'a> {
    /// The right operand: K rows of `n` values, row-major.
    pub x: &'a [f64],
    /// The columns of x and of the result.
    pub n: usize,
    pub alpha: f32,
    pub beta: f32,
    /// What the product is added to: M rows of `n` values, or none for zeros.
    pub initial: Option<&'a [f64]>,
    /// The cycles that the adder takes, if they differ from the distance that the stream was scheduled for.
    pub latency: Option<usize>,
}

impl<'a> EngineOperands<'a> {
    /// The operands of W x alone.
    pub fn plain(x: &'a [f64], n: usize) -> Self {
        Self { x, n, alpha: 1.0, beta: 0.0, initial: None, latency: None }
    }

    /// Element `index` of the result, given the `sum` of its products.
    pub fn scaled(&self, sum: f32, index: usize) -> f32 {
        let initial = self.initial.map_or(0.0, |initial| initial[index] as f32);
        self.alpha * sum + self.beta * initial
    }
}

/// What a run of an engine's model gave.
#[derive(Default)]
pub(crate) struct EngineOutput {
    /// The result: M rows of n values, row-major.
    pub y: Vec<f64>,
    /// What the engine counted.
    pub stats: Fields,
    /// Why the hardware would give a wrong result, if it would. `y` is then wrong in the same way.
    pub fault: Option<String>,
}

/// The type that an engine sums weights of `dtype` in.
pub(crate) fn sum_dtype(dtype: Dtype) -> Dtype {
    if dtype == Dtype::F64 { Dtype::F64 } else { Dtype::F32 }
}

/// Puts a dense x of `n` columns in stored order: the rows of `logical` that `map` names, and zeros for unused ones.
pub(crate) fn gather(map: &IndexMap, logical: &[f64], n: usize) -> Vec<f64> {
    let mut stored = vec![0.0; map.0.len() * n];
    for (row, &source) in stored.chunks_mut(n.max(1)).zip(&map.0) {
        if source != UNUSED {
            row.copy_from_slice(&logical[source as usize * n..][..n]);
        }
    }
    stored
}

/// Puts a sparse x in stored order and transposes it, so that K runs along its `stored` columns as it does in W.
pub(crate) fn gather_transposed(map: Option<&IndexMap>, x: &Sparse, stored: usize) -> Sparse {
    let mut entries = Vec::with_capacity(x.nnz());
    if let Some(map) = map {
        for (k, &source) in map.0.iter().enumerate() {
            // An unused place names a row past the last, which is empty.
            for (vector, value) in x.row(source as usize).entries() {
                entries.push(Entry { row: vector as u32, column: k as u32, value });
            }
        }
    } else {
        entries.extend(x.entries().map(|entry| Entry { row: entry.column, column: entry.row, ..entry }));
    }
    Sparse::from_entries(x.cols, stored, &entries)
}

/// Adds each row of `stored` into the row of `logical` that `map` names, rounding to `dtype`.
pub(crate) fn scatter_add(map: &IndexMap, stored: &[f64], logical: &mut [f64], n: usize, dtype: Dtype) {
    for (row, &target) in stored.chunks(n.max(1)).zip(&map.0) {
        if target == UNUSED {
            continue;
        }
        for (sum, term) in logical[target as usize * n..][..n].iter_mut().zip(row) {
            *sum = dtype.round(*sum + term);
        }
    }
}
