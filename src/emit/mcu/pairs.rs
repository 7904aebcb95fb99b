//! The weights of a layer with several positions, as `strips.c` reads them.
//!
//! A row is a list of *pairs* of weights. In a sparse form, each weight has the *gap* from the column before, and a pair
//! starts with a *code*:
//!
//! | Form | Bytes of a pair | Its code, from the top bit down |
//! |---|---|---|
//! | Dense | Two weights | It has none. |
//! | Near | The code, and two weights | Ends a run, the first gap in three bits, ends the row, the second gap in three |
//! | Far | The code, the first gap, and two weights | Ends a run, ends the row, the second gap in six bits |
//! | Overlapping | As for far, but gaps count the tile's words, and the first its bytes | As for far |
//!
//! The sum of a *run* fits a lane of 16 bits. A weight of 0 bridges a gap that is too long, and a weight that is no byte
//! becomes several with gaps of 0.

use super::geometry::COLUMN_WORDS;
use super::products::WeightBlock;

const ENDS_RUN: u8 = 0x80;
const LARGEST_WEIGHT: i32 = i8::MAX as i32;
/// The most that the sizes of a run's weights add up to. Times a byte, that fits 16 bits.
const LARGEST_RUN: i32 = 255;
/// Weights of up to this many bytes take the fastest form, even if the dense one is smaller.
const FEW_BYTES: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum PairForm {
    Dense,
    Near,
    Far,
    /// The columns of neighbouring taps share their words, as a [`super::runs::RunStager`] can lay them out.
    Overlapping,
}

/// A weight, and how many columns it lies past the one before.
#[derive(Clone, Copy, Default)]
struct GappedWeight {
    gap: usize,
    weight: i32,
}

/// A layer's weights in one form.
pub(super) struct PairStream {
    pub form: PairForm,
    pub bytes: Vec<u8>,
    pairs: usize,
    runs: usize,
}

impl PairForm {
    pub fn name(self) -> &'static str {
        match self {
            Self::Dense => "dense",
            Self::Near => "near",
            Self::Far => "far",
            Self::Overlapping => "overlapping",
        }
    }

    fn gap_bits(self) -> usize {
        if self == Self::Near { 3 } else { 6 }
    }

    /// A row's weights in this form, of which there are at least two and an even number.
    fn terms(self, row: &[i32]) -> Vec<GappedWeight> {
        let longest_gap = (1 << self.gap_bits()) - 1;
        let mut terms = Vec::new();
        let mut previous = 0;
        for (column, &weight) in row.iter().enumerate().filter(|&(_, &weight)| weight != 0 || self == Self::Dense) {
            let mut gap = column - previous;
            previous = column;
            while gap > longest_gap {
                terms.push(GappedWeight { gap: longest_gap, weight: 0 });
                gap -= longest_gap;
            }
            let mut rest = weight;
            while rest.abs() > LARGEST_WEIGHT && self != Self::Dense {
                terms.push(GappedWeight { gap, weight: LARGEST_WEIGHT * rest.signum() });
                rest -= LARGEST_WEIGHT * rest.signum();
                gap = 0;
            }
            terms.push(GappedWeight { gap, weight: rest });
        }
        terms.resize(terms.len().max(1).next_multiple_of(2), GappedWeight::default());
        terms
    }
}

impl PairStream {
    pub fn new(form: PairForm, blocks: &[WeightBlock]) -> Self {
        let mut stream = Self { form, bytes: Vec::new(), pairs: 0, runs: 0 };
        for row in blocks.iter().flat_map(WeightBlock::rows) {
            stream.push_row(form.terms(row).as_chunks().0);
        }
        stream
    }

    fn push_row(&mut self, pairs: &[[GappedWeight; 2]]) {
        let size = |pair: &[GappedWeight; 2]| pair[0].weight.abs() + pair[1].weight.abs();
        let mut run_size = 0;
        for (index, pair @ [first, second]) in pairs.iter().enumerate() {
            run_size += size(pair);
            let flags = match pairs.get(index + 1) {
                None => ENDS_RUN | 1 << self.form.gap_bits(),
                Some(next) if run_size + size(next) > LARGEST_RUN => ENDS_RUN,
                Some(_) => 0,
            };
            if flags != 0 {
                run_size = 0;
                self.runs += 1;
            }
            match self.form {
                PairForm::Dense => {}
                PairForm::Near => self.bytes.push(flags | (first.gap << 4 | second.gap) as u8),
                PairForm::Far => self.bytes.extend([flags | second.gap as u8, first.gap as u8]),
                PairForm::Overlapping => {
                    self.bytes.extend([flags | second.gap as u8, (first.gap * size_of::<u32>()) as u8]);
                }
            }
            self.bytes.extend([first.weight as u8, second.weight as u8]);
        }
        self.pairs += pairs.len();
    }

    /// The modelled instructions for a strip of so many words: a load, a product and a sum for each weight and word.
    pub fn instructions(&self, words: usize) -> usize {
        // A dense row has no flags, so its loop adds up the sizes of the weights, and has fewer registers left.
        let decoding = if self.form == PairForm::Dense { 15 } else { 11 };
        let registers = if self.form == PairForm::Dense { 16 } else { 20 };
        let spilled_sums = (3 * words).saturating_sub(registers);
        self.pairs * (6 * words + decoding) + self.runs * (3 * words + 2 * spilled_sums + 2)
    }

    /// The form with the least product of its instructions and the fourth root of its bytes. It takes no more bytes
    /// than a dense layer does, and does not depend on the positions, so that the bands of a layer share it.
    pub fn best(blocks: &[WeightBlock], has_byte_weights: bool) -> Self {
        // A dense row cannot split a weight, and two of -128 are too large for one run.
        let mut pairs = blocks.iter().flat_map(WeightBlock::rows).flat_map(|row| row.chunks(2));
        let can_be_dense = has_byte_weights && pairs.all(|pair| pair != [i32::from(i8::MIN); 2]);
        let mut streams = Vec::from([PairForm::Near, PairForm::Far].map(|form| Self::new(form, blocks)));
        if can_be_dense {
            let dense = Self::new(PairForm::Dense, blocks);
            streams.retain(|stream| stream.bytes.len() <= dense.bytes.len().max(FEW_BYTES));
            streams.push(dense);
        }
        let cost = |stream: &Self| (stream.instructions(COLUMN_WORDS) as u128).pow(4) * stream.bytes.len() as u128;
        streams.into_iter().min_by_key(cost).expect("a form is left")
    }
}
