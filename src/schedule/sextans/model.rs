//! Reads the channel files back the way the engine does: to decode them, and to run them cycle by cycle.

use super::channels::{channel_words, pes_of, pointer_words};
use super::{BUBBLE, COLUMN_SHIFT, GROUP, SextansHardware, SextansParameters, row_of};
use crate::error::{Result, bail};
use crate::io::folder::{BlobArray, BuiltLayer, fields};
use crate::matrix::Dtype;
use crate::pack::Slots;
use crate::pack::engine::{EngineOperands, EngineOutput};
use crate::schedule::adder::Adder;
use crate::schedule::{Vector, as_damage};

pub(crate) struct Streams<'a> {
    layer: &'a BuiltLayer<'a>,
    pub hardware: SextansHardware,
    /// Each launch's rows, and the cycles at which its windows start and the last one ends.
    launches: Vec<(usize, Vec<usize>)>,
}

enum Event {
    Entry {
        pe: usize,
        /// Counted over all launches.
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
        let SextansParameters { hardware, panel_rows: heights } = layer.encoding()?;
        let hardware = hardware.checked().map_err(as_damage)?;
        let rows = layer.record.stored_rows;
        let most = hardware.pes * hardware.rows_per_pe;
        if heights.iter().any(|&height| height > most) || heights.iter().sum::<usize>() != rows {
            bail!("expected panels of at most {most} rows that add up to {rows}");
        }
        let windows = hardware.windows(layer.record.stored_cols);
        let pointers = layer.array("q")?;
        if pointers.dtype != Dtype::I32 || pointers.len() != heights.len() * pointer_words(windows) {
            bail!("expected {} i32 in `q` for each of {} launches", pointer_words(windows), heights.len());
        }
        let pointers: Vec<f64> = pointers.iter().collect();
        let launch = |(height, words): (usize, &[f64])| match words.split_at(windows + 1) {
            (pointers, filler)
                if pointers[0] == 0.0 && pointers.is_sorted() && filler.iter().all(|&word| word == 0.0) =>
            {
                Ok((height, pointers.iter().map(|&cycle| cycle as usize).collect()))
            }
            _ => bail!("expected pointers that rise from 0, and then zeros"),
        };
        let launches =
            heights.into_iter().zip(pointers.chunks(pointer_words(windows))).map(launch).collect::<Result<_>>()?;
        Ok(Self { layer, hardware, launches })
    }

    pub fn cycles(&self) -> usize {
        self.launches.iter().map(|(_, pointers)| pointers[pointers.len() - 1]).sum()
    }

    /// Calls `visit(pe, cycle)` for each entry.
    pub fn for_each_busy_slot(&self, mut visit: impl FnMut(usize, usize)) -> Result<()> {
        self.replay(|event| {
            if let Event::Entry { pe, cycle, .. } = event {
                visit(pe, cycle);
            }
            Ok(())
        })
    }

    /// PEs share no rows, so they are replayed one after another.
    fn replay(&self, mut visit: impl FnMut(Event) -> Result<()>) -> Result<()> {
        let SextansHardware { pes, window: width, .. } = self.hardware;
        let length: usize = self.launches.iter().map(|(_, pointers)| channel_words(pointers[pointers.len() - 1])).sum();
        for channel in 0..self.hardware.channels() {
            let BlobArray { dtype, bytes, .. } = self.layer.array(&format!("a{channel}"))?;
            let mut rest = bytes.as_chunks::<8>().0;
            let mut top = 0;
            let mut start = 0;
            if dtype != Dtype::U64 || rest.len() != length {
                bail!("expected {length} u64 in `a{channel}`, as the pointers say");
            }
            for (height, pointers) in &self.launches {
                let cycles = pointers[pointers.len() - 1];
                let words = rest.split_off(..channel_words(cycles)).unwrap_or_default();
                if words[cycles * GROUP..].iter().any(|&word| word != [0; 8]) {
                    bail!("`a{channel}` is not filled up with zeros");
                }
                for (window, bounds) in pointers.windows(2).enumerate() {
                    for (place, pe) in pes_of(channel, self.hardware).into_iter().enumerate() {
                        let stream =
                            (bounds[0]..bounds[1]).map(|cycle| u64::from_le_bytes(words[cycle * GROUP + place]));
                        for (cycle, word) in stream.enumerate().filter(|&(_, word)| word != BUBBLE) {
                            let row = row_of(word) as usize * pes + pe;
                            let column = (word >> COLUMN_SHIFT) as usize;
                            if row >= *height || column >= width {
                                bail!(
                                    "PE {pe} has an entry at cycle {} outside its panel or window",
                                    bounds[0] + cycle
                                );
                            }
                            let row = top + row;
                            let column = window * width + column;
                            let value = f32::from_bits(word as u32);
                            visit(Event::Entry { pe, cycle: start + bounds[0] + cycle, row, column, value })?;
                        }
                        visit(Event::EndOfWindow)?;
                    }
                }
                top += height;
                start += cycles;
            }
        }
        Ok(())
    }
}

