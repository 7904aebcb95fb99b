//! Cuts a matrix into *chunks* that fit the scratchpad beside a *block* of x and a *band* of y.
//!
//! Each row is cut into *pieces* that lie within one block. The pieces are put in *groups* of `lanes`, whose entries
//! are interleaved and padded to the same length, and a chunk is as many groups as fit.
//!
//! A row that goes on from an earlier chunk starts with one more entry: the weight 1, whose input is the row's sum so
//! far in y.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use super::{INDICES_PER_WORD, SnitchEncoding, WORD};
use crate::matrix::{Row, Sparse};

/// The scratchpad has 128 KiB, and the rest is left for the stack.
const SCRATCHPAD_WORDS: usize = (120 << 10) / WORD;
/// The most elements of x in the scratchpad at once.
const WIDEST_BLOCK: usize = 5120;
/// The most elements of y in the scratchpad at once.
const TALLEST_BAND: usize = 4096;
/// The most entries of a piece. A group of pieces this long still fits beside the largest block and band.
const LONGEST_PIECE: usize = 1024;

/// The weights that are in the scratchpad at one time.
pub(super) struct Chunk {
    /// The first row of its band.
    pub first_row: usize,
    /// The first column of its block.
    pub first_col: usize,
    /// How many entries it has, padding included.
    pub entries: usize,
    /// How many entries each row of each group has.
    pub lengths: Vec<usize>,
}

/// All the chunks of a matrix in the order of use, and their arrays.
pub(super) struct Chunks {
    pub parameters: SnitchEncoding,
    pub list: Vec<Chunk>,
    pub values: Vec<f64>,
    /// For each chunk: where its entries' inputs are, where its rows go, its lengths, and zeros up to a whole word.
    pub index: Vec<u32>,
}

/// Some neighbouring entries of a row.
#[derive(Clone, Copy)]
struct Piece<'a> {
    /// The row's number, counted from the top of its band.
    row: usize,
    entries: Row<'a>,
    /// Whether an earlier piece has already left a sum in y.
    goes_on: bool,
}

impl Piece<'_> {
    /// How many entries it takes in a chunk. An empty row still needs one, to store its zero.
    fn length(&self) -> usize {
        (self.entries.columns.len() + usize::from(self.goes_on)).max(1)
    }

    /// The entry with this number, if there is one: the place of its input in the scratchpad, and its weight.
    fn entry(&self, number: usize, first_col: usize, parameters: SnitchEncoding) -> Option<(usize, f64)> {
        if self.goes_on && number == 0 {
            return Some((parameters.y() + self.row, 1.0));
        }
        let index = number - usize::from(self.goes_on);
        let column = *self.entries.columns.get(index)? as usize;
        Some((SnitchEncoding::X + column - first_col, self.entries.values[index]))
    }
}

/// The words of a chunk's index: an input for each entry, and for each group its outputs and its length.
pub(super) fn index_words(entries: usize, groups: usize, lanes: usize) -> usize {
    (entries + groups * (lanes + 1)).div_ceil(INDICES_PER_WORD)
}

/// The size of the parts, if `whole` is cut evenly into the fewest parts of at most `most`.
fn even_part(whole: usize, most: usize) -> usize {
    whole.div_ceil(whole.div_ceil(most).max(1)).max(1)
}

/// Cuts a band's rows into pieces, and sorts those into *rounds*, in which no row has two.
///
/// A round's key is its block, and then how many pieces of each of its rows came before in that block.
fn rounds_of_band(matrix: &Sparse, band: Range<usize>, block_cols: usize) -> BTreeMap<(usize, usize), Vec<Piece<'_>>> {
    let mut rounds: BTreeMap<(usize, usize), Vec<Piece<'_>>> = BTreeMap::new();
    let mut empty_rows = Vec::new();
    for row in 0..band.len() {
        let mut rest = matrix.row(band.start + row);
        let mut goes_on = false;
        if rest.columns.is_empty() {
            empty_rows.push(Piece { row, entries: rest, goes_on });
        }
        while let Some(&column) = rest.columns.first() {
            let block = column as usize / block_cols;
            let in_block = rest.take_before((block + 1) * block_cols);
            let parts = in_block.columns.chunks(LONGEST_PIECE).zip(in_block.values.chunks(LONGEST_PIECE));
            for (round, (columns, values)) in parts.enumerate() {
                let piece = Piece { row, entries: Row { columns, values }, goes_on };
                rounds.entry((block, round)).or_default().push(piece);
                goes_on = true;
            }
        }
    }
    // Empty rows read no x, so they can join any round.
    let first_round = rounds.keys().next().copied().unwrap_or_default();
    rounds.entry(first_round).or_default().extend(empty_rows);
    rounds
}

