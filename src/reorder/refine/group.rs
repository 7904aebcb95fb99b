//! Up to 64 tiles that trade rows. A word has a bit for each, so one pass over a row's columns prices every move.

use super::hypergraph::NONE;
use crate::random::Random;
use crate::reorder::lists::Lists;

pub(super) const MOST_TILES: usize = 64;
/// One load, in the fixed point of temperatures and penalties. Floats' logarithms differ between machines.
pub(super) const LOAD: i64 = 1 << 10;
/// How many tiles a row weighs up before it moves.
const CANDIDATES: usize = 6;

/// The tiles that have a column in at least one row, and in at least two.
#[derive(Clone, Copy, Default)]
struct Holders {
    once: u64,
    twice: u64,
}

pub(super) struct Group {
    /// Each row's columns, without those that no other row of the group has.
    rows: Lists,
    pub tile_of: Vec<u8>,
    /// The rows that each tile has too many.
    excess: Vec<i64>,
    holders: Vec<Holders>,
    /// For each column and tile, the rows that have it.
    counts: Vec<u16>,
}

/// For each tile, how many of one row's columns it needs anyway. Word i has bit i of every count.
struct Shared {
    planes: [u64; 32],
    depth: usize,
    /// The count of the row's own tile, if the row were not in it.
    at_home: i64,
}

impl Shared {
    #[inline]
    fn of(&self, tile: usize) -> i64 {
        self.planes[..self.depth].iter().rev().fold(0, |count, plane| 2 * count + (plane >> tile & 1) as i64)
    }

    /// The tiles whose count is at least `least`, which is positive.
    #[inline]
    fn at_least(&self, least: i64) -> u64 {
        let step = |so_far: u64, (bit, &plane)| if least >> bit & 1 == 1 { so_far & plane } else { so_far | plane };
        if least >> self.depth > 0 { 0 } else { self.planes[..self.depth].iter().enumerate().fold(!0, step) }
    }

    /// Those of `tiles` with the highest count.
    #[inline]
    fn highest(&self, tiles: u64) -> u64 {
        self.planes[..self.depth]
            .iter()
            .rev()
            .fold(tiles, |best, plane| if best & plane == 0 { best } else { best & plane })
    }
}

fn bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(lowest)
    })
}

/// Nearly `-ln(u) * temperature / ln(2)`, where `word` stands for a u between 0 and 1.
#[inline]
fn heat(word: u32, temperature: i64) -> i64 {
    let log2 = i64::from(((word | 1) as f32).to_bits() >> 13) - (127 << 10);
    ((32 * LOAD - log2) * temperature) / LOAD
}

impl Group {
    /// `tiles` lists each tile's rows of `matrix`. `scratch` has a zero for each column, before and after.
    pub fn new(matrix: &Lists, tiles: &[&[u32]], scratch: &mut [u32]) -> Self {
        let members = || tiles.iter().copied().flatten().map(|&row| &matrix[row]);
        // A column's entry goes from 0 to NONE in its first row, and to its number from 1 in its second.
        let mut columns = 0;
        let mut touched = Vec::new();
        for &column in members().flatten() {
            let entry = &mut scratch[column as usize];
            if *entry == 0 {
                *entry = NONE;
                touched.push(column);
            } else if *entry == NONE {
                columns += 1;
                *entry = columns;
            }
        }
        let mut rows = Lists::with_capacity(0, 0);
        for row in members() {
            rows.push(row.iter().map(|&column| scratch[column as usize]).filter(|&id| id != NONE).map(|id| id - 1));
        }
        for &column in &touched {
            scratch[column as usize] = 0;
        }

        let mut group = Self {
            rows,
            tile_of: tiles.iter().enumerate().flat_map(|(tile, rows)| rows.iter().map(move |_| tile as u8)).collect(),
            excess: tiles.iter().map(|rows| -(rows.len() as i64)).collect(),
            holders: vec![Holders::default(); columns as usize],
            counts: vec![0; columns as usize * tiles.len()],
        };
        for row in 0..group.tile_of.len() {
            group.count(row, 1);
        }
        group
    }

    /// Counts a row into its tile, or with a `change` of -1 out of it.
    #[inline]
    fn count(&mut self, row: usize, change: i16) {
        let tile = usize::from(self.tile_of[row]);
        let tiles = self.excess.len();
        self.excess[tile] += i64::from(change);
        for &column in &self.rows[row as u32] {
            // In a tile so large that this wraps, a move is merely mispriced.
            let count = &mut self.counts[column as usize * tiles + tile];
            *count = count.wrapping_add_signed(change);
            let Holders { once, twice } = &mut self.holders[column as usize];
            *once = *once & !(1 << tile) | u64::from(*count > 0) << tile;
            *twice = *twice & !(1 << tile) | u64::from(*count > 1) << tile;
        }
    }

    fn relocate(&mut self, row: usize, tile: usize) {
        self.count(row, -1);
        self.tile_of[row] = tile as u8;
        self.count(row, 1);
    }

