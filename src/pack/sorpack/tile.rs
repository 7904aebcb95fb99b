//! Gives each entry of one SorPack tile a slot. Entries of one column get different slots, and no slot is spare.
//!
//! The rows are taken one after another, and each entry slides into the lowest slot that its column has free.
//! [`TileOrder::Aligned`] then moves entries within the same width so that each row keeps to one slot, its *home*,
//! where it can. That matters because only entries that share a row and a slot can have their products merged.

use std::cmp::Reverse;
use std::ops::Range;

use crate::matrix::Entry;
use crate::pack::TileOrder;

/// Up to this many rows, every choice of homes is tried.
const FEW_ROWS: usize = 4;
const UNPLACED: u32 = u32::MAX;

/// Assigns slots, and keeps its buffers from tile to tile.
#[derive(Default)]
pub(super) struct SlotAssigner {
    /// The result: the slot of each entry.
    pub slots: Vec<u32>,
    /// The entries of each row, in the order in which the rows are placed.
    rows: Vec<Range<usize>>,
    /// For each column, how many slots it has filled. It is all zeros between tiles.
    heights: Vec<u32>,
    /// While aligning, a flag for each slot of each column that has entries.
    is_taken: Vec<bool>,
    /// While aligning, where the flags of each entry's column start in `is_taken`.
    flag_starts: Vec<usize>,
    /// While aligning, a count of one row's entries for each slot.
    slot_counts: Vec<u32>,
}

impl SlotAssigner {
    /// Fills `slots` for `entries`, which are in row-major order, and returns the tile's width.
    pub fn assign(&mut self, entries: &[Entry], side: usize, order: TileOrder) -> u32 {
        self.rows.clear();
        let mut start = 0;
        for row in entries.chunk_by(|a, b| a.row == b.row) {
            self.rows.push(start..start + row.len());
            start += row.len();
        }
        if order != TileOrder::None {
            self.rows.sort_by_key(|row| Reverse(row.len()));
        }

        self.heights.resize(side, 0);
        self.slots.resize(entries.len(), 0);
        let mut width = 0;
        for index in self.rows.iter().cloned().flatten() {
            let height = &mut self.heights[entries[index].column as usize];
            self.slots[index] = *height;
            *height += 1;
            width = width.max(*height);
        }
        if order == TileOrder::Aligned && width > 1 {
            self.align(entries, width);
        }
        for entry in entries {
            self.heights[entry.column as usize] = 0;
        }
        width
    }

    /// Reassigns the slots so that many pairs of entries share both a row and a slot.
    fn align(&mut self, entries: &[Entry], width: u32) {
        self.lay_out_flags(entries, width as usize);
        if self.rows.len() > FEW_ROWS {
            return self.place(&[], width);
        }
        let mut most_pairs = self.count_pairs();
        let mut best_slots = self.slots.clone();
        for choice in 0..width.pow(self.rows.len() as u32 - 1) {
            // The first row's home is slot 0, and those of the others are the digits of `choice` in base `width`.
            let homes: [u32; FEW_ROWS] = std::array::from_fn(|row| choice * width / width.pow(row as u32) % width);
            if !is_canonical(homes) {
                continue;
            }
            self.place(&homes, width);
            let pairs = self.count_pairs();
            if pairs > most_pairs {
                most_pairs = pairs;
                best_slots.clone_from(&self.slots);
            }
        }
        self.slots = best_slots;
    }

    /// Gives `width` flags to each column that has entries. The others get none, since a tile may be very large.
    fn lay_out_flags(&mut self, entries: &[Entry], width: usize) {
        // The heights have served, so their array numbers the columns. Each has exactly one entry in slot 0.
        let numbers = &mut self.heights;
        let mut columns = 0;
        for (entry, &slot) in entries.iter().zip(&self.slots) {
            if slot == 0 {
                numbers[entry.column as usize] = columns;
                columns += 1;
            }
        }
        self.flag_starts.clear();
        self.flag_starts.extend(entries.iter().map(|entry| numbers[entry.column as usize] as usize * width));
        self.is_taken.resize(columns as usize * width, false);
    }

    /// Puts entries in their rows' homes where those are free. Then each row takes the slots that most of the rest fit.
    fn place(&mut self, homes: &[u32], width: u32) {
        self.slots.fill(UNPLACED);
        self.is_taken.fill(false);
        for (row, &home) in homes.iter().enumerate().take(self.rows.len()) {
            self.take_slot(self.rows[row].clone(), home);
        }
        for row in 0..self.rows.len() {
            let entries = self.rows[row].clone();
            while self.slots[entries.clone()].contains(&UNPLACED) {
                let slot = self.freest_slot(entries.clone(), width);
                self.take_slot(entries.clone(), slot);
            }
        }
    }

    /// Puts each unplaced one of `entries` in `slot`, if its column has that slot free.
    fn take_slot(&mut self, entries: Range<usize>, slot: u32) {
        for index in entries {
            let is_taken = &mut self.is_taken[self.flag_starts[index] + slot as usize];
            if self.slots[index] == UNPLACED && !*is_taken {
                *is_taken = true;
                self.slots[index] = slot;
            }
        }
    }

    /// The lowest slot of those that are free for the most unplaced ones of `entries`.
    fn freest_slot(&mut self, entries: Range<usize>, width: u32) -> u32 {
        self.slot_counts.clear();
        self.slot_counts.resize(width as usize, 0);
        for index in entries.filter(|&index| self.slots[index] == UNPLACED) {
            let flags = &self.is_taken[self.flag_starts[index]..];
            for (count, &is_taken) in self.slot_counts.iter_mut().zip(flags) {
                *count += u32::from(!is_taken);
            }
        }
        (0..width).min_by_key(|&slot| Reverse(self.slot_counts[slot as usize])).unwrap_or(0)
    }

    /// How many pairs of entries share a row and a slot, in a tile with at most [`FEW_ROWS`] rows.
    fn count_pairs(&self) -> u32 {
        let mut pairs = 0;
        for row in &self.rows {
            let mut in_slot = [0; FEW_ROWS];
            for &slot in &self.slots[row.clone()] {
                pairs += in_slot[slot as usize];
                in_slot[slot as usize] += 1;
            }
        }
        pairs
    }
}

/// Whether no row's home is more than one past the highest before it. Any other choice only renames the slots.
fn is_canonical(homes: [u32; FEW_ROWS]) -> bool {
    (1..FEW_ROWS).all(|row| homes[..row].iter().any(|&earlier| homes[row] <= earlier + 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slots(cells: &[(u32, u32)], order: TileOrder) -> (u32, Vec<u32>) {
        let entries: Vec<Entry> = cells.iter().map(|&(row, column)| Entry { row, column, value: 1.0 }).collect();
        let mut assigner = SlotAssigner::default();
        (assigner.assign(&entries, 4, order), assigner.slots)
    }

    #[test]
    fn sorting_puts_the_fullest_row_first_and_aligning_keeps_rows_whole() {
        let cells = [(0, 0), (0, 3), (2, 0), (2, 1), (2, 2)];
        assert_eq!(slots(&cells, TileOrder::None), (2, vec![0, 0, 1, 0, 0]));
        assert_eq!(slots(&cells, TileOrder::Paper), (2, vec![1, 0, 0, 0, 0]));
        assert_eq!(slots(&cells, TileOrder::Aligned), (2, vec![1, 1, 0, 0, 0]));
    }
}
