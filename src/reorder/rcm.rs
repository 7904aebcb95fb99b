//! Reverse Cuthill-McKee, which orders a graph's vertices so that the matrix's entries lie near its diagonal.
//!
//! Each component is listed breadth first, and the whole order is then reversed. The band is narrowest if the search
//! has many thin levels, so it should start at a far end of the component. As George and Liu do, it starts again from
//! its own last level for as long as that adds levels.

use crate::matrix::Lists;

/// Searches for a farther start rarely gain after this many.
const MOST_RESTARTS: usize = 3;

/// What a breadth-first search found out about its levels.
struct SearchLevels {
    count: usize,
    /// Where the last level starts in the order.
    last_start: usize,
}

/// The vertices in their new order.
pub(super) fn reverse_cuthill_mckee(neighbours: &Lists) -> Vec<u32> {
    let degree = |vertex: u32| neighbours[vertex].len();
    let mut by_degree: Vec<u32> = (0..neighbours.len() as u32).collect();
    by_degree.sort_by_key(|&vertex| degree(vertex));
    let mut order = Vec::with_capacity(neighbours.len());
    let mut is_seen = vec![false; neighbours.len()];
    for start in by_degree {
        if is_seen[start as usize] {
            continue;
        }
        let component_start = order.len();
        let mut levels = breadth_first(neighbours, start, &mut order, &mut is_seen);
        for _ in 0..MOST_RESTARTS {
            let last_level = order[levels.last_start..].iter().copied();
            let far_end = last_level.min_by_key(|&vertex| degree(vertex)).expect("no level is empty");
            for vertex in order.drain(component_start..) {
                is_seen[vertex as usize] = false;
            }
            let levels_before = levels.count;
            levels = breadth_first(neighbours, far_end, &mut order, &mut is_seen);
            if levels.count <= levels_before {
                break;
            }
        }
    }
    order.reverse();
    order
}

/// Appends the component of `start` to `order`, breadth first. Each vertex's new neighbours go by rising degree.
fn breadth_first(neighbours: &Lists, start: u32, order: &mut Vec<u32>, is_seen: &mut [bool]) -> SearchLevels {
    let mut count = 1;
    let mut level = order.len()..order.len() + 1;
    order.push(start);
    is_seen[start as usize] = true;
    loop {
        for position in level.clone() {
            let first_new = order.len();
            for &neighbour in &neighbours[order[position]] {
                if !is_seen[neighbour as usize] {
                    is_seen[neighbour as usize] = true;
                    order.push(neighbour);
                }
            }
            order[first_new..].sort_by_key(|&vertex| neighbours[vertex].len());
        }
        if order.len() == level.end {
            return SearchLevels { count, last_start: level.start };
        }
        count += 1;
        level = level.end..order.len();
    }
}
