//! A model of two levels of data cache, which counts the misses of a call.
//!
//! Both start empty, and a store allocates a line as a load does.

use serde::Serialize;

pub(super) const LINE_BYTES: u64 = 64;
const WAYS: usize = 8;
const L1_BYTES: usize = 32 << 10;
const L2_BYTES: usize = 512 << 10;

/// What an empty way holds. No address is in this line.
const NO_LINE: u64 = u64::MAX;

/// Lines of 64 bytes in a 32 KiB L1 and a 512 KiB L2, both 8-way and least recently used, which start empty.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CacheCounts {
    /// The lines that loads and stores touched.
    pub accesses: u64,
    /// The accesses whose line was not in L1.
    pub l1_misses: u64,
    /// The accesses whose line was in neither level.
    pub l2_misses: u64,
}

/// The L1 and the L2, and what they have seen.
pub(super) struct DataCaches {
    l1: CacheLevel,
    l2: CacheLevel,
    pub counts: CacheCounts,
}

/// One set-associative cache, which drops the least recently used line of a set.
pub(super) struct CacheLevel {
    /// The lines of each set, the most recently used first. The number of sets is a power of two.
    sets: Vec<[u64; WAYS]>,
}

impl DataCaches {
    pub fn new() -> Self {
        Self { l1: CacheLevel::new(L1_BYTES), l2: CacheLevel::new(L2_BYTES), counts: CacheCounts::default() }
    }

    pub fn access(&mut self, address: u64, length: usize) {
        for line in address / LINE_BYTES..(address + length as u64).div_ceil(LINE_BYTES) {
            self.counts.accesses += 1;
            if !self.l1.touch(line) {
                self.counts.l1_misses += 1;
                self.counts.l2_misses += u64::from(!self.l2.touch(line));
            }
        }
    }
}

impl CacheLevel {
    pub fn new(bytes: usize) -> Self {
        Self { sets: vec![[NO_LINE; WAYS]; bytes / LINE_BYTES as usize / WAYS] }
    }

    /// Makes `line` the most recently used of its set, and returns whether it was there.
    pub fn touch(&mut self, line: u64) -> bool {
        let set = line as usize & (self.sets.len() - 1);
        // The line goes in front, and the others move back until one takes its old way or falls off the end.
        let mut displaced = line;
        for way in &mut self.sets[set] {
            displaced = std::mem::replace(way, displaced);
            if displaced == line {
                return true;
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_set_drops_its_least_recently_used_line() {
        let mut cache = DataCaches::new();
        for way in [0, 1, 2, 3, 4, 5, 6, 7, 0, 8, 0, 1] {
            cache.access(way * (L1_BYTES / WAYS) as u64, 4);
        }
        assert_eq!((cache.counts.accesses, cache.counts.l1_misses, cache.counts.l2_misses), (12, 10, 9));
    }

    #[test]
    fn an_access_counts_once_for_each_line_that_it_touches() {
        let mut cache = DataCaches::new();
        cache.access(60, 72);
        assert_eq!((cache.counts.accesses, cache.counts.l1_misses), (3, 3));
    }
}
