//! BCSX: square blocks whose indices and values fill whole vectors, so that a vector processor needs no masks.
//!
//! From "FVSpGEMM: A Comprehensive Framework for Exploiting Versal ACAP in High-Performance SpGEMM Acceleration" by
//! Shi, Lin, Luan, Zhai and Zhao. The array `blocks` holds the non-empty blocks in row-major order, as u32 words, and
//! `directory` has where each starts. A block's lines are its rows or its columns. It has four parts:
//!
//! 1. Five descriptors, filled with zeros to whole vectors.
//! 2. A running total for each line: the non-zeros up to and including it.
//! 3. An index within the block for each slot. A slot holds a non-zero or padding, which is the value 0 at index 0.
//! 4. A value for each slot, filled to a whole word.

use std::cell::RefCell;
use std::ops::{Add, Range};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::arrays::{ElementWriter, PendingArrays, check_pointer};
use super::{ANY_DTYPE, Axis, Codec, Encoded, LayerJob, PackOptions, Padding, Slots, within};
use crate::error::{Error, Result, bail};
use crate::io::folder::{BlobArray, BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Band, BlockScratch, Dtype, Entry, Sparse};

/// The words that open a block. The paper calls them BIAS, BMAJ, BROW, BCOL and BSTEP.
const DESCRIPTORS: usize = 5;
/// Where BROW and BCOL, the block's place in the grid of blocks, lie among the descriptors.
const BLOCK_ROW_WORD: usize = 2;
const BLOCK_COLUMN_WORD: usize = 3;
const WORD_BYTES: usize = 4;
/// By default a vector has as many lanes as this many bytes hold values.
const VECTOR_BYTES: usize = 16;
const DEFAULT_TILE: usize = 64;
const LARGEST_TILE: usize = 1 << 16;

pub(super) const CODEC: Codec =
    Codec { options: &["--tile", "--lanes", "--axis", "--padding"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs. The layout of every block follows from it.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "bcsx")]
struct BcsxEncoding {
    /// The side of a block.
    #[serde(deserialize_with = "length")]
    tile: usize,
    /// The elements of a vector, a power of two.
    #[serde(deserialize_with = "length")]
    lanes: usize,
    axis: Axis,
    padding: Padding,
    value_dtype: Dtype,
}

/// The size of some blocks together.
#[derive(Clone, Copy, Default)]
struct BcsxSize {
    blocks: usize,
    slots: usize,
    words: usize,
}

impl Add for BcsxSize {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { blocks: self.blocks + other.blocks, slots: self.slots + other.slots, words: self.words + other.words }
    }
}

impl BcsxEncoding {
    fn new(options: &PackOptions, value_dtype: Dtype) -> Result<Self> {
        let tile = within("--tile", options.tile.unwrap_or(DEFAULT_TILE), 1..=LARGEST_TILE)?;
        let most_lanes = 1 << tile.trailing_zeros();
        let lanes = options.lanes.unwrap_or((VECTOR_BYTES / value_dtype.size()).min(most_lanes));
        if !lanes.is_power_of_two() || !tile.is_multiple_of(lanes) {
            return Err(Error::option(format!(
                "--lanes is {lanes}; expected a power of two that divides --tile {tile}"
            )));
        }
        let axis = options.axis.unwrap_or(Axis::Rows);
        let padding = options.padding.unwrap_or(Padding::Line);
        Ok(Self { tile, lanes, axis, padding, value_dtype })
    }

    /// The word of a block at which its running totals start.
    fn totals_start(self) -> usize {
        DESCRIPTORS.next_multiple_of(self.lanes)
    }

    /// The word of a block at which its indices start, which is the paper's BIAS.
    fn indices_start(self) -> usize {
        self.totals_start() + self.tile
    }

    fn descriptors(self, block_row: usize, block_column: usize) -> [usize; DESCRIPTORS] {
        [self.indices_start(), usize::from(self.axis == Axis::Columns), block_row, block_column, self.lanes]
    }

