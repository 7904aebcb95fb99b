//! The kind `rvv-paper`: N:M weights by panel, step, chunk and row, with each value's position in its group.

use crate::emit::rvv::encoding::Paper;
use crate::emit::rvv::paper::{CHUNK, HEIGHT, panel_rows};
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::Dtype;
use crate::pack::Slots;

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Paper { n, m, step_groups } = layer.encoding()?;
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
            let used = n * step_groups.min((slots.cols - first).div_ceil(m));
            let size = used.next_multiple_of(CHUNK).saturating_mul(HEIGHT);
            if size > values.len() - start {
                bail!("the steps go past the end of the values");
            }
            for at in 0..size {
                let row = top + at / CHUNK % HEIGHT;
                let slot = at / (CHUNK * HEIGHT) * CHUNK + at % CHUNK;
                let position = index.number(start + at);
                let is_weight = slots.add(row, first + slot / n * m + position, values.get(start + at))?;
                let is_in_place = if is_weight { slot < used && position < m } else { position == 0 };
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
