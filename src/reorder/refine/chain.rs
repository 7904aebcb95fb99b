//! Orders the rows within each tile, so that each shares columns with the few before it.
//!
//! This has no effect on a tile's loads. But a kernel shares a load of x only among the few neighbouring rows whose
//! sums it has in registers, and its cache may hold less than a tile needs.

use std::ops::Range;

use crate::matrix::Lists;
use crate::parallel;

/// The most rows that are chained together, since the work grows with their square. A taller tile has several chains.
const LONGEST_CHAIN: usize = 64;
/// What is left of a row's pull on the others, after one more row is placed. Tuned.
const FADING: f32 = 0.5;
/// The chains that one task makes.
const CHAINS_PER_TASK: usize = 64;

/// An order of `rows` that keeps each in its tile.
pub(super) fn within_tiles(rows: &Lists, tile_rows: usize) -> Vec<u32> {
    let mut chains = Vec::new();
    for top in (0..rows.len()).step_by(tile_rows) {
        let end = rows.len().min(top + tile_rows);
        chains
            .extend((top..end).step_by(LONGEST_CHAIN).map(|first| first as u32..end.min(first + LONGEST_CHAIN) as u32));
    }
    let order_of =
        |task: &[Range<u32>]| task.iter().flat_map(|members| chain(rows, members.clone())).collect::<Vec<_>>();
    parallel::map(chains.chunks(CHAINS_PER_TASK), order_of).concat()
}

/// Starts with the first of `members`, and then always takes the one that the last few pull hardest.
fn chain(rows: &Lists, members: Range<u32>) -> Vec<u32> {
    let shared = shared_columns(rows, members.clone());
    // A long row shares columns with any other, so its pull counts for less.
    let weights: Vec<f32> = members.clone().map(|row| 1.0 / (rows[row].len() as f32 + 1.0).sqrt()).collect();
    let mut pulls = vec![0.0; members.len()];
    let mut waiting: Vec<usize> = (0..members.len()).collect();
    let mut order = Vec::with_capacity(members.len());
    while !waiting.is_empty() {
        let pull_at = |place: usize| pulls[waiting[place]];
        let hardest =
            (1..waiting.len()).fold(0, |best, place| if pull_at(place) > pull_at(best) { place } else { best });
        let next = waiting.remove(hardest);
        order.push(members.start + next as u32);
        for &other in &waiting {
            pulls[other] = FADING * pulls[other] + weights[other] * shared[next][other] as f32;
        }
    }
    order
}

/// For each two of `members`, counted from the first, how many columns both use.
fn shared_columns(rows: &Lists, members: Range<u32>) -> Vec<[u32; LONGEST_CHAIN]> {
    let mut uses = Vec::new();
    for (member, row) in members.clone().enumerate() {
        uses.extend(rows[row].iter().map(|&column| (column, member as u8)));
    }
    uses.sort_unstable_by_key(|&(column, _)| column);
    let mut shared = vec![[0; LONGEST_CHAIN]; members.len()];
    for users in uses.chunk_by(|a, b| a.0 == b.0) {
        for &(_, member) in users {
            for &(_, other) in users {
                shared[usize::from(member)][usize::from(other)] += 1;
            }
        }
    }
    shared
}
