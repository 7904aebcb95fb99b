//! A model of a cache, by which orders of a matrix's rows are compared.

/// Lines whose numbers differ by a multiple of this count as one, which bounds the memory for a very wide matrix.
const MOST_LINES: usize = 1 << 24;

/// Which lines a cache holds. It forgets a line once `capacity` others have been loaded after it.
pub(super) struct RecentLines {
    /// For each line, how many loads there will have been when it is forgotten.
    expiries: Vec<u32>,
    loads: u32,
    capacity: u32,
}

impl RecentLines {
    /// An empty cache for lines whose numbers are below `lines`.
    pub fn new(lines: usize, capacity: usize) -> Self {
        Self { expiries: vec![0; lines.min(MOST_LINES)], loads: 0, capacity: capacity as u32 }
    }

    pub fn holds(&self, line: usize) -> bool {
        self.expiries[line % MOST_LINES] > self.loads
    }

    /// Uses a line, and tells whether it had to be loaded.
    pub fn misses(&mut self, line: usize) -> bool {
        let is_miss = !self.holds(line);
        self.loads = self.loads.saturating_add(is_miss.into());
        self.expiries[line % MOST_LINES] = self.loads.saturating_add(self.capacity);
        is_miss
    }
}
