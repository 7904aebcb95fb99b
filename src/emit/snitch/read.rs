//! The kind `snitch-chunks`: groups of rows whose entries take turns, with their places in the scratchpad.

use super::chunks::index_words;
use super::{INDICES_PER_WORD, Parameters};
use crate::error::{Result, bail};
use crate::io::folder::BuiltLayer;
use crate::pack::Slots;

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let parameters @ Parameters { lanes, .. } = layer.encoding()?;
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let table: Vec<usize> = layer.unsigned("chunks")?.numbers().collect();
    let mut next_value = 0;
    let mut start = 0;
    for (&[first_row, first_col, entries, groups], number) in table.as_chunks().0.iter().zip(1..) {
        let is_small =
            entries.max(groups).max(lanes) <= u16::MAX.into() && first_row.max(first_col) <= u32::MAX as usize;
        let end = is_small.then(|| start + INDICES_PER_WORD * index_words(entries, groups, lanes));
        let Some(end) = end.filter(|&end| end <= index.len() && next_value + entries <= values.len()) else {
            bail!("chunk {number} goes past the end of the arrays")
        };
        let outputs = start + entries;
        let lengths = start + entries + groups * lanes;
        let lengths = (lengths..lengths + groups).map(|at| index.number(at).min(entries + 1));
        if lengths.clone().sum::<usize>() * lanes != entries {
            bail!("the groups of chunk {number} do not have its {entries} entries");
        }
        let rows = lengths
            .enumerate()
            .flat_map(|(group, length)| (0..length * lanes).map(move |at| group * lanes + at % lanes));
        for (at, row) in rows.enumerate() {
            let input = index.number(start + at);
            let output = index.number(outputs + row);
            let value = values.get(next_value + at);
            let is_row = (parameters.y()..parameters.spare()).contains(&output);
            if is_row && (Parameters::X..parameters.y()).contains(&input) {
                slots.add_weight(first_row + output - parameters.y(), first_col + input - Parameters::X, value)?;
            } else if (input, value) != (Parameters::ZERO, 0.0) && (input, value) != (output, 1.0) {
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
