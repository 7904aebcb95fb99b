//! A model of MSE's cycles.
//!
//! The core, the matrix unit and the cache's port each have a clock. They work at the same time, but the core cannot
//! run further ahead than its window of instructions allows. Misses are taken to be prefetched, so the memory limits
//! a call only by the bytes that it moves in all.

use super::cache::{LINE_BYTES, Level};
use crate::emit::mse::rates::{CACHE_BYTES, MEMORY_BYTES_PER_CYCLE, PORT_BYTES_PER_CYCLE, UNIT_CYCLES_PER_TRANSFER};

const CACHE_LATENCY: f64 = 20.0;
/// These are assumed, as of a usual core that runs out of order.
const ISSUE_WIDTH: f64 = 4.0;
const CYCLES_AHEAD: f64 = 128.0;

pub(super) struct Timing {
    cache: Level,
    /// The instructions that `core` has counted.
    issued: u64,
    core: f64,
    unit: f64,
    port: f64,
    memory: f64,
}

impl Timing {
    /// The cache starts with what fits of these addresses and lengths, as it would after an earlier call.
    pub fn new(warm: impl Iterator<Item = (u64, usize)>) -> Self {
        let mut timing =
            Self { cache: Level::new(CACHE_BYTES), issued: 0, core: 0.0, unit: 0.0, port: 0.0, memory: 0.0 };
        for (address, length) in warm {
            timing.misses(address, length);
        }
        timing
    }

    fn misses(&mut self, address: u64, length: usize) -> usize {
        let lines = address / LINE_BYTES..address.saturating_add(length as u64).div_ceil(LINE_BYTES);
        lines.filter(|&line| !self.cache.hits(line)).count()
    }

    fn busiest(&self) -> f64 {
        self.unit.max(self.port)
    }

    /// Moves on to the instruction of this number.
    pub fn issue(&mut self, issued: u64) {
        self.core = (self.core + (issued - self.issued) as f64 / ISSUE_WIDTH).max(self.busiest() - CYCLES_AHEAD);
        self.issued = issued;
    }

    pub fn multiply(&mut self) {
        self.unit = self.unit.max(self.core) + 1.0;
    }

    /// A tile's load or store, whose runs of `length` bytes start at these addresses.
    pub fn transfer(&mut self, runs: impl ExactSizeIterator<Item = u64>, length: usize) {
        self.unit = self.unit.max(self.core) + UNIT_CYCLES_PER_TRANSFER;
        self.port = self.port.max(self.core) + (runs.len() * length) as f64 / PORT_BYTES_PER_CYCLE;
        let missed: usize = runs.map(|address| self.misses(address, length)).sum();
        self.memory += (missed as u64 * LINE_BYTES) as f64 / MEMORY_BYTES_PER_CYCLE;
    }

    pub fn cycles(&self, issued: u64) -> u64 {
        let core = self.core + (issued - self.issued) as f64 / ISSUE_WIDTH;
        core.max(self.busiest().max(self.memory) + CACHE_LATENCY).ceil() as u64
    }
}
