//! The kind `ime-tiles`: for each panel the cells that hold a weight, whole or at 2:4.

use std::collections::BTreeMap;

use super::Parameters;
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::Dtype;
use crate::pack::Slots;

/// The position of the first or the second weight that a group's mask keeps.
fn position(mask: u8, is_second: bool) -> Result<usize> {
    if mask.count_ones() != 2 {
        bail!("a group's mask is {mask:#06b}; expected two bits");
    }
    Ok(if is_second { mask.ilog2() } else { mask.trailing_zeros() } as usize)
}

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Parameters { panel_rows, cell_cols, step_unit, sparse: is_sparse, .. } = layer.encoding()?;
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
    let masks = is_sparse.then(|| layer.shaped("index", Dtype::U8, &[values.len() / 4])).transpose()?;

    let mut steps = steps.numbers();
    let mut at = 0;
    for (panel, count) in panels.numbers().enumerate() {
        let own: Vec<usize> = steps.by_ref().take(count).collect();
        let is_cell = |step: &usize| step.is_multiple_of(step_unit) && step / step_unit * cell_cols < slots.cols.max(1);
        if own.is_empty() || !own.is_sorted() || !own.iter().all(is_cell) {
            bail!("the steps of panel {} are not cells in order within {} columns", panel + 1, slots.cols);
        }
        // A cell that repeats holds parts of the same levels.
        let mut levels: BTreeMap<(usize, usize), f64> = BTreeMap::new();
        for first in own.iter().map(|step| step / step_unit * cell_cols) {
            for (row, slot) in (0..panel_rows * width).map(|number| (number / width, number % width)) {
                let column = match &masks {
                    Some(masks) => slot / 2 * 4 + position(masks.bytes[at / 4] >> (at / 2 % 2 * 4) & 15, at % 2 == 1)?,
                    None => slot,
                };
                if values.get(at) != 0.0 {
                    *levels.entry((row, first + column)).or_default() += values.get(at);
                }
                at += 1;
            }
        }
        let mut totals = vec![0.0; panel_rows];
        for ((row, column), level) in levels {
            totals[row] += level;
            slots.add(panel * panel_rows + row, column, level)?;
        }
        let mut rows = (panel * panel_rows..slots.rows).zip(totals);
        if let Some((row, _)) = rows.find(|&(row, total)| sums.get(row) != f64::from(total as i64 as i32)) {
            bail!("the stored sum of row {} is not that of its weights", row + 1);
        }
    }
    Ok(())
}
