//! Reads what the comments before a list of edges say of it. SNAP and KONECT each have their own.

use super::rows::Table;
use crate::io::text::whole;

/// What the comments before the first edge say.
#[derive(Default)]
pub(super) struct Preamble {
    /// The file speaks of a graph or of edges, though perhaps not of how its nodes are numbered.
    pub mentions_graph: bool,
    /// SNAP counts nodes from 0, also where there is no such node.
    pub is_snap: bool,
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
        let has_attributes = table.lines().next().is_some_and(|(_, line)| line.trim_ascii_end().ends_with(b"}"));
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
                (b'#', [kind @ (b"directed" | b"undirected" | b"fromnodeid"), ..]) => {
                    preamble.is_snap = true;
                    preamble.is_undirected |= kind == b"undirected";
                }
                (b'#', [b"nodes:", count, ..]) => {
                    preamble.is_snap = true;
                    preamble.nodes = whole(count).unwrap_or(0);
                }
                (b'#', words) => {
                    preamble.mentions_graph |= words.iter().any(|word| matches!(*word, b"edge" | b"edges" | b"graph"));
                }
                _ => {}
            }
        }
        preamble
    }
}
