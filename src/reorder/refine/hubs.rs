//! Splits hubs, the very long rows, in a way that knows the tiles.
//!
//! A hub makes its tile load many columns that no other row there needs. Some other tile may load a number of them
//! anyway. If the hub hands those entries to that tile, as a row of their own, the loads are saved. Tiles have a fixed
//! size, so each such piece pushes a short row out of its tile, to the end of the matrix, for annealing to place.

use std::cmp::Reverse;

use crate::matrix::Lists;
use crate::reorder::arrangement::{Arrangement, VERTICES_PER_SPLIT, default_max_degree};

/// How many of a column's rows are asked for their tiles. Tuned.
const ROWS_ASKED: usize = 16;

/// Some entries of a hub, and the tile that they could go to.
struct HubPiece {
    /// The loads that the piece is expected to save.
    gain: usize,
    hub: u32,
    tile: usize,
    columns: Vec<u32>,
}

/// A column of a hub, and the tile that is to take it. They sort by tile.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ColumnOffer {
    tile: usize,
    column: u32,
}

/// A matrix in tiles, and what the search for pieces needs to know of its rows.
struct HubSearch<'a> {
    /// The columns of each row.
    rows: &'a Lists,
    /// The rows of each column, rising.
    columns: &'a Lists,
    tile_rows: usize,
    is_hub: Vec<bool>,
    /// The rows tile after tile, and in each tile from the shortest.
    by_length: Vec<u32>,
}

/// The arrangement with the pieces that save most, which add under 1% to its rows. None if no piece saves loads.
///
/// `columns` is the transpose of its entries.
pub(super) fn split_hubs(arrangement: &Arrangement, columns: &Lists, tile_rows: usize) -> Option<Arrangement> {
    let search = HubSearch::new(arrangement, columns, tile_rows);
    let rows = arrangement.rows();
    let mut candidates = search.find_pieces();
    candidates.sort_by_key(|piece| Reverse(piece.gain));
    candidates.truncate(rows.saturating_sub(1) / VERTICES_PER_SPLIT);

    // The pieces are numbered after the rows. Each takes the place of the shortest row that its tile still has.
    let mut order: Vec<u32> = (0..rows as u32).collect();
    let mut pieces_in_tile = vec![0; search.tiles()];
    let mut pieces = Vec::new();
    for piece in candidates {
        let members = search.shortest_first(piece.tile);
        let shorter_half = &members[..members.len() / 2];
        let Some(&pushed_out) = shorter_half.get(pieces_in_tile[piece.tile]) else { continue };
        pieces_in_tile[piece.tile] += 1;
        order[pushed_out as usize] = (rows + pieces.len()) as u32;
        order.push(pushed_out);
        pieces.push(piece);
    }
    if pieces.is_empty() {
        return None;
    }
    // In their old order, the rows that were pushed out of one tile stay together.
    order[rows..].sort_unstable();
    let mut split = with_pieces(arrangement, &pieces);
    split.order_rows(&order);
    Some(split)
}

/// The arrangement with the entries of `pieces` taken from their hubs, and added as rows at the end.
fn with_pieces(arrangement: &Arrangement, pieces: &[HubPiece]) -> Arrangement {
    let mut given_away = Vec::new();
    for piece in pieces {
        given_away.extend(piece.columns.iter().map(|&column| (piece.hub, column)));
    }
    given_away.sort_unstable();
    let mut given_away = given_away.into_iter().peekable();

    let mut entries = Lists::with_capacity(arrangement.rows() + pieces.len(), arrangement.entries.items.len());
    for (row, columns) in (0..).zip(arrangement.entries.iter()) {
        // The rows' entries come in the order that `given_away` is sorted in.
        let is_kept = |&column: &u32| given_away.next_if_eq(&(row, column)).is_none();
        entries.push(columns.iter().copied().filter(is_kept));
    }
    let mut row_sources = arrangement.row_sources.clone();
    for piece in pieces {
        entries.push_slice(&piece.columns);
        row_sources.push(arrangement.row_sources[piece.hub as usize]);
    }
    Arrangement { entries, row_sources, col_sources: arrangement.col_sources.clone() }
}

