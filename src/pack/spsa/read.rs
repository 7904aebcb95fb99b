//! Reads SPSA's arrays back, and checks the rules that the engine relies on: no two rows of a group share a column, no
//! group is past the threshold, and no jump between slashes is past the flow.

use super::SpsaEncoding;
use super::csxd::SlashDirection;
use crate::error::{Error, Result, bail};
use crate::io::folder::BuiltLayer;
use crate::matrix::Entry;
use crate::pack::Slots;
use crate::pack::systolic::directory::read_directory;
use crate::pack::systolic::merge::PackedEntry;

/// A row of a block, and the packed row in which one of its entries was found.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Membership {
    label: usize,
    packed_row: usize,
}

/// Visits the entries slash by slash. Each one's line is its packed row, counted over all blocks.
fn read_slashes(layer: &BuiltLayer<'_>, mut visit: impl FnMut(PackedEntry) -> Result<()>) -> Result<()> {
    let SpsaEncoding { block: (block_rows, block_cols), threshold, max_flow, .. } = SpsaEncoding::of(layer)?;
    let rows = layer.record.stored_rows;
    let cols = layer.record.stored_cols;
    let corners = read_directory(layer, "", (block_rows, block_cols), (rows, cols))?;
    let read_numbers = |name| layer.unsigned(name).map(|array| array.numbers().collect::<Vec<_>>());
    let heights = read_numbers("heights")?;
    let directions = read_numbers("directions")?;
    let slash_counts = read_numbers("slashes")?;
    let slash_numbers = read_numbers("nr")?;
    let values = layer.values()?;
    let columns = layer.unsigned("index")?;
    let labels = layer.unsigned("labels")?;
    let pointers = layer.pointers("ptr", slash_numbers.len(), values.len())?;
    if [&heights, &directions, &slash_counts].iter().any(|array| array.len() != corners.len())
        || slash_counts.iter().sum::<usize>() != slash_numbers.len()
        || [&columns, &labels].iter().any(|array| array.len() != values.len())
    {
        bail!("its arrays do not agree on the numbers of blocks, slashes and entries");
    }

    let mut first_slash = 0;
    let mut first_line = 0;
    let mut members = Vec::new();
    for (block, (top, left)) in corners.into_iter().enumerate() {
        let damaged =
            |what: &str| Err(Error::input(format!("the block at row {}, column {} {what}", top + 1, left + 1)));
        let height = heights[block];
        let slashes = first_slash..first_slash + slash_counts[block];
        let keeps_flow = slash_numbers[slashes.clone()].is_sorted_by(|a, b| a < b && b - a <= max_flow);
        let direction = match SlashDirection::from_stored(directions[block]) {
            Some(direction) if keeps_flow => direction,
            _ => return damaged("has slashes that do not rise, or a jump past the flow"),
        };
        members.clear();
        for slash in slashes.clone() {
            let mut least_column = 0;
            for index in pointers[slash]..pointers[slash + 1] {
                let column = columns.get(index) as usize;
                let label = labels.get(index) as usize;
                let Some(packed_row) = direction.packed_row(slash_numbers[slash], column, height) else {
                    return damaged("has an entry outside its packed rows");
                };
                if column < least_column {
                    return damaged("has a slash whose columns do not rise, so two rows of a group may share one");
                }
                least_column = column + 1;
                if column >= block_cols.min(cols - left) || label >= block_rows.min(rows - top) {
                    return damaged("has an entry outside it");
                }
                members.push(Membership { label, packed_row });
                let entry =
                    Entry { row: (top + label) as u32, column: (left + column) as u32, value: values.get(index) };
                visit(PackedEntry { line: first_line + packed_row, entry })?;
            }
        }
        if let Some(fault) = fault_in_groups(&mut members, height, threshold) {
            return damaged(fault);
        }
        first_slash = slashes.end;
        first_line += height;
    }
    Ok(())
}

/// What is wrong, if anything, with the groups of a block of `height` packed rows. It reorders `members`.
fn fault_in_groups(members: &mut Vec<Membership>, height: usize, threshold: Option<usize>) -> Option<&'static str> {
    members.sort_unstable();
    members.dedup();
    if !members.is_sorted_by(|a, b| a.label < b.label) {
        return Some("has a row in two groups");
    }
    members.sort_unstable_by_key(|member| member.packed_row);
    let groups = || members.chunk_by(|a, b| a.packed_row == b.packed_row);
    if groups().count() != height.max(1) {
        return Some("has an empty packed row");
    }
    if threshold.is_some_and(|threshold| groups().any(|group| group.len() > threshold)) {
        return Some("has a group past the threshold");
    }
    None
}

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    read_slashes(layer, |PackedEntry { entry, .. }| {
        slots.add_weight(entry.row as usize, entry.column as usize, entry.value)
    })
}

/// The layer's weights with their packed rows, block by block.
pub(crate) fn cells(layer: &BuiltLayer<'_>) -> Result<Vec<PackedEntry>> {
    let mut cells = Vec::new();
    read_slashes(layer, |cell| {
        cells.push(cell);
        Ok(())
    })?;
    Ok(cells)
}
