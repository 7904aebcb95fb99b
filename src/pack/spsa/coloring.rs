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
/// How many of those may go to searches that fail, as in a dense block nearly all do. Searches gain far more where
/// the threshold is what crowds the groups.
const FAILURE_BUDGET: usize = 1;
const FAILURE_BUDGET_IF_CROWDED: usize = 32;
const UNPLACED: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Colorer {
    /// Where each non-empty row starts among the entries, and then their count.
    starts: Vec<u32>,
    /// By non-empty row.
    pub groups: Vec<u32>,
    /// By column: its entries. All zeros between blocks.
    heights: Vec<u32>,
    order: Vec<u32>,
    keys: Vec<u32>,
    /// Bit sets of groups, each `words` long: by column those that use it, and by size those that have it.
    /// `users` has the first word of every column, then the second, and so on.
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
        self.starts.resize(entries.len() + 1, 0);
        let heights = &mut self.heights[..];
        let starts = &mut self.starts[..];
        let mut count = 0;
        let mut previous = u32::MAX;
        let mut fullest = 0;
        // Each entry is written and only a row's first advances, since a branch would often miss.
        for (at, entry) in entries.iter().enumerate() {
            heights[entry.column as usize] += 1;
            fullest = fullest.max(heights[entry.column as usize]);
            starts[count] = at as u32;
            count += usize::from(std::mem::replace(&mut previous, entry.row) != entry.row);
        }
        starts[count] = entries.len() as u32;
        self.starts.truncate(count + 1);
        self.threshold = threshold.unwrap_or(count).min(count) as u32;
        self.words = count.div_ceil(64);
        self.users.resize(self.users.len().max(width * self.words), 0);

        let bound = (fullest as usize).max(count.div_ceil(self.threshold as usize));
        let groups = match coloring {
            Coloring::Paper => self.welsh_powell(entries),
            Coloring::Best => self.best(entries, bound),
        };
        if width <= entries.len() {
            self.heights.fill(0);
        } else {
            for entry in entries {
                self.heights[entry.column as usize] = 0;
            }
        }
        (groups, bound)
    }

    /// Each non-empty row's entries.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = Range<usize>> {
        self.starts.windows(2).map(|bounds| bounds[0] as usize..bounds[1] as usize)
    }

    #[inline(always)]
    fn row<'a>(&self, entries: &'a [Entry], row: usize) -> &'a [Entry] {
        &entries[self.starts[row] as usize..self.starts[row + 1] as usize]
    }

    /// Tries each way in turn until one meets the bound, and else keeps the best.
    fn best(&mut self, entries: &[Entry], bound: usize) -> usize {
        let rows = self.rows().len();
        let threshold = self.threshold as usize;
        // With room to spare in every group, the longest rows first into the first group that fits nearly always does.
        let is_roomy = rows <= bound * threshold / 2 || rows == threshold;
        let mut best = (usize::MAX, Vec::new());
        for way in usize::from(!is_roomy)..3 {
            let count = match way {
                0 => self.longest_first(entries),
                // So far above the bound, rows are too long to pair off, and there is nothing to even out.
                1 if is_roomy && best.0 > bound + bound / 8 + 1 => continue,
                1 => {
                    self.fill_evenly(entries, bound, if is_roomy { FAILURE_BUDGET } else { FAILURE_BUDGET_IF_CROWDED })
                }
                _ => self.welsh_powell(entries),
            };
            if count == bound {
                return bound;
            }
            if count < best.0 {
                best = (count, std::mem::take(&mut self.groups));
            }
        }
        self.groups = best.1;
        best.0
    }

    /// Filling one group after another from the rows in order gives what first fit does.
    fn welsh_powell(&mut self, entries: &[Entry]) -> usize {
        // For now the bit sets are of rows.
        let rows = 0..self.rows().len();
        for row in rows.clone() {
            self.toggle(entries, row, row);
        }
        let conflicts = |row| (0..self.words).map(|word| self.in_the_way(entries, row, word).count_ones()).sum();
        self.keys = rows.map(conflicts).collect();
        self.clear_users(entries);
        self.order_by_keys();
        self.first_fit(entries)
    }

    fn order_by_keys(&mut self) {
        self.order.clear();
        self.order.extend(0..self.keys.len() as u32);
        self.order.sort_by_key(|&row| Reverse(self.keys[row as usize]));
    }

    /// The order comes from a counting sort, since this is most of the work for a usual block.
    fn longest_first(&mut self, entries: &[Entry]) -> usize {
        let lengths = || self.starts.windows(2).map(|bounds| (bounds[1] - bounds[0]) as usize);
        self.keys.clear();
        self.keys.resize(self.heights.len().min(entries.len()) + 1, 0);
        self.order.resize(lengths().len(), 0);
        let places = &mut self.keys[..];
        let order = &mut self.order[..];
        for length in lengths() {
            places[length - 1] += 1;
        }
        for length in (1..places.len()).rev() {
            places[length - 1] += places[length];
        }
        for (row, length) in lengths().enumerate() {
            order[places[length] as usize] = row as u32;
            places[length] += 1;
        }
        self.first_fit(entries)
    }

    fn first_fit(&mut self, entries: &[Entry]) -> usize {
        self.reset(1);
        let width = self.heights.len();
        let threshold = self.threshold;
        let mut count = 0;
        // The one set of sizes here is that of the full groups.
        let full = &mut self.sized[..];
        let sizes = &mut self.sizes[..];
        let groups = &mut self.groups[..];
        for &row in &self.order {
            let own = &entries[self.starts[row as usize] as usize..self.starts[row as usize + 1] as usize];
            for (word, full) in full.iter_mut().enumerate() {
                let users = &mut self.users[word * width..][..width];
                let place = own.iter().fold(*full, |all, entry| all | users[entry.column as usize]).trailing_ones();
                if place < 64 {
                    for entry in own {
                        users[entry.column as usize] |= 1 << place;
                    }
                    let group = 64 * word + place as usize;
                    groups[row as usize] = group as u32;
                    count = count.max(group + 1);
                    sizes[group] += 1;
                    *full |= u64::from(sizes[group] == threshold) << place;
                    break;
                }
            }
        }
        self.clear_users(entries);
        count
    }

    /// Opens `count` groups, and puts each row in the emptiest that it fits. Rows in crowded columns go first.
    fn fill_evenly(&mut self, entries: &[Entry], mut count: usize, failure_budget: usize) -> usize {
        let crowding = |row: Range<usize>| entries[row].iter().map(|entry| self.heights[entry.column as usize]).sum();
        self.keys = self.rows().map(crowding).collect();
        self.order_by_keys();
        self.threshold = self.threshold.min(self.heights.len() as u32);
        self.reset(self.threshold as usize + 1);
        for group in 0..count {
            self.sized[group / 64] |= 1 << (group % 64);
        }
        let [mut in_all, mut for_failures] = [REPAIR_BUDGET, failure_budget].map(|each| each * self.order.len());
        for at in 0..self.order.len() {
            let row = self.order[at] as usize;
            let allowed = in_all.min(for_failures);
            let mut left = allowed;
            if !self.settle(entries, row, 2, at, &mut left) {
                self.sized[count / 64] |= 1 << (count % 64);
                self.shift(entries, row, count as u32);
                count += 1;
                for_failures -= allowed - left;
            }
            in_all -= allowed - left;
        }
        self.clear_users(entries);
        count
    }

    /// Finds a group for `row`, pushing out a chain of at most `depth` others if need be.
    ///
    /// The first `placed` rows of the order have groups.
    fn settle(&mut self, entries: &[Entry], row: usize, depth: usize, placed: usize, budget: &mut usize) -> bool {
        let fitting = |size: usize| {
            first_bit(self.words, |word| match self.sized[size * self.words + word] {
                0 => 0,
                groups => groups & !self.in_the_way(entries, row, word),
            })
        };
        if let Some(group) = (0..self.threshold as usize).find_map(fitting) {
            self.shift(entries, row, group as u32);
            return true;
        }
        for depth in 0..depth {
            // Short rows are the likeliest to fit elsewhere.
            for at in (0..placed).rev() {
                let other = self.order[at] as usize;
                let group = self.groups[other];
                if *budget == 0 {
                    return false;
                }
                if group == UNPLACED {
                    continue;
                }
                *budget -= 1;
                self.shift(entries, other, UNPLACED);
                if self.in_the_way(entries, row, group as usize / 64) >> (group % 64) & 1 == 0 {
                    self.shift(entries, row, group);
                    // In a tall block the scan for a group is most of the work.
                    *budget = budget.saturating_sub(self.words / 8);
                    if self.settle(entries, other, depth, placed, budget) {
                        return true;
                    }
                    self.shift(entries, row, UNPLACED);
                }
                self.shift(entries, other, group);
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
            list.resize(self.starts.len() - 1, filler);
        }
        self.sized.clear();
        self.sized.resize(size_sets * self.words, 0);
    }

    /// One word of the set of groups that use any of the row's columns.
    #[inline(always)]
    fn in_the_way(&self, entries: &[Entry], row: usize, word: usize) -> u64 {
        let users = &self.users[word * self.heights.len()..];
        self.row(entries, row).iter().fold(0, |all, entry| all | users[entry.column as usize])
    }

    #[inline(always)]
    fn toggle(&mut self, entries: &[Entry], row: usize, group: usize) {
        let own = self.row(entries, row);
        let users = &mut self.users[group / 64 * self.heights.len()..];
        for entry in own {
            users[entry.column as usize] ^= 1 << (group % 64);
        }
    }

    fn clear_users(&mut self, entries: &[Entry]) {
        for users in self.users.chunks_mut(self.heights.len()).take(self.words) {
            if users.len() <= entries.len() {
                users.fill(0);
            } else {
                for entry in entries {
                    users[entry.column as usize] = 0;
                }
            }
        }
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
            let mut used = 0;
            let mut size = 0;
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
