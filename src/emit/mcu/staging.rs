//! Chooses how a strip's bytes get into its tile, and writes the C for the fastest way.
//!
//! | Stager | For | Its code |
//! |---|---|---|
//! | Points | A 1x1 window on evenly spaced runs of channels | `staging.c` |
//! | Runs | Lines that divide into *runs* of as many positions as a tile has words | Written here, for each shape |
//! | Windows | Any other layer | `staging.c` |
//!
//! In the stager of runs, each lane has one run. A *slot* is a column of x under that run, whose two bytes are joined
//! once and stored for each tap that reads them.

use std::collections::BTreeMap;

use super::geometry::SlideAxis;
use super::source::{Initialiser, McuSource, STAGER_PARAMETERS};
use crate::lower::steps::{Constants, WholeLayer};

/// The words of a tile's column. Each has two positions.
pub(super) const COLUMN_WORDS: usize = 8;
/// A window with more columns would take too much code for each shape.
const WIDEST_RUN_WINDOW: usize = 7;

#[derive(Clone, Copy, PartialEq)]
enum StagerKind {
    Points,
    Runs,
    Windows,
}

/// A way to stage a layer's strips.
#[derive(Clone, Copy)]
pub(super) struct StripStager<'a> {
    task: &'a WholeLayer<'a>,
    kind: StagerKind,
    /// The words of a strip.
    pub words: usize,
    block_channels: usize,
}

impl<'a> StripStager<'a> {
    /// The stagers that suit a layer. The first has strips as even as they can be, so that one kernel serves them all.
    pub fn candidates(task: &'a WholeLayer<'a>, block_channels: usize) -> Vec<Self> {
        let all_words = task.layer.positions().div_ceil(2);
        let words = all_words.div_ceil(all_words.div_ceil(COLUMN_WORDS));
        if has_even_points(task) {
            return vec![Self { task, kind: StagerKind::Points, words, block_channels }];
        }
        let runs = (1..=COLUMN_WORDS).map(|words| Self { task, kind: StagerKind::Runs, words, block_channels });
        [Self { task, kind: StagerKind::Windows, words, block_channels }]
            .into_iter()
            .chain(runs.filter(Self::suits_runs))
            .collect()
    }

    /// Whether the lines divide into runs, of which only the first and the last have padding at their sides.
    fn suits_runs(&self) -> bool {
        let [down, across] = SlideAxis::both(self.task);
        let run = self.words * across.step;
        let has_few_edges = across.pad <= run && across.overhang() <= run;
        let has_short_padding = across.stride >= 0 || !down.reads_padding();
        let has_equal_blocks = self.task.layer.group_channels().is_multiple_of(self.block_channels);
        has_equal_blocks
            && across.outputs.is_multiple_of(self.words)
            && across.kernel <= WIDEST_RUN_WINDOW
            && has_few_edges
            && has_short_padding
    }

    /// For each slot, the words that read it, each with its tap.
    fn slots(&self) -> BTreeMap<usize, Vec<(usize, usize)>> {
        let [_, across] = SlideAxis::both(self.task);
        let mut slots: BTreeMap<usize, Vec<(usize, usize)>> = BTreeMap::new();
        for word in 0..self.words {
            for tap in 0..across.kernel {
                slots.entry(word * across.step + tap * across.dilation).or_default().push((word, tap));
            }
        }
        slots
    }

    /// The modelled instructions for one strip.
    pub fn instructions(&self) -> usize {
        let layer = self.task.layer;
        let [lines, columns] = [layer.window.kernel[0], layer.window.kernel[1]];
        let channels = layer.channels();
        match self.kind {
            StagerKind::Points => self.words * (6 * channels + 15),
            StagerKind::Runs => 70 + lines * (50 + channels * (4 * self.slots().len() + columns * self.words + 10)),
            StagerKind::Windows => self.words * (50 + lines * (40 + 6 * columns * channels)),
        }
    }

