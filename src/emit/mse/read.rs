//! The kind `mse-tiles`: tiles of T x T, by window and step, whole or at 2:4.

use super::{Parameters, TILES};
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Parameters { tile: side, sparse: is_sparse, window, last_tile_row, .. } = layer.encoding()?;
    let tall = usize::from(window[0]);
    let last_top = last_tile_row as usize;
    let tiles = slots.rows.div_ceil(side);
    if !TILES.contains(&side) || tall == 0 || last_top > tiles.saturating_sub(1) * side || last_top + side < slots.rows
    {
        bail!("tiles of {side} in windows of {tall}, the last at row {last_top}, do not cover {} rows", slots.rows);
    }
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let steps = layer.unsigned("steps")?;
    let windows = layer.unsigned("windows")?;
    if windows.len() != tiles.div_ceil(tall) || windows.numbers().sum::<usize>() != steps.len() {
        bail!("expected {} windows that share the {} steps", tiles.div_ceil(tall), steps.len());
    }
    let width = if is_sparse { side / 2 } else { side };
    let tiles_of = |window: usize| window * tall..tiles.min((window + 1) * tall);
    let size_of =
        |(window, steps): (usize, usize)| (steps * tiles_of(window).len() * side * width).next_multiple_of(side * side);
    let count: usize = windows.numbers().enumerate().map(size_of).sum();
    let index_bytes = if is_sparse { count / 4 } else { 0 };
    if values.len() != count || index.bytes.len() != index_bytes {
        bail!("its steps need {count} values and {index_bytes} bytes of index");
    }

    let values: Vec<f64> = values.iter().collect();
    let position = |at: usize| usize::from(index.bytes[at / 4] >> (at % 4 * 2) & 3);
    let mut steps = steps.numbers();
    let mut at = 0;
    for (window, count) in windows.numbers().enumerate() {
        let firsts: Vec<usize> = steps.by_ref().take(count).collect();
        if !firsts.is_sorted_by(|a, b| a < b) || firsts.last().is_some_and(|&first| first >= slots.cols) {
            bail!("the steps of window {} do not rise within {} columns", window + 1, slots.cols);
        }
        for (first, tile) in firsts.iter().flat_map(|&first| tiles_of(window).map(move |tile| (first, tile))) {
            let top = if tile + 1 == tiles { last_top } else { tile * side };
            for row in top..top + side {
                let start = at;
                let entries = &values[at..at + width];
                at += width;
                if row < tile * side {
                    // The tile before holds this row too.
                } else if is_sparse {
                    for (group, pair) in entries.chunks(2).enumerate() {
                        let positions = (start + 2 * group..).map(position).take(2);
                        slots.add_group(row, first + 4 * group, 4, positions.zip(pair.iter().copied()))?;
                    }
                } else {
                    for (column, &value) in (first..).zip(entries) {
                        slots.add(row, column, value).map(drop)?;
                    }
                }
            }
        }
        let end = at.next_multiple_of(side * side);
        if (at..end).any(|at| values[at] != 0.0 || position(at) != at % 2) {
            bail!("the tile that pads window {} is not empty", window + 1);
        }
        at = end;
    }
    Ok(())
}
