//! Orders one PE's entries within each window, so that those of a row are far enough apart.
//!
//! There are two orders: [`in_frames`] is the shortest that there is, and [`first_fit`] is the authors'.

use super::hardware::{BUBBLE, BUBBLE_ROW, COLUMN_SHIFT, ROW_SHIFT, SextansHardware, row_of};
use super::panel::{PlacedPanel, RowPiece};
use crate::matrix::{Divisor, Row, Sparse};
use crate::schedule::Scheduler;

/// One PE's entries for one launch. A run of bubbles is one word, with their number in place of a value.
pub(super) struct PeStream {
    words: Vec<u64>,
    /// Where each window starts in `words`, then their length.
    starts: Vec<usize>,
    /// The cycles that each window takes.
    pub cycles: Vec<u64>,
}

impl PeStream {
    pub fn new(
        matrix: &Sparse,
        panel: &PlacedPanel,
        pe: usize,
        hardware: SextansHardware,
        scheduler: Scheduler,
    ) -> Self {
        let (entries, entry_starts) = by_window(matrix, panel, pe, hardware);
        // A sixteenth more is a guess at the runs of bubbles.
        let mut words = Vec::with_capacity(entries.len() + entries.len() / 16);
        let mut starts = Vec::with_capacity(entry_starts.len());
        let mut scratch = OrderScratch::default();
        for bounds in entry_starts.windows(2) {
            starts.push(words.len());
            let window = &entries[bounds[0]..bounds[1]];
            match scheduler {
                Scheduler::Optimal => in_frames(window, hardware.distance, &mut scratch, &mut words),
                Scheduler::Paper => first_fit(window, hardware.distance, &mut scratch, &mut words),
            }
        }
        starts.push(words.len());
        let window_cycles = |bounds: &[usize]| words[bounds[0]..bounds[1]].iter().copied().map(cycles_of).sum();
        Self { cycles: starts.windows(2).map(window_cycles).collect(), words, starts }
    }

    /// The words of one window.
    pub fn window(&self, window: usize) -> &[u64] {
        &self.words[self.starts[window]..self.starts[window + 1]]
    }
}

/// The cycles that a word of a [`PeStream`] stands for.
#[inline(always)]
pub(super) fn cycles_of(word: u64) -> u64 {
    if row_of(word) == BUBBLE_ROW { word - BUBBLE } else { 1 }
}

/// The PE's entries, row by row: the column of each, and its word without that column.
fn gather_entries(matrix: &Sparse, panel: &PlacedPanel, pe: usize) -> (Vec<u32>, Vec<u64>) {
    let pieces = &panel.pieces[pe];
    // Rows lie all over the matrix, so they are fetched once, in a loop that can overlap its cache misses.
    let rows: Vec<_> = pieces.iter().map(|piece| matrix.listed_row(piece.listed_row as usize)).collect();
    let length_of = |(piece, row): (&RowPiece, &Row<'_>)| {
        if piece.is_whole_row() { row.columns.len() } else { piece.length as usize }
    };
    let total = pieces.iter().zip(&rows).map(length_of).sum();
    let mut columns = Vec::with_capacity(total);
    let mut words = Vec::with_capacity(total);
    for (piece, row) in pieces.iter().zip(rows) {
        let word_of = |value: f64| u64::from(piece.local_row) << ROW_SHIFT | u64::from((value as f32).to_bits());
        if piece.is_whole_row() {
            columns.extend_from_slice(row.columns);
            words.extend(row.values.iter().map(|&value| word_of(value)));
        } else {
            let offsets = &panel.split_entries[piece.first..][..piece.length as usize];
            columns.extend(offsets.iter().map(|&offset| row.columns[offset as usize]));
            words.extend(offsets.iter().map(|&offset| word_of(row.values[offset as usize])));
        }
    }
    (columns, words)
}

