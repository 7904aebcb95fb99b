//! Storage layouts. A new one is a module and an entry in this table.

mod bft;
pub(crate) mod engine;
mod job;
pub(crate) mod nm;
mod options;
mod slots;
mod sorpack;
mod spsa;

pub(crate) use crate::io::blob_name;
pub(crate) use job::{Encoded, Job, does_not_fit, offsets, write_side_arrays};
pub use options::*;
pub(crate) use slots::Slots;

use crate::error::Result;
use crate::io::{BuiltLayer, StagedFiles};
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
    }
}

impl Format {
    pub(crate) fn codec(self) -> Codec {
        match self {
            Self::Nm => nm::CODEC,
            Self::Sorpack => sorpack::CODEC,
            Self::Spsa => spsa::CODEC,
            Self::Bft => bft::CODEC,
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
    /// Its `encoding` must have the format's name as `kind`, and its `stats` the stored zeros as `padding`.
    ///
    /// With [`StagedFiles::measured`] it gives the exact size, so work that only fills an array belongs inside `stream`.
    pub encode: fn(&Job<'_>, &PackOptions, &mut StagedFiles<'_>) -> Result<Encoded>,
    pub walk: Walk,
    /// A model of its engine, if that does more than add products up in the walk's order.
    pub engine: Option<Engine>,
}
