//! What every form of kernel is generated from: a layer's weights, with the options that apply to it.

use std::ops::Sub;

use super::MODELLED_N;
use super::numbers::NumberTypes;
use crate::emit::riscv::{Core, Cpu};
use crate::matrix::{Layout, Sparse};

/// A product y = W x to generate a kernel for.
#[derive(Clone, Copy)]
pub(super) struct LayerTask<'a> {
    pub name: &'a str,
    /// W, with its rows and columns in the user's order. Blobs name both, so index maps cost nothing at run time.
    pub matrix: &'a Sparse,
    /// Each row once, in the order that `spc reorder` chose, if it ran. A kernel that visits the rows in this order
    /// sets the stat [`FOLLOWS_ORDER`](crate::pack::FOLLOWS_ORDER).
    pub order: Option<&'a [u32]>,
    /// For integer weights that do not fit i8, what is subtracted from each row's weights before they are stored.
    pub offsets: Option<&'a [i16]>,
    pub numbers: NumberTypes,
    pub layout: Layout,
    pub cpu: Cpu,
    /// The usual n, if it is known.
    pub batch: Option<usize>,
    pub epilogue: RvvEpilogue,
    /// How many parts the rows are divided into, for as many cores.
    pub cores: usize,
    /// Whether it is part of a whole model, whose tiles of x were cut to fit the cache.
    pub is_tiled: bool,
    /// Whether x is usually the caller's, with n elements in a row. A convolution's is a few patches at a time.
    pub has_callers_x: bool,
}

/// What a kernel can do to its sums before it stores them.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RvvEpilogue {
    None,
    /// Add a bias, for `spc_NAME_conv` alone. That saves it a pass over y.
    Bias,
    /// Add a bias and clamp, for any caller.
    Fused,
}

impl LayerTask<'_> {
    /// Turns the cycles of one strip into those of one column of x, added over the cores that the CPU stands for.
    pub fn cycles(&self, lmul: usize, per_strip: impl Fn(&Core) -> f64) -> f64 {
        let on_core = |core: &Core| per_strip(core) * self.strips_per_column(self.numbers.lanes(core, lmul));
        self.cpu.cores().iter().map(on_core).sum()
    }

    /// The same product, tuned for the middle core alone.
    pub fn on_middle_core(&self) -> Self {
        Self { cpu: self.cpu.middle(), ..*self }
    }

    pub fn middle_core(&self) -> &'static Core {
        &self.cpu.middle().cores()[0]
    }

    /// A short strip takes as long as a full one, which matters where n is known.
    fn strips_per_column(&self, lanes: usize) -> f64 {
        match self.batch {
            Some(n) => n.div_ceil(lanes) as f64 / n as f64,
            None => 1.0 / lanes as f64,
        }
    }

    /// The n that the kernel is tuned for.
    pub fn usual_n(&self) -> usize {
        self.batch.unwrap_or(MODELLED_N)
    }

    /// The bytes between the caller's rows of floats under `kn`, which are assumed to have no gaps at the usual n.
    pub fn usual_stride(&self) -> usize {
        /// A larger n is taken for this one, so that no modelled address overflows.
        const LONGEST_ROW: usize = 1 << 24;
        self.usual_n().min(LONGEST_ROW) * self.numbers.sum_bytes()
    }

    /// Turns what [`Self::cycles`] counts into the cycles of one call with the usual n, on the mean of the cores.
    pub fn call_cycles(&self, cycles: f64) -> u64 {
        (cycles * self.usual_n() as f64 / self.cpu.cores().len() as f64).round() as u64
    }

    /// The lanes of a register group on the core that has the most.
    pub fn widest_strip(&self, lmul: usize) -> usize {
        self.cpu.cores().iter().map(|core| self.numbers.lanes(core, lmul)).max().unwrap_or(1)
    }

    /// What is subtracted from a row's weights before they are stored. The kernel adds it back.
    pub fn row_offset(&self, row: usize) -> i16 {
        self.offsets.and_then(|offsets| offsets.get(row).copied()).unwrap_or(0)
    }

    /// What a blob holds for a weight of this row.
    pub fn stored<Real: From<i16> + Sub<Output = Real>>(&self, row: usize, weight: Real) -> Real {
        weight - Real::from(self.row_offset(row))
    }
}
