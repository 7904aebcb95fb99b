//! The options of every storage format. Each field is named after its flag.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::named::named_enum;

named_enum! {
    /// How SorPack orders the rows of a tile before it slides them together.
    TileOrder {
        /// As they come.
        None = "none",
        /// By their counts of non-zeros, most first.
        Paper = "paper",
        /// So that each row stays in one slot where it can. Holes may then lie in any slot.
        Aligned = "aligned",
    }
}

named_enum! {
    /// How SPSA groups the rows of a block.
    Coloring {
        /// Fills the fewest groups that could do, and never needs more than the paper's.
        Best = "best",
        /// Welsh-Powell.
        Paper = "paper",
    }
}

/// How to lay weights out. Setting an option that the format does not have is an error.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PackOptions {
    /// `sorpack`: the side of a tile, by default 4. `bft`: its rows, by default 64.
    pub tile: Option<usize>,
    /// `sorpack`: how a tile's rows are ordered. By default [`TileOrder::Paper`].
    pub order: Option<TileOrder>,
    /// `sorpack`: a file with a matrix of K rows, to pack as the streaming operand.
    pub activations: Option<PathBuf>,
    /// `spsa`: the rows and columns of a block. By default 256 by 8.
    pub block: Option<(usize, usize)>,
    /// `spsa`: the most rows that may share a packed row. By default any number.
    pub threshold: Option<usize>,
    /// `spsa`: how rows are grouped. By default [`Coloring::Best`].
    pub coloring: Option<Coloring>,
    /// `spsa`: how many slashes the engine can jump. By default 4.
    pub max_flow: Option<usize>,
}
