//! What the two kinds of product share, as `products.c` does: blocks of channels, their biases, and the workspace.

use std::ops::Range;

use super::source::{Initialiser, McuSource, SharedCode};
use crate::lower::steps::{Constants, LayerRoutine, Routine, StripOrder, WholeLayer};

/// The modelled instructions of the calls for a chunk of rows, and of adding a block's sum to its total.
const CHUNK_INSTRUCTIONS: usize = 100;
const ADDING_INSTRUCTIONS: usize = 5;

/// Some channels of one group, as a matrix whose columns are in the order of the taps and then of the channels.
pub(super) struct WeightBlock {
    pub columns: usize,
    weights: Vec<i32>,
    /// For each row, what its sum starts at. It makes up for the zero point, which stays in x.
    pub bias: Vec<i32>,
}

impl WeightBlock {
    fn new(task: &WholeLayer<'_>, group: usize, channels: Range<usize>) -> Self {
        let layer = task.layer;
        let taps = layer.taps();
        let zero_point = task.zero_point - task.staged_offset();
        let mut block = Self { columns: channels.len() * taps, weights: Vec::new(), bias: Vec::new() };
        for output in group * layer.group_outputs()..(group + 1) * layer.group_outputs() {
            let row = &layer.weights.values::<i32>()[output * layer.terms()..][..layer.terms()];
            for tap in 0..taps {
                block.weights.extend(channels.clone().map(|channel| row[channel * taps + tap]));
            }
            let bias = if channels.start == 0 { layer.epilogue.bias[output] } else { 0.0 };
            block.bias.push(folded_bias(bias, &row[channels.start * taps..channels.end * taps], zero_point));
        }
        block
    }

    /// The blocks of each group in turn.
    pub fn all(task: &WholeLayer<'_>, block_channels: usize) -> Vec<Self> {
        let channels = task.layer.group_channels();
        let mut blocks = Vec::new();
        for group in 0..task.layer.groups {
            for first in (0..channels).step_by(block_channels) {
                blocks.push(Self::new(task, group, first..channels.min(first + block_channels)));
            }
        }
        blocks
    }

    /// The block with so many columns, in which this one's lie at `places`.
    pub fn spread(self, places: &[usize], columns: usize) -> Self {
        let mut weights = vec![0; self.bias.len() * columns];
        for (from, to) in self.rows().zip(weights.chunks_mut(columns)) {
            for (&weight, &place) in from.iter().zip(places) {
                to[place] = weight;
            }
        }
        Self { columns, weights, bias: self.bias }
    }

    pub fn rows(&self) -> std::slice::Chunks<'_, i32> {
        self.weights.chunks(self.columns)
    }
}

/// The bias for sums of bytes that keep their zero point: Σ w (x - zero) = Σ w x - zero Σ w. Like the sums, it wraps.
pub(super) fn folded_bias(bias: f64, weights: &[i32], zero_point: i32) -> i32 {
    let total: i64 = weights.iter().copied().map(i64::from).sum();
    (bias as i64 - i64::from(zero_point) * total) as i32
}

/// Whether each weight of a layer is a signed byte. Unsigned weights less their zero point may not be.
pub(super) fn has_byte_weights(task: &WholeLayer<'_>) -> bool {
    task.layer.weights.values::<i32>().iter().all(|weight| i8::try_from(*weight).is_ok())
}

/// How a layer is cut up, which decides its workspace.
#[derive(Clone, Copy)]
pub(super) struct ProductTiling {
    /// The positions that are summed at once.
    pub strip: usize,
    pub block_channels: usize,
    pub tile_words: usize,
    /// The rows that are multiplied before their sums are finished.
    pub chunk_rows: usize,
    /// The sums from one row's to the next one's.
    pub sums_stride: usize,
}

/// A layer's kernel with its arrays.
pub(super) struct ProductCode {
    /// The names of the C functions.
    pub stage: String,
    pub multiply: String,
    /// The fields of a `struct window`, if the stager reads one.
    pub window: Option<Initialiser>,
    pub weights: Vec<u8>,
    pub bias: Vec<i32>,
    /// The modelled instructions for one strip, without its finish.
    pub instructions: usize,
}

impl ProductTiling {
    pub fn workspace(self, task: &WholeLayer<'_>) -> usize {
        let has_blocks = self.block_channels < task.layer.group_channels();
        let total_rows = if has_blocks { task.layer.group_outputs().next_multiple_of(self.chunk_rows) } else { 0 };
        (self.tile_words + (self.chunk_rows + total_rows) * self.sums_stride) * size_of::<u32>()
    }

    /// Of tilings with ever smaller blocks, the first that fits the layer's room, or else the smallest.
    pub fn choose(task: &WholeLayer<'_>, tilings: impl Iterator<Item = Self>) -> Self {
        tilings.min_by_key(|tiling| tiling.workspace(task).max(task.room)).expect("a block may have one channel")
    }

    pub fn routine(
        self,
        task: &WholeLayer<'_>,
        code: ProductCode,
        source: &mut McuSource,
        constants: &mut Constants,
    ) -> LayerRoutine {
        let layer = task.layer;
        let [channel_stride, line_stride, column_stride] = task.x_strides;
        let mut fields = Initialiser::default()
            .field("stage", &code.stage)
            .field("multiply", &code.multiply)
            .constant("weights", constants.add(&code.weights))
            .constant("bias", constants.add(bytemuck::cast_slice(&code.bias)))
            .field("positions", layer.positions())
            .field("groups", layer.groups)
            .field("channels", layer.group_channels())
            .field("rows", layer.group_outputs())
            .field("block_channels", self.block_channels)
            .field("taps", layer.taps())
            .field("channel_stride", channel_stride)
            .field("position_stride", if layer.input_lengths()[1] == 1 { line_stride } else { column_stride })
            .field("tile_words", self.tile_words)
            .field("strip", self.strip)
            .field("chunk_rows", self.chunk_rows)
            .field("sums_stride", self.sums_stride);
        if code.window.is_some() {
            fields = fields.field("window", "&the_window");
        }
        let window = code.window.map(|window| window.define("window")).unwrap_or_default();
        source.require(SharedCode::Products);
        let routine = source.layer(task, "products", fields, &window);
        let blocks = layer.group_channels().div_ceil(self.block_channels);
        let calls = layer.groups * blocks * layer.group_outputs().div_ceil(self.chunk_rows);
        let added_sums = (blocks - 1) * layer.outputs() * self.sums_stride;
        let of_strip = code.instructions + calls * CHUNK_INSTRUCTIONS + added_sums * ADDING_INSTRUCTIONS;
        let cycles = routine.cycles + (layer.positions().div_ceil(self.strip) * of_strip) as f64;
        LayerRoutine {
            routine: Routine { cycles, workspace: self.workspace(task), ..routine },
            strip: self.strip,
            order: if layer.groups == 1 { StripOrder::AllFirst } else { StripOrder::ByGroup },
        }
    }
}

/// The channels of a block, for one block, then for two, and so on. Each is a multiple of `grain`, if not all of them.
pub(super) fn block_sizes(channels: usize, grain: usize) -> impl Iterator<Item = usize> {
    (1..=channels.div_ceil(grain)).map(move |blocks| channels.div_ceil(blocks).next_multiple_of(grain).min(channels))
}
