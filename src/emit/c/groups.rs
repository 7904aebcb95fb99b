//! The kind `c-groups`, for so small an n that vectors run along the outputs.

use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::{Dtype, Pattern, Sparse};
use crate::pack::Slots;
use crate::pack::nm::fill_group;

/// The rows that are summed at once. They fill whole vectors of any length.
pub(super) const BAND_ROWS: usize = super::MOST_LANES;
/// The weights of a group. Each has two bits that choose its column.
const KEPT: usize = 2;
const CHOICES_PER_WORD: usize = 16;
/// A sparser layer is quicker as panels, with one number at a time.
const LEAST_DENSITY: f64 = 0.15;

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "c-groups")]
pub(super) struct Parameters {
    pub sparse: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub x_dtype: Option<Dtype>,
}

#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// A group is four columns, and else two.
    pub is_sparse: bool,
    bands: usize,
    groups: usize,
}

pub(super) struct Groups {
    pub shape: Shape,
    pub values: Vec<f32>,
    /// Empty unless it is sparse.
    pub choices: Vec<u32>,
}

fn group_cols(is_sparse: bool) -> usize {
    if is_sparse { Pattern::TWO_OF_FOUR.m() } else { KEPT }
}

impl Shape {
    fn new(rows: usize, cols: usize, is_sparse: bool) -> Self {
        Self { is_sparse, bands: rows.div_ceil(BAND_ROWS), groups: cols.div_ceil(group_cols(is_sparse)) }
    }

    fn words(self) -> usize {
        (self.groups * KEPT).div_ceil(CHOICES_PER_WORD)
    }

    pub fn of_values(self) -> Vec<usize> {
        vec![self.bands, self.groups * KEPT, BAND_ROWS]
    }

    pub fn of_choices(self) -> Vec<usize> {
        vec![self.bands, self.words(), BAND_ROWS]
    }

    fn value_at(self, row: usize, slot: usize) -> usize {
        (row / BAND_ROWS * self.groups * KEPT + slot) * BAND_ROWS + row % BAND_ROWS
    }

    /// The word, and the first bit in it.
    fn choice_at(self, row: usize, slot: usize) -> (usize, usize) {
        let word = row / BAND_ROWS * self.words() + slot / CHOICES_PER_WORD;
        (word * BAND_ROWS + row % BAND_ROWS, 2 * (slot % CHOICES_PER_WORD))
    }
}

impl Groups {
    pub fn suit(matrix: &Sparse) -> bool {
        matrix.nnz() > 0 && matrix.nnz() as f64 >= LEAST_DENSITY * matrix.rows as f64 * matrix.cols as f64
    }

    pub fn fit_two_of_four(matrix: &Sparse) -> bool {
        matrix.first_bad_group(Pattern::TWO_OF_FOUR, matrix.cols).is_none()
    }

    pub fn encode(matrix: &Sparse) -> Self {
        let shape = Shape::new(matrix.rows, matrix.cols, Self::fit_two_of_four(matrix));
        let width = group_cols(shape.is_sparse);
        let mut values = vec![0.0; shape.of_values().iter().product()];
        let mut choices = vec![0; if shape.is_sparse { shape.of_choices().iter().product() } else { 0 }];
        for number in 0..matrix.rows {
            let mut row = matrix.row(number);
            let mut slot = 0;
            for first in (0..matrix.cols).step_by(width) {
                fill_group(row.take_before(first + width), first, KEPT, |position, value| {
                    values[shape.value_at(number, slot)] = value as f32;
                    if shape.is_sparse {
                        let (word, bit) = shape.choice_at(number, slot);
                        choices[word] |= (position as u32) << bit;
                    }
                    slot += 1;
                });
            }
        }
        Self { shape, values, choices }
    }
}

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Parameters { sparse: is_sparse, .. } = layer.encoding()?;
    let shape = Shape::new(slots.rows, slots.cols, is_sparse);
    let values = layer.values()?;
    if values.shape != shape.of_values() {
        bail!("expected values of the shape {:?}", shape.of_values());
    }
    let choices = is_sparse.then(|| layer.shaped("index", Dtype::U32, &shape.of_choices())).transpose()?;
    let width = group_cols(is_sparse);
    let position = |row: usize, slot: usize| {
        let (word, bit) = shape.choice_at(row, slot);
        choices.as_ref().map_or(slot % KEPT, |words| words.get(word) as usize >> bit & 3)
    };
    let value = |row: usize, slot: usize| values.get(shape.value_at(row, slot));
    for row in 0..slots.rows {
        for group in 0..shape.groups {
            let weights = (group * KEPT..(group + 1) * KEPT).map(|slot| (position(row, slot), value(row, slot)));
            slots.add_group(row, group * width, width, weights)?;
        }
    }
    // The rows that fill the last band hold no groups: their values and their choices are all zero.
    for row in slots.rows..shape.bands * BAND_ROWS {
        let is_blank = |slot: usize| value(row, slot) == 0.0 && (!is_sparse || position(row, slot) == 0);
        if !(0..shape.groups * KEPT).all(is_blank) {
            bail!("row {} only fills the last band, but is not zero", row + 1);
        }
    }
    Ok(())
}
