//! CSXD: a packed block stored by its diagonals, or *slashes*, which a systolic array takes one to a cycle.
//!
//! Slashes can run either way, and each block takes the way that needs fewer. With three packed rows and four
//! columns, the cells lie on these slashes:
//!
//! ```text
//! rising (CS45D)    falling (CS135D)
//!    0 1 2 3           2 3 4 5
//!    1 2 3 4           1 2 3 4
//!    2 3 4 5           0 1 2 3
//! ```
//!
//! The entries of a slash are stored by rising column. Empty slashes are left out, but the engine can jump only
//! `max_flow` slashes at a time, so a wider gap keeps a few.

use multiversion::multiversion;

use crate::matrix::Entry;

/// The widest block for which a word has a bit for each column.
const NARROW_WIDTH: usize = u64::BITS as usize;

/// Which way a block's slashes run. The numbers are those that are stored.
#[derive(Clone, Copy)]
pub(super) enum SlashDirection {
    Rising = 0,
    Falling = 1,
}

impl SlashDirection {
    pub fn from_stored(number: usize) -> Option<Self> {
        [Self::Rising, Self::Falling].get(number).copied()
    }

    /// The packed row in which `slash` crosses `column`, if a block of `height` packed rows has it.
    pub fn packed_row(self, slash: usize, column: usize, height: usize) -> Option<usize> {
        if slash < column || slash - column >= height {
            return None;
        }
        Some(match self {
            Self::Rising => slash - column,
            Self::Falling => height - 1 - (slash - column),
        })
    }
}

/// A block whose rows have been grouped into packed rows.
#[derive(Clone, Copy)]
pub(super) struct PackedBlock<'a> {
    /// The entries in row-major order, with their original rows.
    pub entries: &'a [Entry],
    /// For each row that has entries, its packed row.
    pub groups: &'a [u32],
    /// The number of packed rows.
    pub height: usize,
    pub width: usize,
}

/// The blocks of one band that have entries, as CSXD. Each array goes on from block to block.
#[derive(Default)]
pub(super) struct CsxdBand {
    /// For each block, its column in the grid of blocks.
    pub block_columns: Vec<u32>,
    /// For each block, its number of packed rows.
    pub heights: Vec<u32>,
    /// For each block, its [`SlashDirection`].
    pub directions: Vec<u8>,
    /// For each block, how many slashes it stores.
    pub slash_counts: Vec<u32>,
    /// For each stored slash, its number within its block.
    pub slash_numbers: Vec<u32>,
    /// For each stored slash, where it ends among the band's entries.
    pub slash_ends: Vec<u32>,
    /// For each entry, its column within its block.
    pub columns: Vec<u16>,
    /// For each entry, its original row within its block.
    pub labels: Vec<u16>,
    /// The entries' values, as the bytes that the file has.
    pub values: Vec<u8>,
    /// The fewest packed rows that the blocks could have in all.
    pub lower_bound: usize,
}

/// Buffers that one thread uses for band after band.
#[derive(Default)]
pub(super) struct CsxdScratch {
    /// The values of the band so far, in their stored order.
    pub values: Vec<f64>,
    /// For each entry of the block, its slash in each direction.
    slashes: Vec<[u32; 2]>,
    /// For each direction and slash, what the slash holds: in a narrow block a bit for each column with an entry, and
    /// in a wide one the count of entries. It is all zeros between blocks.
    fills: [Vec<u64>; 2],
    /// For each slash of the block, where it starts among the band's entries.
    starts: Vec<u32>,
    /// The entries of a wide block, sorted by column.
    by_column: Vec<u32>,
}

impl CsxdBand {
    /// A band with no blocks yet. It and `scratch` get room for so many `entries`.
    pub fn new(entries: usize, scratch: &mut CsxdScratch) -> Self {
        scratch.values.resize(entries, 0.0);
        Self { columns: vec![0; entries], labels: vec![0; entries], ..Self::default() }
    }

    /// How many entries the blocks so far have.
    fn entries_stored(&self) -> u32 {
        self.slash_ends.last().copied().unwrap_or(0)
    }

    /// Appends a block of one entry.
    pub fn append_lone(&mut self, entry: &Entry, scratch: &mut CsxdScratch) {
        let position = self.entries_stored() as usize;
        scratch.values[position] = entry.value;
        self.columns[position] = entry.column as u16;
        self.labels[position] = entry.row as u16;
        self.slash_numbers.push(entry.column);
        self.slash_ends.push(position as u32 + 1);
        self.heights.push(1);
        self.directions.push(SlashDirection::Rising as u8);
        self.slash_counts.push(1);
        self.lower_bound += 1;
    }
}

