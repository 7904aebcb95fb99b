//! The instructions that multiply the slices of one part, from an x and into a y whose elements are neighbours.
//!
//! Each shape of slice has its own code, with a loop for each kind of step that it uses. A slice's lanes are fixed, so
//! its LMUL depends on VLEN. The code is therefore written once for each VLEN that matters, and starts by choosing.
//!
//! The steps form a software pipeline: a step's multiply-adds wait until the next step has begun to load, so that an
//! in-order core has work for its busiest unit.

use super::SlicePlan;
use super::prices::lmul_at;
use super::tally::UsedShape;
use crate::emit::riscv::Condition::{Below, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Cpu, Function, Inst, LEAST_VLEN, Label, VectorType};
use crate::emit::rvv::WORD;
use crate::emit::rvv::encoding::{SLICE_HEADER_WORDS, SliceOutputs, SliceShape, StepKind};
use crate::emit::rvv::numbers::NumberTypes;
use crate::matrix::Dtype;

/// The cursors in the arrays of the same names, which the caller points at the start of a part.
pub(in crate::emit::rvv) const SLICES: X = T[2];
pub(in crate::emit::rvv) const INDEX: X = T[3];
pub(in crate::emit::rvv) const VALUES: X = T[4];
/// The first elements of x and of y, which the caller sets. The code keeps them, the arguments, `s0` and `s11`.
pub(in crate::emit::rvv) const X_START: X = S[0];
pub(in crate::emit::rvv) const Y_START: X = S[1];

const SPARE: X = T[0];
/// The word at [`SLICES`], loaded ahead of its use. It is the base of a step, or the number of a shape.
const NEXT_WORD: X = T[1];
const LANES: X = T[5];
/// The address of the slice's first output.
const OUTPUT: X = T[6];
/// The bytes of one vector of weights, and of one vector of offsets of 16 bits.
const VALUE_BYTES: X = S[2];
const INDEX_BYTES: X = S[3];
/// The address that a step's offsets count from.
const BASE: X = SPARE;
/// Where the offsets of the slice's outputs are stored.
const OUTPUT_OFFSETS: X = S[5];
/// How many steps of each kind the slice has left.
const STEPS_LEFT: [X; StepKind::ALL.len()] = [S[6], S[7], S[8], S[9]];
/// The one input of a step along a column. An integer takes the register in which floats keep a constant for f16.
const FLOAT_INPUT: F = F(0);
const INTEGER_INPUT: X = S[4];
const OFFSETS: V = V(0);

/// The words of a slice's header, after the number of its shape.
const LANES_WORD: usize = 1;
const OUTPUT_WORD: usize = 2;
const FIRST_COUNT_WORD: usize = 3;

fn header_word(number: usize) -> Address {
    Address((number * WORD) as i64, SLICES)
}

fn load_next_word() -> Inst {
    Lw(NEXT_WORD, Address(0, SLICES))
}

impl SlicePlan<'_> {
    /// Writes the code for the cores that `cpu` stands for. It needs [`NumberTypes::half_constants`].
    pub fn write_code(&self, cpu: Cpu, f: &mut Function) {
        let mut vlens: Vec<usize> = cpu.cores().iter().map(|core| core.vlen).chain([LEAST_VLEN]).collect();
        vlens.sort_unstable();
        vlens.dedup();
        let done = Label::from("slices_done");
        let start_of = |vlen: usize| Label(format!("vlen{vlen}"));
        // A register has as many lanes of one byte as VLEN has bytes.
        f.extend([Vsetvli(LANES, ZERO, VectorType::new(8, 1)), load_next_word()]);
        for pair in vlens.windows(2) {
            f.extend([Li(SPARE, (pair[1] / 8) as i64), Branch(Below, LANES, SPARE, start_of(pair[0]))]);
        }
        for &vlen in vlens.iter().rev() {
            let label_of = |number: usize| Label(format!("vlen{vlen}_shape{number}"));
            let go_if_next =
                |number: usize| [Li(SPARE, number as i64), Branch(Equal, NEXT_WORD, SPARE, label_of(number))];
            f.comment(format!("From VLEN {vlen}: go to the code for the next slice's shape."));
            f.label(start_of(vlen));
            f.extend((1..=self.tally.shapes.len()).flat_map(go_if_next));
            f.push(Jump(done.clone()));
            for (used, number) in self.tally.shapes.iter().zip(1..) {
                f.comment(describe(used.shape));
                f.label(label_of(number));
                ShapeWriter::new(self.task.numbers, used.shape, vlen).write_slice(used, f);
                f.extend(go_if_next(number));
                f.push(Jump(start_of(vlen)));
            }
        }
        f.label(done);
    }
}

