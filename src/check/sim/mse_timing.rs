//! A model of MSE's cycles.
//!
//! The core, the matrix unit and the cache's port each have a clock. They work at the same time, but the core cannot
//! run further ahead than its window of instructions allows. Misses are taken to be prefetched, so the memory limits
//! a call only by the bytes that it moves in all.

use super::cache::{CacheLevel, LINE_BYTES};
use crate::emit::mse::rates::{CACHE_BYTES, MEMORY_BYTES_PER_CYCLE, PORT_BYTES_PER_CYCLE, UNIT_CYCLES_PER_TRANSFER};

/// The cycles of one access to the cache. Accesses overlap, so a call pays this once.
const CACHE_LATENCY: f64 = 20.0;
/// The instructions that the core issues in a cycle. It is assumed, as of a usual core that runs out of order.
const ISSUE_WIDTH: f64 = 4.0;
/// How far the core can run ahead of the unit and the port. It is assumed too.
const CYCLES_AHEAD: f64 = 128.0;

/// The clocks of the model, in cycles since the call began.
pub(super) struct MseTiming {
    cache: CacheLevel,
    /// The instructions that the core's clock has counted.
    issued: u64,
    /// When the core issues the latest of those.
    core: f64,
    /// When the matrix unit is next free.
    unit: f64,
    /// When the cache's port is next free.
    port: f64,
    /// How long the memory takes to deliver all the lines that missed.
    memory: f64,
}

impl MseTiming {
    /// The cache starts with what fits of these addresses and lengths, as it would after an earlier call.
    pub fn new(warm: impl Iterator<Item = (u64, usize)>) -> Self {
        let mut timing =
            Self { cache: CacheLevel::new(CACHE_BYTES), issued: 0, core: 0.0, unit: 0.0, port: 0.0, memory: 0.0 };
        for (address, length) in warm {
            timing.misses(address, length);
        }
        timing
    }

    /// Brings these bytes into the cache, and returns how many of their lines were not there.
    fn misses(&mut self, address: u64, length: usize) -> usize {
        let lines = address / LINE_BYTES..address.saturating_add(length as u64).div_ceil(LINE_BYTES);
        lines.filter(|&line| !self.cache.touch(line)).count()
    }

    fn busiest(&self) -> f64 {
        self.unit.max(self.port)
    }

    /// When the core would issue the instruction of this number, if it did not have to wait.
    fn unhindered_issue(&self, issued: u64) -> f64 {
        self.core + (issued - self.issued) as f64 / ISSUE_WIDTH
    }

    /// Moves the core on to the instruction of this number.
    pub fn issue(&mut self, issued: u64) {
        self.core = self.unhindered_issue(issued).max(self.busiest() - CYCLES_AHEAD);
        self.issued = issued;
    }

    /// Counts an `mmacf`, which takes the unit one cycle.
    pub fn multiply(&mut self) {
        self.unit = self.unit.max(self.core) + 1.0;
    }

    /// Counts a tile's load or store, whose runs of `length` bytes start at these addresses.
    pub fn transfer(&mut self, runs: impl ExactSizeIterator<Item = u64>, length: usize) {
        self.unit = self.unit.max(self.core) + UNIT_CYCLES_PER_TRANSFER;
        self.port = self.port.max(self.core) + (runs.len() * length) as f64 / PORT_BYTES_PER_CYCLE;
        let missed: usize = runs.map(|address| self.misses(address, length)).sum();
        self.memory += (missed as u64 * LINE_BYTES) as f64 / MEMORY_BYTES_PER_CYCLE;
    }

    /// The cycles of a call that ends after `issued` instructions.
    pub fn cycles(&self, issued: u64) -> u64 {
        let engine_done = self.busiest().max(self.memory) + CACHE_LATENCY;
        self.unhindered_issue(issued).max(engine_done).ceil() as u64
    }
}