impl<'a> HubSearch<'a> {
    fn new(arrangement: &'a Arrangement, columns: &'a Lists, tile_rows: usize) -> Self {
        let rows = &arrangement.entries;
        let threshold = default_max_degree(arrangement.row_degrees());
        let is_hub = rows.iter().map(|row| row.len() > threshold).collect();
        let mut by_length: Vec<u32> = (0..rows.len() as u32).collect();
        for members in by_length.chunks_mut(tile_rows) {
            members.sort_by_key(|&row| rows[row].len());
        }
        Self { rows, columns, tile_rows, is_hub, by_length }
    }

    fn tiles(&self) -> usize {
        self.rows.len().div_ceil(self.tile_rows)
    }

    fn tile_of(&self, row: u32) -> usize {
        row as usize / self.tile_rows
    }

    /// The rows of `tile`, from the shortest.
    fn shortest_first(&self, tile: usize) -> &[u32] {
        let rest = &self.by_length[tile * self.tile_rows..];
        &rest[..self.tile_rows.min(rest.len())]
    }

    /// Every piece of every hub that is expected to save at least two loads.
    fn find_pieces(&self) -> Vec<HubPiece> {
        let mut pieces = Vec::new();
        let mut votes = vec![0; self.tiles()];
        for hub in (0..self.rows.len() as u32).filter(|&row| self.is_hub[row as usize]) {
            let offers = self.offers(hub, &mut votes);
            for offers in offers.chunk_by(|a, b| a.tile == b.tile) {
                let tile = offers[0].tile;
                // The piece is an extra row, and the row that it pushes out may find none of its columns.
                let pushed_out = self.shortest_first(tile)[0];
                let cost = 1 + self.rows[pushed_out].len();
                if offers.len() > cost + 1 {
                    let columns = offers.iter().map(|offer| offer.column).collect();
                    pieces.push(HubPiece { gain: offers.len() - cost, hub, tile, columns });
                }
            }
        }
        pieces
    }

    /// Whether `hub`, which has `column`, is the only row of its tile that does.
    fn is_only_user(&self, hub: u32, column: u32) -> bool {
        let tile = self.tile_of(hub);
        let users = &self.columns[column];
        let first_in_tile = users.partition_point(|&row| self.tile_of(row) < tile);
        users.get(first_in_tile + 1).is_none_or(|&row| self.tile_of(row) != tile)
    }

    /// Offers each column that is loaded for `hub` alone to another tile that has it, sorted by tile.
    ///
    /// Each column votes for the tiles that have it, and goes to the one with the most votes, so that the pieces are
    /// few and large. `votes` has a zero for each tile, before and after.
    fn offers(&self, hub: u32, votes: &mut [u32]) -> Vec<ColumnOffer> {
        let columns: Vec<u32> =
            self.rows[hub].iter().copied().filter(|&column| self.is_only_user(hub, column)).collect();
        let mut takers = Lists::new();
        let mut tiles = Vec::new();
        for &column in &columns {
            // Another hub is no taker, since it may be about to give the column away too.
            let users = self.columns[column].iter().take(ROWS_ASKED).filter(|&&row| !self.is_hub[row as usize]);
            tiles.clear();
            tiles.extend(users.map(|&row| self.tile_of(row) as u32));
            tiles.dedup();
            takers.push_slice(&tiles);
        }

        for &tile in &takers.items {
            votes[tile as usize] += 1;
        }
        let mut offers = Vec::new();
        for (tiles, column) in takers.iter().zip(columns) {
            if let Some(&tile) = tiles.iter().max_by_key(|&&tile| votes[tile as usize]) {
                offers.push(ColumnOffer { tile: tile as usize, column });
            }
        }
        for &tile in &takers.items {
            votes[tile as usize] = 0;
        }
        offers.sort_unstable();
        offers
    }
}
