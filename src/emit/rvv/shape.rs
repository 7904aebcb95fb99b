//! How a panel uses the vector registers, and what its columns cost.
//!
//! The sums fill the registers from `v0` up. Rows of x are loaded to the last register group, or in turn to the last
//! two if the sums leave room, so that one can load while the other is in use.

use crate::emit::riscv::Core;
use crate::emit::riscv::registers::V;

/// How the 32 vector registers are divided between a panel's sums and rows of x.
#[derive(Clone, Copy, Debug)]
pub(super) struct PanelShape {
    /// The registers in a register group.
    pub lmul: usize,
    /// The rows of a panel, each with a register group for its sum.
    pub height: usize,
}

impl PanelShape {
    /// The cores' models assume that every load hits. Charging this share of its time on top stands for
    /// the misses, and makes sharing win where the model alone sees a tie with a plain row loop.
    pub const MISS_ALLOWANCE: f64 = 0.1;
    /// The share that is charged instead when the row of x is not in the cache, and the cost of that is not known.
    pub const SPILL_ALLOWANCE: f64 = 0.75;

    /// What a multiply-add and the load of its weight take to issue, however short the vector.
    const ISSUE_CYCLES: f64 = 2.7;

    /// The register group that holds the sum of a row of the panel.
    pub fn sum(self, row: usize) -> V {
        V(row * self.lmul)
    }

    /// Whether the sums leave room for this many rows of x.
    pub fn fits(self, buffers: usize) -> bool {
        (self.height + buffers) * self.lmul <= V::COUNT
    }

    fn is_double_buffered(self) -> bool {
        self.fits(2)
    }

    /// Where the `number`th row of x is loaded.
    pub fn buffer(self, number: usize) -> V {
        let groups_from_end = if self.is_double_buffered() { 2 - number % 2 } else { 1 };
        V(V::COUNT - self.lmul * groups_from_end)
    }

    /// After which of a column's multiply-adds the next row of x can load. With one buffer, that is the last.
    pub fn load_after(self, macs: usize) -> usize {
        if self.is_double_buffered() { 0 } else { macs - 1 }
    }

    /// The cycles that an in-order core takes for a column that `rows` rows use.
    ///
    /// The multiply-adds overlap the next load, so the longer of the two decides. The small terms are tuned stalls of a
    /// core that waits for whole loads.
    pub fn column_cycles(self, core: &Core, rows: usize) -> f64 {
        let mac = core.mac(self.lmul);
        let load = core.load(self.lmul);
        let macs = rows as f64 * mac;
        match (core.waits_for_whole_load, self.is_double_buffered()) {
            (false, _) => macs.max(load),
            // Scalar instructions hide only behind a multiply-add that is long enough.
            (true, true) if mac < Self::ISSUE_CYCLES => (rows as f64 * Self::ISSUE_CYCLES + 2.0).max(load + 4.0),
            (true, true) => (macs + 0.4).max(load + 1.3),
            // With one buffer, the load cannot start before the last multiply-add has.
            (true, false) => macs - mac + load.max(core.mac_latency + 2.0) + 2.0,
        }
    }

    /// The line about these registers for the head comment of the `.S` file.
    pub fn register_note(self) -> String {
        let first = self.buffer(0);
        let second = self.buffer(1);
        let buffers = if first == second { first.to_string() } else { format!("{first}, {second}") };
        format!(
            "  v0 to v{}: the panel's sums    {buffers}: rows of x    ft0 to ft2: weights",
            self.height * self.lmul - 1
        )
    }
}
