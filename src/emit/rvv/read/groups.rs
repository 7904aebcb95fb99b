//! The kind `rvv-groups`: N:M weights for vectors of outputs, with each value's position as bit masks.

use crate::emit::rvv::encoding::GroupsLayout;
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let GroupsLayout { n, m, index_bits: bits, lanes, block_vectors } = layer.encoding()?;
    if n > m || bits != (m - n + 1).next_power_of_two().ilog2() as usize || lanes % 8 != 0 {
        bail!("{n}:{m} with {bits} index bits and {lanes} lanes is no layout of groups");
    }
    let values = layer.values()?;
    let index = layer.unsigned("index")?.bytes;
    let rows = slots.rows.next_multiple_of(lanes);
    let groups = slots.cols.div_ceil(m);
    if rows.checked_mul(groups * n) != Some(values.len()) || index.len() != values.len() * bits / 8 {
        bail!("expected {} values for each of {rows} rows, and {bits} bits of index for each value", groups * n);
    }
    let values: Vec<f64> = values.iter().collect();
    // A value's position is its slot plus a distance, and each vector has a mask for each bit of that.
    let distance = |offset: usize| -> usize {
        let lane = offset % lanes;
        let first_mask = (offset - lane) * bits;
        let mut distance = 0;
        for bit in 0..bits {
            let byte = index[(first_mask + bit * lanes + lane) / 8];
            distance |= usize::from(byte >> (lane % 8) & 1) << bit;
        }
        distance
    };
    let mut start = 0;
    for top in (0..rows).step_by(block_vectors * lanes) {
        let height = (rows - top).min(block_vectors * lanes);
        for group in 0..groups {
            for block_row in 0..height {
                let entry = |slot: usize| {
                    let offset = start + slot * height + block_row;
                    (slot + distance(offset), values[offset])
                };
                slots.add_group(top + block_row, group * m, m, (0..n).map(entry))?;
            }
            start += n * height;
        }
    }
    Ok(())
}
