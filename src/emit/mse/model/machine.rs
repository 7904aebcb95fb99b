//! What tiling is tuned for on a core with MSE, whose engine multiplies plain matrices and does nothing else.

use super::STRIP_TILES;
use crate::lower::steps::{Machine, MachineCache, MachineCosts};

/// The cache is assumed to be like the X60's.
const CACHE: MachineCache = MachineCache { bytes: 32 << 10, line: 64, ways: 4, miss_cycles: 8.0 };

/// `tile` is the side of the engine's tiles.
pub(super) fn describe(tile: usize) -> Machine {
    Machine {
        lanes: 1,
        strip: STRIP_TILES * tile,
        cache: CACHE,
        costs: MachineCosts::USUAL,
        has_masks: false,
        overrun: 0,
        has_indexed_products: false,
        has_product_epilogue: false,
    }
}
