//! CSXD: a packed block stored by its diagonals, or slashes, which a systolic array takes one to a cycle.

use super::coloring::Colorer;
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
    pub values: Vec<f64>,
    pub lower_bound: usize,
}

#[derive(Default)]
pub(super) struct Slasher {
    /// By entry.
    packed_rows: Vec<u32>,
    /// By direction, then slash: its entries. All zeros between blocks.
    counts: [Vec<u32>; 2],
    starts: Vec<u32>,
    by_column: Vec<u32>,
}

/// The packed row, counted from the end at which slashes start. It is its own inverse.
pub(super) fn from_start(direction: u8, height: usize, row: usize) -> usize {
    if direction == 0 { row } else { height - 1 - row }
}

impl Slasher {
    /// Appends a block of `height` packed rows in the direction that needs fewer slashes.
    pub fn append(
        &mut self,
        entries: &[Entry],
        colorer: &Colorer,
        height: usize,
        max_flow: usize,
        blocks: &mut Blocks,
    ) {
        let Self { packed_rows, counts, starts, by_column } = self;
        let mut row = 0;
        packed_rows.clear();
        packed_rows.extend((0..entries.len()).map(|at| {
            row += usize::from(at == colorer.rows[row].end);
            colorer.groups[row]
        }));
        let (left, right) = entries
            .iter()
            .fold((u32::MAX, 0), |(left, right), entry| (left.min(entry.column), right.max(entry.column)));
        let (left, right) = (left as usize, right as usize);
        let slash = |direction: u8, at: usize| {
            from_start(direction, height, packed_rows[at] as usize) + entries[at].column as usize
        };
        counts.iter_mut().for_each(|counts| counts.resize(counts.len().max(right + height), 0));
        for at in 0..entries.len() {
            counts[0][slash(0, at)] += 1;
            counts[1][slash(1, at)] += 1;
        }
        let [rising, falling] =
            [0, 1].map(|direction| stored(&counts[direction][left..right + height], max_flow).count());
        let direction = u8::from(falling < rising);

        // Two counting sorts: by column, and then by slash.
        starts.clear();
        starts.resize(right - left + 2, 0);
        entries.iter().for_each(|entry| starts[entry.column as usize - left + 1] += 1);
        (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        by_column.resize(entries.len(), 0);
        for (at, entry) in entries.iter().enumerate() {
            let cursor = &mut starts[entry.column as usize - left];
            (by_column[*cursor as usize], *cursor) = (at as u32, *cursor + 1);
        }
        let (chosen, mut end) = (&counts[usize::from(direction)][left..right + height], blocks.values.len() as u32);
        starts.resize(chosen.len(), 0);
        for number in stored(chosen, max_flow) {
            (starts[number], end) = (end, end + chosen[number]);
            blocks.numbers.push((left + number) as u32);
            blocks.ends.push(end);
        }
        blocks.columns.resize(end as usize, 0);
        blocks.labels.resize(end as usize, 0);
        blocks.values.resize(end as usize, 0.0);
        for &at in by_column.iter() {
            let (entry, cursor) = (entries[at as usize], &mut starts[slash(direction, at as usize) - left]);
            let to = std::mem::replace(cursor, *cursor + 1) as usize;
            (blocks.columns[to], blocks.labels[to], blocks.values[to]) =
                (entry.column as u16, entry.row as u16, entry.value);
        }
        counts.iter_mut().for_each(|counts| counts[left..right + height].fill(0));
        blocks.heights.push(height as u32);
        blocks.directions.push(direction);
        blocks.slash_counts.push(rising.min(falling) as u32);
    }
}

/// The slashes that have entries, and the fewest empty ones between them that keep every jump within `max_flow`.
fn stored(counts: &[u32], max_flow: usize) -> impl Iterator<Item = usize> {
    let (end, mut last) = (counts.iter().rposition(|&count| count > 0).map_or(0, |last| last + 1), None);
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
