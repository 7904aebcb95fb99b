//! The kind `rvv-panels`: for each panel of rows, its columns sorted by the subset of rows that uses them.

use crate::emit::layer::panels::Subset;
use crate::emit::rvv::encoding::PanelsLayout;
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let PanelsLayout { panel_rows: height, block_cols, loops, .. } = layer.encoding()?;
    if height > Subset::BITS as usize || loops.as_flattened().iter().any(|&subset| u32::from(subset) >> height != 0) {
        bail!("its loops are not subsets of a panel of {height} rows");
    }
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let runs = layer.unsigned("runs")?;
    let rows = layer.unsigned("rows")?;
    let panels_per_block = slots.rows.div_ceil(height);
    let panels = panels_per_block * slots.cols.div_ceil(block_cols).max(1);
    if rows.shape != [panels, height] || runs.shape != [panels, loops.len()] {
        bail!("expected {height} rows and {} runs for each of {panels} panels", loops.len());
    }
    let rows: Vec<usize> = rows.numbers().collect();
    for block in rows.chunks((panels_per_block * height).max(1)) {
        require_each_row_once(block, height, slots.rows)?;
    }

    // An iteration of a loop takes two columns, one for each of its subsets.
    let iteration_bytes = 2 * index.dtype.size();
    let mut values = values.iter();
    let mut index = index.numbers();
    let mut runs = runs.numbers();
    for (panel, rows) in rows.chunks(height).enumerate() {
        let first_column = panel / panels_per_block * block_cols;
        for (subsets, run) in loops.iter().zip(&mut runs) {
            if run % iteration_bytes != 0 {
                bail!("panel {} has a run of {run} bytes, which is no whole number of turns", panel + 1);
            }
            for subset in subsets.iter().cycle().take(2 * (run / iteration_bytes)) {
                let Some(column) = index.next() else { bail!("the runs go past the end of the index") };
                if column >= block_cols || first_column + column >= slots.cols {
                    bail!("panel {} names a column outside its block", panel + 1);
                }
                for place in (0..height).filter(|place| subset >> place & 1 == 1) {
                    let Some(value) = values.next() else { bail!("the runs go past the end of the values") };
                    if !is_empty_place(rows, place) {
                        slots.add(rows[place], first_column + column, value)?;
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

/// Whether a place of a panel has no row. A short panel repeats its first row in the places that it does not fill.
fn is_empty_place(panel: &[usize], place: usize) -> bool {
    place > 0 && panel[place] == panel[0]
}

/// Fails unless the panels of one block hold each of the layer's `count` rows once.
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
