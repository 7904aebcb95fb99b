//! Reads blobs of the kind `c-slices`, and checks that the kernel would stay inside x and would write all of y.

use super::{Ending, MOST_LANES, NEAR_BITS, RUN_WORDS, SlicesEncoding, StepKind, WINDOW_BITS, WINDOW_VECTORS};
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::Dtype;
use crate::pack::Slots;

/// What the slices so far have left in a row of y.
#[derive(Clone, Copy, PartialEq)]
enum RowState {
    Unwritten,
    Zero,
    Summed,
}

/// The words of `index` that are still to be read.
struct IndexWords<I> {
    words: I,
    lanes: usize,
}

impl<I: Iterator<Item = usize>> IndexWords<I> {
    fn word(&mut self) -> Result<usize> {
        let Some(word) = self.words.next() else { bail!("the runs go past the end of the index") };
        Ok(word)
    }

    /// A number for each lane: `start` and an offset of so many `bits`.
    fn offsets(&mut self, start: usize, bits: usize) -> Result<Vec<usize>> {
        let mut numbers = Vec::with_capacity(self.lanes);
        while numbers.len() < self.lanes {
            let word = self.word()?;
            numbers.extend((0..u32::BITS as usize).step_by(bits).map(|bit| start + (word >> bit) % (1 << bits)));
        }
        Ok(numbers)
    }

    fn whole_words(&mut self) -> Result<Vec<usize>> {
        (0..self.lanes).map(|_| self.word()).collect()
    }

    /// The column of each lane of a step. All that the step loads must lie below `cols`.
    fn columns(&mut self, kind: StepKind, cols: usize) -> Result<Vec<usize>> {
        let start = if kind == StepKind::Far { 0 } else { self.word()? };
        let columns = match kind {
            StepKind::Diagonal => (start..start + self.lanes).collect(),
            StepKind::Column => vec![start; self.lanes],
            StepKind::Window => self.offsets(start, WINDOW_BITS)?,
            StepKind::Near => self.offsets(start, NEAR_BITS)?,
            StepKind::Far => self.whole_words()?,
        };
        let end = if kind == StepKind::Window { start + WINDOW_VECTORS * self.lanes } else { cols };
        if end > cols || columns.iter().any(|&column| column >= end) {
            bail!("a step reads outside its window, or outside the {cols} columns");
        }
        Ok(columns)
    }

    /// The row of each lane of a slice.
    fn rows(&mut self, ending: Ending) -> Result<Vec<usize>> {
        let start = if ending == Ending::Far { 0 } else { self.word()? };
        match ending {
            Ending::Band => Ok((start..start + self.lanes).collect()),
            Ending::Near => self.offsets(start, NEAR_BITS),
            Ending::Far => self.whole_words(),
            Ending::Total => Ok(vec![start; self.lanes]),
        }
    }
}

/// Gives `slots` each stored weight.
pub(in crate::emit::c) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let SlicesEncoding { lanes, .. } = layer.encoding()?;
    if ![MOST_LANES / 2, MOST_LANES].contains(&lanes) {
        bail!("its slices have {lanes} lanes; expected {} or {MOST_LANES}", MOST_LANES / 2);
    }
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let runs = layer.unsigned("runs")?;
    if index.dtype != Dtype::U32 || runs.len() % RUN_WORDS != 0 {
        bail!("expected an index of u32, and {RUN_WORDS} numbers for each run");
    }
    // One word names at most a band, so this bounds the memory that is taken for the rows.
    if slots.rows > index.len() * lanes {
        bail!("the index is too short for {} rows", slots.rows);
    }
    let mut states = vec![RowState::Unwritten; slots.rows];
    let mut values = values.iter();
    let mut index = IndexWords { words: index.numbers(), lanes };
    for run in runs.numbers().collect::<Vec<_>>().chunks(RUN_WORDS) {
        let Some(&ending) = Ending::ALL.get(run[1]) else { bail!("a run has the unknown ending {}", run[1]) };
        for _ in 0..run[0] {
            let mut weights = Vec::new();
            let kinds = StepKind::ALL.iter().zip(&run[2..]).flat_map(|(kind, &count)| std::iter::repeat_n(kind, count));
            for &kind in kinds {
                for (lane, column) in index.columns(kind, slots.cols)?.into_iter().enumerate() {
                    let Some(value) = values.next() else { bail!("the runs go past the end of the values") };
                    weights.push((lane, column, value));
                }
            }
            let rows = index.rows(ending)?;
            let mut has_weights = [false; MOST_LANES];
            for (lane, column, value) in weights {
                let summed_in = if ending == Ending::Total { 0 } else { lane };
                has_weights[summed_in] |= slots.add(rows[lane], column, value)?;
            }
            store_sums(&rows, &has_weights, &mut states)?;
        }
    }
    if values.len() + index.words.len() > 0 {
        bail!("the runs leave {} values and {} words of the index unused", values.len(), index.words.len());
    }
    if let Some(row) = states.iter().position(|&state| state == RowState::Unwritten) {
        bail!("no slice has row {}", row + 1);
    }
    Ok(())
}

/// Follows the stores of a slice, from its last lane to its first. None may replace a sum of weights.
fn store_sums(rows: &[usize], has_weights: &[bool], states: &mut [RowState]) -> Result<()> {
    for (&row, &has_weights) in rows.iter().zip(has_weights).rev() {
        match states.get_mut(row) {
            None => bail!("a slice names row {}, past the last", row + 1),
            Some(RowState::Summed) => bail!("a slice replaces the sum of row {}", row + 1),
            Some(state) => *state = if has_weights { RowState::Summed } else { RowState::Zero },
        }
    }
    Ok(())
}
