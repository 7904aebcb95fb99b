//! A model of a set-associative cache, through which a kernel's accesses are replayed to count their misses.

/// What a way holds before its first use.
const EMPTY: u64 = u64::MAX;

/// Which lines a cache holds. A full set drops the line that was used least recently.
pub(crate) struct CacheSets<const WAYS: usize> {
    /// The lines in each set, the most recently used first.
    sets: Vec<[u64; WAYS]>,
}

impl<const WAYS: usize> CacheSets<WAYS> {
    /// An empty cache with room for so many lines. The low bits of a line's number choose its set.
    pub fn new(lines: usize) -> Self {
        let count = lines / WAYS;
        assert!(count.is_power_of_two(), "a cache has a power of two of sets");
        Self { sets: vec![[EMPTY; WAYS]; count] }
    }

    /// Uses a line, and tells whether it had to be loaded.
    pub fn misses(&mut self, line: u64) -> bool {
        let set_number = line as usize & (self.sets.len() - 1);
        let mut moved = line;
        for way in &mut self.sets[set_number] {
            std::mem::swap(way, &mut moved);
            if moved == line {
                return false;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_way_only_to_later_ones_of_its_own_set() {
        let mut cache = CacheSets::<2>::new(4);
        let misses = [0, 2, 1, 3, 0, 4, 0, 2, 1].map(|line| cache.misses(line));
        assert_eq!(misses, [true, true, true, true, false, true, false, true, false]);
    }
}
