//! The loops that run a segment of a chain, for a layer's kernel and for a whole model alike.
//!
//! The sums take turns in a ring of registers. The *oldest* belongs to the row whose run it is, and the others to the
//! rows that follow. Two buffers for x take turns too. The code has a copy of the steps for each *state*: which sum is
//! the oldest, and which buffer comes next.
//!
//! The steps form one software pipeline that runs on from row to row. Whenever a step starts, its row of x is loaded
//! and its weights are in registers. So are the address of the next row of x, and the number of the one after that.

use std::collections::BTreeSet;
use std::mem::offset_of;

use super::blobs::{ChainBlobs, SegmentRecord};
use super::runs::{UNROLLED_STEPS, partner_distance};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst, Label, load_unsigned};
use crate::emit::rvv::frame::{NEXT_X, StripAddress};
use crate::emit::rvv::numbers::{FETCH_DISTANCE, NumberTypes};

/// From this LMUL on, a step has the time to start both multiply-adds before any scalar work.
const LEAST_ROOMY_LMUL: usize = 8;

/// The cursors in the arrays of the same names. The first two stay where a run starts until that has ended.
pub(super) const VALUES: X = T[0];
pub(super) const INDEX: X = T[1];
pub(super) const VISITS: X = T[3];
/// Where `VISITS` will be at the segment's first stop.
const STOP: X = S[1];
/// The bytes of the index in the current run.
pub(super) const RUN: X = T[2];
/// The entry of the index that follows the one at [`NEXT_X`].
const NEXT_COLUMN: X = S[0];
/// The number of the next visit's row.
const NEXT_ROW: X = T[4];
/// Where the oldest sum will be stored.
const DESTINATION: X = S[6];
/// If sums start from memory, the number of the next row to start, and then where its first value lies.
const SOURCE: X = S[7];

/// A row whose sum is complete.
#[derive(Clone, Copy)]
pub(in crate::emit::rvv) struct HeldRow {
    pub sum: V,
    /// Holds what [`SumTraffic::point`] made of its number.
    pub destination: X,
    /// Where its number lies, in the type of the array `visits`.
    pub number: Address,
    /// A register that is free while it is stored.
    pub spare: X,
}

/// Where the sums of a segment come from, and where they go.
pub(in crate::emit::rvv) trait SumTraffic {
    /// Puts in `destination` where the row is stored whose number is in `number`.
    fn point(&self, destination: X, number: X) -> Vec<Inst>;

    /// Turns a row's number into the address of its sum's first value. There is nothing to do if that is zero.
    fn point_at_start(&self, address: X) -> Vec<Inst>;

    fn store(&self, row: HeldRow, f: &mut Function);
}

/// Writes the loops for these blobs.
pub(in crate::emit::rvv) struct ChainPipeline<'a> {
    pub blobs: &'a ChainBlobs,
    pub numbers: NumberTypes,
    pub lmul: usize,
    /// Where x is. An entry of the index, times the stride, is the offset of a row of x.
    pub strip: StripAddress,
    /// Holds the address of the current segment's record. That is read before any row starts, so it may be `t4`.
    pub segment: X,
    /// Free registers, which get the bytes of the index in a run of one step, of two, and so on.
    pub run_lengths: [X; UNROLLED_STEPS],
}

/// Which of the sums is the oldest, and which of the buffers has the row of x for the next step.
#[derive(Clone, Copy)]
struct State {
    oldest: usize,
    buffer: usize,
}

impl State {
    const FIRST: Self = Self { oldest: 0, buffer: 0 };

    fn after_steps(self, steps: usize) -> Self {
        Self { buffer: (self.buffer + steps) % 2, ..self }
    }
}