    /// The length in words of a block with so many slots.
    fn block_words(self, slots: usize) -> usize {
        self.indices_start() + slots + (slots * self.value_dtype.size()).div_ceil(WORD_BYTES)
    }

    /// Rounds `count` up to whole vectors.
    fn padded(self, count: usize) -> usize {
        (count + self.lanes - 1) & !(self.lanes - 1)
    }

    /// Cuts a block's entries into the runs that are each padded: its lines, or the whole block.
    fn runs(self, entries: &[Entry]) -> impl Iterator<Item = &[Entry]> {
        entries.chunk_by(move |a, b| self.padding == Padding::Block || a.row == b.row)
    }

    /// The slots that a block's entries take with their padding.
    fn slots(self, entries: &[Entry]) -> usize {
        self.runs(entries).map(|run| self.padded(run.len())).sum()
    }

    /// Calls `visit(block_column, entries)` for each block. An entry's row is its line, and lines come in order.
    fn for_each_block(self, band: &Band<'_>, scratch: &mut BlockScratch, mut visit: impl FnMut(usize, &[Entry])) {
        let mut transposed = Vec::new();
        band.for_each_block(self.tile, scratch, |block_column, entries| {
            if self.axis == Axis::Rows {
                return visit(block_column, entries);
            }
            transposed.clear();
            transposed.extend(entries.iter().map(|entry| Entry { row: entry.column, column: entry.row, ..*entry }));
            transposed.sort_by_key(|entry| entry.row);
            visit(block_column, &transposed);
        });
    }

    fn measure(self, matrix: &Sparse) -> BcsxSize {
        let measure_band = |scratch: &mut BlockScratch, band: &Band<'_>| {
            let mut size = BcsxSize::default();
            self.for_each_block(band, scratch, |_, entries| {
                let slots = self.slots(entries);
                size = size + BcsxSize { blocks: 1, slots, words: self.block_words(slots) };
            });
            size
        };
        let bands = matrix.bands(self.tile);
        bands.par_iter().map_init(BlockScratch::default, measure_band).reduce(BcsxSize::default, Add::add)
    }

    fn write_block(self, block_row: usize, block_column: usize, entries: &[Entry], out: &mut ElementWriter<'_>) {
        for word in self.descriptors(block_row, block_column) {
            out.number(word);
        }
        out.zero_bytes(WORD_BYTES * (self.totals_start() - DESCRIPTORS));

        let mut total = 0;
        for line in 0..self.tile {
            total += entries[total..].iter().take_while(|entry| entry.row as usize == line).count();
            out.number(total);
        }

        for run in self.runs(entries) {
            for entry in run {
                out.number(entry.column as usize);
            }
            out.zero_bytes(WORD_BYTES * (self.padded(run.len()) - run.len()));
        }

        for run in self.runs(entries) {
            for entry in run {
                out.value_as(self.value_dtype, entry.value);
            }
            out.zero_bytes(self.value_dtype.size() * (self.padded(run.len()) - run.len()));
        }
        let value_bytes = self.slots(entries) * self.value_dtype.size();
        out.zero_bytes(value_bytes.next_multiple_of(WORD_BYTES) - value_bytes);
    }

    /// Walks the block that takes `words` of `image`, and returns its row and column in the grid of blocks.
    fn walk_block(self, image: &BlobArray, words: Range<usize>, slots: &mut Slots<'_>) -> Result<(usize, usize)> {
        let word = |offset: usize| image.number(words.start + offset);
        let expected_descriptors = || self.descriptors(word(BLOCK_ROW_WORD), word(BLOCK_COLUMN_WORD));
        if words.len() <= self.indices_start() || !(0..DESCRIPTORS).map(word).eq(expected_descriptors()) {
            bail!("it is too short, or its descriptors are not those of the manifest");
        }
        let block_row = word(BLOCK_ROW_WORD);
        let block_column = word(BLOCK_COLUMN_WORD);

        let total_before = |line: usize| if line == 0 { 0 } else { word(self.totals_start() + line - 1) };
        if !(0..=self.tile).map(total_before).is_sorted() {
            bail!("its running totals fall");
        }
        let weights_in = |line: usize| total_before(line + 1) - total_before(line);
        let slots_in = |line: usize| match self.padding {
            Padding::Line => self.padded(weights_in(line)),
            Padding::Block => weights_in(line),
        };
        let slot_count = self.padded((0..self.tile).map(slots_in).sum());
        if slot_count > words.len() || self.block_words(slot_count) != words.len() {
            bail!("it has {} words, which is not what its running totals need", words.len());
        }

        let values = &image.bytes[WORD_BYTES * (words.start + self.indices_start() + slot_count)..];
        let index_of = |slot: usize| word(self.indices_start() + slot);
        let value_of = |slot: usize| self.value_dtype.read(&values[slot * self.value_dtype.size()..]);
        let (first_line, first_index) = self.axis.order(block_row * self.tile, block_column * self.tile);
        let mut start = 0;
        for line in 0..self.tile {
            // The padding of a whole block counts as its last line's.
            let end = if line + 1 == self.tile { slot_count } else { start + slots_in(line) };
            let weights = start..start + weights_in(line);
            let has_bad_index = weights.clone().any(|slot| index_of(slot) >= self.tile);
            let has_bad_padding = (weights.end..end).any(|slot| index_of(slot) != 0 || value_of(slot) != 0.0);
            if has_bad_index || has_bad_padding {
                bail!("line {} has an index outside the block, or padding that is not zero", line + 1);
            }
            let weights = weights.map(|slot| (first_index + index_of(slot), value_of(slot)));
            slots.add_line(self.axis, first_line + line, weights)?;
            start = end;
        }
        Ok((block_row, block_column))
    }
}

