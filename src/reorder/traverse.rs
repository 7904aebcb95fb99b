//! Adaptive depth traversal, from "Rethinking Tiling and Dataflow for SpMM Acceleration: A Graph Transformation
//! Framework" by Ghazizadeh, Yin, Tian, Ye, Yao and Zheng.
//!
//! Each tile grows by a depth-first search. The search turns back at a given depth, at a vertex that some tile has
//! taken, and at a piece of a split vertex whose *sibling*, another piece of it, is in this tile. A search that runs
//! dry starts again beside the tile, else beside the oldest tile that has a free neighbour, else anywhere.
//!
//! The paper grows tiles at the same time. Growing one after another keeps the result the same on every run.

use std::ops::Range;

use super::graph::MatrixGraph;
use crate::matrix::UNUSED;

/// The vertices, tile after tile. A tile is full once `tile_rows` of its vertices have rows.
pub(super) fn traverse(graph: &MatrixGraph, tile_rows: usize, depth: usize) -> Vec<u32> {
    let mut traversal = Traversal::new(graph);
    // The vertices from the start of the present search to where it stands.
    let mut path = Vec::new();
    // These three are positions in the order. A search that runs dry looks for a new start from `nearby` on, and then
    // from `oldest` on. So the gaps that earlier tiles left are filled in their order, which keeps each filling local.
    let mut tile_start = 0;
    let mut nearby = 0;
    let mut oldest = 0;
    while traversal.order.len() < graph.vertices.len() {
        let next = match path.last() {
            Some(&vertex) if path.len() <= depth => traversal.free_neighbour(vertex),
            Some(_) => None,
            None => Some(traversal.new_start(&mut nearby, &mut oldest)),
        };
        let Some(vertex) = next else {
            path.pop();
            continue;
        };
        traversal.take(vertex);
        path.push(vertex);
        if traversal.rows_in_tile == tile_rows {
            traversal.start_next_tile();
            path.clear();
            // The next tile starts beside this one, and from then on looks only to its own members.
            nearby = tile_start;
            tile_start = traversal.order.len();
        } else {
            nearby = nearby.max(tile_start);
        }
    }
    traversal.order
}

/// The tiles so far, and what finds a free vertex quickly.
struct Traversal<'a> {
    graph: &'a MatrixGraph,
    /// The vertices that tiles have taken.
    order: Vec<u32>,
    is_taken: Vec<bool>,
    /// For each vertex, the position of its first neighbour that was not yet tried. So each edge is read once.
    untried: Vec<usize>,
    /// For each family, the last tile that took a piece of it.
    family_tiles: Vec<u32>,
    /// The tile that is growing. Tiles count from 1.
    tile: u32,
    rows_in_tile: usize,
    /// How far the scan for any free vertex has come. The vertices before this one are taken, or in `skipped`.
    scanned: u32,
    /// For each family that the scan skipped because it had a piece in the tile, the pieces that may still be free.
    skipped: Vec<Range<u32>>,
    /// How many of `skipped`, from the first, have not been tried for this tile. The others have a piece in it.
    skipped_to_try: usize,
}

impl<'a> Traversal<'a> {
    fn new(graph: &'a MatrixGraph) -> Self {
        let count = graph.vertices.len();
        Self {
            graph,
            order: Vec::with_capacity(count),
            is_taken: vec![false; count],
            untried: graph.neighbours.starts.clone(),
            family_tiles: vec![0; count],
            tile: 1,
            rows_in_tile: 0,
            scanned: 0,
            skipped: Vec::new(),
            skipped_to_try: 0,
        }
    }

    /// Adds a free vertex to the tile.
    fn take(&mut self, id: u32) {
        let vertex = self.graph.vertices[id as usize];
        self.order.push(id);
        self.is_taken[id as usize] = true;
        self.family_tiles[vertex.family as usize] = self.tile;
        self.rows_in_tile += usize::from(vertex.row != UNUSED);
    }

    fn start_next_tile(&mut self) {
        self.tile += 1;
        self.rows_in_tile = 0;
        self.skipped_to_try = self.skipped.len();
    }

