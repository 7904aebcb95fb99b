//! Groups the rows of one block so that no two in a group share a column, which is a graph colouring.
//!
//! The conflict graph is never built. Each column has a bit set of the groups that use it, so the groups that a row
//! fits are a few ORs away. Only rows with entries are grouped, and they are numbered without the empty ones.
//!
//! No colouring has fewer groups than the fullest column has entries, or than the rows over the threshold.
//! [`Coloring::Best`] tries three methods until one meets that bound:
//!
//! 1. Longest first: each row, from the longest, joins the first group that it fits.
//! 2. Even filling: as many groups as the bound are opened, and each row joins the emptiest that it fits. A row that
//!    fits none may push another out. This is in [`even`].
//! 3. Welsh-Powell, the paper's method: like the first, but from the row that conflicts with the most others.

mod even;

use std::cmp::Reverse;
use std::ops::Range;

use crate::matrix::Entry;
use crate::pack::Coloring;
use even::{FAILURE_BUDGET_IF_CROWDED, FAILURE_BUDGET_IF_ROOMY};

/// The group of a row that has none yet.
const UNPLACED: u32 = u32::MAX;
/// The groups in one word of a bit set.
const WORD_BITS: usize = u64::BITS as usize;

/// How many groups a block got, and the fewest that any colouring could give it.
pub(super) struct GroupCount {
    pub groups: usize,
    pub lower_bound: usize,
}

#[derive(Clone, Copy)]
enum ColoringMethod {
    LongestFirst,
    FillEvenly,
    WelshPowell,
}

/// Colours blocks, and keeps its buffers from one to the next.
#[derive(Default)]
pub(super) struct Colorer {
    /// The result: the group of each row.
    pub groups: Vec<u32>,
    /// Where each row starts among the entries, and then their count.
    starts: Vec<u32>,
    /// For each column of the block, how many entries it has. It is all zeros between blocks.
    heights: Vec<u32>,
    /// The rows, in the order in which they are placed.
    order: Vec<u32>,
    /// What `order` is sorted by: a key for each row, or the counters of a counting sort.
    keys: Vec<u32>,
    /// The length in words of a bit set of groups.
    words: usize,
    /// For each column, the set of groups that use it. The first words of all columns come first, then the second
    /// words, and so on. It is all zeros between methods.
    users: Vec<u64>,
    /// Sets of groups by their size. Even filling has a set for each size, and first fit only that of the full groups.
    by_size: Vec<u64>,
    /// For each group, how many rows it has.
    sizes: Vec<u32>,
    /// The most rows that a group may have.
    threshold: u32,
}

impl Colorer {
    /// Fills `groups` for a block that is `width` wide. Its `entries` are in row-major order.
    pub fn color(
        &mut self,
        entries: &[Entry],
        width: usize,
        threshold: Option<usize>,
        coloring: Coloring,
    ) -> GroupCount {
        let fullest_column = self.index_block(entries, width);
        let rows = self.rows().len();
        self.threshold = threshold.unwrap_or(rows).min(rows) as u32;
        self.words = rows.div_ceil(WORD_BITS);
        self.users.resize(self.users.len().max(width * self.words), 0);

        let lower_bound = fullest_column.max(rows.div_ceil(self.threshold as usize));
        let groups = match coloring {
            Coloring::Paper => self.welsh_powell(entries),
            Coloring::Best => self.best(entries, lower_bound),
        };
        clear_columns(&mut self.heights, entries);
        GroupCount { groups, lower_bound }
    }

    /// Fills `starts` and `heights`, and returns the height of the fullest column.
    fn index_block(&mut self, entries: &[Entry], width: usize) -> usize {
        self.heights.resize(width, 0);
        self.starts.resize(entries.len() + 1, 0);
        let heights = &mut self.heights[..];
        let starts = &mut self.starts[..];
        let mut rows = 0;
        let mut previous_row = u32::MAX;
        let mut fullest = 0;
        // Every entry writes a start, and `rows` advances only at a row's first, since a branch would often miss.
        for (index, entry) in entries.iter().enumerate() {
            heights[entry.column as usize] += 1;
            fullest = fullest.max(heights[entry.column as usize]);
            starts[rows] = index as u32;
            rows += usize::from(entry.row != previous_row);
            previous_row = entry.row;
        }
        starts[rows] = entries.len() as u32;
        self.starts.truncate(rows + 1);
        fullest as usize
    }

