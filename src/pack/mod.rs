//! Storage layouts. A new one is a module and an entry in this table.

mod arrays;
mod bcsx;
mod bft;
mod c2sr;
pub(crate) mod counts;
mod cutlass;
mod dcsc;
mod ell;
pub(crate) mod engine;
pub(crate) mod hpn;
mod job;
pub(crate) mod nm;
mod options;
mod plain;
mod scg;
mod slots;
pub(crate) mod sorpack;
pub(crate) mod spsa;

pub(crate) use job::{Encoded, Job, does_not_fit, offsets, write_side_arrays};
pub use options::{Axis, Coloring, ColumnCut, EllWidth, IndexWidth, PackOptions, Padding, TileOrder};
pub(crate) use plain::walk_lines;
pub(crate) use slots::Slots;

use std::ops::RangeInclusive;

use crate::error::{Error, Result};
use crate::io::folder::{BuiltLayer, StagedFiles};
use crate::matrix::Dtype;
use crate::named::named_enum;
use engine::Engine;

named_enum! {
    /// A storage format for [`pack`](crate::pack()).
    Format {
        /// N values for each group of M, and each value's position in its group.
        Nm = "nm",
        /// HIRAC's tiles, whose rows are sorted and then slid together.
        Sorpack = "sorpack",
        /// Rows merged by graph colouring and stored by diagonals, for a systolic array.
        Spsa = "spsa",
        /// The bidirectional fiber tree: each tile in pull-after-push order.
        Bft = "bft",
        /// Compressed sparse rows.
        Csr = "csr",
        /// Compressed sparse columns.
        Csc = "csc",
        /// A row, a column and a value for each non-zero.
        Coo = "coo",
        /// ELLPACK on either axis with a COO remainder, for SPLIM.
        Ell = "ell",
        /// Slices of rows whose non-zeros are grouped into vectors.
        Scg = "scg",
        /// MatRaptor's rows, dealt to memory channels in rotation.
        C2sr = "c2sr",
        /// FVSpGEMM's blocks, padded to whole vectors.
        Bcsx = "bcsx",
        /// Blocks of doubly compressed sparse columns.
        Dcsc = "dcsc",
        /// HPN-SpGEMM's shards: a CSR for each memory channel.
        Hpn = "hpn",
        /// The operand of NVIDIA's sparse tensor cores, byte for byte as PyTorch writes it.
        CutlassSm80 = "cutlass-sm80",
    }
}

impl Format {
    pub(crate) fn codec(self) -> Codec {
        match self {
            Self::Nm => nm::CODEC,
            Self::Sorpack => sorpack::CODEC,
            Self::Spsa => spsa::CODEC,
            Self::Bft => bft::CODEC,
            Self::Csr => plain::CSR,
            Self::Csc => plain::CSC,
            Self::Coo => plain::COO,
            Self::Ell => ell::CODEC,
            Self::Scg => scg::CODEC,
            Self::C2sr => c2sr::CODEC,
            Self::Bcsx => bcsx::CODEC,
            Self::Dcsc => dcsc::CODEC,
            Self::Hpn => hpn::CODEC,
            Self::CutlassSm80 => cutlass::CODEC,
        }
    }
}

const ANY_DTYPE: &[Dtype] = &[Dtype::F32, Dtype::F64, Dtype::F16, Dtype::Bf16, Dtype::I8];

/// Visits every stored weight in its engine's order. It trusts nothing, and checks the layout's invariants.
pub(crate) type Walk = fn(&BuiltLayer<'_>, &mut Slots<'_>) -> Result<()>;

/// All that spc needs of a format. `convert`, `verify`, `run` and `advise` follow from it.
pub(crate) struct Codec {
    /// The flags of the [`PackOptions`] that it has.
    pub options: &'static [&'static str],
    pub dtypes: &'static [Dtype],
    /// Its `encoding` must have the format's name as `kind`, and it must count its stored zeros as `padding`.
    ///
    /// With [`StagedFiles::measured`] it gives the exact size, so work that only fills an array belongs inside `stream`.
    pub encode: fn(&Job<'_>, &PackOptions, &mut StagedFiles<'_>) -> Result<Encoded>,
    pub walk: Walk,
    /// A model of its engine, if that does more than add products up in the walk's order.
    pub engine: Option<Engine>,
}

/// The value of `option`, if `range` has it.
pub(crate) fn within(option: &str, value: usize, range: RangeInclusive<usize>) -> Result<usize> {
    if range.contains(&value) {
        Ok(value)
    } else {
        Err(Error::option(format!("{option} is {value}; expected {} to {}", range.start(), range.end())))
    }
}
