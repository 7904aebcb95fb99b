//! What tiling is tuned for on a RISC-V core with vectors.

use super::walk;
use crate::emit::riscv::{CACHE_LINE, CACHE_MISS, CACHE_WAYS, Core};
use crate::lower::steps::{Machine, MachineCache, MachineCosts};

pub(super) fn describe(core: &Core) -> Machine {
    Machine {
        lanes: core.lanes(1),
        strip: core.lanes(walk::LARGEST_LMUL),
        cache: MachineCache { bytes: core.vector_cache, line: CACHE_LINE, ways: CACHE_WAYS, miss_cycles: CACHE_MISS },
        costs: MachineCosts::USUAL,
        has_masks: true,
        overrun: 0,
        has_indexed_products: true,
        has_product_epilogue: true,
    }
}
