//! A depthwise layer, as a C function that slides its window along the lines of a channel.
//!
//! The weights stay in registers, and each byte of x is loaded once for each line of outputs. A *step* takes the
//! columns by which the window moves, adds them to the sums of all the outputs that are under way, and stores the
//! oldest of those. Steps that touch the padding are written out, and the others are a loop.

use super::geometry::SlideAxis;
use super::products::{folded_bias, has_byte_weights};
use super::source::{Initialiser, McuSource, SharedCode};
use crate::lower::steps::{Constants, LayerRoutine, Routine, StripOrder, WholeLayer};

/// A line has at most this many steps written out, or in an iteration of its loop, if the window is 3x3.
const MOST_STRAIGHT_STEPS: usize = 4;
const MOST_LOOPED_STEPS: usize = 2;
const USUAL_TAPS: usize = 9;
/// The sums of a tile, and its results if it is not a whole plane, each take at most the room divided by this.
const ROOM_SHARE: usize = 4;
/// The lines of x under a tile, as `depthwise.c` has room for them.
const MOST_LINES: usize = 32;
/// Small planes are summed together, up to this many positions.
const SHARED_POSITIONS: usize = 128;

/// Other grouped layers, such as those with several outputs for a channel, are products.
pub(super) fn suits(task: &WholeLayer<'_>) -> bool {
    let [down, across] = SlideAxis::both(task);
    let has_few_edge_steps = across.pad < across.kernel && across.overhang() < across.kernel;
    let slides = across.dilation == 1 && has_few_edge_steps && down.reach(1).max(down.step) <= MOST_LINES;
    // The padding is as long as a line of all the channels, which for planes would be the whole image.
    let has_short_padding = !down.reads_padding() || (task.x_strides[0] == 1 && across.stride >= 0);
    let layer = task.layer;
    layer.is_depthwise() && layer.group_outputs() == 1 && slides && has_short_padding && has_byte_weights(task)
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
    let tile_channels =
        (SHARED_POSITIONS.min(task.room / ROOM_SHARE / size_of::<i32>()) / strip).clamp(1, layer.channels());
    source.require(SharedCode::Depthwise);
    let fields = Initialiser::default()
        .field("slide", format_args!("routine{}", source.c.add("void", slider.text()).number))
        .constant("weights", constants.add(&weights))
        .constant("bias", constants.add(bytemuck::cast_slice(&bias)))
        .constant("padding", padding)
        .field("channels", layer.channels())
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
    let cycles = routine.cycles + (layer.channels() * of_channel) as f64;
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
    let line_bytes = across.outputs * task.layer.channels().max(size_of::<i32>());
    down.outputs.div_ceil(down.outputs.div_ceil((room / line_bytes).clamp(1, most)))
}

/// Writes the function that sums a `struct planes`.
struct Slider<'a> {
    down: SlideAxis,
    across: SlideAxis,
    task: &'a WholeLayer<'a>,
}

