//! Reads the channel files back the way the engine does: to decode them, and to run them cycle by cycle.

use super::channels::{channel_words, pointer_words};
use super::hardware::{
    BUBBLE, COLUMN_SHIFT, PES_PER_CHANNEL, STRIP_COLUMNS, SextansHardware, SextansParameters, row_of,
};
use crate::error::{Result, bail};
use crate::io::folder::{BlobArray, BuiltLayer, fields};
use crate::matrix::Dtype;
use crate::pack::engine::{EngineOperands, EngineOutput};
use crate::pack::{Slots, invalid_encoding};
use crate::schedule::adder::PipelinedAdder;

/// The memory that a walk is assumed to take for each weight.
const BYTES_PER_WEIGHT: u128 = 44;

/// One word of a channel, as the file has it.
type StoredWord = [u8; size_of::<u64>()];

/// The stored streams of a layer, whose manifest and pointers have been checked.
pub(crate) struct Streams<'a> {
    layer: &'a BuiltLayer<'a>,
    pub hardware: SextansHardware,
    pub(super) launches: Vec<StoredLaunch>,
}

/// What the manifest and the array of pointers, `q`, say of one launch.
pub(super) struct StoredLaunch {
    pub rows: usize,
    /// The launch's first stored row.
    top: usize,
    /// The cycles of all launches before this one.
    first_cycle: usize,
    /// The cycle within the launch at which each window starts, and then the cycle at which the last one ends.
    pointers: Vec<usize>,
}

impl StoredLaunch {
    fn cycles(&self) -> usize {
        self.pointers[self.pointers.len() - 1]
    }
}

/// What a PE meets as it reads its stream, bubbles aside.
enum StreamEvent {
    Entry {
        pe: usize,
        /// The cycle, counted over all launches.
        cycle: usize,
        row: usize,
        column: usize,
        value: f32,
    },
    /// The PE waits for the next window of B, which is long enough for its adder to empty.
    EndOfWindow,
}

impl<'a> Streams<'a> {
    pub fn open(layer: &'a BuiltLayer<'a>) -> Result<Self> {
        let SextansParameters { hardware, panel_rows } = layer.encoding()?;
        let hardware = hardware.checked().map_err(invalid_encoding)?;
        let stored_rows = layer.record.stored_rows;
        let most = hardware.panel_height();
        if panel_rows.iter().any(|&rows| rows > most) || panel_rows.iter().sum::<usize>() != stored_rows {
            bail!("expected panels of at most {most} rows that add up to {stored_rows}");
        }
        let windows = hardware.windows(layer.record.stored_cols);
        let words_per_launch = pointer_words(windows);
        let q = layer.array("q")?;
        if q.dtype != Dtype::I32 || q.len() != panel_rows.len() * words_per_launch {
            bail!("expected {words_per_launch} i32 in `q` for each of {} launches", panel_rows.len());
        }

        let q: Vec<f64> = q.iter().collect();
        let mut launches = Vec::new();
        let mut top = 0;
        let mut first_cycle = 0;
        for (rows, words) in panel_rows.into_iter().zip(q.chunks(words_per_launch)) {
            let (pointers, filler) = words.split_at(windows + 1);
            if pointers[0] != 0.0 || !pointers.is_sorted() || filler.iter().any(|&word| word != 0.0) {
                bail!("expected pointers that rise from 0, and then zeros");
            }
            let pointers = pointers.iter().map(|&cycle| cycle as usize).collect();
            let launch = StoredLaunch { rows, top, first_cycle, pointers };
            top += rows;
            first_cycle += launch.cycles();
            launches.push(launch);
        }
        Ok(Self { layer, hardware, launches })
    }

    /// The stream cycles of all launches.
    pub fn cycles(&self) -> usize {
        self.launches.iter().map(StoredLaunch::cycles).sum()
    }

    /// Calls `visit(pe, cycle)` for each entry.
    pub fn for_each_busy_slot(&self, mut visit: impl FnMut(usize, usize)) -> Result<()> {
        self.replay(|event| {
            if let StreamEvent::Entry { pe, cycle, .. } = event {
                visit(pe, cycle);
            }
            Ok(())
        })
    }