impl ChainPipeline<'_> {
    /// How many entries ahead the index is read, and so how far past its end.
    pub const COLUMNS_AHEAD: usize = 3;
    /// How many numbers past the last stop are read.
    pub const VISIT_NUMBERS_AHEAD: usize = 2;

    /// Sets the cursors to the current segment, and fills the pipeline.
    ///
    /// `point_at` puts in a register where the record's offsets in the named array count from.
    pub fn open_segment(&self, point_at: impl Fn(X, &str) -> Inst, f: &mut Function) {
        let cursors = [
            (VISITS, "visits", offset_of!(SegmentRecord, visits)),
            (STOP, "visits", offset_of!(SegmentRecord, stop)),
            (INDEX, "index", offset_of!(SegmentRecord, index)),
            (VALUES, "values", offset_of!(SegmentRecord, values)),
        ];
        for (cursor, array, field) in cursors {
            f.extend([Lw(RUN, Address(field as i64, self.segment)), point_at(cursor, array), Add(cursor, cursor, RUN)]);
        }
        f.comment("Fill the pipeline.");
        let width = self.blobs.index_type.size();
        f.extend(self.run_lengths.iter().zip(1..).map(|(&register, steps)| Li(register, steps * width as i64)));
        f.extend(self.numbers.start_fetching(VALUES));
        let point_at_row = [Mul(NEXT_X, NEXT_COLUMN, self.strip.stride), Add(NEXT_X, NEXT_X, self.strip.base)];
        f.push(self.load_column(0));
        f.extend(point_at_row.clone());
        f.extend([self.load_column(1), self.load_x(State::FIRST)]);
        f.extend(point_at_row);
        f.push(self.load_column(2));
    }

    /// Runs the open segment. The code has loops for each of `pairings`, which says whether a segment is paired.
    pub fn run_segment(&self, pairings: &BTreeSet<bool>, traffic: &dyn SumTraffic, f: &mut Function) {
        let done = f.fresh_label("segment_done");
        for (position, &is_paired) in pairings.iter().enumerate() {
            let other = f.fresh_label("other_pairing");
            let has_other = position + 1 < pairings.len();
            if has_other {
                f.push(Lw(RUN, Address(offset_of!(SegmentRecord, is_paired) as i64, self.segment)));
                f.push(Branch(if is_paired { Equal } else { NotEqual }, RUN, ZERO, other.clone()));
            }
            let scope = f.fresh_label(if is_paired { "paired" } else { "single" });
            SegmentLoops { pipeline: self, traffic, is_paired, scope, done: &done }.write(f);
            if has_other {
                f.label(other);
            }
        }
        f.label(done);
    }

    fn buffer(&self, state: State) -> V {
        V(state.buffer * self.lmul)
    }

    fn load_x(&self, state: State) -> Inst {
        Vle(self.numbers.operand_bits(), self.buffer(state), NEXT_X)
    }

    /// Loads the entry of the index that lies this many steps after its cursor.
    fn load_column(&self, step: usize) -> Inst {
        let width = self.blobs.index_type.size();
        load_unsigned(width, NEXT_COLUMN, Address((step * width) as i64, INDEX))
    }

    /// Where the row's number lies for the visit that comes `ahead` places after the current one.
    fn row_number(&self, ahead: usize) -> Address {
        Address((ahead * self.blobs.visit_bytes()) as i64, VISITS)
    }

    pub fn load_number(&self, register: X, address: Address) -> Inst {
        load_unsigned(self.blobs.visit_type.size(), register, address)
    }

    fn zero(&self, sum: V) -> Vec<Inst> {
        let sum_type = self.numbers.sum_type(self.lmul);
        let to_sums = self.numbers.switch_to_sums(sum_type);
        to_sums.into_iter().chain([Vzero(sum)]).chain(self.numbers.switch_to_operands(sum_type)).collect()
    }
}

/// The loops for one kind of segment.
struct SegmentLoops<'a> {
    pipeline: &'a ChainPipeline<'a>,
    traffic: &'a dyn SumTraffic,
    is_paired: bool,
    /// What its labels start with.
    scope: Label,
    done: &'a Label,
}

