//! What tiling is tuned for on a RISC-V core with vectors.

use super::walk;
use crate::emit::riscv::Core;
use crate::lower::steps::Machine;

pub(super) fn describe(core: &Core) -> Machine {
    Machine {
        lanes: core.lanes(1),
        strip: core.lanes(walk::LARGEST_LMUL),
        cache: core.vector_cache,
        has_masks: true,
        overrun: 0,
        has_bare_products: false,
    }
}