    /// Checks the channel files, and visits their events. PEs share no rows, so they are replayed one after another.
    fn replay(&self, mut visit: impl FnMut(StreamEvent) -> Result<()>) -> Result<()> {
        let length: usize = self.launches.iter().map(|launch| channel_words(launch.cycles())).sum();
        for channel in 0..self.hardware.channels() {
            let BlobArray { dtype, bytes, .. } = self.layer.array(&format!("a{channel}"))?;
            let (mut unread, _): (&[StoredWord], _) = bytes.as_chunks();
            if dtype != Dtype::U64 || unread.len() != length {
                bail!("expected {length} u64 in `a{channel}`, as the pointers say");
            }
            for launch in &self.launches {
                let (words, rest) = unread.split_at(channel_words(launch.cycles()));
                unread = rest;
                let filler = &words[launch.cycles() * PES_PER_CHANNEL..];
                if filler.iter().any(|&word| word != StoredWord::default()) {
                    bail!("`a{channel}` is not filled up with zeros");
                }
                self.replay_launch(launch, channel, words, &mut visit)?;
            }
        }
        Ok(())
    }

    /// Visits the events in `words`, which are one launch's part of `channel`: window by window, and in each PE by PE.
    fn replay_launch(
        &self,
        launch: &StoredLaunch,
        channel: usize,
        words: &[StoredWord],
        visit: &mut impl FnMut(StreamEvent) -> Result<()>,
    ) -> Result<()> {
        let SextansHardware { pes, window: width, .. } = self.hardware;
        for (window, bounds) in launch.pointers.windows(2).enumerate() {
            for (word_in_cycle, pe) in self.hardware.pes_of(channel).into_iter().enumerate() {
                for cycle in bounds[0]..bounds[1] {
                    let word = u64::from_le_bytes(words[cycle * PES_PER_CHANNEL + word_in_cycle]);
                    if word == BUBBLE {
                        continue;
                    }
                    let row = row_of(word) as usize * pes + pe;
                    let column = (word >> COLUMN_SHIFT) as usize;
                    if row >= launch.rows || column >= width {
                        bail!("PE {pe} has an entry at cycle {cycle} outside its panel or window");
                    }
                    visit(StreamEvent::Entry {
                        pe,
                        cycle: launch.first_cycle + cycle,
                        row: launch.top + row,
                        column: window * width + column,
                        value: f32::from_bits(word as u32),
                    })?;
                }
                visit(StreamEvent::EndOfWindow)?;
            }
        }
        Ok(())
    }
}

/// Visits the stored weights, each PE's in the order of its stream.
pub(crate) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    layer.folder.limits.check_memory("its weights", BYTES_PER_WEIGHT * layer.record.nnz as u128)?;
    Streams::open(layer)?.replay(|event| match event {
        StreamEvent::Entry { row, column, value, .. } => slots.add_weight(row, column, value.into()),
        StreamEvent::EndOfWindow => Ok(()),
    })
}

/// Runs the streams cycle by cycle through a model of the adders.
pub(crate) fn simulate(layer: &BuiltLayer<'_>, operands: &EngineOperands<'_>) -> Result<EngineOutput> {
    let streams = Streams::open(layer)?;
    let hardware = streams.hardware;
    let n = operands.n;
    let record = layer.record;
    // Every strip of B replays the same streams, so one pass stands for all.
    let mut adder = PipelinedAdder::new(record.stored_rows, n, operands.latency.unwrap_or(hardware.distance));
    streams.replay(|event| {
        match event {
            StreamEvent::Entry { cycle, row, column, value, .. } => {
                adder.issue(cycle, row, value, &operands.x[column * n..][..n]);
            }
            StreamEvent::EndOfWindow => adder.drain(),
        }
        Ok(())
    })?;
    let cycles_of =
        |launch: &StoredLaunch| hardware.launch_cycles(launch.rows, record.stored_cols, launch.cycles() as u64);
    let cycles_per_strip: u64 = streams.launches.iter().map(cycles_of).sum();
    let total = cycles_per_strip * n.div_ceil(STRIP_COLUMNS) as u64;
    Ok(adder.outcome(operands, fields! { "modelled_cycles": total, "launches": streams.launches.len() }))
}
