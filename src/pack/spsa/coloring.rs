//! Groups the rows of one block so that no two in a group share a column.
//!
//! The conflict graph is never built. Each column has a bit set of the groups that use it, so the groups that a row
//! fits are a few ORs away.

use std::cmp::Reverse;
use std::ops::Range;

use crate::matrix::Entry;
use crate::pack::Coloring;

/// How many rows may be looked at for each of a block's rows, in making room for those that fit nowhere.
const REPAIR_BUDGET: usize = 256;
const UNPLACED: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Colorer {
    /// Each non-empty row's entries, and its group.
    pub rows: Vec<Range<usize>>,
    pub groups: Vec<u32>,
    /// By column: its entries. All zeros between blocks.
    heights: Vec<u32>,
    order: Vec<u32>,
    keys: Vec<u32>,
    /// Bit sets of groups, each `words` long: by column those that use it, and by size those that have it.
    users: Vec<u64>,
    sized: Vec<u64>,
    words: usize,
    sizes: Vec<u32>,
    threshold: u32,
}

impl Colorer {
    /// Groups entries in row-major order. Returns the number of groups, and the fewest that there could be.
    pub fn color(
        &mut self,
        entries: &[Entry],
        width: usize,
        threshold: Option<usize>,
        coloring: Coloring,
    ) -> (usize, usize) {
        self.heights.resize(width, 0);
        // Each entry is written and only a row's last advances, since a branch would often miss.
        self.rows.resize(entries.len(), 0..0);
        let (mut count, mut start, mut fullest) = (0, 0, 0);
        for (at, entry) in entries.iter().enumerate() {
            self.heights[entry.column as usize] += 1;
            fullest = fullest.max(self.heights[entry.column as usize] as usize);
            self.rows[count] = start..at + 1;
            let is_last = entries.get(at + 1).is_none_or(|next| next.row != entry.row);
            (count, start) = (count + usize::from(is_last), if is_last { at + 1 } else { start });
        }
        self.rows.truncate(count);
        self.threshold = threshold.unwrap_or(count).min(count) as u32;
        self.words = count.div_ceil(64);
        self.users.resize(self.users.len().max(width * self.words), 0);

        let bound = fullest.max(count.div_ceil(self.threshold as usize));
        let groups = match coloring {
            Coloring::Paper => self.welsh_powell(entries),
            Coloring::Best => self.best(entries, bound),
        };
        entries.iter().for_each(|entry| self.heights[entry.column as usize] = 0);
        (groups, bound)
    }

    fn best(&mut self, entries: &[Entry], bound: usize) -> usize {
        // With room to spare in every group, the longest rows first into the first group that fits nearly always does.
        if self.rows.len() <= bound * self.threshold as usize / 2 || self.rows.len() == self.threshold as usize {
            self.order_by_length();
            if self.first_fit(entries) == bound {
                return bound;
            }
        }
        let even = self.fill_evenly(entries, bound);
        if even == bound {
            return bound;
        }
        let kept = self.groups.clone();
        let published = self.welsh_powell(entries);
        if even <= published {
            self.groups = kept;
        }
        even.min(published)
    }

    /// Filling one group after another from the rows in order gives what first fit does.
    fn welsh_powell(&mut self, entries: &[Entry]) -> usize {
        // For now the bit sets are of rows.
        (0..self.rows.len()).for_each(|row| self.toggle(entries, row, row));
        let conflicts = |row| (0..self.words).map(|word| self.in_the_way(entries, row, word).count_ones()).sum();
        self.keys = (0..self.rows.len()).map(conflicts).collect();
        self.clear_users(entries);
        self.order_by_keys();
        self.first_fit(entries)
    }

    fn order_by_keys(&mut self) {
        self.order.clear();
        self.order.extend(0..self.rows.len() as u32);
        self.order.sort_by_key(|&row| Reverse(self.keys[row as usize]));
    }

