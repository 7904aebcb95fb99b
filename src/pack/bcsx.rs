//! FVSpGEMM's BCSX: square blocks, each with descriptors, running totals, indices and values in whole vectors.

use std::cell::RefCell;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::arrays::{Arrays, Writer, check_pointer};
use super::{ANY_DTYPE, Axis, Codec, Encoded, Job, PackOptions, Padding, Slots, within};
use crate::error::{Error, Result, bail};
use crate::io::folder::{BlobArray, BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Band, BlockScratch, Dtype, Entry, Sparse};

/// BIAS, BMAJ, BROW, BCOL and BSTEP.
const DESCRIPTORS: usize = 5;
const VECTOR_BYTES: usize = 16;

pub(super) const CODEC: Codec =
    Codec { options: &["--tile", "--lanes", "--axis", "--padding"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "bcsx")]
struct Parameters {
    #[serde(deserialize_with = "length")]
    tile: usize,
    #[serde(deserialize_with = "length")]
    lanes: usize,
    axis: Axis,
    padding: Padding,
    value_dtype: Dtype,
}

#[derive(Clone, Copy)]
struct Geometry {
    side: usize,
    step: usize,
    axis: Axis,
    padding: Padding,
    dtype: Dtype,
}

impl Geometry {
    /// The words before a block's `idx`.
    fn bias(self) -> usize {
        DESCRIPTORS.next_multiple_of(self.step) + self.side
    }

    fn descriptors(self, row: usize, column: usize) -> [usize; DESCRIPTORS] {
        [self.bias(), usize::from(self.axis == Axis::Columns), row, column, self.step]
    }

    fn words(self, slots: usize) -> usize {
        self.bias() + slots + (slots * self.dtype.size()).div_ceil(4)
    }

    /// Fills whole vectors.
    fn padded(self, count: usize) -> usize {
        (count + self.step - 1) & !(self.step - 1)
    }

    /// The parts of a block that are each padded.
    fn runs(self, entries: &[Entry]) -> impl Iterator<Item = &[Entry]> {
        entries.chunk_by(move |a, b| self.padding == Padding::Block || a.row == b.row)
    }

    fn slots(self, entries: &[Entry]) -> usize {
        self.runs(entries).map(|run| self.padded(run.len())).sum()
    }

    /// Calls `visit(place, entries)` for each block. An entry's row is its line, and lines come in order.
    fn for_each_block(self, band: &Band<'_>, scratch: &mut BlockScratch, mut visit: impl FnMut(usize, &[Entry])) {
        let mut turned = Vec::new();
        band.for_each_block(self.side, scratch, |place, entries| {
            if self.axis == Axis::Rows {
                return visit(place, entries);
            }
            turned.clear();
            turned.extend(entries.iter().map(|entry| Entry { row: entry.column, column: entry.row, ..*entry }));
            turned.sort_by_key(|entry| entry.row);
            visit(place, &turned);
        });
    }

