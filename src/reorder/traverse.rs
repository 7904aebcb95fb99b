//! Adaptive depth traversal, from "Rethinking Tiling and Dataflow for SpMM Acceleration: A Graph Transformation
//! Framework" by Ghazizadeh, Yin, Tian, Ye, Yao and Zheng.
//!
//! The paper grows tiles at the same time. Growing one after another keeps the result the same on every run.

use super::graph::Graph;
use crate::matrix::UNUSED;

/// The vertices, tile after tile. A tile is full once `tile` of its vertices have rows.
pub(super) fn traverse(graph: &Graph, tile: usize, depth: usize) -> Vec<u32> {
    let count = graph.vertices.len();
    let mut search = Search {
        graph,
        order: Vec::with_capacity(count),
        is_owned: vec![false; count],
        unread: graph.neighbours.starts.clone(),
        family_tiles: vec![0; count],
        tile: 1,
        rows: 0,
        unseen: 0,
        passed: Vec::new(),
        unchecked: 0,
    };
    let mut path = Vec::new();
    let mut restart_from = 0;
    let mut tile_start = 0;
    // The gaps that earlier tiles left are filled in the order of those tiles, which keeps each filling local.
    let mut oldest = 0;
    while search.order.len() < count {
        let next = match path.last() {
            Some(&vertex) => (path.len() <= depth).then(|| search.free_neighbour(vertex)).flatten(),
            None => {
                let near = search.neighbour_from(&mut restart_from).or_else(|| search.neighbour_from(&mut oldest));
                Some(near.unwrap_or_else(|| search.any_free()))
            }
        };
        let Some(vertex) = next else {
            path.pop();
            continue;
        };
        search.take(vertex);
        path.push(vertex);
        if search.rows == tile {
            search.rows = 0;
            search.tile += 1;
            search.unchecked = search.passed.len();
            path.clear();
            // The next tile starts beside this one, and from then on looks only to its own members.
            restart_from = std::mem::replace(&mut tile_start, search.order.len());
        } else if restart_from < tile_start {
            restart_from = tile_start;
        }
    }
    search.order
}

struct Search<'a> {
    graph: &'a Graph,
    order: Vec<u32>,
    is_owned: Vec<bool>,
    /// For each vertex, its first neighbour that was not yet tried. So each edge is read once, even a hub's.
    unread: Vec<usize>,
    /// For each family, the last tile that took a piece of it. Tiles count from 1.
    family_tiles: Vec<u32>,
    tile: u32,
    rows: usize,
    /// The vertices before this one are owned, or among those `passed`.
    unseen: u32,
    /// The pieces of a family that may still be free, for each family that had a piece in the tile when it came up.
    passed: Vec<std::ops::Range<u32>>,
    /// Those after this many are known to have kin in this tile.
    unchecked: usize,
}

impl Search<'_> {
    fn take(&mut self, id: u32) {
        let vertex = self.graph.vertices[id as usize];
        self.order.push(id);
        self.is_owned[id as usize] = true;
        self.family_tiles[vertex.family as usize] = self.tile;
        self.rows += usize::from(vertex.row != UNUSED);
    }

    /// Whether its parent or a sibling is in this tile.
    fn has_kin_here(&self, id: u32) -> bool {
        self.family_tiles[self.graph.vertices[id as usize].family as usize] == self.tile
    }

    fn free_neighbour(&mut self, id: u32) -> Option<u32> {
        let neighbours = &self.graph.neighbours;
        let unread = &neighbours.items[self.unread[id as usize]..neighbours.starts[id as usize + 1]];
        let found = unread.iter().position(|&other| !self.is_owned[other as usize] && !self.has_kin_here(other));
        self.unread[id as usize] += found.unwrap_or(unread.len());
        found.map(|offset| unread[offset])
    }

    /// A free neighbour of the earliest vertex that has one, from the position `member` in the order on.
    fn neighbour_from(&mut self, member: &mut usize) -> Option<u32> {
        loop {
            if let Some(found) = self.free_neighbour(*self.order.get(*member)?) {
                return Some(found);
            }
            *member += 1;
        }
    }

    /// Any free vertex. It has kin in the tile only if all that are left do.
    fn any_free(&mut self) -> u32 {
        while let Some(place) = self.unchecked.checked_sub(1) {
            self.unchecked = place;
            if let Some(id) = self.free_piece(place).filter(|&id| !self.has_kin_here(id)) {
                return id;
            }
        }
        let vertices = &self.graph.vertices;
        while let Some(vertex) = vertices.get(self.unseen as usize) {
            let id = self.unseen;
            if self.is_owned[id as usize] {
                self.unseen += 1;
            } else if self.has_kin_here(id) {
                self.unseen +=
                    vertices[id as usize..].iter().take_while(|next| next.family == vertex.family).count() as u32;
                self.passed.push(id..self.unseen);
            } else {
                return id;
            }
        }
        loop {
            if let Some(id) = self.free_piece(self.passed.len().checked_sub(1).expect("a vertex is free")) {
                return id;
            }
        }
    }

    /// The first free piece of a family that was passed. A family with none is forgotten.
    fn free_piece(&mut self, place: usize) -> Option<u32> {
        let found = self.passed[place].clone().find(|&id| !self.is_owned[id as usize]);
        match found {
            Some(id) => self.passed[place].start = id,
            None => drop(self.passed.swap_remove(place)),
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::{Entry, Sparse};
    use crate::reorder::arrangement::Arrangement;

    fn graph(size: usize, edges: impl IntoIterator<Item = (u32, u32)>, max_degree: usize) -> Graph {
        let both_ways = |(a, b)| [(a, b), (b, a)].map(|(row, column)| Entry { row, column, value: 1.0 });
        let entries: Vec<Entry> = edges.into_iter().flat_map(both_ways).collect();
        let mut arrangement = Arrangement::of(&Sparse::from_entries(size, size, &entries));
        arrangement.split_rows(max_degree);
        arrangement.split_columns(max_degree);
        Graph::new(&arrangement, true)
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
