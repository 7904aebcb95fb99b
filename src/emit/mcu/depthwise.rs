//! Plans a depthwise layer: its tiles of lines and channels, which `depthwise.c` gives to a [`Slider`]'s function.

use super::geometry::SlideAxis;
use super::products::{folded_bias, has_byte_weights};
use super::slider::Slider;
use super::source::{Initialiser, McuSource, SharedCode};
use crate::lower::steps::{Constants, LayerRoutine, Routine, StripOrder, WholeLayer};

/// A wider window would have more sums under way than there are registers.
const WIDEST_DILATED_WINDOW: usize = 9;
/// The sums of a tile, and its results if it is not a whole plane, each take at most the room divided by this.
const ROOM_SHARE: usize = 4;
/// The lines of x under a tile, as `depthwise.c` has room for them.
const MOST_LINES: usize = 32;
/// Small planes are summed together, up to this many positions.
const SHARED_POSITIONS: usize = 128;

/// Other grouped layers are products.
pub(super) fn suits(task: &WholeLayer<'_>) -> bool {
    let [down, across] = SlideAxis::both(task);
    let has_few_edge_steps = across.pad < across.reach(1) && across.overhang() < across.reach(1);
    let is_narrow = across.dilation == 1 || across.reach(1) <= WIDEST_DILATED_WINDOW;
    let slides = is_narrow && has_few_edge_steps && down.reach(1).max(down.step) <= MOST_LINES;
    // The padding is as long as a line of all the channels, which for planes would be the whole image.
    let has_short_padding = !down.reads_padding() || (task.x_strides[0] == 1 && across.stride >= 0);
    let layer = task.layer;
    layer.is_depthwise() && slides && has_short_padding && has_byte_weights(task)
}

pub(super) fn routine(task: &WholeLayer<'_>, source: &mut McuSource, constants: &mut Constants) -> LayerRoutine {
    let layer = task.layer;
    let [down, across] = SlideAxis::both(task);
    let taps = layer.taps();
    let weights = layer.weights.values::<i32>();
    let bias = layer.epilogue.bias.iter().zip(weights.chunks(taps));
    let bias: Vec<i32> = bias.map(|(&bias, weights)| folded_bias(bias, weights, task.zero_point)).collect();
    let weights: Vec<u8> = weights.iter().map(|&weight| weight as u8).collect();
    let slider = Slider { down, across, task };
    let line_bytes = || (across.length - 1) * across.stride as usize + layer.channels();
    let padding = task.padding(if down.reads_padding() { line_bytes() } else { 1 }, constants);

    let tile_lines = tile_lines(task, down, across);
    let strip = tile_lines * across.outputs;
    // The slider takes one output of each channel.
    let most_channels = if layer.group_outputs() == 1 { layer.channels() } else { 1 };
    let tile_channels =
        (SHARED_POSITIONS.min(task.room / ROOM_SHARE / size_of::<i32>()) / strip).clamp(1, most_channels);
    source.require(SharedCode::Depthwise);
    let fields = Initialiser::default()
        .field("slide", format_args!("routine{}", source.c.add("void", slider.text()).number))
        .constant("weights", constants.add(&weights))
        .constant("bias", constants.add(bytemuck::cast_slice(&bias)))
        .constant("padding", padding)
        .field("outputs", layer.outputs())
        .field("multiplier", layer.group_outputs())
        .field("channel_stride", task.x_strides[0])
        .field("taps", taps)
        .field("height", down.length)
        .field("line_stride", down.stride)
        .field("reach", down.reach(1))
        .field("step", down.step)
        .field("pad", down.pad)
        .field("output_height", down.outputs)
        .field("output_width", across.outputs)
        .field("tile_lines", tile_lines)
        .field("tile_channels", tile_channels);
    let routine = source.layer(task, "depthwise", fields, "");

    let of_line = across.outputs * (2 * taps + down.kernel * across.step + 2) + 2 * down.kernel + 3;
    let of_tile = taps + 25 + 100 / tile_channels;
    let of_channel = down.outputs * of_line + down.outputs.div_ceil(tile_lines) * of_tile;
    let cycles = routine.cycles + (layer.outputs() * of_channel) as f64;
    let workspace = tile_channels * strip * size_of::<i32>();
    LayerRoutine { routine: Routine { cycles, workspace, ..routine }, strip, order: StripOrder::ByGroup }
}

/// The lines of a tile. A whole plane can take the place of its own x. A part's results must start a tile before it.
fn tile_lines(task: &WholeLayer<'_>, down: SlideAxis, across: SlideAxis) -> usize {
    let room = task.room / ROOM_SHARE;
    let most = (MOST_LINES - down.reach(1).max(down.step)) / down.step + 1;
    if task.layer.positions() * size_of::<i32>() <= room && down.outputs <= most {
        return down.outputs;
    }
    let line_bytes = across.outputs * task.layer.outputs().max(size_of::<i32>());
    down.outputs.div_ceil(down.outputs.div_ceil((room / line_bytes).clamp(1, most)))
}