impl Slider<'_> {
    /// How many outputs of a line are under way at once.
    fn open_sums(&self) -> usize {
        self.across.kernel.div_ceil(self.across.step)
    }

    /// The column of x that a step takes as its `phase`th, unless that is padding.
    fn column(&self, step: usize, phase: usize) -> Option<usize> {
        (step * self.across.step + phase).checked_sub(self.across.pad).filter(|&column| column < self.across.length)
    }

    /// The columns that a step takes. A window that is narrower than its stride skips some.
    fn phases(&self) -> usize {
        self.across.step.min(self.across.kernel)
    }

    fn text(&self) -> String {
        let taps = self.task.layer.taps();
        let element = self.task.layer.x.element;
        let SlideAxis { kernel: lines, step, dilation, .. } = self.down;
        let mut text = "(const struct planes *planes)\n{\n    i32 *sums = planes->sums;\n".to_owned();
        text += "    for (ptrdiff_t channel = 0; channel < planes->channels; channel++) {\n";
        text += &format!("        const i8 *const weights = planes->weights + channel * {taps};\n");
        for tap in (0..taps).step_by(2) {
            let second = if tap + 1 < taps { format!("weights[{}]", tap + 1) } else { "0".to_owned() };
            text += &format!("        const two_taps taps{} = taps_of(weights[{tap}], {second});\n", tap / 2);
        }
        text += "        const uint32_t bias = (uint32_t)planes->bias[channel];\n";
        text += &format!("        const ptrdiff_t start = planes->start + channel * {};\n", self.task.x_strides[0]);
        text += "        const u8 *const *const end = planes->end;\n";
        text += &format!("        for (const u8 *const *lines = planes->lines; lines != end; lines += {step}) {{\n");
        for tap in 0..lines {
            let line = format!("(const {element} *)lines[{}] + start", tap * dilation);
            text += &format!("            const {element} *line{tap} = {line};\n");
        }
        let sums: Vec<String> = (0..self.open_sums()).map(|age| format!("sum{age} = 0")).collect();
        text += &format!("            uint32_t {};\n            int32_t level;\n", sums.join(", "));
        text + &self.line() + "        }\n    }\n}\n"
    }

    /// The statements for one line of outputs.
    fn line(&self) -> String {
        let open = self.open_sums();
        let steps = self.across.outputs + open - 1;
        let is_usual = |&step: &usize| {
            (open - 1..self.across.outputs).contains(&step)
                && (0..self.phases()).all(|phase| self.column(step, phase).is_some())
        };
        let first_usual = (0..steps).find(is_usual).unwrap_or(steps);
        let usual = (first_usual..steps).take_while(is_usual).count();
        let scaled = |most: usize| (most * USUAL_TAPS / self.task.layer.taps()).clamp(1, most);
        let unrolled = scaled(MOST_LOOPED_STEPS);
        let turns = if usual > scaled(MOST_STRAIGHT_STEPS) { usual / unrolled } else { 0 };

        let mut text: String = (0..first_usual).map(|step| self.step(step, 0, 3)).collect();
        if turns > 0 {
            text += &format!(
                "            KEEP_ROLLED for (const i32 *const last = sums + {}; sums != last;) {{\n",
                turns * unrolled
            );
            text.extend((first_usual..first_usual + unrolled).map(|step| self.step(step, 0, 4)));
            for tap in 0..self.down.kernel {
                let distance = (unrolled * self.across.step) as isize * self.across.stride;
                text += &format!("                line{tap} += {distance};\n");
            }
            text += "            }\n";
        }
        let looped = turns * unrolled;
        text.extend((first_usual + looped..steps).map(|step| self.step(step, looped, 3)));
        text
    }

    /// The statements of a step, once the pointers have moved on by `looped` steps. `sumN` is for the output that began
    /// N steps ago.
    fn step(&self, step: usize, looped: usize, depth: usize) -> String {
        let open = self.open_sums();
        let is_under_way = |age: usize| step.checked_sub(age).is_some_and(|output| output < self.across.outputs);
        let mut statements = Vec::new();
        for age in (0..open).rev().filter(|&age| is_under_way(age)) {
            let start = if age == 0 { "bias".to_owned() } else { format!("sum{}", age - 1) };
            statements.push(format!("sum{age} = {start};"));
        }
        let mut lines = vec![statements.join(" ")];
        for phase in 0..self.phases() {
            for line in 0..self.down.kernel {
                let level = match self.column(step, phase) {
                    Some(column) => {
                        format!("line{line}[{}]", (column - looped * self.across.step) as isize * self.across.stride)
                    }
                    None => self.task.zero_point.to_string(),
                };
                let mut text = format!("level = {level};");
                for age in (0..open).rev().filter(|&age| is_under_way(age)) {
                    let column = age * self.across.step + phase;
                    if column < self.across.kernel {
                        let tap = line * self.across.kernel + column;
                        let half = if tap.is_multiple_of(2) { "first" } else { "second" };
                        text += &format!(" sum{age} = plus_{half}(sum{age}, level, taps{});", tap / 2);
                    }
                }
                lines.push(text);
            }
        }
        if is_under_way(open - 1) {
            lines.push(format!("SETTLE(sum{0}); *sums++ = (i32)sum{0};", open - 1));
        }
        lines.iter().map(|line| format!("{}{line}\n", "    ".repeat(depth))).collect()
    }
}