/// Appends `block` to `band`, in the direction that needs fewer slashes.
#[multiversion(targets("x86_64+popcnt+bmi1+bmi2"))]
pub(super) fn append(block: PackedBlock<'_>, max_flow: usize, scratch: &mut CsxdScratch, band: &mut CsxdBand) {
    let CsxdScratch { values, slashes, fills, starts, by_column } = scratch;
    let entries = block.entries;
    let is_narrow = block.width <= NARROW_WIDTH;
    // Slashes are counted from the column `left`, so that a wide block's empty margins cost no time.
    let (left, right) = if is_narrow { (0, block.width as u32 - 1) } else { column_bounds(entries) };
    let slash_count = (right - left) as usize + block.height;
    let [rising, falling] = fills.each_mut().map(|fills| {
        fills.resize(fills.len().max(slash_count), 0);
        &mut fills[..slash_count]
    });
    slashes.resize(entries.len(), [0; 2]);
    fill_slashes(block, left, slashes, rising, falling);

    let rising_count = stored_slashes(rising, max_flow).count();
    let falling_count = stored_slashes(falling, max_flow).count();
    let (direction, fills) = if falling_count < rising_count {
        (SlashDirection::Falling, &*falling)
    } else {
        (SlashDirection::Rising, &*rising)
    };
    band.heights.push(block.height as u32);
    band.directions.push(direction as u8);
    band.slash_counts.push(rising_count.min(falling_count) as u32);

    let mut end = band.entries_stored();
    starts.resize(slash_count, 0);
    for slash in stored_slashes(fills, max_flow) {
        starts[slash] = end;
        end += if is_narrow { fills[slash].count_ones() } else { fills[slash] as u32 };
        band.slash_numbers.push(left + slash as u32);
        band.slash_ends.push(end);
    }

    // Slices of one length let the three stores share a bounds check.
    let values = &mut values[..];
    let starts = &mut starts[..slash_count];
    let columns = &mut band.columns[..values.len()];
    let labels = &mut band.labels[..values.len()];
    let mut store = |entry: &Entry, position: u32| {
        values[position as usize] = entry.value;
        columns[position as usize] = entry.column as u16;
        labels[position as usize] = entry.row as u16;
    };
    if is_narrow {
        // The columns before an entry's give its place in its slash, so nothing is sorted.
        for (entry, slashes) in entries.iter().zip(&*slashes) {
            let slash = slashes[direction as usize] as usize;
            let earlier_columns = fills[slash] & ((1 << entry.column) - 1);
            store(entry, starts[slash] + earlier_columns.count_ones());
        }
    } else {
        by_column.clear();
        by_column.extend(0..entries.len() as u32);
        by_column.sort_unstable_by_key(|&index| entries[index as usize].column);
        for &index in &*by_column {
            let slash = slashes[index as usize][direction as usize] as usize;
            store(&entries[index as usize], starts[slash]);
            starts[slash] += 1;
        }
    }
    rising.fill(0);
    falling.fill(0);
}

/// The lowest and the highest column of `entries`.
#[inline(always)]
fn column_bounds(entries: &[Entry]) -> (u32, u32) {
    entries.iter().fold((u32::MAX, 0), |(left, right), entry| (left.min(entry.column), right.max(entry.column)))
}

/// Finds each entry's slash in both directions, counted from the column `left`, and adds the entry to both fills.
#[inline(always)]
fn fill_slashes(block: PackedBlock<'_>, left: u32, slashes: &mut [[u32; 2]], rising: &mut [u64], falling: &mut [u64]) {
    let mut listed_row = 0;
    let mut previous_row = block.entries[0].row;
    for (entry, slashes) in block.entries.iter().zip(slashes) {
        listed_row += usize::from(entry.row != previous_row);
        previous_row = entry.row;
        let packed_row = block.groups[listed_row];
        let column = entry.column - left;
        let rising_slash = packed_row + column;
        let falling_slash = block.height as u32 - 1 - packed_row + column;
        *slashes = [rising_slash, falling_slash];
        let mark = if block.width <= NARROW_WIDTH { 1 << entry.column } else { 1 };
        rising[rising_slash as usize] += mark;
        falling[falling_slash as usize] += mark;
    }
}

/// The slashes that have entries, and the fewest empty ones between them that keep every jump within `max_flow`.
fn stored_slashes(fills: &[u64], max_flow: usize) -> impl Iterator<Item = usize> {
    let end = fills.iter().rposition(|&fill| fill > 0).map_or(0, |last| last + 1);
    let mut last = None;
    (0..end).filter(move |&slash| {
        let is_stored = fills[slash] > 0 || last.is_some_and(|last| slash - last == max_flow);
        if is_stored {
            last = Some(slash);
        }
        is_stored
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_gap_gets_empty_slashes() {
        assert_eq!(stored_slashes(&[0, 1, 0, 0, 0, 0, 2, 0, 1, 0, 0, 0], 2).collect::<Vec<_>>(), [1, 3, 5, 6, 8]);
        assert_eq!(stored_slashes(&[1, 0, 0, 0, 1], 4).collect::<Vec<_>>(), [0, 4]);
    }
}
