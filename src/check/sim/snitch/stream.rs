//! One of Snitch's streams, which walks the scratchpad so that the FPU can read or write its words as a register.
//!
//! The code sets the stream's configuration registers, and starts a job by writing an address to one of four more.
//! A job is a walk with a stride, or a gather or scatter through an array of indices.

use crate::check::sim::memory::{Memory, MemoryRegion};
use crate::error::{Result, bail};

pub(super) const SCRATCHPAD_BYTES: u64 = 128 << 10;
pub(super) const WORD_BYTES: u64 = size_of::<f64>() as u64;
/// The words that a stream fetches before they are wanted.
const WORDS_AHEAD: f64 = 4.0;
/// The cycles from the start of a job to its first word.
const STREAM_LATENCY: f64 = 4.0;

// The numbers of the configuration registers that hold a setting.
const STATUS: usize = 0;
const REPEAT: usize = 1;
const BOUND: usize = 2;
const STRIDE: usize = 6;
const INDEX_SETUP: usize = 10;
const INDEX_BASE: usize = 11;
const SETTINGS: usize = 16;

// The numbers of the configuration registers that start a job.
const GATHER: usize = 16;
const SCATTER: usize = 20;
const READ: usize = 24;
const WRITE: usize = 28;

/// The bit of the status that says that the job has ended.
const DONE: u64 = 1 << 31;

/// What the FPU does with a stream's words.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum StreamUse {
    #[default]
    Read,
    Write,
}

/// How a gather or scatter turns an index into an address: `base + (index * WORD_BYTES << shift)`.
#[derive(Clone, Copy)]
struct Indirection {
    index_bytes: u8,
    shift: u64,
    base: u64,
}

/// What is left of a stream's walk.
#[derive(Clone, Copy, Default)]
struct StreamJob {
    /// The address of the next word, or of the next index.
    pointer: u64,
    words_left: u64,
    stride: u64,
    indirection: Option<Indirection>,
    usage: StreamUse,
    /// When the stream's port has moved the words so far.
    clock: f64,
}

/// A stream's settings, and its latest job.
#[derive(Default)]
pub(super) struct SnitchStream {
    settings: [u64; SETTINGS],
    job: StreamJob,
}

impl SnitchStream {
    /// Writes a configuration register of the stream with this `number`, at the cycle `now`.
    pub fn configure(&mut self, number: u8, register: usize, value: u64, now: f64) -> Result<()> {
        if let Some(setting) = self.settings.get_mut(register) {
            *setting = value;
            return Ok(());
        }
        if self.has_words_left() {
            bail!("a stream is started with {} words of its last job left", self.job.words_left);
        }
        let is_indirect = matches!(register, GATHER | SCATTER);
        let is_known = matches!(register, READ | WRITE) || (is_indirect && number < 2);
        if !is_known || self.settings[REPEAT] != 0 {
            bail!("the simulator has plain walks of one level, and gathers and scatters on streams 0 and 1");
        }
        self.job = StreamJob {
            pointer: value,
            words_left: u64::from(self.settings[BOUND] as u32) + 1,
            stride: self.settings[STRIDE],
            indirection: is_indirect.then(|| self.indirection()),
            usage: if matches!(register, SCATTER | WRITE) { StreamUse::Write } else { StreamUse::Read },
            clock: now + STREAM_LATENCY,
        };
        Ok(())
    }

    /// Decodes the settings: bits 0 and 1 are the logarithm of an index's bytes, and bits 8 to 10 the shift.
    fn indirection(&self) -> Indirection {
        let setup = self.settings[INDEX_SETUP];
        Indirection { index_bytes: 1 << (setup & 3), shift: setup >> 8 & 7, base: self.settings[INDEX_BASE] }
    }

    pub fn has_words_left(&self) -> bool {
        self.job.words_left > 0
    }

    /// The status register at the cycle `now`.
    pub fn status(&self, now: f64) -> u64 {
        let is_done = !self.has_words_left() && self.job.clock <= now;
        self.settings[STATUS] | if is_done { DONE } else { 0 }
    }

    /// When the latest word has moved.
    pub fn clock(&self) -> f64 {
        self.job.clock
    }

    /// Moves on by a word, which is wanted at the cycle `wanted_at`, and returns its address.
    pub fn advance(&mut self, usage: StreamUse, wanted_at: f64, memory: &mut Memory<'_>) -> Result<u64> {
        let job = &mut self.job;
        if job.words_left == 0 || job.usage != usage {
            bail!("a stream is {} with no such job", if usage == StreamUse::Write { "written" } else { "read" });
        }
        let pointer = in_scratchpad(job.pointer)?;
        let mut port_cycles = 1.0;
        let address = if let Some(Indirection { index_bytes, shift, base }) = job.indirection {
            let index = memory.load_number(pointer, index_bytes)?;
            job.pointer = pointer.wrapping_add(index_bytes.into());
            // The indices come through the same port, several to a word.
            port_cycles += f64::from(index_bytes) / WORD_BYTES as f64;
            base.wrapping_add((index * WORD_BYTES) << shift)
        } else {
            job.pointer = pointer.wrapping_add(job.stride);
            pointer
        };
        job.words_left -= 1;
        let earliest_start = wanted_at - WORDS_AHEAD * port_cycles;
        job.clock = job.clock.max(earliest_start) + port_cycles;
        if !address.is_multiple_of(WORD_BYTES) {
            bail!("a stream's word is not aligned");
        }
        in_scratchpad(address)
    }
}

/// Returns the address if a stream can reach it. The workspace stands for the scratchpad.
fn in_scratchpad(address: u64) -> Result<u64> {
    if address.wrapping_sub(MemoryRegion::Workspace.base()) >= SCRATCHPAD_BYTES {
        bail!("a stream reaches outside the scratchpad");
    }
    Ok(address)
}
