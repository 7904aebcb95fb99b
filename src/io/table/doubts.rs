//! Finds what is in doubt about a table that can be read as a list of entries, and words the question.
//!
//! A wrong guess would give another matrix in silence, so every reading that a real file could mean counts.

use super::attributes::Attributes;
use super::columns::{Columns, Indices};
use super::kind::TableKind;
use super::list::EntryList;
use crate::error::excerpt;
use crate::matrix::Entry;

/// A table of up to this many lines is too short for its numbers to show that it is no matrix.
const SHORT_TABLE: usize = 16;
/// In a graph, the largest source and the largest target differ by at most one part in this many.
const PARTS_OF_EXTENT: usize = 8;
/// In a list with weights, at most one line in this many is a zero or a repeat.
const LINES_PER_ODD_ENTRY: usize = 8;

/// All that is known of a list.
pub(super) struct Evidence<'a> {
    pub list: &'a EntryList<'a>,
    pub columns: &'a Columns,
    pub attributes: &'a Attributes<'a>,
    /// Whether its file's name, a comment or its heading says that it is a graph.
    pub is_graph: bool,
    /// Whether its comments say how its nodes are numbered.
    pub is_numbered: bool,
}

/// The questions about a list, and the kinds that answer them.
pub(super) struct Doubts {
    questions: Vec<String>,
    answers: Vec<String>,
}

impl Doubts {
    /// Returns `None` if the list can only be edges.
    pub fn of(evidence: &Evidence<'_>) -> Option<Self> {
        let Evidence { list, columns, attributes, is_graph, is_numbered } = *evidence;
        let may_count_from_one = list.first_zero.is_none() && !is_numbered;
        let may_be_oblong = evidence.may_be_oblong();
        let is_bare = !is_graph && columns.indices == Indices::Unnamed;
        let may_be_dense = is_bare && looks_dense(list);

        let mut questions = Vec::new();
        for (is_open, question) in [
            (may_be_dense, "whether it lists entries or is the matrix itself"),
            (may_count_from_one, "whether its indices count from 0 or from 1"),
            (may_be_oblong, "whether the matrix is square"),
        ] {
            if is_open {
                questions.push(question.to_owned());
            }
        }
        // The third column of SNAP's lists has many names, so a warning is enough there.
        if let Some(name) = columns.unknown_weight.as_ref().filter(|_| !is_numbered) {
            questions.push(format!("whether {name} holds the weights (if not, remove it)"));
        }
        if let Some(key) = attributes.left_out.filter(|_| list.is_pattern) {
            let key = excerpt(key);
            questions.push(format!("whether each weight is 1 (if {key} holds the weights, call it `weight`)"));
        }
        if questions.is_empty() {
            return None;
        }

        let is_square = list.extents[0] == list.extents[1];
        let mut answers = Vec::new();
        for (is_possible, kind) in [
            (may_be_dense || (is_bare && list.entries.len() <= SHORT_TABLE), TableKind::Dense),
            (may_count_from_one && !is_graph, TableKind::Triplets),
            (may_be_oblong && !may_count_from_one, TableKind::TripletsFromZero),
            (true, TableKind::Edges),
            (may_count_from_one && (is_graph || !is_square), TableKind::EdgesFromOne),
        ] {
            if is_possible {
                answers.push(answer(kind, list));
            }
        }
        Some(Self { questions, answers })
    }

    /// The message, where `verb` leads up to the options.
    pub fn question(&self, verb: &str) -> String {
        format!("cannot tell {}; {verb} {}", self.questions.join(", nor "), self.answers.join(" or "))
    }
}

impl Evidence<'_> {
    /// Whether the rows and the columns may be different things. Bare pairs are how graphs are written.
    fn may_be_oblong(&self) -> bool {
        let [rows, cols] = self.list.extents;
        match self.columns.indices {
            _ if self.is_graph => false,
            Indices::RowsAndColumns => rows != cols,
            _ => !self.list.is_pattern && rows.abs_diff(cols) > (rows.max(cols) / PARTS_OF_EXTENT).max(1),
        }
    }
}

/// Whether the table has the shape of a matrix, or numbers that would make an odd graph.
fn looks_dense(list: &EntryList<'_>) -> bool {
    let lines = list.entries.len();
    let count = |is_odd: fn(&Entry) -> bool| list.entries.iter().filter(|entry| is_odd(entry)).count();
    let has_unused_nodes = lines <= SHORT_TABLE && list.extents[0].max(list.extents[1]) > 2 * lines + 1;
    if list.is_pattern {
        let loops = count(|entry| entry.row == entry.column);
        return lines == width(list) || has_unused_nodes || loops + list.repeats > lines / 2;
    }
    let is_wide_and_whole = lines < width(list) && count(|entry| entry.value.fract() != 0.0) == 0;
    let odd = count(|entry| entry.value == 0.0) + list.repeats;
    lines == width(list) || is_wide_and_whole || has_unused_nodes || odd > lines / LINES_PER_ODD_ENTRY
}

/// How many numbers each line has.
fn width(list: &EntryList<'_>) -> usize {
    if list.is_pattern { 2 } else { 3 }
}

/// The option for a kind, and the matrix that it gives.
fn answer(kind: TableKind, list: &EntryList<'_>) -> String {
    let lines = list.entries.len();
    let [rows, cols] = list.shape(kind);
    match kind {
        TableKind::Dense => format!("--from {kind} ({lines} x {})", width(list)),
        _ => format!("--from {kind} ({rows} x {cols}, from {})", kind.first_index()),
    }
}
