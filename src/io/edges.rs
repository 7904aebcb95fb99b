//! Reads a list of edges as its adjacency matrix.
//!
//! SNAP, KONECT and NetworkX write a line for each edge, with two nodes and perhaps a weight. There is no standard,
//! so the comments and the first lines decide whether a file is such a list, and how to read it.

use super::mtx::{MatrixFile, line_number, lines, real};
use crate::error::{Context, Error, Result, bail, excerpt};
use crate::limits::Limits;
use crate::matrix::{Entry, Matrix, Sparse};

/// The memory that an entry takes as it is read, as it is sorted, and in the matrix.
const BYTES_PER_ENTRY: u128 = 60;

/// What the comments before the first edge say.
#[derive(Default)]
struct Preamble {
    has_comments: bool,
    is_undirected: bool,
    /// Rows and columns are two sets of nodes.
    is_bipartite: bool,
    /// KONECT counts nodes from 1, and may put a time after the weight.
    is_konect: bool,
    /// The number of nodes that SNAP's comment gives, or 0. Some of them may have no edge.
    nodes: u64,
}

impl Preamble {
    /// Reads the comments. Returns `None` if they are those of a Matrix Market file.
    fn parse(text: &[u8]) -> Option<Self> {
        let mut preamble = Self::default();
        for (_, line) in lines(text, 0).take_while(|(_, line)| is_comment(line)) {
            let comment = line[1..].to_ascii_lowercase();
            let words: Vec<&[u8]> = fields(&comment).collect();
            match (line[0], &words[..]) {
                (b'%', [kind @ (b"sym" | b"asym" | b"bip"), ..]) if !preamble.has_comments => {
                    preamble.is_konect = true;
                    preamble.is_undirected = kind == b"sym";
                    preamble.is_bipartite = kind == b"bip";
                }
                (b'%', _) if !preamble.is_konect => return None,
                (b'#', [b"undirected", ..]) => preamble.is_undirected = true,
                (b'#', [b"nodes:", count, ..]) => preamble.nodes = node(count).unwrap_or(0),
                _ => {}
            }
            preamble.has_comments = true;
        }
        Some(preamble)
    }
}

fn is_comment(line: &[u8]) -> bool {
    matches!(line, [b'#' | b'%', ..])
}

/// The columns of a line, without the `{}` with which NetworkX ends an edge that has no attributes.
fn fields(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|byte| b" \t,;".contains(byte)).filter(|field| !field.is_empty() && field != b"{}")
}

fn node(field: &[u8]) -> Option<u64> {
    std::str::from_utf8(field).ok()?.parse().ok()
}

/// The lines of edges, with their offsets. A table may start with the names of its columns.
fn edges(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let is_heading = |line: &[u8]| fields(line).all(|field| field[0].is_ascii_alphabetic() || field[0] == b'"');
    let mut rows = lines(text, 0).filter(|(_, line)| !is_comment(line)).peekable();
    rows.next_if(|(_, line)| (2..=3).contains(&fields(line).count()) && is_heading(line));
    rows
}

/// Whether a text is a list of edges.
///
/// Three bare columns may as well be Matrix Market with no banner, whose first line is its size.
pub(super) fn is_edge_list(text: &[u8]) -> bool {
    let Some(preamble) = Preamble::parse(text) else { return false };
    let Some((offset, first)) = edges(text).next() else { return false };
    let columns = fields(first).count();
    let has_nodes = |line: &[u8]| fields(line).take(2).filter_map(node).count() == 2;
    if !has_nodes(first) || (columns > 3 && !preamble.is_konect) {
        return false;
    }
    let is_bare = text[..offset].trim_ascii().is_empty();
    let second_fits = edges(text).nth(1).is_none_or(|(_, line)| has_nodes(line) && fields(line).count() == columns);
    !is_bare || (second_fits && !starts_with_size(text))
}

