//! Writes and reads blobs of the kind `c-groups`, which suit an n so small that vectors must run along the outputs.
//!
//! The rows are cut into *bands*, and each row into *groups* of columns with two weights each. If the matrix fits 2:4,
//! a group is four columns and each weight has a *choice* of one. Otherwise a group is two columns. A *slot* is the
//! place of a weight in its row, and the same slot of all a band's rows lies together, to be loaded as a vector.

use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::{Dtype, Pattern, Sparse};
use crate::pack::Slots;
use crate::pack::nm::fill_group;

/// The rows that are summed at once. They fill whole vectors of any length.
pub(super) const BAND_ROWS: usize = super::MOST_LANES;
/// The weights of a group.
const KEPT: usize = 2;
/// The bits that choose a weight's column in a sparse group.
const CHOICE_BITS: usize = 2;
const CHOICES_PER_WORD: usize = u32::BITS as usize / CHOICE_BITS;
/// A sparser layer is always quicker as slices.
const LEAST_DENSITY: f64 = 0.05;

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "c-groups")]
pub(super) struct GroupsEncoding {
    pub sparse: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub x_dtype: Option<Dtype>,
}

/// The sizes of a matrix's arrays, and where each weight lies in them.
#[derive(Clone, Copy)]
pub(super) struct BandShape {
    /// Whether a group is four columns, and not two.
    pub is_sparse: bool,
    bands: usize,
    /// The groups in a row.
    groups: usize,
}

/// A matrix in this form.
pub(super) struct BandGroups {
    pub shape: BandShape,
    pub values: Vec<f64>,
    /// Each weight's position in its group. It is empty unless the groups are sparse.
    pub choices: Vec<u32>,
}

fn group_cols(is_sparse: bool) -> usize {
    if is_sparse { Pattern::TWO_OF_FOUR.m() } else { KEPT }
}

impl BandShape {
    fn new(rows: usize, cols: usize, is_sparse: bool) -> Self {
        Self { is_sparse, bands: rows.div_ceil(BAND_ROWS), groups: cols.div_ceil(group_cols(is_sparse)) }
    }

    /// The words that hold one row's choices.
    fn words(self) -> usize {
        (self.groups * KEPT).div_ceil(CHOICES_PER_WORD)
    }

    /// The shape of the array `values`.
    pub fn of_values(self) -> Vec<usize> {
        vec![self.bands, self.groups * KEPT, BAND_ROWS]
    }

    /// How many weights are stored, with the zeros.
    pub fn weights(self) -> usize {
        self.of_values().iter().product()
    }

    /// The shape of the array `index`, which holds the choices.
    pub fn of_choices(self) -> Vec<usize> {
        vec![self.bands, self.words(), BAND_ROWS]
    }

    /// The index in `values` of a row's slot.
    fn value_index(self, row: usize, slot: usize) -> usize {
        (row / BAND_ROWS * self.groups * KEPT + slot) * BAND_ROWS + row % BAND_ROWS
    }

    /// Where the choice of a row's slot is: the index of its word, and its first bit in that.
    fn choice_word_and_bit(self, row: usize, slot: usize) -> (usize, usize) {
        let word = row / BAND_ROWS * self.words() + slot / CHOICES_PER_WORD;
        (word * BAND_ROWS + row % BAND_ROWS, CHOICE_BITS * (slot % CHOICES_PER_WORD))
    }
}

impl BandGroups {
    /// Whether the matrix is dense enough for this form.
    pub fn suit(matrix: &Sparse) -> bool {
        matrix.nnz() > 0 && matrix.nnz() as f64 >= LEAST_DENSITY * matrix.rows as f64 * matrix.cols as f64
    }

    pub fn shape_for(matrix: &Sparse) -> BandShape {
        let fits_two_of_four = matrix.first_bad_group(Pattern::TWO_OF_FOUR, matrix.cols).is_none();
        BandShape::new(matrix.rows, matrix.cols, fits_two_of_four)
    }

    pub fn encode(matrix: &Sparse) -> Self {
        let shape = Self::shape_for(matrix);
        let width = group_cols(shape.is_sparse);
        let mut values = vec![0.0; shape.weights()];
        let mut choices = vec![0; if shape.is_sparse { shape.of_choices().iter().product() } else { 0 }];
        for number in 0..matrix.rows {
            let mut row = matrix.row(number);
            let mut slot = 0;
            for first in (0..matrix.cols).step_by(width) {
                fill_group(row.take_before(first + width), first, KEPT, |position, value| {
                    values[shape.value_index(number, slot)] = value;
                    if shape.is_sparse {
                        let (word, bit) = shape.choice_word_and_bit(number, slot);
                        choices[word] |= (position as u32) << bit;
                    }
                    slot += 1;
                });
            }
        }
        Self { shape, values, choices }
    }
}

/// Gives `slots` each stored weight, and checks that the rows which fill the last band are zero.
pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let GroupsEncoding { sparse: is_sparse, .. } = layer.encoding()?;
    let shape = BandShape::new(slots.rows, slots.cols, is_sparse);
    let values = layer.values()?;
    if values.shape != shape.of_values() {
        bail!("expected values of the shape {:?}", shape.of_values());
    }
    let choices = if is_sparse { Some(layer.shaped("index", Dtype::U32, &shape.of_choices())?) } else { None };
    let width = group_cols(is_sparse);
    let position = |row: usize, slot: usize| {
        let Some(words) = &choices else { return slot % KEPT };
        let (word, bit) = shape.choice_word_and_bit(row, slot);
        (words.get(word) as usize >> bit) % (1 << CHOICE_BITS)
    };
    let value = |row: usize, slot: usize| values.get(shape.value_index(row, slot));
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