    /// For each row of the last block that has entries, their range.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = Range<usize>> {
        self.starts.windows(2).map(|bounds| bounds[0] as usize..bounds[1] as usize)
    }

    #[inline(always)]
    fn row<'a>(&self, entries: &'a [Entry], row: usize) -> &'a [Entry] {
        &entries[self.starts[row] as usize..self.starts[row + 1] as usize]
    }

    /// Tries each method until one meets `bound`, or else keeps the best. Like them, it returns the number of groups.
    fn best(&mut self, entries: &[Entry], bound: usize) -> usize {
        let rows = self.rows().len();
        let threshold = self.threshold as usize;
        // A block is roomy if the threshold leaves half of the groups' places free, or limits nothing.
        let is_roomy = rows <= bound * threshold / 2 || rows == threshold;
        // Past this tuned margin over the bound, rows are too long to pair off, and there is nothing to even out.
        let near_bound = bound + bound / 8 + 1;
        let mut fewest = usize::MAX;
        let mut best_groups = Vec::new();
        for method in [ColoringMethod::LongestFirst, ColoringMethod::FillEvenly, ColoringMethod::WelshPowell] {
            let count = match method {
                // This nearly always meets the bound in a roomy block.
                ColoringMethod::LongestFirst if is_roomy => self.longest_first(entries),
                ColoringMethod::LongestFirst => continue,
                ColoringMethod::FillEvenly if is_roomy && fewest > near_bound => continue,
                ColoringMethod::FillEvenly if is_roomy => self.fill_evenly(entries, bound, FAILURE_BUDGET_IF_ROOMY),
                ColoringMethod::FillEvenly => self.fill_evenly(entries, bound, FAILURE_BUDGET_IF_CROWDED),
                ColoringMethod::WelshPowell => self.welsh_powell(entries),
            };
            if count == bound {
                return bound;
            }
            if count < fewest {
                fewest = count;
                best_groups = std::mem::take(&mut self.groups);
            }
        }
        self.groups = best_groups;
        fewest
    }

    /// First fit, from the row with the most conflicts. The paper fills one group after another from the rows in that
    /// order, which gives the same groups.
    fn welsh_powell(&mut self, entries: &[Entry]) -> usize {
        // With each row in a group of its own, the groups that block a row are the rows that it conflicts with.
        let rows = 0..self.rows().len();
        for row in rows.clone() {
            self.toggle_user(entries, row, row);
        }
        let conflicts = |row| (0..self.words).map(|word| self.blocking_groups(entries, row, word).count_ones()).sum();
        self.keys = rows.map(conflicts).collect();
        self.clear_users(entries);
        self.order_by_keys();
        self.first_fit(entries)
    }

    /// Orders the rows by falling key.
    fn order_by_keys(&mut self) {
        self.order.clear();
        self.order.extend(0..self.keys.len() as u32);
        self.order.sort_by_key(|&row| Reverse(self.keys[row as usize]));
    }

    /// First fit, from the longest row. The order is most of the work for a usual block, so it is a counting sort.
    fn longest_first(&mut self, entries: &[Entry]) -> usize {
        let lengths = || self.starts.windows(2).map(|bounds| (bounds[1] - bounds[0]) as usize);
        let longest_possible = self.heights.len().min(entries.len());
        self.keys.clear();
        self.keys.resize(longest_possible + 1, 0);
        self.order.resize(lengths().len(), 0);
        let cursors = &mut self.keys[..];
        let order = &mut self.order[..];
        // The cursor of a length starts at the number of longer rows.
        for length in lengths() {
            cursors[length - 1] += 1;
        }
        for length in (1..cursors.len()).rev() {
            cursors[length - 1] += cursors[length];
        }
        for (row, length) in lengths().enumerate() {
            order[cursors[length] as usize] = row as u32;
            cursors[length] += 1;
        }
        self.first_fit(entries)
    }

    /// Puts each row of `order` in the lowest group that is not full and uses none of its columns.
    fn first_fit(&mut self, entries: &[Entry]) -> usize {
        self.reset(1);
        let width = self.heights.len();
        let threshold = self.threshold;
        let mut count = 0;
        let full_groups = &mut self.by_size[..];
        let sizes = &mut self.sizes[..];
        let groups = &mut self.groups[..];
        for &row in &self.order {
            let row_entries = &entries[self.starts[row as usize] as usize..self.starts[row as usize + 1] as usize];
            for (word, full) in full_groups.iter_mut().enumerate() {
                let users = &mut self.users[word * width..][..width];
                let closed = row_entries.iter().fold(*full, |closed, entry| closed | users[entry.column as usize]);
                let bit = closed.trailing_ones();
                if bit < u64::BITS {
                    for entry in row_entries {
                        users[entry.column as usize] |= 1 << bit;
                    }
                    let group = WORD_BITS * word + bit as usize;
                    groups[row as usize] = group as u32;
                    count = count.max(group + 1);
                    sizes[group] += 1;
                    *full |= u64::from(sizes[group] == threshold) << bit;
                    break;
                }
            }
        }
        self.clear_users(entries);
        count
    }

    /// Leaves every row unplaced, and `by_size` with so many empty sets.
    fn reset(&mut self, size_sets: usize) {
        let rows = self.rows().len();
        self.groups.clear();
        self.groups.resize(rows, UNPLACED);
        self.sizes.clear();
        self.sizes.resize(rows, 0);
        self.by_size.clear();
        self.by_size.resize(size_sets * self.words, 0);
    }

    /// One word of the set of groups that use any of the row's columns.
    #[inline(always)]
    fn blocking_groups(&self, entries: &[Entry], row: usize, word: usize) -> u64 {
        let users = &self.users[word * self.heights.len()..];
        self.row(entries, row).iter().fold(0, |groups, entry| groups | users[entry.column as usize])
    }

    /// Adds `group` to the users of each of the row's columns, or takes it out again.
    #[inline(always)]
    fn toggle_user(&mut self, entries: &[Entry], row: usize, group: usize) {
        let row_entries = self.row(entries, row);
        let users = &mut self.users[group / WORD_BITS * self.heights.len()..];
        for entry in row_entries {
            users[entry.column as usize] ^= 1 << (group % WORD_BITS);
        }
    }

    fn clear_users(&mut self, entries: &[Entry]) {
        for users in self.users.chunks_mut(self.heights.len()).take(self.words) {
            clear_columns(users, entries);
        }
    }
}

