//! Chooses each row's successor in a chain, from a *window* of the rows that come next in the given order.
//!
//! A good successor shares columns with the runs before it, and finds its other rows of x in the cache. The window is
//! short, so the work stays in step with the non-zeros. Bringing distant rows together is the job of `spc reorder`.
//!
//! Each column is worth some *credit* to every row that has it, and the row with the highest score comes next.

use std::collections::VecDeque;

use super::columns::LocalColumns;
use super::runs::OpenRuns;

/// The most rows in the window.
const WINDOW: usize = 512;
/// The window stops growing once a non-zero in it has this many others in its column, on average. A change of credit
/// reaches them all, so this bounds the work for each non-zero.
const MOST_CROWDING: usize = 64;

// The scores are roughly in cycles. Their sizes are tuned, and halving or doubling one changes little.
/// The credit of a column that the row would share with the runs before it.
const SHARED: f32 = 18.0;
/// The credit of a column whose row of x is in the cache.
const CACHED: f32 = 7.0;
/// More credit for such a column, divided among the rows that still need it. Serving the last frees its place for good.
const LAST_USE: f32 = 16.0;
/// What each of a row's columns takes from its score, where the cache matters.
const FETCHED: f32 = 5.0;
/// What a row loses for each place that it lies further on in the given order.
const LATENESS: f32 = 0.12;

/// A row's place in a chain.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub row: usize,
    /// The length of its run, if every run has its partners.
    pub steps: usize,
}

/// The order in which to chain the rows. The empty ones come first, where no step multiplies anything into them.
///
/// The cache holds `cached_rows` rows of x and y. With none, all of x is taken to be there.
pub(super) fn arrange(columns: &LocalColumns, partners: usize, cached_rows: Option<usize>) -> Vec<Link> {
    let is_empty = |row: &usize| columns.of_rows[*row as u32].is_empty();
    let mut links: Vec<Link> = (0..columns.of_rows.len()).filter(is_empty).map(|row| Link { row, steps: 0 }).collect();
    let mut waiting = (0..columns.of_rows.len()).filter(|row| !is_empty(row)).enumerate();
    let mut window = Window::new(columns, cached_rows);
    let mut runs = OpenRuns::new(columns, partners);
    loop {
        while window.has_room()
            && let Some((place, row)) = waiting.next()
        {
            window.admit(row, place);
        }
        let Some(row) = window.take_best() else { return links };
        links.push(Link { row, steps: runs.push(row) });
        runs.close_finished();
        window.visit(row, runs.offered());
    }
}

#[derive(Clone, Copy, Default)]
struct ColumnState {
    /// Where its list starts in [`Window::users`], and how long that is now.
    first_user: usize,
    user_count: usize,
    /// How many rows have it that are not in the chain yet.
    uses_left: usize,
    /// While its row of x is in the cache, the time of its last use.
    used_at: Option<usize>,
    /// Whether the next row could take it from an earlier run.
    is_offered: bool,
    /// What it has added to the scores of its users.
    credit: f32,
}

struct Window<'a> {
    columns: &'a LocalColumns,
    states: Vec<ColumnState>,
    /// For each column, the slots of the rows in the window that have it.
    users: Vec<u16>,
    /// The row in each slot, and its score. A free slot has the score [`f32::NEG_INFINITY`].
    rows: Vec<usize>,
    scores: Vec<f32>,
    free_slots: Vec<usize>,
    nonzeros: usize,
    /// The pairs of non-zeros in the window that lie in one column.
    pairs: usize,
    /// The columns that the next row could take from earlier runs.
    offered: Vec<u32>,
    cache: Option<RecentUses>,
}

/// A cache that drops the row which was used least recently.
struct RecentUses {
    /// Each use with its time, the oldest first: of a column's row of x, or else of a row of y.
    uses: VecDeque<(usize, Option<u32>)>,
    time: usize,
    held: usize,
    capacity: usize,
}

impl<'a> Window<'a> {
    fn new(columns: &'a LocalColumns, cached_rows: Option<usize>) -> Self {
        let mut states = vec![ColumnState::default(); columns.count];
        for &column in &columns.of_rows.items {
            states[column as usize].uses_left += 1;
        }
        let mut end = 0;
        for state in &mut states {
            state.first_user = end;
            end += state.uses_left;
        }
        Self {
            columns,
            states,
            users: vec![0; end],
            rows: Vec::new(),
            scores: Vec::new(),
            free_slots: Vec::new(),
            nonzeros: 0,
            pairs: 0,
            offered: Vec::new(),
            cache: cached_rows.map(|capacity| RecentUses { uses: VecDeque::new(), time: 0, held: 0, capacity }),
        }
    }

    fn has_room(&self) -> bool {
        self.rows.len() - self.free_slots.len() < WINDOW && 2 * self.pairs <= MOST_CROWDING * self.nonzeros
    }

