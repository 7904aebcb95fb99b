//! The fastest stager of a window, whose C is written for each shape.
//!
//! It needs lines that divide into *runs* of as many positions as a strip has words. Each lane then has one run.
//! A *slot* is a column of x under a run. Its two bytes are joined once, and stored for each tap that reads them.

use std::collections::{BTreeMap, BTreeSet};

use super::geometry::{COLUMN_WORDS, SlideAxis};
use crate::lower::steps::WholeLayer;

/// A window with more columns would take too much code for each shape.
const WIDEST_WINDOW: usize = 7;

#[derive(Clone, Copy)]
pub(super) struct RunStager<'a> {
    pub task: &'a WholeLayer<'a>,
    pub words: usize,
    pub block_channels: usize,
    /// Whether the tile has each slot only once, so that the columns of a line's taps overlap. It is then far smaller.
    pub overlaps: bool,
}

impl<'a> RunStager<'a> {
    /// The widest stager whose columns overlap, if the taps of a line share any slots.
    pub fn overlapping(task: &'a WholeLayer<'a>) -> Option<Self> {
        let stagers = (1..=COLUMN_WORDS).rev().map(|words| Self { task, words, block_channels: 1, overlaps: true });
        stagers
            .into_iter()
            .find(Self::suits)
            .filter(|stager| stager.slots().len() < stager.words * stager.across().kernel)
    }

    fn across(&self) -> SlideAxis {
        let [_, across] = SlideAxis::both(self.task);
        across
    }

    /// Whether the lines divide into runs, of which only the first and the last have padding at their sides.
    pub fn suits(&self) -> bool {
        let across = self.across();
        let run = self.words * across.step;
        let has_few_edges = across.pad <= run && across.overhang() <= run;
        let has_equal_blocks = self.task.layer.group_channels().is_multiple_of(self.block_channels);
        let divides = across.outputs.is_multiple_of(self.words) && has_equal_blocks;
        divides && has_few_edges && across.kernel <= WIDEST_WINDOW && across.stride >= 0
    }

    fn slot(&self, word: usize, tap: usize) -> usize {
        let across = self.across();
        word * across.step + tap * across.dilation
    }

    /// Each slot once, in an order in which those of one tap are neighbours.
    fn slots(&self) -> Vec<usize> {
        let SlideAxis { kernel, step, .. } = self.across();
        let mut slots: Vec<usize> =
            (0..kernel).flat_map(|tap| (0..self.words).map(move |word| self.slot(word, tap))).collect();
        slots.sort_unstable_by_key(|slot| (slot % step, *slot));
        slots.dedup();
        slots
    }

    /// The word of a line at which the first channel of a tap starts.
    fn tap_start(&self, tap: usize) -> usize {
        if self.overlaps {
            self.slots().iter().position(|&slot| slot == self.slot(0, tap)).expect("each slot is there")
        } else {
            tap * self.block_channels * COLUMN_WORDS
        }
    }

    fn channel_words(&self) -> usize {
        if self.overlaps { self.slots().len() } else { COLUMN_WORDS }
    }

    /// The words of the tile for one line of taps.
    pub fn line_words(&self) -> usize {
        let copies = if self.overlaps { 1 } else { self.across().kernel };
        copies * self.block_channels * self.channel_words()
    }

    fn lines(&self) -> usize {
        self.task.layer.taps() / self.across().kernel
    }

    pub fn tile_words(&self) -> usize {
        self.lines() * self.line_words()
    }

    /// For each column of a block's weights, the word of the tile at which it starts.
    pub fn column_words(&self) -> Vec<usize> {
        let channel_words = self.channel_words();
        let mut words = Vec::new();
        for line in 0..self.lines() {
            for tap in 0..self.across().kernel {
                let start = line * self.line_words() + self.tap_start(tap);
                words.extend((0..self.block_channels).map(|channel| start + channel * channel_words));
            }
        }
        words
    }

    /// For each slot, the words of a line at which its first channel is stored.
    fn stores(&self) -> BTreeMap<usize, BTreeSet<usize>> {
        let mut stores: BTreeMap<usize, BTreeSet<usize>> = BTreeMap::new();
        for tap in 0..self.across().kernel {
            let start = self.tap_start(tap);
            for word in 0..self.words {
                stores.entry(self.slot(word, tap)).or_default().insert(start + word);
            }
        }
        stores
    }

    /// The modelled instructions for one strip.
    pub fn instructions(&self) -> usize {
        let of_channel: usize = self.stores().values().map(|words| 4 + words.len()).sum();
        70 + self.lines() * (50 + self.task.layer.channels() * (of_channel + 10))
    }

    /// The bytes of a line of padding that it reads.
    pub fn padding_bytes(&self) -> usize {
        let across = self.across();
        (across.reach(self.words) - 1).max(across.pad) * across.stride as usize + 1
    }

    /// The parameters and the body of a window's `stage_line`.
    pub fn text(&self) -> String {
        let across = self.across();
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
        let mut slots = String::new();
        for (slot, words) in self.stores() {
            slots += &format!("        word = joined({}, {});\n", level("low", slot), level("high", slot));
            let stores: String = words.iter().map(|word| format!(" to[{word}] = word;")).collect();
            slots += &format!("        SETTLE(word);{stores}\n");
        }
        let channel_words = self.channel_words();
        let block_words = self.block_channels * channel_words;
        format!(
            "(const struct run *runs, u32 *to)
{{
    struct run low = runs[0], high = runs[1];
    const u32 *const end = to + {block_words};
    do {{
        u32 word;
{slots}        low.x += low.channel_stride;
        high.x += high.channel_stride;
        to += {channel_words};
    }} while (to != end);
}}
"
        )
    }
}
