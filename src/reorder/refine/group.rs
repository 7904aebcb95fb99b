//! A group of up to 64 tiles that trade rows, which is the inner loop of the annealing.
//!
//! A sweep offers each row one move, to a tile that already loads many of its columns. Rows move one at a time, so
//! tiles drift from their sizes, at a price. At the end, rows are passed from the tiles that have too many to those
//! that have too few, in the ways that add the fewest loads.

use super::overlap::{ColumnUsers, MOST_TILES, Overlaps, tiles_in};
use crate::matrix::Lists;
use crate::random::Random;

/// Costs and temperatures are fixed-point numbers, since the logarithms of floats differ between machines.
const FRACTION_BITS: u32 = 10;
/// The cost of one load.
pub(super) const LOAD: i64 = 1 << FRACTION_BITS;
/// How many likely tiles a row weighs up before it moves. Tuned.
const CANDIDATES: usize = 6;
/// In picking likely tiles, none is assumed to lack more rows than this. Tuned.
const ASSUMED_SHORTFALL: i64 = 2;
/// In a chain of moves, an added load costs this many times as much as a step. So of equal chains the shortest wins.
const STEPS_PER_LOAD: i64 = 8;

/// The state of one group. Its rows, columns and tiles are numbered within the group.
pub(super) struct TileGroup {
    /// Each row's columns, without those that no other row of the group has.
    rows: Lists,
    /// For each row, the tile that it is in.
    pub tile_of: Vec<u8>,
    /// For each tile, how many rows it has too many. It is negative if there are too few.
    excess: Vec<i64>,
    /// For each column, the tiles that use it.
    users: Vec<ColumnUsers>,
    /// For each column and in it each tile, how many rows have the column.
    counts: Vec<u16>,
}

/// A row that could leave its tile, and the loads that this would add. The cheaper of two sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RowMove {
    added_loads: i64,
    row: usize,
}

impl RowMove {
    const IMPOSSIBLE: Self = Self { added_loads: i64::MAX, row: 0 };
}

/// The cheapest move from one tile to each of the others.
type MovesFromTile = [RowMove; MOST_TILES];

/// The added cost that a move may have this time: nearly `-log2(u) * temperature`, for u = `draw` / 2^32.
#[inline]
fn allowed_loss(draw: u32, temperature: i64) -> i64 {
    const MANTISSA_BITS: u32 = 23;
    const EXPONENT_BIAS: i64 = 127;
    // A float's exponent, followed by the top of its mantissa, is nearly its logarithm in fixed point.
    let float_bits = ((draw | 1) as f32).to_bits();
    let log2_of_draw = i64::from(float_bits >> (MANTISSA_BITS - FRACTION_BITS)) - EXPONENT_BIAS * LOAD;
    (i64::from(u32::BITS) * LOAD - log2_of_draw) * temperature / LOAD
}

/// The rows of `tiles`, with only the columns that two or more of them have, renumbered. Also returns how many
/// columns those are. `marks` has a zero for each column of `matrix`, before and after.
fn rows_with_shared_columns(matrix: &Lists, tiles: &[&[u32]], marks: &mut [u32]) -> (Lists, usize) {
    // A column's mark is one of these two until a second row has it, and then its new number plus one.
    const UNSEEN: u32 = 0;
    const SEEN_ONCE: u32 = u32::MAX;
    let members = || tiles.iter().copied().flatten().map(|&row| &matrix[row]);
    let mut shared_columns = 0;
    let mut touched = Vec::new();
    for &column in members().flatten() {
        let mark = &mut marks[column as usize];
        if *mark == UNSEEN {
            *mark = SEEN_ONCE;
            touched.push(column);
        } else if *mark == SEEN_ONCE {
            shared_columns += 1;
            *mark = shared_columns;
        }
    }
    let mut rows = Lists::new();
    for row in members() {
        let row_marks = row.iter().map(|&column| marks[column as usize]);
        rows.push(row_marks.filter(|&mark| mark != SEEN_ONCE).map(|mark| mark - 1));
    }
    for &column in &touched {
        marks[column as usize] = UNSEEN;
    }
    (rows, shared_columns as usize)
}

