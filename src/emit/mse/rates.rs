//! How fast MSE moves data. The generator plans with these, and the simulator's model of time uses them too.

/// The engine's cache, as the paper has it.
pub(crate) const CACHE_BYTES: usize = 2 << 20;

/// These three are fitted to the paper's shares of the peak. An `mmacf` takes the unit one cycle.
pub(crate) const PORT_BYTES_PER_CYCLE: f64 = 76.0;

pub(crate) const UNIT_CYCLES_PER_TRANSFER: f64 = 0.33;

pub(crate) const MEMORY_BYTES_PER_CYCLE: f64 = 19.2;