    /// Its blocks, their slots and their words.
    fn measure(self, matrix: &Sparse) -> [usize; 3] {
        let add = |a: [usize; 3], b: [usize; 3]| [a[0] + b[0], a[1] + b[1], a[2] + b[2]];
        let of_band = |scratch: &mut BlockScratch, band: &Band<'_>| {
            let mut totals = [0; 3];
            self.for_each_block(band, scratch, |_, entries| {
                let slots = self.slots(entries);
                totals = add(totals, [1, slots, self.words(slots)]);
            });
            totals
        };
        matrix.bands(self.side).par_iter().map_init(BlockScratch::default, of_band).reduce(|| [0; 3], add)
    }

    fn write_block(self, row: usize, column: usize, entries: &[Entry], out: &mut Writer<'_>) {
        for word in self.descriptors(row, column) {
            out.number(word);
        }
        out.zero_bytes(4 * (self.bias() - self.side - DESCRIPTORS));
        let mut total = 0;
        for line in 0..self.side {
            total += entries[total..].iter().take_while(|entry| entry.row as usize == line).count();
            out.number(total);
        }
        for run in self.runs(entries) {
            for entry in run {
                out.number(entry.column as usize);
            }
            out.zero_bytes(4 * (self.padded(run.len()) - run.len()));
        }
        for run in self.runs(entries) {
            for entry in run {
                out.value_as(self.dtype, entry.value);
            }
            out.zero_bytes(self.dtype.size() * (self.padded(run.len()) - run.len()));
        }
        out.zero_bytes((self.slots(entries) * self.dtype.size()).wrapping_neg() % 4);
    }

    /// Walks the block in `words` of `image`, and returns its place.
    fn walk_block(
        self,
        image: &BlobArray,
        words: std::ops::Range<usize>,
        slots: &mut Slots<'_>,
    ) -> Result<(usize, usize)> {
        let word = |at: usize| image.number(words.start + at);
        if words.len() <= self.bias() || !(0..DESCRIPTORS).map(word).eq(self.descriptors(word(2), word(3))) {
            bail!("it is too short, or its descriptors are not those of the manifest");
        }
        let total_before = |line: usize| if line == 0 { 0 } else { word(self.bias() - self.side + line - 1) };
        if !(0..=self.side).map(total_before).is_sorted() {
            bail!("its running totals fall");
        }
        let length = |line: usize| total_before(line + 1) - total_before(line);
        let room = |line: usize| if self.padding == Padding::Line { self.padded(length(line)) } else { length(line) };
        let count = self.padded((0..self.side).map(room).sum());
        if count > words.len() || self.words(count) != words.len() {
            bail!("it has {} words, which is not what its running totals need", words.len());
        }
        let values = &image.bytes[4 * (words.start + self.bias() + count)..];
        let entry = |at: usize| (word(self.bias() + at), self.dtype.read(&values[at * self.dtype.size()..]));
        let (first_line, first_index) = self.axis.order(word(2) * self.side, word(3) * self.side);
        let mut start = 0;
        for line in 0..self.side {
            let weights = start..start + length(line);
            let end = start + room(line);
            let mut pads = weights.end..if line + 1 == self.side { count } else { end };
            if weights.clone().any(|at| entry(at).0 >= self.side) || pads.any(|at| entry(at) != (0, 0.0)) {
                bail!("line {} has an index outside the block, or padding that is not zero", line + 1);
            }
            let weights = weights.map(entry).map(|(index, value)| (first_index + index, value));
            slots.add_line(self.axis, first_line + line, weights)?;
            start = end;
        }
        Ok((word(2), word(3)))
    }
}

fn encode(job: &Job<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let matrix = &job.layer.matrix;
    let dtype = job.value_dtype();
    let side = within("--tile", options.tile.unwrap_or(64), 1..=1 << 16)?;
    let step = options.lanes.unwrap_or((VECTOR_BYTES / dtype.size()).min(1 << side.trailing_zeros()));
    if !step.is_power_of_two() || !side.is_multiple_of(step) {
        return Err(Error::option(format!("--lanes is {step}; expected a power of two that divides --tile {side}")));
    }
    let axis = options.axis.unwrap_or(Axis::Rows);
    let padding = options.padding.unwrap_or(Padding::Line);
    let geometry = Geometry { side, step, axis, padding, dtype };
    let [blocks, slots, words] = geometry.measure(matrix);
    check_pointer(words as u128, "words")?;

    let ends = RefCell::new(vec![0]);
    let mut arrays = Arrays::new(job);
    arrays.add("blocks", Dtype::U32, &[words], |out| {
        let mut scratch = BlockScratch::default();
        let mut end = 0;
        for band in matrix.bands(side) {
            geometry.for_each_block(&band, &mut scratch, |place, entries| {
                geometry.write_block(band.index, place, entries, out);
                end += geometry.words(geometry.slots(entries));
                ends.borrow_mut().push(end);
            });
        }
    });
    arrays.add("directory", Dtype::U32, &[blocks + 1], |out| {
        for end in ends.take() {
            out.number(end);
        }
    });
    let encoding = Encoding::of(&Parameters { tile: side, lanes: step, axis, padding, value_dtype: dtype });
    let size_over_csr = 4.0 * words as f64 / Sparse::csr_bytes(matrix.rows, matrix.nnz(), dtype.size()) as f64;
    let stats = fields! { "padding": slots - matrix.nnz(), "blocks": blocks, "size_over_csr": size_over_csr };
    Ok(Encoded { padding: slots - matrix.nnz(), ..arrays.finish(encoding, stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Parameters { tile, lanes, axis, padding, value_dtype } = layer.encoding()?;
    let geometry = Geometry { side: tile, step: lanes, axis, padding, dtype: value_dtype };
    let image = layer.array("blocks")?;
    if !geometry.step.is_power_of_two() || image.dtype != Dtype::U32 {
        bail!("expected `blocks` of u32, in vectors whose length is a power of two");
    }
    layer.check_weights(layer.record.nnz.min(image.len()))?;
    let mut previous = None;
    for (number, words) in layer.unsigned("directory")?.ranges("directory", image.len())?.enumerate() {
        let place =
            geometry.walk_block(&image, words, slots).map_err(|error| error.at(format!("block {}", number + 1)))?;
        if previous.replace(place) >= Some(place) {
            bail!("block {} is out of order", number + 1);
        }
    }
    Ok(())
}
