//! Reads a matrix in FROSTT's `.tns` format for sparse tensors, where it is triplets that count from 1.
//!
//! The extended form, which MLIR reads and writes, starts with a line `order entries` and a line of sizes.

use super::columns::Columns;
use super::kind::TableKind;
use super::list::EntryList;
use super::preamble::Preamble;
use super::rows::Table;
use crate::error::{Result, bail};
use crate::io::mtx::MatrixFile;
use crate::io::text::whole;
use crate::limits::Limits;

/// A line of a matrix has two indices and a value.
const WIDTH: usize = 3;

/// What the two lines of the extended form say.
struct Sizes {
    entries: u64,
    shape: Vec<u64>,
    /// Where the entries start.
    body: usize,
}

impl Sizes {
    fn of(table: &Table<'_>) -> Option<Self> {
        let numbers = |line| table.fields(line).into_iter().map(whole).collect::<Option<Vec<u64>>>();
        let mut lines = table.lines();
        let [order, entries] = numbers(lines.next()?.1)?[..] else { return None };
        let shape = numbers(lines.next()?.1).filter(|shape| order > 1 && shape.len() as u64 == order)?;
        let (body, first_entry) = lines.next()?;
        (table.fields(first_entry).len() == shape.len() + 1).then_some(Self { entries, shape, body })
    }
}

/// Whether a table has the extended form.
pub(super) fn has_sizes(table: &Table<'_>) -> bool {
    Sizes::of(table).is_some()
}

pub(super) fn read(table: &Table<'_>, limits: &Limits) -> Result<MatrixFile> {
    let sizes = Sizes::of(table);
    let body = sizes.as_ref().map_or_else(|| table.clone(), |sizes| Table::starting_at(table.text, sizes.body));
    if body.width() != WIDTH {
        bail!("found a tensor of order {}, expected a matrix", body.width().saturating_sub(1));
    }
    let list = EntryList::parse(&body, &Columns::of(&body, false)?, limits)?;
    let Some(Sizes { entries, shape, .. }) = sizes else {
        return list.into_matrix(TableKind::Triplets, &Preamble::default(), limits);
    };
    if list.entries.len() as u64 != entries {
        bail!("found {} entries, but the first line promises {entries}", list.entries.len());
    }
    let [rows, cols] = list.shape(TableKind::Triplets);
    if rows as u64 > shape[0] || cols as u64 > shape[1] {
        bail!("found entries up to row {rows} and column {cols}, outside the shape {shape:?}");
    }
    list.into_matrix_of(TableKind::Triplets, [shape[0], shape[1]], false, limits)
}
