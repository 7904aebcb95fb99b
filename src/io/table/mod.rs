//! Reads a bare table of numbers: a list of edges or of triplets, a METIS graph, or the matrix itself.
//!
//! None of these has a signature, and the same lines can be any of them. `rows` cuts the text into fields, and
//! `preamble`, `columns` and `attributes` read what is said beside its numbers. `list`, `metis`, `dense` and `tensor`
//! each make a matrix of it. Unless the user chose one, `recognise` does, or asks.

mod attributes;
mod columns;
mod dense;
mod doubts;
mod kind;
mod list;
mod metis;
mod preamble;
mod recognise;
mod rows;
mod tensor;

pub use kind::TableKind;
pub(crate) use recognise::{NO_BANNER, is_table, is_table_extension, is_text};

use super::mtx::MatrixFile;
use super::text::every_line;
use crate::error::Result;
use crate::limits::Limits;
use columns::Columns;
use list::EntryList;
use preamble::Preamble;
use rows::Table;

/// What is known of a table, besides its text.
pub(crate) struct TableSource<'a> {
    /// What the user says that it is.
    pub kind: Option<TableKind>,
    /// The extension of its file, in lower case.
    pub extension: Option<&'a str>,
    /// Whether the command has no `--from` for this file.
    pub is_side_input: bool,
    pub limits: &'a Limits,
}

pub(crate) fn read(text: &[u8], source: &TableSource<'_>) -> Result<MatrixFile> {
    // Each byte of a line may end a field.
    let longest = every_line(text, 0).map(|(_, line)| line.len()).max().unwrap_or(0);
    source.limits.check_memory("its longest line", longest as u128 * size_of::<&[u8]>() as u128)?;
    let table = Table::new(text);
    table.refuse_title()?;
    match source.kind {
        None => recognise::read(&table, source),
        Some(TableKind::Metis) => metis::read(text, source.limits),
        Some(TableKind::Dense) => dense::read(&table, source.limits),
        Some(TableKind::Triplets) if tensor::has_sizes(&table) => tensor::read(&table, source.limits),
        Some(kind) => read_chosen_list(&table, kind, source.limits),
    }
}

/// Reads a list that the user has named the kind of. Every line is then an entry, whatever it looks like.
fn read_chosen_list(table: &Table<'_>, kind: TableKind, limits: &Limits) -> Result<MatrixFile> {
    let columns = Columns::of(table, kind.is_graph())?;
    let preamble = if kind.is_graph() { Preamble::of(table) } else { Preamble::default() };
    let list = EntryList::parse(table, &columns, limits)?;
    let may_be_shifted = preamble.is_konect && kind == TableKind::Edges && list.first_zero.is_none();
    let mut file = list.into_matrix(kind, &preamble, limits)?;
    if may_be_shifted {
        file.warnings.push("its nodes are read from 0, but KONECT counts from 1, as --from edges1 does".to_owned());
    }
    if recognise::size_line(table).is_some() {
        file.warnings.push("its first line is read as an entry; remove it if it gives the sizes".to_owned());
    }
    Ok(file)
}
