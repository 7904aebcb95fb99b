//! The arrays of a product of bytes, for `bytes.c`. A cell is whole, since a dot product takes four neighbours.

use super::{Arrays, MOST_LANES};
use crate::emit::c::groups::BAND_ROWS;
use crate::lower::steps::{CellLayout, Constants, LayerStep, Multiplication};

/// The rows whose sums a wide product holds at once.
pub(super) const BYTE_ROWS: usize = 4;
const TERMS: usize = size_of::<i32>();
/// A narrow product takes this many cells at a time.
const CHAINS: usize = 4;

pub(super) fn packing(layer: &LayerStep) -> CellLayout {
    let is_narrow = layer.positions() < Multiplication::FEWEST_WIDE;
    let (positions, panel_rows) = if is_narrow { (1, BAND_ROWS) } else { (MOST_LANES, BYTE_ROWS) };
    CellLayout { terms: TERMS, outputs: 1, positions, panel_rows, is_sparse: false }
}

/// The weights of one row for one cell.
type Word = [i8; TERMS];

/// The weights are `[panels, cells, rows of a panel, 4]`. The index has each cell's words from the start of x.
pub(super) fn arrays(
    task: &Multiplication<'_>,
    packing: CellLayout,
    block: usize,
    constants: &mut Constants,
) -> Arrays {
    let height = packing.panel_rows;
    let width = task.places.len() * TERMS;
    let is_narrow = packing.positions == 1;
    let cells = task.places.len().next_multiple_of(if is_narrow { CHAINS } else { 1 });
    let mut words = vec![Word::default(); task.rows().next_multiple_of(height) * cells];
    for row in 0..task.rows() {
        for (column, level) in task.matrix.row(row).within(block * width, (block + 1) * width).entries() {
            let cell = column % width / TERMS;
            let term = column % TERMS;
            words[(row / height * cells + cell) * height + row % height][term] = level as i8;
        }
    }
    let mut index: Vec<u32> = task.places.iter().map(|place| place * task.unit as u32).collect();
    if !is_narrow {
        return mild_arrays(&words, &index, constants);
    }
    index.resize(cells, 0);
    let values = constants.add(bytemuck::cast_slice(&words));
    vec![("cols", cells), ("values", values), ("index", constants.add(bytemuck::cast_slice(&index)))]
}

/// Each panel lists its own cells. One with no weight is left out, and one that is not mild comes twice.
fn mild_arrays(words: &[Word], places: &[u32], constants: &mut Constants) -> Arrays {
    let mut values = Vec::<Word>::new();
    let mut index = Vec::new();
    let mut bounds = vec![0];
    for panel in words.chunks(places.len() * BYTE_ROWS) {
        for (cell, &place) in panel.chunks(BYTE_ROWS).zip(places) {
            let (first, second): (Vec<Word>, Vec<Word>) = cell.iter().map(|&word| mild_parts(word)).unzip();
            for part in [first, second].into_iter().filter(|part| part.as_flattened().iter().any(|&level| level != 0)) {
                values.extend(part);
                index.push(place);
            }
        }
        bounds.push(index.len() as u32);
    }
    let arrays = [
        ("values", bytemuck::cast_slice(&values)),
        ("index", bytemuck::cast_slice(&index)),
        ("runs", bytemuck::cast_slice(&bounds)),
    ];
    arrays.map(|(name, array)| (name, constants.add(array))).into()
}

/// Two words that add up to this one. x86's product of bytes adds each pair in 16 bits, which theirs cannot overflow.
fn mild_parts(mut word: Word) -> (Word, Word) {
    let mut rest = Word::default();
    for second in (1..TERMS).step_by(2) {
        let greatest = i32::from(u8::MAX) * (i32::from(word[second - 1]) + i32::from(word[second]));
        if i16::try_from(greatest).is_err() {
            rest[second] = std::mem::take(&mut word[second]);
        }
    }
    (word, rest)
}
