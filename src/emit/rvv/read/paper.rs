//! The kind `rvv-paper`: N:M weights by panel, step, chunk and row, with each value's position in its group.

use crate::emit::rvv::encoding::PaperLayout;
use crate::emit::rvv::paper::{CHUNK, HEIGHT, panel_rows};
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::Dtype;
use crate::pack::Slots;

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let PaperLayout { n, m, step_groups } = layer.encoding()?;
    let values = layer.values()?;
    let index = layer.shaped("index", Dtype::U8, &[values.len()])?;
    let rows = layer.indices("rows", &[slots.rows.div_ceil(HEIGHT), HEIGHT])?;
    if !rows.numbers().eq(panel_rows(slots.rows)) {
        bail!("the panels do not hold the {} rows in order", slots.rows);
    }
    // A layer of zeros has no steps at all.
    if values.len() == 0 {
        return Ok(());
    }
    let mut start = 0;
    for top in (0..slots.rows).step_by(HEIGHT) {
        for first in (0..slots.cols).step_by(m * step_groups) {
            let used_slots = n * step_groups.min((slots.cols - first).div_ceil(m));
            let size = used_slots.next_multiple_of(CHUNK).saturating_mul(HEIGHT);
            if size > values.len() - start {
                bail!("the steps go past the end of the values");
            }
            for offset in 0..size {
                let row = top + offset / CHUNK % HEIGHT;
                let slot = offset / (CHUNK * HEIGHT) * CHUNK + offset % CHUNK;
                let position = index.number(start + offset);
                let column = first + slot / n * m + position;
                let is_weight = slots.add(row, column, values.get(start + offset))?;
                // The kernel loads a row of x for padding too, and only the first of a group is sure to exist.
                let is_in_place = if is_weight { slot < used_slots && position < m } else { position == 0 };
                if !is_in_place {
                    bail!("row {}'s step at column {} has a value out of place", row + 1, first + 1);
                }
            }
            start += size;
        }
    }
    if start < values.len() {
        bail!("the steps leave {} values unused", values.len() - start);
    }
    Ok(())
}
