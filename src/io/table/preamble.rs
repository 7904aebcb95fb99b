//! Reads what the comments before a list of edges say of it. SNAP and KONECT each have their own.

use super::attributes;
use super::kind::TableKind;
use super::rows::Table;
use crate::io::text::whole;

/// What the comments before the first edge say.
#[derive(Default)]
pub(super) struct Preamble {
    /// The file speaks of a graph or of edges, though perhaps not of how its nodes are numbered.
    pub mentions_graph: bool,
    /// SNAP counts nodes from 0, also where there is no such node.
    is_snap: bool,
    /// KONECT counts nodes from 1, and may put a time after the weight.
    pub is_konect: bool,
    pub is_undirected: bool,
    /// Rows and columns are two sets of nodes.
    pub is_bipartite: bool,
    /// The number of nodes that SNAP's comment gives, or 0. Some of them may have no edge.
    pub nodes: u64,
}

impl Preamble {
    pub fn of(table: &Table<'_>) -> Self {
        // Only NetworkX ends a line with the attributes of an edge.
        let has_attributes = table.lines().next().is_some_and(|(_, line)| attributes::split_off(line).1.is_some());
        let mut preamble = Self { mentions_graph: has_attributes, ..Self::default() };
        for (number, line) in table.comments().enumerate() {
            let comment = line[1..].to_ascii_lowercase();
            let words: Vec<&[u8]> =
                comment.split(|byte| b" \t,;".contains(byte)).filter(|word| !word.is_empty()).collect();
            match (line[0], &words[..]) {
                (b'%', [kind @ (b"sym" | b"asym" | b"bip"), ..]) if number == 0 => {
                    preamble.is_konect = true;
                    preamble.is_undirected = kind == b"sym";
                    preamble.is_bipartite = kind == b"bip";
                }
                // Anyone may call a graph directed. The words after that are SNAP's own.
                (b'#', [kind @ (b"directed" | b"undirected"), rest @ ..]) => {
                    preamble.mentions_graph = true;
                    preamble.is_snap |= matches!(rest, [_, b"(each", b"unordered", b"pair", ..]);
                    preamble.is_undirected |= kind == b"undirected";
                }
                (b'#', [b"nodes:", count, rest @ ..]) => {
                    preamble.mentions_graph = true;
                    preamble.is_snap |= matches!(rest, [b"edges:", ..]);
                    preamble.nodes = whole(count).unwrap_or(0);
                }
                (b'#', [b"fromnodeid", ..]) => preamble.is_snap = true,
                (b'#', words) => {
                    preamble.mentions_graph |= words.iter().any(|word| matches!(*word, b"edge" | b"edges" | b"graph"));
                }
                _ => {}
            }
        }
        preamble
    }

    /// The kind of list, if the comments say how its nodes are numbered.
    pub fn kind(&self) -> Option<TableKind> {
        if self.is_konect { Some(TableKind::EdgesFromOne) } else { self.is_snap.then_some(TableKind::Edges) }
    }
}
