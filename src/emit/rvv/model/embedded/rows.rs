//! The constants of a product whose vectors run along the positions. Any mask fits them.
//!
//! A row is a list of *slots*. Each has a byte of weight, and a *step* from the place of the slot before, in periods.
//! The slots come in *batches*, whose products are added in 16 bits, so a batch's weights must add up to a magnitude of
//! at most 255. Slots with a weight of 0 bridge a long gap and fill a batch, and a large weight takes several slots.
//!
//! Places that differ by no whole number of periods, such as those under two lines of a window, are in different
//! *segments* of their row. That keeps the steps short.
//!
//! ```text
//! chunk   = row...
//! row     = segment...
//! segment = the bytes of its batches, batch...
//! batch   = pair...
//! pair    = the steps of two slots, their weights
//! ```

use super::{Encoded, LARGEST_NIBBLE, LARGEST_WEIGHT, NIBBLE_BITS, cheapest};
use crate::lower::steps::{ByteProduct, PlacedRow};

/// The slots of a batch. Longer batches widen their sums less often, but need small weights.
const BATCH_SIZES: [usize; 4] = [2, 4, 6, 8];
/// The greatest sum of a batch's magnitudes. Times 128, it fits an i16.
const BATCH_MAGNITUDE: i32 = 255;
/// A period that makes more segments than this is not tried.
const MOST_SEGMENTS: usize = 16;
/// The instructions of a batch besides its pairs, and of a segment besides its batches.
const BATCH_INSTRUCTIONS: usize = 6;
const SEGMENT_INSTRUCTIONS: usize = 9;

/// How a pair's steps are stored.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Steps {
    /// Not at all, since every place has a slot.
    None,
    /// In one byte, the first in its low half.
    Nibbles,
    Bytes,
}

impl Steps {
    pub fn bytes_of_pair(self) -> usize {
        match self {
            Self::None => 0,
            Self::Nibbles => 1,
            Self::Bytes => 2,
        }
    }

    fn instructions_of_pair(self) -> usize {
        match self {
            Self::None => 8,
            Self::Nibbles => 13,
            Self::Bytes => 12,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct RowFormat {
    pub steps: Steps,
    /// The slots of a batch.
    pub batch: usize,
    pub period: usize,
    pub segments: usize,
    /// The bytes of x from the first place of one segment to that of the next.
    pub unit: usize,
}

/// A product's weights in the format that suits them.
pub(super) struct Rows {
    pub format: RowFormat,
    /// The bytes in which a segment states its length.
    pub length_bytes: usize,
    pub encoded: Encoded,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    step: u8,
    weight: i8,
}

fn magnitude(slots: &[Slot]) -> i32 {
    slots.iter().map(|slot| i32::from(slot.weight).abs()).sum()
}

impl RowFormat {
    /// The weights of one segment of a row, each with the periods before its place.
    fn weights_of(self, row: &PlacedRow, segment: usize) -> impl Iterator<Item = (usize, i32)> {
        let weights = row.iter().filter(move |weight| weight.place % self.period == segment * self.unit);
        weights.map(move |weight| (weight.place / self.period, weight.level))
    }

    /// A slot for every place up to the last weight's, if they fit their batches and read nothing past `last_place`.
    fn dense_slots(self, row: &PlacedRow, segment: usize, last_place: usize) -> Option<Vec<Slot>> {
        let mut slots = Vec::new();
        for (index, level) in self.weights_of(row, segment) {
            slots.resize(index, Slot::default());
            slots.push(Slot { step: 0, weight: level.try_into().ok()? });
        }
        slots.resize(slots.len().next_multiple_of(self.batch), Slot::default());
        let is_inside = slots.is_empty() || segment * self.unit + (slots.len() - 1) * self.period <= last_place;
        (is_inside && slots.chunks(self.batch).all(|batch| magnitude(batch) <= BATCH_MAGNITUDE)).then_some(slots)
    }

    fn sparse_slots(self, row: &PlacedRow, segment: usize) -> Vec<Slot> {
        let longest_step = if self.steps == Steps::Nibbles { LARGEST_NIBBLE } else { u8::MAX.into() };
        let mut slots = Vec::new();
        let mut reached = 0;
        for (index, mut left) in self.weights_of(row, segment) {
            while left != 0 {
                let step = longest_step.min(index - reached);
                reached += step;
                let batch_so_far = &slots[slots.len() / self.batch * self.batch..];
                let room = LARGEST_WEIGHT.min(BATCH_MAGNITUDE - magnitude(batch_so_far));
                let weight = if reached == index { left.clamp(-room, room) } else { 0 };
                left -= weight;
                slots.push(Slot { step: step as u8, weight: weight as i8 });
            }
        }
        slots.resize(slots.len().next_multiple_of(self.batch), Slot::default());
        slots
    }

    fn pair_bytes(self, slots: &[Slot]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for [first, second] in slots.as_chunks().0 {
            match self.steps {
                Steps::None => {}
                Steps::Nibbles => bytes.push(first.step | second.step << NIBBLE_BITS),
                Steps::Bytes => bytes.extend([first.step, second.step]),
            }
            bytes.extend([first.weight as u8, second.weight as u8]);
        }
        bytes
    }

    /// The weights in this format, if it can hold them.
    fn encode(self, task: &ByteProduct<'_>) -> Option<Rows> {
        let mut encoded = Encoded::default();
        let mut segments_by_chunk = Vec::new();
        for &chunk in &task.chunks {
            let mut segments = Vec::new();
            for row in chunk {
                for segment in 0..self.segments {
                    let slots = match self.steps {
                        Steps::None => self.dense_slots(row, segment, task.last_place)?,
                        _ => self.sparse_slots(row, segment),
                    };
                    encoded.instructions += SEGMENT_INSTRUCTIONS + slots.len() / self.batch * BATCH_INSTRUCTIONS;
                    encoded.instructions += slots.len() / 2 * self.steps.instructions_of_pair();
                    segments.push(self.pair_bytes(&slots));
                }
            }
            segments_by_chunk.push(segments);
        }

        let longest = segments_by_chunk.iter().flatten().map(Vec::len).fold(1, usize::max);
        let length_bytes = (longest.ilog2() / u8::BITS + 1) as usize;
        for segments in segments_by_chunk {
            let with_length = |segment: &Vec<u8>| [&segment.len().to_le_bytes()[..length_bytes], segment].concat();
            encoded.chunks.push(segments.iter().flat_map(with_length).collect());
        }
        Some(Rows { format: self, length_bytes, encoded })
    }
}

impl Rows {
    pub fn choose(task: &ByteProduct<'_>) -> Self {
        let unit = task.unit;
        let mut periods: Vec<usize> = task.periods.iter().copied().filter(|period| period % unit == 0).collect();
        periods.insert(0, unit);
        periods.dedup();

        let mut dense = Vec::new();
        let mut sparse = Vec::new();
        for period in periods {
            let weights = task.chunks.iter().copied().flatten().flatten();
            let segments = weights.map(|weight| weight.place % period / unit + 1).fold(1, usize::max);
            if segments > MOST_SEGMENTS {
                continue;
            }
            for batch in BATCH_SIZES {
                let encode = |steps| RowFormat { steps, batch, period, segments, unit }.encode(task);
                dense.extend(encode(Steps::None));
                sparse.extend([Steps::Nibbles, Steps::Bytes].into_iter().filter_map(encode));
            }
        }
        cheapest(dense, sparse, |rows| &rows.encoded)
    }
}
