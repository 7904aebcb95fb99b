//! Orders one PE's entries within each window, so that those of a row are far enough apart.

use super::panel::{Panel, Piece};
use super::{BUBBLE, BUBBLE_ROW, COLUMN_SHIFT, ROW_SHIFT, SextansHardware, row_of};
use crate::matrix::{Divisor, Row, Sparse};
use crate::schedule::Scheduler;

/// One PE's entries for one launch. A run of bubbles is one word, with their number in place of a value.
pub(super) struct Stream {
    words: Vec<u64>,
    /// Where each window starts in `words`, then their length.
    starts: Vec<usize>,
    /// By window.
    pub cycles: Vec<u64>,
}

impl Stream {
    pub fn new(matrix: &Sparse, panel: &Panel, pe: usize, hardware: SextansHardware, scheduler: Scheduler) -> Self {
        let (entries, mut starts) = by_window(matrix, panel, pe, hardware);
        let mut words = Vec::with_capacity(entries.len() + entries.len() / 16);
        let mut scratch = Scratch::default();
        let mut start = 0;
        for end in &mut starts[1..] {
            match scheduler {
                Scheduler::Optimal => in_frames(&entries[start..*end], hardware.distance, &mut scratch, &mut words),
                Scheduler::Paper => first_fit(&entries[start..*end], hardware.distance, &mut scratch, &mut words),
            }
            start = std::mem::replace(end, words.len());
        }
        let length = |bounds: &[usize]| words[bounds[0]..bounds[1]].iter().map(|&word| cycles(word)).sum();
        Self { cycles: starts.windows(2).map(length).collect(), words, starts }
    }

    pub fn window(&self, window: usize) -> &[u64] {
        &self.words[self.starts[window]..self.starts[window + 1]]
    }
}

/// The cycles that a word of a [`Stream`] stands for.
#[inline(always)]
pub(super) fn cycles(word: u64) -> u64 {
    if row_of(word) == BUBBLE_ROW { word - BUBBLE } else { 1 }
}

