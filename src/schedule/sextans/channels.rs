//! Interleaves the PEs' streams into the files that the bitstream reads. Bubbles exist only on their way out.

use std::io::{self, Write};

use super::order::{Stream, cycles};
use super::{BUBBLE, BUBBLE_ROW, GROUP, SextansHardware, Wiring, row_of};
use crate::error::{Result, bail};
use crate::io::folder::{StagedFiles, blob_name};
use crate::matrix::Dtype;

/// The cycles that are interleaved at a time.
const BLOCK_CYCLES: u64 = 2048;

/// One panel of rows, scheduled.
pub(crate) struct Launch {
    pub rows: usize,
    /// The cycles of each window.
    pub lengths: Vec<u64>,
    streams: Vec<Stream>,
}

/// A launch's words in each channel, which are filled up with zeros.
pub(super) fn channel_words(cycles: usize) -> usize {
    (cycles * GROUP).next_multiple_of(512)
}

/// A launch's pointers, likewise.
pub(super) fn pointer_words(windows: usize) -> usize {
    (windows + 1).next_multiple_of(1024)
}

/// The PE that each word of a channel's cycle goes to.
pub(super) fn pes_of(channel: usize, hardware: SextansHardware) -> [usize; GROUP] {
    const RUN: usize = GROUP / 2;
    let channels = hardware.channels();
    match hardware.wiring {
        Wiring::Interleaved => [0, 4, 2, 6, 1, 5, 3, 7].map(|bit_reversed| channel + bit_reversed * channels),
        Wiring::Eights => std::array::from_fn(|word| channel * GROUP + word),
        Wiring::Fours => std::array::from_fn(|word| (word / RUN * channels + channel) * RUN + word % RUN),
    }
}

impl Launch {
    pub(super) fn new(rows: usize, streams: Vec<Stream>) -> Self {
        let length = |window| streams.iter().map(|stream| stream.cycles[window]).fold(0, u64::max);
        Self { rows, lengths: (0..streams[0].cycles.len()).map(length).collect(), streams }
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

    fn write_channel(&self, pes: [usize; GROUP], out: &mut dyn Write) -> io::Result<()> {
        let mut block = Vec::new();
        for (window, &length) in self.lengths.iter().enumerate() {
            // Each PE's words to come, and the cycle of the first.
            let mut cursors = pes.map(|pe| (self.streams[pe].window(window), 0));
            for start in (0..length).step_by(BLOCK_CYCLES as usize) {
                let end = length.min(start + BLOCK_CYCLES);
                block.clear();
                block.resize((end - start) as usize, [BUBBLE; GROUP]);
                for (place, (words, cycle)) in cursors.iter_mut().enumerate() {
                    while *cycle < end
                        && let Some(&word) = words.split_off_first()
                    {
                        if row_of(word) != BUBBLE_ROW {
                            block[(*cycle - start) as usize][place] = word;
                        }
                        *cycle += cycles(word);
                    }
                }
                out.write_all(bytemuck::cast_slice(&block))?;
            }
        }
        out.write_all(&vec![0; 8 * (self.channel_words() - self.cycles() * GROUP)])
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
        pointers.push(0);
        for &length in &launch.lengths {
            pointers.push(pointers[pointers.len() - 1] + length as i32);
        }
        pointers.resize(start + launch.pointer_words(), 0);
    }
    files.array(blob_name(name, "q"), Dtype::I32, vec![pointers.len()], &pointers)?;
    let words = launches.iter().map(Launch::channel_words).sum();
    files.in_parallel(hardware.channels(), |channel, files| {
        files.stream(blob_name(name, &format!("a{channel}")), Dtype::U64, vec![words], |out| {
            launches.iter().try_for_each(|launch| launch.write_channel(pes_of(channel, hardware), out))
        })
    })
}