impl TileGroup {
    /// `tiles` lists each tile's rows of `matrix`. `scratch` has a zero for each column, before and after.
    pub fn new(matrix: &Lists, tiles: &[&[u32]], scratch: &mut [u32]) -> Self {
        let (rows, columns) = rows_with_shared_columns(matrix, tiles, scratch);
        let mut tile_of = Vec::with_capacity(rows.len());
        for (tile, members) in tiles.iter().enumerate() {
            tile_of.resize(tile_of.len() + members.len(), tile as u8);
        }
        // The tiles start empty, and their rows are then counted in.
        let mut group = Self {
            rows,
            tile_of,
            excess: tiles.iter().map(|members| -(members.len() as i64)).collect(),
            users: vec![ColumnUsers::default(); columns],
            counts: vec![0; columns * tiles.len()],
        };
        for row in 0..group.tile_of.len() {
            group.count_row(row, 1);
        }
        group
    }

    fn tiles(&self) -> usize {
        self.excess.len()
    }

    /// Counts a row into its tile, or with a `change` of -1 out of it.
    #[inline]
    fn count_row(&mut self, row: usize, change: i16) {
        let tile = usize::from(self.tile_of[row]);
        let tiles = self.tiles();
        self.excess[tile] += i64::from(change);
        for &column in &self.rows[row as u32] {
            // In a tile so large that this wraps, a move is merely mispriced.
            let count = &mut self.counts[column as usize * tiles + tile];
            *count = count.wrapping_add_signed(change);
            self.users[column as usize].set(tile, *count);
        }
    }

    fn move_row(&mut self, row: usize, tile: usize) {
        self.count_row(row, -1);
        self.tile_of[row] = tile as u8;
        self.count_row(row, 1);
    }

    #[inline]
    fn count_overlaps(&self, row: usize, overlaps: &mut Overlaps) {
        overlaps.count(&self.rows[row as u32], self.tile_of[row], &self.users);
    }

    /// Offers each row a move. One that adds `temperature` to the cost is taken half of the time.
    ///
    /// Tiles may drift from their sizes, at a cost of `stiffness` times half the square of the difference.
    pub fn sweep(&mut self, temperature: i64, stiffness: i64, random: &mut Random) {
        let mut overlaps = Overlaps::default();
        for row in 0..self.tile_of.len() {
            self.count_overlaps(row, &mut overlaps);
            let home = usize::from(self.tile_of[row]);
            let tile = self.choose_tile(home, &overlaps, temperature, stiffness, random.next());
            if tile != home {
                self.move_row(row, tile);
            }
        }
    }

    /// The tile for a row in `home` to go to, which may be `home`.
    ///
    /// A tile is worth the loads that the row saves there, less the price of its size. The one random `draw` serves
    /// three choices: its low 32 bits give the allowed loss, the next 6 where the candidates start, and the top 24 a
    /// tile to try blindly.
    #[inline(always)]
    fn choose_tile(&self, home: usize, overlaps: &Overlaps, temperature: i64, stiffness: i64, draw: u64) -> usize {
        let worth_of_home = overlaps.with_home * LOAD - stiffness * (self.excess[home] - 1);
        let to_beat = worth_of_home - allowed_loss(draw as u32, temperature);
        let mut best_tile = home;
        let mut best_worth = to_beat;
        let mut weigh = |tile: usize| {
            let worth = overlaps.with(tile) * LOAD - stiffness * self.excess[tile];
            if worth > best_worth {
                best_tile = tile;
                best_worth = worth;
            }
        };

        let least_overlap = ((to_beat - stiffness * ASSUMED_SHORTFALL) / LOAD + 1).max(1);
        let likely = overlaps.at_least(least_overlap) & !(1 << home);
        if likely != 0 {
            // The tiles with the highest overlap go first. A random start keeps low numbers from being favoured.
            let start = (draw >> 32) as u32 % u64::BITS;
            let highest = overlaps.highest(likely);
            let mut weighed = 0;
            for tiles in [highest, likely & !highest] {
                for offset in tiles_in(tiles.rotate_right(start)).take(CANDIDATES - weighed) {
                    weigh((start as usize + offset) % MOST_TILES);
                    weighed += 1;
                }
            }
        }
        if to_beat < LOAD {
            // A row with little to lose may go anywhere, which is how full tiles shed rows.
            let any_tile = (((draw >> 40) * self.tiles() as u64) >> 24) as usize;
            if any_tile != home {
                weigh(any_tile);
            }
        }
        best_tile
    }

