//! What a generator decides about a layer, as a value that can be read before anything is written.

use crate::error::Result;
use crate::io::folder::{Fields, LayerRecord, StagedFiles, fields};
use crate::pack::Encoded;

/// A layer as a target will store and run it.
pub(crate) struct LayerPlan {
    /// The layout of x and y and of the blobs, and what the report says of them.
    pub encoded: Encoded,
    pub footprint: Footprint,
    pub contents: Box<dyn Contents>,
}

/// The code and blobs of a plan.
pub(crate) trait Contents {
    fn write(&self, files: &mut StagedFiles<'_>) -> Result<()>;
}

/// What a kernel takes when it runs. A layer with no kernel has the default.
#[derive(Clone, Copy, Default)]
pub(crate) struct Footprint {
    /// The most bytes of workspace for the product, whatever n is.
    pub workspace: usize,
    /// The most bytes of workspace for `spc_NAME_conv`, if there is one.
    pub conv_workspace: Option<usize>,
    /// The most bytes that the code assembles to. None if a C compiler decides that.
    pub code_bytes: Option<usize>,
    pub cycles: Option<Cycles>,
    /// How many parts `spc_NAME_part` has, if there is one.
    pub parts: Option<usize>,
}

/// The modelled cycles of one call with this n.
#[derive(Clone, Copy)]
pub(crate) struct Cycles {
    pub modelled: u64,
    pub n: usize,
}

/// A layer whose files are written.
pub(crate) struct Compiled {
    pub record: LayerRecord,
    pub footprint: Footprint,
}

impl Footprint {
    /// The footprint as the manifest lists it for an assembly kernel.
    pub(in crate::emit) fn stats(&self) -> Fields {
        let mut stats = fields! {
            "conv_workspace_bytes": self.conv_workspace,
            "code_bytes": self.code_bytes,
            "workspace_bytes": self.workspace,
            "modelled_cycles": self.cycles.map(|cycles| cycles.modelled),
            "modelled_n": self.cycles.map(|cycles| cycles.n),
        };
        stats.retain(|_, value| !value.is_null());
        stats
    }
}
