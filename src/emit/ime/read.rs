//! Reads blobs of the kind `ime-tiles`: for each panel the cells that hold a weight, whole or at 2:4.

use std::collections::BTreeMap;

use super::ImeEncoding;
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::Dtype;
use crate::pack::Slots;

/// The position in its group of four of the stored weight with this index. Each half of a byte is a group's mask.
fn position_in_group(masks: &[u8], index: usize) -> Result<usize> {
    let group = index / 2;
    let mask = masks[group / 2] >> (group % 2 * 4) & 0xF;
    if mask.count_ones() != 2 {
        bail!("a group's mask is {mask:#06b}; expected two bits");
    }
    let is_second = index % 2 == 1;
    Ok(if is_second { mask.ilog2() } else { mask.trailing_zeros() } as usize)
}

/// Gives `slots` each stored weight, and checks the steps and the sums of the rows.
pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let ImeEncoding { panel_rows, cell_cols, step_unit, sparse: is_sparse, .. } = layer.encoding()?;
    let values = layer.values()?;
    let steps = layer.unsigned("steps")?;
    let panels = layer.unsigned("panels")?;
    let sums = layer.shaped("sums", Dtype::I32, &[slots.rows])?;
    if panels.len() != slots.rows.div_ceil(panel_rows) || panels.numbers().sum::<usize>() != steps.len() {
        bail!("expected {} panels that share the {} steps", slots.rows.div_ceil(panel_rows), steps.len());
    }
    let width = if is_sparse { cell_cols / 2 } else { cell_cols };
    if !cell_cols.is_multiple_of(8) || steps.len().checked_mul(panel_rows * width) != Some(values.len()) {
        bail!("expected {} cells of {panel_rows} x {cell_cols} in its values", steps.len());
    }
    let masks = if is_sparse { Some(layer.shaped("index", Dtype::U8, &[values.len() / 4])?) } else { None };

    let mut steps = steps.numbers();
    let mut index = 0;
    for (panel, count) in panels.numbers().enumerate() {
        let panel_steps: Vec<usize> = steps.by_ref().take(count).collect();
        let is_cell = |step: &usize| step.is_multiple_of(step_unit) && step / step_unit * cell_cols < slots.cols.max(1);
        if panel_steps.is_empty() || !panel_steps.is_sorted() || !panel_steps.iter().all(is_cell) {
            bail!("the steps of panel {} are not cells in order within {} columns", panel + 1, slots.cols);
        }
        // A cell that repeats holds parts of the same levels.
        let mut levels: BTreeMap<(usize, usize), f64> = BTreeMap::new();
        for first in panel_steps.iter().map(|step| step / step_unit * cell_cols) {
            for row in 0..panel_rows {
                for slot in 0..width {
                    let column = match &masks {
                        Some(masks) => slot / 2 * 4 + position_in_group(&masks.bytes, index)?,
                        None => slot,
                    };
                    let part = values.get(index);
                    if part != 0.0 {
                        *levels.entry((row, first + column)).or_default() += part;
                    }
                    index += 1;
                }
            }
        }
        let mut totals = vec![0.0; panel_rows];
        for ((row, column), level) in levels {
            totals[row] += level;
            slots.add(panel * panel_rows + row, column, level)?;
        }
        for (row, total) in (panel * panel_rows..slots.rows).zip(totals) {
            // A stored sum wraps as an i32 does.
            if sums.get(row) != f64::from(total as i64 as i32) {
                bail!("the stored sum of row {} is not that of its weights", row + 1);
            }
        }
    }
    Ok(())
}
