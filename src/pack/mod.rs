//! Storage formats: the ways in which `spc pack` lays a sparse matrix out in files for some engine.
//!
//! Each format is a module with a [`Codec`], whose two halves mirror each other. `encode` writes a layer's arrays.
//! `walk` reads them back without trusting them, and hands each weight to a [`Slots`]. A new format is such a module,
//! a variant of [`Format`], and a line in [`Format::codec`].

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
pub(crate) mod systolic;

pub(crate) use job::{Encoded, FOLLOWS_ORDER, LayerJob, does_not_fit, offsets, write_side_arrays};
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

/// The types of weights for a format that sets no limit on them.
const ANY_DTYPE: &[Dtype] = &[Dtype::F32, Dtype::F64, Dtype::F16, Dtype::Bf16, Dtype::I8];

/// Visits every stored weight in its engine's order. It trusts nothing, and checks the layout's invariants.
pub(crate) type Walk = fn(&BuiltLayer<'_>, &mut Slots<'_>) -> Result<()>;

/// All that spc needs of a format. `convert`, `verify`, `run` and `advise` follow from it.
pub(crate) struct Codec {
    /// The flags of the [`PackOptions`] that apply to the format.
    pub options: &'static [&'static str],
    /// The types that the format can store weights in.
    pub dtypes: &'static [Dtype],
    /// Writes a layer's arrays. The result's `encoding` must have the format's name as `kind`, and its `padding` must
    /// count the stored zeros.
    ///
    /// With [`StagedFiles::measured`] it gives the exact size and fills no array. So work that only fills an array
    /// belongs inside `stream`.
    pub encode: fn(&LayerJob<'_>, &PackOptions, &mut StagedFiles<'_>) -> Result<Encoded>,
    pub walk: Walk,
    /// A model of the format's engine, if that does more than add products up in the walk's order.
    pub engine: Option<Engine>,
}

/// Returns `value` if it lies in `range`, and otherwise an error that names the flag `option`.
pub(crate) fn within(option: &str, value: usize, range: RangeInclusive<usize>) -> Result<usize> {
    if range.contains(&value) {
        Ok(value)
    } else {
        Err(Error::option(format!("{option} is {value}; expected {} to {}", range.start(), range.end())))
    }
}

/// Turns an error about options that were read from a manifest into one about a damaged folder, since the user did
/// not choose them.
pub(crate) fn invalid_encoding(error: Error) -> Error {
    Error::input(format!("the manifest's encoding is invalid: {error}"))
}
