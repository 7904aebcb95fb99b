//! Stores the weights of a model's product among its constants, in the form that a layer's kernel would have.

use super::product::CProductForm;
use super::{ArrayFields, bytes};
use crate::emit::c::blobs::CBlobs;
use crate::emit::c::bundles::{BundledPanels, PANEL_ROWS};
use crate::emit::c::choice::{CProduct, suits_pairs};
use crate::emit::c::groups::BandGroups;
use crate::emit::c::pairs::{PAIR_ROWS, PairedRows};
use crate::emit::c::slices::Slices;
use crate::lower::steps::{Constants, Multiplication};
use crate::matrix::Dtype;

/// A product whose weights are among the constants.
pub(super) struct StoredProduct {
    pub form: CProductForm,
    /// The arrays of each block.
    blocks: Vec<ArrayFields>,
}

impl StoredProduct {
    /// Stores the weights in the form that suits the product.
    pub fn new(task: &Multiplication<'_>, constants: &mut Constants) -> Self {
        if let Some(packing) = task.packing {
            let blocks = (0..task.blocks()).map(|block| bytes::arrays(task, packing, block, constants)).collect();
            return Self { form: CProductForm::Bytes, blocks };
        }
        let bias = constants.add(bytemuck::cast_slice(task.bias));
        let mut stored = if task.is_narrow() { Self::narrow(task, constants) } else { Self::wide(task, constants) };
        for arrays in &mut stored.blocks {
            arrays.push(("bias", bias));
        }
        stored
    }

    /// Stores the whole matrix as groups or as slices, whichever a layer would get.
    fn narrow(task: &Multiplication<'_>, constants: &mut Constants) -> Self {
        let product = CProduct {
            matrix: task.matrix,
            order: None,
            sum: Dtype::F32,
            batch: Some(1),
            cores: 1,
            is_in_place: false,
        };
        let (form, arrays) = match product.blobs().form {
            CBlobs::Groups(groups) => {
                (CProductForm::Narrow { is_sparse: groups.shape.is_sparse }, group_arrays(&groups, constants))
            }
            CBlobs::Slices(slices) => (CProductForm::Sliced, slice_arrays(&slices, constants)),
            CBlobs::Panels { .. } | CBlobs::Pairs { .. } => unreachable!("one vector gets a narrow form"),
        };
        Self { form, blocks: vec![arrays] }
    }

    /// Stores each block as panels, or a very sparse matrix as pairs.
    fn wide(task: &Multiplication<'_>, constants: &mut Constants) -> Self {
        let matrix = task.matrix;
        let block_cols = task.places.len();
        // The index holds offsets in x, and a run may be as long as a block has columns.
        let largest = task.places.iter().map(|&place| place as usize * task.unit).fold(block_cols, usize::max);
        let index_bytes = if largest <= u16::MAX.into() { size_of::<u16>() } else { size_of::<u32>() };
        let height = if task.blocks() == 1 && suits_pairs(matrix) { PAIR_ROWS } else { PANEL_ROWS };
        let mut blocks = Vec::new();
        for block in 0..task.blocks() {
            let panels = if height == PAIR_ROWS {
                let order: Vec<u32> = (0..matrix.rows as u32).collect();
                let (panels, _starts) = PairedRows::new(matrix, &order, 1).encode(matrix);
                panels
            } else {
                BundledPanels::of_block(matrix, 0..matrix.rows, block * block_cols..(block + 1) * block_cols)
            };
            blocks.push(panel_arrays(task, panels, height, index_bytes, constants));
        }
        Self { form: CProductForm::Wide { height, index_bytes }, blocks }
    }

    /// A function's parameters and body for each block and extent.
    pub fn routines(&self, task: &Multiplication<'_>) -> Vec<Vec<String>> {
        let of_block = |(block, arrays)| {
            task.extents.iter().map(|&extent| self.form.routine(task, block, extent, arrays)).collect()
        };
        self.blocks.iter().enumerate().map(of_block).collect()
    }
}

/// Stores weights as f32, and gives their offset.
fn add_weights(values: &[f64], constants: &mut Constants) -> usize {
    let singles: Vec<f32> = values.iter().map(|&value| value as f32).collect();
    constants.add(bytemuck::cast_slice(&singles))
}

/// Stores one block's panels. Its index holds each column's offset in x, and not its number.
fn panel_arrays(
    task: &Multiplication<'_>,
    mut panels: BundledPanels,
    height: usize,
    index_bytes: usize,
    constants: &mut Constants,
) -> ArrayFields {
    // A short panel repeats its first row in its empty places, since y has no row to spare.
    for rows in panels.rows.chunks_mut(height) {
        let first = rows[0];
        for row in rows.iter_mut().filter(|row| **row as usize == task.rows()) {
            *row = first;
        }
    }
    let stored = |number: u32| number.to_le_bytes().into_iter().take(index_bytes);
    let start = |&column: &u32| task.places[column as usize] * task.unit as u32;
    let index: Vec<u8> = panels.index.iter().map(start).flat_map(stored).collect();
    let runs: Vec<u8> = panels.runs.iter().copied().flat_map(stored).collect();
    vec![
        ("values", add_weights(&panels.values, constants)),
        ("index", constants.add(&index)),
        ("runs", constants.add(&runs)),
        ("panel_rows", constants.add(bytemuck::cast_slice(&panels.rows))),
    ]
}

fn group_arrays(groups: &BandGroups, constants: &mut Constants) -> ArrayFields {
    vec![
        ("values", add_weights(&groups.values, constants)),
        ("index", constants.add(bytemuck::cast_slice(&groups.choices))),
    ]
}

fn slice_arrays(slices: &Slices, constants: &mut Constants) -> ArrayFields {
    let arrays = &slices.arrays;
    vec![
        ("values", add_weights(&arrays.values, constants)),
        ("index", constants.add(bytemuck::cast_slice(&arrays.index))),
        ("runs", constants.add(bytemuck::cast_slice(&arrays.runs))),
        ("run_words", arrays.runs.len()),
    ]
}
