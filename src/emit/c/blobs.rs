//! The arrays that a C kernel reads, each in the order of use.

use rayon::prelude::*;

use crate::emit::panels::{self, Subset};
use crate::matrix::Sparse;

/// Three rows of four vectors leave room for x and the weights in 16 registers.
const HEIGHT: usize = 3;
/// In a sparser layer, rows share too few columns to repay a panel's seven loops.
const LEAST_SHARED_DENSITY: f64 = 0.2;
/// A block of the widest strip then fits a cache of 32 KiB, and a byte numbers its columns.
const BLOCK_COLS: usize = 256;
/// With shorter rows in each block, reloading the sums costs more than the cache saves.
const FEWEST_PER_BLOCK: usize = 16;

#[derive(Default)]
pub(super) struct Blobs {
    pub height: usize,
    /// K is cut into blocks this wide. Each has its own panels, one block after another.
    pub block_cols: usize,
    /// The subsets of a panel's rows that some column has.
    pub subsets: Vec<Subset>,
    /// For each column in `index`, a weight for each row of its subset.
    pub values: Vec<f32>,
    /// Column numbers within the block, by panel and subset.
    pub index: Vec<u32>,
    /// For each panel and subset, how many columns it has.
    pub runs: Vec<u32>,
    /// The rows of each panel. A short one has M in the places that it does not fill.
    pub rows: Vec<u32>,
}

impl Blobs {
    pub fn encode(matrix: &Sparse) -> Self {
        let is_shared = matrix.nnz() as f64 >= LEAST_SHARED_DENSITY * matrix.rows as f64 * matrix.cols as f64;
        let height = if is_shared { HEIGHT.min(matrix.rows.max(1)) } else { 1 };
        let blocks = matrix.cols.div_ceil(BLOCK_COLS).max(1);
        let blocks = if matrix.nnz() / blocks >= FEWEST_PER_BLOCK * matrix.rows { blocks } else { 1 };
        let block_cols = matrix.cols.div_ceil(blocks).max(1);
        let bands = panels::bands(matrix.rows, height);
        let encode_part = |number: usize| {
            let (first, mut part) = (number / bands.len() * block_cols, Self::default());
            for panel in panels::of_band(matrix, bands[number % bands.len()].clone(), first..first + block_cols, height)
            {
                part.rows.extend((0..height).map(|place| panel.rows.get(place).map_or(matrix.rows as u32, |&row| row)));
                for subset in 1..1 << height {
                    let before = part.index.len();
                    for column in panel.columns.iter().filter(|column| column.subset == subset) {
                        part.index.push(column.number);
                        let members = (0..height).filter(|place| subset >> place & 1 == 1);
                        part.values.extend(members.map(|place| column.weights[place]));
                    }
                    part.runs.push((part.index.len() - before) as u32);
                }
            }
            part
        };
        let parts: Vec<Self> =
            (0..matrix.cols.div_ceil(block_cols).max(1) * bands.len()).into_par_iter().map(encode_part).collect();

        let panel_runs = || parts.iter().flat_map(|part| part.runs.chunks((1 << height) - 1));
        let run = |runs: &[u32], subset: Subset| runs[usize::from(subset) - 1];
        let subsets: Vec<Subset> =
            (1..1 << height).filter(|&subset| panel_runs().any(|runs| run(runs, subset) > 0)).collect();
        Self {
            height,
            block_cols,
            values: parts.iter().flat_map(|part| &part.values).copied().collect(),
            index: parts.iter().flat_map(|part| &part.index).copied().collect(),
            runs: panel_runs().flat_map(|runs| subsets.iter().map(move |&subset| run(runs, subset))).collect(),
            rows: parts.iter().flat_map(|part| &part.rows).copied().collect(),
            subsets,
        }
    }
}
