//! What tiling is tuned for on a host whose C compiler has vectors.

use super::{MOST_LANES, USUAL_LANES, product};
use crate::lower::steps::{Machine, MachineCache, MachineCosts};

/// The host is not known when the C is written, so this is assumed. The ways and the cost of a miss are the X60's.
const CACHE: MachineCache = MachineCache { bytes: 48 << 10, line: 64, ways: 4, miss_cycles: 8.0 };

pub(super) fn describe() -> Machine {
    Machine {
        lanes: USUAL_LANES,
        strip: product::STRIP_VECTORS * MOST_LANES,
        cache: CACHE,
        costs: MachineCosts::USUAL,
        has_masks: true,
        // A product loads whole vectors, even at the end of a row.
        overrun: MOST_LANES * size_of::<f32>(),
        has_indexed_products: true,
        has_product_epilogue: true,
    }
}
