//! What the steps and endings of a slice cost, in cycles of a recent x86 core.
//!
//! The host is not known when the C is written. The figures were timed on an AMD EPYC, and a window's lies between its
//! times with AVX-512 and with AVX2.

use super::{Ending, NEAR_BITS, StepKind, WINDOW_BITS, WINDOW_VECTORS};
use crate::matrix::{Dtype, Sparse};

pub(super) const LINE_BYTES: usize = 64;
/// The part of a core's own caches that x and y may fill.
pub(super) const CACHE_BYTES: usize = 512 << 10;
/// What a miss of those caches adds, when many loads are waiting at once.
pub(super) const MISS_CYCLES: f64 = 3.0;

/// A lane whose input is loaded alone, or whose sum is stored alone.
const LANE_CYCLES: f64 = 0.65;
const DIAGONAL_CYCLES: f64 = 2.0;
const COLUMN_CYCLES: f64 = 1.5;
const WINDOW_CYCLES: f64 = 4.0;
const BAND_CYCLES: f64 = 3.0;
const TOTAL_CYCLES: f64 = 8.0;
/// A byte of the blobs, if they stay in the caches from call to call, and if they come from memory.
const CACHED_BYTE_CYCLES: f64 = 0.02;
const STREAMED_BYTE_CYCLES: f64 = 0.1;
/// Weights of more bytes than this come from memory.
const MOST_CACHED_BYTES: usize = 16 << 20;

/// The cost model for one matrix.
pub(super) struct SlicePrices {
    pub lanes: usize,
    /// The columns of the matrix, which no load may pass.
    pub cols: usize,
    steps: [f64; StepKind::ALL.len()],
}

impl SlicePrices {
    pub fn new(matrix: &Sparse, sum: Dtype, lanes: usize) -> Self {
        let is_cached = matrix.nnz() * sum.size() <= MOST_CACHED_BYTES;
        let per_byte = if is_cached { CACHED_BYTE_CYCLES } else { STREAMED_BYTE_CYCLES };
        let price = |kind: StepKind| {
            let gather = LANE_CYCLES * lanes as f64;
            let (cycles, index_bits) = match kind {
                StepKind::Diagonal => (DIAGONAL_CYCLES, 0),
                StepKind::Column => (COLUMN_CYCLES, 0),
                StepKind::Window => (WINDOW_CYCLES, WINDOW_BITS),
                StepKind::Near => (gather, NEAR_BITS),
                StepKind::Far => (gather, u32::BITS as usize),
            };
            cycles + per_byte * (lanes * (sum.size() + index_bits / 8)) as f64
        };
        Self { lanes, cols: matrix.cols, steps: StepKind::ALL.map(price) }
    }

    /// The columns of a window.
    pub fn window(&self) -> usize {
        WINDOW_VECTORS * self.lanes
    }

    pub fn step(&self, kind: StepKind) -> f64 {
        self.steps[kind as usize]
    }

    /// A step whose inputs are each loaded alone.
    pub fn gather(&self) -> f64 {
        self.step(StepKind::Near)
    }

    pub fn ending(&self, ending: Ending) -> f64 {
        match ending {
            Ending::Band => BAND_CYCLES,
            Ending::Near | Ending::Far => BAND_CYCLES + LANE_CYCLES * self.lanes as f64,
            Ending::Total => TOTAL_CYCLES,
        }
    }
}