fn describe(shape: SliceShape) -> String {
    let SliceShape { lanes, height, outputs, adds } = shape;
    let rows = match outputs {
        SliceOutputs::One => format!("one row along {lanes} lanes"),
        SliceOutputs::Run => format!("up to {lanes} neighbouring rows"),
        _ if height > 1 => format!("up to {lanes} stacks of {height} rows"),
        _ => format!("up to {lanes} scattered rows"),
    };
    format!("{} the sums of {rows}.", if adds { "Add to" } else { "Start" })
}

/// Writes the code for one shape at one VLEN.
struct ShapeWriter {
    numbers: NumberTypes,
    shape: SliceShape,
    sum_type: VectorType,
    /// The registers from one group to the next. Weights are widened from the upper half of theirs, so it is not 1.
    spacing: usize,
}

impl ShapeWriter {
    fn new(numbers: NumberTypes, shape: SliceShape, vlen: usize) -> Self {
        let lmul = lmul_at(vlen, numbers, shape);
        Self { numbers, shape, sum_type: numbers.sum_type(lmul), spacing: lmul.max(2) }
    }

    fn inputs(&self) -> V {
        V(self.spacing)
    }

    /// The weights of the rows at this level of their stacks.
    fn weights(&self, level: usize) -> V {
        V((2 + 2 * level) * self.spacing)
    }

    fn sum(&self, level: usize) -> V {
        V((3 + 2 * level) * self.spacing)
    }

    /// Writes one slice.
    fn write_slice(&self, used: &UsedShape, f: &mut Function) {
        let kinds: Vec<StepKind> = StepKind::ALL.into_iter().filter(|&kind| used.steps[kind as usize] > 0).collect();
        f.extend([Lw(LANES, header_word(LANES_WORD)), Lw(OUTPUT, header_word(OUTPUT_WORD))]);
        for &kind in &kinds {
            f.push(Lw(STEPS_LEFT[kind as usize], header_word(FIRST_COUNT_WORD + kind as usize)));
        }
        f.extend([Addi(SLICES, SLICES, (SLICE_HEADER_WORDS * WORD) as i64), Vsetvli(ZERO, LANES, self.sum_type)]);
        f.extend([Slli(VALUE_BYTES, LANES, self.numbers.weights.size().ilog2()), Slli(INDEX_BYTES, LANES, 1)]);
        f.push(Add(OUTPUT, OUTPUT, Y_START));
        self.start_sums(f);
        f.extend(self.numbers.switch_to_operands(self.sum_type));
        for kind in kinds {
            self.write_loop(kind, f);
        }
        f.extend(self.numbers.switch_to_sums(self.sum_type));
        self.store_sums(f);
    }

    /// The cursor in the array that has offsets of this size.
    fn cursor(offset_bytes: usize) -> X {
        if offset_bytes == WORD { SLICES } else { INDEX }
    }

    /// Moves that cursor past a vector of offsets.
    fn skip_offsets(offset_bytes: usize) -> Vec<Inst> {
        let cursor = Self::cursor(offset_bytes);
        vec![Add(cursor, cursor, INDEX_BYTES); offset_bytes / size_of::<u16>()]
    }

    fn start_sums(&self, f: &mut Function) {
        let SliceShape { height, outputs, adds, .. } = self.shape;
        let offset_bytes = outputs.offset_bytes();
        if offset_bytes > 0 {
            f.push(Mv(OUTPUT_OFFSETS, Self::cursor(offset_bytes)));
            f.extend(Self::skip_offsets(offset_bytes));
        }
        f.push(load_next_word());
        match outputs {
            SliceOutputs::Run if adds => f.push(Vle(self.numbers.sum_bits(), self.sum(0), OUTPUT)),
            SliceOutputs::Near if adds => self.transfer_scattered(Vluxei16, f),
            SliceOutputs::Far if adds => self.transfer_scattered(Vluxei, f),
            _ => f.extend((0..height).map(|level| Vzero(self.sum(level)))),
        }
    }

    fn store_sums(&self, f: &mut Function) {
        match self.shape.outputs {
            SliceOutputs::Run => f.push(Vse(self.numbers.sum_bits(), self.sum(0), OUTPUT)),
            SliceOutputs::Near => self.transfer_scattered(Vsuxei16, f),
            SliceOutputs::Far => self.transfer_scattered(Vsuxei, f),
            SliceOutputs::One => self.store_total(f),
        }
    }

    /// Gathers the sums from y, or scatters them there.
    fn transfer_scattered(&self, transfer: fn(V, X, V) -> Inst, f: &mut Function) {
        f.push(Vle(8 * self.shape.outputs.offset_bytes(), OFFSETS, OUTPUT_OFFSETS));
        f.push(transfer(self.sum(0), OUTPUT, OFFSETS));
        for level in 1..self.shape.height {
            f.push(Addi(SPARE, OUTPUT, (level * self.numbers.sum_bytes()) as i64));
            f.push(transfer(self.sum(level), SPARE, OFFSETS));
        }
    }

