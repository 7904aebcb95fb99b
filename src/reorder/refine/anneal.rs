//! Simulated annealing of the tiles, in rounds. Each round parts them into groups, which threads take apart from
//! each other: a tile's loads depend on its own rows alone.

use rayon::prelude::*;

use super::group::{Group, LOAD, MOST_TILES};
use crate::random::Random;
use crate::reorder::lists::{Lists, positions};

const SWEEPS_PER_ROUND: usize = 10;
/// From the first sweep to the last. The start is mild, since it should not melt what bisection found.
const TEMPERATURE: [i64; 2] = [LOAD * 3 / 10, LOAD / 16];
const STIFFNESS: [i64; 2] = [LOAD / 5, LOAD * 2 / 5];

/// Offers each row `sweeps` moves. `order` lists the rows of `matrix`, and `columns` is its transpose.
pub(super) fn anneal(
    matrix: &Lists,
    columns: &Lists,
    order: &mut [u32],
    tile: usize,
    sweeps: usize,
    random: &mut Random,
) {
    let rounds = if order.len() <= tile * MOST_TILES { 1 } else { (sweeps / SWEEPS_PER_ROUND).max(2) };
    let per_round = sweeps / rounds;
    for round in 0..rounds {
        let groups = groups(matrix, columns, order, tile, random);
        let seed = random.next();
        let improve = |scratch: &mut Vec<u32>, tiles: &Vec<u32>| {
            let members: Vec<&[u32]> = tiles.iter().map(|&id| rows_of(order, tile, id)).collect();
            let mut group = Group::new(matrix, &members, scratch);
            let mut random = Random(seed ^ u64::from(tiles[0])).fork();
            for sweep in round * per_round..(round + 1) * per_round {
                let between = |[from, to]: [i64; 2]| from + (to - from) * sweep as i64 / (rounds * per_round) as i64;
                let temperature = if sweep + 2 >= rounds * per_round { 0 } else { between(TEMPERATURE) };
                group.sweep(temperature, between(STIFFNESS), &mut random);
            }
            group.balance();
            let mut rows = vec![Vec::new(); tiles.len()];
            for (row, home) in members.concat().into_iter().zip(group.tile_of) {
                rows[usize::from(home)].push(row);
            }
            rows
        };
        let share = groups.len().div_ceil(4 * rayon::current_num_threads());
        let improved: Vec<_> =
            groups.par_iter().with_min_len(share).map_init(|| vec![0; columns.len()], improve).collect();
        for (&id, rows) in groups.iter().flatten().zip(improved.iter().flatten()) {
            order[id as usize * tile..][..rows.len()].copy_from_slice(rows);
        }
    }
}

fn rows_of(order: &[u32], tile: usize, id: u32) -> &[u32] {
    let rest = &order[id as usize * tile..];
    &rest[..tile.min(rest.len())]
}

/// Grows each group by random steps from a tile's row, through a column, to another row's tile.
fn groups(matrix: &Lists, columns: &Lists, order: &[u32], tile: usize, random: &mut Random) -> Vec<Vec<u32>> {
    const STEPS_TO_FIND_A_TILE: usize = 24;
    let tiles = order.len().div_ceil(tile);
    let positions = positions(order);
    let size = tiles.div_ceil(tiles.div_ceil(MOST_TILES));
    let mut is_free = vec![true; tiles];
    let mut groups = Vec::<Vec<u32>>::new();
    let start = random.below(tiles);
    let mut in_turn = (start..tiles).chain(0..start);
    for taken in 0..tiles {
        if taken % size == 0 {
            groups.push(Vec::new());
        }
        let group = &mut groups[taken / size];
        let mut step = || {
            let from = random.pick(group)?;
            let row = random.pick(rows_of(order, tile, from))?;
            let column = random.pick(&matrix[row])?;
            Some(positions[random.pick(&columns[column])? as usize] as usize / tile).filter(|&id| is_free[id])
        };
        let near = (0..STEPS_TO_FIND_A_TILE).find_map(|_| step());
        let id = near.or_else(|| in_turn.find(|&id| is_free[id])).expect("a tile is left");
        is_free[id] = false;
        group.push(id as u32);
    }
    groups
}
