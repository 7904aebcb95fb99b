//! Vertex decomposition that knows the tiles: a hub hands entries to tiles that load their columns anyway.

use std::cmp::Reverse;

use crate::reorder::arrangement::{Arrangement, default_max_degree};
use crate::reorder::lists::Lists;

/// The rows of a column that are asked for their tiles.
const ROWS_ASKED: usize = 16;

struct Piece {
    gain: usize,
    hub: u32,
    tile: usize,
    columns: Vec<u32>,
}

/// Adds the pieces that save most, under 1% of the rows. Each pushes a short row out of its tile, to the end.
pub(super) fn split_hubs(arrangement: &Arrangement, columns: &Lists, tile: usize) -> Option<Arrangement> {
    let rows = &arrangement.entries;
    let threshold = default_max_degree(rows.iter().map(|row| row.len() as u32).collect());
    let is_hub: Vec<bool> = rows.iter().map(|row| row.len() > threshold).collect();
    let mut by_length: Vec<u32> = (0..rows.len() as u32).collect();
    for members in by_length.chunks_mut(tile) {
        members.sort_by_key(|&row| rows[row].len());
    }

    let mut pieces = Vec::new();
    let mut votes = vec![0u32; rows.len().div_ceil(tile)];
    for hub in (0..rows.len() as u32).filter(|&row| is_hub[row as usize]) {
        for share in offers(hub, rows, columns, &is_hub, tile, &mut votes).chunk_by(|a, b| a.0 == b.0) {
            // The piece is an extra row, and the row that it pushes out may find none of its columns.
            let cost = 1 + rows[by_length[share[0].0 * tile]].len();
            if share.len() > cost + 1 {
                let columns = share.iter().map(|&(_, column)| column).collect();
                pieces.push(Piece { gain: share.len() - cost, hub, tile: share[0].0, columns });
            }
        }
    }
    pieces.sort_by_key(|piece| Reverse(piece.gain));

    let mut order: Vec<u32> = (0..rows.len() as u32).collect();
    let mut taken = vec![0; votes.len()];
    let mut added = Lists::with_capacity(0, 0);
    let mut sources = arrangement.row_sources.clone();
    let mut given = Vec::new();
    for piece in pieces.into_iter().take(rows.len().saturating_sub(1) / 100) {
        let members = by_length.chunks(tile).nth(piece.tile).expect("the piece is for one of the tiles");
        let Some(&pushed_out) = members[..members.len() / 2].get(taken[piece.tile]) else { continue };
        taken[piece.tile] += 1;
        order[pushed_out as usize] = sources.len() as u32;
        order.push(pushed_out);
        sources.push(sources[piece.hub as usize]);
        given.extend(piece.columns.iter().map(|&column| (piece.hub, column)));
        added.push(piece.columns);
    }
    if given.is_empty() {
        return None;
    }
    order[rows.len()..].sort_unstable();
    given.sort_unstable();

    let mut entries = Lists::with_capacity(sources.len(), rows.items.len());
    let mut given = given.into_iter().peekable();
    for (id, row) in rows.iter().enumerate() {
        entries.push(row.iter().copied().filter(|&column| given.next_if_eq(&(id as u32, column)).is_none()));
    }
    for piece in added.iter() {
        entries.push(piece.iter().copied());
    }
    let mut split = Arrangement { entries, row_sources: sources, col_sources: arrangement.col_sources.clone() };
    split.order_rows(&order);
    Some(split)
}

/// The columns that the hub's tile loads for the hub alone, each after the tile that has it and most of the others.
///
/// `votes` has a zero for each tile, before and after.
fn offers(
    hub: u32,
    rows: &Lists,
    columns: &Lists,
    is_hub: &[bool],
    tile: usize,
    votes: &mut [u32],
) -> Vec<(usize, u32)> {
    let tile_of = |row: u32| row as usize / tile;
    let is_alone = |column: &&u32| {
        let users = &columns[**column];
        let first = users.partition_point(|&row| tile_of(row) < tile_of(hub));
        users.get(first + 1).is_none_or(|&row| tile_of(row) != tile_of(hub))
    };
    let mut takers = Lists::with_capacity(0, 0);
    let alone: Vec<u32> = rows[hub].iter().filter(is_alone).copied().collect();
    for &column in &alone {
        // Another hub may be about to give the column away too.
        let users = columns[column].iter().take(ROWS_ASKED).filter(|&&row| !is_hub[row as usize]);
        let mut last = None;
        takers.push(users.map(|&row| tile_of(row) as u32).filter(|&id| last.replace(id) != Some(id)));
    }
    for &id in &takers.items {
        votes[id as usize] += 1;
    }
    let best = |tiles: &[u32]| tiles.iter().map(|&id| id as usize).max_by_key(|&id| votes[id]);
    let mut offers: Vec<_> =
        takers.iter().zip(alone).filter_map(|(tiles, column)| Some((best(tiles)?, column))).collect();
    for &id in &takers.items {
        votes[id as usize] = 0;
    }
    offers.sort_unstable();
    offers
}
