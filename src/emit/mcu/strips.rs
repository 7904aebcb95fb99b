//! Plans a layer with several positions, which `strips.c` multiplies two positions at a time: its blocks, the form of
//! its weights, and its stager.

use super::geometry::COLUMN_WORDS;
use super::pairs::{PairForm, PairStream};
use super::products::{ProductCode, ProductTiling, WeightBlock, block_sizes, has_byte_weights};
use super::runs::RunStager;
use super::source::{McuSource, SharedCode};
use super::staging::StripStager;
use crate::lower::steps::{Constants, LayerRoutine, LayerStep, WholeLayer};

/// The words that a core with few registers sums in one pass.
const PASS_WORDS: usize = 4;
const CHUNK_ROWS: usize = 8;
/// The bytes of a chunk's sums are at most the layer's room divided by this.
const CHUNK_SHARE: usize = 8;
/// A multiple of this many channels divides into equal blocks of most sizes.
const EVEN_CHANNELS: usize = 8;
/// The most that the sizes of a block's row add up to. Times a byte, that fits the 23 bits of a lane for `smlal`.
const LARGEST_ROW: i64 = (1 << 15) - 1;

/// A layer's blocks, with their weights in one form.
struct StripWeights {
    tiling: ProductTiling,
    stream: PairStream,
    bias: Vec<i32>,
}

pub(super) fn routine(task: &WholeLayer<'_>, source: &mut McuSource, constants: &mut Constants) -> LayerRoutine {
    let usual = StripWeights::usual(task);
    let (weights, stager) = overlapping(task, &usual).unwrap_or_else(|| {
        let of_layer =
            |stager: &StripStager<'_>| task.layer.positions().div_ceil(2 * stager.words()) * usual.instructions(stager);
        let stager = StripStager::candidates(task, usual.tiling.block_channels).min_by_key(of_layer);
        (usual, stager.expect("one suits any layer"))
    });

    source.require(SharedCode::Strips);
    let (stage, window) = stager.add(source, constants);
    let code = ProductCode {
        stage,
        multiply: kernel(weights.stream.form, stager.words(), source),
        window,
        instructions: weights.instructions(&stager),
        weights: weights.stream.bytes,
        bias: weights.bias,
    };
    ProductTiling { strip: 2 * stager.words(), ..weights.tiling }.routine(task, code, source, constants)
}

/// The weights for a tile that has each slot only once, if that is faster. Only far gaps have the bits to spare for it.
///
/// The choice does not depend on the layer's lines, so that its bands share their weights.
fn overlapping<'a>(task: &'a WholeLayer<'a>, usual: &StripWeights) -> Option<(StripWeights, StripStager<'a>)> {
    if usual.stream.form != PairForm::Far {
        return None;
    }
    let widest = RunStager::overlapping(task)?;
    let tiling = tiling(task, |block_channels| RunStager { block_channels, ..widest }.tile_words());
    let runs = RunStager { block_channels: tiling.block_channels, ..widest };
    if !runs.suits() {
        return None;
    }
    let blocks = WeightBlock::all(task, tiling.block_channels);
    let places = runs.column_words();
    let blocks: Vec<WeightBlock> = blocks.into_iter().map(|block| block.spread(&places, tiling.tile_words)).collect();
    let weights = StripWeights::new(tiling, PairStream::new(PairForm::Overlapping, &blocks), blocks);
    let stager = StripStager::Runs(runs);
    let rival = StripStager::Runs(RunStager { overlaps: false, words: COLUMN_WORDS, ..runs });
    let is_faster = weights.instructions(&stager) * COLUMN_WORDS < usual.instructions(&rival) * runs.words;
    is_faster.then_some((weights, stager))
}

impl StripWeights {
    fn new(tiling: ProductTiling, stream: PairStream, blocks: Vec<WeightBlock>) -> Self {
        Self { tiling, stream, bias: blocks.into_iter().flat_map(|block| block.bias).collect() }
    }

    /// The weights for a tile in which each column has words of its own.
    fn usual(task: &WholeLayer<'_>) -> Self {
        // A dense row may end with a weight of 0 in one more column.
        let tiling = tiling(task, |channels| (channels * task.layer.taps()).next_multiple_of(2) * COLUMN_WORDS);
        let blocks = WeightBlock::all(task, tiling.block_channels);
        Self::new(tiling, PairStream::best(&blocks, has_byte_weights(task)), blocks)
    }

    /// The modelled instructions for one strip.
    fn instructions(&self, stager: &StripStager<'_>) -> usize {
        let words = stager.words();
        self.stream.instructions(words) + self.bias.len() * (7 * words + 20) + stager.instructions()
    }
}

/// The tiling for the widest strip, which suits a narrower one too. `tile_words` takes the channels of a block.
fn tiling(task: &WholeLayer<'_>, tile_words: impl Fn(usize) -> usize) -> ProductTiling {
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
        tile_words: tile_words(block_channels),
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
