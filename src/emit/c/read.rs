//! Reads blobs of the kind `c-panels`: for each panel of rows, a run of columns for each subset of those rows.

use super::PanelsEncoding;
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

/// Checks that a block's panels name each of the matrix's `rows` once, and have `rows` itself in their empty places.
fn check_rows_of_block(block: &[usize], rows: usize) -> Result<()> {
    let mut sorted = block.to_vec();
    sorted.sort_unstable();
    let expected = (0..block.len()).map(|row| row.min(rows));
    if !sorted.into_iter().eq(expected) {
        bail!("the panels do not hold each of the {rows} rows once");
    }
    Ok(())
}

/// Gives `slots` each stored weight, and checks that the runs use up the arrays exactly.
pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let PanelsEncoding { panel_rows: height, block_cols, subsets, .. } = layer.encoding()?;
    if height > u8::BITS as usize || subsets.iter().any(|&subset| u32::from(subset) >> height != 0) {
        bail!("its `subsets` are not those of a panel of {height} rows");
    }
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let runs = layer.unsigned("runs")?;
    let rows = layer.unsigned("rows")?;
    let per_block = slots.rows.div_ceil(height);
    let panels = per_block * slots.cols.div_ceil(block_cols).max(1);
    if rows.shape != [panels, height] || runs.shape != [panels, subsets.len()] {
        bail!("expected {height} rows and {} runs for each of {panels} panels", subsets.len());
    }
    let rows: Vec<usize> = rows.numbers().collect();
    for block in rows.chunks((per_block * height).max(1)) {
        check_rows_of_block(block, slots.rows)?;
    }

    let mut values = values.iter();
    let mut index = index.numbers();
    let mut runs = runs.numbers();
    for (panel, rows) in rows.chunks(height).enumerate() {
        let first = panel / per_block * block_cols;
        let column_subsets = subsets.iter().zip(&mut runs).flat_map(|(subset, run)| std::iter::repeat_n(subset, run));
        for subset in column_subsets {
            let Some(column) = index.next() else { bail!("the runs go past the end of the index") };
            if column >= block_cols || first + column >= slots.cols {
                bail!("panel {} names a column outside its block", panel + 1);
            }
            for place in (0..height).filter(|place| subset >> place & 1 == 1) {
                let Some(value) = values.next() else { bail!("the runs go past the end of the values") };
                slots.add_weight(rows[place], first + column, value)?;
            }
        }
    }
    if values.len() + index.len() > 0 {
        bail!("the runs leave {} values and {} columns unused", values.len(), index.len());
    }
    Ok(())
}
