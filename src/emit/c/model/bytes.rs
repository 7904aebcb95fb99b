//! The arrays of a product of bytes, for `bytes.c`.
//!
//! A dot-product instruction takes four neighbouring columns, so those make a *cell*, which is stored with its zeros. A
//! *wide* product has its vectors along the positions, and a *narrow* one along the rows.

use super::{ArrayFields, MOST_LANES};
use crate::emit::c::groups::BAND_ROWS;
use crate::lower::steps::{CellLayout, Constants, LayerStep, Multiplication};

/// The rows whose sums a wide product holds at once.
pub(super) const BYTE_ROWS: usize = 4;
/// The columns of a cell, whose bytes fill one lane.
const TERMS: usize = size_of::<i32>();
/// A narrow product takes this many cells at a time.
const CHAINS: usize = 4;

/// How the model must lay out x and y for a layer's product.
pub(super) fn packing(layer: &LayerStep) -> CellLayout {
    let is_narrow = layer.positions() < Multiplication::FEWEST_WIDE;
    let (positions, panel_rows) = if is_narrow { (1, BAND_ROWS) } else { (MOST_LANES, BYTE_ROWS) };
    CellLayout { terms: TERMS, outputs: 1, positions, panel_rows, is_sparse: false }
}

/// The weights of one row for one cell.
type CellWeights = [i8; TERMS];

/// Stores one block of the matrix among the constants.
///
/// The weights are `[panels, cells, rows of a panel, 4]`. The index has each cell's distance in words from the start of
/// x.
pub(super) fn arrays(
    task: &Multiplication<'_>,
    packing: CellLayout,
    block: usize,
    constants: &mut Constants,
) -> ArrayFields {
    let height = packing.panel_rows;
    let width = task.places.len() * TERMS;
    let is_narrow = packing.positions == 1;
    let cells = task.places.len().next_multiple_of(if is_narrow { CHAINS } else { 1 });
    let mut words = vec![CellWeights::default(); task.rows().next_multiple_of(height) * cells];
    for row in 0..task.rows() {
        for (column, level) in task.matrix.row(row).within(block * width, (block + 1) * width).entries() {
            let cell = column % width / TERMS;
            let term = column % TERMS;
            let panel = row / height;
            words[(panel * cells + cell) * height + row % height][term] = level as i8;
        }
    }
    let mut index: Vec<u32> = task.places.iter().map(|place| place * task.unit as u32).collect();
    if !is_narrow {
        return wide_arrays(&words, &index, constants);
    }
    index.resize(cells, 0);
    let values = constants.add(bytemuck::cast_slice(&words));
    vec![("cols", cells), ("values", values), ("index", constants.add(bytemuck::cast_slice(&index)))]
}

/// The arrays of a wide product, in which each panel lists its own cells.
///
/// A cell with no weight is left out, and one that has to be split against overflow comes twice.
fn wide_arrays(words: &[CellWeights], places: &[u32], constants: &mut Constants) -> ArrayFields {
    let mut values = Vec::<CellWeights>::new();
    let mut index = Vec::new();
    let mut bounds = vec![0];
    for panel in words.chunks(places.len() * BYTE_ROWS) {
        for (cell, &place) in panel.chunks(BYTE_ROWS).zip(places) {
            let (first, second): (Vec<CellWeights>, Vec<CellWeights>) =
                cell.iter().map(|&word| split_against_overflow(word)).unzip();
            for part in [first, second] {
                if part.as_flattened().iter().any(|&level| level != 0) {
                    values.extend(part);
                    index.push(place);
                }
            }
        }
        bounds.push(index.len() as u32);
    }
    vec![
        ("values", constants.add(bytemuck::cast_slice(&values))),
        ("index", constants.add(bytemuck::cast_slice(&index))),
        ("runs", constants.add(bytemuck::cast_slice(&bounds))),
    ]
}

/// Two words that add up to this one, and whose pairs of products fit 16 bits for any x.
///
/// x86's product of bytes adds each pair in 16 bits. The second word is zero unless that could overflow.
fn split_against_overflow(mut word: CellWeights) -> (CellWeights, CellWeights) {
    let mut rest = CellWeights::default();
    for second in (1..TERMS).step_by(2) {
        let greatest = i32::from(u8::MAX) * (i32::from(word[second - 1]) + i32::from(word[second]));
        if i16::try_from(greatest).is_err() {
            rest[second] = std::mem::take(&mut word[second]);
        }
    }
    (word, rest)
}