    /// Adds up the lanes, with any earlier sum of their row, and stores the total.
    fn store_total(&self, f: &mut Function) {
        let bits = self.numbers.sum_bits();
        let total = self.inputs();
        let one_lane = Vsetivli(1, self.numbers.sum_type(1));
        if self.shape.adds {
            f.extend([one_lane.clone(), Vle(bits, total, OUTPUT), Vsetvli(ZERO, LANES, self.sum_type)]);
        } else {
            f.push(VmvSx(total, ZERO));
        }
        let reduce = if self.numbers.is_integer() { VredsumVs } else { VfredusumVs };
        f.extend([reduce(total, self.sum(0), total), one_lane, Vse(bits, total, OUTPUT)]);
    }

    /// Writes the slice's steps of one kind. The first has nothing to multiply, and the last is multiplied after the
    /// loop.
    fn write_loop(&self, kind: StepKind, f: &mut Function) {
        let left = STEPS_LEFT[kind as usize];
        let top = f.fresh_label("step");
        let last = f.fresh_label("last_step");
        let past = f.fresh_label("past_steps");
        f.push(Branch(Equal, left, ZERO, past.clone()));
        self.write_step(kind, |_| None, f);
        f.push(Branch(Equal, left, ZERO, last.clone()));
        f.label(top.clone());
        self.write_step(kind, |level| Some(self.multiply_add(kind, level)), f);
        f.push(Branch(NotEqual, left, ZERO, top));
        f.label(last);
        f.extend((0..self.shape.height).map(|level| self.multiply_add(kind, level)));
        f.label(past);
    }

    /// Loads a step's operands. `finish_previous` gives what must still use the weights of a level.
    fn write_step(&self, kind: StepKind, finish_previous: impl Fn(usize) -> Option<Inst>, f: &mut Function) {
        let offset_bytes = kind.offset_bytes();
        let left = STEPS_LEFT[kind as usize];
        f.extend([Add(BASE, NEXT_WORD, X_START), Addi(SLICES, SLICES, WORD as i64)]);
        if offset_bytes > 0 {
            f.push(Vle(8 * offset_bytes, OFFSETS, Self::cursor(offset_bytes)));
        }
        f.extend(Self::skip_offsets(offset_bytes));
        f.extend([load_next_word(), Addi(left, left, -1)]);
        let mut before_inputs = Vec::new();
        let mut after_inputs = Vec::new();
        for level in 0..self.shape.height {
            f.extend(finish_previous(level));
            let mut stages = self.weight_stages(level).into_iter();
            f.extend(stages.next().unwrap_or_default());
            f.push(Add(VALUES, VALUES, VALUE_BYTES));
            // Widening a float takes several stages. If the first starts early, the rest end before the inputs arrive.
            if !self.numbers.is_integer() {
                before_inputs.extend(stages.next().unwrap_or_default());
            }
            after_inputs.extend(stages.flatten());
        }
        f.extend(before_inputs);
        f.push(self.load_inputs(kind));
        f.extend(after_inputs);
    }

    /// The load of a level's weights, and then any stages that widen them.
    fn weight_stages(&self, level: usize) -> Vec<Vec<Inst>> {
        let weights = self.weights(level);
        if self.numbers.weights == Dtype::I16 {
            return vec![vec![Vle(16, weights, VALUES)]];
        }
        let upper_half = V(weights.0 + self.spacing / 2);
        self.numbers.load_vector_in_stages(self.sum_type, weights, upper_half, VALUES)
    }

    fn load_inputs(&self, kind: StepKind) -> Inst {
        match kind {
            StepKind::Column if self.numbers.is_integer() => Lh(INTEGER_INPUT, Address(0, BASE)),
            StepKind::Column if self.numbers.x == Dtype::F64 => Fld(FLOAT_INPUT, Address(0, BASE)),
            StepKind::Column => Flw(FLOAT_INPUT, Address(0, BASE)),
            StepKind::Run => Vle(self.numbers.operand_bits(), self.inputs(), BASE),
            StepKind::Near => Vluxei16(self.inputs(), BASE, OFFSETS),
            StepKind::Far => Vluxei(self.inputs(), BASE, OFFSETS),
        }
    }

    fn multiply_add(&self, kind: StepKind, level: usize) -> Inst {
        let sum = self.sum(level);
        let weights = self.weights(level);
        match (kind, self.numbers.is_integer()) {
            (StepKind::Column, true) => VwmaccVx(sum, INTEGER_INPUT, weights),
            (StepKind::Column, false) => VfmaccVf(sum, FLOAT_INPUT, weights),
            (_, true) => VwmaccVv(sum, weights, self.inputs()),
            (_, false) => VfmaccVv(sum, weights, self.inputs()),
        }
    }
}
