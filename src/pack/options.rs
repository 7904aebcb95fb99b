//! The options of every storage format. Each field is named after its flag.

use std::borrow::Cow;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::matrix::Sparse;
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

named_enum! {
    /// The bits of each index of CSR, CSC and COO.
    IndexWidth {
        /// The fewest that the layer's shape allows.
        Auto = "auto",
        /// For up to 256 positions.
        Bits8 = "8",
        /// For up to 65536 positions.
        Bits16 = "16",
        /// For any matrix with fewer than 2^32 non-zeros.
        Bits32 = "32",
        /// Pointers then have 64 bits too.
        Bits64 = "64",
    }
}

named_enum! {
    /// What the lines of a layout are.
    Axis {
        /// A line is a row, and its indices are columns.
        Rows = "rows",
        /// A line is a column, and its indices are rows.
        Columns = "columns",
    }
}

impl Axis {
    /// Turns a row and a column into a line and an index, and back.
    pub(crate) fn order(self, first: usize, second: usize) -> (usize, usize) {
        if self == Self::Rows { (first, second) } else { (second, first) }
    }

    /// The matrix whose rows are the lines of `matrix`.
    pub(crate) fn lines_of(self, matrix: &Sparse) -> Cow<'_, Sparse> {
        if self == Self::Rows { Cow::Borrowed(matrix) } else { Cow::Owned(matrix.transposed()) }
    }
}

named_enum! {
    /// What BCSX fills up to a whole number of vectors.
    Padding {
        /// Each line of a block.
        Line = "line",
        /// Each block. The engine then needs unaligned loads.
        Block = "block",
    }
}

named_enum! {
    /// How HPN's shards share the columns of a row.
    ColumnCut {
        /// In equal ranges.
        Ranges = "ranges",
        /// In rotation.
        Cyclic = "cyclic",
    }
}

/// How many planes ELL has. What they cannot hold goes to the COO remainder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
#[non_exhaustive]
pub enum EllWidth {
    /// SPLIM's rule: the mean length of a line plus the standard deviation.
    Paper,
    /// The width that takes the fewest bytes.
    Smallest,
    /// That of the longest line, which leaves no remainder.
    Longest,
    /// This many.
    Planes(usize),
}

impl fmt::Display for EllWidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Paper => f.pad("paper"),
            Self::Smallest => f.pad("smallest"),
            Self::Longest => f.pad("longest"),
            Self::Planes(count) => count.fmt(f),
        }
    }
}

impl FromStr for EllWidth {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "paper" => Ok(Self::Paper),
            "smallest" => Ok(Self::Smallest),
            "longest" => Ok(Self::Longest),
            _ => match text.parse() {
                Ok(count) => Ok(Self::Planes(count)),
                Err(_) => Err(Error::option(format!("found `{text}`, expected a number, paper, smallest or longest"))),
            },
        }
    }
}

impl From<EllWidth> for String {
    fn from(width: EllWidth) -> Self {
        width.to_string()
    }
}

impl TryFrom<String> for EllWidth {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

/// How to lay weights out. Setting an option that the format does not have is an error.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PackOptions {
    /// `sorpack`, `bcsx` and `dcsc`: the side of a tile, by default 4, 64 and 16384. `bft`: its rows, by default 64.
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
    /// `csr`, `csc` and `coo`: the bits of an index. By default 32.
    pub index_width: Option<IndexWidth>,
    /// `ell` and `bcsx`: what a line is. By default a row.
    pub axis: Option<Axis>,
    /// `ell`: how many planes there are. By default [`EllWidth::Paper`].
    pub width: Option<EllWidth>,
    /// `scg` and `bcsx`: the elements of a vector. By default 8, and what 128 bits hold.
    pub lanes: Option<usize>,
    /// `scg`: store the longest rows first, under a row map, for less padding.
    pub sort_rows: bool,
    /// `c2sr`: the memory channels. By default 8.
    pub channels: Option<usize>,
    /// `c2sr`: the entries that lie in one channel before the addresses pass to the next. By default 8.
    pub interleave: Option<usize>,
    /// `c2sr`: write a file for each channel, and no interleaved image.
    pub per_channel: bool,
    /// `bcsx`: what is padded. By default [`Padding::Line`].
    pub padding: Option<Padding>,
    /// `dcsc`: store each block as triples, the way its engine reads the right operand.
    pub triples: bool,
    /// `hpn`: the groups of rows and the parts of each. By default 8 by 2 if rows are very uneven, else 16 by 1.
    pub shards: Option<(usize, usize)>,
    /// `hpn`: how columns are shared among the parts. By default [`ColumnCut::Ranges`].
    pub cut: Option<ColumnCut>,
}
