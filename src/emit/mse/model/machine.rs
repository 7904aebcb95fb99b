//! What tiling is tuned for on a core with MSE.

use super::STRIP_TILES;
use crate::lower::steps::Machine;

pub(super) fn describe(tile: usize) -> Machine {
    let strip = STRIP_TILES * tile;
    Machine { lanes: 1, strip, cache: 32 << 10, has_masks: false, overrun: 0, has_bare_products: true }
}