/// Whether the first line could be `rows columns entries`, because no later index is 0 or beyond it.
fn starts_with_size(text: &[u8]) -> bool {
    let indices = |line: &[u8]| fields(line).map_while(node).take(3).collect::<Vec<_>>();
    let mut rows = edges(text).map(|(_, line)| indices(line));
    let Some(&[most_rows, most_cols, _]) = rows.next().as_deref() else { return false };
    rows.all(|row| row.iter().zip([most_rows, most_cols]).all(|(index, most)| (1..=most).contains(index)))
}

pub(crate) fn read(text: &[u8], limits: &Limits) -> Result<MatrixFile> {
    let preamble = Preamble::parse(text).unwrap_or_default();
    let columns = edges(text).next().map_or(0, |(_, line)| fields(line).count());
    let copies = 1 + u128::from(preamble.is_undirected);
    limits.check_memory("reading it", edges(text).count() as u128 * copies * BYTES_PER_ENTRY)?;
    let mut entries = Vec::new();
    for (offset, line) in edges(text) {
        let entry = edge(line, columns, &preamble, limits);
        entries.push(entry.map_err(|error| error.at(format_args!("line {}", line_number(text, offset))))?);
    }

    let is_pattern = columns == 2;
    let mut warnings = Vec::new();
    if !is_pattern && !preamble.is_konect {
        warnings.push("it is read as a list of edges from node 0, with the third column as their weights".to_owned());
    }
    let count = |index: fn(&Entry) -> u32| entries.iter().map(|entry| index(entry) as usize + 1).max().unwrap_or(0);
    let mut rows = count(|entry| entry.row);
    let mut cols = count(|entry| entry.column);
    if !preamble.is_bipartite {
        rows = rows.max(cols).max(limits.check_dimension("nodes", preamble.nodes)?);
        cols = rows;
    }
    entries.sort_by_key(position);
    let repeats = entries.windows(2).filter(|pair| position(&pair[0]) == position(&pair[1])).count();
    if repeats > 0 {
        let outcome = if is_pattern { "each counts once" } else { "their weights were summed" };
        warnings.push(format!("{repeats} of the edges repeat an earlier one; {outcome}"));
    }
    if preamble.is_undirected {
        add_missing_mirrors(&mut entries);
    }
    let mut matrix = Sparse::from_entries(rows, cols, &entries);
    if is_pattern {
        matrix.values.fill(1.0);
    }
    Ok(MatrixFile { matrix: Matrix::Sparse(matrix), is_pattern, name: None, maps: None, warnings })
}

fn position(entry: &Entry) -> (u32, u32) {
    (entry.row, entry.column)
}

/// Adds the reverse of each of the sorted `entries` that has none. Some files list both directions, and others one.
fn add_missing_mirrors(entries: &mut Vec<Entry>) {
    let is_listed = |entry: &Entry| entries.binary_search_by_key(&position(entry), position).is_ok();
    let mirrors = entries.iter().map(|&entry| Entry { row: entry.column, column: entry.row, ..entry });
    let missing: Vec<Entry> = mirrors.filter(|mirror| !is_listed(mirror)).collect();
    entries.extend(missing);
}

/// Parses the line of one edge, which must have so many `columns`.
fn edge(line: &[u8], columns: usize, preamble: &Preamble, limits: &Limits) -> Result<Entry> {
    if fields(line).count() != columns {
        bail!("found {}, expected {columns} columns, as the first edge has", excerpt(line));
    }
    let first_node = u64::from(preamble.is_konect);
    let mut fields = fields(line);
    let mut index = || {
        let field = fields.next().unwrap_or_default();
        let Some(index) = node(field).and_then(|node| node.checked_sub(first_node)) else {
            bail!("found {}, expected the number of a node, from {first_node}", excerpt(field));
        };
        limits.check_dimension("nodes", index.saturating_add(1)).at(excerpt(field))?;
        Ok(index as u32)
    };
    let row = index()?;
    let column = index()?;
    let value = match fields.next() {
        Some(weight) => real(weight).map_err(Error::input)?,
        None => 1.0,
    };
    Ok(Entry { row, column, value })
}
