//! The weights of a layer with one position, which `vectors.c` multiplies. Each weight is used once, so finding its
//! column must take next to nothing.
//!
//! | Form | Rows at once | Its records |
//! |---|---|---|
//! | Dense | A *panel* of four | Two *pairs* of columns, with two weights of each row for each |
//! | Groups | A panel | The same for two groups of 2:4, and a word that says which pair of its group each row keeps |
//! | Lists | One | A byte that counts the row's records, which each have four weights and their four offsets |
//!
//! In a panel's record, the weights of two rows take turns, as `sxtb16` separates them.

use super::products::{ProductCode, ProductTiling, WeightBlock, block_sizes, has_byte_weights};
use super::source::{McuSource, SharedCode};
use crate::graph::GROUP_OF_FOUR;
use crate::lower::steps::{Constants, LayerRoutine, WholeLayer};

const PANEL_ROWS: usize = 4;
/// The pairs of columns that a group can keep, in the order of the tile.
const PAIRS: [[usize; 2]; 6] = [[0, 1], [0, 2], [1, 2], [0, 3], [1, 3], [2, 3]];
/// A row's pair takes three bits. The first starts at bit 2, where it counts words in bytes.
const CHOICE_BITS: usize = 3;
const FIRST_CHOICE_BIT: usize = 2;
/// The weights of a record in a list.
const LISTED_WEIGHTS: usize = 4;
/// An offset in a list is a byte, and each column takes two.
const MOST_LISTED_COLUMNS: usize = 128;
const CHUNK_ROWS: usize = 32;
/// Such a layer's tensors are small, so it takes only this share of the usual room.
const ROOM_SHARE: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum VectorForm {
    Dense,
    Groups,
    Lists,
}

pub(super) fn suits(task: &WholeLayer<'_>) -> bool {
    let layer = task.layer;
    layer.positions() == 1 && layer.taps() == 1 && layer.window.pads == [(0, 0); 2] && has_byte_weights(task)
}

pub(super) fn routine(task: &WholeLayer<'_>, source: &mut McuSource, constants: &mut Constants) -> LayerRoutine {
    let mut forms = vec![VectorForm::Dense, VectorForm::Lists];
    if task.layer.fits_two_of_four() {
        forms.push(VectorForm::Groups);
    }
    let encodings = forms.into_iter().map(|form| VectorWeights::new(form, task));
    let weights = encodings.min_by_key(VectorWeights::cost).expect("any weights can be dense");

    source.require(SharedCode::Vectors);
    let (name, call) = match weights.form {
        VectorForm::Dense => ("multiply_dense", "multiply_panels(rows, 0)"),
        VectorForm::Groups => ("multiply_groups", "multiply_panels(rows, 1)"),
        VectorForm::Lists => ("multiply_listed", "multiply_lists(rows)"),
    };
    source.instantiate(format!("ROUTINE void {name}(struct rows *rows) {{ {call}; }}\n"));
    let stager = if weights.form == VectorForm::Groups { "stage_pairs" } else { "stage_halves" };
    let code = ProductCode {
        stage: source.stager(stager, "layer, x, channels, tile", task),
        multiply: name.to_owned(),
        window: None,
        instructions: weights.instructions()[0],
        weights: weights.bytes,
        bias: weights.bias,
    };
    weights.tiling.routine(task, code, source, constants)
}

/// A layer's weights in one form.
struct VectorWeights {
    form: VectorForm,
    tiling: ProductTiling,
    bytes: Vec<u8>,
    bias: Vec<i32>,
    records: usize,
}

impl VectorWeights {
    fn new(form: VectorForm, task: &WholeLayer<'_>) -> Self {
        let tiling = form.tiling(task);
        let mut weights = Self { form, tiling, bytes: Vec::new(), bias: Vec::new(), records: 0 };
        for block in WeightBlock::all(task, tiling.block_channels) {
            let rows: Vec<&[i32]> = block.rows().collect();
            weights.bias.extend(&block.bias);
            if form == VectorForm::Lists {
                for row in rows {
                    weights.push_list(row);
                }
                continue;
            }
            weights.bias.resize(weights.bias.len().next_multiple_of(PANEL_ROWS), 0);
            for panel in rows.chunks(PANEL_ROWS) {
                weights.push_panel(panel, block.columns);
            }
        }
        weights
    }

