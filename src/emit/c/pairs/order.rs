//! Orders pairs so that each finds most of its rows of x in the nearest cache.
//!
//! The search follows what that cache holds. Its next pair is always one with the largest share of its columns there,
//! and among those the one whose share changed last. "Speedup Graph Processing by Graph Ordering", by Wei, Yu, Lu and
//! Lin, orders a graph's vertices in a like way.

use std::collections::VecDeque;

use super::incidence::Incidence;

/// The rows of x that the search counts on the nearest cache to hold.
const CACHED_ROWS: usize = 112;
/// Shares are rounded to this many levels.
const LEVELS: usize = 32;
/// The most changes of a share that the search may have to make for each non-zero, or in all if that is more.
const CHANGES_PER_NONZERO: usize = 16;
const CHANGES_ALWAYS_ALLOWED: usize = 1 << 24;

/// The pairs that are still to be placed, by their levels. Each level is a ring, whose head follows the pairs.
struct WaitingPairs {
    previous: Vec<u32>,
    next: Vec<u32>,
    /// How many of each pair's columns are cached, or none once it is placed.
    hits: Vec<Option<u32>>,
}

impl WaitingPairs {
    fn new(count: usize) -> Self {
        let alone: Vec<u32> = (0..(count + LEVELS) as u32).collect();
        let mut waiting = Self { previous: alone.clone(), next: alone, hits: vec![Some(0); count] };
        for pair in (0..count).rev() {
            waiting.move_to(pair, 0);
        }
        waiting
    }

    fn head(&self, level: usize) -> usize {
        self.hits.len() + level
    }

    fn unlink(&mut self, pair: usize) {
        let previous = self.previous[pair];
        let next = self.next[pair];
        self.next[previous as usize] = next;
        self.previous[next as usize] = previous;
    }

    /// Puts a pair at the front of a level.
    fn move_to(&mut self, pair: usize, level: usize) {
        self.unlink(pair);
        let head = self.head(level);
        let first = self.next[head];
        self.next[pair] = first;
        self.previous[pair] = head as u32;
        self.previous[first as usize] = pair as u32;
        self.next[head] = pair as u32;
    }

    /// Removes the first pair of the highest level.
    fn take_best(&mut self) -> Option<usize> {
        let firsts = (0..LEVELS).rev().map(|level| self.next[self.head(level)] as usize);
        let best = firsts.into_iter().find(|&first| first < self.hits.len())?;
        self.unlink(best);
        self.hits[best] = None;
        Some(best)
    }

    /// Notes that a column of these pairs has entered the cache, or with -1 that it has left.
    fn change(&mut self, users: &[u32], by: i32, pairs: &Incidence) {
        for pair in users.iter().map(|&user| user as usize) {
            let Some(before) = self.hits[pair] else { continue };
            let hits = before.wrapping_add_signed(by);
            self.hits[pair] = Some(hits);
            let length = pairs.columns_of[pair as u32].len() + 1;
            let level = |hits: u32| (hits as usize * (LEVELS - 1)).div_ceil(length);
            if by > 0 || level(hits) != level(before) {
                self.move_to(pair, level(hits));
            }
        }
    }
}

/// The most users that a column may have and still be followed. Each use of it may change the share of all of them.
fn most_users(pairs: &Incidence) -> usize {
    let mut degrees: Vec<usize> = pairs.users_of.iter().map(<[u32]>::len).collect();
    degrees.sort_unstable();
    let allowed = CHANGES_ALWAYS_ALLOWED.max(CHANGES_PER_NONZERO * degrees.iter().sum::<usize>());
    let mut changes = 0;
    for degree in degrees {
        changes += degree * degree;
        if changes > allowed {
            return degree - 1;
        }
    }
    usize::MAX
}

/// The order in which to visit `pairs`.
pub(super) fn search(pairs: &Incidence) -> Vec<usize> {
    let most_users = most_users(pairs);
    let followed = |column: u32| Some(&pairs.users_of[column]).filter(|users| users.len() <= most_users);
    let mut waiting = WaitingPairs::new(pairs.columns_of.len());
    // The cache holds the columns that have a use in this queue, so it forgets the least recently used.
    let mut uses = VecDeque::new();
    let mut uses_of = vec![0u32; pairs.users_of.len()];
    let mut cached = 0;
    let mut order = Vec::new();
    while let Some(pair) = waiting.take_best() {
        order.push(pair);
        for &column in &pairs.columns_of[pair as u32] {
            uses.push_back(column);
            uses_of[column as usize] += 1;
            if uses_of[column as usize] == 1 {
                cached += 1;
                waiting.change(followed(column).unwrap_or_default(), 1, pairs);
            }
        }
        while cached > CACHED_ROWS {
            let column = uses.pop_front().expect("each cached column has a use");
            uses_of[column as usize] -= 1;
            if uses_of[column as usize] == 0 {
                cached -= 1;
                waiting.change(followed(column).unwrap_or_default(), -1, pairs);
            }
        }
    }
    order
}
