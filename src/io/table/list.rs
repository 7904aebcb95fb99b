//! Reads a table with a line for each entry. Edges and triplets differ only in how they count and in their shape.

use super::columns::Columns;
use super::kind::TableKind;
use super::preamble::Preamble;
use super::rows::Table;
use crate::error::{Context, Error, Result, bail, excerpt};
use crate::io::BYTES_PER_ENTRY;
use crate::io::mtx::MatrixFile;
use crate::io::text::{place, real, whole};
use crate::limits::Limits;
use crate::matrix::{Entry, Matrix, Sparse};

/// The entries of a table, with their indices as it has them.
pub(super) struct EntryList<'a> {
    text: &'a [u8],
    /// They are sorted by position.
    pub entries: Vec<Entry>,
    /// The entries whose own lines say that they are undirected.
    undirected: Vec<Entry>,
    pub is_pattern: bool,
    /// The offset of the first line with an index of 0.
    pub first_zero: Option<usize>,
    /// How many entries repeat an earlier position.
    pub repeats: usize,
    /// One more than the largest row, and than the largest column.
    pub extents: [usize; 2],
    warnings: Vec<String>,
}

impl<'a> EntryList<'a> {
    pub fn parse(table: &Table<'a>, columns: &Columns, limits: &Limits) -> Result<Self> {
        let count = table.lines().count();
        limits.check_memory("reading it", count as u128 * BYTES_PER_ENTRY)?;
        let mut entries = Vec::with_capacity(count);
        let mut undirected = Vec::new();
        let mut first_zero = None;
        table.for_each_row(|offset, fields| {
            let row = index(fields[columns.row], limits)?;
            let column = index(fields[columns.column], limits)?;
            let value = columns.weight.map_or(Ok(1.0), |weight| real(fields[weight])).map_err(Error::input)?;
            let entry = Entry { row, column, value };
            entries.push(entry);
            if row == 0 || column == 0 {
                first_zero.get_or_insert(offset);
            }
            if columns.direction.is_some_and(|direction| fields[direction].eq_ignore_ascii_case(b"undirected")) {
                undirected.push(entry);
            }
            Ok(())
        })?;
        entries.sort_by_key(position);
        let repeats = entries.windows(2).filter(|pair| position(&pair[0]) == position(&pair[1])).count();
        let extent =
            |index: fn(&Entry) -> u32| entries.iter().map(|entry| index(entry) as usize + 1).max().unwrap_or(0);
        let extents = [extent(|entry| entry.row), extent(|entry| entry.column)];
        let is_pattern = columns.weight.is_none();
        let mut warnings = columns.warnings.clone();
        if let Some(key) = table.attributes.left_out {
            warnings.push(format!("the numbers of the attribute {} are left out; only `weight` is read", excerpt(key)));
        }
        Ok(Self { text: table.text, entries, undirected, is_pattern, first_zero, repeats, extents, warnings })
    }

    /// The rows and the columns of the matrix, if the list is of this kind.
    pub fn shape(&self, kind: TableKind) -> [usize; 2] {
        let [rows, cols] = self.extents.map(|extent| extent.saturating_sub(kind.first_index() as usize));
        if kind.is_graph() || !self.undirected.is_empty() { [rows.max(cols); 2] } else { [rows, cols] }
    }

    /// The matrix of a list of this kind. The comments may change its shape, but not how it counts.
    pub fn into_matrix(self, kind: TableKind, preamble: &Preamble, limits: &Limits) -> Result<MatrixFile> {
        let kind = match kind {
            TableKind::Edges if preamble.is_bipartite => TableKind::TripletsFromZero,
            TableKind::EdgesFromOne if preamble.is_bipartite => TableKind::Triplets,
            kind => kind,
        };
        let [rows, cols] = self.shape(kind).map(|size| preamble.nodes.max(size as u64));
        self.into_matrix_of(kind, [rows, cols], preamble.is_undirected, limits)
    }

    /// The matrix of a list of this kind, in a shape that holds all its entries.
    pub fn into_matrix_of(
        mut self,
        kind: TableKind,
        [rows, cols]: [u64; 2],
        is_undirected: bool,
        limits: &Limits,
    ) -> Result<MatrixFile> {
        let rows = limits.check_dimension("rows", rows)?;
        let cols = limits.check_dimension("columns", cols)?;
        let first = kind.first_index();
        if let Some(offset) = self.first_zero.filter(|_| first > 0) {
            let from_zero = if kind.is_graph() { TableKind::Edges } else { TableKind::TripletsFromZero };
            let place = place(self.text, offset);
            bail!("{place}: found the index 0, expected one from 1; --from {from_zero} counts from 0");
        }
        let mirrors = missing_mirrors(if is_undirected { &self.entries } else { &self.undirected }, &self.entries);
        limits.check_memory("reading it", (self.entries.len() + mirrors.len()) as u128 * BYTES_PER_ENTRY)?;
        self.entries.extend(mirrors);
        for entry in &mut self.entries {
            entry.row -= first;
            entry.column -= first;
        }
        let mut matrix = Sparse::from_entries(rows, cols, &self.entries);
        if self.is_pattern {
            matrix.values.fill(1.0);
        }
        let mut file = MatrixFile::of(Matrix::Sparse(matrix), self.is_pattern);
        file.warnings = self.warnings;
        if self.repeats > 0 {
            let lines = if kind.is_graph() { "edges" } else { "entries" };
            let outcome = if self.is_pattern { "each counts once" } else { "their weights were summed" };
            file.warnings.push(format!("{} of the {lines} repeat an earlier one; {outcome}", self.repeats));
        }
        Ok(file)
    }
}

/// Parses an index, which a table of floats has as `3.0`.
fn index(field: &[u8], limits: &Limits) -> Result<u32> {
    let Some(index) = whole(field) else {
        bail!("found {}, expected a whole number from 0 as an index", excerpt(field));
    };
    Ok(limits.check_dimension("rows or columns", index).at("an index")? as u32)
}

fn position(entry: &Entry) -> (u32, u32) {
    (entry.row, entry.column)
}

/// The reverse of each of `edges` that the `sorted` entries lack. Some files list both directions, and others one.
fn missing_mirrors(edges: &[Entry], sorted: &[Entry]) -> Vec<Entry> {
    let is_listed = |entry: &Entry| sorted.binary_search_by_key(&position(entry), position).is_ok();
    let mirrors = edges.iter().map(|&entry| Entry { row: entry.column, column: entry.row, ..entry });
    mirrors.filter(|mirror| !is_listed(mirror)).collect()
}
