//! The one measure by which kernels of different forms are compared with each other, and with the same layer dense.
//!
//! Within a form, designs are ranked by their cycles on all the cores that the CPU stands for. Between forms, the
//! errors of the estimates do not cancel. So those comparisons are made on the middle core alone, and a kernel that skips
//! zeros must be clearly faster than one that stores them. A layer that fails this gets the very kernel that it would
//! have if it were dense.

use super::LayerTask;

/// A *margin* is the largest share of a dense design's cycles that one which skips zeros may be modelled to take. This
/// one is for designs that differ in their form, their LMUL or their blocks.
pub(super) const UNLIKE_MARGIN: f64 = 0.88;

/// The margin between panels with the same blocks and this LMUL. Short vectors hide less of the scalar work of many
/// short loops, which the estimates leave out. Integer operands fill only half the registers of their sums.
pub(super) fn alike_margin(task: &LayerTask<'_>, lmul: usize) -> f64 {
    match (lmul, task.numbers.is_integer()) {
        (1, true) => 0.7,
        (1, false) | (2, true) => 0.8,
        (2, false) => 0.86,
        _ => 0.97,
    }
}

/// What one column of x takes on the middle core.
#[derive(Clone, Copy, Default)]
pub(super) struct MiddleCycles {
    /// The cycles if every access hits the cache.
    pub hits: f64,
    /// The cycles lost to misses, if the call finds nothing in the cache.
    pub misses: f64,
    /// The registers in a vector of sums.
    pub lmul: usize,
}

impl MiddleCycles {
    /// A layer that fits the cache even when dense may well stay there, and fewer bytes then save it nothing.
    fn total(self, task: &LayerTask<'_>) -> f64 {
        if fits_cache(task) { self.hits } else { self.hits + self.misses }
    }

    /// The total, raised by the margin for a design that skips zeros. The least of these is no slower than dense.
    pub fn handicapped(self, skips_zeros: bool, task: &LayerTask<'_>) -> f64 {
        if skips_zeros { self.total(task) / UNLIKE_MARGIN } else { self.total(task) }
    }

    /// Whether it takes at most `margin` of the cycles of the same layer `dense`, at the usual n.
    pub fn beats(self, dense: Self, margin: f64, task: &LayerTask<'_>) -> bool {
        self.total(task) <= margin * dense.total(task)
    }

    /// Whether that holds for the calls that the kernel was not tuned for. Without `--batch`, one may have a single
    /// short strip, and that takes as long as a full one. A Conv's calls are its own, and fill their strips.
    pub fn beats_on_short_calls(self, dense: Self, margin: f64, task: &LayerTask<'_>) -> bool {
        let strip = |cycles: Self| cycles.hits * cycles.lmul as f64;
        task.batch.is_some() || !task.has_callers_x || strip(self) <= margin * strip(dense)
    }
}

/// Whether dense weights, x and y together fit the cache of the middle core.
fn fits_cache(task: &LayerTask<'_>) -> bool {
    let LayerTask { matrix, numbers, .. } = *task;
    let weight_bytes = matrix.rows as f64 * matrix.cols as f64 * numbers.weights.size() as f64;
    let column_bytes = (matrix.cols * numbers.x.size() + matrix.rows * numbers.sum_bytes()) as f64;
    weight_bytes + column_bytes * task.usual_n() as f64 <= task.middle_core().vector_cache as f64
}
