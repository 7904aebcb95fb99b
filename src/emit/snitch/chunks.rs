//! Cuts a matrix into *chunks* that fit the scratchpad beside a block of x and a band of y.
//!
//! A row that goes on from an earlier chunk starts with one more entry: the weight 1, and its own place in y.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{INDICES_PER_WORD, Parameters, WORD};
use crate::matrix::{Row, Sparse};

/// The scratchpad has 128 KiB, and the rest is left for the stack.
const SCRATCHPAD_WORDS: usize = (120 << 10) / WORD;
const WIDEST_BLOCK: usize = 5120;
const TALLEST_BAND: usize = 4096;
/// A group of rows so long still fits beside the largest block and band.
const LONGEST_PIECE: usize = 1024;

pub(super) struct Chunk {
    pub first_row: usize,
    pub first_col: usize,
    pub entries: usize,
    /// How many entries each row of each group has.
    pub lengths: Vec<usize>,
}

pub(super) struct Chunks {
    pub parameters: Parameters,
    pub list: Vec<Chunk>,
    pub values: Vec<f64>,
    /// For each chunk: where its entries' inputs are, where its rows go, its lengths, and zeros up to a whole word.
    pub index: Vec<u32>,
}

/// A part of a row, which counts from the top of its band.
#[derive(Clone, Copy)]
struct Piece<'a> {
    row: usize,
    entries: Row<'a>,
    goes_on: bool,
}

impl Piece<'_> {
    /// An empty row still needs one entry, to store its zero.
    fn length(&self) -> usize {
        (self.entries.columns.len() + usize::from(self.goes_on)).max(1)
    }

    /// The place of its input in the scratchpad, and its weight.
    fn entry(&self, turn: usize, first_col: usize, parameters: Parameters) -> Option<(usize, f64)> {
        let Some(at) = turn.checked_sub(self.goes_on.into()) else { return Some((parameters.y() + self.row, 1.0)) };
        Some((Parameters::X + *self.entries.columns.get(at)? as usize - first_col, self.entries.values[at]))
    }
}

pub(super) fn index_words(entries: usize, groups: usize, lanes: usize) -> usize {
    (entries + groups * (lanes + 1)).div_ceil(INDICES_PER_WORD)
}

fn even_part(whole: usize, most: usize) -> usize {
    whole.div_ceil(whole.div_ceil(most).max(1)).max(1)
}

impl Chunks {
    pub fn encode(matrix: &Sparse, lanes: usize) -> Self {
        let block_cols = even_part(matrix.cols, WIDEST_BLOCK);
        let band_rows = even_part(matrix.rows, TALLEST_BAND);
        let parameters = Parameters { lanes, block_cols, band_rows };
        let mut chunks = Self { parameters, list: Vec::new(), values: Vec::new(), index: Vec::new() };
        for first_row in (0..matrix.rows).step_by(band_rows) {
            // By block, and then by how many pieces of the row came before in that block.
            let mut rounds: BTreeMap<(usize, usize), Vec<Piece<'_>>> = BTreeMap::new();
            let mut empty = Vec::new();
            for row in 0..band_rows.min(matrix.rows - first_row) {
                let mut rest = matrix.row(first_row + row);
                let mut goes_on = false;
                empty.extend(rest.columns.is_empty().then_some(Piece { row, entries: rest, goes_on }));
                while let Some(&column) = rest.columns.first() {
                    let block = column as usize / block_cols;
                    let own = rest.take_before((block + 1) * block_cols);
                    let parts = own.columns.chunks(LONGEST_PIECE).zip(own.values.chunks(LONGEST_PIECE));
                    for (round, (columns, values)) in parts.enumerate() {
                        rounds.entry((block, round)).or_default().push(Piece {
                            row,
                            entries: Row { columns, values },
                            goes_on,
                        });
                        goes_on = true;
                    }
                }
            }
            let first_round = rounds.keys().next().copied().unwrap_or_default();
            rounds.entry(first_round).or_default().extend(empty);
            for ((block, _), pieces) in rounds {
                chunks.add_round(pieces, first_row, block * block_cols);
            }
        }
        chunks
    }

    /// No two of the pieces are of one row.
    fn add_round(&mut self, mut pieces: Vec<Piece<'_>>, first_row: usize, first_col: usize) {
        let lanes = self.parameters.lanes;
        let room = SCRATCHPAD_WORDS - self.parameters.chunk();
        if lanes > 1 {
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

    fn add_chunk(&mut self, groups: &[&[Piece<'_>]], first_row: usize, first_col: usize) {
        let parameters = self.parameters;
        let before = self.values.len();
        let lengths: Vec<usize> = groups.iter().map(|group| group[0].length()).collect();
        let lanes = || 0..parameters.lanes;
        for (group, &length) in groups.iter().zip(&lengths) {
            for (turn, lane) in (0..length).flat_map(|turn| lanes().map(move |lane| (turn, lane))) {
                let entry = group.get(lane).and_then(|piece| piece.entry(turn, first_col, parameters));
                // Padding reads a zero of its own, since an input may be infinite.
                let (place, value) = entry.unwrap_or((Parameters::ZERO, 0.0));
                self.index.push(place as u32);
                self.values.push(value);
            }
        }
        for group in groups {
            let place = |lane: usize| group.get(lane).map_or(parameters.spare(), |piece| parameters.y() + piece.row);
            self.index.extend(lanes().map(|lane| place(lane) as u32));
        }
        self.index.extend(lengths.iter().map(|&length| length as u32));
        self.index.resize(self.index.len().next_multiple_of(INDICES_PER_WORD), 0);
        self.list.push(Chunk { first_row, first_col, entries: self.values.len() - before, lengths });
    }

    pub fn scratchpad_words(&self) -> usize {
        let words = |own: &Chunk| own.entries + index_words(own.entries, own.lengths.len(), self.parameters.lanes);
        self.parameters.chunk() + self.list.iter().map(words).max().unwrap_or(0)
    }
}
