//! Seeded random numbers, from Steele, Lea and Flood's SplitMix64. The constants are that generator's.
//!
//! The output's bytes depend on this sequence, so no crate's next version may change it.

/// A generator. Its field is its state, and any value serves as a seed.
pub(crate) struct Random(pub u64);

/// A hash of `value` in which every bit depends on every other.
#[inline]
pub(crate) fn scramble(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

impl Random {
    /// The next 64 random bits.
    #[inline]
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        scramble(self.0)
    }

    /// A number from 0 up to but not including `bound`, or 0 if that is 0.
    #[inline]
    pub fn below(&mut self, bound: usize) -> usize {
        ((u128::from(self.next()) * bound as u128) >> 64) as usize
    }

    /// A number from 0 up to but not including 1.
    #[inline]
    pub fn share(&mut self) -> f32 {
        let bits = f32::MANTISSA_DIGITS;
        (self.next() >> (u64::BITS - bits)) as f32 / (1 << bits) as f32
    }

    /// One of `items`, if there are any.
    #[inline]
    pub fn pick(&mut self, items: &[u32]) -> Option<u32> {
        items.get(self.below(items.len())).copied()
    }

    /// Puts `items` in a random order, by Fisher and Yates's method.
    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last + 1));
        }
    }

    /// Shuffles as fairly as [`Self::shuffle`], but to another order, on which the output of `reorder` depends.
    pub fn shuffle_forwards<T>(&mut self, items: &mut [T]) {
        for last in 1..items.len() {
            items.swap(last, self.below(last + 1));
        }
    }

    /// A generator with a sequence of its own, for work on another thread.
    pub fn fork(&mut self) -> Self {
        Self(self.next())
    }
}
