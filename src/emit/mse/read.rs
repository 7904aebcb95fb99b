//! Reads blobs of the kind `mse-tiles`: tiles of T x T, by window and step, whole or at 2:4.

use super::{GROUP, KEPT, MseEncoding, POSITION_BITS, TILES};
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

const POSITIONS_PER_BYTE: usize = u8::BITS as usize / POSITION_BITS;

/// The position in its group of the stored value with this number.
fn position(index: &[u8], number: usize) -> usize {
    let shift = number % POSITIONS_PER_BYTE * POSITION_BITS;
    usize::from(index[number / POSITIONS_PER_BYTE] >> shift) % GROUP
}

/// Gives `slots` each stored weight, and checks the steps and the padding of each window.
pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let MseEncoding { tile: side, sparse: is_sparse, window, last_tile_row, .. } = layer.encoding()?;
    let tall = usize::from(window[0]);
    let last_top = last_tile_row as usize;
    let tiles = slots.rows.div_ceil(side);
    let covers_rows = last_top <= tiles.saturating_sub(1) * side && last_top + side >= slots.rows;
    if !TILES.contains(&side) || tall == 0 || !covers_rows {
        bail!("tiles of {side} in windows of {tall}, the last at row {last_top}, do not cover {} rows", slots.rows);
    }
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let steps = layer.unsigned("steps")?;
    let windows = layer.unsigned("windows")?;
    if windows.len() != tiles.div_ceil(tall) || windows.numbers().sum::<usize>() != steps.len() {
        bail!("expected {} windows that share the {} steps", tiles.div_ceil(tall), steps.len());
    }
    // A row of a tile stores this many values.
    let width = if is_sparse { side / GROUP * KEPT } else { side };
    let tiles_of = |window: usize| window * tall..tiles.min((window + 1) * tall);
    let mut count = 0;
    for (window, steps) in windows.numbers().enumerate() {
        // Each window fills whole registers.
        count += (steps * tiles_of(window).len() * side * width).next_multiple_of(side * side);
    }
    let index_bytes = if is_sparse { count / POSITIONS_PER_BYTE } else { 0 };
    if values.len() != count || index.bytes.len() != index_bytes {
        bail!("its steps need {count} values and {index_bytes} bytes of index");
    }

    let values: Vec<f64> = values.iter().collect();
    let position = |number: usize| position(&index.bytes, number);
    let mut steps = steps.numbers();
    let mut next_value = 0;
    for (window, count) in windows.numbers().enumerate() {
        let firsts: Vec<usize> = steps.by_ref().take(count).collect();
        if !firsts.is_sorted_by(|a, b| a < b) || firsts.last().is_some_and(|&first| first >= slots.cols) {
            bail!("the steps of window {} do not rise within {} columns", window + 1, slots.cols);
        }
        let stored_tiles = firsts.iter().flat_map(|&first| tiles_of(window).map(move |tile| (first, tile)));
        for (first, tile) in stored_tiles {
            let top = if tile + 1 == tiles { last_top } else { tile * side };
            for row in top..top + side {
                let start = next_value;
                next_value += width;
                if row < tile * side {
                    // The last tile was moved back, and the tile before it holds this row too.
                    continue;
                }
                let entries = &values[start..next_value];
                if is_sparse {
                    for (group, kept) in entries.chunks(KEPT).enumerate() {
                        let positions = (start + KEPT * group..).map(position).take(KEPT);
                        slots.add_group(row, first + GROUP * group, GROUP, positions.zip(kept.iter().copied()))?;
                    }
                } else {
                    for (column, &value) in (first..).zip(entries) {
                        slots.add(row, column, value)?;
                    }
                }
            }
        }
        let end = next_value.next_multiple_of(side * side);
        let is_padding = |number: usize| values[number] == 0.0 && position(number) == number % KEPT;
        if !(next_value..end).all(is_padding) {
            bail!("the tile that pads window {} is not empty", window + 1);
        }
        next_value = end;
    }
    Ok(())
}
