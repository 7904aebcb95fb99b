//! The arrays that a layer's C kernel reads.

use super::bundles::{self, PANEL_ROWS, Panels};
use super::groups::Groups;
use crate::emit::narrowest;
use crate::matrix::{Dtype, Sparse};

/// A block of a strip then fits the nearest cache, and a byte numbers its columns.
const BLOCK_COLS: usize = 192;
/// With shorter rows in each block, reloading the sums costs more than the cache saves.
const FEWEST_PER_BLOCK: usize = 16;

pub(super) enum Blobs {
    /// K is cut into blocks. Each has its own panels, one block after another.
    Panels {
        block_cols: usize,
        panels: Panels,
    },
    Groups(Groups),
}

/// An array of whole numbers.
pub(super) struct Counts<'a> {
    pub name: &'static str,
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub numbers: &'a [u32],
}

impl Blobs {
    pub fn panels(matrix: &Sparse) -> Self {
        let blocks = matrix.cols.div_ceil(BLOCK_COLS).max(1);
        let blocks = if matrix.nnz() / blocks >= FEWEST_PER_BLOCK * matrix.rows { blocks } else { 1 };
        let block_cols = matrix.cols.div_ceil(blocks).max(1);
        let firsts = (0..matrix.cols.max(1)).step_by(block_cols);
        let parts = firsts.map(|first| Panels::of_block(matrix, first..first + block_cols));
        Self::Panels { block_cols, panels: Panels::joined(parts.collect()) }
    }

    /// With their shape.
    pub fn values(&self) -> (&[f32], Vec<usize>) {
        match self {
            Self::Panels { panels, .. } => (&panels.values, vec![panels.values.len()]),
            Self::Groups(groups) => (&groups.values, groups.shape.of_values()),
        }
    }

    pub fn counts(&self) -> Vec<Counts<'_>> {
        match self {
            Self::Panels { panels, .. } => {
                let count = panels.rows.len() / PANEL_ROWS;
                let arrays = [
                    ("index", vec![panels.index.len()], &panels.index),
                    ("runs", vec![count, bundles::subsets().len()], &panels.runs),
                    ("rows", vec![count, PANEL_ROWS], &panels.rows),
                ];
                arrays.map(|(name, shape, numbers)| Counts { name, dtype: narrowest(numbers), shape, numbers }).into()
            }
            Self::Groups(Groups { shape, choices, .. }) if shape.is_sparse => {
                vec![Counts { name: "index", dtype: Dtype::U32, shape: shape.of_choices(), numbers: choices }]
            }
            Self::Groups(_) => Vec::new(),
        }
    }
}
