//! Counts, for 64 tiles at once, how many of one row's columns each tile loads anyway.
//!
//! That count is the row's *overlap* with the tile, and moving the row saves the difference of two overlaps. A set of
//! tiles is a word with a bit for each. The counts are bit-sliced: plane i is a word that holds bit i of every tile's
//! count. Adding a column's set of tiles to all 64 counts then takes a few logical operations.

/// The most tiles that a set can hold.
pub(super) const MOST_TILES: usize = u64::BITS as usize;
/// Columns are first added up in this many planes, which stay in registers.
const BATCH_PLANES: usize = 3;
/// The most columns whose sum those planes can hold.
const BATCH_COLUMNS: usize = (1 << BATCH_PLANES) - 1;

/// The tiles in the set `tiles`, rising.
pub(super) fn tiles_in(mut tiles: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        if tiles == 0 {
            return None;
        }
        let lowest = tiles.trailing_zeros() as usize;
        tiles &= tiles - 1;
        Some(lowest)
    })
}

/// The tiles that use one column.
#[derive(Clone, Copy, Default)]
pub(super) struct ColumnUsers {
    /// The set of tiles in which at least one row has the column.
    once: u64,
    /// The set of tiles in which at least two rows have it.
    twice: u64,
}

impl ColumnUsers {
    /// Records that `count` rows of `tile` have the column.
    #[inline]
    pub fn set(&mut self, tile: usize, count: u16) {
        let other_tiles = !(1 << tile);
        self.once = self.once & other_tiles | u64::from(count > 0) << tile;
        self.twice = self.twice & other_tiles | u64::from(count > 1) << tile;
    }
}

/// One row's overlap with every tile.
#[derive(Default)]
pub(super) struct Overlaps {
    /// A row has fewer than 2^32 columns, so these planes hold any count.
    planes: [u64; 32],
    /// How many planes are in use.
    depth: usize,
    /// The overlap with the row's own tile, as it would be if the row were not in it.
    pub with_home: i64,
}

impl Overlaps {
    /// Counts the overlaps of a row that has `columns` and lies in the tile `home`. `users` goes by column.
    #[inline]
    pub fn count(&mut self, columns: &[u32], home: u8, users: &[ColumnUsers]) {
        self.depth = (usize::BITS - columns.len().leading_zeros()) as usize;
        self.with_home = 0;
        for (batch, columns) in columns.chunks(BATCH_COLUMNS).enumerate() {
            let mut ones = 0;
            let mut twos = 0;
            let mut fours = 0;
            for &column in columns {
                let ColumnUsers { once, twice } = users[column as usize];
                self.with_home += (twice >> home & 1) as i64;
                let carry = ones & once;
                ones ^= once;
                fours |= twos & carry;
                twos ^= carry;
            }
            if batch == 0 {
                self.set_to([ones, twos, fours]);
            } else {
                self.add([ones, twos, fours]);
            }
        }
    }

    #[inline(always)]
    fn set_to(&mut self, batch: [u64; BATCH_PLANES]) {
        self.planes[..BATCH_PLANES].copy_from_slice(&batch);
        self.planes[BATCH_PLANES..self.depth.max(BATCH_PLANES)].fill(0);
    }

    /// Adds the counts of a batch of columns, as 64 ripple-carry adders side by side.
    #[inline(always)]
    fn add(&mut self, batch: [u64; BATCH_PLANES]) {
        let mut carry = 0;
        for (plane, term) in self.planes.iter_mut().zip(batch) {
            let half_sum = *plane ^ term;
            let carry_out = *plane & term | carry & half_sum;
            *plane = half_sum ^ carry;
            carry = carry_out;
        }
        for plane in &mut self.planes[BATCH_PLANES..self.depth] {
            let carry_out = *plane & carry;
            *plane ^= carry;
            carry = carry_out;
        }
    }

    /// The overlap with `tile`.
    #[inline]
    pub fn with(&self, tile: usize) -> i64 {
        let mut count = 0;
        for plane in self.planes[..self.depth].iter().rev() {
            count = 2 * count + (plane >> tile & 1) as i64;
        }
        count
    }

    /// The set of tiles whose overlap is at least `least`, which is positive.
    #[inline]
    pub fn at_least(&self, least: i64) -> u64 {
        if least >> self.depth > 0 {
            return 0;
        }
        // After each plane, these are the tiles whose lower bits make a number no less than those of `least` do.
        let mut tiles = u64::MAX;
        for (bit, &plane) in self.planes[..self.depth].iter().enumerate() {
            tiles = if least >> bit & 1 == 1 { tiles & plane } else { tiles | plane };
        }
        tiles
    }

    /// Narrows the set `tiles` down to those with the highest overlap.
    #[inline]
    pub fn highest(&self, mut tiles: u64) -> u64 {
        for plane in self.planes[..self.depth].iter().rev() {
            if tiles & plane != 0 {
                tiles &= plane;
            }
        }
        tiles
    }
}
