//! Writes and reads blobs of the kind `scg-records`.
//!
//! Each lane of each record is a *slot*, which holds one weight and its column, or zeros. Rows with no entry are left
//! out.

use half::f16;

use super::{BLOCK_BYTES, LANES, RECORD_BYTES, ScgKernelEncoding};
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::{Dtype, Sparse};
use crate::pack::{Axis, Slots};

/// Which slots hold the entries of each row.
struct SlotLayout {
    /// The slot of each row's first entry.
    first_slots: Vec<usize>,
    /// The distance from the slot of one entry to that of the next in its row.
    step: usize,
    records: usize,
}

impl SlotLayout {
    /// The layout of rows with these numbers of entries.
    fn new(lengths: &[usize], is_sliced: bool) -> Self {
        let step = if is_sliced { LANES } else { 1 };
        let mut first_slots = Vec::new();
        let mut slots = 0;
        for slice in lengths.chunks(step) {
            first_slots.extend(slots..slots + slice.len());
            let longest = slice.iter().max().unwrap_or(&0);
            slots += longest * step;
        }
        Self { first_slots, step, records: slots.div_ceil(LANES) }
    }
}

/// Where a slot's value starts. Its column is a block further on.
fn offset(slot: usize) -> usize {
    slot / LANES * RECORD_BYTES + 2 * (slot % LANES)
}

/// The bytes of the array `records`.
pub(super) fn encode(matrix: &Sparse, is_sliced: bool) -> Vec<u8> {
    let lengths: Vec<usize> = matrix.listed_rows().map(|(_, row)| row.columns.len()).collect();
    let SlotLayout { first_slots, step, records } = SlotLayout::new(&lengths, is_sliced);
    let mut bytes = vec![0; records * RECORD_BYTES];
    for ((_, row), first) in matrix.listed_rows().zip(first_slots) {
        for ((column, value), slot) in row.entries().zip((first..).step_by(step)) {
            bytes[offset(slot)..][..2].copy_from_slice(&f16::from_f64(value).to_le_bytes());
            bytes[offset(slot) + BLOCK_BYTES..][..2].copy_from_slice(&(column as u16).to_le_bytes());
        }
    }
    bytes
}

/// Gives `slots` each stored weight, and checks that the padding is zero.
pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let ScgKernelEncoding { sliced: is_sliced } = layer.encoding()?;
    let bytes = layer.records("records", RECORD_BYTES, LANES)?;
    let table = layer.unsigned("rows")?;
    let table: Vec<usize> = table.numbers().collect();
    let (rows, lengths): (Vec<usize>, Vec<usize>) =
        table.as_chunks().0.iter().map(|&[row, length]| (row, length)).unzip();
    if !rows.is_sorted_by(|a, b| a < b) || lengths.iter().any(|length| !(1..=slots.cols).contains(length)) {
        bail!("expected rows in rising order, each with 1 to {} entries", slots.cols);
    }
    let SlotLayout { first_slots, step, records } = SlotLayout::new(&lengths, is_sliced);
    if records * RECORD_BYTES != bytes.len() {
        bail!("expected {records} records for the lengths of its rows");
    }
    let entry = |slot: usize| {
        let column = Dtype::U16.read(&bytes[offset(slot) + BLOCK_BYTES..]) as usize;
        let value = Dtype::F16.read(&bytes[offset(slot)..]);
        (column, value)
    };
    let filled_slots = (0..records * LANES).filter(|&slot| entry(slot) != (0, 0.0)).count();
    if filled_slots != lengths.iter().sum::<usize>() {
        bail!("expected a weight in each slot of a row, and zeros in the others");
    }
    for ((row, length), first) in rows.into_iter().zip(lengths).zip(first_slots) {
        slots.add_line(Axis::Rows, row, (first..).step_by(step).take(length).map(entry))?;
    }
    Ok(())
}