    /// Adds the function that stages, and gives its name, with the fields of the `struct window` that it reads.
    pub fn add(&self, source: &mut McuSource, constants: &mut Constants) -> (String, Option<Initialiser>) {
        let arguments = "layer, x, channels, first, tile";
        if self.kind == StagerKind::Points {
            return (source.stager("stage_points", arguments, self.task), None);
        }
        let [down, across] = SlideAxis::both(self.task);
        if self.kind == StagerKind::Windows {
            let window = self.window(self.task.padding(1, constants));
            return (source.stager("stage_windows", arguments, self.task), Some(window));
        }
        let slots = across.reach(self.words).max(across.pad + 1);
        let bytes = if down.reads_padding() { (slots - 1) * across.stride as usize + 1 } else { 1 };
        let line = source.c.add("void", self.line_of_runs()).number;
        let window = self.window(self.task.padding(bytes, constants));
        source
            .instantiate(format!("ROUTINE void stage_both_runs({STAGER_PARAMETERS}) {{ stage_runs({arguments}); }}\n"));
        ("stage_both_runs".to_owned(), Some(window.field("stage_line", format_args!("routine{line}"))))
    }

    fn window(&self, padding: usize) -> Initialiser {
        let [down, across] = SlideAxis::both(self.task);
        let channels = self.task.layer.group_channels();
        let has_neighbouring_taps =
            across.dilation == 1 && self.block_channels == channels && across.stride == channels as isize;
        let is_run = (self.task.x_strides[0] == 1 || channels == 1) && (across.kernel == 1 || has_neighbouring_taps);
        let both = |field: fn(SlideAxis) -> isize| format!("{{{}, {}}}", field(down), field(across));
        Initialiser::default()
            .constant("padding", padding)
            .field("lengths", both(|axis| axis.length as isize))
            .field("strides", both(|axis| axis.stride))
            .field("kernel", both(|axis| axis.kernel as isize))
            .field("steps", both(|axis| axis.step as isize))
            .field("dilations", both(|axis| axis.dilation as isize))
            .field("pads", both(|axis| axis.pad as isize))
            .field("output_width", across.outputs)
            .field("shared_taps", if across.dilation == 1 { across.kernel.saturating_sub(across.step) } else { 0 })
            .field("is_run", u8::from(is_run))
    }

    /// The parameters and the body of a window's `stage_line`.
    fn line_of_runs(&self) -> String {
        let [_, across] = SlideAxis::both(self.task);
        let last_run = across.outputs - self.words;
        let is_unsigned = u8::from(self.task.is_unsigned());
        let zero = self.task.zero_point - self.task.staged_offset();
        let level = |lane: &str, slot: usize| {
            let column = slot as isize - across.pad as isize;
            let level = format!("level({lane}.x + {}, {is_unsigned})", column * across.stride);
            let is_past_the_end = (last_run * across.step) as isize + column >= across.length as isize;
            let padded_runs = (column < 0).then_some(0).into_iter().chain(is_past_the_end.then_some(last_run));
            let tests: Vec<String> = padded_runs.map(|run| format!("{lane}.output_column == {run}")).collect();
            if tests.is_empty() { level } else { format!("{} ? {zero} : {level}", tests.join(" || ")) }
        };
        let tap_words = self.block_channels * COLUMN_WORDS;
        let mut slots = String::new();
        for (slot, readers) in self.slots() {
            slots += &format!(
                "        word = joined({}, {});\n        SETTLE(word);",
                level("low", slot),
                level("high", slot)
            );
            slots.extend(readers.iter().map(|(word, tap)| format!(" to[{}] = word;", tap * tap_words + word)));
            slots += "\n";
        }
        format!(
            "(const struct run *runs, u32 *to)
{{
    struct run low = runs[0], high = runs[1];
    const u32 *const end = to + {tap_words};
    do {{
        u32 word;
{slots}        low.x += low.channel_stride;
        high.x += high.channel_stride;
        to += COLUMN_WORDS;
    }} while (to != end);
}}
"
        )
    }
}

fn has_even_points(task: &WholeLayer<'_>) -> bool {
    let [down, across] = SlideAxis::both(task);
    let is_pointwise =
        |axis: SlideAxis| axis.kernel == 1 && axis.step == 1 && !axis.reads_padding() && axis.stride >= 0;
    let is_even = down.length == 1 || across.length == 1 || down.stride == across.stride * across.length as isize;
    is_pointwise(down) && is_pointwise(across) && is_even && task.x_strides[0] == 1
}