    fn has_sibling_in_tile(&self, id: u32) -> bool {
        let family = self.graph.vertices[id as usize].family;
        self.family_tiles[family as usize] == self.tile
    }

    /// The next neighbour of a vertex that is free and has no sibling in the tile.
    fn free_neighbour(&mut self, id: u32) -> Option<u32> {
        let neighbours = &self.graph.neighbours;
        let untried = &neighbours.items[self.untried[id as usize]..neighbours.starts[id as usize + 1]];
        let found =
            untried.iter().position(|&other| !self.is_taken[other as usize] && !self.has_sibling_in_tile(other));
        self.untried[id as usize] += found.unwrap_or(untried.len());
        found.map(|offset| untried[offset])
    }

    /// A vertex to start a search from. `nearby` and `oldest` are where to look in the order, and are moved on.
    fn new_start(&mut self, nearby: &mut usize, oldest: &mut usize) -> u32 {
        for position in [nearby, oldest] {
            while let Some(&member) = self.order.get(*position) {
                if let Some(neighbour) = self.free_neighbour(member) {
                    return neighbour;
                }
                *position += 1;
            }
        }
        self.any_free()
    }

    /// Any free vertex. It has a sibling in the tile only if all that are left do.
    fn any_free(&mut self) -> u32 {
        // Families that were skipped for an earlier tile come first.
        while self.skipped_to_try > 0 {
            self.skipped_to_try -= 1;
            if let Some(id) = self.free_piece(self.skipped_to_try)
                && !self.has_sibling_in_tile(id)
            {
                return id;
            }
        }
        let vertices = &self.graph.vertices;
        while let Some(vertex) = vertices.get(self.scanned as usize) {
            let id = self.scanned;
            if self.is_taken[id as usize] {
                self.scanned += 1;
            } else if self.has_sibling_in_tile(id) {
                let pieces = vertices[id as usize..].iter().take_while(|next| next.family == vertex.family).count();
                self.scanned += pieces as u32;
                self.skipped.push(id..self.scanned);
            } else {
                return id;
            }
        }
        loop {
            let last = self.skipped.len().checked_sub(1).expect("a vertex is free");
            if let Some(id) = self.free_piece(last) {
                return id;
            }
        }
    }

    /// The first free piece of the family `skipped[index]`. A family with none is forgotten.
    fn free_piece(&mut self, index: usize) -> Option<u32> {
        let found = self.skipped[index].clone().find(|&id| !self.is_taken[id as usize]);
        if let Some(id) = found {
            self.skipped[index].start = id;
        } else {
            self.skipped.swap_remove(index);
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::{Entry, Sparse};
    use crate::reorder::arrangement::Arrangement;

    fn graph(size: usize, edges: impl IntoIterator<Item = (u32, u32)>, max_degree: usize) -> MatrixGraph {
        let both_ways = |(a, b)| [(a, b), (b, a)].map(|(row, column)| Entry { row, column, value: 1.0 });
        let entries: Vec<Entry> = edges.into_iter().flat_map(both_ways).collect();
        let mut arrangement = Arrangement::of(&Sparse::from_entries(size, size, &entries));
        arrangement.split_rows(max_degree);
        arrangement.split_columns(max_degree);
        MatrixGraph::new(&arrangement, true)
    }

    #[test]
    fn the_search_turns_back_at_its_depth() {
        let two_arms = graph(7, [(0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (5, 6)], 9);
        assert_eq!(traverse(&two_arms, 7, 3), [0, 1, 2, 3, 4, 5, 6]);
        assert_eq!(traverse(&two_arms, 7, 2), [0, 1, 2, 4, 5, 3, 6]);
        assert_eq!(traverse(&two_arms, 7, 1), [0, 1, 4, 2, 3, 5, 6]);
    }

    #[test]
    fn siblings_get_tiles_of_their_own() {
        let wheel = graph(41, (1..=40).flat_map(|rim| [(0, rim), (rim, rim % 40 + 1)]), 10);
        let order = traverse(&wheel, 8, 5);
        let hubs =
            order.chunks(8).map(|tile| tile.iter().filter(|&&id| wheel.vertices[id as usize].family == 0).count());
        assert_eq!(hubs.filter(|&count| count == 1).count(), 4);
    }
}