pub(crate) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    layer.folder.limits.check_memory("its weights", 44 * layer.record.nnz as u128)?;
    Streams::open(layer)?.replay(|event| match event {
        Event::Entry { row, column, value, .. } => slots.add_weight(row, column, value.into()),
        Event::EndOfWindow => Ok(()),
    })
}

pub(crate) fn simulate(layer: &BuiltLayer<'_>, operands: &EngineOperands<'_>) -> Result<EngineOutput> {
    let streams = Streams::open(layer)?;
    let n = operands.n;
    let record = layer.record;
    // Every 8 columns of B replay the same streams, so one pass stands for all.
    let mut adder = Adder::new(record.stored_rows, n, operands.latency.unwrap_or(streams.hardware.distance));
    streams.replay(|event| {
        match event {
            Event::Entry { cycle, row, column, value, .. } => {
                adder.issue(cycle, row, value, &operands.x[column * n..][..n]);
            }
            Event::EndOfWindow => adder.drain(),
        }
        Ok(())
    })?;
    let cycles = |(rows, pointers): &(usize, Vec<usize>)| {
        streams.hardware.launch_cycles(*rows, record.stored_cols, pointers[pointers.len() - 1] as u64)
    };
    let total = streams.launches.iter().map(cycles).sum::<u64>() * n.div_ceil(8) as u64;
    Ok(adder.outcome(operands, fields! { "modelled_cycles": total, "launches": streams.launches.len() }))
}

/// B in 4 channels, and C in 8, in which launches follow one another.
pub(crate) fn lay_out(layer: &BuiltLayer<'_>, operands: &EngineOperands<'_>, y: &[f64]) -> Result<Vec<Vector>> {
    let streams = Streams::open(layer)?;
    let n = operands.n;
    let floats = |strip: usize| (strip * n.div_ceil(8)).next_multiple_of(1024);
    let named = |name: &'static str, channels: Vec<Vec<f32>>| {
        channels.into_iter().enumerate().map(move |(number, values)| (format!("{name}{number}"), values))
    };
    let strip = 16 * layer.record.stored_cols.div_ceil(8);
    let mut b = vec![vec![0.0; floats(strip)]; 4];
    for (at, &value) in operands.x.iter().enumerate() {
        let k = at / n;
        let j = at % n;
        b[j / 2 % 4][j / 8 * strip + k / 8 * 16 + j % 2 * 8 + k % 8] = value as f32;
    }
    let c = |values: &[f64]| {
        let mut channels = vec![Vec::new(); 8];
        let mut values = values.iter();
        for (rows, _) in &streams.launches {
            let strip = rows.next_multiple_of(16);
            let start = channels[0].len();
            for channel in &mut channels {
                channel.resize(start + floats(strip), 0.0);
            }
            for (at, &value) in values.by_ref().take(rows * n).enumerate() {
                let row = at / n;
                let j = at % n;
                channels[row % 8][start + j / 8 * strip + row / 8 * 8 + j % 8] = value as f32;
            }
        }
        channels
    };
    Ok(named("b", b).chain(named("c_in", c(operands.initial.unwrap_or_default()))).chain(named("c", c(y))).collect())
}
