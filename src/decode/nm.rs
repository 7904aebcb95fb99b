//! The kind `nm`: N values for each group of M, and each value's position in its group.

use super::{BuiltLayer, Slots};
use crate::error::{Result, bail};

pub(super) fn decode(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let (n, m, bits) = (layer.length("n")?, layer.length("m")?, layer.parameter::<usize>("index_bits")?);
    if n > m || bits != m.next_power_of_two().ilog2() as usize {
        bail!("{n}:{m} with {bits} index bits is no N:M layout");
    }
    let (values, index) = (layer.values()?, layer.unsigned("index")?);
    let per_row = slots.cols.div_ceil(m) * n;
    let row_bytes = (per_row * bits).div_ceil(8);
    if values.shape != [slots.rows, per_row] || index.shape != [slots.rows, row_bytes] || index.dtype.size() != 1 {
        bail!("expected {per_row} values and {row_bytes} bytes of index for each of {} rows", slots.rows);
    }
    let (rows, mut values) = (values.len().checked_div(per_row).unwrap_or(0), values.iter());
    for row in 0..rows {
        let bit = |at: usize| usize::from(index.bytes[row * row_bytes + at / 8] >> (at % 8) & 1);
        let position = |slot: usize| (0..bits).map(|place| bit(slot * bits + place) << place).sum();
        for group in 0..per_row / n {
            slots.add_group(row, group * m, m, (group * n..(group + 1) * n).map(position).zip(&mut values))?;
        }
        if (per_row * bits..8 * row_bytes).any(|at| bit(at) == 1) {
            bail!("the bits that pad row {} of the index are not zero", row + 1);
        }
    }
    Ok(())
}
