//! Reverse Cuthill-McKee, with each component started at a far end, as George and Liu find one.

use super::lists::Lists;

/// Searches for a farther start rarely gain after this many.
const MOST_RESTARTS: usize = 3;

pub(super) fn reverse_cuthill_mckee(neighbours: &Lists) -> Vec<u32> {
    let degree = |vertex: u32| neighbours[vertex].len();
    let mut starts: Vec<u32> = (0..neighbours.len() as u32).collect();
    starts.sort_by_key(|&vertex| degree(vertex));
    let mut order = Vec::with_capacity(starts.len());
    let mut is_seen = vec![false; starts.len()];
    for mut start in starts {
        if is_seen[start as usize] {
            continue;
        }
        let first = order.len();
        let mut most_levels = 0;
        for restart in 0..=MOST_RESTARTS {
            for vertex in order.drain(first..) {
                is_seen[vertex as usize] = false;
            }
            let (levels, last_level) = search(neighbours, start, &mut order, &mut is_seen);
            if levels <= most_levels || restart == MOST_RESTARTS {
                break;
            }
            most_levels = levels;
            start = order[last_level..].iter().copied().min_by_key(|&vertex| degree(vertex)).unwrap_or(start);
        }
    }
    order.reverse();
    order
}

/// Appends `start`'s component breadth first, low degrees first. Returns its levels, and where the last one begins.
fn search(neighbours: &Lists, start: u32, order: &mut Vec<u32>, is_seen: &mut [bool]) -> (usize, usize) {
    let mut levels = 1;
    let mut level = order.len()..order.len() + 1;
    order.push(start);
    is_seen[start as usize] = true;
    loop {
        for position in level.clone() {
            let found = order.len();
            let unseen = |other: &u32| !std::mem::replace(&mut is_seen[*other as usize], true);
            order.extend(neighbours[order[position]].iter().copied().filter(unseen));
            order[found..].sort_by_key(|&vertex| neighbours[vertex].len());
        }
        if order.len() == level.end {
            return (levels, level.start);
        }
        levels += 1;
        level = level.end..order.len();
    }
}