    #[inline]
    fn share(&self, row: usize, shared: &mut Shared) {
        let columns = &self.rows[row as u32];
        let home = self.tile_of[row];
        shared.depth = (usize::BITS - columns.len().leading_zeros()) as usize;
        shared.at_home = 0;
        // Three planes in registers hold the sum of seven columns.
        for (batch, columns) in columns.chunks(7).enumerate() {
            let mut sum = [0; 3];
            for &column in columns {
                let Holders { once, twice } = self.holders[column as usize];
                shared.at_home += (twice >> home & 1) as i64;
                let carry = sum[0] & once;
                sum = [sum[0] ^ once, sum[1] ^ carry, sum[2] | sum[1] & carry];
            }
            if batch == 0 {
                shared.planes[..3].copy_from_slice(&sum);
                for plane in &mut shared.planes[3..shared.depth.max(3)] {
                    *plane = 0;
                }
                continue;
            }
            let mut carry = 0;
            for (plane, term) in shared.planes.iter_mut().zip(sum) {
                (*plane, carry) = (*plane ^ term ^ carry, *plane & term | carry & (*plane ^ term));
            }
            for plane in &mut shared.planes[3..shared.depth] {
                (*plane, carry) = (*plane ^ carry, *plane & carry);
            }
        }
    }

    /// Offers each row a move. One that adds `temperature` to the cost is taken half of the time.
    ///
    /// Tiles may drift from their sizes, at a cost of `stiffness` times half the square of the difference.
    pub fn sweep(&mut self, temperature: i64, stiffness: i64, random: &mut Random) {
        let mut shared = Shared { planes: [0; 32], depth: 0, at_home: 0 };
        for row in 0..self.tile_of.len() {
            self.share(row, &mut shared);
            let home = usize::from(self.tile_of[row]);
            let word = random.next();
            let to_beat = shared.at_home * LOAD - stiffness * (self.excess[home] - 1) - heat(word as u32, temperature);
            let likely = shared.at_least(((to_beat - stiffness * 2) / LOAD + 1).max(1)) & !(1 << home);
            let turn = (word >> 32) as u32 % 64;
            let some = |tiles: u64| bits(tiles.rotate_right(turn)).map(|bit| (bit + turn as usize) % 64);
            let mut best = (to_beat, home);
            let mut weigh = |tile: usize| {
                let worth = shared.of(tile) * LOAD - stiffness * self.excess[tile];
                if worth > best.0 {
                    best = (worth, tile);
                }
            };
            if likely != 0 {
                let highest = shared.highest(likely);
                some(highest).chain(some(likely & !highest)).take(CANDIDATES).for_each(&mut weigh);
            }
            if to_beat < LOAD {
                // A row with little to lose may go anywhere, which is how full tiles shed rows.
                Some((((word >> 40) * self.excess.len() as u64) >> 24) as usize)
                    .filter(|&tile| tile != home)
                    .map(weigh);
            }
            if best.1 != home {
                self.relocate(row, best.1);
            }
        }
    }

    /// Brings every tile back to its size, by passing rows along the cheapest chains of tiles.
    pub fn balance(&mut self) {
        let tiles = self.excess.len();
        let mut shared = Shared { planes: [0; 32], depth: 0, at_home: 0 };
        // For each pair of tiles, the cost and the row of the cheapest move.
        let mut moves = vec![[(i64::MAX, 0); MOST_TILES]; tiles];
        let mut stale = !0u64;
        while self.excess.iter().any(|&excess| excess > 0) {
            let mut loosest = [(i64::MAX, 0); MOST_TILES];
            for tile in bits(stale).take_while(|&tile| tile < tiles) {
                moves[tile] = loosest;
            }
            for (row, &home) in self.tile_of.iter().enumerate().filter(|(_, home)| stale >> **home & 1 == 1) {
                self.share(row, &mut shared);
                let home = usize::from(home);
                loosest[home] = loosest[home].min((shared.at_home, row));
                for tile in bits(shared.at_least((shared.at_home - loosest[home].0).max(0) + 1)) {
                    moves[home][tile] = moves[home][tile].min((shared.at_home - shared.of(tile), row));
                }
            }
            for (moves, loosest) in moves.iter_mut().zip(loosest) {
                for cheapest in moves.iter_mut() {
                    *cheapest = loosest.min(*cheapest);
                }
            }
            stale = 0;
            while let Some(chain) = self.cheapest_chain(&moves, stale) {
                for pair in chain.windows(2) {
                    self.relocate(moves[pair[1]][pair[0]].1, pair[0]);
                    stale |= 1 << pair[0] | 1 << pair[1];
                }
            }
        }
    }

    /// Dijkstra's path to a tile with too few rows from one with too many, which is last. It avoids `stale` tiles.
    fn cheapest_chain(&self, moves: &[[(i64, usize); MOST_TILES]], stale: u64) -> Option<Vec<usize>> {
        let mut open = (!0 >> (MOST_TILES - moves.len())) & !stale;
        let mut reached = [(i64::MAX, None); MOST_TILES];
        for tile in bits(open).filter(|&tile| self.excess[tile] > 0) {
            reached[tile].0 = 0;
        }
        loop {
            let tile = bits(open).min_by_key(|&tile| reached[tile].0).filter(|&tile| reached[tile].0 < i64::MAX)?;
            if self.excess[tile] < 0 {
                return Some(std::iter::successors(Some(tile), |&tile| reached[tile].1).collect());
            }
            open &= !(1 << tile);
            for next in bits(open) {
                // Each step costs a little, so that of equal chains the shortest wins.
                let cost = moves[tile][next].0.max(0).saturating_mul(8).saturating_add(reached[tile].0 + 1);
                if cost < reached[next].0 {
                    reached[next] = (cost, Some(tile));
                }
            }
        }
    }
}
