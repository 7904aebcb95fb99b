//! Interleaves the PEs' streams into the files that the bitstream reads.
//!
//! A channel's file has a word for each of its eight PEs in every cycle. In each window, a PE that finishes early gets
//! bubbles until the slowest has finished. Those bubbles are made only as the files are written, so that the memory
//! used is proportional to the entries. The array of pointers, `q`, has for each launch 0 and then the cycle at which
//! each window ends.

use std::io::{self, Write};

use super::hardware::{BUBBLE, BUBBLE_ROW, PES_PER_CHANNEL, SextansHardware, row_of};
use super::order::{PeStream, cycles_of};
use crate::error::{Result, bail};
use crate::io::folder::{StagedFiles, blob_name};
use crate::matrix::Dtype;

/// The cycles that are interleaved at a time.
const BLOCK_CYCLES: u64 = 2048;
/// The authors' host program fills each launch's part of a channel, and of `q`, with zeros to a multiple of these.
const CHANNEL_ALIGNMENT: usize = 512;
const POINTER_ALIGNMENT: usize = 1024;

/// One panel of rows, scheduled.
pub(crate) struct Launch {
    pub rows: usize,
    /// The cycles of each window.
    pub lengths: Vec<u64>,
    /// The stream of each PE.
    streams: Vec<PeStream>,
}

/// The words that a launch of `cycles` cycles takes in each channel, with the zeros that fill it up.
pub(super) fn channel_words(cycles: usize) -> usize {
    (cycles * PES_PER_CHANNEL).next_multiple_of(CHANNEL_ALIGNMENT)
}

/// The words that a launch of `windows` windows takes in `q`, with the zeros that fill it up.
pub(super) fn pointer_words(windows: usize) -> usize {
    (windows + 1).next_multiple_of(POINTER_ALIGNMENT)
}

impl Launch {
    pub(super) fn new(rows: usize, streams: Vec<PeStream>) -> Self {
        let windows = streams[0].cycles.len();
        let slowest = |window| streams.iter().map(|stream| stream.cycles[window]).fold(0, u64::max);
        Self { rows, lengths: (0..windows).map(slowest).collect(), streams }
    }

    pub fn cycles(&self) -> usize {
        self.lengths.iter().sum::<u64>() as usize
    }

    pub fn channel_words(&self) -> usize {
        channel_words(self.cycles())
    }

    pub fn pointer_words(&self) -> usize {
        pointer_words(self.lengths.len())
    }

    /// Writes this launch's part of the channel that feeds `pes`.
    fn write_channel(&self, pes: [usize; PES_PER_CHANNEL], out: &mut dyn Write) -> io::Result<()> {
        let mut block = Vec::new();
        for (window, &length) in self.lengths.iter().enumerate() {
            // A PE's cursor is its unwritten words of this window, and the cycle at which the first of them is due.
            let mut cursors = pes.map(|pe| (self.streams[pe].window(window), 0));
            for start in (0..length).step_by(BLOCK_CYCLES as usize) {
                let end = length.min(start + BLOCK_CYCLES);
                block.clear();
                block.resize((end - start) as usize, [BUBBLE; PES_PER_CHANNEL]);
                for (word_in_cycle, (words, cycle)) in cursors.iter_mut().enumerate() {
                    while *cycle < end
                        && let Some(&word) = words.split_off_first()
                    {
                        if row_of(word) != BUBBLE_ROW {
                            block[(*cycle - start) as usize][word_in_cycle] = word;
                        }
                        *cycle += cycles_of(word);
                    }
                }
                out.write_all(bytemuck::cast_slice(&block))?;
            }
        }
        let filler_words = self.channel_words() - self.cycles() * PES_PER_CHANNEL;
        out.write_all(&vec![0; size_of::<u64>() * filler_words])
    }
}

/// Writes `NAME.a0.bin` and so on, and `NAME.q.bin`. Launches follow one another in each.
pub(crate) fn write_channels(
    name: &str,
    launches: &[Launch],
    hardware: SextansHardware,
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    let mut pointers = Vec::new();
    for launch in launches {
        if launch.cycles() > i32::MAX as usize {
            bail!("its stream takes {} cycles, and a pointer is an i32; add --balance", launch.cycles());
        }
        let start = pointers.len();
        let mut end = 0;
        pointers.push(end);
        for &length in &launch.lengths {
            end += length as i32;
            pointers.push(end);
        }
        pointers.resize(start + launch.pointer_words(), 0);
    }
    files.array(blob_name(name, "q"), Dtype::I32, vec![pointers.len()], &pointers)?;
    let words = launches.iter().map(Launch::channel_words).sum();
    files.in_parallel(hardware.channels(), |channel, files| {
        files.stream(blob_name(name, &format!("a{channel}")), Dtype::U64, vec![words], |out| {
            for launch in launches {
                launch.write_channel(hardware.pes_of(channel), out)?;
            }
            Ok(())
        })
    })
}