    fn push_list(&mut self, row: &[i32]) {
        let mut columns: Vec<Option<usize>> = (0..row.len()).filter(|&column| row[column] != 0).map(Some).collect();
        columns.resize(columns.len().next_multiple_of(LISTED_WEIGHTS), None);
        self.bytes.push((columns.len() / LISTED_WEIGHTS) as u8);
        for record in columns.chunks(LISTED_WEIGHTS) {
            self.bytes.extend(record.iter().map(|column| column.map_or(0, |column| row[column] as u8)));
            self.bytes.extend(record.iter().map(|column| (column.unwrap_or(0) * size_of::<i16>()) as u8));
            self.records += 1;
        }
    }

    fn push_panel(&mut self, panel: &[&[i32]], columns: usize) {
        let weight = |row: usize, column: usize| panel.get(row).and_then(|row| row.get(column)).copied().unwrap_or(0);
        let span = if self.form == VectorForm::Groups { GROUP_OF_FOUR } else { 2 };
        for record in (0..columns).step_by(2 * span) {
            let mut choices = 0;
            let mut bit = FIRST_CHOICE_BIT;
            for first in [record, record + span] {
                let mut kept = Vec::new();
                for row in 0..PANEL_ROWS {
                    let keeps_all = |pair: &[usize; 2]| {
                        (0..span).all(|column| pair.contains(&column) || weight(row, first + column) == 0)
                    };
                    let choice = PAIRS.iter().position(keeps_all).expect("the weights fit 2:4");
                    kept.push(PAIRS[choice].map(|column| weight(row, first + column) as u8));
                    choices |= (choice as u32) << bit;
                    bit += CHOICE_BITS;
                }
                for [upper, lower] in kept.as_chunks().0 {
                    self.bytes.extend([upper[0], lower[0], upper[1], lower[1]]);
                }
            }
            if self.form == VectorForm::Groups {
                self.bytes.extend(choices.to_le_bytes());
            }
            self.records += 1;
        }
    }

    /// The modelled instructions on RV32, and on the Cortex-M4.
    fn instructions(&self) -> [usize; 2] {
        let (of_record, of_row) = match self.form {
            VectorForm::Dense => ([55, 25], 4),
            VectorForm::Groups => ([92, 42], 4),
            VectorForm::Lists => ([26, 19], 12),
        };
        of_record.map(|of_record| self.records * of_record + self.bias.len() * of_row)
    }

    /// Both cores count alike, so their instructions are multiplied, and so is the square root of the bytes.
    fn cost(&self) -> u128 {
        let instructions: u128 = self.instructions().map(|count| count as u128).iter().product();
        instructions * self.bytes.len().isqrt() as u128
    }
}

impl VectorForm {
    fn tiling(self, task: &WholeLayer<'_>) -> ProductTiling {
        let layer = task.layer;
        let sizes = block_sizes(layer.group_channels(), 2 * GROUP_OF_FOUR);
        let tilings = sizes.filter(|&size| self != Self::Lists || size <= MOST_LISTED_COLUMNS).map(|block_channels| {
            let groups = block_channels.div_ceil(GROUP_OF_FOUR);
            ProductTiling {
                strip: 1,
                block_channels,
                tile_words: if self == Self::Groups { groups.next_multiple_of(2) * PAIRS.len() } else { 2 * groups },
                chunk_rows: CHUNK_ROWS.min(layer.group_outputs().next_multiple_of(PANEL_ROWS)),
                sums_stride: 1,
            }
        });
        // The sums of all the rows are needed as soon as there are two blocks, so smaller blocks would save little.
        let room = task.room / ROOM_SHARE + (layer.group_outputs() + CHUNK_ROWS) * size_of::<i32>();
        ProductTiling::choose(&WholeLayer { room, ..*task }, tilings)
    }
}
