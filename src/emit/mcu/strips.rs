//! The weights and the tiles of a layer with several positions, which `strips.c` multiplies two positions at a time.
//!
//! A row is a list of *pairs* of weights. In a sparse form, each weight has the *gap* from the column before, and a pair
//! starts with a *code*:
//!
//! | Form | Bytes of a pair | Its code, from the top bit down |
//! |---|---|---|
//! | Dense | Two weights | It has none. |
//! | Near | The code, and two weights | Ends a run, the first gap in three bits, ends the row, the second gap in three |
//! | Far | The code, the first gap, and two weights | Ends a run, ends the row, the second gap in six bits |
//!
//! The sum of a *run* fits a lane of 16 bits. A weight of 0 bridges a gap that is too long, and a weight that is no byte
//! becomes several with gaps of 0.

use super::products::{ProductCode, ProductTiling, WeightBlock, block_sizes, has_byte_weights};
use super::source::{McuSource, SharedCode};
use super::staging::{COLUMN_WORDS, StripStager};
use crate::lower::steps::{Constants, LayerRoutine, LayerStep, WholeLayer};

/// The words that a core with few registers sums in one pass.
const PASS_WORDS: usize = 4;
const CHUNK_ROWS: usize = 8;
/// The bytes of a chunk's sums are at most the layer's room divided by this.
const CHUNK_SHARE: usize = 8;
/// A multiple of this many channels divides into equal blocks of most sizes.
const EVEN_CHANNELS: usize = 8;
const ENDS_RUN: u8 = 0x80;
const LARGEST_WEIGHT: i32 = i8::MAX as i32;
/// The most that the sizes of a run's weights add up to. Times a byte, that fits 16 bits.
const LARGEST_RUN: i32 = 255;
/// The same for a row of a block, which a core with `smlal` sums in a lane of 23 bits.
const LARGEST_ROW: i64 = (1 << 15) - 1;
/// Weights of up to this many bytes take the fastest form, even if the dense one is smaller.
const FEW_BYTES: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
enum PairForm {
    Dense,
    Near,
    Far,
}

/// A weight, and how many columns it lies past the one before.
#[derive(Clone, Copy, Default)]
struct GappedWeight {
    gap: usize,
    weight: i32,
}

/// A layer's weights in one form.
struct PairStream {
    form: PairForm,
    bytes: Vec<u8>,
    pairs: usize,
    runs: usize,
}

impl PairForm {
    fn name(self) -> &'static str {
        match self {
            Self::Dense => "dense",
            Self::Near => "near",
            Self::Far => "far",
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
            while rest.abs() > LARGEST_WEIGHT {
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
    fn new(form: PairForm, blocks: &[WeightBlock]) -> Self {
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
            }
            self.bytes.extend([first.weight as u8, second.weight as u8]);
        }
        self.pairs += pairs.len();
    }

    /// The modelled instructions for a strip of so many words: a load, a product and a sum for each weight and word.
    fn instructions(&self, words: usize) -> usize {
        let decoding = if self.form == PairForm::Dense { 14 } else { 11 };
        self.pairs * (6 * words + decoding) + self.runs * (4 * words + 2)
    }

    /// The form with the least product of its instructions and the fourth root of its bytes. It takes no more bytes
    /// than a dense layer does, and does not depend on the positions, so that the bands of a layer share it.
    fn best(task: &WholeLayer<'_>, blocks: &[WeightBlock]) -> Self {
        let mut streams = Vec::from([PairForm::Near, PairForm::Far].map(|form| Self::new(form, blocks)));
        if has_byte_weights(task) {
            let dense = Self::new(PairForm::Dense, blocks);
            streams.retain(|stream| stream.bytes.len() <= dense.bytes.len().max(FEW_BYTES));
            streams.push(dense);
        }
        let cost = |stream: &Self| (stream.instructions(COLUMN_WORDS) as u128).pow(4) * stream.bytes.len() as u128;
        streams.into_iter().min_by_key(cost).expect("a form is left")
    }
}