impl Chunks {
    /// Cuts up the matrix, with `lanes` rows to a group.
    pub fn encode(matrix: &Sparse, lanes: usize) -> Self {
        let block_cols = even_part(matrix.cols, WIDEST_BLOCK);
        let band_rows = even_part(matrix.rows, TALLEST_BAND);
        let parameters = SnitchEncoding { lanes, block_cols, band_rows };
        let mut chunks = Self { parameters, list: Vec::new(), values: Vec::new(), index: Vec::new() };
        for first_row in (0..matrix.rows).step_by(band_rows) {
            let band = first_row..matrix.rows.min(first_row + band_rows);
            for ((block, _), pieces) in rounds_of_band(matrix, band, block_cols) {
                chunks.add_round(pieces, first_row, block * block_cols);
            }
        }
        chunks
    }

    /// Puts a round's pieces in groups, and adds as many chunks as those need.
    fn add_round(&mut self, mut pieces: Vec<Piece<'_>>, first_row: usize, first_col: usize) {
        let lanes = self.parameters.lanes;
        let room = SCRATCHPAD_WORDS - self.parameters.chunk();
        if lanes > 1 {
            // Pieces of similar length need little padding. The kernel also relies on the longest groups coming first.
            pieces.sort_by_key(|piece| Reverse(piece.length()));
        }
        let mut groups = Vec::new();
        let mut entries = 0;
        for group in pieces.chunks(lanes) {
            let more = lanes * group[0].length();
            if entries + more + index_words(entries + more, groups.len() + 1, lanes) > room {
                self.add_chunk(&std::mem::take(&mut groups), first_row, first_col);
                entries = 0;
            }
            groups.push(group);
            entries += more;
        }
        self.add_chunk(&groups, first_row, first_col);
    }

    /// Adds a chunk of these groups. The first piece of each group is its longest.
    fn add_chunk(&mut self, groups: &[&[Piece<'_>]], first_row: usize, first_col: usize) {
        let parameters = self.parameters;
        let before = self.values.len();
        let lengths: Vec<usize> = groups.iter().map(|group| group[0].length()).collect();
        for (group, &length) in groups.iter().zip(&lengths) {
            for number in 0..length {
                for lane in 0..parameters.lanes {
                    let entry = group.get(lane).and_then(|piece| piece.entry(number, first_col, parameters));
                    // Padding reads a zero of its own, since an input may be infinite.
                    let (place, value) = entry.unwrap_or((SnitchEncoding::ZERO, 0.0));
                    self.index.push(place as u32);
                    self.values.push(value);
                }
            }
        }
        for group in groups {
            for lane in 0..parameters.lanes {
                let output = match group.get(lane) {
                    Some(piece) => parameters.y() + piece.row,
                    None => parameters.spare(),
                };
                self.index.push(output as u32);
            }
        }
        self.index.extend(lengths.iter().map(|&length| length as u32));
        self.index.resize(self.index.len().next_multiple_of(INDICES_PER_WORD), 0);
        self.list.push(Chunk { first_row, first_col, entries: self.values.len() - before, lengths });
    }

    /// How much of the scratchpad the kernel uses, with its largest chunk.
    pub fn scratchpad_words(&self) -> usize {
        let words =
            |chunk: &Chunk| chunk.entries + index_words(chunk.entries, chunk.lengths.len(), self.parameters.lanes);
        self.parameters.chunk() + self.list.iter().map(words).max().unwrap_or(0)
    }
}