    /// Brings every tile back to its size, by passing rows along the cheapest chains of tiles.
    pub fn restore_sizes(&mut self) {
        let mut moves = vec![[RowMove::IMPOSSIBLE; MOST_TILES]; self.tiles()];
        // The set of tiles that have changed since their moves were priced.
        let mut stale = self.all_tiles();
        while self.excess.iter().any(|&excess| excess > 0) {
            self.price_moves(stale, &mut moves);
            stale = 0;
            while let Some(chain) = self.cheapest_chain(&moves, stale) {
                for step in chain.windows(2) {
                    let to = step[0];
                    let from = step[1];
                    self.move_row(moves[from][to].row, to);
                    stale |= 1 << from | 1 << to;
                }
            }
        }
    }

    fn all_tiles(&self) -> u64 {
        u64::MAX >> (MOST_TILES - self.tiles())
    }

    /// Finds the cheapest moves out of each tile in the set `tiles`.
    fn price_moves(&self, tiles: u64, moves: &mut [MovesFromTile]) {
        for tile in tiles_in(tiles) {
            moves[tile].fill(RowMove::IMPOSSIBLE);
        }
        // For each tile, the row with the least overlap there. It can go to any tile for no more than that.
        let mut loosest = [RowMove::IMPOSSIBLE; MOST_TILES];
        let mut overlaps = Overlaps::default();
        for (row, &home) in self.tile_of.iter().enumerate() {
            if tiles >> home & 1 == 0 {
                continue;
            }
            let home = usize::from(home);
            self.count_overlaps(row, &mut overlaps);
            loosest[home] = loosest[home].min(RowMove { added_loads: overlaps.with_home, row });
            // Only a tile with more overlap than this makes the row cheaper to move than the loosest.
            let break_even = overlaps.with_home - loosest[home].added_loads;
            for tile in tiles_in(overlaps.at_least(break_even + 1)) {
                let added_loads = overlaps.with_home - overlaps.with(tile);
                moves[home][tile] = moves[home][tile].min(RowMove { added_loads, row });
            }
        }
        for tile in tiles_in(tiles) {
            for cheapest in &mut moves[tile] {
                *cheapest = loosest[tile].min(*cheapest);
            }
        }
    }

    /// The cheapest chain of tiles from one with too many rows to one with too few, by Dijkstra's method.
    ///
    /// It is listed backwards, and avoids the set `stale`.
    fn cheapest_chain(&self, moves: &[MovesFromTile], stale: u64) -> Option<Vec<usize>> {
        const UNREACHED: i64 = i64::MAX;
        let mut open = self.all_tiles() & !stale;
        let mut costs = [UNREACHED; MOST_TILES];
        let mut came_from = [None; MOST_TILES];
        for tile in tiles_in(open).filter(|&tile| self.excess[tile] > 0) {
            costs[tile] = 0;
        }
        loop {
            let tile = tiles_in(open).min_by_key(|&tile| costs[tile])?;
            if costs[tile] == UNREACHED {
                return None;
            }
            if self.excess[tile] < 0 {
                return Some(std::iter::successors(Some(tile), |&tile| came_from[tile]).collect());
            }
            open &= !(1 << tile);
            for next in tiles_in(open) {
                // Dijkstra's method allows no negative costs, so a move that saves loads counts as adding none.
                let added_loads = moves[tile][next].added_loads.max(0);
                let cost = added_loads.saturating_mul(STEPS_PER_LOAD).saturating_add(costs[tile] + 1);
                if cost < costs[next] {
                    costs[next] = cost;
                    came_from[next] = Some(tile);
                }
            }
        }
    }
}
