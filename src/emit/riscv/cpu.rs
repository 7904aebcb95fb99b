//! The cores that code can be tuned for, and what vector instructions cost on each.
//!
//! The figures were read off LLVM 22's scheduling models with `llvm-mca`. Those of the X60 were checked against the
//! measurements of a Banana Pi BPI-F3 in rvv-bench-results by camel-cdr. Its costs of a cache miss and of masked
//! arithmetic come from there, since LLVM has no figure for a miss, and half the measured one for a mask.
//!
//! The figures only rank kernels: any kernel is correct on any core that has all of V.

use crate::named::named_enum;

named_enum! {
    /// The core to tune for.
    Cpu {
        /// A compromise among the others.
        Generic = "generic",
        /// SiFive Intelligence X280: in order, VLEN 512.
        SifiveX280 = "sifive-x280",
        /// SpacemiT X60, in the K1 and M1: in order, VLEN 256.
        SpacemitX60 = "spacemit-x60",
        /// SiFive Performance P670: out of order, VLEN 128.
        SifiveP670 = "sifive-p670",
        /// Any RV32 core with Zve32x, the vector profile that has no floats. It takes only whole models of integers.
        Zve32x = "zve32x",
    }
}

/// The least VLEN that the V extension allows.
pub(crate) const LEAST_VLEN: usize = 128;

/// The `-march` that assembles the code of [`Cpu::Zve32x`].
pub(crate) const EMBEDDED_MARCH: &str = "rv32imc_zve32x";

/// Cycles lost to a mispredicted branch.
pub(crate) const MISPREDICTION: f64 = 8.0;

/// The bytes in a line of the nearest cache.
pub(crate) const CACHE_LINE: usize = 64;
/// How many lines of the nearest cache share a set.
pub(crate) const CACHE_WAYS: usize = 4;
/// The cycles lost when a line comes from beyond the nearest cache.
pub(crate) const CACHE_MISS: f64 = 8.0;

/// The cost model of one core. `lmul` is always the number of registers in a group, and a *mac* is a multiply-add.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Core {
    /// The bits of a vector register.
    pub vlen: usize,
    /// The bits of the widest element.
    pub elen: usize,
    /// Whether an instruction that waits holds up all those after it.
    pub in_order: bool,
    /// The bytes of the nearest cache that vector loads go through, as far as it is known. This is in no LLVM model.
    pub vector_cache: usize,
    /// The bytes of the nearest cache for instructions.
    pub code_cache: usize,
    /// Cycles that a multiply-add takes for each register of a group.
    mac_per_register: f64,
    /// Cycles that a unit-stride load or store takes for each register of a group.
    load_per_register: f64,
    /// Cycles that a multiply-add takes whatever its LMUL.
    mac_overhead: f64,
    /// How many times as long a multiply-add takes under a mask.
    masked_slowdown: f64,
    /// Cycles before a sum can take its next multiply-add.
    pub mac_latency: f64,
    /// Whether a multiply-add waits for the whole of the load before it, and not just the first elements.
    pub waits_for_whole_load: bool,
    /// Cycles to step over a loop that does not run.
    pub skip: f64,
    /// Whether a board was measured to lose [`CACHE_MISS`] for each line. Other cores only get an allowance for misses.
    pub has_known_misses: bool,
}

const X280: Core = Core {
    vlen: 512,
    elen: 64,
    vector_cache: 256 << 10,
    code_cache: 32 << 10,
    in_order: true,
    mac_per_register: 2.0,
    load_per_register: 2.0,
    mac_overhead: 1.0,
    masked_slowdown: 1.0,
    mac_latency: 8.0,
    waits_for_whole_load: false,
    skip: 2.0,
    has_known_misses: false,
};

const X60: Core = Core {
    vlen: 256,
    elen: 64,
    vector_cache: 32 << 10,
    code_cache: 32 << 10,
    in_order: true,
    mac_per_register: 1.0,
    load_per_register: 2.0,
    mac_overhead: 0.0,
    masked_slowdown: 2.0,
    mac_latency: 5.0,
    waits_for_whole_load: true,
    skip: 4.0,
    has_known_misses: true,
};

const P670: Core = Core {
    vlen: 128,
    elen: 64,
    vector_cache: 32 << 10,
    code_cache: 32 << 10,
    in_order: false,
    mac_per_register: 0.5,
    load_per_register: 1.0,
    mac_overhead: 0.0,
    masked_slowdown: 1.0,
    mac_latency: 6.0,
    waits_for_whole_load: false,
    skip: 0.5,
    has_known_misses: false,
};

/// No one core, but a guess at a small one. It has no cache, so that size only sets the scale of its scratch memory.
const ZVE32X: Core = Core {
    vlen: LEAST_VLEN,
    elen: 32,
    vector_cache: 8 << 10,
    code_cache: 8 << 10,
    in_order: true,
    mac_per_register: 0.25,
    load_per_register: 0.5,
    mac_overhead: 1.0,
    masked_slowdown: 1.0,
    mac_latency: 4.0,
    waits_for_whole_load: true,
    skip: 2.0,
    has_known_misses: false,
};

impl Cpu {
    /// The one named core to tune for, where code must suit a single VLEN.
    pub(crate) fn middle(self) -> Self {
        if self == Self::Generic { Self::SpacemitX60 } else { self }
    }

    /// Whether kernels are chosen with every cache miss counted.
    pub(crate) fn counts_misses(self) -> bool {
        self.cores().iter().all(|core| core.has_known_misses)
    }

    /// The cores whose cycles, added up, a kernel should minimise.
    pub(crate) fn cores(self) -> &'static [Core] {
        match self {
            Self::Generic => &[X280, X60, P670],
            Self::SifiveX280 => &[X280],
            Self::SpacemitX60 => &[X60],
            Self::SifiveP670 => &[P670],
            Self::Zve32x => &[ZVE32X],
        }
    }
}

impl Core {
    /// How many f32 elements a register group holds.
    pub fn lanes(&self, lmul: usize) -> usize {
        self.vlen / 32 * lmul
    }

    /// The cycles of a multiply-add.
    pub fn mac(&self, lmul: usize) -> f64 {
        self.mac_per_register * lmul as f64 + self.mac_overhead
    }

    /// The cycles of a multiply-add under a mask.
    pub fn masked_mac(&self, lmul: usize) -> f64 {
        self.masked_slowdown * self.mac(lmul)
    }

    /// The cycles of an instruction that extends, shifts, splats or merges the elements of a group.
    pub fn shuffle(&self, lmul: usize) -> f64 {
        2.0 * self.mac(lmul)
    }

    /// The cycles of a strided or indexed load or store, which takes one for each element.
    pub fn scattered_access(&self, lmul: usize) -> f64 {
        self.lanes(lmul) as f64
    }

    /// The cycles lost when these bytes come from beyond the nearest cache.
    pub fn misses(bytes: f64) -> f64 {
        bytes / CACHE_LINE as f64 * CACHE_MISS
    }

    /// The cycles of a unit-stride load or store that hits the cache.
    pub fn load(&self, lmul: usize) -> f64 {
        self.load_per_register * lmul as f64
    }
}
