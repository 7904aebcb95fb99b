//! Two levels of data cache, which start empty. A store allocates a line as a load does.

use super::CacheCounts;

pub(super) const LINE_BYTES: u64 = 64;
const WAYS: usize = 8;
const L1_BYTES: usize = 32 << 10;
const L2_BYTES: usize = 512 << 10;

pub(super) struct Cache {
    l1: Level,
    l2: Level,
    pub counts: CacheCounts,
}

/// The lines of each set, the most recently used first.
pub(super) struct Level(Vec<[u64; WAYS]>);

impl Cache {
    pub fn new() -> Self {
        Self { l1: Level::new(L1_BYTES), l2: Level::new(L2_BYTES), counts: CacheCounts::default() }
    }

    pub fn access(&mut self, address: u64, length: usize) {
        for line in address / LINE_BYTES..(address + length as u64).div_ceil(LINE_BYTES) {
            self.counts.accesses += 1;
            if !self.l1.hits(line) {
                self.counts.l1_misses += 1;
                self.counts.l2_misses += u64::from(!self.l2.hits(line));
            }
        }
    }
}

impl Level {
    pub fn new(bytes: usize) -> Self {
        Self(vec![[u64::MAX; WAYS]; bytes / LINE_BYTES as usize / WAYS])
    }

    pub fn hits(&mut self, line: u64) -> bool {
        let index = line as usize & (self.0.len() - 1);
        let mut displaced = line;
        self.0[index].iter_mut().any(|way| {
            displaced = std::mem::replace(way, displaced);
            displaced == line
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_set_drops_its_least_recently_used_line() {
        let mut cache = Cache::new();
        for way in [0, 1, 2, 3, 4, 5, 6, 7, 0, 8, 0, 1] {
            cache.access(way * (L1_BYTES / WAYS) as u64, 4);
        }
        assert_eq!((cache.counts.accesses, cache.counts.l1_misses, cache.counts.l2_misses), (12, 10, 9));
    }

    #[test]
    fn an_access_counts_once_for_each_line_that_it_touches() {
        let mut cache = Cache::new();
        cache.access(60, 72);
        assert_eq!((cache.counts.accesses, cache.counts.l1_misses), (3, 3));
    }
}