/// Returns the PE's entries, sorted by window and then by row, and the index at which each window starts among them.
/// One further index is the end of the last window.
fn by_window(matrix: &Sparse, panel: &PlacedPanel, pe: usize, hardware: SextansHardware) -> (Vec<u64>, Vec<usize>) {
    let width = Divisor::new(hardware.window);
    let (columns, words) = gather_entries(matrix, panel, pe);
    // This is a counting sort. Window w is counted in `starts[w + 2]`, so the running sums put its start in
    // `starts[w + 1]`. That element is then w's cursor, and ends at w's end, which is the start of window w + 1.
    let mut starts = vec![0; hardware.windows(matrix.cols) + 2];
    for &column in &columns {
        starts[width.quotient(column) as usize + 2] += 1;
    }
    for index in 2..starts.len() {
        starts[index] += starts[index - 1];
    }
    let mut sorted = vec![0; words.len()];
    for (column, word) in columns.into_iter().zip(words) {
        let window = width.quotient(column);
        let column_in_window = column - window * width.get();
        let cursor = &mut starts[window as usize + 1];
        sorted[*cursor] = u64::from(column_in_window) << COLUMN_SHIFT | word;
        *cursor += 1;
    }
    starts.pop();
    (sorted, starts)
}

/// Buffers that are used for window after window.
#[derive(Default)]
struct OrderScratch {
    /// The window's entries, in the order in which they are given their cycles.
    queue: Vec<u64>,
    /// For [`in_frames`]: the entries of the rows that are at least two shorter than the longest.
    of_short_rows: Vec<u64>,
    /// For [`in_frames`]: where each of the longest rows starts among the entries.
    longest_starts: Vec<usize>,
    /// For [`first_fit`]: the earliest cycle for each row's next entry. It is all zeros between windows.
    ready: Vec<usize>,
    /// For [`first_fit`]: the links that [`take_free_cycle`] follows.
    next_free: Vec<usize>,
    /// For [`first_fit`]: pairs of a cycle and the entry that was given it.
    placed: Vec<(usize, u64)>,
}

/// Appends the shortest order of `entries`, which go row by row, to `words`. It takes linear time.
///
/// A *frame* is a run of cycles with at most one entry of any row. If the longest rows have f entries, there are f
/// frames, and each opens with one entry of each such row. The other entries are dealt in rotation to the first f - 1
/// frames, and each of those frames is then filled with bubbles to at least `distance` cycles.
///
/// When a row wraps round from the last of those frames to the first, its entries move one position later in their
/// frames. Its entries from before and after the wrap could then be too close if they were in neighbouring frames. Rows
/// of f - 1 entries are therefore dealt first, so that they never wrap. A shorter row leaves a frame between the two.
///
/// The rows `aaa`, `bb` and `c` at a distance of 3 become `abc ab. a`, where the dot is a bubble.
fn in_frames(entries: &[u64], distance: usize, scratch: &mut OrderScratch, words: &mut Vec<u64>) {
    let rows = || entries.chunk_by(|&a, &b| row_of(a) == row_of(b));
    let frames = rows().map(<[u64]>::len).max().unwrap_or(0);
    if frames <= 1 {
        return words.extend_from_slice(entries);
    }
    let OrderScratch { queue, of_short_rows, longest_starts, .. } = scratch;
    queue.clear();
    longest_starts.clear();
    let mut row_start = 0;
    for row in rows() {
        if row.len() == frames {
            longest_starts.push(row_start);
        } else {
            let list = if row.len() == frames - 1 { &mut *queue } else { &mut *of_short_rows };
            for &entry in row {
                list.push(entry);
            }
        }
        row_start += row.len();
    }
    queue.append(of_short_rows);

    for frame in 0..frames {
        let frame_start = words.len();
        words.extend(longest_starts.iter().map(|&start| entries[start + frame]));
        if frame + 1 < frames {
            words.extend(queue.iter().skip(frame).step_by(frames - 1));
            push_bubbles(distance.saturating_sub(words.len() - frame_start), words);
        }
    }
}

