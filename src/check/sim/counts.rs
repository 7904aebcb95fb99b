//! What one call of a kernel did.

use std::fmt;

use serde::Serialize;

use super::instruction::Kind;
use super::memory::Region;
use crate::io::folder::Fields;
use crate::table::table;

/// The instructions, memory traffic and cache misses of one call of a kernel. It displays as a table.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// The instructions that ran, by kind.
    pub instructions: InstructionCounts,
    /// The products that vector and matrix multiply-adds computed: their active lanes, and T³ for each `mmacf`.
    pub mac_lanes: u64,
    /// The bytes that were read.
    pub bytes_loaded: RegionBytes,
    /// The bytes that were written.
    pub bytes_stored: RegionBytes,
    /// What a model of the data caches saw.
    pub cache: CacheCounts,
    /// By the model of MSE, Snitch or SCG. Other code has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modelled_cycles: Option<u64>,
    /// What else that model counted.
    #[serde(skip)]
    pub(crate) stats: Fields,
}

/// Machine instructions, with pseudo-instructions counted as the assembler expands them.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct InstructionCounts {
    /// The sum of the others.
    pub total: u64,
    /// Integer and float arithmetic, moves and constants.
    pub scalar: u64,
    /// Loads of integer and float registers.
    pub scalar_loads: u64,
    /// Stores of integer and float registers.
    pub scalar_stores: u64,
    /// Branches, jumps and returns.
    pub branches: u64,
    /// `vsetvli` and `vsetivli`.
    pub vector_config: u64,
    /// Vector loads.
    pub vector_loads: u64,
    /// Vector stores.
    pub vector_stores: u64,
    /// Vector multiply-adds, `vindexmac` included.
    pub vector_macs: u64,
    /// SpacemiT's matrix instructions, dense and sparse.
    pub vmadot: u64,
    /// All other vector instructions.
    pub vector_other: u64,
    /// Snitch's and SCG's own instructions.
    pub custom: u64,
    /// MSE's loads.
    pub matrix_loads: u64,
    /// MSE's stores.
    pub matrix_stores: u64,
    /// MSE's multiply-adds.
    pub mmacf: u64,
    /// All other MSE instructions.
    pub matrix_other: u64,
}

/// Bytes by where they lie.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct RegionBytes {
    /// In the input.
    pub x: u64,
    /// In the output.
    pub y: u64,
    /// In the workspace.
    pub workspace: u64,
    /// In the kernel's read-only data.
    pub blobs: u64,
    /// On the stack.
    pub stack: u64,
}

/// Lines of 64 bytes in a 32 KiB L1 and a 512 KiB L2, both 8-way and least recently used, which start empty.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CacheCounts {
    /// The lines that loads and stores touched.
    pub accesses: u64,
    /// Those that were not in L1.
    pub l1_misses: u64,
    /// Those that were in neither level.
    pub l2_misses: u64,
}

pub(super) type ByKind = [u64; Kind::MatrixOther as usize + 1];
pub(super) type ByRegion = [u64; Region::ALL.len()];

impl InstructionCounts {
    pub(super) fn new(counts: &ByKind) -> Self {
        let of = |kind: Kind| counts[kind as usize];
        Self {
            total: counts.iter().sum(),
            scalar: of(Kind::Scalar),
            scalar_loads: of(Kind::ScalarLoad),
            scalar_stores: of(Kind::ScalarStore),
            branches: of(Kind::Branch),
            vector_config: of(Kind::VectorConfig),
            vector_loads: of(Kind::VectorLoad),
            vector_stores: of(Kind::VectorStore),
            vector_macs: of(Kind::VectorMac),
            vmadot: of(Kind::Vmadot),
            vector_other: of(Kind::VectorOther),
            custom: of(Kind::Custom),
            matrix_loads: of(Kind::MatrixLoad),
            matrix_stores: of(Kind::MatrixStore),
            mmacf: of(Kind::Mmacf),
            matrix_other: of(Kind::MatrixOther),
        }
    }
}

impl RegionBytes {
    pub(super) fn new(bytes: &ByRegion) -> Self {
        let of = |region: Region| bytes[region as usize];
        Self {
            x: of(Region::X),
            y: of(Region::Y),
            workspace: of(Region::Workspace),
            blobs: of(Region::Blobs) + of(Region::Bias),
            stack: of(Region::Stack) + of(Region::Pointers),
        }
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { instructions: ran, bytes_loaded: loaded, bytes_stored: stored, cache, .. } = self;
        let figures = [
            ("instructions", ran.total),
            ("  scalar", ran.scalar),
            ("  scalar loads", ran.scalar_loads),
            ("  scalar stores", ran.scalar_stores),
            ("  branches", ran.branches),
            ("  vector config", ran.vector_config),
            ("  vector loads", ran.vector_loads),
            ("  vector stores", ran.vector_stores),
            ("  vector multiply-adds", ran.vector_macs),
            ("  vmadot", ran.vmadot),
            ("  other vector", ran.vector_other),
            ("  custom", ran.custom),
            ("  matrix loads", ran.matrix_loads),
            ("  matrix stores", ran.matrix_stores),
            ("  mmacf", ran.mmacf),
            ("  other matrix", ran.matrix_other),
            ("modelled cycles", self.modelled_cycles.unwrap_or(0)),
            ("multiply-add lanes", self.mac_lanes),
            ("cache lines touched", cache.accesses),
            ("  L1 misses", cache.l1_misses),
            ("  L2 misses", cache.l2_misses),
        ];
        let figures = figures.iter().filter(|&&(_, count)| count > 0);
        let rows: Vec<_> = figures.map(|(name, count)| vec![name.to_string(), count.to_string()]).collect();
        table(&["event", ">count"], &rows, f)?;
        let regions = [
            ("x", loaded.x, stored.x),
            ("y", loaded.y, stored.y),
            ("workspace", loaded.workspace, stored.workspace),
            ("blobs", loaded.blobs, stored.blobs),
            ("stack", loaded.stack, stored.stack),
        ];
        let rows = regions.map(|(name, loaded, stored)| vec![name.to_owned(), loaded.to_string(), stored.to_string()]);
        writeln!(f)?;
        table(&["region", ">bytes loaded", ">bytes stored"], &rows, f)
    }
}