/// Zeroes an array with an element for each column, of which only those of `entries` were used, in the quicker way.
#[inline(always)]
fn clear_columns<T: Copy + Default>(by_column: &mut [T], entries: &[Entry]) {
    if by_column.len() <= entries.len() {
        by_column.fill(T::default());
    } else {
        for entry in entries {
            by_column[entry.column as usize] = T::default();
        }
    }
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
                    groups[row] = group;
                    used |= masks[row];
                    size += 1;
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
            let mut entries = Vec::new();
            for (row, mask) in (0..).zip(&masks) {
                let columns = (0..8).filter(|column| mask >> column & 1 == 1);
                entries.extend(columns.map(|column| Entry { row, column, value: 1.0 }));
            }
            let most = threshold.unwrap_or(usize::MAX);
            let mut colorer = Colorer::default();
            let published = colorer.color(&entries, 8, threshold, Coloring::Paper).groups;
            prop_assert_eq!(&colorer.groups, &group_by_group(&masks, most));

            let GroupCount { groups: count, lower_bound } = colorer.color(&entries, 8, threshold, Coloring::Best);
            prop_assert!((lower_bound..=published).contains(&count));
            prop_assert!(colorer.groups.iter().all(|&group| group < count as u32));
            for group in 0..count as u32 {
                let rows = (0..masks.len()).filter(|&row| colorer.groups[row] == group);
                let members: Vec<u8> = rows.map(|row| masks[row]).collect();
                prop_assert!((1..=most).contains(&members.len()));
                let entries_in_group: u32 = members.iter().map(|mask| mask.count_ones()).sum();
                let columns_in_use = members.iter().fold(0, |all, mask| all | mask).count_ones();
                prop_assert_eq!(entries_in_group, columns_in_use);
            }
        }
    }
}
