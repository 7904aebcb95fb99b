//! Packs the bytes of an integer layer's x into cells, for a product that multiplies several at a time.
//!
//! A cell is whole words, and a word holds the unsigned bytes of four neighbouring channels at one position. Each word
//! is computed as `a + 256 b + ...` by the sweeps that would stage a plain x, whose stores are then moved into cells.

use super::staging::{InputTile, StagingLayout};
use crate::lower::steps::{Access, BufferId, CellLayout, Expression, LayerStep, Sweep};
use crate::matrix::Element;

const WORD_BYTES: usize = size_of::<u32>();
/// Packed bytes have no sign, so signed ones are raised by this.
const SIGN_OFFSET: i64 = 128;

/// What is added to each byte of x as it is packed.
fn sign_offset(layer: &LayerStep) -> Expression {
    Expression::integer(if layer.x.element.is_signed_integer() { SIGN_OFFSET } else { 0 }, Element::I32)
}

/// The byte that stands for zero once x is packed.
pub(super) fn packed_zero_point(layer: &LayerStep) -> Expression {
    layer.zero_point.clone().plus(sign_offset(layer))
}

/// The factor that moves a byte to this index of a word.
fn place_value(index: usize) -> i64 {
    1 << (u8::BITS as usize * index)
}

/// The word whose first `count` bytes are this byte.
fn repeated(byte: Expression, count: usize) -> Expression {
    byte.times((0..count).map(place_value).sum())
}

/// Packs the tiles of one group of a layer.
pub(super) struct Packer<'a> {
    pub layer: &'a LayerStep,
    pub cell: CellLayout,
    pub staging: &'a StagingLayout,
    /// The channel of x at which the group starts.
    pub first_channel: usize,
    /// The words that are filled.
    pub buffer: BufferId,
}

impl Packer<'_> {
    /// The sweeps that pack a tile, whose `channels` count the group's cells.
    pub fn sweeps(&self, tile: &InputTile) -> Vec<Sweep> {
        match self.cell.words_of_tap(self.layer) {
            Some(words_of_tap) => self.cells_of_several_taps(tile, words_of_tap),
            None => self.cells_of_one_tap(tile),
        }
    }

    fn words_of_cell(&self) -> usize {
        self.cell.terms / WORD_BYTES
    }

    /// How many channels the group has from this one on, up to a whole word.
    fn bytes_of_word(&self, channel: usize) -> usize {
        self.layer.group_channels().saturating_sub(channel).min(WORD_BYTES)
    }

    /// Fills the first word of every cell, then the second, and so on.
    fn cells_of_one_tap(&self, tile: &InputTile) -> Vec<Sweep> {
        let cells: Vec<usize> = tile.channels.clone().collect();
        let mut sweeps = Vec::new();
        for slot in 0..self.words_of_cell() {
            let channel = |cell: usize| cell * self.cell.terms + slot * WORD_BYTES;
            let bytes = |cell: usize| self.bytes_of_word(channel(cell));
            // Only the last cell can be short. Its missing words stay unfilled, since their weights are all zero.
            for run in cells.chunk_by(|&a, &b| bytes(a) == bytes(b)) {
                if bytes(run[0]) == 0 {
                    continue;
                }
                let words = self.words(channel(run[0]), self.cell.terms);
                let earlier_cells = (run[0] - cells[0]) * self.staging.plane();
                let word_index = |offset: usize| (earlier_cells + offset) * self.words_of_cell() + slot;
                sweeps.extend(self.staged(&words, run.len(), tile, word_index));
            }
        }
        sweeps
    }

    /// Packs a layer with so few channels that several taps share a cell. Each tap has a copy of its own. At each
    /// position, the words of all the taps follow each other through the cells.
    fn cells_of_several_taps(&self, tile: &InputTile, words_of_tap: usize) -> Vec<Sweep> {
        let plane = self.staging.plane();
        let words_of_cell = self.words_of_cell();
        let mut sweeps = Vec::new();
        for word in 0..words_of_tap {
            let word_index = |offset: usize| {
                let tap = offset / plane;
                let position = offset % plane;
                let number = tap * words_of_tap + word;
                let cell = number / words_of_cell;
                (cell * plane + position) * words_of_cell + number % words_of_cell
            };
            sweeps.extend(self.staged(&self.words(word * WORD_BYTES, 0), 1, tile, word_index));
        }
        sweeps
    }

    /// An image whose channel `c` is the word that starts at the group's channel `first + c step`.
    fn words(&self, first: usize, step: usize) -> Expression {
        let byte = |index: usize| {
            let channels = |access: &Access| {
                let mut moved = access.moved(1, self.first_channel + first + index);
                moved.strides[1] *= step as isize;
                moved
            };
            self.layer.x.with_accesses(channels).cast(Element::I32).times(place_value(index))
        };
        let count = self.bytes_of_word(first);
        let word = (1..count).map(byte).fold(byte(0), Expression::plus);
        word.plus(repeated(sign_offset(self.layer), count))
    }

    /// The sweeps that stage the first `channels` channels of `words`. `word_index` maps an element's offset in a plain
    /// copy to its word in the cells.
    fn staged(
        &self,
        words: &Expression,
        channels: usize,
        tile: &InputTile,
        word_index: impl Fn(usize) -> usize,
    ) -> Vec<Sweep> {
        let filler = repeated(packed_zero_point(self.layer), WORD_BYTES);
        let tile = InputTile { channels: 0..channels, ..tile.clone() };
        let mut sweeps = self.staging.sweeps(words, &filler, &tile, self.buffer);
        for sweep in &mut sweeps {
            let (to, _) = &mut sweep.stores[0];
            to.offset = word_index(to.offset as usize) as isize;
            for stride in &mut to.strides {
                *stride *= self.words_of_cell() as isize;
            }
        }
        sweeps
    }
}
