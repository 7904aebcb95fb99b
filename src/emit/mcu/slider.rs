//! The C function that slides a depthwise layer's window along the lines of a channel.
//!
//! The weights stay in registers, and each byte of x is loaded once for each line of outputs. A *step* takes the
//! columns by which the window moves, adds them to the sums of all the outputs that are under way, and stores the
//! oldest of those. Steps that touch the padding are written out, and the others are a loop.

use super::geometry::SlideAxis;
use crate::lower::steps::WholeLayer;

/// A line has at most this many steps written out, or in an iteration of its loop, if the window is 3x3.
const MOST_STRAIGHT_STEPS: usize = 4;
const MOST_LOOPED_STEPS: usize = 2;
const USUAL_TAPS: usize = 9;

/// Writes the function that sums a `struct planes`.
pub(super) struct Slider<'a> {
    pub down: SlideAxis,
    pub across: SlideAxis,
    pub task: &'a WholeLayer<'a>,
}

impl Slider<'_> {
    /// How many outputs of a line are under way at once.
    fn open_sums(&self) -> usize {
        self.across.reach(1).div_ceil(self.across.step)
    }

    /// The column of x that a step takes as its `phase`th, unless that is padding.
    fn column(&self, step: usize, phase: usize) -> Option<usize> {
        (step * self.across.step + phase).checked_sub(self.across.pad).filter(|&column| column < self.across.length)
    }

    /// The columns that a step takes. A window that is narrower than its stride skips some.
    fn phases(&self) -> usize {
        self.across.step.min(self.across.reach(1))
    }

    pub fn text(&self) -> String {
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

    /// The statement that adds `level` to the sum of this age, unless it lies between the taps or past them.
    fn product(&self, age: usize, line: usize, phase: usize) -> Option<String> {
        let SlideAxis { kernel, step, dilation, .. } = self.across;
        let column = (0..kernel).find(|column| column * dilation == age * step + phase)?;
        let tap = line * kernel + column;
        let half = if tap.is_multiple_of(2) { "first" } else { "second" };
        Some(format!(" sum{age} = plus_{half}(sum{age}, level, taps{});", tap / 2))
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
                let ages = (0..open).rev().filter(|&age| is_under_way(age));
                let sums: String = ages.filter_map(|age| self.product(age, line, phase)).collect();
                if !sums.is_empty() {
                    lines.push(format!("level = {level};{sums}"));
                }
            }
        }
        if is_under_way(open - 1) {
            lines.push(format!("SETTLE(sum{0}); *sums++ = (i32)sum{0};", open - 1));
        }
        lines.iter().map(|line| format!("{}{line}\n", "    ".repeat(depth))).collect()
    }
}
