//! What a step and a slice cost. The unit that loads and stores is nearly always the busiest, so its time is theirs.

use super::steps::widths;
use crate::emit::riscv::{Core, MISPREDICTION};
use crate::emit::rvv::WORD;
use crate::emit::rvv::encoding::{SLICE_HEADER_WORDS, SliceOutputs, SliceShape, StepKind};
use crate::emit::rvv::numbers::NumberTypes;
use crate::matrix::Dtype;

/// On an in-order core, no vector load takes less than this.
const LEAST_LOAD_CYCLES: f64 = 3.0;
/// How long an in-order core waits in a step, with nothing to load, for the last step's inputs.
const STEP_STALL: f64 = 3.0;
/// No step is faster than its scalar instructions, and the wait for one load.
const LEAST_STEP_CYCLES: f64 = 12.0;
/// What it takes to read a slice's header, and to fill and drain the pipeline of its steps.
const SLICE_CYCLES: f64 = 18.0;
/// A reduction takes about this long for each register of a group, with the changes of length around it.
const REDUCTION_CYCLES: f64 = 7.0;
/// Slices that gather are expected to have this many places for each weight.
const EXPECTED_PADDING: f64 = 1.06;

/// The prices on one core, for one type of weight.
#[derive(Clone, Copy)]
pub(super) struct Prices<'a> {
    pub core: &'a Core,
    pub numbers: NumberTypes,
}

/// The cycles that it takes to widen one vector of weights.
struct Widening {
    busy: f64,
    /// Those that an in-order core does not hide behind a gather.
    exposed: f64,
}

/// The LMUL of the sums of a slice with this shape, on a core whose registers have `vlen` bits.
pub(super) fn lmul_at(vlen: usize, numbers: NumberTypes, shape: SliceShape) -> usize {
    (shape.lanes * numbers.sum_bits()).div_ceil(vlen)
}

impl Prices<'_> {
    /// The widest slice of this height, with scattered outputs.
    pub fn usual_shape(self, height: usize) -> SliceShape {
        SliceShape { lanes: widths(self.numbers, height)[0], height, outputs: SliceOutputs::Near, adds: false }
    }

    fn lmul(self, shape: SliceShape) -> usize {
        lmul_at(self.core.vlen, self.numbers, shape)
    }

    /// The cycles to load or store a run with an element of this size for each lane.
    fn run(self, shape: SliceShape, element_bytes: usize) -> f64 {
        let cycles = self.core.load((shape.lanes * element_bytes * 8).div_ceil(self.core.vlen));
        if self.core.in_order { cycles.max(LEAST_LOAD_CYCLES) } else { cycles }
    }

    /// The cycles to gather or scatter an element for each lane.
    fn scattered(self, shape: SliceShape) -> f64 {
        self.numbers.lanes(self.core, self.lmul(shape)) as f64
    }

    fn widening(self, shape: SliceShape) -> Widening {
        let shuffle = self.core.shuffle(self.lmul(shape));
        match self.numbers.weights {
            Dtype::I8 => Widening { busy: shuffle / 2.0, exposed: 0.0 },
            Dtype::Bf16 => Widening { busy: 2.0 * shuffle, exposed: 0.0 },
            Dtype::F16 if self.numbers.has_half_vectors => Widening { busy: shuffle, exposed: shuffle },
            Dtype::F16 => Widening { busy: 3.5 * shuffle, exposed: 1.5 * shuffle },
            _ => Widening { busy: 0.0, exposed: 0.0 },
        }
    }

    /// The cycles of a step, if every access hits the cache.
    pub fn step_cycles(self, shape: SliceShape, kind: StepKind) -> f64 {
        let height = shape.height as f64;
        let inputs = match kind {
            StepKind::Column => 0.0,
            StepKind::Run => self.run(shape, self.numbers.operand_bytes()),
            StepKind::Near | StepKind::Far => self.scattered(shape),
        };
        let offsets = if kind.offset_bytes() > 0 { self.run(shape, kind.offset_bytes()) } else { 0.0 };
        let weights = height * self.run(shape, self.numbers.weights.size());
        let Widening { busy, exposed } = self.widening(shape);
        let arithmetic = height * (busy + self.core.mac(self.lmul(shape)));
        if !self.core.in_order {
            return (offsets + weights + inputs).max(arithmetic);
        }
        // A multiply-add on its own hides behind the next step's loads, but one that follows a widening does not.
        let after_weights = if busy > 0.0 { arithmetic.max(inputs + height * exposed) } else { inputs };
        (offsets + weights + after_weights + height * STEP_STALL).max(LEAST_STEP_CYCLES)
    }

    /// The cycles of a slice besides its steps, if every access hits the cache.
    pub fn slice_cycles(self, shape: SliceShape) -> f64 {
        let height = shape.height as f64;
        let transfers = if shape.adds { 2.0 } else { 1.0 };
        let outputs = match shape.outputs {
            SliceOutputs::Run => transfers * self.run(shape, self.numbers.sum_bytes()),
            SliceOutputs::One => REDUCTION_CYCLES * self.lmul(shape) as f64,
            SliceOutputs::Near | SliceOutputs::Far => {
                transfers * (self.run(shape, shape.outputs.offset_bytes()) + height * self.scattered(shape))
            }
        };
        SLICE_CYCLES + MISPREDICTION + outputs
    }

    /// The bytes of the arrays for a step of which this many lanes are in use.
    pub fn step_bytes(self, shape: SliceShape, kind: StepKind, lanes: usize) -> usize {
        WORD + lanes * (kind.offset_bytes() + shape.height * self.numbers.weights.size())
    }

    /// The bytes of the arrays for a slice, besides its steps.
    pub fn slice_bytes(shape: SliceShape, lanes: usize) -> usize {
        SLICE_HEADER_WORDS * WORD + lanes * shape.outputs.offset_bytes()
    }

    /// The cycles of a full step, with the misses in its arrays.
    pub fn step(self, shape: SliceShape, kind: StepKind) -> f64 {
        self.step_cycles(shape, kind) + Core::misses(self.step_bytes(shape, kind, shape.lanes) as f64)
    }

    /// The cycles of a full slice besides its steps, with the misses in its arrays.
    pub fn slice(self, shape: SliceShape) -> f64 {
        self.slice_cycles(shape) + Core::misses(Self::slice_bytes(shape, shape.lanes) as f64)
    }

    /// What one column of a stack of this height is expected to cost in the pool.
    pub fn pooled_column(self, height: usize) -> f64 {
        let shape = self.usual_shape(height);
        EXPECTED_PADDING * self.step(shape, StepKind::Near) / shape.lanes as f64
    }

    /// What a stack of this height costs in the pool, besides its columns.
    pub fn pooled_stack(self, height: usize, adds: bool) -> f64 {
        let shape = SliceShape { adds, ..self.usual_shape(height) };
        self.slice(shape) / shape.lanes as f64
    }

    /// The least that a weight can cost.
    pub fn least_for_entry(self) -> f64 {
        let shape = self.usual_shape(1);
        self.step(shape, StepKind::Column) / shape.lanes as f64
    }
}
