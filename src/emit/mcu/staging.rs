//! The ways in which a strip's bytes get into its tile.

use super::geometry::{COLUMN_WORDS, SlideAxis};
use super::runs::RunStager;
use super::source::{Initialiser, McuSource, STAGER_PARAMETERS};
use crate::lower::steps::{Constants, WholeLayer};

/// A stager for strips of so many words. `staging.c` has all but the inner loop of the runs.
#[derive(Clone, Copy)]
pub(super) enum StripStager<'a> {
    /// For a 1x1 window on evenly spaced runs of channels.
    Points {
        task: &'a WholeLayer<'a>,
        words: usize,
    },
    Runs(RunStager<'a>),
    /// For any layer.
    Windows {
        task: &'a WholeLayer<'a>,
        words: usize,
        block_channels: usize,
    },
}

impl<'a> StripStager<'a> {
    /// The stagers that suit a layer. The first has strips as even as they can be, so that one kernel serves them all.
    pub fn candidates(task: &'a WholeLayer<'a>, block_channels: usize) -> impl Iterator<Item = Self> {
        let all_words = task.layer.positions().div_ceil(2);
        let words = all_words.div_ceil(all_words.div_ceil(COLUMN_WORDS));
        let is_pointwise = has_even_points(task);
        let first =
            if is_pointwise { Self::Points { task, words } } else { Self::Windows { task, words, block_channels } };
        let runs = (1..=COLUMN_WORDS).map(move |words| RunStager { task, words, block_channels, overlaps: false });
        std::iter::once(first).chain(runs.filter(move |runs| !is_pointwise && runs.suits()).map(Self::Runs))
    }

    pub fn words(&self) -> usize {
        match *self {
            Self::Points { words, .. } | Self::Windows { words, .. } | Self::Runs(RunStager { words, .. }) => words,
        }
    }

    /// The modelled instructions for one strip.
    pub fn instructions(&self) -> usize {
        match *self {
            Self::Points { task, words } => words * (6 * task.layer.channels() + 15),
            Self::Runs(runs) => runs.instructions(),
            Self::Windows { task, words, .. } => {
                let [down, across] = SlideAxis::both(task);
                // A word is staged a tap at a time if either of its windows touches the padding.
                let positions = task.layer.positions();
                let edge_words =
                    words.min(2 * words * (positions - down.inner_outputs() * across.inner_outputs()) / positions);
                let taps = task.layer.taps();
                words * (50 + 40 * down.kernel + 6 * taps * task.layer.channels()) + edge_words * 25 * taps
            }
        }
    }

    /// Adds the function that stages, and gives its name, with the fields of the `struct window` that it reads.
    pub fn add(&self, source: &mut McuSource, constants: &mut Constants) -> (String, Option<Initialiser>) {
        const ARGUMENTS: &str = "layer, x, channels, first, tile";
        match *self {
            Self::Points { task, .. } => (source.stager("stage_points", ARGUMENTS, task), None),
            Self::Runs(runs) => {
                let [down, _] = SlideAxis::both(runs.task);
                let padding = runs.task.padding(if down.reads_padding() { runs.padding_bytes() } else { 1 }, constants);
                let fields = window(runs.task, padding)
                    .field("stage_line", format_args!("routine{}", source.c.add("void", runs.text()).number))
                    .field("line_words", runs.line_words());
                let body = "(void)channels; stage_runs(layer, x, first, tile);";
                source.instantiate(format!("ROUTINE void stage_both_runs({STAGER_PARAMETERS}) {{ {body} }}\n"));
                ("stage_both_runs".to_owned(), Some(fields))
            }
            Self::Windows { task, block_channels, .. } => {
                let [_, across] = SlideAxis::both(task);
                let channels = task.layer.group_channels();
                let are_neighbours = across.dilation == 1;
                let continue_each_other =
                    are_neighbours && block_channels == channels && across.stride == channels as isize;
                let is_run = (task.x_strides[0] == 1 || channels == 1) && (across.kernel == 1 || continue_each_other);
                let fields = window(task, task.padding(1, constants))
                    .field("shared_taps", if are_neighbours { across.kernel.saturating_sub(across.step) } else { 0 })
                    .field("is_run", u8::from(is_run));
                (source.stager("stage_windows", ARGUMENTS, task), Some(fields))
            }
        }
    }
}

/// The fields of a `struct window` that say how it slides.
fn window(task: &WholeLayer<'_>, padding: usize) -> Initialiser {
    let [down, across] = SlideAxis::both(task);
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
}

fn has_even_points(task: &WholeLayer<'_>) -> bool {
    let [down, across] = SlideAxis::both(task);
    let is_pointwise =
        |axis: SlideAxis| axis.kernel == 1 && axis.step == 1 && !axis.reads_padding() && axis.stride >= 0;
    let is_even = down.length == 1 || across.length == 1 || down.stride == across.stride * across.length as isize;
    is_pointwise(down) && is_pointwise(across) && is_even && task.x_strides[0] == 1
}
