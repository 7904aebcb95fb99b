//! What one call of a kernel did, as `run` reports it: instructions by kind, bytes by region, and cache misses.

use std::fmt;

use serde::Serialize;

use super::cache::CacheCounts;
use super::instruction::InstructionKind;
use super::memory::{ByRegion, MemoryRegion};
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
    /// The cycles that the call takes by the model of MSE, Snitch or SCG. Other code has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modelled_cycles: Option<u64>,
    /// The other figures of the model that gave the cycles.
    #[serde(skip)]
    pub(crate) stats: Fields,
}

/// Machine instructions, with pseudo-instructions counted as the assembler expands them.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct InstructionCounts {
    /// The sum of all the kinds.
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
    /// The bytes in the input.
    pub x: u64,
    /// The bytes in the output.
    pub y: u64,
    /// The bytes in the workspace.
    pub workspace: u64,
    /// The bytes in the kernel's read-only data.
    pub blobs: u64,
    /// The bytes on the stack.
    pub stack: u64,
}

/// A count for each [`InstructionKind`].
pub(super) type ByKind = [u64; InstructionKind::MatrixOther as usize + 1];

impl InstructionCounts {
    pub(super) fn new(counts: &ByKind) -> Self {
        let of = |kind: InstructionKind| counts[kind as usize];
        Self {
            total: counts.iter().sum(),
            scalar: of(InstructionKind::Scalar),
            scalar_loads: of(InstructionKind::ScalarLoad),
            scalar_stores: of(InstructionKind::ScalarStore),
            branches: of(InstructionKind::Branch),
            vector_config: of(InstructionKind::VectorConfig),
            vector_loads: of(InstructionKind::VectorLoad),
            vector_stores: of(InstructionKind::VectorStore),
            vector_macs: of(InstructionKind::VectorMac),
            vmadot: of(InstructionKind::Vmadot),
            vector_other: of(InstructionKind::VectorOther),
            custom: of(InstructionKind::Custom),
            matrix_loads: of(InstructionKind::MatrixLoad),
            matrix_stores: of(InstructionKind::MatrixStore),
            mmacf: of(InstructionKind::Mmacf),
            matrix_other: of(InstructionKind::MatrixOther),
        }
    }
}

impl RegionBytes {
    pub(super) fn new(bytes: &ByRegion) -> Self {
        let of = |region: MemoryRegion| bytes[region as usize];
        Self {
            x: of(MemoryRegion::X),
            y: of(MemoryRegion::Y),
            workspace: of(MemoryRegion::Workspace),
            blobs: of(MemoryRegion::Blobs) + of(MemoryRegion::Bias),
            stack: of(MemoryRegion::Stack) + of(MemoryRegion::Pointers),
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
        let mut rows = Vec::new();
        for (name, count) in figures {
            if count > 0 {
                rows.push(vec![name.to_owned(), count.to_string()]);
            }
        }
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
