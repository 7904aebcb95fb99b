//! The read-only data of a model: weights, indices and tables, in one array of bytes.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

/// All the read-only data of a model. Equal arrays are kept once.
#[derive(Default)]
pub(crate) struct Constants {
    pub bytes: Vec<u8>,
    /// Where each array starts, by its hash.
    starts: HashMap<u64, usize>,
    hasher: RandomState,
}

impl Constants {
    /// The alignment of a long array, which is a cache line.
    pub const ALIGNMENT: usize = 64;
    /// An array of fewer bytes is aligned only as its elements need.
    const SHORTEST_ALIGNED: usize = 1024;

    /// Adds an array unless it is there already, and gives where it starts.
    pub fn add(&mut self, array: &[u8]) -> usize {
        let hash = self.hasher.hash_one(array);
        if let Some(&start) = self.starts.get(&hash)
            && self.bytes[start..].starts_with(array)
        {
            return start;
        }
        let alignment = if array.len() < Self::SHORTEST_ALIGNED { size_of::<u64>() } else { Self::ALIGNMENT };
        let start = self.bytes.len().next_multiple_of(alignment);
        self.bytes.resize(start, 0);
        self.bytes.extend_from_slice(array);
        self.starts.insert(hash, start);
        start
    }
}