impl SegmentLoops<'_> {
    fn write(&self, f: &mut Function) {
        f.comment(if self.is_paired { "A segment whose steps serve two rows." } else { "A segment of single rows." });
        self.start_first_sums(f);
        f.push(Jump(self.label("run", State::FIRST)));
        for buffer in 0..2 {
            for oldest in 0..=self.newest() {
                let ending = State { oldest, buffer };
                self.write_end_of_run(ending, f);
                self.write_run(self.after_row(ending), f);
                self.write_empty_run(self.after_row(ending), f);
            }
        }
    }

    fn label(&self, name: &str, state: State) -> Label {
        Label(format!("{}_{name}{}{}", self.scope.0, state.oldest, state.buffer))
    }

    fn step_weights(&self) -> usize {
        1 + usize::from(self.is_paired)
    }

    /// How many rows after the oldest the row comes that starts with a run. Single rows start one run early too.
    fn newest(&self) -> usize {
        if self.is_paired { self.pipeline.blobs.partners } else { 1 }
    }

    fn after_row(&self, state: State) -> State {
        State { oldest: (state.oldest + 1) % (self.newest() + 1), ..state }
    }

    /// The sum of the row that comes `ahead` places after the oldest. The sums follow the two buffers.
    fn sum(&self, state: State, ahead: usize) -> V {
        V((2 + (state.oldest + ahead) % (self.newest() + 1)) * self.pipeline.lmul)
    }

    fn starts_from_memory(&self) -> bool {
        !self.traffic.point_at_start(SOURCE).is_empty()
    }

    /// Whether a sum's first product replaces what its register held, which saves zeroing that.
    fn starts_by_product(&self) -> bool {
        !self.pipeline.numbers.is_integer() && !self.starts_from_memory()
    }

    /// Starts all the sums but the newest, and reads the first visit.
    fn start_first_sums(&self, f: &mut Function) {
        let pipeline = self.pipeline;
        if self.starts_from_memory() {
            f.push(pipeline.load_number(SOURCE, pipeline.row_number(0)));
        }
        for ahead in 0..self.newest() {
            f.extend(self.traffic.point_at_start(SOURCE));
            self.start(State::FIRST, ahead, f);
            if self.starts_by_product() && self.is_paired {
                f.extend(pipeline.zero(self.sum(State::FIRST, ahead)));
            }
        }
        f.push(pipeline.load_number(NEXT_ROW, pipeline.row_number(0)));
        self.read_visit(f);
    }

    /// Gives a sum its first value, unless its first product does that.
    fn start(&self, state: State, ahead: usize, f: &mut Function) {
        let pipeline = self.pipeline;
        let sum = self.sum(state, ahead);
        if self.starts_from_memory() {
            f.push(Vle(pipeline.numbers.sum_bits(), sum, SOURCE));
            f.push(pipeline.load_number(SOURCE, pipeline.row_number(ahead + 1)));
        } else if !self.starts_by_product() {
            f.extend(pipeline.zero(sum));
        }
    }

    /// Loads the current visit's run, and finds where its row goes and where the newest comes from.
    fn read_visit(&self, f: &mut Function) {
        let pipeline = self.pipeline;
        let mut last_steps = Vec::new();
        for mut point in [self.traffic.point_at_start(SOURCE), self.traffic.point(DESTINATION, NEXT_ROW)] {
            // The last instruction waits for a multiplication, which the two loads hide.
            last_steps.extend(point.pop());
            f.extend(point);
        }
        f.push(pipeline.load_number(RUN, Address(pipeline.blobs.visit_type.size() as i64, VISITS)));
        f.push(pipeline.load_number(NEXT_ROW, pipeline.row_number(1)));
        f.extend(last_steps);
    }

    /// Stores the oldest sum and goes on to the next visit. `meanwhile` runs beside the store.
    fn finish_row(&self, state: State, meanwhile: Vec<Inst>, f: &mut Function) {
        let visit_bytes = self.pipeline.blobs.visit_bytes() as i64;
        let row = HeldRow {
            sum: self.sum(state, 0),
            destination: DESTINATION,
            number: Address(-visit_bytes, VISITS),
            spare: RUN,
        };
        f.push(Addi(VISITS, VISITS, visit_bytes));
        self.traffic.store(row, f);
        f.extend(meanwhile);
        self.read_visit(f);
    }

    /// Moves the cursors past the run, and finishes its row.
    fn write_end_of_run(&self, state: State, f: &mut Function) {
        let index_shift = self.pipeline.blobs.index_type.size().ilog2();
        let values_shift = (self.step_weights() * self.pipeline.numbers.weights.size()).ilog2();
        f.comment("The end of a row.");
        f.label(self.label("end", state));
        f.push(Add(INDEX, INDEX, RUN));
        if values_shift > index_shift {
            f.push(Slli(RUN, RUN, values_shift - index_shift));
        } else if values_shift < index_shift {
            f.push(Srli(RUN, RUN, index_shift - values_shift));
        }
        f.push(Add(VALUES, VALUES, RUN));
        self.finish_row(state, Vec::new(), f);
    }

    fn write_run(&self, state: State, f: &mut Function) {
        let pipeline = self.pipeline;
        f.label(self.label("run", state));
        f.push(Branch(Equal, RUN, ZERO, self.label("empty", state)));
        self.start(state, self.newest(), f);
        for (step, &length) in pipeline.run_lengths.iter().enumerate() {
            if step == 1 {
                f.label(self.label("more", state));
            }
            self.write_step(state.after_steps(step), step, f);
            f.push(Branch(Equal, RUN, length, self.label("end", state.after_steps(step + 1))));
        }
        let repeated = UNROLLED_STEPS - 1;
        let index_bytes = (repeated * pipeline.blobs.index_type.size()) as i64;
        let value_bytes = (repeated * self.step_weights() * pipeline.numbers.weights.size()) as i64;
        f.extend([Addi(INDEX, INDEX, index_bytes), Addi(VALUES, VALUES, value_bytes), Addi(RUN, RUN, -index_bytes)]);
        f.push(Jump(self.label("more", state)));
    }

    /// Writes the step that lies this far after the cursors. Its scalar work comes while the vectors are busy.
    fn write_step(&self, state: State, step: usize, f: &mut Function) {
        let pipeline = self.pipeline;
        let numbers = pipeline.numbers;
        let weights = self.step_weights();
        // The weights take the first two weight registers in turn.
        let register = |weight: usize| (state.buffer * weights + weight) % FETCH_DISTANCE;
        let multiply = |weight: usize| {
            let sum = self.sum(state, if weight == 0 { 0 } else { partner_distance(step, self.newest()) });
            let x = pipeline.buffer(state);
            if step == 0 && weight + 1 == weights && self.starts_by_product() {
                VfmulVf(sum, x, F(register(weight)))
            } else {
                numbers.multiply_add(sum, register(weight), x)
            }
        };
        f.extend([multiply(0), pipeline.load_x(state.after_steps(1))]);
        let mut second = self.is_paired.then(|| multiply(1));
        f.extend(second.take_if(|_| pipeline.lmul >= LEAST_ROOMY_LMUL));
        f.push(Mul(NEXT_X, NEXT_COLUMN, pipeline.strip.stride));
        f.extend(second);
        for weight in 0..weights {
            let offset = (step * weights + weight + FETCH_DISTANCE) * numbers.weights.size();
            f.extend(numbers.fetch(register(weight), Address(offset as i64, VALUES)));
        }
        f.push(pipeline.load_column(step + ChainPipeline::COLUMNS_AHEAD));
        f.push(Add(NEXT_X, NEXT_X, pipeline.strip.base));
    }

    /// Handles a visit with no run: a stop, an empty row, or one that took all its columns from earlier runs.
    fn write_empty_run(&self, state: State, f: &mut Function) {
        let pipeline = self.pipeline;
        f.label(self.label("empty", state));
        f.push(Branch(Equal, VISITS, STOP, self.done.clone()));
        self.start(state, self.newest(), f);
        // The sum that the run's first product would have started is zeroed instead.
        let mut meanwhile = Vec::new();
        if self.starts_by_product() && self.is_paired {
            meanwhile = pipeline.zero(self.sum(state, self.newest()));
        } else if self.starts_by_product() {
            f.extend(pipeline.zero(self.sum(state, 0)));
        }
        self.finish_row(state, meanwhile, f);
        f.push(Jump(self.label("run", self.after_row(state))));
    }
}
