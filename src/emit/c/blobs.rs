//! The arrays that a layer's C kernel reads.

use super::bundles::{self, BundledPanels, PANEL_ROWS};
use super::groups::BandGroups;
use crate::emit::narrowest;
use crate::matrix::{Dtype, Sparse};

/// The most columns in a block. A block of a strip of x then fits the nearest cache, and a byte numbers its columns.
const BLOCK_COLS: usize = 192;
/// K is cut into blocks only if a row has this many non-zeros in each, on average. With fewer, reloading the sums costs
/// more than the cache saves.
const FEWEST_PER_BLOCK: usize = 16;

/// A layer's weights, in one of the two forms that the C code takes.
pub(super) enum CBlobs {
    /// K is cut into blocks. Each has its own panels, one block after another.
    Panels { block_cols: usize, panels: BundledPanels },
    /// The form for a small n.
    Groups(BandGroups),
}

/// An array of whole numbers.
pub(super) struct CountArray<'a> {
    pub name: &'static str,
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub numbers: &'a [u32],
}

impl<'a> CountArray<'a> {
    /// An array of the narrowest type that holds `numbers`.
    fn narrowest(name: &'static str, shape: Vec<usize>, numbers: &'a [u32]) -> Self {
        Self { name, dtype: narrowest(numbers), shape, numbers }
    }
}

impl CBlobs {
    /// The matrix as panels, in blocks if those pay.
    pub fn panels(matrix: &Sparse) -> Self {
        let most_blocks = matrix.cols.div_ceil(BLOCK_COLS).max(1);
        let blocks_pay = matrix.nnz() / most_blocks >= FEWEST_PER_BLOCK * matrix.rows;
        let blocks = if blocks_pay { most_blocks } else { 1 };
        let block_cols = matrix.cols.div_ceil(blocks).max(1);
        let firsts = (0..matrix.cols.max(1)).step_by(block_cols);
        let parts = firsts.map(|first| BundledPanels::of_block(matrix, first..first + block_cols));
        Self::Panels { block_cols, panels: BundledPanels::joined(parts.collect()) }
    }

    /// The array `values`, and its shape.
    pub fn values(&self) -> (&[f32], Vec<usize>) {
        match self {
            Self::Panels { panels, .. } => (&panels.values, vec![panels.values.len()]),
            Self::Groups(groups) => (&groups.values, groups.shape.of_values()),
        }
    }

    /// The other arrays, which say where the values belong.
    pub fn counts(&self) -> Vec<CountArray<'_>> {
        match self {
            Self::Panels { panels, .. } => {
                let count = panels.rows.len() / PANEL_ROWS;
                vec![
                    CountArray::narrowest("index", vec![panels.index.len()], &panels.index),
                    CountArray::narrowest("runs", vec![count, bundles::subsets().len()], &panels.runs),
                    CountArray::narrowest("rows", vec![count, PANEL_ROWS], &panels.rows),
                ]
            }
            Self::Groups(BandGroups { shape, choices, .. }) if shape.is_sparse => {
                vec![CountArray { name: "index", dtype: Dtype::U32, shape: shape.of_choices(), numbers: choices }]
            }
            Self::Groups(_) => Vec::new(),
        }
    }
}
