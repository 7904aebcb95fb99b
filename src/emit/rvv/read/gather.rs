//! The kind `rvv-gather`: vectors of rows, each padded to its longest, with a column for every value.

use crate::emit::rvv::encoding::GatherLayout;
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let GatherLayout { lanes } = layer.encoding()?;
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let lengths = layer.unsigned("lengths")?;
    let vectors = slots.rows.div_ceil(lanes);
    let padded_length = lengths.numbers().sum::<usize>().checked_mul(lanes);
    if lengths.len() != vectors || padded_length != Some(values.len()) || index.len() != values.len() {
        bail!("expected {vectors} lengths, and {lanes} values and columns for each of their steps");
    }
    let mut entries = index.numbers().zip(values.iter());
    for (vector, length) in lengths.numbers().enumerate() {
        for (offset, (column, value)) in entries.by_ref().take(length * lanes).enumerate() {
            let row = vector * lanes + offset % lanes;
            let is_weight = slots.add(row, column, value)?;
            // The kernel gathers an input for padding too, so that must lie within x.
            if !is_weight && column != 0 {
                bail!("the padding of row {} does not name the first column", row + 1);
            }
        }
    }
    Ok(())
}
