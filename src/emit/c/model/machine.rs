//! What tiling is tuned for on a host whose C compiler has vectors.

use super::{MOST_LANES, USUAL_LANES, product};
use crate::lower::steps::Machine;

pub(super) fn describe() -> Machine {
    Machine {
        lanes: USUAL_LANES,
        strip: product::STRIP_VECTORS * MOST_LANES,
        cache: 48 << 10,
        has_masks: true,
        overrun: MOST_LANES * size_of::<f32>(),
        has_bare_products: false,
    }
}