    /// A counting sort, since this is most of the work for a usual block.
    fn order_by_length(&mut self) {
        self.keys.clear();
        self.keys.resize(self.rows.iter().map(Range::len).fold(0, usize::max) + 1, 0);
        self.rows.iter().for_each(|row| self.keys[row.len() - 1] += 1);
        (1..self.keys.len()).rev().for_each(|length| self.keys[length - 1] += self.keys[length]);
        self.order.resize(self.rows.len(), 0);
        for (number, row) in self.rows.iter().enumerate() {
            self.order[self.keys[row.len()] as usize] = number as u32;
            self.keys[row.len()] += 1;
        }
    }

    fn first_fit(&mut self, entries: &[Entry]) -> usize {
        self.reset(1);
        let mut count = 0;
        for at in 0..self.order.len() {
            let row = self.order[at] as usize;
            // The one set of sizes here is that of the full groups.
            let open = |word: usize| !(self.in_the_way(entries, row, word) | self.sized[word]);
            let group = first_bit(self.words, open).unwrap_or_default();
            self.toggle(entries, row, group);
            (self.groups[row], count) = (group as u32, count.max(group + 1));
            self.sizes[group] += 1;
            self.sized[group / 64] |= u64::from(self.sizes[group] == self.threshold) << (group % 64);
        }
        self.clear_users(entries);
        count
    }

    /// Opens `count` groups, and puts each row in the emptiest that it fits. Rows in crowded columns go first.
    fn fill_evenly(&mut self, entries: &[Entry], mut count: usize) -> usize {
        let crowding =
            |row: &Range<usize>| entries[row.clone()].iter().map(|entry| self.heights[entry.column as usize]).sum();
        self.keys = self.rows.iter().map(crowding).collect();
        self.order_by_keys();
        self.threshold = self.threshold.min(self.heights.len() as u32);
        self.reset(self.threshold as usize + 1);
        (0..count).for_each(|group| self.sized[group / 64] |= 1 << (group % 64));
        let mut budget = REPAIR_BUDGET * self.rows.len();
        for at in 0..self.order.len() {
            let row = self.order[at] as usize;
            if !self.settle(entries, row, 2, &mut budget) {
                self.sized[count / 64] |= 1 << (count % 64);
                self.shift(entries, row, count as u32);
                count += 1;
            }
        }
        self.clear_users(entries);
        count
    }

    /// Finds a group for `row`, pushing out a chain of at most `depth` others if need be.
    fn settle(&mut self, entries: &[Entry], row: usize, depth: usize, budget: &mut usize) -> bool {
        let fitting = |size: usize| {
            first_bit(self.words, |word| self.sized[size * self.words + word] & !self.in_the_way(entries, row, word))
        };
        if let Some(group) = (0..self.threshold as usize).find_map(fitting) {
            self.shift(entries, row, group as u32);
            return true;
        }
        for depth in 0..depth {
            // Short rows are the likeliest to fit elsewhere.
            for at in (0..self.order.len()).rev() {
                let other = self.order[at] as usize;
                let group = self.groups[other];
                if group == UNPLACED || *budget == 0 {
                    continue;
                }
                *budget -= 1;
                self.shift(entries, other, UNPLACED);
                if self.in_the_way(entries, row, group as usize / 64) >> (group % 64) & 1 == 0 {
                    self.shift(entries, row, group);
                    if self.settle(entries, other, depth, budget) {
                        return true;
                    }
                    self.shift(entries, row, UNPLACED);
                }
                self.shift(entries, other, group);
            }
            if *budget == 0 {
                break;
            }
        }
        false
    }

    /// Puts an unplaced row in a group, or takes a placed one out.
    fn shift(&mut self, entries: &[Entry], row: usize, to: u32) {
        let group = std::mem::replace(&mut self.groups[row], to).min(to) as usize;
        self.toggle(entries, row, group);
        let before = self.sizes[group];
        self.sizes[group] = if to == UNPLACED { before - 1 } else { before + 1 };
        for size in [before, self.sizes[group]] {
            self.sized[size as usize * self.words + group / 64] ^= 1 << (group % 64);
        }
    }

