//! The arrays that an MSE kernel reads, each in exactly the order of use.

use super::tiling::MseTiling;
use super::{GROUP, KEPT, POSITION_BITS};
use crate::matrix::{Row, Sparse};
use crate::pack::nm::{BitWriter, fill_group};
use crate::parallel;

/// The contents of a layer's blobs.
#[derive(Default)]
pub(super) struct MseBlobs {
    /// The weights by window, step and tile. A tile is row-major, with all its entries or, if it is sparse, two of
    /// four.
    pub values: Vec<f32>,
    /// For each value of a sparse layer, its position in its group.
    pub index: Vec<u8>,
    /// The first column of each step that is not skipped.
    pub steps: Vec<u32>,
    /// How many steps each window has.
    pub windows: Vec<u32>,
}

pub(super) fn encode(matrix: &Sparse, tiling: &MseTiling) -> MseBlobs {
    let windows: Vec<(Vec<f32>, BitWriter)> =
        parallel::map(0..tiling.steps.len(), |window| encode_window(matrix, tiling, window));
    MseBlobs {
        values: windows.iter().map(|(values, _)| &values[..]).collect::<Vec<_>>().concat(),
        index: windows.iter().map(|(_, index)| &index.bytes[..]).collect::<Vec<_>>().concat(),
        steps: tiling.steps.iter().flatten().map(|&step| tiling.step(step as usize).first as u32).collect(),
        windows: tiling.steps.iter().map(|steps| steps.len() as u32).collect(),
    }
}

/// The values of one window, and their positions.
fn encode_window(matrix: &Sparse, tiling: &MseTiling, window: usize) -> (Vec<f32>, BitWriter) {
    let tile = tiling.tile;
    let row_numbers = tiling.row_tiles_of(window).flat_map(|row_tile| (tiling.first_row(row_tile)..).take(tile));
    let mut rows: Vec<Row<'_>> = row_numbers.map(|row| matrix.row(row)).collect();
    let mut values = Vec::new();
    let mut index = BitWriter::default();
    let mut push_group = |values: &mut Vec<f32>, group: Row<'_>, first: usize| {
        fill_group(group, first, KEPT, |position, value| {
            index.push(position, POSITION_BITS);
            values.push(value as f32);
        });
    };
    for step in tiling.steps[window].iter().map(|&step| tiling.step(step as usize)) {
        for row in &mut rows {
            let mut entries = row.take_before(step.columns.end);
            if tiling.is_sparse {
                for first in (step.first..step.first + tile).step_by(GROUP) {
                    push_group(&mut values, entries.take_before(first + GROUP), first);
                }
            } else {
                let start = values.len();
                values.resize(start + tile, 0.0);
                for (column, value) in entries.entries() {
                    values[start + column - step.first] = value as f32;
                }
            }
        }
    }
    // One load brings two sparse tiles, so an odd count ends with a tile of zeros.
    while !values.len().is_multiple_of(tile * tile) {
        push_group(&mut values, Row::default(), 0);
    }
    (values, index)
}
