//! The kind `rvv-panels`: for each panel of rows, its columns sorted by the subset of rows that uses them.

use crate::emit::rvv::encoding::Panels;
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Panels { panel_rows: height, block_cols, loops, .. } = layer.encoding()?;
    if height > 8 || loops.as_flattened().iter().any(|&subset| u32::from(subset) >> height != 0) {
        bail!("its loops are not subsets of a panel of {height} rows");
    }
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let runs = layer.unsigned("runs")?;
    let rows = layer.unsigned("rows")?;
    let per_block = slots.rows.div_ceil(height);
    let panels = per_block * slots.cols.div_ceil(block_cols).max(1);
    if rows.shape != [panels, height] || runs.shape != [panels, loops.len()] {
        bail!("expected {height} rows and {} runs for each of {panels} panels", loops.len());
    }
    let rows: Vec<usize> = rows.numbers().collect();
    for block in rows.chunks((per_block * height).max(1)) {
        require_each_row_once(block, height, slots.rows)?;
    }

    let turn_bytes = 2 * index.dtype.size();
    let mut values = values.iter();
    let mut index = index.numbers();
    let mut runs = runs.numbers();
    for (panel, rows) in rows.chunks(height).enumerate() {
        let first = panel / per_block * block_cols;
        for (subsets, run) in loops.iter().zip(&mut runs) {
            if run % turn_bytes != 0 {
                bail!("panel {} has a run of {run} bytes, which is no whole number of turns", panel + 1);
            }
            for subset in subsets.iter().cycle().take(2 * (run / turn_bytes)) {
                let Some(column) = index.next() else { bail!("the runs go past the end of the index") };
                if column >= block_cols || first + column >= slots.cols {
                    bail!("panel {} names a column outside its block", panel + 1);
                }
                for place in (0..height).filter(|place| subset >> place & 1 == 1) {
                    let Some(value) = values.next() else { bail!("the runs go past the end of the values") };
                    if !is_empty_place(rows, place) {
                        slots.add(rows[place], first + column, value)?;
                    }
                }
            }
        }
    }
    if values.len() + index.len() > 0 {
        bail!("the runs leave {} values and {} columns unused", values.len(), index.len());
    }
    Ok(())
}

/// A short panel repeats its first row in the places that it does not fill.
fn is_empty_place(panel: &[usize], place: usize) -> bool {
    place > 0 && panel[place] == panel[0]
}

fn require_each_row_once(block: &[usize], height: usize, count: usize) -> Result<()> {
    let mut rows = Vec::with_capacity(block.len());
    for panel in block.chunks(height) {
        rows.extend((0..height).filter(|&place| !is_empty_place(panel, place)).map(|place| panel[place]));
    }
    rows.sort_unstable();
    if !rows.into_iter().eq(0..count) {
        bail!("the panels do not hold each of the {count} rows once");
    }
    Ok(())
}