    fn reset(&mut self, size_sets: usize) {
        for (list, filler) in [(&mut self.groups, UNPLACED), (&mut self.sizes, 0)] {
            list.clear();
            list.resize(self.rows.len(), filler);
        }
        self.sized.clear();
        self.sized.resize(size_sets * self.words, 0);
    }

    /// One word of the set of groups that use any of the row's columns.
    #[inline(always)]
    fn in_the_way(&self, entries: &[Entry], row: usize, word: usize) -> u64 {
        entries[self.rows[row].clone()]
            .iter()
            .fold(0, |all, entry| all | self.users[entry.column as usize * self.words + word])
    }

    #[inline(always)]
    fn toggle(&mut self, entries: &[Entry], row: usize, group: usize) {
        for entry in &entries[self.rows[row].clone()] {
            self.users[entry.column as usize * self.words + group / 64] ^= 1 << (group % 64);
        }
    }

    fn clear_users(&mut self, entries: &[Entry]) {
        if self.heights.len() <= entries.len() {
            return self.users[..self.heights.len() * self.words].fill(0);
        }
        entries.iter().for_each(|entry| self.users[entry.column as usize * self.words..][..self.words].fill(0));
    }
}

#[inline(always)]
fn first_bit(words: usize, word: impl Fn(usize) -> u64) -> Option<usize> {
    (0..words)
        .find_map(|at| Some(word(at)).filter(|&bits| bits != 0).map(|bits| 64 * at + bits.trailing_zeros() as usize))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The paper's algorithm as it states it.
    fn group_by_group(masks: &[u8], threshold: usize) -> Vec<u32> {
        let mut left: Vec<usize> = (0..masks.len()).collect();
        left.sort_by_key(|&row| Reverse(masks.iter().filter(|&other| other & masks[row] != 0).count()));
        let mut groups = vec![0; masks.len()];
        for group in 0..masks.len() as u32 {
            let (mut used, mut size) = (0, 0);
            left.retain(|&row| {
                let joins = used & masks[row] == 0 && size < threshold;
                if joins {
                    (groups[row], used, size) = (group, used | masks[row], size + 1);
                }
                !joins
            });
        }
        groups
    }

    proptest! {
        #![proptest_config(crate::seeded(300))]

        #[test]
        fn the_default_is_valid_and_no_worse_than_welsh_powell(
            draws in prop::collection::vec(any::<(u8, u8)>(), 1..150),
            threshold in prop::option::of(1usize..6),
        ) {
            let masks: Vec<u8> = draws.iter().map(|(a, b)| (a & b).max(1)).collect();
            let cells = (0..masks.len() as u32).flat_map(|row| (0..8).map(move |column| Entry { row, column, value: 1.0 }));
            let entries: Vec<Entry> = cells.filter(|entry| masks[entry.row as usize] >> entry.column & 1 == 1).collect();
            let (mut colorer, most) = (Colorer::default(), threshold.unwrap_or(usize::MAX));
            let (published, _) = colorer.color(&entries, 8, threshold, Coloring::Paper);
            prop_assert_eq!(&colorer.groups, &group_by_group(&masks, most));

            let (count, bound) = colorer.color(&entries, 8, threshold, Coloring::Best);
            prop_assert!((bound..=published).contains(&count) && colorer.groups.iter().all(|&group| group < count as u32));
            for group in 0..count as u32 {
                let members = || masks.iter().zip(&colorer.groups).filter(|&(_, &of)| of == group).map(|(mask, _)| mask);
                prop_assert!((1..=most).contains(&members().count()));
                prop_assert_eq!(members().map(|mask| mask.count_ones()).sum::<u32>(), members().fold(0, |all, mask| all | mask).count_ones());
            }
        }
    }
}