pub(super) fn routine(task: &WholeLayer<'_>, source: &mut McuSource, constants: &mut Constants) -> LayerRoutine {
    let layer = task.layer;
    let tiling = tiling(task);
    let blocks = WeightBlock::all(task, tiling.block_channels);
    let stream = PairStream::best(task, &blocks);
    let rows = blocks.len() * layer.group_outputs();
    let of_strip = |stager: &StripStager<'_>| {
        stream.instructions(stager.words) + rows * (7 * stager.words + 20) + stager.instructions()
    };
    let of_layer = |stager: &StripStager<'_>| layer.positions().div_ceil(2 * stager.words) * of_strip(stager);
    let stager = StripStager::candidates(task, tiling.block_channels)
        .into_iter()
        .min_by_key(of_layer)
        .expect("one suits any layer");

    source.require(SharedCode::Strips);
    let (stage, window) = stager.add(source, constants);
    let code = ProductCode {
        stage,
        multiply: kernel(stream.form, stager.words, source),
        window,
        instructions: of_strip(&stager),
        weights: stream.bytes,
        bias: blocks.into_iter().flat_map(|block| block.bias).collect(),
    };
    ProductTiling { strip: 2 * stager.words, ..tiling }.routine(task, code, source, constants)
}

/// The tiling for the widest strip, which suits a narrower one too.
fn tiling(task: &WholeLayer<'_>) -> ProductTiling {
    let layer = task.layer;
    let sums_stride = 2 * COLUMN_WORDS;
    let chunk_rows = (task.room / CHUNK_SHARE / (sums_stride * size_of::<i32>())).clamp(1, CHUNK_ROWS);
    let mut sizes: Vec<usize> = block_sizes(layer.group_channels(), 4).chain([1]).collect();
    sizes.dedup();
    // Only equal blocks suit the fastest stager, which matters to a window.
    let is_even = |size: &usize| layer.group_channels().is_multiple_of(*size);
    if layer.taps() > 1 && layer.group_channels().is_multiple_of(EVEN_CHANNELS) {
        sizes.retain(is_even);
    }
    let tilings = sizes.into_iter().filter(|&size| fits_lanes(layer, size)).map(|block_channels| ProductTiling {
        strip: sums_stride,
        block_channels,
        // A dense row may end with a weight of 0 in one more column.
        tile_words: (block_channels * layer.taps()).next_multiple_of(2) * COLUMN_WORDS,
        chunk_rows: chunk_rows.min(layer.group_outputs()),
        sums_stride,
    });
    ProductTiling::choose(task, tilings)
}

/// Whether the sums of blocks of so many channels fit their lanes. For one channel, only a huge window does not.
pub(super) fn fits_lanes(layer: &LayerStep, block_channels: usize) -> bool {
    let rows = layer.weights.values::<i32>().chunks(layer.terms());
    let mut blocks = rows.flat_map(|row| row.chunks(block_channels * layer.taps()));
    blocks.all(|block| block.iter().map(|weight| i64::from(weight.abs())).sum::<i64>() <= LARGEST_ROW)
}

/// Adds the function that multiplies a strip of so many words, and gives its name.
fn kernel(form: PairForm, words: usize, source: &mut McuSource) -> String {
    let name = format!("multiply_{}_{words}", form.name());
    let form = form.name().to_ascii_uppercase();
    let pass = |suffix: &str, part: usize| format!("PASS({name}{suffix}, FORM_{form}, {part}, {words})\n");
    let whole = pass("", words);
    source.instantiate(if words <= PASS_WORDS {
        whole
    } else {
        let passes = pass("_first", PASS_WORDS) + &pass("_second", words - PASS_WORDS);
        let both =
            format!("ROUTINE void {name}(struct rows *rows) {{ two_passes(rows, {name}_first, {name}_second); }}");
        format!("#if HAS_FEW_REGISTERS\n{passes}{both}\n#else\n{whole}#endif\n")
    });
    name
}
