//! The register plan of a panel, and what its columns cost.

use crate::emit::riscv::Core;
use crate::emit::riscv::registers::V;

/// How the 32 vector registers are divided between a panel's sums and rows of x.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub lmul: usize,
    pub height: usize,
}

impl Shape {
    /// The cores' models assume that every load hits. Charging this share of its time on top stands for
    /// the misses, and makes sharing win where the model alone sees a tie with a plain row loop.
    pub const MISS_ALLOWANCE: f64 = 0.1;

    /// What a multiply-add and the load of its weight take to issue, however short the vector.
    const ISSUE_CYCLES: f64 = 2.7;

    pub fn sum(self, row: usize) -> V {
        V(row * self.lmul)
    }

    fn is_double_buffered(self) -> bool {
        (self.height + 2) * self.lmul <= 32
    }

    /// Where the `number`th row of x is loaded.
    pub fn buffer(self, number: usize) -> V {
        V(32 - self.lmul * if self.is_double_buffered() { 2 - number % 2 } else { 1 })
    }

    /// After which of a column's multiply-adds the next row of x can load. With one buffer, that is the last.
    pub fn load_after(self, macs: usize) -> usize {
        if self.is_double_buffered() { 0 } else { macs - 1 }
    }

    /// The cycles that an in-order core takes for a column that `rows` rows use.
    pub fn column_cycles(self, core: &Core, rows: usize) -> f64 {
        let mac = core.mac(self.lmul);
        let load = core.load(self.lmul);
        let macs = rows as f64 * mac;
        match (core.waits_for_whole_load, self.is_double_buffered()) {
            (false, _) => macs.max(load),
            // Scalar instructions hide only behind a multiply-add that is long enough.
            (true, true) if mac < Self::ISSUE_CYCLES => (rows as f64 * Self::ISSUE_CYCLES + 2.0).max(load + 4.0),
            (true, true) => (macs + 0.4).max(load + 1.3),
            (true, false) => macs - mac + load.max(core.mac_latency + 2.0) + 2.0,
        }
    }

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