fn encode(job: &LayerJob<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let matrix = &job.layer.matrix;
    let bcsx = BcsxEncoding::new(options, job.value_dtype())?;
    let size = bcsx.measure(matrix);
    check_pointer(size.words as u128, "words")?;

    // Filling `blocks` finds where each block ends, and `directory` is filled after it.
    let directory = RefCell::new(vec![0]);
    let mut arrays = PendingArrays::new(job);
    arrays.add("blocks", Dtype::U32, &[size.words], |out| {
        let mut scratch = BlockScratch::default();
        let mut end = 0;
        for band in matrix.bands(bcsx.tile) {
            bcsx.for_each_block(&band, &mut scratch, |block_column, entries| {
                bcsx.write_block(band.index, block_column, entries, out);
                end += bcsx.block_words(bcsx.slots(entries));
                directory.borrow_mut().push(end);
            });
        }
    });
    arrays.add("directory", Dtype::U32, &[size.blocks + 1], |out| {
        for pointer in directory.take() {
            out.number(pointer);
        }
    });

    let padding = size.slots - matrix.nnz();
    let csr_bytes = Sparse::csr_bytes(matrix.rows, matrix.nnz(), bcsx.value_dtype.size());
    let size_over_csr = (WORD_BYTES * size.words) as f64 / csr_bytes as f64;
    let stats = fields! { "padding": padding, "blocks": size.blocks, "size_over_csr": size_over_csr };
    Ok(Encoded { padding, ..arrays.finish(Encoding::of(&bcsx), stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let bcsx: BcsxEncoding = layer.encoding()?;
    let image = layer.array("blocks")?;
    if !bcsx.lanes.is_power_of_two() || image.dtype != Dtype::U32 {
        bail!("expected `blocks` of u32, in vectors whose length is a power of two");
    }
    layer.check_weights(layer.record.nnz.min(image.len()))?;
    let directory = layer.unsigned("directory")?;
    let mut previous = None;
    for (number, words) in directory.ranges("directory", image.len())?.enumerate() {
        let place = bcsx.walk_block(&image, words, slots).map_err(|error| error.at(format!("block {}", number + 1)))?;
        if previous.is_some_and(|previous| previous >= place) {
            bail!("block {} is out of order", number + 1);
        }
        previous = Some(place);
    }
    Ok(())
}