/// The PE's entries, by window and then row, and where each window starts.
fn by_window(matrix: &Sparse, panel: &Panel, pe: usize, hardware: SextansHardware) -> (Vec<u64>, Vec<usize>) {
    let window = Divisor::new(hardware.window);
    let pieces = &panel.pieces[pe];
    // Rows lie all over the matrix, so they are fetched once, in a loop that can overlap its cache misses.
    let rows: Vec<_> = pieces.iter().map(|piece| matrix.listed_row(piece.listed as usize)).collect();
    let count =
        |(piece, row): (&Piece, &Row<'_>)| if piece.length == 0 { row.columns.len() } else { piece.length as usize };
    let total = pieces.iter().zip(&rows).map(count).sum();
    let mut columns = Vec::with_capacity(total);
    let mut entries = Vec::with_capacity(total);
    for (piece, row) in pieces.iter().zip(rows) {
        let entry = |value: f64| u64::from(piece.local) << ROW_SHIFT | u64::from((value as f32).to_bits());
        if piece.length == 0 {
            columns.extend_from_slice(row.columns);
            entries.extend(row.values.iter().map(|&value| entry(value)));
        } else {
            let chosen = &panel.chosen[piece.first..][..piece.length as usize];
            columns.extend(chosen.iter().map(|&at| row.columns[at as usize]));
            entries.extend(chosen.iter().map(|&at| entry(row.values[at as usize])));
        }
    }
    // Counts go two places up, so that the cursors, one place up, end as the starts.
    let mut starts = vec![0; hardware.windows(matrix.cols) + 2];
    for &column in &columns {
        starts[window.quotient(column) as usize + 2] += 1;
    }
    for at in 2..starts.len() {
        starts[at] += starts[at - 1];
    }
    let mut sorted = vec![0; entries.len()];
    for (column, entry) in columns.into_iter().zip(entries) {
        let number = window.quotient(column);
        let cursor = &mut starts[number as usize + 1];
        sorted[*cursor] = u64::from(column - number * window.get()) << COLUMN_SHIFT | entry;
        *cursor += 1;
    }
    starts.pop();
    (sorted, starts)
}

#[derive(Default)]
struct Scratch {
    entries: Vec<u64>,
    others: Vec<u64>,
    longest: Vec<usize>,
    /// By row, the earliest cycle for its next entry.
    ready: Vec<usize>,
    /// By cycle, one that is no later than the next free one.
    next_free: Vec<usize>,
    placed: Vec<(usize, u64)>,
}

/// The shortest order, in linear time. `entries` go row by row.
///
/// If the longest rows have f entries, there are f frames, and each opens with one entry of each such row. The other
/// entries are dealt round all frames but the last, which are then filled to `distance` with bubbles. A row with
/// f - 1 entries must start in the first frame, so those are dealt first. A shorter one skips a frame if it wraps.
fn in_frames(entries: &[u64], distance: usize, scratch: &mut Scratch, words: &mut Vec<u64>) {
    let rows = || entries.chunk_by(|&a, &b| row_of(a) == row_of(b));
    let frames = rows().map(<[u64]>::len).max().unwrap_or(0);
    if frames <= 1 {
        return words.extend_from_slice(entries);
    }
    let Scratch { entries: dealt, others, longest, .. } = scratch;
    dealt.clear();
    others.clear();
    longest.clear();
    let mut start = 0;
    for row in rows() {
        match frames - row.len() {
            0 => longest.push(start),
            1 => {
                for &entry in row {
                    dealt.push(entry);
                }
            }
            _ => {
                for &entry in row {
                    others.push(entry);
                }
            }
        }
        start += row.len();
    }
    dealt.append(others);
    for frame in 0..frames {
        let start = words.len();
        words.extend(longest.iter().map(|&row| entries[row + frame]));
        if frame + 1 < frames {
            words.extend(dealt.iter().skip(frame).step_by(frames - 1));
            push_bubbles(distance.saturating_sub(words.len() - start), words);
        }
    }
}

/// The authors' order: by column and row, each entry takes the first free cycle that is far enough from its row's last.
fn first_fit(entries: &[u64], distance: usize, scratch: &mut Scratch, words: &mut Vec<u64>) {
    let Scratch { entries: sorted, ready, next_free, placed, .. } = scratch;
    sorted.clear();
    next_free.clear();
    placed.clear();
    sorted.extend_from_slice(entries);
    sorted.sort_unstable();
    ready.resize(ready.len().max(entries.last().map_or(0, |&last| row_of(last) as usize + 1)), 0);
    for &entry in sorted.iter() {
        let mut cycle = ready[row_of(entry) as usize];
        // Path halving keeps the search short however many cycles are taken.
        while let Some(&next) = next_free.get(cycle).filter(|&&next| next != cycle) {
            next_free[cycle] = next_free.get(next).copied().unwrap_or(next);
            cycle = next_free[cycle];
        }
        next_free.extend(next_free.len()..=cycle);
        (next_free[cycle], ready[row_of(entry) as usize]) = (cycle + 1, cycle + distance);
        placed.push((cycle, entry));
    }
    placed.sort_by_key(|&(cycle, _)| cycle);
    let mut next = 0;
    for &(cycle, entry) in placed.iter() {
        push_bubbles(cycle - next, words);
        words.push(entry);
        next = cycle + 1;
        ready[row_of(entry) as usize] = 0;
    }
}

fn push_bubbles(count: usize, words: &mut Vec<u64>) {
    words.extend((count > 0).then_some(BUBBLE + count as u64));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::panel::Load;
    use super::*;

    type Order = fn(&[u64], usize, &mut Scratch, &mut Vec<u64>);

    fn entry(row: u64, column: u64) -> u64 {
        column << COLUMN_SHIFT | row << ROW_SHIFT
    }

    /// The cycle of each entry.
    fn placed(order: Order, entries: &[u64], distance: usize) -> Vec<u64> {
        let mut words = Vec::new();
        order(entries, distance, &mut Scratch::default(), &mut words);
        let cycle = |entry| {
            words[..words.iter().position(|word| word == entry).unwrap()].iter().map(|&word| cycles(word)).sum()
        };
        entries.iter().map(cycle).collect()
    }

    #[test]
    fn the_papers_example() {
        let by_row = [(0, 0), (0, 2), (0, 3), (1, 1), (2, 0), (2, 1), (2, 2), (3, 0), (3, 2), (3, 3)];
        assert_eq!(
            placed(first_fit, &by_row.map(|(row, column)| entry(row, column)), 4),
            [0, 4, 8, 3, 1, 5, 9, 2, 6, 10]
        );
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn no_order_has_a_hazard_and_frames_meet_the_bound(lengths in prop::collection::vec(1u32..7, 1..14), distance in 1usize..12) {
            let (mut entries, mut load) = (Vec::new(), Load::default());
            for (row, &length) in lengths.iter().enumerate() {
                entries.extend((0..length).map(|column| entry(row as u64, column.into())));
                load.add(length);
            }
            for order in [in_frames, first_fit] {
                let mut rows: Vec<_> = entries.iter().map(|&entry| row_of(entry)).zip(placed(order, &entries, distance)).collect();
                rows.sort_unstable();
                prop_assert!(rows.is_sorted_by(|a, b| a.0 != b.0 || b.1 - a.1 >= distance as u64));
            }
            prop_assert_eq!(placed(in_frames, &entries, distance).into_iter().max(), Some(load.cycles(distance) - 1));
        }
    }
}
