//! How fast MSE moves data. The generator plans with these, and the simulator's model of time uses them too.

/// The engine's cache, as the paper has it.
pub(crate) const CACHE_BYTES: usize = 2 << 20;

// The three rates are fitted to the paper's shares of the peak. An `mmacf` takes the matrix unit one cycle.

/// How fast tiles move between the cache and the matrix registers.
pub(crate) const PORT_BYTES_PER_CYCLE: f64 = 76.0;

/// How long the load or the store of a tile keeps the matrix unit from multiplying.
pub(crate) const UNIT_CYCLES_PER_TRANSFER: f64 = 0.33;

/// How fast the memory serves what the cache misses.
pub(crate) const MEMORY_BYTES_PER_CYCLE: f64 = 19.2;
