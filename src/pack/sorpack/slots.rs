//! Gives each entry of one tile a slot. Entries of one column get different slots, and no slot is spare.

use std::cmp::Reverse;
use std::ops::Range;

use crate::matrix::Entry;
use crate::pack::TileOrder;

/// Up to this many rows, every choice of homes is tried.
const FEW_ROWS: usize = 4;
const UNPLACED: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Slotter {
    /// By entry.
    pub slots: Vec<u32>,
    /// Each row's entries, in the order of placing.
    rows: Vec<Range<usize>>,
    /// By column. All zeros between tiles.
    heights: Vec<u32>,
    /// By the place of a column among those in use, then by slot.
    is_taken: Vec<bool>,
    places: Vec<usize>,
    free: Vec<u32>,
}

impl Slotter {
    /// Fills `slots` for entries in row-major order, and returns the tile's width.
    pub fn assign(&mut self, entries: &[Entry], side: usize, order: TileOrder) -> u32 {
        self.rows.clear();
        for row in entries.chunk_by(|a, b| a.row == b.row) {
            let start = self.rows.last().map_or(0, |last| last.end);
            self.rows.push(start..start + row.len());
        }
        if order != TileOrder::None {
            self.rows.sort_by_key(|row| Reverse(row.len()));
        }
        self.heights.resize(side, 0);
        self.slots.resize(entries.len(), 0);
        let mut width = 0;
        for at in self.rows.iter().cloned().flatten() {
            let height = &mut self.heights[entries[at].column as usize];
            self.slots[at] = *height;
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

    fn align(&mut self, entries: &[Entry], width: u32) {
        // Each column has exactly one entry in slot 0, which numbers it.
        let firsts = entries.iter().zip(&self.slots).filter(|&(_, &slot)| slot == 0);
        let columns =
            firsts.enumerate().map(|(place, (entry, _))| self.heights[entry.column as usize] = place as u32).count();
        self.places.clear();
        self.places.extend(entries.iter().map(|entry| self.heights[entry.column as usize] as usize * width as usize));
        self.is_taken.resize(columns * width as usize, false);
        if self.rows.len() > FEW_ROWS {
            return self.place(&[], width);
        }
        let mut best = (self.pairs(), self.slots.clone());
        for choice in 0..width.pow(self.rows.len() as u32 - 1) {
            // Slots are alike, so a row need not go further than one past those of the rows before it.
            let homes: [u32; FEW_ROWS] = std::array::from_fn(|row| choice * width / width.pow(row as u32) % width);
            if (1..FEW_ROWS).all(|row| homes[..row].iter().any(|&earlier| homes[row] <= earlier + 1)) {
                self.place(&homes, width);
                if self.pairs() > best.0 {
                    best = (self.pairs(), self.slots.clone());
                }
            }
        }
        self.slots = best.1;
    }

    /// Puts entries in their rows' homes where those are free. Then each row takes the slots that most of the rest fit.
    fn place(&mut self, homes: &[u32], width: u32) {
        let Self { slots, rows, is_taken, places, free, .. } = self;
        slots.fill(UNPLACED);
        is_taken.fill(false);
        let take = |row: &Range<usize>, slot: u32, slots: &mut [u32], is_taken: &mut [bool]| {
            for at in row.clone() {
                if slots[at] == UNPLACED && !std::mem::replace(&mut is_taken[places[at] + slot as usize], true) {
                    slots[at] = slot;
                }
            }
        };
        for (row, &home) in rows.iter().zip(homes) {
            take(row, home, slots, is_taken);
        }
        for row in rows.iter() {
            while slots[row.clone()].contains(&UNPLACED) {
                free.clear();
                free.resize(width as usize, 0);
                for at in row.clone().filter(|&at| slots[at] == UNPLACED) {
                    for (count, &is_taken) in free.iter_mut().zip(&is_taken[places[at]..]) {
                        *count += u32::from(!is_taken);
                    }
                }
                take(row, (0..width).min_by_key(|&slot| Reverse(free[slot as usize])).unwrap_or(0), slots, is_taken);
            }
        }
    }

    /// The pairs of entries that share a row and a slot.
    fn pairs(&mut self) -> u32 {
        let mut pairs = 0;
        for row in &self.rows {
            self.free.clear();
            self.free.resize(FEW_ROWS, 0);
            for &slot in &self.slots[row.clone()] {
                pairs += self.free[slot as usize];
                self.free[slot as usize] += 1;
            }
        }
        pairs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slots(cells: &[(u32, u32)], order: TileOrder) -> (u32, Vec<u32>) {
        let entries: Vec<Entry> = cells.iter().map(|&(row, column)| Entry { row, column, value: 1.0 }).collect();
        let mut slotter = Slotter::default();
        (slotter.assign(&entries, 4, order), slotter.slots)
    }

    #[test]
    fn sorting_puts_the_fullest_row_first_and_aligning_keeps_rows_whole() {
        let cells = [(0, 0), (0, 3), (2, 0), (2, 1), (2, 2)];
        assert_eq!(slots(&cells, TileOrder::None), (2, vec![0, 0, 1, 0, 0]));
        assert_eq!(slots(&cells, TileOrder::Paper), (2, vec![1, 0, 0, 0, 0]));
        assert_eq!(slots(&cells, TileOrder::Aligned), (2, vec![1, 1, 0, 0, 0]));
    }
}