/// Appends the authors' order of `entries`, which go row by row, to `words`.
///
/// By column and then row, each entry takes the first free cycle that is far enough from its row's last.
fn first_fit(entries: &[u64], distance: usize, scratch: &mut OrderScratch, words: &mut Vec<u64>) {
    let OrderScratch { queue, ready, next_free, placed, .. } = scratch;
    queue.clear();
    next_free.clear();
    placed.clear();
    queue.extend_from_slice(entries);
    // An entry's column is in its highest bits, and its row comes next.
    queue.sort_unstable();
    let rows = entries.last().map_or(0, |&last| row_of(last) as usize + 1);
    ready.resize(ready.len().max(rows), 0);
    for &entry in queue.iter() {
        let row_ready = &mut ready[row_of(entry) as usize];
        let cycle = take_free_cycle(next_free, *row_ready);
        *row_ready = cycle + distance;
        placed.push((cycle, entry));
    }

    placed.sort_by_key(|&(cycle, _)| cycle);
    let mut next_cycle = 0;
    for &(cycle, entry) in placed.iter() {
        push_bubbles(cycle - next_cycle, words);
        words.push(entry);
        next_cycle = cycle + 1;
        ready[row_of(entry) as usize] = 0;
    }
}

/// Takes the first free cycle from `earliest` on, and returns it.
///
/// `next_free` is a union-find forest. A free cycle links to itself or lies past the end, and a taken one links to a
/// later cycle that is no later than the next free one.
#[inline]
fn take_free_cycle(next_free: &mut Vec<usize>, earliest: usize) -> usize {
    let mut cycle = earliest;
    // Path halving keeps the search short however many cycles are taken.
    while let Some(&next) = next_free.get(cycle)
        && next != cycle
    {
        next_free[cycle] = next_free.get(next).copied().unwrap_or(next);
        cycle = next_free[cycle];
    }
    next_free.extend(next_free.len()..=cycle);
    next_free[cycle] = cycle + 1;
    cycle
}

/// Appends the word that stands for `count` bubbles, unless there are none.
fn push_bubbles(count: usize, words: &mut Vec<u64>) {
    if count > 0 {
        words.push(BUBBLE + count as u64);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::panel::PeLoad;
    use super::*;

    type OrderFunction = fn(&[u64], usize, &mut OrderScratch, &mut Vec<u64>);

    fn entry(row: u64, column: u64) -> u64 {
        column << COLUMN_SHIFT | row << ROW_SHIFT
    }

    /// The cycle of each entry.
    fn placed(order: OrderFunction, entries: &[u64], distance: usize) -> Vec<u64> {
        let mut words = Vec::new();
        order(entries, distance, &mut OrderScratch::default(), &mut words);
        let cycle = |entry| {
            let position = words.iter().position(|word| word == entry).unwrap();
            words[..position].iter().copied().map(cycles_of).sum()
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
        fn no_order_has_a_hazard_and_frames_meet_the_bound(
            lengths in prop::collection::vec(1u32..7, 1..14),
            distance in 1usize..12,
        ) {
            let mut entries = Vec::new();
            let mut load = PeLoad::default();
            for (row, &length) in lengths.iter().enumerate() {
                entries.extend((0..length).map(|column| entry(row as u64, column.into())));
                load.add(length);
            }
            for order in [in_frames, first_fit] {
                let cycles = placed(order, &entries, distance);
                let mut rows: Vec<_> = entries.iter().map(|&entry| row_of(entry)).zip(cycles).collect();
                rows.sort_unstable();
                prop_assert!(rows.is_sorted_by(|a, b| a.0 != b.0 || b.1 - a.1 >= distance as u64));
            }
            prop_assert_eq!(placed(in_frames, &entries, distance).into_iter().max(), Some(load.cycles(distance) - 1));
        }
    }
}
