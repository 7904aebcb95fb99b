//! The kind `rvv-gather`: vectors of rows, each padded to its longest, with a column for every value.

use crate::emit::rvv::encoding::Gather;
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Gather { lanes } = layer.encoding()?;
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let lengths = layer.unsigned("lengths")?;
    let vectors = slots.rows.div_ceil(lanes);
    let count = lengths.numbers().sum::<usize>().checked_mul(lanes);
    if lengths.len() != vectors || count != Some(values.len()) || index.len() != values.len() {
        bail!("expected {vectors} lengths, and {lanes} values and columns for each of their steps");
    }
    let mut entries = index.numbers().zip(values.iter());
    for (vector, length) in lengths.numbers().enumerate() {
        for (at, (column, value)) in entries.by_ref().take(length * lanes).enumerate() {
            let row = vector * lanes + at % lanes;
            if !slots.add(row, column, value)? && column != 0 {
                bail!("the padding of row {} does not name the first column", row + 1);
            }
        }
    }
    Ok(())
}
