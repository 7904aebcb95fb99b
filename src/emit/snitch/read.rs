//! Reads blobs of the kind `snitch-chunks`: groups of interleaved rows, with their places in the scratchpad.

use super::chunks::index_words;
use super::{INDICES_PER_WORD, SnitchEncoding};
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

/// Gives `slots` each stored weight, and checks that every other entry is padding or carries an earlier sum on.
pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let parameters @ SnitchEncoding { lanes, .. } = layer.encoding()?;
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let table: Vec<usize> = layer.unsigned("chunks")?.numbers().collect();
    let mut next_value = 0;
    let mut start = 0;
    for (&[first_row, first_col, entries, groups], number) in table.as_chunks().0.iter().zip(1..) {
        // Larger numbers could overflow the arithmetic below.
        let is_small =
            entries.max(groups).max(lanes) <= u16::MAX.into() && first_row.max(first_col) <= u32::MAX as usize;
        let end = || start + INDICES_PER_WORD * index_words(entries, groups, lanes);
        if !is_small || end() > index.len() || next_value + entries > values.len() {
            bail!("chunk {number} goes past the end of the arrays");
        }
        let end = end();
        let outputs_start = start + entries;
        let lengths_start = outputs_start + groups * lanes;
        let lengths = (0..groups).map(|group| index.number(lengths_start + group).min(entries + 1));
        if lengths.clone().sum::<usize>() * lanes != entries {
            bail!("the groups of chunk {number} do not have its {entries} entries");
        }
        let rows_of_group =
            |(group, length): (usize, usize)| (0..length * lanes).map(move |entry| group * lanes + entry % lanes);
        let rows = lengths.enumerate().flat_map(rows_of_group);
        for (entry, row) in rows.enumerate() {
            let input = index.number(start + entry);
            let output = index.number(outputs_start + row);
            let value = values.get(next_value + entry);
            let is_padding = input == SnitchEncoding::ZERO && value == 0.0;
            let is_earlier_sum = input == output && value == 1.0;
            let is_row = (parameters.y()..parameters.spare()).contains(&output);
            if is_row && (SnitchEncoding::X..parameters.y()).contains(&input) {
                slots.add_weight(first_row + output - parameters.y(), first_col + input - SnitchEncoding::X, value)?;
            } else if !is_padding && !is_earlier_sum {
                bail!("chunk {number} has an entry that is no weight, no padding and no earlier sum");
            }
        }
        next_value += entries;
        start = end;
    }
    if next_value != values.len() || start != index.len() {
        bail!("the chunks leave part of the arrays unused");
    }
    Ok(())
}