    /// Adds the row that has this place in the given order.
    fn admit(&mut self, row: usize, place: usize) {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.rows.push(0);
            self.scores.push(0.0);
            self.rows.len() - 1
        });
        let columns = &self.columns.of_rows[row as u32];
        let mut score =
            if self.cache.is_some() { -FETCHED * columns.len() as f32 - LATENESS * place as f32 } else { 0.0 };
        for &column in columns {
            let state = &mut self.states[column as usize];
            self.users[state.first_user + state.user_count] = slot as u16;
            self.pairs += state.user_count;
            state.user_count += 1;
            score += state.credit;
        }
        self.nonzeros += columns.len();
        self.rows[slot] = row;
        self.scores[slot] = score;
    }

    /// Removes the row with the highest score.
    fn take_best(&mut self) -> Option<usize> {
        let mut best_slot = None;
        let mut best_score = f32::NEG_INFINITY;
        for (slot, &score) in self.scores.iter().enumerate() {
            if score > best_score {
                best_slot = Some(slot);
                best_score = score;
            }
        }
        let slot = best_slot?;
        let row = self.rows[slot];
        for &column in &self.columns.of_rows[row as u32] {
            let state = &mut self.states[column as usize];
            let users = &mut self.users[state.first_user..][..state.user_count];
            let place = users.iter().position(|&user| usize::from(user) == slot).expect("it was admitted");
            state.user_count -= 1;
            state.uses_left -= 1;
            users[place] = users[state.user_count];
            self.pairs -= state.user_count;
            self.nonzeros -= 1;
        }
        self.scores[slot] = f32::NEG_INFINITY;
        self.free_slots.push(slot);
        Some(row)
    }

    /// Makes a row the last of the chain, and gives every column that this affects its new credit.
    fn visit(&mut self, row: usize, offered: Vec<u32>) {
        let columns = &self.columns.of_rows[row as u32];
        let mut changed = std::mem::replace(&mut self.offered, offered);
        for &column in &changed {
            self.states[column as usize].is_offered = false;
        }
        for &column in &self.offered {
            self.states[column as usize].is_offered = true;
        }
        changed.extend(&self.offered);
        if let Some(cache) = &mut self.cache {
            changed.extend(columns);
            cache.visit(columns, &mut self.states, &mut changed);
        }
        for column in changed {
            self.update_credit(column);
        }
    }

    fn update_credit(&mut self, column: u32) {
        let state = &mut self.states[column as usize];
        let for_sharing = if state.is_offered { SHARED } else { 0.0 };
        let for_cache = if state.used_at.is_some() { CACHED + LAST_USE / state.uses_left.max(1) as f32 } else { 0.0 };
        let change = for_sharing + for_cache - state.credit;
        if change == 0.0 {
            return;
        }
        state.credit = for_sharing + for_cache;
        for &slot in &self.users[state.first_user..][..state.user_count] {
            self.scores[usize::from(slot)] += change;
        }
    }
}

impl RecentUses {
    /// Uses the rows of x for these columns, and one row of y. The columns that this drops are added to `dropped`.
    fn visit(&mut self, columns: &[u32], states: &mut [ColumnState], dropped: &mut Vec<u32>) {
        self.time += 1;
        for &column in columns {
            let was_held = states[column as usize].used_at.replace(self.time).is_some();
            self.held += usize::from(!was_held);
            self.uses.push_back((self.time, Some(column)));
        }
        self.held += 1;
        self.uses.push_back((self.time, None));
        while self.held > self.capacity
            && let Some((time, column)) = self.uses.pop_front()
        {
            if let Some(column) = column {
                // A later use keeps it in the cache.
                if states[column as usize].used_at.take_if(|&mut used_at| used_at == time).is_none() {
                    continue;
                }
                dropped.push(column);
            }
            self.held -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::Row;

    fn arranged(rows: &[&[u32]], cached_rows: Option<usize>) -> Vec<usize> {
        let rows: Vec<Row<'_>> = rows.iter().map(|&columns| Row { columns, values: &[] }).collect();
        arrange(&LocalColumns::new(&rows), 1, cached_rows).iter().map(|link| link.row).collect()
    }

    #[test]
    fn rows_that_share_columns_become_neighbours_after_the_empty_ones() {
        let rows: [&[u32]; 5] = [&[1, 2], &[700, 900], &[], &[1, 2], &[700, 900]];
        for cached_rows in [None, Some(8)] {
            assert_eq!(arranged(&rows, cached_rows), [2, 0, 3, 1, 4]);
        }
    }

    #[test]
    fn a_crowded_window_still_gives_each_row_once() {
        let mut order = arranged(&[&[0, 1, 2][..]; 2 * WINDOW], Some(2));
        order.sort_unstable();
        assert!(order.into_iter().eq(0..2 * WINDOW));
    }
}
