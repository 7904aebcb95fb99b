//! The things that a bare table of numbers can be, as `--from` names them.

use crate::named::named_enum;

named_enum! {
    /// What a bare table of numbers is.
    TableKind {
        /// A line for each edge, with two nodes and perhaps a weight. Nodes count from 0, and the matrix is square.
        Edges = "edges",
        /// Edges whose nodes count from 1.
        EdgesFromOne = "edges1",
        /// A line for each entry, with its row, its column and its value. They count from 1, and the largest give the shape.
        Triplets = "triplets",
        /// Triplets that count from 0.
        TripletsFromZero = "triplets0",
        /// A graph for METIS, with a line for the neighbours of each vertex.
        Metis = "metis",
        /// The matrix itself, with a line for each row.
        Dense = "dense",
    }
}

impl TableKind {
    /// Whether rows and columns are the same nodes.
    pub(super) fn is_graph(self) -> bool {
        matches!(self, Self::Edges | Self::EdgesFromOne | Self::Metis)
    }

    /// The index of the first row and column.
    pub(super) fn first_index(self) -> u32 {
        u32::from(matches!(self, Self::EdgesFromOne | Self::Triplets | Self::Metis))
    }
}
