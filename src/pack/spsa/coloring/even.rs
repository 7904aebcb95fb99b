//! The colouring that fills a fixed number of groups evenly, for blocks in which first fit misses the lower bound.
//!
//! Each row joins the emptiest group that it fits. If it fits none, a search looks for a placed row whose place it can
//! take, and which fits elsewhere, perhaps by pushing out one more. Only if that fails is another group opened. The
//! searches share a budget, so that time follows the size of the block.

use std::ops::Range;

use super::{Colorer, UNPLACED, WORD_BITS};
use crate::matrix::Entry;

/// How many placed rows all searches together may try to push out, for each row of the block. Tuned.
const REPAIR_BUDGET: usize = 256;
/// How much of that budget may go to searches that fail, as in a dense block nearly all do.
pub(super) const FAILURE_BUDGET_IF_ROOMY: usize = 1;
/// Searches gain far more where the threshold is what crowds the groups, so more of them may fail there.
pub(super) const FAILURE_BUDGET_IF_CROWDED: usize = 32;
/// The most rows that are pushed out, one by the other, to place one row.
const LONGEST_CHAIN: usize = 2;
/// Scanning this many words of a set of groups is charged like trying one row. Tuned.
const WORDS_PER_TRY: usize = 8;

impl Colorer {
    /// Opens `count` groups and fills them, from the rows in the most crowded columns. Returns how many it needed.
    pub(super) fn fill_evenly(&mut self, entries: &[Entry], mut count: usize, failure_budget: usize) -> usize {
        let crowding = |row: Range<usize>| entries[row].iter().map(|entry| self.heights[entry.column as usize]).sum();
        self.keys = self.rows().map(crowding).collect();
        self.order_by_keys();
        // The rows of a group share no column, so there are no more of them than columns.
        self.threshold = self.threshold.min(self.heights.len() as u32);
        self.reset(self.threshold as usize + 1);
        for group in 0..count {
            self.toggle_size(group, 0);
        }

        let rows = self.order.len();
        let mut total_left = REPAIR_BUDGET * rows;
        let mut failures_left = failure_budget * rows;
        for placed in 0..rows {
            let row = self.order[placed] as usize;
            let allowed = total_left.min(failures_left);
            let mut budget = allowed;
            let is_settled = self.settle(entries, row, LONGEST_CHAIN, placed, &mut budget);
            let spent = allowed - budget;
            total_left -= spent;
            if !is_settled {
                failures_left -= spent;
                self.toggle_size(count, 0);
                self.join(entries, row, count);
                count += 1;
            }
        }
        self.clear_users(entries);
        count
    }

    /// Finds a group for `row`, pushing out a chain of at most `depth` others if need be. Returns whether it did.
    ///
    /// The first `placed` rows of the order have groups. A search that fails leaves them where they were.
    fn settle(&mut self, entries: &[Entry], row: usize, depth: usize, placed: usize, budget: &mut usize) -> bool {
        if let Some(group) = self.emptiest_fitting_group(entries, row) {
            self.join(entries, row, group);
            return true;
        }
        // Short chains are tried before long ones.
        for depth_left in 0..depth {
            // The rows that were placed last are short, and so the likeliest to fit elsewhere.
            for position in (0..placed).rev() {
                let other = self.order[position] as usize;
                if *budget == 0 {
                    return false;
                }
                if self.groups[other] == UNPLACED {
                    continue;
                }
                *budget -= 1;
                let group = self.leave(entries, other);
                let blocking = self.blocking_groups(entries, row, group / WORD_BITS);
                if blocking >> (group % WORD_BITS) & 1 == 0 {
                    self.join(entries, row, group);
                    // In a tall block the scan for a group is most of the work.
                    *budget = budget.saturating_sub(self.words / WORDS_PER_TRY);
                    if self.settle(entries, other, depth_left, placed, budget) {
                        return true;
                    }
                    self.leave(entries, row);
                }
                self.join(entries, other, group);
            }
        }
        false
    }

    /// Of the open groups that are not full and use none of the row's columns, the first with the fewest rows.
    #[inline(always)]
    fn emptiest_fitting_group(&self, entries: &[Entry], row: usize) -> Option<usize> {
        for size in 0..self.threshold as usize {
            for word in 0..self.words {
                let groups = self.by_size[size * self.words + word];
                if groups == 0 {
                    continue;
                }
                let fitting = groups & !self.blocking_groups(entries, row, word);
                if fitting != 0 {
                    return Some(WORD_BITS * word + fitting.trailing_zeros() as usize);
                }
            }
        }
        None
    }

    /// Puts an unplaced row in `group`.
    fn join(&mut self, entries: &[Entry], row: usize, group: usize) {
        self.groups[row] = group as u32;
        self.toggle_user(entries, row, group);
        self.set_size(group, self.sizes[group] + 1);
    }

    /// Takes a placed row out of its group, and returns that group.
    fn leave(&mut self, entries: &[Entry], row: usize) -> usize {
        let group = self.groups[row] as usize;
        self.groups[row] = UNPLACED;
        self.toggle_user(entries, row, group);
        self.set_size(group, self.sizes[group] - 1);
        group
    }

    #[inline(always)]
    fn set_size(&mut self, group: usize, size: u32) {
        self.toggle_size(group, self.sizes[group]);
        self.toggle_size(group, size);
        self.sizes[group] = size;
    }

    /// Adds `group` to the set of those with `size` rows, or takes it out again. A group is open once it is in a set.
    #[inline(always)]
    fn toggle_size(&mut self, group: usize, size: u32) {
        self.by_size[size as usize * self.words + group / WORD_BITS] ^= 1 << (group % WORD_BITS);
    }
}
