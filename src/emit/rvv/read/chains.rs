//! The kind `rvv-chains`: rows that are summed one after another, and share loads of x with the next few.

use crate::emit::rvv::chained::{SegmentRecord, partner_distance};
use crate::emit::rvv::encoding::ChainsLayout;
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let ChainsLayout { block_cols, partners, .. } = layer.encoding()?;
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let visits = layer.unsigned("visits")?;
    let segments = layer.unsigned("segments")?;
    if !matches!(visits.shape[..], [_, 2]) || !matches!(segments.shape[..], [_, SegmentRecord::WORDS]) {
        bail!("expected 2 numbers for each visit, and {} for each segment", SegmentRecord::WORDS);
    }
    let value_bytes = layer.record.dtype.size();
    let index_bytes = index.dtype.size();
    let visit_bytes = 2 * visits.dtype.size();
    let words: Vec<u32> = segments.numbers().map(|word| word as u32).collect();
    let visits: Vec<usize> = visits.numbers().collect();
    let (visits, _) = visits.as_chunks::<2>();
    if visits.len() < slots.rows {
        bail!("it has fewer visits than the {} rows", slots.rows);
    }

    let mut visited = Visited { rows: vec![None; slots.rows], block: 0 };
    let mut values = values.iter();
    let mut index = index.numbers();
    let value_count = values.len();
    let index_count = index.len();
    let mut visits_done = 0;
    for (record, number) in bytemuck::cast_slice::<u32, SegmentRecord>(&words).iter().zip(1..) {
        let starts = [record.visits, record.index, record.values].map(|offset| offset as usize);
        let index_done = index_count - index.len();
        let values_done = value_count - values.len();
        if starts != [visits_done * visit_bytes, index_done * index_bytes, values_done * value_bytes] {
            bail!("segment {number} does not start where the one before it ends");
        }
        let first_column = record.first_column as usize;
        if !first_column.is_multiple_of(block_cols) || first_column >= slots.cols || record.is_paired > 1 {
            bail!("segment {number} has no valid block and pairing");
        }
        let stop = record.stop as usize / visit_bytes;
        let own = visits.get(visits_done..stop).unwrap_or_default();
        let stops = visits.get(stop..).and_then(|rest| rest.get(..partners)).unwrap_or_default();
        let repeat_last = own.last().is_some_and(|&[row, _]| stops.iter().all(|&visit| visit == [row, 0]));
        if stops.is_empty() || !repeat_last || stop * visit_bytes != record.stop as usize {
            bail!("segment {number} does not end with {partners} repeats of its last row");
        }
        visits_done = stop + partners;
        for (position, &[row, run]) in own.iter().enumerate() {
            visited.add(row, record)?;
            if run % index_bytes != 0 {
                bail!("segment {number} has a run of {run} bytes, which is no whole number of steps");
            }
            for step in 0..run / index_bytes {
                let partner = own.get(position + partner_distance(step, partners)).map(|&[partner, _]| partner);
                let Some(column) = index.next() else { bail!("the runs go past the end of the index") };
                if column >= block_cols || first_column + column >= slots.cols {
                    bail!("segment {number} names a column outside its block");
                }
                for user in &[Some(row), partner][..=record.is_paired as usize] {
                    let Some(value) = values.next() else { bail!("the runs go past the end of the values") };
                    // The sums that follow a segment's last row are never stored.
                    if let Some(user) = *user {
                        slots.add(user, first_column + column, value)?;
                    }
                }
            }
        }
    }
    if visited.rows.contains(&None) {
        bail!("the first block does not visit each of the {} rows", slots.rows);
    }
    if values.len() + index.len() > 0 || visits_done != visits.len() {
        bail!("the segments leave values, columns or visits unused");
    }
    Ok(())
}

/// What the segments so far have visited.
struct Visited {
    /// For each row, the first column of its last block, and its part.
    rows: Vec<Option<(u32, u32)>>,
    /// The first column of the last segment's block.
    block: u32,
}

impl Visited {
    /// Fails unless blocks come in order, the first starts the row, no block has it twice, and it stays in one part.
    fn add(&mut self, row: usize, record: &SegmentRecord) -> Result<()> {
        let Some(last_visit) = self.rows.get_mut(row) else { bail!("a visit names row {row}, which is past the last") };
        let is_due = match *last_visit {
            None => record.first_column == 0,
            Some((block, part)) => block < record.first_column && part == record.part,
        };
        if !is_due || record.first_column < self.block {
            bail!("row {row} is visited out of turn");
        }
        *last_visit = Some((record.first_column, record.part));
        self.block = record.first_column;
        Ok(())
    }
}
