//! Simulated annealing of the tiles: rows move to tiles that load their columns anyway, and now and then to worse ones.
//!
//! The work goes in rounds. Each round parts the tiles into groups of neighbours, and rows move only within a group.
//! A tile's loads depend on its own rows alone, so the groups are annealed in parallel. [`TileGroup`] makes the moves.

use std::ops::Range;

use rayon::prelude::*;

use super::group::{LOAD, TileGroup};
use super::overlap::MOST_TILES;
use crate::matrix::{Lists, positions};
use crate::random::Random;

// These constants are all tuned.
const SWEEPS_PER_ROUND: usize = 10;
/// The temperature falls in a straight line. Its start is mild, since it should not melt what bisection found.
const FIRST_TEMPERATURE: i64 = LOAD * 3 / 10;
const LAST_TEMPERATURE: i64 = LOAD / 16;
/// So many sweeps at the end have no temperature, and take only moves that gain.
const COLD_SWEEPS: usize = 2;
/// The stiffness, which holds tiles to their sizes, rises in a straight line.
const FIRST_STIFFNESS: i64 = LOAD / 5;
const LAST_STIFFNESS: i64 = LOAD * 2 / 5;
/// How many random steps may look for a tile beside a group, before any free tile will do.
const STEPS_TO_FIND_A_TILE: usize = 24;
/// Each task needs a buffer as long as the columns, so a thread gets only about this many.
const TASKS_PER_THREAD: usize = 4;

/// Improves `order`, which lists the `rows` of a matrix, by offering each about `sweeps` moves.
///
/// `columns` is the transpose of `rows`.
pub(super) fn anneal(
    rows: &Lists,
    columns: &Lists,
    order: &mut [u32],
    tile_rows: usize,
    sweeps: usize,
    random: &mut Random,
) {
    let is_one_group = order.len() <= tile_rows * MOST_TILES;
    let rounds = if is_one_group { 1 } else { (sweeps / SWEEPS_PER_ROUND).max(2) };
    let per_round = sweeps / rounds;
    for round in 0..rounds {
        let tiles = TiledRows { rows, columns, order, tile_rows };
        let groups = tiles.form_groups(random);
        let seed = random.next();
        let anneal_group = |scratch: &mut Vec<u32>, group: &Vec<u32>| {
            // The group's first tile picks its sequence, so the result does not depend on the threads.
            let random = Random(seed ^ u64::from(group[0])).fork();
            tiles.anneal_group(group, round * per_round..(round + 1) * per_round, rounds * per_round, random, scratch)
        };
        let groups_per_task = groups.len().div_ceil(TASKS_PER_THREAD * rayon::current_num_threads());
        let new_scratch = || vec![0; columns.len()];
        let annealed: Vec<_> =
            groups.par_iter().with_min_len(groups_per_task).map_init(new_scratch, anneal_group).collect();
        for (&tile, members) in groups.iter().flatten().zip(annealed.iter().flatten()) {
            order[tile as usize * tile_rows..][..members.len()].copy_from_slice(members);
        }
    }
}

/// A matrix, and the tiles that its rows are in at the start of a round.
struct TiledRows<'a> {
    /// The columns of each row.
    rows: &'a Lists,
    /// The rows of each column.
    columns: &'a Lists,
    /// The rows, tile after tile.
    order: &'a [u32],
    tile_rows: usize,
}

impl TiledRows<'_> {
    /// The rows of `tile`.
    fn members(&self, tile: u32) -> &[u32] {
        let rest = &self.order[tile as usize * self.tile_rows..];
        &rest[..self.tile_rows.min(rest.len())]
    }

    /// Parts the tiles into the fewest groups that are small enough, each grown from tiles that share columns.
    fn form_groups(&self, random: &mut Random) -> Vec<Vec<u32>> {
        let tiles = self.order.len().div_ceil(self.tile_rows);
        let group_size = tiles.div_ceil(tiles.div_ceil(MOST_TILES));
        let positions = positions(self.order);
        let mut is_free = vec![true; tiles];
        let mut groups = Vec::<Vec<u32>>::new();
        let start = random.below(tiles);
        let mut in_rotation = (start..tiles).chain(0..start);
        for taken in 0..tiles {
            if taken % group_size == 0 {
                groups.push(Vec::new());
            }
            let group = &mut groups[taken / group_size];
            let rows_beside = (0..STEPS_TO_FIND_A_TILE).filter_map(|_| self.random_row_beside(group, random));
            let tiles_beside = rows_beside.map(|row| positions[row as usize] as usize / self.tile_rows);
            let tile = tiles_beside.chain(&mut in_rotation).find(|&tile| is_free[tile]).expect("a tile is left");
            is_free[tile] = false;
            group.push(tile as u32);
        }
        groups
    }

    /// Steps at random from a row of `group`, through one of its columns, to a row that shares it.
    fn random_row_beside(&self, group: &[u32], random: &mut Random) -> Option<u32> {
        let tile = random.pick(group)?;
        let row = random.pick(self.members(tile))?;
        let column = random.pick(&self.rows[row])?;
        random.pick(&self.columns[column])
    }

    /// Runs `sweeps`, of `total_sweeps` in all rounds, on a group of `tiles`. Returns the new rows of each tile.
    ///
    /// `scratch` has a zero for each column, before and after.
    fn anneal_group(
        &self,
        tiles: &[u32],
        sweeps: Range<usize>,
        total_sweeps: usize,
        mut random: Random,
        scratch: &mut [u32],
    ) -> Vec<Vec<u32>> {
        let members: Vec<&[u32]> = tiles.iter().map(|&tile| self.members(tile)).collect();
        let mut group = TileGroup::new(self.rows, &members, scratch);
        for sweep in sweeps {
            let interpolate = |first: i64, last: i64| first + (last - first) * sweep as i64 / total_sweeps as i64;
            let is_cold = sweep + COLD_SWEEPS >= total_sweeps;
            let temperature = if is_cold { 0 } else { interpolate(FIRST_TEMPERATURE, LAST_TEMPERATURE) };
            group.sweep(temperature, interpolate(FIRST_STIFFNESS, LAST_STIFFNESS), &mut random);
        }
        group.restore_sizes();
        let mut new_members = vec![Vec::new(); tiles.len()];
        for (row, tile) in members.concat().into_iter().zip(group.tile_of) {
            new_members[usize::from(tile)].push(row);
        }
        new_members
    }
}
