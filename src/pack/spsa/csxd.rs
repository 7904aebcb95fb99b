//! CSXD: a packed block stored by its diagonals, or slashes, which a systolic array takes one to a cycle.

use multiversion::multiversion;

use crate::matrix::Entry;

/// The blocks of one band that have entries. Each array goes on from block to block.
#[derive(Default)]
pub(super) struct Blocks {
    pub places: Vec<u32>,
    /// Packed rows.
    pub heights: Vec<u32>,
    /// 0 for CS45D and 1 for CS135D.
    pub directions: Vec<u8>,
    pub slash_counts: Vec<u32>,
    /// By stored slash: its number, and where it ends among the band's entries.
    pub numbers: Vec<u32>,
    pub ends: Vec<u32>,
    pub columns: Vec<u16>,
    pub labels: Vec<u16>,
    /// As the file has them.
    pub values: Vec<u8>,
    pub lower_bound: usize,
}

#[derive(Default)]
pub(super) struct Slasher {
    /// Those of the band so far, in their stored order.
    pub values: Vec<f64>,
    /// By entry: its slash in each direction.
    slashes: Vec<[u32; 2]>,
    /// By direction, then slash: a bit for each of its columns, or in a wide block their count. All zeros between blocks.
    fills: [Vec<u64>; 2],
    starts: Vec<u32>,
    by_column: Vec<u32>,
}

/// The packed row, counted from the end at which slashes start. It is its own inverse.
pub(super) fn from_start(direction: u8, height: usize, row: usize) -> usize {
    if direction == 0 { row } else { height - 1 - row }
}

impl Blocks {
    /// With room for a band's entries.
    pub fn new(entries: usize, slasher: &mut Slasher) -> Self {
        slasher.values.resize(entries, 0.0);
        Self { columns: vec![0; entries], labels: vec![0; entries], ..Self::default() }
    }

    /// Appends a block of one entry.
    pub fn append_lone(&mut self, entry: &Entry, slasher: &mut Slasher) {
        let at = self.ends.last().map_or(0, |&end| end as usize);
        (slasher.values[at], self.columns[at], self.labels[at]) = (entry.value, entry.column as u16, entry.row as u16);
        self.numbers.push(entry.column);
        self.ends.push(at as u32 + 1);
        self.heights.push(1);
        self.directions.push(0);
        self.slash_counts.push(1);
        self.lower_bound += 1;
    }
}

/// Appends a block of `height` packed rows in the direction that needs fewer slashes.
///
/// `groups` has the packed row of each row that has entries.
#[multiversion(targets("x86_64+popcnt+bmi1+bmi2"))]
pub(super) fn append(
    slasher: &mut Slasher,
    entries: &[Entry],
    groups: &[u32],
    (height, width): (usize, usize),
    max_flow: usize,
    blocks: &mut Blocks,
) {
    let Slasher { values, slashes, fills, starts, by_column } = slasher;
    let is_narrow = width <= 64;
    let (left, right) = if is_narrow {
        (0, width as u32 - 1)
    } else {
        entries.iter().fold((u32::MAX, 0), |(left, right), at| (left.min(at.column), right.max(at.column)))
    };
    let count = (right - left) as usize + height;
    let [rising, falling] = fills.each_mut().map(|fills| {
        fills.resize(fills.len().max(count), 0);
        &mut fills[..count]
    });
    slashes.resize(entries.len(), [0; 2]);
    let mut row = 0;
    let mut previous = entries[0].row;
    for (entry, slashes) in entries.iter().zip(slashes.iter_mut()) {
        row += usize::from(std::mem::replace(&mut previous, entry.row) != entry.row);
        let column = entry.column - left;
        let mark = if is_narrow { 1 << entry.column } else { 1 };
        *slashes = [groups[row] + column, height as u32 - 1 - groups[row] + column];
        rising[slashes[0] as usize] += mark;
        falling[slashes[1] as usize] += mark;
    }
    let counts = [&rising, &falling].map(|fills| stored(fills, max_flow).count());
    let direction = usize::from(counts[1] < counts[0]);
    let chosen = if direction == 0 { &*rising } else { &*falling };

    let mut end = blocks.ends.last().copied().unwrap_or(0);
    starts.resize(count, 0);
    for number in stored(chosen, max_flow) {
        starts[number] = end;
        end += if is_narrow { chosen[number].count_ones() } else { chosen[number] as u32 };
        blocks.numbers.push(left + number as u32);
        blocks.ends.push(end);
    }
    let values = &mut values[..];
    let starts = &mut starts[..count];
    let columns = &mut blocks.columns[..values.len()];
    let labels = &mut blocks.labels[..values.len()];
    let mut put = |entry: &Entry, to: u32| {
        (values[to as usize], columns[to as usize], labels[to as usize]) =
            (entry.value, entry.column as u16, entry.row as u16);
    };
    if is_narrow {
        // The columns before an entry's give its place in its slash, so nothing is sorted.
        for (entry, slashes) in entries.iter().zip(&*slashes) {
            let slash = slashes[direction] as usize;
            put(entry, starts[slash] + (chosen[slash] & ((1 << entry.column) - 1)).count_ones());
        }
    } else {
        by_column.clear();
        by_column.extend(0..entries.len() as u32);
        by_column.sort_unstable_by_key(|&at| entries[at as usize].column);
        for &at in &*by_column {
            let cursor = &mut starts[slashes[at as usize][direction] as usize];
            put(&entries[at as usize], std::mem::replace(cursor, *cursor + 1));
        }
    }
    rising.fill(0);
    falling.fill(0);
    blocks.heights.push(height as u32);
    blocks.directions.push(direction as u8);
    blocks.slash_counts.push(counts[direction] as u32);
}

/// The slashes that have entries, and the fewest empty ones between them that keep every jump within `max_flow`.
fn stored(counts: &[u64], max_flow: usize) -> impl Iterator<Item = usize> {
    let end = counts.iter().rposition(|&count| count > 0).map_or(0, |last| last + 1);
    let mut last = None;
    (0..end).filter(move |&number| {
        let is_stored = counts[number] > 0 || last.is_some_and(|last| number - last == max_flow);
        last = if is_stored { Some(number) } else { last };
        is_stored
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_gap_gets_empty_slashes() {
        assert_eq!(stored(&[0, 1, 0, 0, 0, 0, 2, 0, 1, 0, 0, 0], 2).collect::<Vec<_>>(), [1, 3, 5, 6, 8]);
        assert_eq!(stored(&[1, 0, 0, 0, 1], 4).collect::<Vec<_>>(), [0, 4]);
    }
}
